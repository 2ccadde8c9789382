"""A model as formulas by name, and the values that they take."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import tolerances as tol
from ...model import ODE
from ...model.dynamics.events import Event
from ...model.functions import Params
from .formulas import TIME, Formula, applied, as_real, parts_of


class Assignment(NamedTuple):
    """Values that are set together. Those not `is_late` are computed before any event fires."""

    values: dict[str, Formula]
    is_late: bool = False


class Trigger(NamedTuple):
    """What happens as `condition` turns true. If it `is_armed`, it may do so at the start."""

    condition: Formula
    assignments: list[Assignment]
    is_armed: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Besides those of `formulas`, the operations are `input`, `rate`, `initially` and `nudge`.

    Attributes:
        initial: The value at the start of each name that has no rule.
        rules: Names that stand for a formula at all times.
        rates: The rate of change of each state.
        volumes: The compartment of each state that is a concentration.
        later: Constants that have another value than they had at the start.
        start: The time of the start.
        cap: The latest time that a trigger sees.
    """

    initial: dict[str, Formula]
    rules: dict[str, Formula]
    rates: dict[str, Formula]
    volumes: dict[str, str]
    triggers: list[Trigger]
    later: dict[str, Formula] = dataclasses.field(default_factory=dict)
    start: Formula = 0.0
    cap: Formula = None

    def reads(self, formulas: Iterable[Formula], at_start: bool = False) -> set[Formula]:
        """The names and all the other parts of these formulas, through rules and later values."""
        tables = [self.rules, self.later, *[self.initial] * at_start]
        found, waiting = set(), list(formulas)
        while waiting:
            new = set(parts_of(waiting.pop())) - found
            found |= new
            waiting += [table[x] for x in new for table in tables if x in table]
            for name in (x[1] for x in new if isinstance(x, tuple) and x[0] == "rate"):
                # The rate of a rule is made of the rates of all that it reads.
                inner = [y for table in tables if name in table for y in parts_of(table[name])]
                waiting += [("rate", y) for y in inner if isinstance(y, str)]
                waiting += [self.rates[name]] if name in self.rates else []
        return found

    @property
    def motion(self) -> list[Formula]:
        """The formulas that decide the path."""
        events = [
            x for each in self.triggers for one in each.assignments for x in one.values.values()
        ]
        return [*self.rates, *self.rates.values(), *(x.condition for x in self.triggers), *events]

    def moves(self, formula: Formula) -> bool:
        return not self.reads([formula]).isdisjoint([TIME, *self.rates])

    def at(self, t: Any, x: Any, u: Any, p: Params) -> "Values":
        return Values(self, t, {name: x[i] for i, name in enumerate(self.rates)}, u, p)

    def first_state(self, u: Any, p: Params) -> Array:
        values = Values(self, None, {}, u, p)
        armed = [jnp.asarray(each.is_armed) for each in self.triggers]
        return self.fired(armed, values.t, values.vector(self.rates), u, p)

    def assigned(self, assignments: list[Assignment], t: Any, x: Any, u: Any, p: Params) -> Array:
        """The state after an event. A compartment that changes keeps its amounts."""
        first = now = self.at(t, x, u, p)
        for values, is_late in assignments:
            new = {name: (now if is_late else first)(value) for name, value in values.items()}
            after = Values(self, t, now.state | new, u, p)
            sizes = {name: (now(of), after(of)) for name, of in self.volumes.items()}
            kept = {name: after(name) * a / b for name, (a, b) in sizes.items() if a is not b}
            now = Values(self, t, after.state | kept, u, p)
        return now.vector(self.rates)

    def are_armed(self, t: Any, x: Any, u: Any, p: Params) -> list[Any]:
        values = self.at(t, x, u, p)
        return [jnp.logical_not(values(each.condition)) for each in self.triggers]

    def fired(self, armed: list[Any], t: Any, x: Any, u: Any, p: Params) -> Array:
        """The state after the events that are due at once, and after those that they set off."""

        def fire(now: tuple[Array, list], _: None) -> tuple[tuple[Array, list], None]:
            x, armed = now
            are_false = self.are_armed(t, x, u, p)
            for each, is_armed, is_false in zip(self.triggers, armed, are_false, strict=True):
                x = jnp.where(is_armed & ~is_false, self.assigned(each.assignments, t, x, u, p), x)
            return (x, are_false), None

        return lax.scan(fire, (x, armed), length=len(armed))[0][0] if armed else x

    def ode(self, known: Params, held_at: Formula = None, **options: Any) -> ODE:
        """With the `known` parameters, and perhaps with the time held still."""

        def timed(function: Any) -> Any:
            def from_sbml(t: Array, x: Array, u: Array, p: Params) -> Array:
                t = t if held_at is None else self.at(t, x, u, p)(held_at)
                return function(t, x, u, known | p)

            return from_sbml

        def side(condition: Formula, t: Any, x: Any, u: Any, p: Params) -> Array:
            t = t if self.cap is None else jnp.minimum(t, self.at(t, x, u, p)(self.cap))
            if condition[0] == "eq":
                return self.at(t, x, u, p)(("minus", *condition[1:]))
            return jnp.where(self.at(t, x, u, p)(condition), 1.0, -1.0)

        events = [
            Event(
                timed(functools.partial(self.assigned, each.assignments)),
                when=timed(functools.partial(side, each.condition)),
                direction=int(each.condition[0] != "eq"),
            )
            for each in self.triggers
        ]
        field = timed(lambda *row: self.at(*row).vector(self.rates.values()))
        return ODE(field, events=events, **options)


