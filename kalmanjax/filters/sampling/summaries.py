"""The moments of a set of members, and of their outputs."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import Covariance, Diagonal, dense, matmul
from ...model import NonAdditive, Observation, Product
from ...runtime import depends_on
from .draws import exact_normal
from .members import Members
from .motion import with_noise


def normalised(log_weights: Float[Array, " size"]) -> tuple[Float[Array, " size"], Array]:
    """Log weights that sum to one, and the log of their old sum. All may be `-inf`."""
    largest = lax.stop_gradient(jnp.max(log_weights))
    empty = jnp.isneginf(largest)
    # Two steps keep the sum at one, however small the weights were.
    shifted = jnp.where(empty, 0, log_weights - jnp.where(empty, 0, largest))
    total = jnp.log(jnp.sum(jnp.exp(shifted)))
    return shifted - total, largest + total


def average(values: Float[Array, "size *rest"], weights: Float[Array, " size"] | None) -> Array:
    if weights is None:
        return jnp.mean(values, axis=0)
    return matmul(weights, values.reshape(len(values), -1)).reshape(values.shape[1:])


def centred(
    members: Members,
    weights: Float[Array, " size"] | None = None,
    space: Product | None = None,
) -> tuple[Float[Array, " n"], Members]:
    """The mean and the deviations from it, which are exactly zero where the members agree.

    With their `space`, members on both sides of a seam count as near.
    """
    first = lax.stop_gradient(members[0])
    offsets = members - first[None]
    if space is not None:
        offsets = space.unwrapped(offsets, lambda values: average(values, weights))
    shift = average(offsets, weights)
    return first + shift, offsets - shift[None]


def scatter(deviations: Members, weights: Float[Array, " size"]) -> Float[Array, "n n"]:
    """The weighted sum of the outer products of the rows."""
    matrix = matmul(deviations.T, deviations * weights[:, None])
    return (matrix + matrix.T) / 2


def predicted_outputs(
    observation: Observation,
    members: Members,
    weights: Float[Array, " size"] | None,
    key: PRNGKeyArray,
) -> tuple[Float[Array, " m"], Float[Array, "size m"], Covariance | Float[Array, "m m"]]:
    """The outputs' mean, each member's deviation from it, and the mean covariance of the noise."""
    outputs, noise = _outputs(observation, members, weights, key)
    return *centred(outputs, weights, observation.space), noise


def _outputs(
    observation: Observation,
    members: Members,
    weights: Float[Array, " size"] | None,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "size m"], Covariance | Float[Array, "m m"]]:
    size, x = len(members), members[0]
    if isinstance(observation.function, NonAdditive):
        # The part that is odd in the noise is uncorrelated with the state and with the even part.
        white = exact_normal(key, size, len(observation.source_noise(x).weights))
        each = jax.vmap(lambda *pair: with_noise(observation, *pair))
        ahead, behind = jax.vmap(each, (None, 0))(members, jnp.stack([white, -white]))
        odd = observation.space.minus(ahead, behind) / 2
        weights = jnp.full(size, 1 / (size - 1)) if weights is None else weights
        return behind + odd, scatter(odd, weights)
    outputs, noise = jax.vmap(observation)(members), observation.noise(x)
    if not depends_on(observation.noise, x)[0]:
        return outputs, noise
    each = jax.vmap(observation.noise)(members)
    if isinstance(noise, Diagonal):
        return outputs, Diagonal(average(each.weights, weights))
    return outputs, average(dense(each), weights)
