"""Condition a Gaussian on a linear function of it. Updates and smoothers both rest on this."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Bool, Float

from .arithmetic import UNROLLED_ROWS, divide, drop_rounding, is_zero, matmul, solve_unit_lower
from .derivative import of_moving
from .factor import Covariance, Diagonal, Factor, add
from .routine import routine
from .triangle import inherited_tolerances, triangularise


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
    cov: Factor, jacobian: Float[Array, "m n"], noise: Covariance, tolerances: Float[Array, " m"]
) -> Conditional:
    """As `condition`, for a `cov` in triangular form.

    Independent outputs are taken one after another by Bierman's update. It keeps the triangle that
    `condition` would build afresh, and so gives the same result for a fraction of the arithmetic.
    """
    if not isinstance(noise, Diagonal) or cov.diffuse is not None or noise.diffuse is not None:
        return condition(cov, jacobian, noise, tolerances)
    parts = condition_serially_p.bind(jacobian, noise.weights, tolerances, *jax.tree.leaves(cov))
    return Conditional(Factor(*parts[:3]), parts[3], Factor(*parts[4:]))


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

    start = jnp.concatenate([jacobian, jnp.tril(columns, -1) + jnp.eye(size)]), weights, tolerances
    is_short = outputs <= UNROLLED_ROWS
    (joint, weights, _), (gains, variances) = lax.scan(take, start, rows[:outputs], unroll=is_short)
    rest = jnp.where(is_zero(weights)[None], jnp.eye(size), joint[outputs:])
    lower, gain = jnp.split(gains.T, [outputs])
    return [lower, variances, jnp.zeros_like(lower), gain, rest, weights, jnp.zeros_like(rest)]


def _shapes(jacobian: tuple[int, int], *_: Any) -> list[tuple[int, ...]]:
    m, n = jacobian
    return [(m, m), (m,), (m, m), (n, m), (n, n), (n,), (n, n)]


def _jvp(operands: list[Array], tangents: list[Any]) -> tuple[list[Array], list[Array]]:
    """That of `condition`, which is right at singular covariances."""

    def general(jacobian: Array, noise: Array, tolerances: Array, *cov: Array) -> list[Array]:
        if jacobian.ndim > 2:
            return jax.vmap(general)(jacobian, noise, tolerances, *cov)
        return jax.tree.leaves(condition(Factor(*cov), jacobian, Diagonal(noise), tolerances))

    return jax.jvp(*of_moving(general, operands, tangents))


condition_serially_p = routine("condition_serially", _bierman, _shapes)
ad.primitive_jvps[condition_serially_p] = _jvp
