"""Many series side by side: small panels on shared scales, under one legend."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .canvas import Panels, figure_legend, label, panels

MOST_PANELS, _MOST_ACROSS = 64, 8


def shown(count: int, each: int) -> int:
    """How many of so many series fit, with `each` panels for every one."""
    return min(count, max(MOST_PANELS // each, 1))


def grid(
    labels: Sequence[Any], each: int, draw: Callable[[int, Any], Any], ax: Panels = None
) -> Figure:
    """`draw(i, axes)` draws series `i` on a column of `each` panels, as it would by itself."""
    count = shown(len(labels), each)
    if ax is None:
        figure, columns, across = _laid_out(count, each)
    else:
        figure, axes = panels(ax, count * each)
        columns, across = np.reshape(np.array(axes, object), (count, each)), 0
    entries, plain = {}, {"parse_math": False, "usetex": False}
    for i, column in enumerate(columns):
        draw(i, column)
        column[0].set_title(str(labels[i]), loc="left", size="small", pad=2, **plain)
        for box in filter(None, (axis.get_legend() for axis in column)):
            entries |= {x.get_text(): y for x, y in zip(box.texts, box.legend_handles, strict=True)}
            box.remove()
    if across:
        more = f"   (the first {count} of {len(labels)} series)" if count < len(labels) else ""
        figure.supxlabel(columns[0, -1].get_xlabel() + more, size="medium", **plain)
        _align(columns, across)
    figure_legend(figure, entries)
    return figure


def _laid_out(count: int, each: int) -> tuple[Figure, np.ndarray, int]:
    """The figure, a column of axes for each series, and how many stand side by side."""
    down = math.ceil(count / min(math.ceil(math.sqrt(count * each)), _MOST_ACROSS))
    across = math.ceil(count / down)
    scale = 1.5 if across < 4 else 1
    size = max(0.6 + 1.6 * scale * across, 6), 1 + 1.3 * scale * down * each
    figure, axes = plt.subplots(
        down * each, across, squeeze=False, figsize=size, layout="constrained"
    )
    columns = axes.reshape(down, each, across).swapaxes(1, 2).reshape(-1, each)
    for axis in columns[count:].flat:
        axis.remove()
    return figure, columns[:count], across


def _align(columns: np.ndarray, across: int) -> None:
    """One scale for each quantity, and one for time unless the series differ much in length."""
    spans = np.array([column[-1].get_xlim() for column in columns])
    whole = spans.min(), spans.max()
    is_shared = np.ptp(spans, axis=1).min() > np.ptp(whole) / 2
    for row in columns.T:
        heights = np.array([axis.get_ylim() for axis in row])
        for i, axis in enumerate(row):
            axis.set(xlim=whole if is_shared else spans[i], ylim=(heights.min(), heights.max()))
            has_times = axis is columns[i, -1] and (i + across >= len(row) or not is_shared)
            axis.tick_params(labelsize="small", labelbottom=has_times, labelleft=i % across == 0)
            label(axis, "", None if i % across == 0 else "")
            for locator in (axis.xaxis.get_major_locator(), axis.yaxis.get_major_locator()):
                if isinstance(locator, MaxNLocator):
                    locator.set_params(nbins=4)
