"""The minimum-variance unbiased filters of Gillijns and De Moor.

An input without a model is white noise of infinite variance. The factors hold such a variance
exactly, so these are ordinary filters on a state that ends with the input and forgets it each row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...core import Estimator, Key, Moments, Predicted, Report, Updated
from ...core.loop import keys_from, predict_unless_first
from ...core.trees import taken
from ...linalg import Diagonal, add, triangularise, variances
from ...model import Model, Row, Status, Step, System
from ...model.dynamics.kinds import is_timed
from ...model.leaves import as_count, with_fields
from ...model.status import fails, first_failure
from ...runtime import depends_on
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..tracking.augmented import Augmented, augment
from ..tracking.parameter_vector import ParameterVector, as_parameter_names, check_inside_bounds


class Layout(NamedTuple):
    """The system with the inputs in its state, and which entries they are."""

    system: Augmented
    # Inputs that the outputs read. Each belongs to a row and the step after it.
    direct: Bool[np.ndarray, " n"]
    indirect: Bool[np.ndarray, " n"]  # The others. Each belongs to the step before a row.

    def expected(self, row: Row) -> Bool[Array, " n"]:
        """The inputs that have had an effect by this row."""
        has_moved = row.gap > 0 if is_timed(self.system.dynamics) else row.index > 0
        return (has_moved & self.indirect) | self.direct


class InputEstimator(Estimator):
    """A method that estimates the parameters in `unknown` anew at each row."""

    unknown: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, unknown: str | Sequence[str]) -> None:
        self.unknown = as_parameter_names(unknown, f"{type(self).__name__}'s unknown")
        if not self.unknown:
            raise ValueError("unknown must name at least one parameter, but is empty")

    @property
    def tracked(self) -> tuple[str, ...]:
        return self.unknown

    def check_values(self, model: Model) -> None:
        check_inside_bounds(model, self.tracked)

    def check(self, system: System) -> None:
        super().check(system)
        size = self.layout(system).system.vector.size
        if size > system.n_outputs:
            raise TypeError(
                f"{system.n_outputs} outputs cannot determine {size} unknown inputs at each row: "
                "model them as random walks, with kj.Joint or kj.TwoStage"
            )

    def layout(self, system: System) -> Layout:
        vector, n = ParameterVector(system, self.tracked, "unknown"), system.n_states
        row = system.empty_row()

        def is_read(name: str) -> bool:
            def outputs(part: Array) -> Array:
                value = vector.values(vector.start.at[vector.slices[name]].set(part))[name]
                return system.with_params({name: value}).observation(row)(system.prior()[0])

            return depends_on(outputs, vector.start[vector.slices[name]])[0]

        direct = np.zeros(n + vector.size, bool)
        for name, part in vector.slices.items():
            direct[n:][part] = is_read(name)
        return Layout(augment(system, vector), direct, ~direct & (np.arange(len(direct)) >= n))


def _forgotten(
    state: GaussianState, entries: Bool[np.ndarray, " n"], centre: Float[Array, " n"]
) -> GaussianState:
    """`state` with nothing known of these entries, which are linearised about `centre`."""
    kept = state.cov.with_columns(jnp.where(entries[:, None], 0, state.cov.columns))
    flat = Diagonal(jnp.zeros_like(centre), jnp.asarray(entries, centre.dtype))
    return GaussianState(jnp.where(entries, centre, state.mean), triangularise(add(kept, flat)))


class InputState(NamedTuple):
    """The posterior at `row`. The next update takes the step from there, and may repeat it."""

    posterior: GaussianState
    row: Row


class UnknownInput(InputEstimator):
    """Estimate the states and inputs of which nothing is known, not even that they are smooth.

    An unknown input is a parameter that may take any value at each row; its value in the model
    is only a first guess. For a linear model this is the minimum-variance unbiased filter, whose
    errors do not depend on the input. The result is laid out as that of `Joint`.

    If the observation reads an input (feedthrough), row k reports its value at row k. If not, row k
    reports its value during the step that ended there. Where missing measurements leave something
    undetermined, its standard deviation is infinite. If a complete row cannot determine the input,
    the run fails.

    Args:
        method: A Gaussian filter for nonlinear models, such as `EKF()`.
        unknown: The names of the inputs in `model.params`.
        iterations: Take each step this many times, linearised at the last estimate of the input.
            Raise it if the model is not linear in the input.
    """

    method: GaussianFilter
    iterations: int = eqx.field(static=True)

    def __init__(
        self, method: Estimator, unknown: str | Sequence[str], *, iterations: int = 1
    ) -> None:
        if not isinstance(method, GaussianFilter):
            raise TypeError(
                f"UnknownInput's method must be a Gaussian filter such as kj.EKF(), but got "
                f"{method!r}. For an ensemble, use kj.EnsembleUnknownInput(size, unknown)."
            )
        self.method, self.iterations = method, as_count(iterations, "UnknownInput's iterations")
        super().__init__(unknown)

    def check(self, system: System) -> None:
        super().check(system)
        self.method.check(self.layout(system).system)

    def init(self, system: System, key: Key) -> InputState:
        joint, direct, indirect = self.layout(system)
        prior = self.method.init(joint, None)
        return InputState(_forgotten(prior, direct | indirect, prior.mean), system.empty_row())

    def predict(self, system: System, state: InputState, step: Step, key: Key) -> Predicted:
        return InputState(state.posterior, step.start), jnp.int32(Status.OK)

    def update(self, system: System, state: InputState, row: Row, key: Key) -> Updated:
        layout, step = self.layout(system), Step(state.row, row)

        def take(last: GaussianState, _: None) -> tuple[GaussianState, Report]:
            posterior = _forgotten(state.posterior, layout.indirect, last.mean)
            posterior, status = predict_unless_first(
                layout.system, self.method, posterior, step, keys_from(None)
            )
            if layout.direct.any():
                posterior = _forgotten(posterior, layout.direct, last.mean)
            posterior, report = self.method.update(layout.system, posterior, row, None)
            return posterior, report.with_failures(status)

        posterior, reports = lax.scan(take, state.posterior, None, length=self.iterations)
        # Only the first pass predicts the outputs without having seen them.
        first, last = taken(reports, 0), taken(reports, -1)
        carried = ~layout.indirect & (~layout.direct | (row.index > 0))
        was_known = ~jnp.any(jnp.isinf(variances(state.posterior.cov)) & carried)
        is_lost = jnp.any(jnp.isinf(variances(posterior.cov)) & layout.expected(row))
        hidden = fails(was_known & jnp.all(row.observed) & is_lost, Status.INPUT_NOT_OBSERVABLE)
        status = first_failure(first.status, last.status, hidden)
        report = with_fields(first, log_likelihood=last.log_likelihood, status=status)
        return InputState(posterior, row), report

    def moments(self, system: System, state: InputState) -> Moments:
        joint = self.layout(system).system
        return joint.split(self.method.moments(joint, state.posterior))

    def is_finite(self, system: System, state: InputState) -> Bool[Array, ""]:
        return self.method.is_finite(system, state.posterior)
