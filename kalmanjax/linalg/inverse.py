"""Invert a small matrix in plain arithmetic, which batches and differentiates freely."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .arithmetic import divide, safe_sqrt
from .factorise import decorrelate


def inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """The inverse and the log of the determinant, which is NaN if that is negative.

    It is Gauss-Jordan elimination with partial pivoting.
    """
    size = len(matrix)
    indices, identity = jnp.arange(size), jnp.eye(size, dtype=matrix.dtype)

    def eliminate(rows: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        def column(rows: Array) -> Array:
            return lax.dynamic_index_in_dim(rows, k, 1)

        sizes = jnp.where(indices >= k, jnp.abs(lax.stop_gradient(column(rows)[:, 0])), -1)
        best = jnp.min(jnp.where(sizes >= jnp.max(sizes), indices, size - 1))
        is_own, is_best = (indices == k)[:, None], (indices == best)[:, None]
        own, row = (jnp.sum(jnp.where(x, rows, 0), 0, keepdims=True) for x in (is_own, is_best))
        rows, pivot = jnp.where(is_best, own, rows), column(row)[0, 0]
        rows = jnp.where(is_own, row / pivot, rows - column(rows) * (row / pivot))
        return rows, (pivot, (best != k) ^ (pivot < 0))

    rows, (pivots, flips) = lax.scan(eliminate, jnp.hstack([matrix, identity]), indices)
    sign = jnp.where(jnp.sum(flips) % 2 == 0, 1, jnp.nan)
    return rows[:, size:], sign * jnp.sum(jnp.log(jnp.abs(pivots)))


def whitening(cov: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower triangle `W` with `W cov W^T = I`. `cov @ W.T` is then a root of `cov`.

    A variable that the earlier ones determine gets a row of zeros.
    """
    unit, variances = jax.vmap(decorrelate, (None, 1), (1, None))(
        cov, jnp.eye(len(cov), dtype=cov.dtype)
    )
    return divide(unit, safe_sqrt(variances)[:, None])
