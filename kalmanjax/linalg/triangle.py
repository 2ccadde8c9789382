"""Bring weighted columns to triangular form."""

import functools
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
from .factor import Covariance, Diagonal, Factor, by_diffuseness
from .routine import for_each, or_zero, routine, unless_zero


def triangularise(
    cov: Covariance, tolerances: Float[Array, " n"] | None = None, *, held: bool = False
) -> Factor:
    """The same covariance as `L diag(d) L^T`, with `L` unit lower triangular.

    It never forms the covariance, and a variable that the earlier ones determine gets a weight of
    exactly zero. Weights may be negative; the result has a negative one if it is indefinite.

    Args:
        tolerances: The variance that rounding may already have given to each variable.
        held: Give `L` no derivative, and leave its share to the slack. That halves the cost of a
            derivative, but suits only a caller who reads the result through `Factor`'s methods.
    """
    if isinstance(cov, Diagonal) and tolerances is None and cov.diffuse is None:
        return Factor(
            cov.factor().columns, cov.weights, jnp.zeros(2 * cov.weights.shape, cov.weights.dtype)
        )
    return orthogonalise(cov.factor(), tolerances, held=held)[0]


def orthogonalise(
    factor: Factor, tolerances: Array | None = None, *, held: bool = False
) -> tuple[Factor, Array]:
    """`triangularise`, and the rows of `factor.columns` once each is free of the earlier ones."""
    tolerances = jnp.zeros(factor.size, factor.weights.dtype) if tolerances is None else tolerances

    def of(factor: Factor) -> tuple[Factor, Array]:
        if factor.diffuse is not None:
            return _gram_schmidt(factor, tolerances, factor.size <= UNROLLED_ROWS)
        columns, *others = jax.tree.leaves(factor)
        turning = 0 if held else factor.size
        *triangle, rows = orthogonalise_p.bind(columns, tolerances, *others, turning=turning)
        return Factor(*triangle), rows

    return by_diffuseness(of, factor)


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


def in_two_attempts(
    columns: Array, tolerances: Array, weights: Array, *_: Array, **__: Any
) -> list[Array]:
    """The routine for a back end on which a branch is cheap.

    Watching for rounding errors takes most of the time, and matters only where the earlier rows
    all but determine one. So a first attempt goes without, and is repeated if there is such a row.
    The second stays a loop, which is quick to compile.
    """
    factor = Factor(columns, weights)
    plain = _gram_schmidt(factor, None, unroll=True)
    variances = jnp.sum(columns * (columns * jnp.abs(weights)[None]), axis=1)
    least = tol.CANCELLED_ENTRY(columns) * variances + tolerances + tol.NEGLIGIBLE(columns)
    is_sound = jnp.all(plain[0].weights > least)
    result = lax.cond(is_sound, lambda: plain, lambda: _gram_schmidt(factor, tolerances, False))
    lower, *others = jax.tree.leaves(result)
    # The zeros and ones must be seen as constants.
    return [jnp.tril(lower, -1) + jnp.eye(len(lower), dtype=lower.dtype), *others]


def change(given: Factor, result: Factor, rows: Array, moved: Factor, turning: int) -> list[Any]:
    """The derivatives of `orthogonalise`'s results, given those of its factor, `moved`.

    With `P = L (D + slack) L^T`, the change `T = L^-1 dP L^-T` is `X D + D X^T + dD + dslack`.
    `X = L^-1 dL` takes it up in the first `turning` columns, where their weights are not zero.
    This is exact to every order, except that at a singular covariance it is so to the second.
    """
    assert result.slack is not None
    size, shifted, halves = len(rows), None, []
    if moved.columns is not None:
        shifted = solve_unit_lower(result.columns, moved.columns)
        halves.append(matmul(shifted, given.weigh(rows).T))
    scaled = [] if moved.weights is None else [rows * moved.weights[None]]
    scaled += [] if moved.slack is None else [matmul(rows, moved.slack)]
    if scaled:
        halves.append(matmul(sum(scaled[1:], scaled[0]), rows.T) / 2)
    if not halves:
        return [None] * 4
    total = sum(halves[1:], halves[0])
    total, is_diagonal = total + total.T, np.eye(size, dtype=bool)

    def weights_of(total: Array) -> Array:
        return jnp.sum(jnp.where(is_diagonal, total, 0), axis=1)

    if not turning:
        return [None, weights_of(total), jnp.where(is_diagonal, 0, total), shifted]
    turns = np.tri(size, k=-1, dtype=bool) & (np.arange(size) < turning)
    reciprocals = divide(jnp.ones_like(result.weights), result.weights)[None]
    # The slack is zero, so this term counts only in a second derivative.
    through_slack = matmul(jnp.where(turns, total * reciprocals, 0), result.slack)
    total = total - through_slack - through_slack.T
    turn = jnp.where(turns, total * reciprocals, 0)
    slack = jnp.where(
        turns, jnp.where(is_zero(result.weights)[None], total, 0), jnp.tril(total, -1)
    )
    turned = -matmul(turn, rows) if shifted is None else shifted - matmul(turn, rows)
    return [matmul(result.columns, turn), weights_of(total), slack + slack.T, turned]


def _jvp(operands: list[Array], tangents: list[Any], *, turning: int) -> tuple[list, list]:
    *result, rows = results = orthogonalise_p.bind(*operands, turning=turning)
    given, moved = (Factor(x[0], *x[2:]) for x in (operands, unless_zero(tangents)))
    changes = for_each(functools.partial(change, turning=turning), rows)
    return results, or_zero(changes(given, Factor(*result), rows, moved), results)


orthogonalise_p = routine(
    "orthogonalise", _value, lambda rows, *_: [rows[:1] * 2, rows[:1], rows[:1] * 2, rows]
)
ad.primitive_jvps[orthogonalise_p] = _jvp
