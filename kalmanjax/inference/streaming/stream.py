"""A stream, and the verbs that start, step and resume one."""

import os
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...model import ODE, EstimationError, Model, Status
from ...model.leaves import as_count, in_current_precision, with_fields
from ...model.system.rounding import check_times
from ...runtime import is_traced
from ..arguments import check_model, checked_method
from ..estimate import Estimate
from ..resolution import check_resolution
from . import arrivals, files
from .arrivals import Arrival, Widths
from .carry import Carry, first_carry, next_carry
from .host import Packed, on_host
from .late import MOST_HISTORY

_UNLABELLED = {type(None), float, int, list, np.float64, np.ndarray}
_ROWS_BETWEEN_CHECKS = 1024


@jax.tree_util.register_pytree_node_class
class Stream:
    """A filter between two rows. `start` makes one, and each `step` returns the next.

    It never changes, and it is a pytree, so it can be the carry of a `lax.scan`.
    """

    __slots__ = ("_carry", "_packed")

    def __init__(self, carry: Carry | None, packed: Packed | None = None) -> None:
        self._carry, self._packed = carry, packed

    @property
    def carry(self) -> Carry:
        if self._carry is None:
            assert self._packed is not None
            self._carry = self._packed.carry()
        assert self._carry is not None
        return self._carry

    @property
    def rows(self) -> Any:
        """The number of rows taken so far."""
        return self.carry.cursor.row.index + 1

    @property
    def t(self) -> Any:
        """The time of the latest row, or zero before the first."""
        return self.carry.t

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stream to a file, whole or not at all, for `resume` to go on from."""
        if is_traced(self) or self.carry.clock.ndim > 1:
            raise ValueError(
                "save takes one stream, outside any JAX transform: "
                "pick one of a batch with jax.tree.map(lambda x: x[i], streams)"
            )
        files.write(path, self.carry.header(), self.carry.saved())

    def tree_flatten(self) -> tuple[tuple[Carry], None]:
        return (self.carry,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Carry]) -> "Stream":
        return cls(*children)

    def __repr__(self) -> str:
        name = type(self.carry.method).__name__
        if not isinstance(self.carry.clock, np.ndarray | jax.Array) or is_traced(self):
            return f"Stream({name})"
        return f"Stream({name}, rows={self.rows}, t={self.t})"


def start(
    model: Model,
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    inputs: int | None = None,
    censored: bool = False,
    variance: bool = False,
    history: int = 0,
) -> Stream:
    """Begin a stream, whose first `step` updates the prior.

    Args:
        model: The system.
        method: The estimator; `EKF()` by default.
        key: The source of randomness, for a method that samples.
        inputs: The length of `u`. By default, as many as the model names or appears to use.
        censored: Whether steps will pass `censored=`.
        variance: Whether steps will pass `variance=`.
        history: A row may come up to so many rows late. It is then put in its place, and the
            rows after it are taken again.
    """
    check_model(model)
    method, key = checked_method(method, key)
    method.check_values(model)
    size = len(model.input_names) if inputs is None else as_count(inputs, "inputs", 0)
    if (history := as_count(history, "history", 0)) > MOST_HISTORY:
        raise ValueError(f"history counts rows, up to {MOST_HISTORY:,}, but got {history:,}")
    asked = Widths(0, size, bool(censored), bool(variance), history)
    return Stream(first_carry(model, method, key, asked))


def resume(path: str | os.PathLike[str], model: Model, method: Estimator | None = None) -> Stream:
    """Read a stream that `Stream.save` wrote. It goes on exactly as the saved one would have.

    Args:
        path: The file.
        model: The system, which the file does not hold.
        method: The estimator that the stream was started with, likewise; `EKF()` by default.
    """
    check_model(model)
    method = checked_method(method, jax.random.key(0))[0]

    def template(saved: dict[str, Any]) -> Carry:
        now = {"method": files.method_name(method), "precision": jnp.result_type(float).name}
        for name, value in now.items():
            if saved[name] != value:
                raise ValueError(f"the stream was saved with {name} {saved[name]}, not {value}")
        key = jax.random.key(0, impl=saved["key"])
        settings = {name: saved[name] for name in ("inputs", "censored", "variance", "history")}
        return start(model, method, key=key, **settings).carry.saved()

    return Stream(files.read(path, template)._replace(method=in_current_precision(method)))


def step(
    model: Model,
    stream: Stream,
    y: Any = None,
    t: Any = None,
    u: Any = None,
    *,
    censored: Any = None,
    variance: Any = None,
    throw: bool = True,
) -> tuple[Stream, Estimate]:
    """Predict from the last row, then update with this one.

    After an error, `stream` is as it was and can take another row.

    Args:
        model: The system. Its values may change from step to step.
        stream: From `start`, or from the last step.
        y: This row's measurements. NaN marks a missing one, and None only predicts. A dict or a
            pandas Series is matched by name, here and below.
        t: This row's time. 0, 1, 2, ... by default.
        u: This row's inputs, which act until the next row. With a history, None holds those of
            the row before it.
        censored: This row's flags, as in `Data`.
        variance: What the sensors report with this row, likewise.
        throw: Raise `EstimationError` on a numerical failure, as in `filter`.

    Returns:
        The next stream, and this row of `filter`, with the log-likelihood of all rows so far.
        After a late row, the estimate is that of the latest time. Outside a JAX transform its
        arrays may be NumPy's.

    Raises:
        ValueError: If the row is later than the stream's history reaches. Under a transform, the
            stream comes back as it was, and the status is `ROW_TOO_LATE`.
    """
    if not {type(y), type(u), type(censored), type(variance)} <= _UNLABELLED:
        y, u, censored, variance = arrivals.by_name(model, y, u, censored, variance)
    packed = stream._packed if type(stream) is Stream else None
    if packed is None or (packed := packed.running(model)) is None:
        stream = _suited(model, stream, u, censored, variance)
        packed = on_host(model, stream.carry)
    if u is None and (packed is None or packed.runner.program.widths.history):
        _check_held_inputs(model, stream, packed)
    result = None if packed is None else packed.step(t, y, u, censored, variance)
    if result is None:
        following, estimate = _unpacked_step(model, stream, t, y, u, censored, variance)
    else:
        following, estimate = Stream(None, result[0]), result[1]
    if (result or not is_traced(estimate)) and estimate.status:
        _raise_for(stream, estimate, t, throw)
    if not jax.enable_x64.value:
        _check_rounding(model, following, estimate)
    return following, estimate


def _check_rounding(model: Model, stream: Stream, estimate: Estimate) -> None:
    """At ever rarer rows, since it takes longer than a step."""
    if (packed := stream._packed) is None and is_traced((stream, estimate)):
        return
    rows = int(np.asarray(stream.carry.cursor.row.index)) + 1 if packed is None else packed.rows
    if rows & (rows - 1) and rows % _ROWS_BETWEEN_CHECKS:
        return
    check_resolution(estimate)
    if gap := stream.carry.gap if packed is None else packed.gap:
        t = float(estimate.t) - np.array([gap, 0])
        check_times(model, t, np.array([gap]), stream.carry.widths.inputs, {})


def _raise_for(stream: Stream, estimate: Estimate, t: Any, throw: bool) -> None:
    if (history := stream.carry.history) is not None and estimate.status == Status.ROW_TOO_LATE:
        earliest = np.asarray(history.before.clock, np.float64)[0].sum()
        raise ValueError(
            f"the row at t = {t} is more than history={history.length} rows late: the stream is at "
            f"t = {stream.t} and can go back to {earliest}. The stream is as it was, and can take "
            "other rows. To keep such rows, start it with a longer history."
        )
    if throw:
        failed_at = int(estimate.failed_at)
        when = float(estimate.t) if failed_at == stream.rows else None
        raise EstimationError(int(estimate.status), failed_at, when)


def _check_held_inputs(model: Model, stream: Stream, packed: Packed | None) -> None:
    widths = stream.carry.widths if packed is None else packed.runner.program.widths
    if not (widths.history and widths.inputs):
        return
    dynamics, rows = model.dynamics, stream.rows if packed is None else packed.rows
    if isinstance(dynamics, ODE) and (dynamics.hold == "linear" or dynamics.jump is not None):
        raise ValueError('a model with hold="linear" or a jump needs u= at every step')
    if not is_traced(rows) and rows == 0:
        raise ValueError(f"this stream has {widths.inputs} inputs: its first row needs u=")


def check_stream(stream: Any) -> None:
    if not isinstance(stream, Stream):
        raise TypeError(
            f"stream must come from kj.start or kj.step, but got {type(stream).__name__}"
        )


def _suited(model: Any, stream: Any, u: Any, censored: Any, variance: Any) -> Stream:
    """The stream, begun again if its first row is not what `start` expected."""
    check_model(model)
    check_stream(stream)
    if stream._packed is not None or is_traced(stream):
        return stream
    cursor, clock, key, method, _ = stream.carry
    if clock.ndim > 1:
        raise ValueError("the stream is a batch: step it under jax.vmap")
    held = stream.carry.widths
    size = held.inputs if u is None or np.ndim(u) > 1 or model.inputs else np.size(u)
    seen = held._replace(
        inputs=size,
        censored=held.censored or censored is not None,
        variance=held.variance or variance is not None,
    )
    if seen == held or int(cursor.row.index) >= 0:
        return stream
    return Stream(first_carry(model, method, key, seen))


def _unpacked_step(model: Model, stream: Stream, t: Any, *row: Any) -> tuple[Stream, Estimate]:
    carry, floats = stream.carry, np.dtype(jnp.result_type(float))
    widths, latest = carry.widths, None if is_traced(t) else t
    if not is_traced((t, carry.clock, carry.cursor.row)):
        rows, last = int(np.asarray(carry.cursor.row.index)) + 1, float(stream.t)
        t = arrivals.next_time(t, rows, last, widths.history)
        latest = max(t, last) if rows else t
        if rows:
            arrivals.check_gap(model, widths.inputs, last, t, None if widths.history else carry.gap)
    parts = [
        np.array(x, floats) if isinstance(x, list) else x for x in arrivals.entries(widths, *row)
    ]
    clock = None if t is None else arrivals.clock(t, floats)
    carry, estimate = next_carry(model, carry, Arrival(clock, *parts))
    if latest is not None and not is_traced(estimate):
        estimate = with_fields(estimate, t=np.float64(latest))
    return Stream(carry), estimate
