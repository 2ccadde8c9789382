"""Condition a triangular covariance on independent outputs, one after another.

This is Bierman's update. It keeps the triangle that `condition` would build afresh, and so gives
the same result for a fraction of the arithmetic.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jaxtyping import Array, Float

from .arithmetic import UNROLLED_ROWS, drop_rounding, is_zero
from .conditioning import Conditional, condition
from .factor import Covariance, Diagonal, Factor
from .routine import routine
from .triangle import inherited_tolerances


def condition_triangle(
    cov: Factor, jacobian: Float[Array, "m n"], noise: Covariance, tolerances: Float[Array, " m"]
) -> Conditional:
    """As `condition`, for a `cov` in triangular form."""
    if not isinstance(noise, Diagonal) or cov.diffuse is not None or noise.diffuse is not None:
        return condition(cov, jacobian, noise, tolerances)
    parts = condition_serially_p.bind(jacobian, noise.weights, tolerances, *jax.tree.leaves(cov))
    return Conditional(Factor(*parts[:3]), parts[3], Factor(*parts[4:]))


def _value(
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
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def general(jacobian: Array, noise: Array, tolerances: Array, *cov: Array) -> list[Array]:
        if jacobian.ndim > 2:
            return jax.vmap(general)(jacobian, noise, tolerances, *cov)
        return jax.tree.leaves(condition(Factor(*cov), jacobian, Diagonal(noise), tolerances))

    def moved(changed: dict[int, Array]) -> list[Array]:
        return general(*(changed.get(i, operand) for i, operand in enumerate(operands)))

    return jax.jvp(moved, [{i: operands[i] for i in moving}], [moving])


condition_serially_p = routine("condition_serially", _value, _shapes)
ad.primitive_jvps[condition_serially_p] = _jvp
