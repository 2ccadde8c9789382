"""The fixed gain of a linear model, for use elsewhere."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from ..core.trees import blanked
from ..filters.gaussian.steady import SteadyKF
from ..linalg import all_finite, condition, dense
from ..model import Model, Status, resolve
from ..model.leaves import in_current_precision
from ..model.status import fails
from .arguments import check_model, raise_on_failure


class SteadyState(NamedTuple):
    """What the Kalman filter settles to.

    Attributes:
        gain: An update adds `gain @ innovation` to the mean.
        predicted_cov: The covariance before an update, which solves the Riccati equation.
        cov: The covariance after an update.
    """

    gain: Float[Array, "n m"]
    predicted_cov: Float[Array, "n n"]
    cov: Float[Array, "n n"]


def steady_state(model: Model, *, gap: Any = None, throw: bool = True) -> SteadyState:
    """The gain and covariances of `SteadyKF`, which need no data.

    Args:
        model: A linear system whose matrices never change.
        gap: The time between rows, for an ODE model.
        throw: Raise `EstimationError` if no stabilising solution exists. Otherwise, and under a
            JAX transform, the result is NaN.
    """
    check_model(model)
    result, status = _steady_state(model, SteadyKF(gap=gap))
    if throw:
        raise_on_failure(result, status, 0 * status)
    return result


@jax.jit
def _steady_state(model: Model, method: SteadyKF) -> tuple[SteadyState, Array]:
    system, method = resolve(model, len(model.input_names)), in_current_precision(method)
    method.check(system)
    equation, predicted = method.solution(system)
    filtered = condition(predicted, predicted.map(equation.H).columns, equation.R).rest
    result = SteadyState(equation.gain(dense(predicted)), dense(predicted), dense(filtered))
    solved = all_finite(predicted)
    return blanked(result, ~solved), fails(~solved, Status.NO_STEADY_STATE)
