"""A large array as a table that says, for each entry, what it is or where it lies in memory.

Slicing, stacking or transposing an array only rearranges its table, and every zero stays known.
Numbers are copied once a loop needs them in an order that no buffer has.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .algebra import load
from .graph import INDEX, Graph, Node, Term

# An id is negative for a constant, a scalar node's order, or `PLACE * an array's order + position`.
ZERO, MINUS_ZERO, ONE, PLACE = -1, -2, -3, 2**32
# A loop along a shorter axis would leave most of a vector idle.
_SHORTEST_ROW = 4


class Table:
    """The ids of an array's entries."""

    def __init__(self, graph: Graph, ids: Any, dtype: Any) -> None:
        self.graph, self.ids, self.dtype = graph, np.asarray(ids, np.int64), np.dtype(dtype)
        self.shape, self.size, self.ndim = self.ids.shape, self.ids.size, self.ids.ndim

    def having(self, ids: Any) -> "Table":
        return Table(self.graph, ids, self.dtype)

    def __getitem__(self, index: Any) -> "Table":
        return self.having(self.ids[index])

    @property
    def T(self) -> "Table":
        return self.having(self.ids.T)

    @functools.cached_property
    def known(self) -> np.ndarray:
        """The id of each constant entry, also if it lies in memory, and zero for the others."""
        known, owners = np.array(np.minimum(self.ids, 0)), self.ids // PLACE
        for order in arrays_in(owners):
            if (contents := self.graph.nodes[order].known) is not None:
                own = owners == order
                known[own] = contents[self.ids[own] % PLACE]
        return known

    @property
    def resolved(self) -> np.ndarray:
        """Ids that are equal for equal constants."""
        return np.where(self.known < 0, self.known, self.ids)

    @property
    def nonzero(self) -> np.ndarray:
        return (self.known != ZERO) & (self.known != MINUS_ZERO)

    @property
    def in_registers(self) -> np.ndarray:
        return (self.ids > 0) & (self.ids < PLACE)

    def terms(self) -> list[Term]:
        graph, kind = self.graph, self.dtype.type

        def term(id: int) -> Term:
            if id < 0:
                return kind(graph.constants[~id])
            order, position = divmod(id, PLACE)
            return load(graph, graph.nodes[order], INDEX(position)) if order else graph.nodes[id]

        return list(map(term, self.resolved.ravel().tolist()))

    def values(self) -> np.ndarray:
        """The numbers of a table of constants."""
        ids, places = np.unique(self.known, return_inverse=True)
        numbers = [self.dtype.type(self.graph.constants[~id]) for id in ids.tolist()]
        return np.array(numbers, self.dtype)[places].reshape(self.shape)


def arrays_in(owners: np.ndarray) -> list[int]:
    """The distinct positive numbers, of which there are few."""
    found = []
    while (last := int(owners.max(initial=0))) > 0:
        found.append(last)
        owners = owners[owners < last]
    return found


def id_of(graph: Graph, term: Term) -> int:
    if type(term) is Node:
        if term.name == "load" and type(term.arguments[1]) is not Node:
            return term.arguments[0].order * PLACE + int(term.arguments[1]) + term.details
        return term.order
    if term == 0 or term == 1:
        return ONE if term else MINUS_ZERO if math.copysign(1, term) < 0 else ZERO
    id = graph.constant_ids.setdefault((term.dtype, term.tobytes()), ~len(graph.constants))
    if id == ~len(graph.constants):
        graph.constants.append(term)
    return id


def table(graph: Graph, value: Any, dtype: Any) -> Table:
    """The table of any value."""
    if isinstance(value, Table):
        return value
    if type(value) is Node:
        return Table(graph, places(value, value.shape) if value.shape else value.order, dtype)
    if value.dtype == object:
        ids = np.array([id_of(graph, term) for term in value.flat], np.int64)
        return Table(graph, ids.reshape(value.shape), dtype)
    numbers = np.asarray(value).ravel()
    bits, where = np.unique(numbers.view(f"u{numbers.itemsize}"), return_inverse=True)
    ids = np.array([id_of(graph, number) for number in bits.view(numbers.dtype)], np.int64)
    return Table(graph, ids[where].reshape(value.shape), dtype)


def places(array: Node, shape: Sequence[int], start: int = 0) -> np.ndarray:
    """The ids of a stretch of an array."""
    return array.order * PLACE + start + np.arange(math.prod(shape)).reshape(shape)


def noting(graph: Graph, array: Node, ids: np.ndarray, known: np.ndarray) -> Table:
    """The table of these places in `array`, some of which are `known` to hold constants."""
    if known.any():
        if array.known is None:
            array.known = np.zeros(math.prod(array.shape), np.int64)
        array.known[ids % PLACE] = known
    return Table(graph, ids, array.dtype)


class Layout:
    """The details of a `whole`: for each entry, the argument that has it, and where.

    The constants are one more argument, after the others.
    """

    def __init__(self, sources: np.ndarray, positions: np.ndarray, constants: np.ndarray) -> None:
        self.sources, self.positions, self.constants = sources, positions, constants
        self._key = sources.tobytes(), positions.tobytes(), constants.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key


