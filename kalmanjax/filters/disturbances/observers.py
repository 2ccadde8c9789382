"""Estimators for disturbances that are bounded, not random. They have no covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core import Estimator, Key, Moments, Predicted, Report, Updated
from ...linalg import Diagonal, condition, value_and_jacobian
from ...linalg.arithmetic import divide, exact_matmul, matmul, safe_sqrt
from ...model import Row, Status, Step, System
from ...model.distributions.gaussian import as_covariance, checked_covariance
from ...model.dynamics.kinds import duration, is_timed
from ...model.leaves import as_float, as_number
from ...model.status import fails, first_failure
from ...runtime import concrete
from ..gaussian.extended import EKF
from ..gaussian.kalman import GaussianState, Posterior


class HInfinity(Estimator):
    """The H-infinity filter, which bounds the error whatever the disturbances are.

    For a linear model, the sum of `e^T weight e` over the rows, with `e` the estimate's error, is
    less than `gamma^2` times the energy of the disturbances: the sum of the squares of the first
    error, the process noise and the measurement noise, weighed by the inverses of the prior's
    covariance, `Q` and `R`. A nonlinear model is linearised as in the EKF, without that promise.
    If no filter can meet the bound, the run fails with `INFEASIBLE`.

    Args:
        gamma: The bound. As it grows, the filter becomes the Kalman filter.
        weight: Which errors count, shaped as `Q` is. One over the square of each state's
            tolerable error makes `gamma` free of units.
    """

    gamma: Float[Array, ""]
    weight: Float[Array, "..."]
    has_likelihood = False

    def __init__(self, gamma: Any, *, weight: Any = 1.0) -> None:
        self.gamma = as_number(gamma, "HInfinity's gamma", 0, ends="(]")
        self.weight = checked_covariance(weight, "HInfinity's weight")

    def init(self, system: System, key: Key) -> GaussianState:
        return EKF().init(system, None)

    def predict(self, system: System, state: GaussianState, step: Step, key: Key) -> Predicted:
        return EKF().predict(system, state, step, None)

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        state, report = EKF().update(system, state, row, None)
        weight = as_covariance(self.weight, system.space, "HInfinity's weight").factor()
        errors = weight.columns.T * safe_sqrt(weight.weights)[:, None] / self.gamma
        # The weighted error is measured as zero, with a negative variance. The bound can be met
        # while that outweighs the error's own variance.
        jacobian, against = exact_matmul(errors, state.cov.columns), -jnp.ones(len(errors))
        joint = condition(state.cov.coordinates(), jacobian, Diagonal(against))
        unmet = fails(~jnp.all(joint.output.weights < 0), Status.INFEASIBLE)
        state = state.given(Posterior(jnp.zeros_like(state.mean), joint.rest))
        status = first_failure(report.status, unmet)
        return state, Report(jnp.zeros(()), report.output_mean, None, status)

    def moments(self, system: System, state: GaussianState) -> Moments:
        return Moments(state.mean, None)


class Sliding(NamedTuple):
    """The estimate, and how long the gains have had to act since the last row."""

    mean: Float[Array, " n"]
    duration: Float[Array, ""]


class SlidingMode(Estimator):
    """A sliding-mode observer, which rejects bounded disturbances along the columns of `gain`.

    Each row adds `linear_gain @ e + gain @ s` to the prediction, where `e` is the innovation and
    `s` its sign. Once an output's error is within reach, its `s` shrinks to what brings it to zero,
    so the estimate slides without chattering. For an ODE both gains are rates, and are multiplied
    by the gap. `Q`, `R` and the prior's covariance are not used.

    The result adds `sliding`, which says for each output whether it was within reach, and
    `disturbance`, which is `gain @ s`. While every output slides, that estimates the disturbance of
    each state over the last step.

    Args:
        gain: States by outputs; a vector for one output, or a scalar for a multiple of the
            identity. It must exceed the disturbance, and move each output towards its measurement.
        boundary: For each output or for all, the width of a layer in which `s` is eased further.
            It filters measurement noise, at the price of a lag.
        linear_gain: Shaped as `gain` is. It speeds up the approach from a poor start.
    """

    gain: Float[Array, "..."]
    boundary: Float[Array, "..."]
    linear_gain: Float[Array, "..."] | None
    has_likelihood = False

    def __init__(self, gain: Any, *, boundary: Any = 0.0, linear_gain: Any = None) -> None:
        self.gain = as_float(gain, "SlidingMode's gain")
        self.boundary = as_float(boundary, "SlidingMode's boundary")
        name = "SlidingMode's linear_gain"
        self.linear_gain = None if linear_gain is None else as_float(linear_gain, name)
        known = concrete(self.boundary)
        if known is not None and not np.all(known >= 0):
            raise ValueError(f"SlidingMode's boundary must not be negative, but got {boundary}")

    def init(self, system: System, key: Key) -> Sliding:
        if self.boundary.shape not in ((), (system.n_outputs,)):
            raise ValueError(
                f"SlidingMode's boundary has shape {self.boundary.shape}: expected a number, or "
                f"one for each of the {system.n_outputs} outputs"
            )
        return Sliding(system.prior()[0], jnp.full((), float(not is_timed(system.dynamics))))

    def predict(self, system: System, state: Sliding, step: Step, key: Key) -> Predicted:
        mean, status = system.free_transition(step).evaluate(state.mean)
        return Sliding(mean, duration(system.dynamics, step.end.gap)), status

    def update(self, system: System, state: Sliding, row: Row, key: Key) -> Updated:
        observation, gain = system.observation(row), _matrix(self.gain, system, "gain")
        predicted, jacobian = value_and_jacobian(observation, state.mean)
        error = observation.residual(predicted)
        shift = jnp.zeros_like(state.mean)
        if self.linear_gain is not None:
            shift = state.duration * matmul(_matrix(self.linear_gain, system, "linear_gain"), error)
        left = jnp.where(row.observed, error - matmul(jacobian, shift), 0)
        reach = state.duration * jnp.sum(jacobian * gain.T, axis=1)
        is_wrong_way, reach = jnp.any(row.observed & (reach < 0)), reach + self.boundary
        sliding = jnp.abs(left) <= reach
        push = matmul(gain, jnp.where(sliding, divide(left, reach), jnp.sign(left)))
        is_informed = jnp.any(row.observed) & (state.duration > 0)
        extras = {"disturbance": jnp.where(is_informed, push, jnp.nan)}
        extras["sliding"] = sliding & row.observed
        status = fails(is_wrong_way, Status.GAIN_DIVERGES)
        report = Report(jnp.zeros(()), predicted, None, status, extras)
        return state._replace(mean=state.mean + shift + state.duration * push), report

    def moments(self, system: System, state: Sliding) -> Moments:
        return Moments(state.mean, None)


def _matrix(gain: Float[Array, "..."], system: System, name: str) -> Float[Array, "n m"]:
    n, m = system.n_states, system.n_outputs
    if gain.shape == () and n == m:
        return gain * jnp.eye(n)
    if gain.shape == (n, m) or (gain.shape == (n,) and m == 1):
        return gain.reshape(n, m)
    raise ValueError(
        f"SlidingMode's {name} has shape {gain.shape}, but there are {n} states and {m} outputs: "
        f"expected shape ({n}, {m})"
    )
