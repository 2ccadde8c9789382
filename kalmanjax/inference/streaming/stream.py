"""A stream, and the verbs that start, step and resume one."""

import os
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...model import EstimationError, Model
from ...model.leaves import as_count, in_current_precision, with_fields
from ...runtime import is_traced
from ..arguments import check_model, checked_method
from ..estimate import Estimate
from . import arrivals, files
from .arrivals import Widths
from .carry import Carry, first_carry, next_carry
from .host import Packed, on_host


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
        """The time of the last row, or zero before the first."""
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
) -> Stream:
    """Begin a stream, whose first `step` updates the prior.

    Args:
        model: The system.
        method: The estimator; `EKF()` by default.
        key: The source of randomness, for a method that samples.
        inputs: The length of `u`. By default, as many as the model names or appears to use.
        censored: Whether steps will pass `censored=`.
    """
    check_model(model)
    method, key = checked_method(method, key)
    method.check_values(model)
    size = len(model.input_names) if inputs is None else as_count(inputs, "inputs", 0)
    return Stream(first_carry(model, method, key, size, bool(censored)))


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
        fresh = start(model, method, key=key, inputs=saved["inputs"], censored=saved["censored"])
        return fresh.carry.saved()

    return Stream(files.read(path, template)._replace(method=in_current_precision(method)))


def step(
    model: Model,
    stream: Stream,
    y: Any = None,
    t: Any = None,
    u: Any = None,
    *,
    censored: Any = None,
    throw: bool = True,
) -> tuple[Stream, Estimate]:
    """Predict from the last row, then update with this one.

    After an error, `stream` is as it was and can take another row.

    Args:
        model: The system. Its values may change from step to step.
        stream: From `start`, or from the last step.
        y: This row's measurements. NaN marks a missing one, and None only predicts.
        t: This row's time. 0, 1, 2, ... by default.
        u: This row's inputs, which act until the next row.
        censored: This row's flags, as in `Data`.
        throw: Raise `EstimationError` on a numerical failure, as in `filter`.

    Returns:
        The next stream, and this row of `filter`, with the log-likelihood of all rows so far.
        Outside a JAX transform its arrays may be NumPy's.
    """
    packed = stream._packed if type(stream) is Stream else None
    if packed is None or (packed := packed.running(model)) is None:
        stream = _suited(model, stream, u, censored)
        packed = on_host(model, stream.carry)
    result = None if packed is None else packed.step(y, t, u, censored)
    if result is None:
        following, estimate = _unpacked_step(model, stream, y, t, u, censored)
    else:
        following, estimate = Stream(None, result[0]), result[1]
    if throw and (result or not is_traced(estimate)) and estimate.status:
        failed_at = int(estimate.failed_at)
        when = float(estimate.t) if failed_at == following.rows - 1 else None
        raise EstimationError(int(estimate.status), failed_at, when)
    return following, estimate


def _suited(model: Any, stream: Any, u: Any, censored: Any) -> Stream:
    """The stream, begun again if its first row is not what `start` expected."""
    check_model(model)
    if not isinstance(stream, Stream):
        raise TypeError(
            f"stream must come from kj.start or kj.step, but got {type(stream).__name__}"
        )
    if stream._packed is not None or is_traced(stream):
        return stream
    cursor, clock, key, method = stream.carry
    if clock.ndim > 1:
        raise ValueError("the stream is a batch: step it under jax.vmap")
    held = Widths.of(cursor.row)
    size = held.inputs if u is None or np.ndim(u) > 1 or model.inputs else np.size(u)
    seen = held._replace(inputs=size, censored=held.censored or censored is not None)
    if seen == held or int(cursor.row.index) >= 0:
        return stream
    return start(model, method, key=key, inputs=seen.inputs, censored=seen.censored)


def _unpacked_step(
    model: Model, stream: Stream, y: Any, t: Any, u: Any, censored: Any
) -> tuple[Stream, Estimate]:
    carry, floats = stream.carry, np.dtype(jnp.result_type(float))
    widths = Widths.of(carry.cursor.row)
    if not is_traced((t, carry.clock, carry.cursor.row.index)):
        t = arrivals.next_time(t, int(np.asarray(carry.cursor.row.index)) + 1, float(stream.t))
    parts = [arrivals.measurements(y, widths), arrivals.inputs(u, widths)]
    parts.append(arrivals.censoring(censored, widths))
    row = [np.array(part, floats) if isinstance(part, list) else part for part in parts]
    clock = None if t is None else arrivals.clock(t, floats)
    carry, estimate = next_carry(model, carry, clock, *row)
    if t is not None and not is_traced((t, estimate)):
        estimate = with_fields(estimate, t=np.float64(t))
    return Stream(carry), estimate
