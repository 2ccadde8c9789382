"""Lines, bands and dots over time: what most plots are made of."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.dates as mdates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from .. import tolerances as tol
from ..inference.estimate import Estimate
from ..inference.predictions.outputs import is_skewed
from .canvas import COLOURS, INK, Names, Panels, chosen, label, legend, panels

# A band this many times its usual width is that of a vague prior, and sets no axis limits.
_VAGUE = 4
_MARKS = {0: ("data", "o", 1), -1: ("below the limit", "v", 1.4), 1: ("above the limit", "^", 1.4)}


class Layer(NamedTuple):
    """Several quantities over time, a column each."""

    title: str
    t: np.ndarray
    centre: Any
    band: Any = None
    dots: Any = None
    truth: Any = None
    is_forecast: bool = False
    dot_times: np.ndarray | None = None
    # As in `Data.censored`, for each dot.
    sides: Any = None
    # For each rotation, the standard deviations of its Euler angles.
    angle_stds: Any = ()
    # The columns of angles in degrees, whose lines break where they wrap around.
    wrapped: frozenset[int] = frozenset()


def one_series(estimate: Any) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"expected the result of kj.filter or kj.smooth, got {type(estimate).__name__}"
        )
    if estimate.mean.ndim != 2:
        raise ValueError(
            f"a plot takes the rows of one series, but the means have shape {estimate.mean.shape}: "
            "take one run of a batch with jax.tree.map(lambda x: x[i], estimate)"
        )
    return estimate


def output_layer(title: str, estimate: Estimate, t: np.ndarray, level: float) -> Layer:
    """The outputs, with their intervals if the method has any."""
    centre, cov = estimate.output_mean, estimate._output_cov
    if cov is None:
        return Layer(title, t, centre)
    band, stds = estimate._output_band(level), estimate._output_space.angle_stds(centre, cov)
    if estimate._predictive is not None:
        centre = np.where(is_skewed(estimate._predictive), np.nan, centre)
    return Layer(title, t, centre, band, angle_stds=stds)


def time_axis(rows: Any) -> tuple[np.ndarray, str]:
    """The dates of an `Estimate` or `Data` if it has some, or else its times, and a label."""
    index = rows.index.to_timestamp() if hasattr(rows.index, "to_timestamp") else rows.index
    name = getattr(index, "name", None)
    if getattr(getattr(index, "dtype", None), "kind", None) == "M":
        wall = index.tz_localize(None) if hasattr(index, "tz_localize") else index
        return np.asarray(wall), str(name or "date")
    return np.asarray(rows.t), str(name) if name and np.array_equal(index, rows.t) else "time"


def mark_time(axis: Axes, t: np.ndarray, title: str) -> None:
    """Label the axis of time, with dates that do not collide and years that are whole."""
    label(axis, x=title)
    if t.dtype.kind == "M":
        axis.xaxis.set_major_locator(places := mdates.AutoDateLocator(minticks=3, maxticks=8))
        axis.xaxis.set_major_formatter(mdates.ConciseDateFormatter(places))
    elif np.array_equal(t, t.round()):
        axis.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _mark_panels(axes: Sequence[Axes], t: np.ndarray, title: str) -> None:
    """Mark the time below the last panel, and below any that has an axis of its own."""
    for axis in axes:
        if axis is axes[-1] or not axis.get_shared_x_axes().joined(axis, axes[-1]):
            mark_time(axis, t, title)


def dot_size(rows: int) -> float:
    return 4 if rows < 150 else 2.5 if rows < 600 else 1.2


def draw(
    layers: list[Layer], known: Sequence[str], names: Names, level: float, time: str, ax: Panels
) -> Figure:
    columns = chosen(names, known)
    figure, axes = panels(ax, len(columns))
    overlaid, entries = len(set(axes)) < len(axes), {}
    for position, (axis, column) in enumerate(zip(axes, columns, strict=True)):
        for layer in layers:
            colour = COLOURS[(position if overlaid else layer.is_forecast) % len(COLOURS)]
            line, *marks = _draw_column(axis, layer, column, colour, colour if overlaid else INK)
            title = f"{layer.title}, {100 * level:g}% band" if layer.band else layer.title
            entries.setdefault(known[column] if overlaid else title, line)
            entries |= dict(marks)
        label(axis, y=None if overlaid else known[column])
        level_off(axis)
    _mark_panels(axes, np.concatenate([layer.t for layer in layers]), time)
    if names is None and len(columns) < len(known):
        label(
            axes[-1], x=f"{time}   (the first {len(columns)} of {len(known)}: names= picks others)"
        )
    legend(axes[0], entries)
    return figure


def level_off(axis: Axes) -> None:
    """Draw what is constant but for rounding as a level line, and label any other in full."""
    low, high = axis.dataLim.intervaly
    size = max(abs(low), abs(high))
    if 0 < size < np.inf and high - low <= max(tol.FLAT_LINE, tol.ROUNDING()) * size:
        axis.update_datalim([(0, low - size / 20), (0, high + size / 20)], updatex=False)
        axis.autoscale_view(scalex=False)
    if isinstance(labels := axis.yaxis.get_major_formatter(), ScalarFormatter):
        labels.set_useOffset(False)


def _draw_column(axis: Axes, layer: Layer, column: int, colour: str, ink: str) -> list[Any]:
    """The line, and then the title and artist of each further mark."""
    rows, before = np.argsort(layer.t, kind="stable"), axis.dataLim.frozen()

    def line(table: Any, seams_of: Any = layer.centre) -> tuple[np.ndarray, np.ndarray]:
        """The times and the column, with a break wherever an angle wraps."""
        t, jumps = layer.t[rows], np.abs(np.diff(np.asarray(seams_of)[rows, column]))
        seams = 1 + np.flatnonzero((jumps > 180) & (column in layer.wrapped))
        return np.insert(t, seams, t[seams]), np.insert(
            np.asarray(table)[rows, column], seams, np.nan
        )

    t, centre = line(layer.centre)
    style = ("--" if layer.is_forecast else "-") + ("o" if len(t) == 1 else "")
    drawn: list[Any] = axis.plot(t, centre, style, color=colour, zorder=3)
    if layer.band:
        lower, upper = (line(end)[1] for end in layer.band)
        if len(t) == 1:
            axis.vlines(t, lower, upper, color=colour, alpha=0.3, linewidth=6)
        axis.fill_between(t, lower, upper, color=colour, alpha=0.22, linewidth=0)
        if not layer.is_forecast and (start := settled(upper - lower)):
            ends = np.r_[lower[start:], upper[start:], centre]
            ends = ends[np.isfinite(ends)]
            axis.dataLim.intervaly = min(before.y0, ends.min()), max(before.y1, ends.max())
    if layer.dots is not None and np.isfinite(dots := layer.dots[:, column]).any():
        size = dot_size(int(np.isfinite(dots).sum()))
        when = layer.t if layer.dot_times is None else layer.dot_times
        sides = np.zeros(len(dots)) if layer.sides is None else layer.sides[:, column]
        # A dense cloud of dots would hide the line.
        look = {"color": ink, "mew": 0, "zorder": 4 if size > 3 else 2}
        for side, (title, marker, scale) in _MARKS.items():
            if np.isfinite(shown := np.where(sides == side, dots, np.nan)).any():
                drawn.append((title, axis.plot(when, shown, marker, ms=scale * size, **look)[0]))
    if layer.truth is not None and np.isfinite(layer.truth[:, column]).any():
        drawn.append(
            ("truth", axis.plot(*line(layer.truth, layer.truth), ":", color=ink, zorder=5)[0])
        )
    return drawn


def settled(widths: np.ndarray) -> int:
    """The first row whose band is not far wider than usual."""
    finite = widths[np.isfinite(widths)]
    return int(np.argmax(widths <= _VAGUE * np.median(finite))) if finite.any() else 0
