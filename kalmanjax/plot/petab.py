"""A PEtab problem's measurements, against its simulations."""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..io.petab.problem import PEtabProblem
from ..io.petab.tables import Measurement
from ..io.sbml.formulas import parts_of
from .canvas import COLOURS, INK, Names, Panels, chosen, figure_legend, label, panels

_MOST_PANELS, _MOST_ACROSS, _POINTS = 20, 4, 100
# With more curves in a panel, they would hide each other.
_MOST_CURVES = 24


def experiments(
    problem: PEtabProblem,
    values: Mapping[str, Any] | None = None,
    names: Names = None,
    *,
    ax: Panels = None,
) -> Figure:
    """The measurements of a PEtab problem and what the model gives, in a panel for each observable.

    Time courses are drawn over time, with a colour for each experiment. Anything else, such as a
    dose response or an equilibrium, is drawn in the order of the table.

    Args:
        problem: A result of `read_petab`.
        values: Those of a fit. By default, the nominal ones.
        names: The observables to show. By default, the first 20.
        ax: Where to draw.
    """
    if not isinstance(problem, PEtabProblem):
        raise TypeError(f"expected the result of kj.read_petab, but got {type(problem).__name__}")
    known, measured = list(problem._layout.observables), problem._tables.measurements
    shown = known[:_MOST_PANELS] if names is None else [known[i] for i in chosen(names, known)]
    rows = {name: [i for i, x in enumerate(measured) if x.observable == name] for name in shown}
    courses = {name: _courses(problem, [measured[i] for i in rows[name]]) for name in shown}
    wanted = [x for each in courses.values() for course in each for x in _between(course)]
    curves = iter(problem._predicted_at(wanted, values).reshape(-1, _POINTS) if wanted else ())
    simulated = problem._predictions(values).mean
    labels = list(dict.fromkeys(x.experiment for x in wanted))
    colours = {name: COLOURS[i % len(COLOURS)] for i, name in enumerate(labels)}

    figure, axes = _panels(ax, len(shown))
    for axis, name in zip(axes, shown, strict=True):
        for course in courses[name]:
            colour, times = colours[course[0].experiment], [x.time for x in course]
            axis.plot(times, [x.value for x in course], "o", ms=3, color=colour)
            style = "-" if min(times) < max(times) else "_"
            axis.plot([x.time for x in _between(course)], next(curves), style, color=colour, lw=1.2)
        if not courses[name]:
            axis.plot(rows[name], [measured[i].value for i in rows[name]], "o", ms=3, color=INK)
            axis.plot(rows[name], simulated[rows[name]], "_", color=COLOURS[1])
            axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        low, high = axis.dataLim.intervaly
        if problem._layout.observables[name].scale != "lin" and 0 < 10 * low < high:
            axis.set_yscale("log")
        axis.set_title(name, loc="left", size="medium", parse_math=False, usetex=False)
        label(axis, "time" if courses[name] else "row of the measurements")
    entries = {"measured": Line2D([], [], color=INK, marker="o", ms=3, ls="")}
    entries["simulated"] = Line2D([], [], color=INK)
    if 1 < len(labels) <= len(COLOURS):
        entries |= {name: Line2D([], [], color=colours[name]) for name in labels}
    figure_legend(figure, entries)
    if names is None and len(shown) < len(known):
        figure.supxlabel(f"(the first {len(shown)} of {len(known)} observables)", size="medium")
    return figure


def _panels(ax: Panels, count: int) -> tuple[Figure, list[Axes]]:
    if ax is None:
        down = math.ceil(count / _MOST_ACROSS)
        across = math.ceil(count / down)
        size = (8, 4.2) if count == 1 else (3.4 * across, 0.6 + 2.7 * down)
        grid = plt.subplots(down, across, squeeze=False, figsize=size, layout="constrained")[1]
        for axis in grid.flat[count:]:
            axis.remove()
        ax = grid.flat[:count]
    return panels(ax, count)


def _courses(problem: PEtabProblem, own: list[Measurement]) -> list[list[Measurement]]:
    """One observable's measurements by the curve that they lie on, if most lie on one."""
    reads, groups = set(parts_of(problem._tables.observables[own[0].observable].formula)), {}
    for each in own:
        overrides = tuple(pair for pair in each.overrides.items() if pair[0] in reads)
        groups.setdefault((each.experiment, overrides), []).append(each)
    on_curves = sum(len(x) for x in groups.values() if len({each.time for each in x}) > 1)
    is_timed = 2 * on_curves > len(own) and all(math.isfinite(x.time) for x in own)
    return list(groups.values()) if is_timed and len(groups) <= _MOST_CURVES else []


def _between(course: list[Measurement]) -> list[Measurement]:
    """Unmeasured points along a course, more of them where it has measurements."""
    times = np.unique([x.time for x in course])
    times = np.interp(np.linspace(0, len(times) - 1, _POINTS), np.arange(len(times)), times)
    return [course[0]._replace(time=float(t), value=math.nan) for t in times]
