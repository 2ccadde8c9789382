"""Past forecasts beside what happened."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..analysis.backtests.result import Backtest
from ..core.trees import taken
from .canvas import MOST_PANELS, Names, Panels, chosen, label, panels
from .layers import draw, output_layer, time_axis
from .rotations import as_angles, shown_names


def backtest(
    result: Backtest,
    *,
    steps: int | Sequence[int] | None = None,
    names: Names = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """The data, and what was forecast for each row so many steps before, with its band.

    Args:
        result: From `kj.backtest`.
        steps: Which steps ahead get a panel; by default the first and the last.
        names: The outputs to show; by default the first few.
        level: The bands' probability.
        ax: Where to draw: for each output in turn, an axes for each of `steps`.
    """
    if not isinstance(result, Backtest):
        raise TypeError(f"expected the result of kj.backtest, got {type(result).__name__}")
    (ahead, y, censored), (t, time) = result._scored, time_axis(result)
    counts = sorted({1, result.steps}) if steps is None else np.atleast_1d(steps).tolist()
    if not counts or not set(counts) <= set(range(1, result.steps + 1)):
        raise ValueError(f"steps must be from 1 to {result.steps}, but got {steps!r}")
    space, known = ahead._output_space, shown_names(ahead._output_space)
    columns = chosen(names, known)[: None if names else max(MOST_PANELS // len(counts), 1)]
    figure, axes = panels(ax, len(columns) * len(counts))
    sides = None if censored is None else np.asarray(censored)
    for place, count in enumerate(counts):
        rows = slice(result.start - 1, len(t) - count)
        own = taken(ahead, (rows, count - 1))
        layer = output_layer("forecast", own, t[rows.start + count :], level)
        layer = layer._replace(is_forecast=True, dots=np.asarray(y), dot_times=t, sides=sides)
        shown, own_axes = [known[i] for i in columns], axes[place :: len(counts)]
        draw(as_angles([layer], space, level), known, shown, level, time, own_axes)
        for axis, name in zip(own_axes, shown, strict=True):
            label(axis, y=f"{name}\n{count} step{'s' * (count > 1)} ahead")
    for axis in axes[1:]:
        if axis is not axes[0] and (box := axis.get_legend()) is not None:
            box.remove()
    for axis in axes[:-1]:
        if axis is not axes[-1] and axis.get_shared_x_axes().joined(axis, axes[-1]):
            axis.set_xlabel("")
    return figure
