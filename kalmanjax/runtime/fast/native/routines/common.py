"""What the routines share: their node in the graph, and `linalg`'s guards against rounding."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..... import tolerances as tol
from ..graph import Node, Term
from ..language import Number
from ..tables import ONE, ZERO, Table, noting, places

# Factors are padded in front to whole panels of variables, and a panel is a vector.
PANEL = 8
# With fewer variables, a factorisation is quicker written out.
FEWEST_VARIABLES = 7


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
    return size + -size % PANEL


def panel_width(lanes: int) -> int:
    return max(PANEL // lanes, 1)


def unit_lower(like: Table, node: Node, ids: np.ndarray) -> Table:
    known = np.where(np.tri(len(ids), dtype=bool), ONE * np.eye(len(ids), dtype=int), ZERO)
    return noting(like.graph, node, ids, known)


def zeros(like: Table, *shape: int) -> Table:
    return like.having(np.full(shape, ZERO))


def ends_of(rows: Table) -> tuple[int, ...]:
    """For each row, the column from which it and all the rows before it are zero."""
    own = np.max(rows.nonzero * np.arange(1, rows.shape[1] + 1), axis=1)
    return tuple(np.maximum.accumulate(own).tolist())


def is_zero(x: Number) -> Number:
    return abs(x) < tol.NEGLIGIBLE(x)


def reciprocal(x: Number) -> Number:
    """Zero for zero."""
    return is_zero(x).choose(0, 1 / x)


def without_rounding(x: Number, magnitude: Number, share: Any = None) -> Number:
    return (abs(x) < magnitude * (tol.ROUNDING(x) if share is None else share)).choose(0, x)


def inherited_tolerance(own: Number, slope: Number, tolerance: Number) -> Number:
    return (own > 0).choose(own.at_least(slope * slope * tolerance), own)
