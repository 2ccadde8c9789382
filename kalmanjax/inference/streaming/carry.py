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
from ...model import Model, Row, System, resolve
from ...model.leaves import in_current_precision, with_fields
from ...runtime import is_traced, single_kernel
from ..arguments import suited
from ..estimate import Estimate
from ..results import row_estimate
from . import arrivals, files
from .arrivals import CLOCK_PARTS, Widths


class Carry(NamedTuple):
    """All that a stream holds. `clock` sums to the exact time of the last row."""

    cursor: Cursor
    clock: Float[Array, " parts"]
    key: PRNGKeyArray | None
    method: Estimator

    @property
    def t(self) -> Any:
        parts = self.clock
        return (parts if is_traced(parts) else np.asarray(parts, np.float64)).sum(-1)

    def saved(self) -> "Carry":
        """What a file holds: all but the method."""
        return self._replace(method=None)

    def header(self) -> dict[str, Any]:
        widths = Widths.of(self.cursor.row)
        return {
            "method": files.method_name(self.method),
            "precision": str(self.clock.dtype),
            "inputs": widths.inputs,
            "censored": widths.censored,
            "key": None if self.key is None else str(jax.random.key_impl(self.key)),
        }


@functools.partial(jax.jit, static_argnums=(3, 4))
def first_carry(model: Model, method: Estimator, key: Any, inputs: int, censored: bool) -> Carry:
    system = resolve(model, inputs, censored=censored)
    method, before = suited(method, system), with_fields(system.empty_row(), index=jnp.int32(-1))
    cursor = begin(system, method, keys_from(key), before)
    carry = Carry(cursor, jnp.zeros(CLOCK_PARTS), key, method)
    # A weak type would change at the first step, which would then compile twice.
    return jax.tree.map(lambda x: x.astype(x.dtype) if jax.typeof(x).weak_type else x, carry)


@jax.jit
def next_carry(
    model: Model, carry: Carry, clock: Array | None, y: Array, u: Array, flags: Array
) -> tuple[Carry, Estimate]:
    cursor, last, key, method = in_current_precision(carry)
    widths = Widths.of(cursor.row)
    system = resolve(model, widths.inputs, censored=widths.censored)
    if system.output_space.size != widths.outputs:
        raise ValueError(
            f"the model has {system.output_space.size} outputs, but the stream has {widths.outputs}"
        )
    _check_states(system, suited(method, system), cursor, key)

    def take() -> tuple[Cursor, Array, Estimate]:
        index = cursor.row.index + 1
        now = arrivals.clock(index, last.dtype) if clock is None else clock
        change = now - last
        gap = jnp.where(index > 0, change[0] + change[1] + change[2], 0)
        if clock is None:
            gap = jnp.where((index == 0) | (gap == 1), gap, jnp.nan)
        censored = flags.astype(jnp.int8) if widths.censored else None
        row = system.in_coordinates(Row(index, now[0] + now[1], gap, u, y, censored))
        following, estimate = advance(system, method, keys_from(key), row_estimate, cursor, row)
        return following, jnp.asarray(now), estimate

    following, now, estimate = single_kernel(take)
    return Carry(following, now, key, method), estimate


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
