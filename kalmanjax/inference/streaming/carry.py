"""What a stream holds, and the compiled code that takes it through a row."""

import functools
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...core import Estimator
from ...core.loop import Cursor, advance, begin, keys_from
from ...core.trees import blanked
from ...model import Model, Row, Status, System, resolve
from ...model.leaves import in_current_precision, with_fields
from ...runtime import chosen, is_traced, single_kernel
from ...runtime.capacity import check_capacity
from ...runtime.serialising import register_pytrees
from ..arguments import suited
from ..estimate import Estimate
from ..results import row_estimate
from . import arrivals, files
from .arrivals import CLOCK_PARTS, Arrival, Widths, elapsed
from .late import History, Position


class Carry(NamedTuple):
    """All that a stream holds. `clock` sums to the exact time of the last row."""

    cursor: Cursor
    clock: Float[Array, " parts"]
    key: PRNGKeyArray | None
    method: Estimator
    history: History | None = None

    @property
    def widths(self) -> Widths:
        return Widths.of(self.cursor.row, 0 if self.history is None else self.history.length)

    @property
    def t(self) -> Any:
        parts = self.clock
        return (parts if is_traced(parts) else np.asarray(parts, np.float64)).sum(-1)

    @property
    def gap(self) -> float | None:
        """The time from the row before the last, if there is one."""
        row = self.cursor.row
        return float(np.asarray(row.gap)) if np.asarray(row.index) > 0 else None

    def check_precision(self, floats: np.dtype) -> None:
        if self.clock.dtype != floats:
            raise ValueError(
                f"the stream was started in {self.clock.dtype}, but JAX now computes in {floats}"
            )

    def saved(self) -> "Carry":
        """What a file holds: all but the method."""
        return self._replace(method=None)

    def header(self) -> dict[str, Any]:
        widths = self.widths
        return {
            "method": files.method_name(self.method),
            "precision": str(self.clock.dtype),
            "inputs": widths.inputs,
            "censored": widths.censored,
            "variance": widths.variance,
            "history": widths.history,
            "key": None if self.key is None else str(jax.random.key_impl(self.key)),
        }


@functools.partial(jax.jit, static_argnums=3)
def first_carry(model: Model, method: Estimator, key: Any, asked: Widths) -> Carry:
    register_pytrees()
    system = resolve(model, asked.inputs, censored=asked.censored, variances=asked.variance)
    method, before = suited(method, system), with_fields(system.empty_row(), index=jnp.int32(-1))
    start, history = (
        Position(begin(system, method, keys_from(key), before), jnp.zeros(CLOCK_PARTS)),
        None,
    )
    if asked.history:
        history = History.empty(start, Widths.of(before, 0).blank(before.t.dtype), asked.history)
        check_capacity(
            sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(history)),
            f"history={asked.history}",
            "keep fewer rows",
        )
    carry = Carry(*start, key, method, history)
    # A weak type would change at the first step, which would then compile twice.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, carry)


@jax.jit
def next_carry(model: Model, carry: Carry, new: Arrival) -> tuple[Carry, Estimate]:
    """A row without a clock is at the next whole number."""
    cursor, last, key, method, history = carry = in_current_precision(carry)
    widths = carry.widths
    system = resolve(model, widths.inputs, censored=widths.censored, variances=widths.variance)
    if system.output_space.size != widths.outputs:
        raise ValueError(
            f"the model has {system.output_space.size} outputs, but the stream has {widths.outputs}"
        )
    _check_states(system, suited(method, system), cursor, key)
    if new.clock is None:
        now = arrivals.clock(cursor.row.index + 1, last.dtype)
        is_next = (cursor.row.index < 0) | (elapsed(last, now) == 1)
        new = new._replace(clock=jnp.where(is_next, now, jnp.nan))
    new = jax.tree.map(lambda part: jnp.asarray(part, last.dtype), new)

    # Traced once, although a history calls it for its shapes too.
    @jax.jit
    def take(before: Position, new: Arrival) -> tuple[Position, Estimate]:
        index, u = before.cursor.row.index + 1, new.u
        gap = jnp.where(index > 0, elapsed(before.clock, new.clock), 0)
        if history is not None:
            u = jnp.where(jnp.isnan(u) & (index > 0), before.cursor.row.u, u)
        censored = new.censored.astype(jnp.int8) if widths.censored else None
        variance = new.variance if widths.variance else None
        row = Row(index, new.clock[0] + new.clock[1], gap, u, new.y, censored, variance=variance)
        row, keys = system.in_coordinates(row), keys_from(key)
        following, estimate = advance(system, method, keys, row_estimate, before.cursor, row)
        return Position(following, new.clock), estimate

    def in_its_place() -> tuple[History | None, Position, Estimate]:
        now = Position(cursor, last)
        if history is None:
            return None, *take(now, new)
        *after, estimate = history.taking(take, now, new)
        refusal = {"status": jnp.int32(Status.ROW_TOO_LATE), "failed_at": cursor.row.index + 1}
        refused = with_fields(blanked(estimate, jnp.array(True)), **refusal)
        return chosen(history.reaches(new), (*after, estimate), (history, now, refused))

    kept, following, estimate = single_kernel(in_its_place)
    return Carry(*following, key, method, kept), estimate


def _check_states(system: System, method: Estimator, cursor: Cursor, key: Any) -> None:
    fresh = jax.eval_shape(lambda: begin(system, method, keys_from(key), cursor.row).state)
    expected, held = (
        [x.shape for name, x in files.named_leaves(state) if not files.is_optional(name)]
        for state in (fresh, cursor.state)
    )
    if expected != held:
        raise ValueError(
            "the stream was started for a model with other states or another kind of prior: "
            f"this one has the states {system.state_names}"
        )
