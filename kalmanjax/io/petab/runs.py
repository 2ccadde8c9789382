"""The fewest solutions of the ODE that serve all of a problem's measurements.

Experiments that differ only in what is observed share a run, and runs share a pre-equilibration.
"""

from typing import Any, NamedTuple

import numpy as np

from ..sbml.formulas import Formula
from .layout import CHANGES, EQUILIBRATES, RESTS, Key, Layout


class Legs(NamedTuple):
    """The ways from one stop to the next."""

    t: Any
    end: Any
    gap: Any
    u: Any


class Runs(NamedTuple):
    """Stacked, with the legs padded.

    Attributes:
        equilibrium: Which pre-equilibration comes first, or -1.
        length: The number of real legs.
    """

    start: Any
    equilibrium: Any
    legs: Legs
    length: Any


class Plan(NamedTuple):
    """What to solve, and where each row finds its state.

    Attributes:
        equilibria: The inputs of each pre-equilibration.
        stops: For each row of each series, its run and how many legs precede it.
    """

    equilibria: np.ndarray
    runs: Runs
    stops: list[np.ndarray]


def read_by_the_dynamics(layout: Layout) -> set[Formula]:
    settings = [x for key, x in layout.settings.items() if key[0] == "change" or len(key) == 1]
    return layout.network.reads([*layout.network.motion, *settings], at_start=True)


def planned(layout: Layout) -> Plan:
    reads = read_by_the_dynamics(layout)
    matters = np.array([("input", float(i)) in reads for i in range(len(layout.inputs))], bool)

    def is_set(flag: Key, u: np.ndarray) -> bool:
        formula = layout.settings[flag]
        return (formula if isinstance(formula, float) else u[int(formula[1])]) > 0

    # A stop is known by the number of jumps before it, and its time.
    inputs: dict[tuple, dict[tuple[int, float], np.ndarray]] = {}
    starts, rows = {}, []
    for series in layout.series.values():
        start, u = series.start * matters[None], series.u * matters[None]
        jumps = np.array([is_set(CHANGES, x) or is_set(RESTS, x) for x in u])
        stops = list(zip((np.cumsum(jumps) - jumps).tolist(), series.t.tolist(), strict=True))
        kind = start.tobytes(), series.t[jumps].tobytes(), u[jumps].tobytes()
        own, starts[kind] = inputs.setdefault(kind, {}), start
        for stop, each, is_jump in zip(stops, u, jumps, strict=True):
            if is_jump or stop not in own:
                own[stop] = each
        rows.append((kind, stops))

    most, legs, places = max(2, *map(len, inputs.values())) - 1, [], {}
    for number, (kind, own) in enumerate(inputs.items()):
        places[kind] = {stop: (number, i) for i, stop in enumerate(sorted(own))}
        padded = [*sorted(own), *[max(own)] * (most + 1 - len(own))]
        t = np.array([time for _, time in padded])
        legs.append((t[:-1], t[1:], np.diff(t), np.array([own[stop] for stop in padded[:-1]])))
    start = np.array(list(starts.values()))
    equilibrates = np.array([is_set(EQUILIBRATES, x) for x in start[:, 0]])
    which = np.full(len(start), -1, np.int32)
    equilibria, which[equilibrates] = np.unique(start[equilibrates, 0], return_inverse=True, axis=0)
    lengths = np.array([len(own) - 1 for own in inputs.values()], np.int32)
    runs = Runs(start, which, Legs(*map(np.array, zip(*legs, strict=True))), lengths)
    return Plan(equilibria, runs, [np.array([places[kind][x] for x in own]) for kind, own in rows])
