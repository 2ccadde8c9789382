"""The likelihood around a fit, and where its starts have led."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullFormatter

from ..learning.estimates import reached_the_best
from ..learning.result import Fit
from ..learning.uncertainty.surface import Surface, surface
from .canvas import COLOURS, INK, Panels, label, legend, panels

# Falls in log-likelihood. The third bounds a 95% region of two values.
_FALLS = (0.5, 1.5, 3, 6, 12, 25, 50, 100)


def _height_name(fit: Any) -> str:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected the result of kj.fit, but got {type(fit).__name__}")
    return fit._quantity


def tuning(
    fit: Fit,
    names: str | Sequence[str] | None = None,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    ax: Panels = None,
) -> Figure:
    """The likelihood over one or two estimates, with the fit marked. The grid runs as one batch.

    The others are held at their estimates, so the peak is narrower than that of `Fit.profile`.
    Where the model fails, the plot is blank.

    Args:
        fit: A result of `fit` or `least_squares`.
        names: One or two of `fit.names`. By default the first two, with variances first.
        ranges: The lowest and highest value, by name. By default, four standard errors each way.
        points: How many values of each to try: 101 of one, or 41 of each of two.
        ax: Where to draw.
    """
    height = _height_name(fit)
    found = surface(fit._required_record("kj.plot.tuning"), names, ranges, points)
    if not np.isfinite(found.heights).any():
        raise ValueError("the model fails all over these ranges")
    figure, (axis,) = panels(ax, 1)
    for each, side in zip(found.axes, "xy", strict=False):
        if each.is_log:
            axis.set(**{f"{side}scale": "log"})
            getattr(axis, f"{side}axis").set_minor_formatter(NullFormatter())
    entries = (_curve if len(found.axes) == 1 else _contours)(axis, found, height)
    place = *(each.estimate for each in found.axes), found.top
    (mark,) = axis.plot(*place[:2], "o", color=COLOURS[1], mec="white", ms=8, clip_on=False)
    legend(axis, {"fit" if fit.converged else "fit (not converged)": mark} | entries)
    return figure


def _curve(axis: Axes, found: Surface, height: str) -> dict[str, Any]:
    heights = np.where(np.isfinite(found.heights), found.heights, np.nan)
    axis.plot(found.axes[0].values, heights, color=COLOURS[0])
    # One steep side must not flatten the peak.
    top = max(np.nanmax(heights), found.top)
    if np.nanmin(heights) < (floor := min(top - 25, np.nanmedian(heights))):
        axis.set_ylim(floor, top + (top - floor) / 20)
    label(axis, found.axes[0].name, height)
    return {}


def _contours(axis: Axes, found: Surface, height: str) -> dict[str, Any]:
    (across, up), top = found.axes, max(found.heights.max(), found.top)
    falls = np.ma.masked_invalid(top - found.heights.T)
    grid, levels = (across.values, up.values, falls), (0, *_FALLS)
    shades = [(0, 0.447, 0.698, share) for share in np.linspace(0.95, 0.06, len(levels))]
    filled = axis.contourf(*grid, levels, colors=shades, extend="max")
    bar = axis.figure.colorbar(filled, ax=axis, ticks=levels, format="%g")
    bar.set_label(f"fall in {height} from {top:.6g}")
    label(axis, across.name, up.name)
    if not falls.min() < _FALLS[2] < falls.max():
        return {}
    axis.contour(*grid, [_FALLS[2]], colors=INK, linewidths=0.8, linestyles="--")
    return {"95% region, with the rest held": Line2D([], [], color=INK, lw=0.8, linestyle="--")}


def starts(fit: Fit, *, ax: Panels = None) -> Figure:
    """How far below the best each start of a fit ended, in order.

    A long first step shows that the maximum is easily found. Each later step is a local maximum.
    """
    height = _height_name(fit)
    if not len(fit.starts):
        raise ValueError("this fit was saved without its starts: fit again")
    falls, ranks = fit.starts[0] - fit.starts, np.arange(1, len(fit.starts) + 1)
    figure, (axis,) = panels(ax, 1)
    is_best, ran, entries = reached_the_best(fit.starts), np.isfinite(falls), {}
    axis.set_yscale("symlog", linthresh=1)
    # Those that have no value lie on the upper edge.
    heights = np.where(ran, falls, edge := 4 * falls[ran].max() + 1.5)
    for name, shown, marker, colour in (
        ("reached the best value", is_best, "o", COLOURS[0]),
        ("ended lower", ran & ~is_best, "o", COLOURS[1]),
        ("could not run", ~ran, "x", INK),
    ):
        if shown.any():
            (dots,) = axis.plot(
                ranks[shown], heights[shown], marker, color=colour, ms=4, clip_on=False
            )
            entries[f"{shown.sum()} {name}"] = dots
    axis.set_ylim(-0.1, edge)
    axis.yaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label(axis, "start, from the best to the worst", f"fall in {height}")
    legend(axis, entries)
    return figure
