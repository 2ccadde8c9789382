"""One state against another: phase portraits, and tracks with their ellipses."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from ..inference.estimate import Estimate
from ..linalg import dense
from ..model import Model
from ..model.leaves import as_count, as_number, check_level
from ..model.spaces.groups import SE2, SE3
from .canvas import COLOURS, INK, Names, Panels, chosen, label, legend, panels
from .dots import checked_truth, measured, state_dots
from .layers import dot_size, one_series, settled


def phase(
    estimate: Estimate, *, names: Names = None, truth: Any = None, ax: Panels = None
) -> Figure:
    """One state against another: the two in `names`, or the first two."""
    columns = chosen(names, one_series(estimate).state_names)
    if len(columns) < 2 or (names is not None and len(columns) > 2):
        raise ValueError(f"a phase portrait needs two of the states {estimate.state_names}")
    figure, axis, entries = _path(estimate, columns[:2], truth, None, ax)
    legend(axis, entries)
    return figure


def track(
    estimate: Estimate,
    *,
    names: Names = None,
    model: Model | None = None,
    truth: Any = None,
    level: float = 0.95,
    ellipses: int = 20,
    magnify: float = 1.0,
    ax: Panels = None,
) -> Figure:
    """A position as seen from above, to scale, with ellipses of its uncertainty.

    Args:
        estimate: From `filter`, `smooth` or `forecast`.
        names: Two states, or a block, whose first two entries are shown. By default it is the
            block `position`, or the first pose, or else the first two states.
        model: As in `states`.
        truth: As in `states`.
        level: The probability of each ellipse.
        ellipses: How many to draw, at even times. The largest is among them.
        magnify: Draw them so many times too large, for a track that dwarfs them.
        ax: Where to draw.
    """
    space = one_series(estimate)._space
    check_level(level)
    count, size = as_count(ellipses, "ellipses", 0), as_number(magnify, "magnify", 0, ends="()")
    blocks = dict(zip(space.keys or (), space.blocks, strict=False))
    poses = [key for key, block in blocks.items() if isinstance(block.space, SE2 | SE3)]
    usual = "position" if "position" in blocks else next(iter(poses), None)
    pair = chosen(usual if names is None else names, space.names)
    if len(pair) < 2 or (len(pair) > 2 and not isinstance(names, str | None) and len(names) > 1):
        raise ValueError(f"a track needs a block, or two of the states {space.names}")
    figure, axis, entries = _path(estimate, pair[:2], truth, model, ax)
    if ax is None:
        wide, high = np.maximum(axis.dataLim.size, np.finfo(float).tiny)
        figure.set_size_inches(8, 1.5 + 7 * min(max(high, wide / 4), wide) / wide)
    if count and estimate.has_covariance:
        title = f"{100 * level:g}% ellipses" + f", {magnify:g} times as large" * (magnify != 1)
        # The squared radius that holds `level` of a Gaussian in the plane is -2 log(1 - level).
        reach = float(size) * np.sqrt(-2 * np.log1p(-level))
        for ellipse in _ellipses(estimate, pair[:2], count, reach):
            entries[title] = axis.add_patch(ellipse)
    axis.set_aspect("equal", adjustable="datalim")
    axis.autoscale_view()
    legend(axis, entries)
    return figure


def _ellipses(estimate: Estimate, pair: list[int], count: int, reach: float) -> list[Ellipse]:
    t, widths = np.asarray(estimate.t), np.hypot(*np.asarray(estimate._entry_std)[:, pair].T)
    # That of a vague prior would hide the track.
    rows = settled(widths) + np.flatnonzero(np.isfinite(widths[settled(widths) :]))
    if not len(rows):
        return []
    marks = np.linspace(t[rows].min(), t[rows].max(), count)
    picked = rows[np.abs(t[rows][None] - marks[:, None]).argmin(axis=1)]
    widest = rows[widths[rows].argmax()]
    picked[np.abs(t[picked] - t[widest]).argmin()] = widest
    picked = np.unique(picked)
    means, covs = estimate.mean[picked], dense(jax.tree.map(lambda x: x[picked], estimate._cov))
    covs = np.asarray(jax.vmap(estimate._space.entry_cov)(means, covs))[:, pair][:, :, pair]
    found = []
    for centre, cov in zip(np.asarray(means)[:, pair], covs, strict=True):
        variances, axes = np.linalg.eigh(cov)
        width, height = 2 * reach * np.sqrt(np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
        look = {"facecolor": (COLOURS[0], 0.15), "edgecolor": COLOURS[0], "linewidth": 0.6}
        found.append(Ellipse(tuple(centre), width, height, angle=angle, **look))
    return found


def _path(
    estimate: Estimate, pair: list[int], truth: Any, model: Model | None, ax: Panels
) -> tuple[Figure, Axes, dict[str, Any]]:
    truth = checked_truth(truth, len(estimate.mean), estimate.state_names)
    figure, (axis,) = panels(ax, 1)
    x, y = np.asarray(estimate.mean)[:, pair].T
    entries = {
        "estimate": axis.plot(x, y, color=COLOURS[0])[0],
        "start": axis.plot(x[0], y[0], "o", color=COLOURS[1], zorder=4)[0],
    }
    dots = state_dots(estimate, measured(estimate), model)[:, pair]
    if count := int(np.isfinite(dots).all(axis=1).sum()):
        entries["data"] = axis.plot(*dots.T, "o", color=INK, ms=dot_size(count), mew=0)[0]
    if truth is not None:
        entries["truth"] = axis.plot(*truth[:, pair].T, ":", color=INK)[0]
    label(axis, *(estimate.state_names[column] for column in pair))
    return figure, axis, entries