class Values:
    """Evaluates formulas at one time, each once. Without a time, that is at the start."""

    def __init__(self, network: Network, t: Any, state: Mapping, u: Any, p: Params) -> None:
        self.network, self.state, self._u, self._p = network, dict(state), u, p
        self._known: dict[Formula, Any] = dict(state)
        self._is_start = t is None
        self.t = as_real(self(network.start)) if t is None else t

    @functools.cached_property
    def _at_start(self) -> "Values":
        return self if self._is_start else Values(self.network, None, {}, self._u, self._p)

    def vector(self, formulas: Iterable[Formula]) -> Array:
        return jnp.stack([as_real(self(each)) for each in formulas])

    def __call__(self, formula: Formula) -> Any:
        if isinstance(formula, float):
            return formula
        if formula not in self._known:
            is_name = isinstance(formula, str)
            self._known[formula] = self._named(formula) if is_name else self._computed(formula)
        return self._known[formula]

    def _named(self, name: str) -> Any:
        network = self.network
        if name in network.rules:
            return self(network.rules[name])
        if name not in network.initial:
            return self._p[name]
        if self._is_start:
            return self(network.initial[name])
        return self(network.later[name]) if name in network.later else self._at_start(name)

    def _computed(self, formula: tuple) -> Any:
        match formula:
            case ("time",):
                return self.t
            case ("input", column):
                return self._u[int(column)]
            case ("initially", name):
                return self._at_start(name)
            case ("nudge", threshold):
                return tol.TRIGGER() * jnp.abs(self(threshold)) + tol.ROOT_OF_TINY()
            case ("rate", name):
                return self._rate(name)
        return applied(formula[0], [self(operand) for operand in formula[1:]])

    def _rate(self, name: str) -> Any:
        network = self.network
        if name not in network.rules:
            return self(network.rates.get(name, 0.0))
        reads = network.reads([name])
        names = [x for x in network.rates if x in reads]

        def value(t: Array, state: list[Array]) -> Array:
            state_by_name = dict(zip(names, state, strict=True))
            return as_real(Values(network, t, state_by_name, self._u, self._p)(name))

        now = as_real(self.t), [as_real(self(x)) for x in names]
        return jax.jvp(value, now, (as_real(1.0), [as_real(self._rate(x)) for x in names]))[1]
