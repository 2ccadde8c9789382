"""The draws from a posterior."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..learning.posterior.result import Posterior
from .canvas import COLOURS, INK, Names, Panels, chosen, figure_legend, label, panels

_BINS = 30


def pairs(posterior: Posterior, *, names: Names = None, ax: Panels = None) -> Figure:
    """Each pair of parameters against each other, and each one's histogram for every chain.

    Divergent transitions are marked: where they gather, the sampler could not follow.

    Args:
        posterior: From `kj.sample_posterior`.
        names: Which of its `names` to show; by default the first eight.
        ax: A square grid of axes.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"expected the result of kj.sample_posterior, got {type(posterior).__name__}"
        )
    columns = chosen(names, posterior.names)
    count, diverged = len(columns), posterior._draws.diverging
    figure, axes = panels(ax, count**2, columns=count, share=False)
    if count > 1 and len(set(axes)) == 1:
        raise ValueError(f"ax must be a grid of {count} by {count} axes")
    if ax is None and count > 1:
        figure.set_size_inches(side := max(5, 1 + 1.3 * count), side)
    draws, entries = posterior._table[..., columns], {}
    for (i, j), axis in zip(np.ndindex(count, count), axes, strict=True):
        x, y = draws[..., j], draws[..., i]
        if j > i:
            axis.set_axis_off()
            continue
        if i == j:
            edges = np.histogram_bin_edges(x, _BINS)
            for chain in x:
                axis.stairs(np.histogram(chain, edges)[0], edges, color=COLOURS[0], alpha=0.7)
            axis.set_yticks([])
            axis.spines["left"].set_visible(False)
        else:
            axis.plot(x.ravel(), y.ravel(), ".", color=INK, ms=2, mew=0, alpha=0.2, rasterized=True)
            if diverged.any():
                marks = axis.plot(x[diverged], y[diverged], "x", color=COLOURS[1], ms=4)
                entries["divergent"] = marks[0]
            axis.yaxis.set_major_locator(MaxNLocator(3))
            label(axis, y=posterior.names[columns[i]] if j == 0 else None)
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.tick_params(labelbottom=i == count - 1, labelleft=j == 0, labelsize="small")
        axis.tick_params(axis="x", labelrotation=45 * (count > 3))
        label(axis, x=posterior.names[columns[j]] if i == count - 1 else None)
    if names is None and count < len(posterior.names):
        axes[1].set_title(f"The first {count} of {len(posterior.names)}: names= picks others")
    if entries:
        figure_legend(figure, entries)
    return figure
