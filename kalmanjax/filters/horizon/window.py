"""Least squares over a window of a linear model, with inequalities, in time linear in its length.

Without inequalities this is a Kalman smoother. With them it is an interior-point method, whose
Newton step is the same smoother with each inequality as one more measurement. So nothing is solved
with a covariance, and a singular one is no special case.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import Diagonal, Factor, exact_matmul, matmul, variances
from ...model import Linearisation, Status
from ...model.status import Code, fails
from ..gaussian import kalman
from ..gaussian.kalman import BackwardKernel, GaussianState, Measurement, Posterior
from ..gaussian.rounding import Rounding, sensor_rounding

_MOST_ITERATIONS = 100
# The share of the way to zero that a slack or a multiplier may go in one step.
_TO_BOUNDARY = 0.995


class Stage(NamedTuple):
    """Says that `x = jacobian @ previous + offset + noise`, and that `x` is measured."""

    jacobian: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Factor
    measurements: tuple[Measurement, ...]


class Margins(NamedTuple):
    """Says that `value + jacobian @ x >= 0` in the entries that `apply`, to within `rounding`."""

    value: Float[Array, "*rows c"]
    jacobian: Float[Array, "*rows c n"]
    apply: Bool[Array, "*rows c"]
    rounding: Float[Array, "*rows c"]

    def at(self, path: Float[Array, "rows n"]) -> Float[Array, "rows c"]:
        return self.value + jax.vmap(matmul)(self.jacobian, path)


class Solution(NamedTuple):
    """The best path, each row's filtered covariance, and a status for each kind of measurement."""

    path: Float[Array, "rows n"]
    filtered: Factor
    statuses: tuple[Code, ...]


@jax.jit
def smooth_window(arrival: GaussianState, stages: Stage) -> Solution:
    """The most probable path through the stacked `stages`, from the state before the first."""

    def forward(state: GaussianState, stage: Stage) -> tuple[GaussianState, tuple]:
        value = matmul(stage.jacobian, state.mean) + stage.offset
        along = exact_matmul(stage.jacobian, state.cov.columns)
        # Any kernel asks the prediction for the next.
        smoothing = state._replace(kernel=BackwardKernel(value, along, state.cov))
        state = kalman.predict(smoothing, Linearisation(value, along, stage.noise, jnp.int32(0)))
        posterior, statuses = Posterior.before_data(state.cov), []
        for innovation, H, R, observed, rounding in stage.measurements:
            innovation, H = innovation - matmul(H, state.mean), exact_matmul(H, state.cov.columns)
            rounding = sensor_rounding(rounding.value, H, state.cov, R)
            measurement = Measurement(innovation, H, R, observed, rounding)
            posterior, _, status = kalman.update(posterior, measurement)
            statuses.append(status)
        state = state.given(posterior)
        return state._replace(kernel=None), (state, tuple(statuses))

    def backward(z: Array, state: GaussianState) -> tuple[Array, Array]:
        assert state.kernel is not None
        earlier = state.kernel.offset + matmul(state.kernel.gain, z)
        return earlier, state.mean + matmul(state.cov.columns, z)

    states, statuses = lax.scan(forward, arrival, stages)[1]
    path = lax.scan(backward, jnp.zeros_like(arrival.mean), states, reverse=True)[1]
    return Solution(path, states.cov, tuple(jnp.max(status) for status in statuses))


def spread(cov: Factor, jacobian: Float[Array, "c n"]) -> Float[Array, " c"]:
    """The scale of `jacobian @ x`: its standard deviation, with one for each infinite variance."""
    weights = cov.weights if cov.diffuse is None else cov.weights + cov.diffuse
    return jnp.sqrt(variances(lax.stop_gradient(Factor(cov.columns, weights).map(jacobian))))


class _Pull(NamedTuple):
    """Each margin is measured as `target`, with this variance, where `active`."""

    target: Float[Array, "rows c"]
    variance: Float[Array, "rows c"]
    active: Bool[Array, "rows c"]


