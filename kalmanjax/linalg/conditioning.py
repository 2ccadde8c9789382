"""Condition a Gaussian on a linear function of it. Updates and smoothers both rest on this."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Bool, Float

from .arithmetic import UNROLLED_ROWS, divide, drop_rounding, is_zero, matmul, solve_unit_lower
from .factor import Covariance, Diagonal, Factor, add, by_diffuseness
from .routine import for_each, or_zero, routine, unless_zero
from .triangle import change, inherited_tolerances, triangularise


class Conditional(eqx.Module):
    """The joint law of `y` and `x`, less their means, as `y = L e` and `x = gain @ e + rest`.

    Attributes:
        output: The covariance of `y`. Its columns are the unit triangle `L`, and its weights
            are the variances of the independent entries of `e`.
        gain: The regression of `x` on `e`.
        rest: The covariance of `x` given `y`, in triangular form.
    """

    output: Factor
    gain: Float[Array, "n m"]
    rest: Factor

    def whiten(self, innovation: Float[Array, "m *columns"]) -> Float[Array, "m *columns"]:
        """The `e` that belongs to a value of `y`."""
        return solve_unit_lower(self.output.columns, innovation)


def _diagonal_block(factor: Factor, part: slice) -> Factor:
    slack = None if factor.slack is None else factor.slack[part, part]
    diffuse = None if factor.diffuse is None else factor.diffuse[part]
    return Factor(factor.columns[part, part], factor.weights[part], slack, diffuse)


def condition(
    cov: Factor,
    jacobian: Float[Array, "m k"],
    noise: Covariance,
    tolerances: Float[Array, " m"] | None = None,
) -> Conditional:
    """Condition `x = cov.columns @ z` on `y = jacobian @ z + noise`.

    The triangular factor of the covariance of `(y, x)` holds the whole answer in its blocks.
    `tolerances` are those of `triangularise`, for `y`.
    """
    outputs, noise = len(jacobian), noise.factor()
    unrelated = jnp.zeros((cov.size, len(noise.weights)), jacobian.dtype)
    signal = cov.with_columns(jnp.concatenate([jacobian, cov.columns]))
    noise = noise.with_columns(jnp.concatenate([noise.columns, unrelated]))
    tolerances = None if tolerances is None else jnp.pad(tolerances, (0, cov.size))
    joint = triangularise(add(signal, noise), tolerances)
    y, x = slice(outputs), slice(outputs, None)
    return Conditional(_diagonal_block(joint, y), joint.columns[x, y], _diagonal_block(joint, x))


def whitened_log_density(
    whitened: Float[Array, " m"], cov: Covariance, tolerance: Float[Array, " m"] | float = 0.0
) -> Float[Array, ""]:
    """The log density of independent entries whose variances are the weights of `cov`.

    An entry of variance zero adds nothing if it is within `tolerance` of zero, and is
    impossible otherwise. A diffuse entry adds Durbin and Koopman's term.
    """
    variance, squares = cov.weights, divide(whitened * whitened, cov.weights)
    if cov.diffuse is not None:
        variance = jnp.where(cov.diffuse > 0, cov.diffuse, variance)
        squares = jnp.where(cov.diffuse > 0, 0, squares)
    exact = is_zero(variance)
    terms = squares + jnp.log(jnp.where(exact, 1, variance)) + math.log(2 * math.pi)
    when_exact = jnp.where(jnp.abs(whitened) > tolerance, jnp.inf, 0)
    return -0.5 * jnp.sum(jnp.where(exact, when_exact, terms))


def log_density(
    innovation: Float[Array, " m"],
    cov: Covariance,
    observed: Bool[Array, " m"] | None = None,
    tolerance: Float[Array, " m"] | float = 0.0,
) -> Float[Array, ""]:
    """The log density of the `observed` entries of a Gaussian with mean zero.

    Args:
        tolerance: How far from zero an entry of variance zero may lie.
    """
    observed = jnp.ones(cov.size, bool) if observed is None else observed
    innovation = jnp.where(observed, innovation, 0)
    if isinstance(cov, Diagonal):
        return whitened_log_density(innovation, Diagonal(cov.weights).only(observed), tolerance)
    cov = triangularise(cov.only(observed))
    tolerance = matmul(jnp.abs(cov.columns), jnp.where(observed, tolerance, 0))
    return whitened_log_density(solve_unit_lower(cov.columns, innovation), cov, tolerance)


def condition_triangle(
    cov: Factor,
    jacobian: Float[Array, "m n"],
    noise: Covariance,
    tolerances: Float[Array, " m"],
    *,
    held: bool = False,
) -> Conditional:
    """As `condition`, for a `cov` in triangular form. `held` is as in `triangularise`, for `rest`.

    Independent outputs are taken one after another by Bierman's update. It keeps the triangle that
    `condition` would build afresh, and so gives the same result for a fraction of the arithmetic.
    """
    if not isinstance(noise, Diagonal):
        return condition(cov, jacobian, noise, tolerances)

    def of(cov: Factor, noise: Diagonal) -> Conditional:
        if cov.diffuse is not None or noise.diffuse is not None:
            return condition(cov, jacobian, noise, tolerances)
        operands = jacobian, noise.weights, tolerances, *jax.tree.leaves(cov)
        parts = condition_serially_p.bind(*operands, held=held)
        return Conditional(Factor(*parts[:3]), parts[3], Factor(*parts[4:]))

    return by_diffuseness(of, cov, noise)


def _bierman(
    jacobian: Array, noise: Array, tolerances: Array, columns: Array, weights: Array, *slack: Array
) -> list:
    outputs, size = jacobian.shape
    rows = jnp.arange(outputs + size)

    def take(carry: tuple[Array, ...], j: Array) -> tuple[tuple, tuple]:
        joint, weights, tolerances = carry
        row, tolerance, variance = (
            lax.dynamic_index_in_dim(x, j, 0, False) for x in (joint, tolerances, noise)
        )
        joint, weighted = jnp.where((rows > j)[:, None], joint, 0), row * weights
        # What the noise and the columns from each one on give to the output's variance, and to
        # its covariance with each later variable.
        totals = lax.cumsum(jnp.append(row * weighted, variance), reverse=True)
        cross = lax.cumsum(jnp.pad(joint * weighted[None], [(0, 0), (0, 1)]), 1, reverse=True)
        is_known = is_zero(totals) | (jnp.abs(totals[0]) < tolerance)
        scales, totals = jnp.where(is_known, 0, 1 / totals), jnp.where(is_known, 0, totals)
        joint = drop_rounding(joint - cross[:, 1:] * (row * scales[1:])[None], jnp.abs(joint))
        weights = jnp.where(is_known[:-1], weights, weights * (totals[1:] * scales[:-1]))
        gain = cross[:, 0] * scales[0]
        tolerances = inherited_tolerances(tolerances, gain[:outputs], tolerance)
        return (joint, weights, tolerances), (jnp.where(rows == j, 1, gain), totals[0])

    identity = jnp.eye(size, dtype=columns.dtype)
    start = jnp.concatenate([jacobian, jnp.tril(columns, -1) + identity]), weights, tolerances
    is_short = outputs <= UNROLLED_ROWS
    (joint, weights, _), (gains, variances) = lax.scan(take, start, rows[:outputs], unroll=is_short)
    rest = jnp.where(is_zero(weights)[None], identity, joint[outputs:])
    lower, gain = jnp.split(gains.T, [outputs])
    return [lower, variances, jnp.zeros_like(lower), gain, rest, weights, jnp.zeros_like(rest)]


def _shapes(jacobian: tuple[int, int], *_: Any) -> list[tuple[int, ...]]:
    m, n = jacobian
    return [(m, m), (m,), (m, m), (n, m), (n, n), (n,), (n, n)]


def _change(operands: list, results: list, tangents: list, held: bool) -> list:
    """That of `condition`, from the rows that its Gram-Schmidt would have left."""
    (jacobian, noise, _, columns, weights, *slack), (m, n) = operands, operands[0].shape
    lower, variances, output_slack, gain, rest, shrunk, rest_slack = results

    def stacked(top: Any, bottom: Any) -> Array | None:
        if top is None and bottom is None:
            return None
        parts = [
            jnp.zeros_like(x) if y is None else y for x, y in ((jacobian, top), (columns, bottom))
        ]
        return jnp.pad(jnp.concatenate(parts), [(0, 0), (0, m)])

    def joined(own: Any, of_noise: Any) -> Array | None:
        if own is None and of_noise is None:
            return None
        pairs = (weights, own), (noise, of_noise)
        return jnp.concatenate([jnp.zeros_like(x) if y is None else y for x, y in pairs])

    def padded(slack: list) -> Array | None:
        return jnp.pad(slack[0], (0, m)) if slack and slack[0] is not None else None

    above = solve_unit_lower(lower, jnp.concatenate([jacobian, jnp.eye(m, dtype=noise.dtype)], 1))
    wide = jnp.pad(columns, [(0, 0), (0, m)])
    below = solve_unit_lower(rest, drop_rounding(wide - matmul(gain, above), jnp.abs(wide)))
    joint = Factor(
        jnp.concatenate([jnp.pad(lower, [(0, 0), (0, n)]), jnp.concatenate([gain, rest], 1)]),
        jnp.concatenate([variances, shrunk]),
        jnp.pad(output_slack, (0, n)) + jnp.pad(rest_slack, (m, 0)),
    )
    given = Factor(wide, joined(weights, noise), padded(slack))  # pyright: ignore[reportArgumentType]
    moved = (
        stacked(tangents[0], tangents[3]),
        joined(tangents[4], tangents[1]),
        padded(tangents[5:]),
    )
    rows = jnp.concatenate([above, below])
    L, d, S, _ = change(given, joint, rows, Factor(*moved), m if held else m + n)  # pyright: ignore[reportArgumentType]
    if d is None:
        return [None] * len(results)
    return [L[:m, :m], d[:m], S[:m, :m], L[m:, :m], None if held else L[m:, m:], d[m:], S[m:, m:]]


def _jvp(operands: list[Array], tangents: list[Any], *, held: bool) -> tuple[list, list]:
    results = condition_serially_p.bind(*operands, held=held)
    changes = for_each(functools.partial(_change, held=held), operands[0])
    return results, or_zero(changes(list(operands), results, unless_zero(tangents)), results)


condition_serially_p = routine("condition_serially", _bierman, _shapes)
ad.primitive_jvps[condition_serially_p] = _jvp
