"""Innovations, likelihood profiles, and comparisons of methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from ..analysis.diagnostics import Diagnostics
from ..analysis.diagnostics.probes import whitened
from ..analysis.diagnostics.statistics import autocorrelation
from ..inference.estimate import Estimate
from ..model.leaves import unknown_name
from .canvas import COLOURS, INK, Names, Panels, chosen, label, legend, panels
from .layers import dot_size, mark_time, one_series, time_axis

_MOST_LAGS = 20


def innovations(
    result: Diagnostics | Estimate, *, names: Names = None, level: float = 0.95, ax: Panels = None
) -> Figure:
    """Three panels for each output: its standardised innovations over time, their
    autocorrelation, and their quantiles against a Gaussian's.

    Under a right model, a share `level` of the dots and bars lies between the dashed lines. A
    single `ax` gets the first panel alone.
    """
    estimate = result.estimate if isinstance(result, Diagnostics) else result
    t, time = time_axis(one_series(estimate))
    white = result.standardised if isinstance(result, Diagnostics) else np.asarray(whitened(result))
    columns = chosen(names, estimate._output_space.tangent_names)
    figure, axes = panels(ax, 3 * len(columns), columns=3, share=False)
    bound = float(special.ndtri((1 + level) / 2))
    dashed = {"color": INK, "linestyle": "--", "lw": 0.8}
    entries = {}
    for position, column in enumerate(columns):
        over_time, by_lag, quantiles = axes[3 * position : 3 * position + 3]
        colour, values = COLOURS[position % len(COLOURS)], white[:, column]
        (dots,) = over_time.plot(t, values, "o", color=colour, ms=dot_size(len(t)), mew=0)
        for side in (-bound, bound):
            over_time.axhline(side, **dashed)
        alone = over_time is by_lag
        name = estimate._output_space.tangent_names[column]
        name = "innovation" if alone and len(columns) > 1 else name
        label(over_time, y=f"{name}, error / sd")
        mark_time(over_time, t, time)
        if alone and len(columns) > 1:
            entries[estimate._output_space.tangent_names[column]] = dots
            legend(over_time, entries)
        values = values[np.isfinite(values)]
        if alone or len(values) < 4 or np.ptp(values) == 0:
            continue
        correlations = autocorrelation(values, min(_MOST_LAGS, len(values) // 2))
        by_lag.bar(np.arange(1, len(correlations) + 1), correlations, color=colour)
        by_lag.xaxis.set_major_locator(MaxNLocator(integer=True))
        for side in (-bound, bound):
            by_lag.axhline(side / np.sqrt(len(values)), **dashed)
        label(by_lag, "lag", "autocorrelation")
        expected = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        quantiles.plot(expected, np.sort(values), "o", color=colour, ms=2)
        quantiles.axline((0, 0), slope=1, **dashed)
        label(quantiles, "Gaussian quantile", "error / sd")
    return figure


def profile(curve: Any, *, ax: Panels = None) -> Figure:
    """The curve from `Fit.profile`, with its interval and the height at which that ends."""
    figure, (axis,) = panels(ax, 1)
    values, heights = np.asarray(curve.values), np.asarray(curve.log_likelihood)
    ends = np.clip([curve.lower, curve.upper], values.min(), values.max())
    entries = {
        "profile": axis.plot(values, heights, "o-", color=COLOURS[0], ms=3)[0],
        f"interval {curve.lower:.4g} to {curve.upper:.4g}": axis.axvspan(
            *ends, color=COLOURS[0], alpha=0.15, linewidth=0
        ),
    }
    if np.isfinite(cutoff := getattr(curve, "cutoff", np.nan)):
        line = axis.axhline(cutoff, color=INK, linestyle="--", lw=0.8)
        entries[f"{100 * curve.level:g}% cut-off"] = line
    label(axis, curve.name, getattr(curve, "quantity", "log-likelihood"))
    legend(axis, entries)
    return figure


def comparison(
    experiment: Any, *, scores: str | Sequence[str] = "rmse", ax: Panels = None
) -> Figure:
    """The scores in an `Experiment` or its table, with two Monte Carlo errors either way."""
    table = experiment.to_dataframe() if hasattr(experiment, "to_dataframe") else experiment
    scores = [scores] if isinstance(scores, str) else scores
    names = [
        ", ".join(map(str, row)) if isinstance(row, tuple) else str(row) for row in table.index
    ]
    names = [
        f"{name} ({failed:.1%} failed)" if failed else name
        for name, failed in zip(names, table["failed"], strict=True)
    ]
    figure, axes = panels(ax, len(scores), columns=len(scores), share=False)
    if ax is None:
        figure.set_size_inches(3 + 3 * len(scores), 1.2 + 0.35 * len(names))
    for axis, score in zip(axes, scores, strict=True):
        if score not in table:
            raise unknown_name(score, table.columns, "scores")
        errors, rows = 2 * table.get(f"{score}_se", 0.0), np.arange(len(names))
        axis.errorbar(table[score], rows, xerr=errors, fmt="o", color=COLOURS[0], ecolor=INK)
        shown = names if axis is axes[0] else [""] * len(names)
        axis.set_yticks(rows, shown, parse_math=False, usetex=False)
        axis.set_ylim(len(names) - 0.5, -0.5)
        axis.grid(axis="y", alpha=0.3)
        axis.locator_params(axis="x", nbins=4)
        label(axis, x=score)
    return figure
