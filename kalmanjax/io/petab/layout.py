"""Lay a problem's experiments out as series of one model.

Whatever differs between rows is a *setting*: a constant that a condition gives, a placeholder, a
change of state. Inputs hold its number, or choose among its formulas.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..sbml.formulas import TIME, Formula, parts_of, replaced
from ..sbml.network import Network
from ..sbml.read import own_name
from ..sbml.translate import checked
from .tables import Measurement, Observable, Period, Tables

# Series are padded to the longest.
_MOST_CELLS = 2**26
NEVER = 1e30

# A kind of setting, and what it is about.
Key = tuple[str, ...]
CHANGES, RESTS, EQUILIBRATES, START, END = (
    (x,) for x in ("changes", "rests", "equilibrates", "start", "end")
)


class Series(NamedTuple):
    """`start` has the inputs of the first period, and of the first with a finite time."""

    t: np.ndarray
    u: np.ndarray
    y: np.ndarray
    start: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The formulas of a problem, and the inputs that they read in each series.

    Attributes:
        settings: The formula of each.
        places: The series, the row and the output of each measurement.
    """

    network: Network
    observables: dict[str, Observable]
    settings: dict[Key, Formula]
    inputs: list[str]
    series: dict[str, Series]
    places: np.ndarray


class _Row(NamedTuple):
    t: float
    settings: dict[Key, Formula]
    measured: dict[str, int]


def laid_out(network: Network, tables: Tables) -> Layout:
    if not tables.measurements:
        raise ValueError("it has no measurements")
    network, by_experiment, usual = _with_tables(network, tables), {}, {}
    for i, each in enumerate(tables.measurements):
        by_experiment.setdefault(each.experiment, {})[i] = each
        usual = _overrides(each) | usual if each.overrides else usual
    plans = {
        label: _rows(label, tables.experiments.get(label, []), own, network, tables.version)
        for label, own in by_experiment.items()
    }
    measured = {each.observable for each in tables.measurements}
    names = [name for name in tables.observables if name in measured]

    def default(key: Key) -> Formula:
        kind, name = key[0], key[-1]
        own = {"initial": network.initial.get(name, math.nan), "later": ("initially", name)}
        return (own | {"change": name, "override": usual.get(key)}).get(kind, 0.0)

    every = [x for start, rows in plans.values() for x in (*start, *(row.settings for row in rows))]
    settings, columns = _encoded(every, default)
    cells = len(plans) * max(len(rows) for _, rows in plans.values())
    if cells * (len(columns) + len(names) + len(network.rates)) > _MOST_CELLS:
        raise ValueError(f"its experiments fill more cells than the limit of {_MOST_CELLS:,}")
    table = np.reshape(list(columns.values()), (len(columns), len(every))).T
    series, places = {}, np.zeros((len(tables.measurements), 3), int)
    for number, (label, (_, rows)) in enumerate(plans.items()):
        start, u, table = np.split(table, [2, 2 + len(rows)])
        y = np.full((len(rows), len(names)), np.nan)
        for i, row in enumerate(rows):
            for name, place in row.measured.items():
                places[place] = number, i, names.index(name)
                y[i, names.index(name)] = tables.measurements[place].value
        series[label] = Series(np.array([row.t for row in rows]), u, y, start)

    def of_kind(*start: str) -> dict[str, Formula]:
        return {key[-1]: x for key, x in settings.items() if key[:-1] == start}

    observables = {}
    for name in names:
        each, own = tables.observables[name], of_kind("override", name)
        formula = replaced(each.formula, own)
        noise = replaced(each.noise, own | {name: formula})
        observables[name] = each._replace(formula=formula, noise=noise)
    network = dataclasses.replace(
        network,
        initial=network.initial | of_kind("initial"),
        later=of_kind("later"),
        start=settings[START],
        cap=None if settings[END] == NEVER else just_before(settings[END]),
    )
    wanted = [*settings.values(), *(x for each in observables.values() for x in each[:2])]
    network = checked(network, wanted, map(own_name, tables.parameters))
    return Layout(network, observables, settings, list(columns), series, places)


def just_before(time: Formula) -> Formula:
    return ("minus", time, ("times", 2.0, ("nudge", time)))


def _overrides(measurement: Measurement) -> dict[Key, Formula]:
    return {("override", measurement.observable, k): x for k, x in measurement.overrides.items()}


