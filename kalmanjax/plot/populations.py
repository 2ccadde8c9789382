"""A fit to many subjects: each one's curve, the goodness of fit, and a visual predictive check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

from ..inference.arguments import checked_key
from ..learning.population.cohort import Cohort
from ..learning.population.drawing import replicates
from ..learning.result import Fit
from ..learning.subjects import smoothed
from ..model import ODE, Data
from ..model.leaves import as_count, check_level, unknown_name
from .canvas import COLOURS, INK, Names, Panels, chosen, figure_legend, label, panels
from .grid import grid, shown
from .layers import Layer, dot_size, draw, output_layer, time_axis

_POINTS = 300
_PERCENTILES = (5, 50, 95)
# A bin with fewer measurements says little of its outer percentiles.
_USUAL_BIN, _FEWEST_IN_A_BIN, _MOST_BINS = 20, 10, 12

Subjects = Data | Sequence[Data] | None


def _subjects(fit: Any, data: Subjects) -> tuple[list[Data], tuple[Any, ...]]:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected the result of kj.fit, but got {type(fit).__name__}")
    return fit._roster.labelled(data, "this plot")


def curves(cohort: Cohort) -> list[Any]:
    """Each subject's smoothed estimate: for an ODE, at many times from its first dose on."""
    at = None
    if isinstance(cohort.models[0].dynamics, ODE):
        starts = [min([x.t[0], *(x.doses.t if x.doses else ())]) for x in cohort.series]
        at = [np.linspace(a, x.t[-1], _POINTS) for a, x in zip(starts, cohort.series, strict=True)]
    return smoothed(cohort, at, [None] * len(cohort.series))


