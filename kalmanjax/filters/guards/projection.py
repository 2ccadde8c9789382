"""The most probable point of a Gaussian that meets linear constraints."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...linalg import Diagonal, divide, exact_matmul, matmul, variances
from ..gaussian import kalman
from ..gaussian.kalman import Measurement, Posterior
from ..gaussian.rounding import Rounding

# A constraint is added or dropped at most this many times, on average.
_CHANGES_EACH = 8


class Excess(NamedTuple):
    """Says that `value + jacobian @ z` is zero, or at most zero, to within `rounding`.

    A standard deviation below `fixed` is rounding error, along which nothing can move.
    """

    value: Float[Array, " c"]
    jacobian: Float[Array, "c n"]
    rounding: Float[Array, " c"]
    fixed: Float[Array, " c"]

    def at(self, posterior: Posterior) -> Float[Array, " c"]:
        return self.value + matmul(self.jacobian, posterior.mean)


def with_equalities(posterior: Posterior, excess: Excess) -> Posterior:
    """The posterior given each equality, as if an exact sensor had measured it."""

    def take(posterior: Posterior, one: Excess) -> tuple[Posterior, None]:
        free = variances(posterior.cov.map(one.jacobian)) > one.fixed**2
        exact = Diagonal(jnp.zeros_like(one.value))
        known = Measurement(-one.value, one.jacobian, exact, free, Rounding.of_value(one.rounding))
        return kalman.update(posterior, known)[0], None

    return lax.scan(take, posterior, Excess(*[part[:, None] for part in excess]))[0]


def _solve_among(active: Array, matrix: Array, right: Array) -> Array:
    square = jnp.where(jnp.outer(active, active), matrix, jnp.eye(len(matrix)))
    return jnp.linalg.solve(square, jnp.where(active, right, 0))


class _Search(NamedTuple):
    """The multipliers so far, the constraints that they hold, and the one being brought in."""

    multipliers: Float[Array, " c"]
    active: Bool[Array, " c"]
    entering: Int[Array, ""]
    steps_left: Int[Array, ""]


def _active_set(correlation: Array, excess: Array, allowed: Array) -> Bool[Array, " c"]:
    """Goldfarb and Idnani's dual method, on constraints of unit variance."""
    index = jnp.arange(len(excess))

    def violation(multipliers: Array, active: Array) -> Array:
        return jnp.where(active, 0, excess - matmul(correlation, multipliers))

    def worst(multipliers: Array, active: Array) -> Array:
        beyond = violation(multipliers, active) - allowed
        return jnp.where(jnp.max(beyond) > 0, jnp.argmax(beyond), -1)

    def step(now: _Search) -> _Search:
        column, is_new = correlation[now.entering], index == now.entering
        relief = _solve_among(now.active, correlation, column)
        unexplained = 1 - matmul(column, relief)
        left = violation(now.multipliers, now.active)[now.entering]
        full = jnp.where(unexplained > tol.SOLVE_ROUNDING(excess), left / unexplained, jnp.inf)
        room = jnp.where(now.active & (relief > 0), now.multipliers / relief, jnp.inf)
        length, joins = jnp.minimum(full, jnp.min(room)), full <= jnp.min(room)
        stuck = ~jnp.isfinite(length)
        multipliers = now.multipliers + length * (is_new - relief)
        active = jnp.where(joins, now.active | is_new, now.active & (index != jnp.argmin(room)))
        return _Search(
            multipliers,
            jnp.where(stuck, now.active, active),
            jnp.where(joins, worst(multipliers, active), now.entering),
            jnp.where(stuck, 0, now.steps_left - 1),
        )

    zero, none = jnp.zeros_like(excess), jnp.zeros(len(excess), bool)
    start = _Search(zero, none, worst(zero, none), jnp.int32(_CHANGES_EACH * len(excess)))
    return lax.while_loop(
        lambda now: (now.entering >= 0) & (now.steps_left > 0), step, start
    ).active


def with_inequalities(posterior: Posterior, excess: Excess) -> Posterior:
    """The posterior with its mean moved to the most probable point that meets the inequalities."""
    along = exact_matmul(excess.jacobian, posterior.cov.columns)
    weighted = posterior.cov.weigh(along)
    variance = lax.stop_gradient(jnp.sum(weighted * along, axis=1))
    scale = jnp.where(variance > excess.fixed**2, divide(jnp.ones(()), jnp.sqrt(variance)), 0)
    along, weighted = along * scale[:, None], weighted * scale[:, None]
    correlation, beyond = matmul(weighted, along.T), excess.at(posterior) * scale
    allowed = excess.rounding * scale * tol.HALF_DIGITS(scale) * 16
    active = _active_set(*lax.stop_gradient((correlation, beyond, allowed)))
    move = matmul(_solve_among(active, correlation, beyond), weighted)
    return Posterior(posterior.mean - matmul(posterior.cov.columns, move), posterior.cov)
