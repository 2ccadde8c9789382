"""Choose the particles that survive, and move their copies apart where no noise does."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...linalg import Diagonal, condition, factorise, matmul
from ..sampling.draws import normal
from ..sampling.members import Members, coloured

SCHEMES = ("systematic", "stratified", "multinomial")


def effective_size(weights: Float[Array, " size"]) -> Float[Array, ""]:
    return 1 / jnp.sum(weights**2)


def ancestors(
    scheme: str, key: PRNGKeyArray, weights: Float[Array, " size"]
) -> Int[Array, " size"]:
    """Indices among which each particle is expected `size` times its weight."""
    size, totals = len(weights), jnp.cumsum(lax.stop_gradient(weights))
    totals = totals / totals[-1]
    if scheme == "multinomial":
        # Sums of exponential numbers are sorted uniform ones.
        marks = jnp.cumsum(jax.random.exponential(key, (size + 1,)))
        below = jnp.searchsorted(marks[:-1] / marks[-1], totals, side="right")
    else:
        # With one mark in each stratum, the number of marks below a total needs no search.
        whole = jnp.floor(size * totals).astype(jnp.int32)
        marks = jax.random.uniform(key, () if scheme == "systematic" else (size,))
        marks = marks if scheme == "systematic" else marks[jnp.minimum(whole, size - 1)]
        below = whole + (marks < size * totals - whole)
    ends = jnp.zeros(size, jnp.int32).at[below[:-1]].add(1, mode="drop")
    return jnp.cumsum(ends, dtype=jnp.int32)


def inherited(log_weights: Float[Array, " size"], picks: Int[Array, " size"]) -> Array:
    """The log weights after resampling: equal, but with the derivatives of their ancestors'.

    This is Scibior and Wood's correction, which makes the likelihood's gradient consistent.
    """
    own = log_weights[picks]
    own = jnp.where(jnp.isfinite(own), own, 0)
    return own - lax.stop_gradient(own) - jnp.log(len(picks))


def bandwidth(particles: Members) -> float:
    """Scott's rule for a kernel's width, in standard deviations of the cloud."""
    return len(particles) ** (-1 / (particles.shape[1] + 4))


def are_first(labels: Array) -> Bool[Array, " size"]:
    """Which of these sorted labels is not a copy of the one before."""
    return jnp.concatenate([jnp.ones(1, bool), labels[1:] != labels[:-1]])


def jittering(key: PRNGKeyArray, cov: Float[Array, "n n"], particles: Members) -> Members:
    """A draw for each particle from a Gaussian kernel with the shape of `cov`."""
    white = normal(key, *particles.shape)
    return bandwidth(particles) * coloured(factorise(cov, approximate=True), white)


def renewal(
    key: PRNGKeyArray, cov: Float[Array, "n n"], deviations: Members, states: Bool[Array, " n"]
) -> Members:
    """A random move of some `states` that keeps the mean and covariance of the whole cloud.

    This is Liu and West's shrunken kernel, applied to what the other states do not explain.
    """
    factor, width = factorise(cov, approximate=True), bandwidth(deviations)
    others = jnp.where(states[:, None], 0, factor.columns)
    joint = condition(factor, others, Diagonal(jnp.zeros(len(cov))))
    explained = matmul(joint.gain, joint.whiten(jnp.where(states[:, None], 0, deviations.T))).T
    noise = width * coloured(joint.rest, normal(key, *deviations.shape))
    shrinking = ((1 - width**2) ** 0.5 - 1) * (deviations - explained)
    return jnp.where(states[None], shrinking + noise, 0)
