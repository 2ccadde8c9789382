"""When the doses of a table act, and how far each entry has got by a given row.

An entry has up to three kinds of stop: it opens, with any reset or steady state; each of its doses
starts; and each infusion ends. Stop number `k` of a kind comes at `first + k every`. So a count for
each kind says all that has happened, and repeats are never written out. The earlier doses of a
steady state have negative numbers.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...linalg import divide
from .doses import BOLUS, CONSTANT, DURATION, RATE, ROUTE_DURATION, ROUTE_RATE, STEADY_SETS, Doses
from .routes import Dosing, Settings

# For each entry and each kind of stop, the number of the next one.
Counts = Int[Array, "doses kinds"]
Entries = Bool[Array, " doses"]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A table under the settings of its routes."""

    dosing: Dosing
    routes: Settings

    @functools.cached_property
    def table(self) -> Doses:
        return jax.tree.map(jnp.asarray, self.dosing.table)

    @functools.cached_property
    def kinds(self) -> list[str]:
        return (
            ["open"] * self.dosing.restarts + ["start"] + ["end"] * self.dosing.needs("infusions")
        )

    def column(self, array: Array, kind: str) -> Array:
        return array[:, self.kinds.index(kind)]

    def _by_kind(self, **columns: Array) -> Array:
        return jnp.stack([columns[kind] for kind in self.kinds], axis=1)

    @functools.cached_property
    def _into(self) -> Bool[Array, "doses states"]:
        return self.table._place[:, None] == jnp.arange(len(self.dosing.entries))[None]

    def _own(self, setting: Float[Array, " states"]) -> Float[Array, " doses"]:
        return jnp.sum(jnp.where(self._into, setting[None], 0), axis=1)

    def spread(self, values: Float[Array, " doses"], size: int) -> Float[Array, " size"]:
        """The sum of what each entry gives to its state."""
        sums = jnp.sum(jnp.where(self._into, values[:, None], 0), axis=0)
        places = self.dosing.entries[:, None] == jnp.arange(size)[None]
        return jnp.sum(jnp.where(places, sums[:, None], 0), axis=0)

    @functools.cached_property
    def _amounts(self) -> Float[Array, " doses"]:
        return self.table.amount * self._own(self.routes.fraction)

    @functools.cached_property
    def boluses(self) -> Float[Array, " doses"]:
        return jnp.where(self.table._kind == BOLUS, self._amounts, 0)

    @functools.cached_property
    def _infusions(self) -> tuple[Float[Array, " doses"], Float[Array, " doses"]]:
        """The length and the rate of each. A bolus has zero for both."""
        kind, pace = self.table._kind, self.table._pace
        is_timed = (kind == DURATION) | (kind == ROUTE_DURATION)
        length = jnp.where(kind == ROUTE_DURATION, self._own(self.routes.duration), pace)
        length = jnp.where(is_timed, length, 0)
        is_routed = (kind == ROUTE_RATE) | ((kind == CONSTANT) & (pace == 0))
        rate = jnp.where(is_routed, self._own(self.routes.rate), pace)
        if self.dosing.needs("rates"):
            by_rate = (kind == RATE) | (kind == ROUTE_RATE)
            length = jnp.where(by_rate, divide(self._amounts, rate), length)
        return length, jnp.where(is_timed, divide(self._amounts, length), rate)

    @property
    def rates(self) -> Float[Array, " doses"]:
        return self._infusions[1]

    @functools.cached_property
    def first(self) -> Float[Array, "doses kinds"]:
        """The time of stop number 0."""
        start = self.table.t + self._own(self.routes.lag)
        return self._by_kind(open=self.table.t, start=start, end=start + self._infusions[0])

    @functools.cached_property
    def _every(self) -> Float[Array, "doses 1"]:
        return jnp.where(self.table.every > 0, self.table.every, 1)[:, None]

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """What `Doses` and `Route` cannot check while their values are traced."""
        table, is_constant = self.table, self.table._kind == CONSTANT
        is_sound = jnp.isfinite(jnp.sum(self.first, axis=1) + self._amounts + self.rates)
        is_sound &= (table.every > 0) | (
            (table.repeats <= 0) & ((table._steady == 0) | is_constant)
        )
        is_sound &= (table._pace > 0) | ((table._kind != DURATION) & (table._kind != RATE))
        return jnp.all(is_sound & (self._infusions[0] >= 0))

    def times(self, counts: Counts) -> Float[Array, "doses kinds"]:
        """When the next stops are."""
        return self.first + counts.astype(self.first.dtype) * self._every

    @functools.cached_property
    def _exists(self) -> Bool[Array, "doses kinds"]:
        table = self.table
        start = table._kind != CONSTANT
        opens = table._reset | (table._steady > 0)
        return self._by_kind(open=opens, start=start, end=start & (table._kind != BOLUS))

    @functools.cached_property
    def _recurs(self) -> Bool[Array, "doses kinds"]:
        return self._exists & jnp.array([kind != "open" for kind in self.kinds])[None]

    def _number(self, time: Array, is_inclusive: Array) -> Array:
        """That of the next stop after `time`. Times that only rounding parts are the same."""
        first, every, time = lax.stop_gradient((self.first, self._every, time))
        slack = tol.FEW_ROUNDINGS(first) * (jnp.abs(time) + jnp.abs(self.table.t)[:, None])
        up, down = (time - first + slack) / every, (time - first - slack) / every
        return jnp.where(is_inclusive, jnp.floor(up) + 1, jnp.ceil(down))

    @functools.cached_property
    def at_opening(self) -> Counts:
        """An entry's counts at its own time. Earlier doses of a steady state may be under way."""
        if not self.dosing.needs("steady"):
            return jnp.zeros(self.first.shape, jnp.int32)
        number = self._number(self.table.t[:, None], jnp.array(False))
        return jnp.where(self._recurs & (self.table._steady > 0)[:, None], number, 0).astype(
            "int32"
        )

    def a_period_earlier(self, entry: Entries) -> Counts:
        return self.at_opening - (self._recurs & entry[:, None])

    def at(self, t: Array, rank: Array) -> Counts:
        """The counts that a row of this time and rank sees."""
        table = self.table
        is_first = jnp.abs(t - table.t) < self._every[:, 0] / 2
        is_seen = rank >= jnp.where(is_first, table._rows_before[:, 0], table._rows_before[:, 1])
        arrives = is_seen | ((self._own(self.routes.lag) > 0) & (rank >= 0))
        number = self._number(t, self._by_kind(open=is_seen, start=arrives, end=arrives))
        last = jnp.where(self._recurs, table.repeats[:, None] + 1, self._exists)
        counts = jnp.clip(number, self.at_opening, last).astype(jnp.int32)
        return jnp.where(self._has_opened(counts)[:, None], counts, self.at_opening)

    def _has_opened(self, counts: Counts) -> Entries:
        if "open" not in self.kinds:
            return jnp.ones(len(counts), bool)
        return (self.column(counts, "open") > 0) | ~self.column(self._exists, "open")

    def live(self, counts: Counts) -> Entries:
        """The entries that no reset or steady state has ended."""
        numbers = jnp.arange(len(counts))
        if "open" not in self.kinds:
            return numbers >= 0
        clears = self.table._reset | (self.table._steady == STEADY_SETS)
        return numbers >= jnp.max(jnp.where(clears & (self.column(counts, "open") > 0), numbers, 0))

    def pending(self, counts: Counts, goal: Counts) -> Bool[Array, "doses kinds"]:
        """Which kinds have a stop left. An entry's doses wait for it to open."""
        waits = self._recurs & ~self._has_opened(counts)[:, None]
        return (counts < goal) & self.live(counts)[:, None] & ~waits

    def running(self, counts: Counts) -> Int[Array, " doses"]:
        """How many infusions of each entry are under way."""
        number = self.column(counts, "start") - self.column(counts, "end")
        return jnp.where(self.live(counts) & self._has_opened(counts), number, 0)
