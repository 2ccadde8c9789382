"""The Kalman update of an ensemble, by independent outputs.

The work is done among the outputs or among the members, whichever are fewer.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import Diagonal, divide, matmul, safe_sqrt, whitened_log_density
from ...linalg.root import symmetric_root


class Evidence(NamedTuple):
    """A row's outputs, with independent noise. Everything is zero where one is missing."""

    deviations: Float[Array, "size m"]  # Each member's outputs less their mean.
    innovation: Float[Array, " m"]  # The measurements less that mean.
    variances: Float[Array, " m"]  # Those of the noise.
    # The size of the outputs, by which their rounding error is judged.
    magnitude: Float[Array, " m"]
    # Each member's draw of the noise, or None for a deterministic update.
    perturbations: Float[Array, "size m"] | None

    @property
    def is_sharp(self) -> Bool[Array, ""]:
        """Whether a sensor is so much better than the forecast that `at_once` would lose digits."""
        spread = jnp.mean(self.deviations**2, axis=0) * tol.HALF_DIGITS(self.innovation)
        return jnp.any((spread > self.variances) | ((self.variances == 0) & (self.innovation != 0)))


class Analysis(NamedTuple):
    """The new members less the old mean, and the log density of the row."""

    offsets: Float[Array, "size n"]
    log_density: Float[Array, ""]


def _cholesky(matrix: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], bool]:
    """In the form that `cho_solve` takes."""
    return lax.linalg.cholesky(matrix, symmetrize_input=False), True


def at_once(states: Float[Array, "size n"], evidence: Evidence) -> Analysis:
    """Update the deviations `states` with all outputs together. None may be sharp."""
    (size, count), variances = evidence.deviations.shape, evidence.variances
    scale, whiten = math.sqrt(size - 1), divide(jnp.ones(count), safe_sqrt(variances))
    outputs, innovation = evidence.deviations * whiten[None] / scale, evidence.innovation * whiten
    among_outputs = count <= size
    tall = outputs if among_outputs else outputs.T
    gram = jnp.eye(min(size, count)) + matmul(tall.T, tall)
    lower = _cholesky(gram)

    # Either way, an innovation moves the states by `reduced(innovation) @ gain`.
    def reduced(innovations: Array) -> Array:
        return innovations if among_outputs else matmul(innovations, outputs.T)

    cross, seen = matmul(outputs.T, states) if among_outputs else states, reduced(innovation)
    solved = cho_solve(lower, jnp.concatenate([seen[:, None], cross], axis=1))
    squares, gain = matmul(seen, solved[:, 0]), solved[:, 1:] / scale
    if evidence.perturbations is not None:
        misfits = (evidence.perturbations - evidence.deviations) * whiten[None]
        states = states + matmul(reduced(misfits), gain)
    elif among_outputs:
        states = states - matmul(outputs, cho_solve(_cholesky(gram + symmetric_root(gram)), cross))
    else:
        states = cho_solve(_cholesky(symmetric_root(gram)), states)
    squares = squares if among_outputs else matmul(innovation, innovation) - squares
    constant = whitened_log_density(jnp.zeros(count), Diagonal(variances))
    log_density = constant - squares / 2 - jnp.sum(jnp.log(jnp.diagonal(lower[0])))
    return Analysis(states + matmul(seen, gain)[None], log_density)


def one_by_one(states: Float[Array, "size n"], evidence: Evidence) -> Analysis:
    """As `at_once`, by Potter's square root, which is accurate even for an exact sensor.

    A deterministic update gives the same mean and covariance, but other members.
    """
    outputs, innovation, variances, magnitude, perturbations = evidence
    (size, count), n = outputs.shape, states.shape[1]
    # The states and outputs are products of a carried basis with fixed readers.
    if size <= n + count:
        basis, state_reader, readers = jnp.eye(size), states, outputs.T
    else:
        basis = jnp.concatenate([states, outputs], axis=1)
        state_reader, readers = jnp.eye(n + count, n), jnp.eye(count, n + count, n)
    innovations = innovation[None]
    if perturbations is not None:
        innovations = jnp.concatenate([innovations, innovations + perturbations - outputs])
    squared_size = lax.stop_gradient(magnitude**2 + jnp.mean(outputs**2, axis=0))

    def take(carry: tuple[Array, Array], output: tuple) -> tuple[tuple[Array, Array], tuple]:
        (basis, shifts), (reader, innovations, noise, rounding) = carry, output
        column, left = matmul(basis, reader), innovations - matmul(shifts, reader)
        total = noise + matmul(column, column) / (size - 1)
        total = jnp.where((noise == 0) & (total <= rounding), 0, total)
        gain = divide(matmul(column, basis) / (size - 1), total)
        share = 1 / (1 + safe_sqrt(divide(noise, total)))
        basis = basis - share * column[:, None] * gain[None]
        return (basis, shifts + left[:, None] * gain[None]), (left[0], total)

    start = (basis, jnp.zeros((len(innovations), basis.shape[1])))
    each = (readers, innovations.T, variances, tol.CANCELLED_SPREAD(states) ** 2 * squared_size)
    (basis, shifts), (whitened, totals) = lax.scan(take, start, each)
    if perturbations is None:
        offsets = matmul(basis + shifts, state_reader)
    else:
        offsets = states + matmul(shifts[1:], state_reader)
    tolerance = jnp.sqrt(tol.EPSILON(states) * squared_size)
    return Analysis(offsets, whitened_log_density(whitened, Diagonal(totals), tolerance))
