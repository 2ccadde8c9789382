"""Repeated passes over a record, which keep the parameters' estimates and reset the covariance."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...core import Estimator, Key, Report, Result, Task, Updated, Wrapper
from ...core.estimator import WholeRecord, cannot_stream
from ...core.loop import INIT, Cursor, subkey
from ...core.trees import taken
from ...core.wrapper import checked_steerable, key_of
from ...model import Row, System
from ...model.leaves import as_count, with_fields
from ...model.status import Code, first_failure
from .parameter_vector import ParameterVector


class Repeated(Wrapper, WholeRecord):
    """Pass over the data several times, each starting at the last one's final parameters.

    Every pass starts from the model's prior for the states and the walks' first variances, so a
    poor first guess is forgotten but no row counts twice in a variance. The result is the last
    pass. Its start has seen the data, so it has no likelihood, and its early rows are better than
    a true filter's. If an earlier pass fails, the run fails at row 0.

    Args:
        method: A method that tracks parameters, such as `Joint`, `Dual` or `ParameterFilter`.
        passes: The number of passes.
    """

    method: Estimator
    passes: int = eqx.field(static=True)
    # For the last pass: where the parameters start, and how the earlier passes ended.
    start: Float[Array, " k"] | None = eqx.field(repr=False)
    status: Code | None = eqx.field(repr=False)

    takes_curved_spaces = True

    def __init__(self, method: Estimator, passes: int) -> None:
        self.method = checked_steerable(method, "Repeated's method")
        self.passes, self.start, self.status = as_count(passes, "Repeated's passes"), None, None
        if not self.tracked:
            raise TypeError(
                "Repeated needs a method that tracks parameters, such as "
                f"kj.Joint(kj.UKF(), track), but got {type(method).__name__}"
            )

    @property
    def has_likelihood(self) -> bool:
        return self.passes == 1 and self.method.has_likelihood

    def _vector(self, system: System) -> ParameterVector:
        return ParameterVector(system, self.tracked, "track")

    def inner_system(self, system: System) -> System:
        if self.start is None:
            return system
        return system.with_params(self._vector(system).values(self.start))

    def run(self, system: System, task: Task) -> Result:
        vector, key = self._vector(system), task.keys(0, INIT)

        def estimates(system: System, method: Estimator, cursor: Cursor, _: Report) -> PyTree:
            found = method.moments(system, cursor.state).extras["params"]
            return {name: found[name].mean for name in self.tracked}

        def one_pass(start: Array, number: Array) -> tuple[Array, Code]:
            own = key_of(self.method, key, number)
            earlier = Task(
                task.rows, task.length, lambda row, use: subkey(own, 2 * row + use), estimates
            )
            last, found, _ = self.method.run(system.with_params(vector.values(start)), earlier)
            values = vector.completed(taken(found, last.row.index))
            return self._vector(system.with_params(values)).start, last.status

        start, statuses = lax.scan(one_pass, vector.start, jnp.arange(1, self.passes))
        last = with_fields(self, start=start, status=first_failure(*statuses))
        return Wrapper.run(last, system, task)

    def init(self, system: System, key: Key) -> Any:
        if self.start is None:
            raise cannot_stream(self)
        return super().init(system, key_of(self.method, key, 0))

    def update(self, system: System, state: Any, row: Row, key: Key) -> Updated:
        assert self.status is not None
        state, report = super().update(system, state, row, key)
        return state, report.with_failures(self.status)

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        return super().init_for_smoothing(system, key_of(self.method, key, 0))
