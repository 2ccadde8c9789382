"""Entrywise operations and reductions on tables: scalars if there are few, and otherwise a loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .algebra import combined, folded, scalar
from .tables import (
    ONE,
    PLACE,
    ZERO,
    Table,
    View,
    id_of,
    loop_order,
    noting,
    places,
    table,
    viewed,
    without_repeats,
)


class Sweep(NamedTuple):
    """The details of a `map` or a `reduce`: an operation, over a shape, on views of the arguments.

    The result is dense over the axes that are not `reduced`.
    """

    operation: str
    shape: tuple[int, ...]
    views: tuple[View, ...]
    reduced: tuple[bool, ...]


def is_worth_a_loop(count: int, operands: Sequence[Table]) -> bool:
    """Whether `count` scalar operations on these would better be one loop."""
    rolling = operands[0].graph.rolling
    if count < rolling.fewest_for_a_loop or count >= rolling.fewest_to_store:
        return count >= rolling.fewest_for_a_loop
    is_stored = any(x.size >= count and (x.ids >= PLACE).mean() > 0.5 for x in operands)
    is_stored |= (
        all(not x.in_registers.any() for x in operands)
        and max(x.size for x in operands) <= 4 * count
    )
    return is_stored and 2 * sum(x.in_registers.sum() for x in operands) <= count


def each(name: str, operands: Sequence[Table], dtype: Any = None) -> Table:
    """A scalar operation on each entry."""
    graph, dtype = operands[0].graph, operands[-1].dtype if dtype is None else np.dtype(dtype)
    if name == "convert_element_type" and operands[0].dtype == dtype:
        return operands[0]
    name = "or" if name == "add" and dtype.kind == "b" else name
    shape, own = np.broadcast_shapes(*(x.shape for x in operands)), operands
    operands = without_repeats([x.having(np.broadcast_to(x.ids, shape)) for x in operands])
    ids = _without_work(name, operands, dtype)
    is_open = ids == 0
    count = int(is_open.sum())
    # Scalars among entries that stay in memory would all have to be copied together later.
    staying = int(np.sum((ids >= PLACE) & (Table(graph, ids, dtype).known == 0))) if count else 0
    if is_worth_a_loop(count + staying, [without_repeats([x])[0] for x in own]):
        order = loop_order(operands)
        ids = _swept("map", name, operands, order, (), dtype, Table(graph, ids, dtype).known)
    elif count:
        rows = zip(*(x[is_open].terms() for x in operands), strict=True)
        ids[is_open] = [id_of(graph, scalar(graph, name, row, dtype)) for row in rows]
    return Table(graph, np.broadcast_to(ids, shape), dtype)


def _without_work(name: str, operands: Sequence[Table], dtype: np.dtype) -> np.ndarray:
    """The results that are constants or operands, as in `algebra`, and zero for the others."""
    x, last, graph = operands[0], operands[-1], operands[0].graph
    ids = np.zeros(x.shape, np.int64)
    if name == "select_n":
        ids = np.where(np.all([y.resolved == last.resolved for y in operands[1:]], 0), last.ids, 0)
        if (is_settled := x.known < 0).any():
            choices = [y.ids[is_settled] for y in operands[1:]]
            ids[is_settled] = np.choose(x[is_settled].values().astype(int), choices, mode="clip")
        return ids
    if not any(y.known.any() for y in operands):
        return ids
    sides = [(x, last), (last, x)] if name in ("add", "and", "mul", "or") else [(x, last)]
    for one, other in sides:
        if name in ("add", "or", "sub"):
            ids = np.where(other.nonzero, ids, one.ids)
        if name in ("div", "mul") or (name == "and" and dtype.kind == "b"):
            ids = np.where(other.known == ONE, one.ids, ids)
    for one, _ in sides if name in ("and", "div", "mul") else ():
        ids = np.where(one.nonzero | (ids != 0), ids, ZERO)
    if (is_constant := np.all([y.known < 0 for y in operands], 0)).any():
        values = folded(name, [y[is_constant].values() for y in operands], dtype)
        if values is not None:
            ids[is_constant] = table(graph, values, dtype).ids
    return ids


def reduced(name: str, x: Table, axes: Sequence[int]) -> Table:
    """`x` under an associative operation along these axes."""
    graph, axes = x.graph, tuple(axes)
    kept = [length for axis, length in enumerate(x.shape) if axis not in axes]
    matters = x.nonzero if name in ("add", "or") else np.ones(x.shape, bool)
    counts = np.sum(matters & (x.known == 0), axis=axes)
    if is_worth_a_loop(int(np.maximum(counts - 1, 0).sum()), [x]):
        known = np.where(matters.any(axis=axes), 0, ZERO)
        return x.having(_swept("reduce", name, [x], loop_order([x]), axes, x.dtype, known))
    ids, matters = (
        np.moveaxis(each, axes, range(len(axes))).reshape(-1, counts.size).T
        for each in (x.ids, matters)
    )
    results = np.where(matters.any(axis=1), ids[np.arange(len(ids)), matters.argmax(axis=1)], ZERO)
    for i in np.flatnonzero(matters.sum(axis=1) > 1):
        results[i] = id_of(graph, combined(graph, name, x.having(ids[i, matters[i]]).terms()))
    return x.having(results.reshape(kept))


def _swept(
    kind: str,
    name: str,
    operands: Sequence[Table],
    order: tuple[int, ...],
    axes: tuple[int, ...],
    dtype: np.dtype,
    known: np.ndarray,
) -> np.ndarray:
    """The ids of the results of a loop over the axes in this order."""
    graph, shape = operands[0].graph, operands[0].shape
    # Axes of length one are left out, so that they do not keep two loops from fusing.
    long = [axis for axis in order if shape[axis] > 1]
    lengths = tuple(shape[axis] for axis in long)
    found = [viewed(x.having(x.ids.transpose(order).reshape(lengths))) for x in operands]
    sweep = Sweep(name, lengths, tuple(x[1] for x in found), tuple(axis in axes for axis in long))
    kept = [axis for axis in order if axis not in axes]
    own = tuple(shape[axis] for axis in kept if shape[axis] > 1) or (1,)
    node = graph.node(kind, [x[0] for x in found], dtype, own, sweep)
    ids = places(node, [shape[axis] for axis in kept]).transpose(np.argsort(kept))
    return noting(graph, node, ids, known).ids
