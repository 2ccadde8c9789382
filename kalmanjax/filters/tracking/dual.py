"""The dual filter: one estimator for the states and another for the parameters."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ...core import Estimator, Key, Moments, Predicted, Report, Updated
from ...core.loop import predict_unless_first
from ...core.wrapper import checked_estimator, checked_steerable, key_of
from ...linalg import Diagonal, Spread, add, dense, factorise, matmul, variances
from ...linalg.derivative import with_slopes
from ...model import Row, Status, Step, System
from ...model.functions import NonAdditive, Params
from ...model.leaves import as_choice, with_fields
from ...model.status import fails, first_failure
from .random_walk import RandomWalk, Tracker, parameter_system

_STATES, _STATES_AHEAD, _PARAMETERS = range(3)


class DualState(NamedTuple):
    """The two estimators' states. That of the states, `inner`, is at `row` until the next update.

    A recurrent filter also carries the derivatives of `inner` by the parameters.
    """

    inner: Any
    parameters: Any
    row: Row
    slopes: PyTree = None


class Dual(Tracker):
    """Estimate states and parameters in two filters, with no cross covariance.

    The parameter filter explains each row by one noise-free step from the last state estimate.
    Each filter's covariance ignores the other's uncertainty, so prefer `Joint` unless the two need
    different methods. The result is laid out as that of `Joint`.

    Args:
        state_method: The estimator of the states. It gives the innovations and the likelihood.
        parameter_method: The estimator of the parameters.
        track: A `RandomWalk` for each parameter to estimate.
        order: With `"parallel"`, each filter uses the other's estimate of the row before. With
            `"sequential"`, the parameters go first and the state filter uses their new values.
        parameter_noise: The measurement noise that the parameter filter assumes: `"R"`, or
            `"innovation"` for the state filter's innovation covariance, which allows for the
            uncertainty of the states. An output without noise always gets the latter.
        recurrent: Allow for how the last state estimate itself depends on the parameters, by
            carrying its derivatives through the state filter. Each parameter then costs about one
            more run of that. Without it, a parameter that reaches the outputs only through hidden
            states is barely corrected.
    """

    state_method: Estimator
    parameter_method: Estimator
    order: str = eqx.field(static=True)
    parameter_noise: str = eqx.field(static=True)
    recurrent: bool = eqx.field(static=True)

    has_state = True

    def __init__(
        self,
        state_method: Estimator,
        parameter_method: Estimator,
        track: Mapping[str, RandomWalk],
        *,
        order: str = "parallel",
        parameter_noise: str = "R",
        recurrent: bool = False,
    ) -> None:
        self.state_method = checked_steerable(state_method, "Dual's state_method")
        self.parameter_method = checked_estimator(parameter_method, "Dual's parameter_method")
        self.order = as_choice(order, "Dual's order", ("parallel", "sequential"))
        kinds = ("R", "innovation")
        self.parameter_noise = as_choice(parameter_noise, "Dual's parameter_noise", kinds)
        self.recurrent = bool(recurrent)
        super().__init__(track)

    @property
    def method(self) -> Estimator:
        return self.state_method

    def around(self, method: Estimator) -> "Dual":
        return with_fields(self, state_method=method)

    def check(self, system: System) -> None:
        self.state_method.check(system)
        self.parameter_method.check(parameter_system(self, system))
        if self.parameter_noise == "innovation" and not system.has_gaussian_outputs:
            raise TypeError(
                "Dual's parameter_noise='innovation' needs Gaussian, uncensored measurements: "
                "use parameter_noise='R', or kj.Joint"
            )

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        raise self._cannot_smooth()

    def init(self, system: System, key: Key) -> DualState:
        states, parameters = self.state_method, self.parameter_method

        def begin(system: System, _: None) -> Any:
            return states.init(system, key_of(states, key, _STATES))

        first, slopes = self._at(self.vector(system).start, system, begin, None, None)
        walk = parameters.init(parameter_system(self, system), key_of(parameters, key, _PARAMETERS))
        return DualState(first, walk, system.empty_row(), slopes)

    def predict(self, system: System, state: DualState, step: Step, key: Key) -> Predicted:
        walk, method = parameter_system(self, system, step=step), self.parameter_method
        own_key = key_of(method, key, _PARAMETERS)
        parameters, status = method.predict(walk, state.parameters, step, own_key)
        return state._replace(parameters=parameters, row=step.start), status

    def update(self, system: System, state: DualState, row: Row, key: Key) -> Updated:
        step, before = Step(state.row, row), self._estimate(system, state.parameters)

        def advance(system: System, states: Any) -> tuple[Any, Report]:
            return self._take(system, states, step, key)

        def take(free: Array) -> tuple[Any, PyTree, Report]:
            (states, report), slopes = self._at(free, system, advance, state.inner, state.slopes)
            return states, slopes and slopes[0], report

        def mean(system: System, states: Any) -> Array:
            return self.state_method.moments(system, states).mean

        states, slopes, report = take(before)
        x, slope = self._at(before, system, mean, state.inner, state.slopes)

        def state_at(free: Array, p: Params) -> Array:
            moved = system.with_params(p)
            last = x if slope is None else x + matmul(slope, free - before)
            # At the first row there is no step, and the prior may read the parameters.
            first = x + (moved.prior()[0] - system.prior()[0])
            return lax.cond(row.index > 0, lambda: moved.transition(step)(last), lambda: first)

        seen, seen_row = parameter_system(self, system, state_at=state_at), row
        if self.parameter_noise == "innovation":
            seen, seen_row = _with_noise(seen, row, report.output_cov)
        elif report.output_cov is not None and not isinstance(
            seen.observation_function, NonAdditive
        ):
            seen, seen_row = _with_noise_where_exact(seen, row, variances(report.output_cov))
        own_key = key_of(self.parameter_method, key, _PARAMETERS)
        parameters, learnt = self.parameter_method.update(seen, state.parameters, seen_row, own_key)
        unsound = fails(jnp.isnan(learnt.log_likelihood), Status.UPDATE_NOT_FINITE)
        status = first_failure(report.status, learnt.status, unsound)
        if self.order == "sequential":
            # The first report stands: new parameters have seen this row, so cannot predict it.
            states, slopes, again = take(self._estimate(system, parameters))
            status = first_failure(status, again.status)
        if "converged" in learnt.extras:
            both = report.extras.get("converged", True) & learnt.extras["converged"]
            report = report.adding(converged=both)
        return DualState(states, parameters, row, slopes), with_fields(report, status=status)

    def moments(self, system: System, state: DualState) -> Moments:
        walk = self.parameter_method.moments(parameter_system(self, system), state.parameters)
        own = self.state_method.moments(self._tuned(system, walk.mean), state.inner)
        extras = self.vector(system).reported(walk)
        for name in extras.keys() & own.extras.keys() & {"params", "param_members"}:
            extras[name] = own.extras[name] | extras[name]
        return own.adding(**extras)

    def is_finite(self, system: System, state: DualState) -> Bool[Array, ""]:
        walk = self.parameter_method.is_finite(parameter_system(self, system), state.parameters)
        return walk & self.state_method.is_finite(system, state.inner)

    def _estimate(self, system: System, parameters: Any) -> Float[Array, " k"]:
        return self.parameter_method.moments(parameter_system(self, system), parameters).mean

    def _tuned(self, system: System, free: Float[Array, " k"]) -> System:
        return system.with_params(self.vector(system).values(free))

    def _at(
        self,
        free: Float[Array, " k"],
        system: System,
        call: Callable[[System, Any], Any],
        states: Any,
        slopes: PyTree,
    ) -> tuple[Any, PyTree]:
        """`call` of the system with these parameters, and its slopes if the filter is recurrent."""

        def tuned(free: Array, states: Any) -> Any:
            return call(self._tuned(system, free), states)

        if self.recurrent:
            return with_slopes(tuned, free, states, slopes)
        return tuned(free, states), None

    def _take(self, system: System, states: Any, step: Step, key: Any) -> tuple[Any, Report]:
        method = self.state_method
        ahead = key_of(method, key, _STATES_AHEAD)
        states, status = predict_unless_first(system, method, states, step, lambda *_: ahead)
        states, report = method.update(system, states, step.end, key_of(method, key, _STATES))
        return states, report.with_failures(status)


def _with_noise_where_exact(system: System, row: Row, spread: Array) -> tuple[System, Row]:
    """No noise-free step can match an exact sensor, so that gets its `spread` as noise."""
    # A count's R is zero too, but is not read.
    is_exact = variances(system.observation(row).noise(system.prior()[0])) == 0

    def R(*at: Any) -> Any:
        own, further = system.R(*at), jnp.where(is_exact & jnp.isfinite(spread), spread, 0)
        return (
            Diagonal(own.weights + further)
            if type(own) is Diagonal
            else add(own, Diagonal(further))
        )

    y = jnp.where(is_exact & jnp.isinf(spread), jnp.nan, row.y)
    return dataclasses.replace(system, R=R), with_fields(row, y=y)


def _with_noise(system: System, row: Row, cov: Spread | None) -> tuple[System, Row]:
    """`system` with this measurement noise, and `row` without the outputs where it is infinite."""
    if cov is None:
        raise TypeError(
            "Dual's parameter_noise='innovation' needs a state_method with a covariance: "
            "use parameter_noise='R', or kj.EKF() for the states"
        )
    matrix = dense(cov)
    usable = ~jnp.isinf(jnp.diagonal(matrix))
    noise = factorise(jnp.where(usable[:, None] & usable[None], matrix, 0), approximate=True)
    return system.with_output_noise(noise), with_fields(row, y=jnp.where(usable, row.y, jnp.nan))
