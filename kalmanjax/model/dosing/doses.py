"""A table of doses."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...runtime import is_traced
from ..leaves import as_numbers, with_fields

# How an entry's amount is given. A constant infusion has reached its steady state, and ends.
BOLUS, DURATION, RATE, ROUTE_DURATION, ROUTE_RATE, CONSTANT = range(6)
# What an entry does to the state at its own time, apart from its dose.
STEADY_SETS, STEADY_ADDS = 1, 2
AFTER_EVERY_ROW = 2**30
MOST_REPEATS = 10**6

# What some entry of a table needs. Code is compiled for nothing else.
Need = str | tuple[str | int, str]


class Doses(eqx.Module):
    """Boluses and infusions into the states of an ODE model, at any times.

    Each argument is one value for all doses, or a list with one for each. Doses at one time act in
    the order given. If one precedes the first row of a series, the prior is at that dose.

    Args:
        t: When each dose is given.
        amount: How much, in the units of its state.
        into: The name of that state. A model of one state needs none.
        duration: The length of an infusion, or `"route"` for that of the model's `Route`.
            None or 0 is a bolus.
        rate: The amount that an infusion gives in a unit of time, or `"route"`, in place of
            `duration`.
        every: The time between repeats.
        repeats: How many more times the dose is given.
        steady: With True, the dose has been given at this interval for ever: the state becomes the
            steady one, and earlier doses end. With `"add"`, that state is added to the present one.
            An amount of 0 with a `rate` is a constant infusion that ends at `t`.
        reset: First put the state back to the prior, and end all earlier doses.
        before: Whether a sample at the time of the dose comes after it. A lagged dose always
            comes before a sample that it falls on.
    """

    t: Float[Array, " doses"]
    amount: Float[Array, " doses"]
    every: Float[Array, " doses"]
    repeats: Int[Array, " doses"]  # With -1, not even the first is given.
    _place: Int[Array, " doses"]  # In `_states`.
    _kind: Int[Array, " doses"]
    _pace: Float[Array, " doses"]  # The duration or the rate.
    _steady: Int[Array, " doses"]
    _reset: Bool[Array, " doses"]
    # How many of the rows at its time come before the first dose, and before each repeat.
    _rows_before: Int[Array, "doses 2"]
    _states: tuple[str | int | None, ...] = eqx.field(static=True)
    _needs: tuple[Need, ...] = eqx.field(static=True)

    def __init__(
        self,
        t: Any,
        amount: Any,
        into: str | Sequence[str] | None = None,
        *,
        duration: Any = None,
        rate: Any = None,
        every: Any = None,
        repeats: Any = 0,
        steady: Any = False,
        reset: Any = False,
        before: Any = False,
    ) -> None:
        if not is_traced(t) and np.asarray(t).dtype.kind in "mM":
            raise TypeError("Doses' t holds dates, but must be numbers in the unit of the data's t")
        given = {name: value for name, value in locals().items() if name != "self"}
        count = _count(given)
        names = _each(into, count)
        if not all(x is None or type(x) is int or isinstance(x, str) for x in names):
            raise TypeError(f"Doses' into must be the name of a state, but got {into!r}")
        self._states = tuple(sorted(set(names), key=repr))
        kind, pace = _paces(duration, rate, count)
        columns = {
            "t": _numbers(t, "t", count, -np.inf),
            "amount": _numbers(amount, "amount", count, -np.inf),
            "every": _numbers(every, "every", count, none=0.0),
            "repeats": _whole(repeats, count),
            "_place": np.array([self._states.index(x) for x in names], np.int32),
            "_kind": kind,
            "_pace": pace,
            "_steady": _choices(steady, "steady", count, (False, True, "add")),
            "_reset": _choices(reset, "reset", count, (False, True)) > 0,
            "_rows_before": np.outer(
                1 - _choices(before, "before", count, (False, True)),
                np.full(2, AFTER_EVERY_ROW, np.int32),
            ),
        }
        _settle(columns)
        self._needs = _needs(columns, names)
        xp = jnp if is_traced(columns["t"]) else np
        order = xp.argsort(columns["t"], stable=True)
        for name, column in columns.items():
            setattr(self, name, (column if xp is np else jnp.asarray(column))[order])

    def __len__(self) -> int:
        return self.t.shape[-1]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.t) != 1:
            return eqx.tree_pformat(self)
        into = ", ".join(str(name) for name in self._states if name is not None)
        count = int(np.sum(self.repeats + 1))
        start = f" from t = {self.t[0]:.10g}" if len(self) else ""
        return f"{count} dose{'s' * (count != 1)}{' into ' * bool(into)}{into}{start}"

    def followed_by(self, new: "Doses", now: Any) -> "Doses":
        """These doses until the first of `new`, and then those. The last row is at `now`."""
        xp = jnp if is_traced((self, new, now)) else np
        start, every = new.t[0], xp.where(self.every > 0, self.every, 1)
        # The last row has seen a dose that came just before it.
        side = xp.where((start <= now) & (self._rows_before[:, 0] < AFTER_EVERY_ROW), 1, -1)
        reach = start - self.t + side * tol.FEW_ROUNDINGS() * (abs(start) + abs(self.t))
        last = xp.clip(xp.ceil(reach / every) - 1 + ((reach == 0) & (side > 0)), -1, self.repeats)
        has_begun = (reach > 0) | ((reach == 0) & (side > 0))
        old = with_fields(
            self,
            repeats=last.astype(np.int32),
            _steady=self._steady * has_begun,
            _reset=self._reset & has_begun,
        )
        return jax.tree.map(lambda *both: xp.concatenate(both), *_of_one_form([old, new]))


def alike(tables: Sequence[Doses | None], starts: Sequence[Any]) -> list[Doses]:
    """Tables of one size and form, which compile once. Each series has its first time."""
    like = next(table for table in tables if table is not None)
    empty = jax.tree.map(lambda column: np.zeros((0, *column.shape[1:]), column.dtype), like)
    shared = _of_one_form([empty if table is None else table for table in tables])
    size = max(map(len, shared))

    def padded(table: Doses, start: Any) -> Doses:
        def pad(column: Any, value: Any = 0) -> Any:
            xp, shape = jnp if is_traced((column, value)) else np, (size - len(table),)
            return xp.concatenate([column, xp.full(shape + column.shape[1:], value, column.dtype)])

        if len(table) == size:
            return table
        whole = jax.tree.map(pad, table)
        return with_fields(whole, t=pad(table.t, start), repeats=pad(table.repeats, -1))

    return list(map(padded, shared, starts))


def _of_one_form(tables: Sequence[Doses]) -> list[Doses]:
    states = tuple(sorted({name for table in tables for name in table._states}, key=repr))
    needs = tuple(sorted({need for table in tables for need in table._needs}, key=repr))

    def changed(table: Doses) -> Doses:
        places = np.array([states.index(name) for name in table._states], np.int32)
        place = (jnp.asarray(places) if is_traced(table._place) else places)[table._place]
        return with_fields(table, _place=place, _states=states, _needs=needs)

    return [x if (x._states, x._needs) == (states, needs) else changed(x) for x in tables]


def _count(given: dict[str, Any]) -> int:
    lengths = {}
    for name, value in given.items():
        shape = (len(value),) if isinstance(value, list | tuple) else np.shape(value)
        if len(shape) > 1:
            raise ValueError(f"Doses' {name} must be one value or a list, but has shape {shape}")
        lengths |= {name: shape[0]} if shape else {}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"Doses needs one value, or one for each dose, but got lengths {lengths}")
    return next(iter(lengths.values()), 1)


def _each(value: Any, count: int) -> list[Any]:
    entries = np.broadcast_to(np.array(value, object), count)
    return [x.item() if isinstance(x, np.generic | jax.Array) else x for x in entries]


def _numbers(value: Any, name: str, count: int, least: float = 0, none: Any = None) -> Any:
    """With `none`, that stands for None and NaN, which a table has where a column is not used."""
    if is_traced(value):
        return jnp.broadcast_to(jnp.asarray(value, float), (count,))
    if none is not None:
        value = [none if x is None or x != x else x for x in _each(value, count)]
    numbers = np.broadcast_to(as_numbers(value, f"Doses' {name}"), count)
    _refuse(~np.isfinite(numbers), f"{name} must be finite")
    _refuse(numbers < least, f"{name} must not be negative")
    return numbers


def _whole(repeats: Any, count: int) -> Any:
    numbers = _numbers(repeats, "repeats", count, none=0)
    _refuse(numbers % 1 != 0, "repeats must be a whole number")
    _refuse(numbers > MOST_REPEATS, f"repeats must be at most {MOST_REPEATS:,}")
    return numbers.astype(np.int32)


def _choices(value: Any, name: str, count: int, choices: tuple[Any, ...]) -> np.ndarray:
    entries = [] if is_traced(value) else _each(value, count)
    if len(entries) < count or not all(x in choices for x in entries):
        raise ValueError(f"Doses' {name} must be one of {list(choices)}, but got {value!r}")
    return np.array([choices.index(x) for x in entries], np.int32)


def _paces(duration: Any, rate: Any, count: int) -> tuple[np.ndarray, Any]:
    kind, pace = np.full(count, BOLUS, np.int32), np.zeros(count)
    for name, value, own, routed in (
        ("duration", duration, DURATION, ROUTE_DURATION),
        ("rate", rate, RATE, ROUTE_RATE),
    ):
        asks = np.zeros(count, bool)
        if not is_traced(value):
            entries = _each(value, count)
            asks = np.array([x == "route" for x in entries], bool)
            value = [0 if x == "route" else x for x in entries]
            if any(isinstance(x, str) for x in value):
                raise ValueError(
                    f'Doses\' {name} must be a number or "route", but got {entries}. To fit it, '
                    f'give "route" here, and the name of the parameter to kj.Route({name}=)'
                )
        numbers = _numbers(value, name, count, none=0.0)
        is_given = asks | (True if is_traced(numbers) else numbers > 0)
        _refuse(is_given & (kind != BOLUS), "infusions have a duration or a rate, not both")
        kind[is_given], pace = np.where(asks, routed, own)[is_given], pace + numbers
    return kind, pace


def _settle(columns: dict[str, Any]) -> None:
    """Mark the constant infusions, and refuse what does not go together."""
    amount, every, kind = columns["amount"], columns["every"], columns["_kind"]
    is_steady, has_rate = columns["_steady"] > 0, np.isin(kind, (RATE, ROUTE_RATE))
    if not is_traced(amount):
        _refuse(has_rate & (amount < 0), "amount must not be negative where it has a rate")
        is_constant = is_steady & has_rate & (amount == 0)
        _refuse(is_constant & (columns["repeats"] > 0), "constant infusion cannot be repeated")
        # A pace of zero leaves the rate to the route.
        columns["_kind"] = np.where(is_constant, np.int32(CONSTANT), kind)
        columns["repeats"], is_steady = columns["repeats"] - is_constant, is_steady & ~is_constant
    _refuse((every == 0) & (columns["repeats"] > 0), "repeats needs every=, the time between them")
    _refuse((every == 0) & is_steady, "steady needs every=, the time between doses")


def _needs(columns: dict[str, Any], names: list[Any]) -> tuple[Need, ...]:
    kind, pace = columns["_kind"], columns["_pace"]
    flags = {
        "infusions": kind != BOLUS,
        "rates": np.isin(kind, (RATE, ROUTE_RATE)),
        "steady": columns["_steady"],
        "resets": columns["_reset"],
    }
    routed = {"duration": kind == ROUTE_DURATION, "rate": kind == ROUTE_RATE}
    if not is_traced(pace):
        routed["rate"] |= (kind == CONSTANT) & (pace == 0)
    asked = {(names[i], what) for what, asks in routed.items() for i in np.flatnonzero(asks)}
    return tuple(sorted({name for name, flag in flags.items() if flag.any()} | asked, key=repr))


def _refuse(bad: Any, problem: str) -> None:
    if not is_traced(bad) and np.any(bad):
        raise ValueError(f"Doses' {problem} (first at dose {np.argmax(bad)})")
