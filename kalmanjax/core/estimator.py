"""The interface of every method."""

import abc
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array, Bool

from ..linalg import all_finite
from ..model import Model, Row, Step, System
from ..model.leaves import unknown_name
from ..runtime.capacity import check_results
from ..runtime.jacobian import is_solution
from ..runtime.kernel import in_one_kernel
from .loop import Result, Task, advance, begin, smooth_back, unless_padding
from .reports import Key, Moments, Predicted, Updated
from .trees import first


class Estimator(eqx.Module):
    """The base class of every method.

    A method's state is any pytree of arrays whose shapes never change. The loop calls `init`,
    then `update` on the first row, then `predict` and `update` on each later one. Every call gets
    a key of its own if `is_random`, and None otherwise.

    Attributes:
        is_random: Whether the method needs `key=`.
        has_likelihood: Whether `Report.log_likelihood` means anything. If not, report zero.
        tracked: The parameters that the method follows, which `fit` leaves out by default.
        takes_curved_spaces: Whether it moves estimates by `system.space.plus`, never by a sum.
    """

    is_random: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    tracked: ClassVar[tuple[str, ...]] = ()
    takes_curved_spaces: ClassVar[bool] = False

    def tunables(self) -> dict[str, Array]:
        """The method's own variances by name, which `fit` takes in `free`."""
        return {}

    def with_tunables(self, values: Mapping[str, Any]) -> Self:
        """A copy with other values, traced ones too, for some of `tunables()`."""
        for name in values:
            raise unknown_name(name, self.tunables(), "with_tunables")
        return self

    def check_values(self, model: Model) -> None:
        """Raise `ValueError` for values that do not suit the method. They may be traced."""

    def check(self, system: System) -> None:
        """Raise `TypeError`, naming an alternative, if the method does not suit the system."""
        if not system.has_gaussian_outputs:
            raise TypeError(
                f"{type(self).__name__} needs Gaussian, uncensored measurements: "
                "use kj.EKF(), kj.UKF() or kj.ParticleFilter(size)"
            )

    @in_one_kernel
    def run(self, system: System, task: Task) -> Result:
        """Take the task's rows in turn, and go back over them if it asks for smoothing.

        A method that must see the whole record overrides this. Streaming never calls it.
        """
        # A user's method that was written for version 0.1 sees the record through this hook.
        own = getattr(self, "for_record", lambda *_: self)(system, task.rows)
        system, method = task.outermost(system, own._for_task(task))

        def record(*at: Any) -> tuple[Any, Any]:
            return at[2].state if task.smoothing else None, task.record(*at)

        step = functools.partial(advance, system, method, task.keys, record)
        step = unless_padding(step, task.length)
        start = begin(system, method, task.keys, first(task.rows), task.smoothing)
        # Reverse mode keeps each row's state and ODE solution, and computes all else again.
        step = jax.checkpoint(step, prevent_cse=False, policy=is_solution)
        last, (states, records) = task.scan(step, start, task.rows)
        smoothed = smooth_back(system, method, task, last, states) if task.smoothing else None
        check_results((states, records, smoothed), task.rows.t.shape[0])
        return Result(last, records, smoothed)

    def _for_task(self, task: Task) -> "Estimator":
        """This method, or one that gives the same results sooner in this task."""
        return self

    @abc.abstractmethod
    def init(self, system: System, key: Key) -> Any:
        """The state at the first row, before its update."""

    @abc.abstractmethod
    def predict(self, system: System, state: Any, step: Step, key: Key) -> Predicted:
        """The state at `step.end`, and a `Status` number."""

    @abc.abstractmethod
    def update(self, system: System, state: Any, row: Row, key: Key) -> Updated:
        """The state given `row`, of which any or all measurements may be missing."""

    @abc.abstractmethod
    def moments(self, system: System, state: Any) -> Moments:
        """Read the estimate off the state."""

    def is_finite(self, system: System, state: Any) -> Bool[Array, ""]:
        """Whether the state is free of NaN and overflow. The loop asks after every call."""
        return all_finite(state)

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        """As `init`, for a state that also keeps what `smooth_step` needs."""
        raise self._cannot_smooth()

    def smooth_start(self, system: System, state: Any, key: Key) -> Any:
        """The message that `smooth_step` gets at the last row, whose state this is."""
        raise self._cannot_smooth()

    def smooth_step(
        self, system: System, state: Any, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        """The message for the row before, and this row's estimate given all the data.

        `state` is the filter's at this row, `step.start`. At the last row `step.end` is the same.
        """
        raise self._cannot_smooth()

    def _cannot_smooth(self) -> TypeError:
        return TypeError(
            f"{type(self).__name__} has no smoother: use kj.filter, or smooth with kj.EKF() or "
            "kj.UKF()"
        )


class WholeRecord(Estimator):
    """A method whose `run` fits the measurements itself, past whatever wraps its `update`."""


def cannot_stream(method: Estimator) -> TypeError:
    return TypeError(
        f"{type(method).__name__} needs the whole record, so it cannot stream or run inside a "
        "method that does not hold it: use kj.filter, or stream with kj.Joint or kj.FixedLag"
    )
