"""Panels, colours and labels that all plots share."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.leaves import unknown_name

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK = "#222222"
DEGREES = " (\u00b0)"
MOST_PANELS = 8

Names = str | Sequence[str] | None
Panels = Axes | Sequence[Axes] | np.ndarray | None


def panels(
    ax: Panels, count: int, columns: int = 1, share: bool = True
) -> tuple[Figure, list[Axes]]:
    """The figure, and an axes for each of `count` panels."""
    if ax is None:
        rows = -(-count // columns)
        size = (8, 4.2) if count == 1 else (8 if columns == 1 else 10, 0.8 + 2.1 * rows)
        ax = plt.subplots(rows, columns, sharex=share, figsize=size, layout="constrained")[1]
    axes = [ax] * count if isinstance(ax, Axes) else list(np.ravel(np.asarray(ax, object)))
    if len(axes) != count or not all(isinstance(each, Axes) for each in axes):
        raise ValueError(f"ax must be one matplotlib axes or {count} of them, but got {ax!r}")
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    return figure, axes


def chosen(names: Names, known: Sequence[str]) -> list[int]:
    """The positions of `names` among `known`, or of the first few. A block stands for its own."""
    if names is None:
        count = min(len(known), MOST_PANELS)
        while count < len(known) and known[count].endswith((f"_pitch{DEGREES}", f"_yaw{DEGREES}")):
            count += 1
        return list(range(count))
    names = [names] if isinstance(names, str) else names
    if not len(names):
        raise ValueError(f"names must hold at least one of {list(known)}")
    return [place for name in names for place in _places(name, known)]


def _places(name: str, known: Sequence[str]) -> list[int]:
    if name in known:
        return [known.index(name)]
    own = re.compile(
        rf"{re.escape(str(name))}(\[[\d,]+\]|(_roll|_pitch|_yaw)?{re.escape(DEGREES)})"
    )
    if not (places := [i for i, each in enumerate(known) if own.fullmatch(each)]):
        raise unknown_name(name, known, "names")
    return places


def label(ax: Axes, x: Any = None, y: Any = None) -> None:
    """Label the axes. Names are plain text, never mathtext."""
    if x is not None:
        ax.set_xlabel(str(x), parse_math=False, usetex=False)
    if y is not None:
        ax.set_ylabel(str(y), parse_math=False, usetex=False)


def figure_legend(figure: Figure, entries: dict[str, Any]) -> None:
    """One legend for all the panels, above them."""
    place = "outside upper left" if figure.get_constrained_layout() else "upper left"
    box = figure.legend(list(entries.values()), list(entries), loc=place, ncols=3, frameon=False)
    for text in box.get_texts():
        text.set(parse_math=False, usetex=False)


def legend(ax: Axes, entries: dict[str, Any]) -> None:
    """A legend above the panel, where it hides no data."""
    box = ax.legend(
        list(entries.values()),
        list(entries),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(entries), 5),
        frameon=False,
        borderaxespad=0.2,
    )
    for text in box.get_texts():
        text.set(parse_math=False, usetex=False)