def individuals(
    fit: Fit,
    data: Subjects = None,
    *,
    series: Sequence[Any] | None = None,
    names: Names = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """A small panel for each subject and output: the data, its own curve, and a typical subject's.

    Args:
        fit: A result of `fit`.
        data: The subjects, new or not. By default, those of the fit.
        series: The labels of those to show. By default, as many as fill 64 panels.
        names: The outputs to show.
        level: The probability of the band, which includes the measurement noise.
        ax: Where to draw: an axes for each output of each subject.
    """
    (every, labels), known = _subjects(fit, data), fit.model.output_names
    for name in (name for name in series or () if name not in labels):
        raise unknown_name(name, map(repr, labels), "series")
    places = range(len(labels)) if series is None else [labels.index(name) for name in series]
    labels, each = [labels[i] for i in places], len(chosen(names, known))
    every = [every[i] for i in places[: shown(len(places), each)]]
    cohort = fit._roster.cohort(every, labels[: len(every)])
    own, typical = curves(cohort), None
    if cohort.mixed is not None:
        unseen = [one.hidden(slice(None)) for one in every]
        typical = curves(Cohort.of(cohort.models, cohort.methods, unseen))

    def panel(i: int, axes: Any) -> None:
        estimate, one, (t, time) = own[i], every[i], time_axis(own[i])
        when = time_axis(one)[0] if t.dtype.kind == "M" else np.asarray(one.t)
        marks: dict[str, Any] = {
            "dots": np.asarray(one.y),
            "dot_times": when,
            "sides": one.censored,
        }
        layers = [output_layer("individual", estimate, t, level)._replace(**marks)]
        if typical is not None:
            layers.append(Layer("typical", t, typical[i].output_mean, is_forecast=True))
        draw(layers, known, names, level, time, axes)

    return grid(labels, each, panel, ax)


def goodness_of_fit(
    fit: Fit, data: Subjects = None, *, names: Names = None, ax: Panels = None
) -> Figure:
    """For each output, the data against `PRED` and `IPRED`, and `CWRES` against time and `PRED`.

    These are the columns of `Fit.predictions`. Under a right model the dots scatter evenly about
    the grey lines, and the running median follows them. The arguments are those of `individuals`.
    """
    _subjects(fit, data)
    table, known = fit.predictions(data), fit.model.output_names
    columns = chosen(names, known)
    figure, axes = panels(ax, 4 * len(columns), 2 if len(columns) == 1 else 4, share=False)
    if ax is None:
        figure.set_size_inches((7.5, 6.5) if len(columns) == 1 else (12, 0.5 + 2.8 * len(columns)))
    titles = {"t": "time", "PRED": "population prediction", "IPRED": "individual prediction"}
    pairs, entries = (("PRED", "DV"), ("IPRED", "DV"), ("t", "CWRES"), ("PRED", "CWRES")), {}
    for i, axis in enumerate(axes):
        name, (along, up) = known[columns[i // 4]], pairs[i % 4]
        own = table[(table["output"] == name) & (table["censored"] == 0)]
        x, y = np.asarray(own[along], float), np.asarray(own[up], float)
        style: dict[str, Any] = {"ms": dot_size(len(x)), "mew": 0, "alpha": 0.6}
        entries["measurements"] = axis.plot(x, y, "o", color=COLOURS[0], **style)[0]
        if (is_shown := np.isfinite(x + y)).any():
            x, y = x[is_shown], y[is_shown]
            middles = np.array([(np.median(x[at]), np.median(y[at])) for at in _bins(x, None)])
            entries["running median"] = axis.plot(*middles.T, color=COLOURS[1], zorder=4)[0]
            ends = np.array([x.min(), x.max()])
            axis.plot(ends, ends * (up == "DV"), color="grey", lw=1, zorder=1)
        label(axis, titles[along], name if up == "DV" else f"CWRES of {name}")
    figure_legend(figure, entries)
    return figure


def _bins(x: np.ndarray, bins: Any) -> list[np.ndarray]:
    """The places in `x` of each bin."""
    if np.ndim(bins) == 1:
        edges = np.asarray(bins, float)
        if len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise ValueError(f"bins must be a number, or edges in rising order, but got {bins!r}")
        codes = np.where(x == edges[-1], len(edges) - 1, np.digitize(x, edges))
        codes = np.where(codes < len(edges), codes, 0)
    elif bins is None:
        codes = _by_visit(x)
    else:
        codes = 1 + _evenly(x, as_count(bins, "bins"))
    return [np.flatnonzero(codes == code) for code in np.unique(codes[codes > 0])]


def _evenly(x: np.ndarray, count: int) -> np.ndarray:
    """Bins that hold about as many each, and part no equal values."""
    ordered = np.sort(x)
    middles = np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right")
    return middles * count // (2 * len(x))


def _by_visit(x: np.ndarray) -> np.ndarray:
    """Samples scatter about their planned times, so a gap wider than its neighbours parts bins."""
    ordered, few = np.sort(x), _FEWEST_IN_A_BIN
    if len(np.unique(x)) <= min(len(x) / few, 2 * _MOST_BINS):
        return 1 + np.unique(x, return_inverse=True)[1]
    at = np.arange(few, len(x) - few + 1)
    beside = np.maximum(ordered[at - 1] - ordered[at - few], ordered[at + few - 1] - ordered[at])
    at = at[ordered[at] - ordered[at - 1] > beside]
    at = at if len(at) < 2 * _MOST_BINS else at[:0]
    gaps, visits = ordered[at] - ordered[at - 1], np.searchsorted(ordered[at], x, "right")
    codes, size = 1 + visits * _MOST_BINS, max(_USUAL_BIN, len(x) // _MOST_BINS)
    for i in range(len(at) + 1):
        own = x[visits == i]
        if np.ptp(own) > gaps[max(i - 1, 0) : i + 1].max(initial=0):
            codes[visits == i] += _evenly(own, max(len(own) // size, 1))
    return codes


def predictive_check(
    fit: Fit,
    data: Subjects = None,
    *,
    key: PRNGKeyArray | None = None,
    runs: int = 200,
    bins: int | Sequence[float] | None = None,
    corrected: bool = False,
    names: Names = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """A visual predictive check: the data's 5th, 50th and 95th percentiles over time, and bands
    for where they lie in studies that are simulated with the same design.

    Simulated values are cut off at any limit of the data, whose censored values count as that.

    Args:
        fit: A result of `fit`.
        data: The subjects. By default, those of the fit.
        key: The source of randomness.
        runs: The number of simulated studies.
        bins: How many stretches of time, or their edges. By default they follow the visits.
        corrected: Scale each value by its bin's median `PRED` over its own (Bergstrand and others,
            2011). That suits subjects whose doses or covariates differ.
        names: The outputs to show.
        level: The bands' probability.
        ax: Where to draw.
    """
    (series, labels), known = _subjects(fit, data), fit.model.output_names
    key, runs = checked_key(key, "predictive_check"), as_count(runs, "runs", 2)
    check_level(level)
    models, mixed = fit._roster.typical(series, labels)[0], fit._roster.population[1]
    drawn = np.concatenate(replicates(models, mixed, series, runs, key), axis=1)
    t, y = (np.concatenate([getattr(one, name) for one in series]) for name in "ty")
    sides = np.concatenate([0 * one.y if one.censored is None else one.censored for one in series])
    typical = np.ones_like(y)
    if corrected:
        typical[~np.isnan(y)] = fit.predictions(data)["PRED"]
    columns = chosen(names, known)
    figure, axes = panels(ax, len(columns))
    entries = {}
    for axis, column in zip(axes, columns, strict=True):
        label(axis, y=known[column] + ", prediction-corrected" * corrected)
        if not (seen := ~np.isnan(y[:, column]) & (typical[:, column] > 0)).any():
            continue
        own, side = y[seen, column], sides[seen, column]
        limits = np.max(own[side < 0], initial=-np.inf), np.min(own[side > 0], initial=np.inf)
        values = np.clip(np.vstack([own, drawn[:, seen, column]]), *limits)
        if len(values := values[np.isfinite(values).all(axis=1)]) <= runs / 2:
            raise RuntimeError("most simulated studies fail: kj.simulate(fit, ...) tells the cause")
        entries |= _compared(axis, t[seen], values, typical[seen, column], bins, level)
    label(axes[-1], x="time")
    figure_legend(figure, entries)
    return figure


def _compared(
    axis: Any, t: np.ndarray, values: np.ndarray, typical: np.ndarray, bins: Any, level: float
) -> dict[str, Any]:
    """The first row of `values` is the data, and the others are simulated."""
    if not (parts := _bins(t, bins)):
        raise ValueError(f"no measurement lies within the bins {bins!r}")
    for at in parts:
        values[:, at] *= np.median(typical[at]) / typical[at]
    found = np.stack([np.percentile(values[:, at], _PERCENTILES, axis=1) for at in parts], axis=2)
    when, entries = [np.median(t[at]) for at in parts], {}
    style = {"ms": dot_size(len(t)), "mew": 0, "alpha": 0.35, "color": INK}
    entries["data"] = axis.plot(t, values[0], "o", **style)[0]
    for percentile, each in zip(_PERCENTILES, found, strict=True):
        is_middle, ends = (
            percentile == 50,
            np.quantile(each[1:], [(1 - level) / 2, (1 + level) / 2], 0),
        )
        what, colour = ("median", COLOURS[1]) if is_middle else ("5% and 95%", COLOURS[0])
        line = axis.plot(when, each[0], "-" if is_middle else "--", color=colour, marker=".")
        band = axis.fill_between(when, *ends, color=colour, alpha=0.25, lw=6 * (len(parts) == 1))
        entries |= {what: line[0], f"simulated {what}": band}
    return entries