def _pulled(arrival: GaussianState, stages: Stage, margins: Margins, pull: _Pull) -> Array:
    residual, noise = pull.target - margins.value, Diagonal(pull.variance)
    rounding = Rounding.of_value(margins.rounding)
    more = Measurement(residual, margins.jacobian, noise, pull.active, rounding)
    return smooth_window(arrival, stages._replace(measurements=(*stages.measurements, more))).path


class _Iterate(NamedTuple):
    """Slacks and multipliers in standard deviations, and the share of the first error left."""

    slack: Float[Array, "rows c"]
    multiplier: Float[Array, "rows c"]
    error: Float[Array, ""]
    centring: Float[Array, ""]
    steps: Array


@jax.jit
def _binding(
    arrival: GaussianState, stages: Stage, margins: Margins, free: Array, std: Array
) -> tuple[_Pull, Bool[Array, ""]]:
    """The pull of the inequalities that bind, given the margins of the `free` optimum."""
    movable = margins.apply & (std > 0)
    std = jnp.where(movable, std, 1)
    free = jnp.where(movable, free / std, 1)
    worst = jnp.maximum(jnp.max(-free), 1)
    # A slack below the rounding error of its margin would leave its multiplier undetermined.
    least = tol.SOLVE_ROUNDING(free) * (worst + jnp.abs(margins.value) / std)
    tolerance = tol.HORIZON(free) / 10

    def is_solved(now: _Iterate) -> Array:
        decided = jnp.minimum(now.slack, now.multiplier) <= tolerance + 4 * least
        return jnp.all(decided | ~movable) & (now.error * worst <= tolerance)

    def newton(now: _Iterate) -> _Iterate:
        slack, multiplier = now.slack, now.multiplier
        can_shrink = movable & (slack > 4 * least)
        gap = jnp.sum(jnp.where(can_shrink, slack * multiplier, 0)) / jnp.sum(movable)
        target = slack + jnp.maximum(now.centring * gap / multiplier, least)
        pull = _Pull(target * std, slack / multiplier * std**2, movable)
        reached = margins.at(_pulled(arrival, stages, margins, pull)) / std
        # Both as shares of their present values.
        changes = jnp.where(movable[None], jnp.stack([reached, target - reached]) / slack - 1, 0)
        length = jnp.minimum(1, _TO_BOUNDARY / jnp.maximum(jnp.max(-changes), 0.5))
        slack, multiplier = jnp.stack([slack, multiplier]) * (1 + length * changes)
        centring = jnp.clip((1 - length) ** 2, 0.02, 0.5)
        return _Iterate(slack, multiplier, now.error * (1 - length), centring, now.steps + 1)

    crossed, slack, one = jnp.any(free < 0), jnp.maximum(free, worst), jnp.ones_like(worst)
    end = lax.while_loop(
        lambda now: crossed & ~is_solved(now) & (now.steps < _MOST_ITERATIONS),
        newton,
        _Iterate(slack, worst**2 / slack, one, one / 10, jnp.int32(0)),
    )
    # One more step without centring, and without the others, lands on the binding ones.
    active = crossed & movable & (end.multiplier > end.slack)
    variance = jnp.where(active, end.slack / end.multiplier, 1) * std**2
    return _Pull(jnp.where(active, end.slack * std, 0), variance, active), ~crossed | is_solved(end)


def constrain_window(
    arrival: GaussianState, stages: Stage, margins: Margins, free: Solution
) -> tuple[Float[Array, "rows n"], Code]:
    """The most probable path within the `margins`, given the solution without them."""
    std = jax.vmap(spread)(free.filtered, margins.jacobian)
    fixed = lax.stop_gradient((arrival, stages, margins, margins.at(free.path), std))
    pull, solved = _binding(*fixed)
    path = _pulled(arrival, stages, margins, pull)
    met = margins.at(path) >= -(tol.HORIZON(path) ** 0.5 * std + margins.rounding)
    return path, fails(~solved | jnp.any(margins.apply & ~met), Status.INFEASIBLE)