def _with_tables(network: Network, tables: Tables) -> Network:
    """A constant becomes a state if it is changed on the way, and the past may matter to that."""
    initial = {name: x for name, x in network.initial.items() if name not in tables.parameters}
    initial |= {name: own_name(name) for name in tables.parameters if name != own_name(name)}
    for name in (x for each in tables.experiments.values() for one in each for x in one.changes):
        if name in network.rules:
            raise ValueError(f"a condition sets {name!r}, which an assignment rule decides")
    later = [
        x for each in tables.experiments.values() for one in each[1:] for x in one.changes.items()
    ]
    reads = network.reads([*(x for _, x in later), *(each.condition for each in network.triggers)])

    def reads_the_model(formula: Formula) -> bool:
        names = (x for x in parts_of(formula) if isinstance(x, str) or x == TIME)
        return any(name not in tables.parameters for name in names)

    moving = [
        name for name, x in later if tables.version > 1 and (name in reads or reads_the_model(x))
    ]
    rates = network.rates | {name: 0.0 for name in moving if name not in network.rates}
    return dataclasses.replace(network, initial=initial, rates=rates)


def _rows(
    label: str, periods: list[Period], own: dict[int, Measurement], network: Network, version: int
) -> tuple[list[dict], list[_Row]]:
    """The settings at an experiment's start, and its rows. A change follows an empty row."""
    if not periods or periods[-1].time == -math.inf:
        periods = [*periods, Period(0.0, {})]
    equilibrates = periods[0].time == -math.inf
    begin = periods[equilibrates].time
    if (first := min(each.time for each in own.values())) < begin or math.isnan(first):
        raise ValueError(f"{label!r} starts at time {begin}, but has a measurement at {first}")
    openings, held = [], {START: begin, EQUILIBRATES: float(equilibrates)}
    for i, (time, changes) in enumerate(periods):
        states = {("change", k): x for k, x in changes.items() if i and k in network.rates}
        kind = "initial" if i == 0 or version == 1 else "later"
        held = {key: x for key, x in held.items() if version > 1 or len(key) == 1}
        held |= {(kind, k): x for k, x in changes.items() if ("change", k) not in states}
        is_cut = network.triggers and time >= begin and i + 1 < len(periods)
        openings.append((time, held | {END: periods[i + 1].time if is_cut else NEVER}, states))

    rows, usual = [], {k: x for each in reversed(own.values()) for k, x in _overrides(each).items()}
    ends = [*(time for time, *_ in openings[1:]), math.inf]
    by_time = {
        time: list(each)
        for time, each in itertools.groupby(
            sorted(own, key=lambda i: own[i].time), lambda i: own[i].time
        )
    }

    def measure(time: float, at: float, settings: dict) -> None:
        first, counts = len(rows), {}
        for i in by_time[time]:
            name = own[i].observable
            counts[name] = counts.get(name, -1) + 1
            if first + counts[name] == len(rows):
                rows.append(_Row(at, usual | settings, {}))
            rows[first + counts[name]].settings.update(_overrides(own[i]))
            rows[first + counts[name]].measured[name] = i

    for (time, settings, states), end in list(zip(openings, ends, strict=True))[equilibrates:]:
        if time > begin:
            rows.append(_Row(time, usual | settings | states | {CHANGES: 1.0}, {}))
        elif time not in by_time:
            rows.append(_Row(time, usual | settings, {}))
        for each in (x for x in by_time if time <= x < end):
            measure(each, each, settings)
    if math.inf in by_time:
        rows.append(_Row(rows[-1].t, usual | openings[-1][1] | {RESTS: 1.0}, {}))
        measure(math.inf, rows[-1].t, openings[-1][1])
    return [openings[0][1], openings[equilibrates][1] | openings[equilibrates][2]], rows


def _encoded(
    rows: list[dict[Key, Formula]], default: Callable[[Key], Formula]
) -> tuple[dict[Key, Formula], dict[str, list[float]]]:
    """One formula for each setting, and the columns of inputs that these read."""
    settings, columns = {}, {}

    def column(name: str, values: list[Any]) -> Formula:
        while name in columns:
            name += "'"
        columns[name] = values
        return ("input", float(len(columns) - 1))

    for key in dict.fromkeys([CHANGES, RESTS, *(key for row in rows for key in row)]):
        usual = default(key)
        values = [row.get(key, usual) for row in rows]
        name = key[-1] if key[0] in ("initial", "override", key[-1]) else f"{key[-1]}.{key[0]}"
        numbers = list(dict.fromkeys(x for x in values if isinstance(x, float)))
        if not np.isfinite(numbers).all():
            raise ValueError(f"{key[-1]!r} lacks a finite value in some experiment")
        options = list(dict.fromkeys(x for x in values if not isinstance(x, float)))
        places = {x: i for i, x in enumerate(options)}
        if len(numbers) > 1:
            numbers = [column(name, [x if isinstance(x, float) else numbers[0] for x in values])]
        settings[key] = (options + numbers)[0]
        if len(options + numbers) > 1:
            choice = column(f"{name}.choice", [places.get(x, len(options)) for x in values])
            settings[key] = ("choose", choice, *options, *numbers)
    return settings, columns
