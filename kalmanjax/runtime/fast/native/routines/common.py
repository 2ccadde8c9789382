"""What the routines share: their node in the graph, and `linalg`'s guards against rounding."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..... import tolerances as tol
from ..graph import Node, Term
from ..language import Array, Number
from ..tables import ONE, ZERO, Table, noting, places

# Factors are padded in front to whole panels of variables, and a panel is a vector.
PANEL = 8
# A larger factor leaves the nearest cache, so each entry that is fetched should serve two panels.
_MOST_FOR_ONE_PANEL = 112
# Along a longer axis it pays to seek the zeros at run time, if none are known before.
LONG = 64


class Call(NamedTuple):
    """The details of a `routine`, whose one array holds its results and its working space."""

    write: Callable[..., None]  # Takes the code, the arguments, the array and the settings.
    settings: Any


def called(
    like: Table, write: Callable, settings: Any, arguments: Sequence[Term], *shapes: Sequence[int]
) -> tuple[Node, list[np.ndarray]]:
    """The node of a call, and the places of its parts of these shapes."""
    *starts, size = starts_of(*shapes)
    node = like.graph.node("routine", arguments, like.dtype, (size,), Call(write, settings))
    return node, [places(node, *part) for part in zip(shapes, starts, strict=True)]


def starts_of(*shapes: Sequence[int]) -> list[int]:
    """Where each part begins, on a whole vector, and where the last one ends."""
    return np.cumsum([0, *(padded(math.prod(shape)) for shape in shapes)]).tolist()


def padded(size: int) -> int:
    return size + -size % panel_width(1, size)


def panel_width(lanes: int, size: int) -> int:
    return max((2 * PANEL if size > _MOST_FOR_ONE_PANEL else PANEL) // lanes, 1)


def unit_lower(like: Table, node: Node, ids: np.ndarray) -> Table:
    known = np.where(np.tri(len(ids), dtype=bool), ONE * np.eye(len(ids), dtype=int), ZERO)
    return noting(like.graph, node, ids, known)


def zeros(like: Table, *shape: int) -> Table:
    return like.having(np.full(shape, ZERO))


def ends_of(rows: Table) -> tuple[int, ...]:
    """For each row, the column from which it and all the rows before it are zero."""
    own = np.max(rows.nonzero * np.arange(1, rows.shape[1] + 1), axis=1)
    return tuple(np.maximum.accumulate(own).tolist())


def reaches(ends: Sequence[int], columns: Array, step: int, count: int, spare: Array) -> Any:
    """A function that gives `ends_of` some rows, which lie side by side in `count` columns.

    A routine that XLA calls knows of no zeros. So a large one seeks them as it runs.
    """
    code = columns.code
    if min(ends) < max(ends) or count <= LONG or code.lanes > 1:
        return code.array(np.array(ends, np.int64)).__getitem__
    end = code.variable(0, np.int64)
    for j in code.loop(0, len(ends)):
        for c in code.loop(end.now, count):
            end.now = columns[c * step + j].equals(0).choose(end.now, c + 1)
        spare[j] = end.now
    return lambda j: spare[j].astype(np.int64)


def is_zero(x: Number) -> Number:
    return abs(x) < tol.NEGLIGIBLE(x)


def reciprocal(x: Number) -> Number:
    """Zero for zero."""
    return is_zero(x).choose(0, 1 / x)


def without_rounding(x: Number, magnitude: Number, share: Any = None) -> Number:
    return (abs(x) < magnitude * (tol.ROUNDING(x) if share is None else share)).choose(0, x)


def inherited_tolerance(own: Number, slope: Number, tolerance: Number) -> Number:
    return (own > 0).choose(own.at_least(slope * slope * tolerance), own)
