"""Put a late row in its place among a stream's last rows, and take those after it again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...core.loop import Cursor
from ...core.trees import repeated, taken
from ...runtime import chosen
from .arrivals import Arrival, elapsed

MOST_HISTORY = 10_000


class Position(NamedTuple):
    """A stream after one row, and that row's exact time."""

    cursor: Cursor
    clock: Float[Array, " parts"]


class History(NamedTuple):
    """The last rows in order of time, each with the stream as it was before it."""

    before: Position
    rows: Arrival

    @staticmethod
    def empty(start: Position, like: Arrival, length: int) -> "History":
        return History(repeated(start, length), repeated(like, length))

    @property
    def length(self) -> int:
        return self.rows.clock.shape[-2]

    def _later(self, now: Position, new: Arrival) -> Int[Array, ""]:
        """How many of the rows are after `new`. At first, some places hold no row."""
        is_row = jnp.arange(self.length)[::-1] <= now.cursor.row.index
        return jnp.sum(is_row & (elapsed(self.rows.clock, new.clock[None]) < 0))

    def reaches(self, new: Arrival) -> Bool[Array, ""]:
        """Whether `new` comes after every row that has been forgotten."""
        oldest = taken(self.before, 0)
        return (oldest.cursor.row.index < 0) | ~(elapsed(oldest.clock, new.clock) < 0)

    def taking(
        self, take: Callable[[Position, Arrival], tuple[Position, Any]], now: Position, new: Arrival
    ) -> tuple["History", Position, Any]:
        """Run `take` on `new` and on the rows after it. The result is that of the last."""
        place, slots = self.length - self._later(now, new), jnp.arange(self.length + 1)
        source = jnp.where(slots == place, self.length, slots - (slots > place))
        rows = taken(_appended(self.rows, new), source)
        befores = _appended(self.before, now)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(take, now, new)[1])

        def replay(carry: tuple[Position, Any], each: tuple) -> tuple[Any, Position]:
            slot, row, stored = each
            before = chosen(slot <= place, stored, carry[0])
            return lax.cond(slot >= place, lambda: take(before, row), lambda: carry), before

        (now, result), befores = lax.scan(replay, (now, blank), (slots, rows, befores))
        return History(*taken((befores, rows), slice(1, None))), now, result


def _appended(stack: Any, tree: Any) -> Any:
    return jax.tree.map(lambda old, new: jnp.concatenate([old, new[None]]), stack, tree)
