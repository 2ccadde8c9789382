"""Bring weighted columns to triangular form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Float

from .. import tolerances as tol
from .arithmetic import (
    UNROLLED_ROWS,
    divide,
    drop_rounding,
    exact_matmul,
    is_zero,
    matmul,
    solve_unit_lower,
)
from .derivative import with_derivative_of
from .factor import Factor
from .routine import routine


def triangularise(factor: Factor, tolerances: Float[Array, " n"] | None = None) -> Factor:
    """The same covariance as `L diag(d) L^T`, with `L` unit lower triangular.

    It never forms the covariance, and a variable that the earlier ones determine gets a weight of
    exactly zero. Weights may be negative; the result has a negative one if it is indefinite.

    Args:
        tolerances: The variance that rounding may already have given to each variable.
    """
    return orthogonalise(factor, tolerances)[0]


def orthogonalise(factor: Factor, tolerances: Array | None = None) -> tuple[Factor, Array]:
    """`triangularise`, and the rows of `factor.columns` once each is free of the earlier ones."""
    tolerances = jnp.zeros(factor.size, factor.weights.dtype) if tolerances is None else tolerances
    if factor.diffuse is not None:
        return _gram_schmidt(factor, tolerances, factor.size <= UNROLLED_ROWS)
    columns, *others = jax.tree.leaves(factor)
    *triangle, rows = orthogonalise_p.bind(columns, tolerances, *others)
    return Factor(*triangle), rows


def _gram_schmidt(factor: Factor, tolerances: Array | None, unroll: bool) -> tuple[Factor, Array]:
    """Weighted modified Gram-Schmidt on the rows `w`. With `D = diag(weights)`, for each `j`:

        d[j] = w[j] D w[j]      L[i, j] = w[i] D w[j] / d[j]      w[i] -= L[i, j] w[j],  i > j

    Without `tolerances` it takes no care of rounding or of infinite variances.
    """
    indices, guard = jnp.arange(factor.size), None
    if tolerances is not None:
        rank = None if factor.diffuse is None else jnp.sum(factor.diffuse > 0)
        guard = _Guard(jnp.abs(lax.stop_gradient(factor.columns)), tolerances, rank)

    def eliminate(carry: tuple[Array, _Guard | None], j: Array) -> tuple[tuple, _Pivot]:
        (rows, guard), row = carry, _at(carry[0], j)
        cross = jnp.sum(rows * factor.weigh(row)[None], axis=1)
        variance, cross = _at(cross, j), jnp.where(indices > j, cross, 0)
        if guard is not None:
            return _guarded_step(factor, guard, rows, j, variance, cross)
        column = cross * (1 / variance)
        return (rows - column[:, None] * row[None], None), _Pivot(column, variance)

    (rows, _), pivots = lax.scan(eliminate, (factor.columns, guard), indices, unroll=unroll)
    lower = jnp.eye(factor.size, dtype=rows.dtype) + pivots.column.T
    slack = jnp.zeros_like(lower)
    if factor.diffuse is not None and pivots.unexplained is not None:
        unexplained = solve_unit_lower(lower, pivots.unexplained.T)
        slack = with_derivative_of(slack, unexplained + unexplained.T)
    return Factor(lower, pivots.variance, slack, pivots.diffuse), rows


def _at(array: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(array, j, 0, False)


class _Pivot(NamedTuple):
    """A column of `L` with its weight. `unexplained` is the covariance with a known variable."""

    column: Float[Array, " n"]
    variance: Float[Array, ""]
    unexplained: Float[Array, " n"] | None = None
    diffuse: Float[Array, ""] | None = None


class _Guard(NamedTuple):
    """What it takes to tell a small variance from a rounding error."""

    terms: Float[Array, "n k"]  # The sum of the sizes of the terms in each entry of the rows.
    tolerances: Float[Array, " n"]  # The variance below which each variable counts as known.
    rank: Array | None  # The number of infinite variances that have had no pivot yet.


def inherited_tolerances(tolerances: Array, column: Array, tolerance: Array) -> Array:
    """A regression on a variable passes on its rounding error, to those that have a tolerance."""
    inherited = lax.stop_gradient(column) ** 2 * tolerance
    return jnp.where(tolerances > 0, jnp.maximum(tolerances, inherited), 0)


def _guarded_step(
    factor: Factor, guard: _Guard, rows: Array, j: Array, variance: Array, cross: Array
) -> tuple[tuple[Array, _Guard], _Pivot]:
    """A step of `_gram_schmidt` in which what cancels becomes exactly zero."""
    row, terms, tolerance = (_at(x, j) for x in (rows, guard.terms, guard.tolerances))
    # A small variance is real if one entry has survived, as a sensor's noise does a vague prior.
    least = tol.CANCELLED_SPREAD(row) ** 2 * matmul(terms, terms * jnp.abs(factor.weights))
    survives = jnp.any((jnp.abs(row) > tol.CANCELLED_ENTRY(row) * terms) & (factor.weights != 0))
    cancelled = (jnp.abs(variance) < tolerance) | ((jnp.abs(variance) < least) & ~survives)
    variance = with_derivative_of(jnp.where(cancelled, 0, variance), variance)
    column, is_known, diffuse = divide(cross, variance), is_zero(variance), None
    size, leeway, rank = jnp.abs(lax.stop_gradient(rows)), factor.leeway(), guard.rank
    if factor.diffuse is not None and leeway is not None and rank is not None:
        # An infinite variance decides the regression alone, and absorbs the finite one.
        diffuse, is_later = matmul(row, row * factor.diffuse), jnp.arange(len(rows)) > j
        shared = jnp.where(is_later, exact_matmul(rows, row * factor.diffuse, jnp.max(leeway)), 0)
        column, size = jnp.where(diffuse > 0, divide(shared, diffuse), column), size * leeway
        variance, is_known = jnp.where(diffuse > 0, 0, variance), is_known & ~(diffuse > 0)
        rank = rank - (diffuse > 0)
    explained = column[:, None] * row[None]
    rows = drop_rounding(rows - explained, size)
    if factor.diffuse is not None:
        # Once each diffuse column has had a pivot, what is left along them is rounding error.
        rows = jnp.where((rank == 0) & (factor.diffuse[None] > 0), 0, rows)
    terms = guard.terms + jnp.abs(lax.stop_gradient(explained))
    guard = _Guard(terms, inherited_tolerances(guard.tolerances, column, tolerance), rank)
    return (rows, guard), _Pivot(column, variance, jnp.where(is_known, cross, 0), diffuse)


def _value(columns: Array, tolerances: Array, weights: Array, *slack: Array) -> list[Array]:
    is_short = len(columns) <= UNROLLED_ROWS
    return jax.tree.leaves(_gram_schmidt(Factor(columns, weights), tolerances, is_short))


def in_two_attempts(columns: Array, tolerances: Array, weights: Array, *_: Array) -> list[Array]:
    """The routine for a back end on which a branch is cheap.

    Watching for rounding errors takes most of the time, and matters only where the earlier rows
    all but determine one. So a first attempt goes without, and is repeated if there is such a row.
    The second stays a loop, which is quick to compile.
    """
    if columns.ndim > 2:
        return lax.map(lambda each: in_two_attempts(*each), (columns, tolerances, weights))
    factor = Factor(columns, weights)
    plain = _gram_schmidt(factor, None, unroll=True)
    variances = jnp.sum(columns * (columns * jnp.abs(weights)[None]), axis=1)
    least = tol.CANCELLED_ENTRY(columns) * variances + tolerances + tol.NEGLIGIBLE(columns)
    is_sound = jnp.all(plain[0].weights > least)
    result = lax.cond(is_sound, lambda: plain, lambda: _gram_schmidt(factor, tolerances, False))
    lower, *others = jax.tree.leaves(result)
    # The zeros and ones must be seen as constants.
    return [jnp.tril(lower, -1) + jnp.eye(len(lower), dtype=lower.dtype), *others]


def _change(given: Factor, result: Factor, rows: Array, moved: Factor) -> list[Array]:
    """The derivatives of the results, from those of `P = L (diag(d) + slack) L^T`.

    They are exact to every order, except that at a singular covariance they are so to the second.
    """
    shifted, total = jnp.zeros_like(rows), jnp.zeros_like(result.columns)
    if moved.columns is not None:
        shifted = solve_unit_lower(result.columns, moved.columns)
        total = matmul(shifted, given.weigh(rows).T)
        total = total + total.T
    scaled = [] if moved.weights is None else [rows * moved.weights[None]]
    scaled += [] if moved.slack is None else [matmul(rows, moved.slack)]
    if scaled:
        total = total + matmul(sum(scaled[1:], scaled[0]), rows.T)

    reciprocals = divide(jnp.ones_like(result.weights), result.weights)[None]

    assert result.slack is not None

    def turn_for(total: Array) -> Array:
        return jnp.tril(total, -1) * reciprocals

    # The slack is zero, so this term counts only in a second derivative.
    through_slack = matmul(turn_for(total), result.slack)
    total = total - through_slack - through_slack.T
    turn = turn_for(total)
    slack = jnp.where(is_zero(result.weights)[None], jnp.tril(total, -1), 0)
    weights = jnp.sum(jnp.where(np.eye(len(total), dtype=bool), total, 0), axis=1)
    return [matmul(result.columns, turn), weights, slack + slack.T, shifted - matmul(turn, rows)]


def _jvp(operands: list[Array], tangents: list[Any]) -> tuple[list[Array], list[Array]]:
    *result, rows = results = orthogonalise_p.bind(*operands)
    moved = [None if type(tangent) is ad.Zero else tangent for tangent in tangents]
    change = _change
    for _ in rows.shape[:-2]:
        change = jax.vmap(change)
    given, motion = (Factor(parts[0], *parts[2:]) for parts in (operands, moved))  # pyright: ignore[reportArgumentType]
    return results, change(given, Factor(*result), rows, motion)


orthogonalise_p = routine(
    "orthogonalise", _value, lambda rows, *_: [rows[:1] * 2, rows[:1], rows[:1] * 2, rows]
)
ad.primitive_jvps[orthogonalise_p] = _jvp
