"""The moving-horizon estimator."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Report, Result, Task, Updated
from ...core.trees import previous, pushed_last, repeated, taken
from ...linalg import Factor, dense, matmul, triangularise, with_derivative_of
from ...model import Row, Status, Step, System
from ...model.functions import Function
from ...model.leaves import as_count, with_fields
from ...model.status import Code, fails, first_failure
from ...runtime import chosen
from ..gaussian import kalman
from ..gaussian.channels import measurement_of
from ..gaussian.extended import EKF
from ..gaussian.filter import reported
from ..gaussian.kalman import GaussianState, Posterior
from .limits import Limits
from .relaxation import Path, relax
from .window import Stage, constrain_window, smooth_window, spread


class Window(NamedTuple):
    """The last `horizon + 1` rows, oldest first. Until it fills, it repeats the first row."""

    rows: Row
    path: Path  # The estimate of the state at each.
    arrivals: GaussianState  # The state at each, as it was predicted from the row before.
    # The estimate at the last, with the covariance of an EKF along the estimates.
    latest: GaussianState


class MHE(Estimator):
    """Moving-horizon estimation: the most probable recent path that meets hard constraints.

    At each row it fits the states of that row and the `horizon` before it, and reports the last.
    Earlier rows enter through an arrival cost. The time for a row is linear in `horizon`.
    Covariances and the likelihood are those of an EKF along the estimates, and so take no account
    of the constraints.

    A bound is a number for all entries, a vector with `inf` where there is none, or a dict by name.

    Args:
        horizon: The number of earlier rows to fit again. Zero gives the converged iterated EKF.
        lower: The least value of each state, in the user's units.
        upper: The greatest.
        inequality: A function of `(t, x, u, p)` whose values must be at most zero at every row.
        equality: Likewise, for values that must be zero.
        noise_bounds: `(lower, upper)` for what the process noise adds to each state in a step.
        residual_bounds: `(lower, upper)` for each measurement less its fitted output.
        iterations: The most Gauss-Newton steps for a row. If they are too few, the run fails.
        keep_window: Add `window` to the result: each row's fitted path, oldest state first.
    """

    limits: Limits
    horizon: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    keep_window: bool = eqx.field(static=True)

    def __init__(
        self,
        horizon: int,
        lower: Any = None,
        upper: Any = None,
        *,
        inequality: Function | None = None,
        equality: Function | None = None,
        noise_bounds: tuple[Any, Any] | None = None,
        residual_bounds: tuple[Any, Any] | None = None,
        iterations: int = 100,
        keep_window: bool = False,
    ) -> None:
        self.horizon = as_count(horizon, "MHE's horizon", 0)
        self.iterations = as_count(iterations, "MHE's iterations", 2)
        self.limits = Limits(lower, upper, noise_bounds, residual_bounds, inequality, equality)
        self.keep_window = bool(keep_window)

    def check(self, system: System) -> None:
        super().check(system)
        if self.limits.noise.is_set and system.cross_cov is not None:
            raise TypeError("MHE cannot bound noise that has a cross_cov: drop one of the two")

    def run(self, system: System, task: Task) -> Result:
        horizon = self.horizon if self.keep_window else min(self.horizon, len(task.rows.t) - 1)
        return Estimator.run(with_fields(self, horizon=horizon), system, task)

    def init(self, system: System, key: Key) -> Window:
        prior = EKF().init(system, None)
        guess = jnp.clip(prior.mean, *self.limits.states.box(system))
        rows, path, arrivals = repeated((system.empty_row(), guess, prior), self.horizon + 1)
        return Window(rows, path, arrivals, prior)

    def predict(self, system: System, state: Window, step: Step, key: Key) -> Predicted:
        ahead, status = EKF().predict(system, state.latest, step, None)
        lower, upper = self.limits.states.box(system)
        # The model may have no value beyond a bound, nor a jacobian on it.
        guess = jnp.where((lower < ahead.mean) & (ahead.mean < upper), ahead.mean, state.path[-1])
        path, arrivals = pushed_last((state.path, state.arrivals), (guess, ahead))
        return Window(state.rows, path, arrivals, ahead), status

    def update(self, system: System, state: Window, row: Row, key: Key) -> Updated:
        row_like = jax.tree.map(lambda new, old: new.astype(old.dtype), row, state.rows)
        first = repeated(row_like, self.horizon + 1)
        rows = chosen(row.index == 0, first, pushed_last(state.rows, row_like))
        state, (lower, upper) = state._replace(rows=rows), self.limits.states.box(system)

        def improve(path: Path) -> tuple[Path, Path, Code]:
            return self._gauss_newton(system, state._replace(path=path))

        ends = lower[None], upper[None]
        if system.is_linear and not self.limits.has_functions:
            step, _, status = improve(state.path)
            path = with_derivative_of(jnp.clip(state.path + step, *ends), state.path + step)
        else:
            path, status = relax(improve, state.path, ends, self.iterations)
        latest, report = _update_at(system, state.latest, row, path[-1])
        status = first_failure(fails(jnp.any(lower > upper), Status.INFEASIBLE), status)
        return Window(rows, path, state.arrivals, latest), report.with_failures(status)

    def moments(self, system: System, state: Window) -> Moments:
        extras = {}
        if self.keep_window:
            path = system.space.constrain(state.path)
            extras["window"] = jnp.where(self._ages(state)[:, None] >= 0, path, jnp.nan)
        return Moments(state.latest.mean, dense(state.latest.cov), extras)

    def is_finite(self, system: System, state: Window) -> Bool[Array, ""]:
        return EKF().is_finite(system, state.latest)

    def _ages(self, window: Window) -> Array:
        """How many real rows of the window precede each one; negative for a filler."""
        return jnp.arange(self.horizon + 1) - jnp.maximum(self.horizon - window.rows.index[-1], 0)

    def _gauss_newton(self, system: System, window: Window) -> tuple[Path, Path, Code]:
        """The change of the path that is best to first order, its scale, and a status."""
        n, ages, path = system.n_states, self._ages(window), window.path
        identity = jnp.eye(n)
        stds = jax.vmap(spread, (0, None))(window.arrivals.cov, identity)

        def linearise(step: Step, before: Array, x: Array, std: Array, age: Array) -> tuple:
            axes, observation = Factor(identity, std**2), system.observation(step.end)
            moved = system.transition(step).tangent(before, axes)
            seen = observation.tangent(x, axes)
            noise = moved.noise.factor()
            # The arrival passes through the fillers unchanged.
            jacobian, offset, noise, status = chosen(
                age > 0,
                (moved.jacobian, moved.value - x, noise, moved.status),
                (identity, before - x, jax.tree.map(jnp.zeros_like, noise), jnp.int32(0)),
            )
            measured = measurement_of(observation, seen, x, axes)
            measured = measured._replace(observed=measured.observed & (age >= 0))
            equalities = self.limits.equalities(system, step.end, x, age >= 0)
            stage = Stage(jacobian, offset, noise, (measured, *equalities))
            margins = self.limits.margins(system, step.end, x, age >= 0, age > 0)
            return stage, margins, first_failure(status, seen.status)

        steps = Step(previous(window.rows), window.rows)
        each = steps, previous(path), path, previous(stds), ages
        stages, margins, statuses = jax.vmap(linearise)(*each)
        arrival = taken(window.arrivals, 0)
        arrival = arrival._replace(mean=arrival.mean - path[0])
        if self.limits.noise.is_set:
            arrival, stages = _with_noise_as_state(arrival, stages)
        free = smooth_window(arrival, stages)
        unmet = [fails(status != Status.OK, Status.INFEASIBLE) for status in free.statuses[1:]]
        step, status = free.path, first_failure(jnp.max(statuses), free.statuses[0], *unmet)
        if margins is not None:
            step, constrained = constrain_window(arrival, stages, margins, free)
            is_finite = jnp.all(jnp.isfinite(free.path))
            status = first_failure(status, jnp.where(is_finite, constrained, 0))
        std = jax.vmap(spread, (0, None))(free.filtered, jnp.eye(n, step.shape[1]))
        size = lax.stop_gradient(jnp.abs(path) + jnp.abs(step[:, :n]))
        return step[:, :n], std + tol.SOLVE_ROUNDING(path) / tol.HORIZON(path) * size, status


def _with_noise_as_state(arrival: GaussianState, stages: Stage) -> tuple[GaussianState, Stage]:
    """The same window, for a state that ends with the noise of the last step."""
    n = len(arrival.mean)

    def widened(stage: Stage) -> Stage:
        noise = stage.noise.with_columns(jnp.tile(stage.noise.columns, (2, 1)))
        wider = [(0, 0), (0, n)]
        seen = tuple(x._replace(jacobian=jnp.pad(x.jacobian, wider)) for x in stage.measurements)
        return Stage(jnp.pad(stage.jacobian, (0, n)), jnp.pad(stage.offset, (0, n)), noise, seen)

    cov = triangularise(arrival.cov.map(jnp.eye(2 * n, n)))
    return GaussianState(jnp.pad(arrival.mean, (0, n)), cov), jax.vmap(widened)(stages)


def _update_at(
    system: System, ahead: GaussianState, row: Row, x: Float[Array, " n"]
) -> tuple[GaussianState, Report]:
    """The estimate `x`, with the covariance of an EKF update that is linearised there."""
    observation = system.observation(row)
    linear = observation.jacobian_at(x, 0.0)
    value = linear.value + matmul(linear.jacobian, ahead.mean - x)
    linear = linear._replace(value=value, jacobian=ahead.cov.map(linear.jacobian).columns)
    measurement = measurement_of(observation, linear, ahead.mean, ahead.cov)
    posterior, log_likelihood, status = kalman.update(Posterior.before_data(ahead.cov), measurement)
    tangent, status = (
        observation.tangent(ahead.mean, ahead.cov),
        first_failure(linear.status, status),
    )
    report = reported(observation, tangent, ahead, log_likelihood, status, {})
    return ahead.given(posterior)._replace(mean=x), report
