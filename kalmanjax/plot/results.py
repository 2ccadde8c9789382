"""Likelihood profiles, and comparisons of methods."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..model.leaves import unknown_name
from .canvas import COLOURS, INK, Panels, label, legend, panels


def profile(curve: Any, *, ax: Panels = None) -> Figure:
    """The profile likelihood from `Fit.profile`, with its interval."""
    figure, (axis,) = panels(ax, 1)
    values, heights = np.asarray(curve.values), np.asarray(curve.log_likelihood)
    ends = np.clip([curve.lower, curve.upper], values.min(), values.max())
    entries = {
        "profile": axis.plot(values, heights, "o-", color=COLOURS[0], ms=3)[0],
        f"interval {curve.lower:.4g} to {curve.upper:.4g}": axis.axvspan(
            *ends, color=COLOURS[0], alpha=0.15, linewidth=0
        ),
    }
    label(axis, curve.name, "log-likelihood")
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
