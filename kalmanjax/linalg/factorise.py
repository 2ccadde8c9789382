"""Factor a covariance that is given as a matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import tolerances as tol
from .arithmetic import UNROLLED_ROWS, divide, is_zero, matmul, safe_sqrt
from .derivative import with_derivative_of
from .factor import Factor


def factorise(matrix: Float[Array, "n n"], *, approximate: bool = False) -> Factor:
    """Factor a positive semi-definite matrix. The weights are NaN if it is not one.

    Args:
        matrix: The covariance.
        approximate: The matrix is a solver's result, which may be slightly indefinite. Its
            correlations are then limited to one, in place of a check.
    """
    size, original = len(matrix), lax.stop_gradient(matrix)
    accuracy = max(size * tol.FEW_ROUNDINGS(matrix), tol.CANCELLED_SPREAD(matrix) * approximate)
    original_variances, indices = jnp.diagonal(original), jnp.arange(size)
    std = safe_sqrt(jnp.abs(original_variances))

    def eliminate(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        rest, pending = carry
        # Taking the least explained variable first is stable even if the matrix is singular.
        share = divide(jnp.diagonal(lax.stop_gradient(rest)), original_variances)
        is_determined = share <= accuracy
        share = jnp.where(pending, jnp.where(original_variances > 0, share, 0), -jnp.inf)
        # Rounding must not break ties, or draws with one key would jump as the matrix changes.
        is_best = share >= jnp.max(share) - accuracy * jnp.abs(jnp.max(share))
        chosen = indices == jnp.min(jnp.where(is_best, indices, size))
        pending, unit = pending & ~chosen, chosen.astype(matrix.dtype)
        cross = matmul(rest, unit)
        weight = matmul(cross, unit)
        weight = with_derivative_of(jnp.where(jnp.max(share) > accuracy, weight, 0), weight)
        is_rounding = is_determined & (jnp.abs(cross) < accuracy * std * matmul(std, unit))
        cross = with_derivative_of(jnp.where(is_rounding, 0, cross), cross)
        if approximate:
            most = safe_sqrt(jnp.maximum(lax.stop_gradient(jnp.diagonal(rest) * weight), 0))
            cross = with_derivative_of(jnp.clip(cross, -most, most), cross)
        column = unit + jnp.where(pending & ~is_zero(weight), divide(cross, weight), 0)
        rest = rest - weight * column[:, None] * column[None]
        return (rest, pending), (column, weight, unit)

    start = ((matrix + matrix.T) / 2, jnp.ones(size, bool))
    (rest, _), (columns, weights, order) = lax.scan(eliminate, start, None, length=size)
    slack = with_derivative_of(jnp.zeros_like(rest), matmul(matmul(order, rest), order.T))
    if approximate:
        return Factor(columns.T, weights, slack)
    allowed = accuracy**0.5 * std[:, None] * std[None]
    valid = jnp.all((jnp.abs(rest) <= allowed) & (jnp.abs(original - original.T) <= allowed))
    return Factor(columns.T, jnp.where(valid, weights, jnp.nan), slack)


def decorrelate(
    cov: Float[Array, "n n"], vector: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """`L^-1 vector` and `d`, for `cov = L diag(d) L^T`. A determined variable gets `d = 0`.

    It neither pivots nor checks, and so costs a fraction of `factorise`.
    """
    least = len(cov) * tol.FEW_ROUNDINGS(cov) * jnp.diagonal(cov)

    def eliminate(rest: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], tuple]:
        row, entry, limit = (lax.dynamic_index_in_dim(x, j, 0, False) for x in (*rest, least))
        variance = lax.dynamic_index_in_dim(row, j, 0, False)
        column = row * jnp.where(variance > limit, 1 / variance, 0)
        rest = rest[0] - column[:, None] * row[None], rest[1] - column * entry
        return rest, (entry, jnp.where(variance > limit, variance, 0))

    is_short = len(cov) <= UNROLLED_ROWS
    return lax.scan(eliminate, (cov, vector), jnp.arange(len(cov)), unroll=is_short)[1]