def stored(x: Table) -> Term:
    """One term for all the entries, in their order."""
    graph, ids = x.graph, x.ids.ravel()
    if not x.shape:
        return x.terms()[0]
    if x.known.all():
        return x.values()
    if ids[0] >= PLACE:
        array = graph.nodes[ids[0] // PLACE]
        if array.shape == x.shape and np.array_equal(x.ids, places(array, x.shape)):
            return array
    is_constant, positions = ids < 0, np.where(ids >= PLACE, ids % PLACE, 0)
    orders = np.where(ids >= PLACE, ids // PLACE, np.where(is_constant, PLACE, ids))
    orders, sources = np.unique(orders, return_inverse=True)
    positions[is_constant] = np.arange(is_constant.sum())
    layout = Layout(sources, positions, x.having(ids[is_constant]).values())
    arguments = [graph.nodes[order] for order in orders.tolist() if order < PLACE]
    return graph.node("whole", arguments, x.dtype, x.shape, layout)


class View(NamedTuple):
    """Entry `i` lies at `offset + strides @ i` of an array, plus `rows[i[0]]` if there are any."""

    offset: int
    strides: tuple[int, ...]
    rows: tuple[int, ...] | None = None

    @staticmethod
    def dense(shape: Sequence[int]) -> "View":
        return View(0, tuple(math.prod(shape[i + 1 :]) * (n > 1) for i, n in enumerate(shape)))

    def positions(self, shape: Sequence[int]) -> np.ndarray:
        total = np.array(self.offset)
        for length, stride in zip(shape, self.strides, strict=True):
            total = total[..., None] + stride * np.arange(length)
        return total if self.rows is None else (total.T + self.rows).T


def without_repeats(tables: Sequence[Table]) -> list[Table]:
    """The tables, cut to length one along each axis on which none of them changes."""
    for axis in range(tables[0].ndim):
        first = (*[slice(None)] * axis, slice(1))
        if all(x.ids.strides[axis] == 0 or (x.ids == x.ids[first]).all() for x in tables):
            tables = [x[first] for x in tables]
    return list(tables)


def as_it_lies(x: Table) -> tuple[Term, View] | None:
    """The array that holds these entries at even steps, if there is one."""
    order, offset = divmod(first := int(x.ids.flat[0]), PLACE)
    if order <= 0:
        return None
    steps = (x.ids.flat[unit] - first for unit in View.dense(x.shape).strides)
    view = View(offset, tuple(map(int, steps)))
    if max(map(abs, view.strides), default=0) >= PLACE // 2:
        return None
    is_even = np.array_equal(view.positions(x.shape), x.ids - order * PLACE)
    return (x.graph.nodes[order], view) if is_even else None


def viewed(x: Table) -> tuple[Term, View]:
    """A scalar, or an array with a step of one or none along the last axis."""
    (x,) = without_repeats([x])
    if x.size == 1:
        return x.terms()[0], View(0, (0,) * x.ndim)
    found = as_it_lies(x)
    if found is not None and found[1].strides[-1] in (0, 1):
        return found
    if x.ndim > 1 and (found := as_it_lies(x[:1])) is not None and found[1].strides[-1] in (0, 1):
        # Rows that are whole but in another order, as after a roll.
        rows = (x.ids - x.ids[:1]).reshape(len(x.ids), -1)
        if (rows == rows[:, :1]).all() and (x.ids // PLACE == found[0].order).all():
            return found[0], found[1]._replace(rows=tuple(rows[:, 0].tolist()))
    return stored(x), View.dense(x.shape)


def in_rows(x: Table) -> tuple[Term, View]:
    """An array with a step of one along the last axis."""
    found = as_it_lies(x)
    if found is not None and (found[1].strides[-1] == 1 or x.shape[-1] == 1):
        return found
    return stored(x), View.dense(x.shape)


def in_any_order(x: Table) -> tuple[Term, View]:
    """An array with any steps."""
    if (found := as_it_lies(x)) is not None:
        return found
    order = loop_order([x])
    ids = x.ids.transpose(order)
    strides = np.array(View.dense(ids.shape).strides)[np.argsort(order)]
    return stored(x.having(ids)), View(0, tuple(strides.tolist()))


def adjacent(x: Table, axis: int) -> int:
    """How many entries lie in memory just after their neighbour along this axis."""
    ids = np.moveaxis(x.ids, axis, 0)
    return int(np.count_nonzero((np.abs(ids[1:] - ids[:-1]) == 1) & (ids[1:] >= PLACE)))


def loop_order(tables: Sequence[Table]) -> tuple[int, ...]:
    """The axes, with that one last along which most of the entries lie.

    By default it is the first: that of a batch, or the variables of a factor.
    """
    shape = tables[0].shape
    axes = [axis for axis, length in enumerate(shape) if length >= min(_SHORTEST_ROW, max(shape))]
    if len(axes) > 1:
        large = [x for x in tables if sum(n > 1 for n in without_repeats([x])[0].shape) > 1]
        axes.sort(key=lambda axis: -sum(adjacent(x, axis) for x in large))
    return (*(axis for axis in range(len(shape)) if axis != axes[0]), axes[0])
