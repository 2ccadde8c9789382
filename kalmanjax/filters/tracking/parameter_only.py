"""The parameter-only filter."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...core import Estimator, Key, Moments, Predicted, Result, Task, Updated
from ...core.estimator import cannot_stream
from ...core.trees import previous
from ...core.wrapper import checked_estimator
from ...linalg import dense, matmul, value_and_jacobian
from ...model import Row, Step, System
from ...model.functions import Params
from ...model.leaves import with_fields
from .parameter_vector import at_estimates
from .random_walk import RandomWalk, Tracker, parameter_system


def follow_record(
    system: System,
    first: Float[Array, " n"],
    rows: Row,
    last: Int[Array, ""],
    read: Callable[[Array, Row], Any] = lambda x, row: None,
) -> tuple[Float[Array, " n"], Any]:
    """The state at row `last`, and what `read` makes of each row up to it; zeros after that."""

    def take(x: Array, step: Step) -> tuple[Array, Any]:
        x = lax.cond(step.end.index > 0, lambda: system.free_transition(step)(x), lambda: x)
        return x, read(x, step.end)

    def skip(x: Array, step: Step) -> tuple[Array, Any]:
        return x, jax.tree.map(jnp.zeros_like, jax.eval_shape(read, x, step.end))

    steps = Step(previous(rows), rows)
    return lax.scan(lambda x, s: lax.cond(s.end.index <= last, take, skip, x, s), first, steps)


class ParameterState(NamedTuple):
    inner: Any
    last: Int[Array, ""]


class ParameterFilter(Tracker):
    """Filter parameters alone, explaining each row by a noise-free run of the model.

    The run starts at the prior's mean, so the prior's variances and `Q` play no part: if the first
    state is uncertain, make it a parameter. Each row runs the model from the start again, so this
    cannot stream. The result is laid out as that of `Joint`; its states are the run at the
    estimated parameters, with their uncertainty carried over to first order.

    Args:
        method: The estimator of the parameters.
        track: A `RandomWalk` for each parameter to estimate.
    """

    method: Estimator
    rows: Row | None

    has_state = True

    def __init__(self, method: Estimator, track: Mapping[str, RandomWalk]) -> None:
        self.method, self.rows = checked_estimator(method, "ParameterFilter's method"), None
        super().__init__(track)

    def inner_system(self, system: System) -> System:
        return parameter_system(self, system)

    def run(self, system: System, task: Task) -> Result:
        return Estimator.run(with_fields(self, rows=task.rows), system, task)

    def first_state(self, system: System, inner: Any) -> ParameterState:
        if self.rows is None:
            raise cannot_stream(self)
        return ParameterState(inner, jnp.int32(0))

    def predict(self, system: System, state: ParameterState, step: Step, key: Key) -> Predicted:
        walk = parameter_system(self, system, step=step)
        parameters, status = self.method.predict(walk, state.inner, step, key)
        return ParameterState(parameters, step.end.index), status

    def update(self, system: System, state: ParameterState, row: Row, key: Key) -> Updated:
        seen = parameter_system(self, system, state_at=lambda _, p: self._run(system, p, row.index))
        parameters, report = self.method.update(seen, state.inner, row, key)
        return ParameterState(parameters, row.index), report

    def moments(self, system: System, state: ParameterState) -> Moments:
        vector = self.vector(system)
        walk = super().moments(system, state)
        inside = walk.extras.get("params", {})
        system = at_estimates(system, inside)
        x, jacobian = value_and_jacobian(
            lambda free: self._run(system, vector.values(free), state.last), walk.mean
        )
        cov = None
        if walk.cov is not None:
            matrix = dense(walk.cov)
            unknown = jnp.any((jacobian != 0) & jnp.isinf(jnp.diagonal(matrix))[None], axis=1)
            cov = matmul(matmul(jacobian, jnp.where(jnp.isinf(matrix), 0, matrix)), jacobian.T)
            cov += jnp.diag(jnp.where(unknown, jnp.inf, 0))
        return Moments(x, cov, vector.reported(walk))

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        raise self._cannot_smooth()

    def _run(self, system: System, params: Params, last: Int[Array, ""]) -> Float[Array, " n"]:
        assert self.rows is not None
        system = system.with_params(params)
        return follow_record(system, system.prior()[0], self.rows, last)[0]
