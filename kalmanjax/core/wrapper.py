"""The base of every method that runs another."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Bool, PRNGKeyArray

from ..model import Model, Row, Step, System
from ..model.leaves import with_fields
from .estimator import Estimator, WholeRecord
from .loop import Result, Task, subkey
from .reports import Key, Moments, Predicted, Updated


def parts(method: Estimator) -> list[Estimator]:
    """The methods that `method` holds."""
    fields = (getattr(method, field.name) for field in dataclasses.fields(method))
    return [field for field in fields if isinstance(field, Estimator)]


def nested(method: Estimator) -> list[Estimator]:
    """`method`, and every method at any depth inside it."""
    return [method, *(each for part in parts(method) for each in nested(part))]


def checked_estimator(method: Any, name: str) -> Estimator:
    if not isinstance(method, Estimator):
        raise TypeError(f"{name} must be an estimator such as kj.UKF(), but got {method!r}")
    return method


def checked_steerable(method: Any, name: str) -> Estimator:
    """`method`, for a wrapper that changes the rows or the model on their way to it."""
    for part in nested(checked_estimator(method, name)):
        if isinstance(part, WholeRecord):
            raise TypeError(
                f"{name} cannot hold {type(part).__name__}, which fits the whole record by "
                "itself and would miss what the wrapper changes: wrap a filter such as kj.UKF(), "
                "or kj.Joint around one"
            )
    return method


class Wrapper(Estimator):
    """Does what `method` does, on `inner_system`. A subclass overrides only what it changes.

    What it needs, tracks and tunes is that of all the methods that it holds.
    """

    method: eqx.AbstractVar[Estimator]
    # Whether its state is a named tuple from `first_state`, with that of `method` as `inner`.
    has_state: ClassVar[bool] = False
    # Whether it never looks inside the state of `method`.
    keeps_out: ClassVar[bool] = False

    @property
    def is_random(self) -> bool:
        return any(part.is_random for part in parts(self))

    @property
    def has_likelihood(self) -> bool:
        return self.method.has_likelihood

    @property
    def tracked(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in parts(self) for name in part.tracked))

    @property
    def changes_steps(self) -> bool:
        """Whether it does more than to give `method` another system."""
        return self.has_state or type(self).update is not Wrapper.update

    def tunables(self) -> dict[str, Array]:
        return {name: x for part in reversed(parts(self)) for name, x in part.tunables().items()}

    def with_tunables(self, values: Mapping[str, Any]) -> Self:
        changed, left = {}, dict(values)
        for field in dataclasses.fields(self):
            if isinstance(part := getattr(self, field.name), Estimator):
                own = {name: left.pop(name) for name in part.tunables() if name in left}
                changed[field.name] = part.with_tunables(own) if own else part
        return with_fields(super().with_tunables(left), **changed)

    def around(self, method: Estimator) -> Self:
        """This wrapper around another method."""
        return with_fields(self, method=method)

    def inner_system(self, system: System) -> System:
        """The system that `method` runs on."""
        return system

    def first_state(self, system: System, inner: Any) -> Any:
        """Its state, given the first of `method`."""
        return inner

    def unwrapped(self, system: System, state: Any) -> tuple[System, Any]:
        """The system and the state that `method` sees."""
        return self.inner_system(system), state.inner if self.has_state else state

    def _rewrapped(self, state: Any, inner: Any, outcome: Any) -> tuple[Any, Any]:
        return state._replace(inner=inner) if self.has_state else inner, outcome

    def check_values(self, model: Model) -> None:
        for part in parts(self):
            part.check_values(model)

    def check(self, system: System) -> None:
        self.method.check(self.inner_system(system))

    def run(self, system: System, task: Task) -> Result:
        """Pass the task on. The innermost method runs the loop, with its wrappers around it."""
        passed = task._replace(wrappers=(*task.wrappers, (self, system)))
        return self.method.run(self.inner_system(system), passed)

    def init(self, system: System, key: Key) -> Any:
        return self.first_state(system, self.method.init(self.inner_system(system), key))

    def predict(self, system: System, state: Any, step: Step, key: Key) -> Predicted:
        outcome = self.method.predict(*self.unwrapped(system, state), step, key)
        return self._rewrapped(state, *outcome)

    def update(self, system: System, state: Any, row: Row, key: Key) -> Updated:
        return self._rewrapped(state, *self.method.update(*self.unwrapped(system, state), row, key))

    def moments(self, system: System, state: Any) -> Moments:
        return self.method.moments(*self.unwrapped(system, state))

    def is_finite(self, system: System, state: Any) -> Bool[Array, ""]:
        return self.method.is_finite(*self.unwrapped(system, state))

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        inner = self.method.init_for_smoothing(self.inner_system(system), key)
        return self.first_state(system, inner)

    def smooth_start(self, system: System, state: Any, key: Key) -> Any:
        return self.method.smooth_start(*self.unwrapped(system, state), key)

    def smooth_step(
        self, system: System, state: Any, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        return self.method.smooth_step(*self.unwrapped(system, state), message, step, key)


def key_of(method: Estimator, key: PRNGKeyArray | None, use: Any) -> PRNGKeyArray | None:
    """A key of its own for this use by `method`, or None if it draws nothing."""
    return subkey(key, use) if method.is_random else None
