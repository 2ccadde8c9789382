"""Reading and writing parts of an array, at positions that may be known only at run time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from . import loops
from .algebra import combined, load, position, scalar, split_offset
from .arrays import MOST_ENTRIES, Value, as_entries, entries, is_entries
from .graph import INDEX, Graph, Node, Term, storage
from .routines.lookup import gathered, scattered
from .tables import ZERO, Layout, Table, View, in_any_order, loop_order, places, stored, table

READS = ("dynamic_slice", "gather", "slice")
WRITES = ("dynamic_update_slice", "scatter", "scatter-add")
# A smaller window is read entry by entry.
_FEWEST_COPIED = 20
# More windows than this are a loop.
_MOST_WRITTEN_OUT = 32


class _Windows(NamedTuple):
    """Windows of one shape, each of which is moved inside the array if it juts out."""

    starts: dict[int, Table]  # For some of the array's axes, the index of each window.
    sizes: Sequence[int]
    axes: Sequence[int]  # Those of the result, or of the updates, that run along a window.
    steps: Sequence[int] | None = None

    @property
    def are_fixed(self) -> bool:
        return all(x.known.all() for x in self.starts.values())

    def offsets(self, view: View) -> np.ndarray:
        steps = np.multiply(view.strides, self.steps or 1).astype(int)
        return View(view.offset, tuple(steps)).positions(self.sizes)

    def fixed(self, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of all the entries, a window to a row, and which windows were in range."""
        view, first, is_inside = View.dense(shape), np.zeros(1, int), np.ones(1, bool)
        for axis, start in self.starts.items():
            index = start.values().ravel().astype(np.int64)
            held = np.clip(index, 0, shape[axis] - self.sizes[axis])
            first, is_inside = first + held * view.strides[axis], is_inside & (held == index)
        return first[:, None] + self.offsets(view).ravel(), is_inside

    def moving(self, graph: Graph, shape: Sequence[int], view: View) -> list[tuple[Term, Term]]:
        """For each window: where it starts, and whether it was in range."""
        found = []
        for starts in zip(*(x.terms() for x in self.starts.values()), strict=True):
            first, checks = INDEX(0), [np.True_]
            for axis, start in zip(self.starts, starts, strict=True):
                number = start.dtype.type
                last = number(min(shape[axis] - self.sizes[axis], np.iinfo(number).max))
                held = scalar(graph, "min", [scalar(graph, "max", [start, number(0)]), last])
                checks.append(scalar(graph, "eq", [held, start], bool))
                index = scalar(graph, "convert_element_type", [held], INDEX)
                first = position(graph, index, view.strides[axis], first)
            found.append((first, combined(graph, "and", checks)))
        return found

    @property
    def are_many(self) -> bool:
        return max((x.size for x in self.starts.values()), default=0) > _MOST_WRITTEN_OUT

    def listed(self, shape: Sequence[int], view: View) -> tuple[Table, Table]:
        """As `moving`, for all the windows at once."""
        graph = next(iter(self.starts.values())).graph

        def each(name: str, *operands: Any, dtype: Any = None) -> Table:
            given = (x if type(x) is Table else table(graph, x, x.dtype) for x in operands)
            return loops.each(name, list(given), dtype)

        first, is_inside = np.array(0, INDEX), np.array(True)
        for axis, start in self.starts.items():
            start, kind = start.having(start.ids.ravel()), start.dtype
            last = np.array(min(shape[axis] - self.sizes[axis], np.iinfo(kind).max), kind)
            held = each("min", each("max", start, np.array(0, kind)), last)
            is_inside = each("and", is_inside, each("eq", held, start, dtype=bool))
            index = each("convert_element_type", held, dtype=INDEX)
            first = each("add", first, each("mul", index, np.array(view.strides[axis], INDEX)))
        return first, is_inside  # pyright: ignore[reportReturnType]

    def last(self, x: np.ndarray) -> np.ndarray:
        """The result or the updates, with the windows' own axes last."""
        return np.moveaxis(x, self.axes, range(x.ndim - len(self.axes), x.ndim))


def _indices(graph: Graph, value: Value) -> Table:
    return table(graph, value, value.flat[0].dtype if is_entries(value) else value.dtype)


def _listed(
    graph: Graph, indices: Value, indexed: Sequence[int], batched: Sequence[int], own: Sequence[int]
) -> dict[int, Table]:
    """The starts of a gather or scatter. The array's `batched` axes go with the indices' `own`."""
    listed, grid = _indices(graph, indices), np.indices(indices.shape[:-1], INDEX)
    starts = {axis: listed[..., i] for i, axis in enumerate(indexed)}
    return starts | {a: table(graph, grid[b], INDEX) for a, b in zip(batched, own, strict=True)}


def _one(
    graph: Graph, starts: Sequence[Value], shape: Sequence[int], steps: Any = None
) -> _Windows:
    return _Windows({i: _indices(graph, x) for i, x in enumerate(starts)}, shape, (), steps)


def window(graph: Graph, array: Term, first: Term, offsets: np.ndarray) -> Value:
    """The entries at these offsets from a position in an array."""
    if offsets.size < _FEWEST_COPIED:
        found = [scalar(graph, "add", [first, INDEX(offset)]) for offset in offsets.flat]
        return as_entries([load(graph, array, place) for place in found], offsets.shape)
    order = np.argsort(offsets, axis=None)
    layout = Layout(np.zeros(0), offsets.ravel()[order], np.zeros(0))
    node = graph.node("window", [array, first], array.dtype, (offsets.size,), layout)
    return Table(
        graph, places(node, node.shape)[np.argsort(order)].reshape(offsets.shape), node.dtype
    )


def read(
    graph: Graph, name: str, operands: list[Value], like: Any, params: Any, has_table: bool
) -> Value | None:
    """One of `READS`. Without `has_table`, the array is whole and may be of any size."""
    source, dtype, fills = operands[0], storage(like), False
    if not like.size:
        return as_entries([], like.shape)
    if name == "slice":
        starts = [np.array(start, INDEX) for start in params["start_indices"]]
        windows = _one(graph, starts, like.shape, params["strides"])
    elif name == "dynamic_slice":
        windows = _one(graph, operands[1:], like.shape)
    else:
        numbers = params["dimension_numbers"]
        batched = numbers.operand_batching_dims, numbers.start_indices_batching_dims
        starts = _listed(graph, operands[1], numbers.start_index_map, *batched)
        windows = _Windows(starts, params["slice_sizes"], numbers.offset_dims)
        fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    filling = table(graph, np.array(params["fill_value"] if fills else 0, dtype), dtype)
    ids = np.empty(like.shape, np.int64)
    ordered = windows.last(ids)
    if windows.are_fixed and has_table:
        positions, is_inside = windows.fixed(source.shape)
        found = table(graph, source, dtype).ids.ravel()[positions]
        ordered[...] = np.where(is_inside[:, None] | (not fills), found, filling.ids).reshape(
            ordered.shape
        )
        return Table(graph, ids, dtype)
    if has_table:
        array, view = in_any_order(table(graph, source, dtype))
    else:
        array, view = source, View.dense(source.shape)
    found, offsets = [], windows.offsets(view)
    if windows.are_many:
        firsts, is_inside = windows.listed(source.shape, view)
        part = filling.having(gathered(filling, array, firsts, offsets.ravel()))
        part = loops.each("select_n", [is_inside[:, None], filling, part]) if fills else part
        ordered[...] = part.ids.reshape(ordered.shape)
        return Table(graph, ids, dtype)
    for first, is_inside in windows.moving(graph, source.shape, view):
        part = table(graph, window(graph, array, first, offsets), dtype)
        if fills and is_inside is not np.True_:
            part = loops.each("select_n", [table(graph, is_inside, bool), filling, part])
        found.append(part.ids)
    ordered[...] = np.reshape(found, ordered.shape)
    return Table(graph, ids, dtype)


def write(graph: Graph, name: str, operands: list[Value], params: Any) -> Value | None:
    """One of `WRITES`."""
    target, drops = _indices(graph, operands[0]), False
    updates = table(graph, operands[1 if name == "dynamic_update_slice" else 2], target.dtype)
    if not updates.size:
        return target
    if name == "dynamic_update_slice":
        windows = _one(graph, operands[2:], updates.shape)
    else:
        numbers = params["dimension_numbers"]
        lengths = iter(updates.shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = [1 if axis in single else next(lengths) for axis in range(target.ndim)]
        batched = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        starts = _listed(graph, operands[1], numbers.scatter_dims_to_operand_dims, *batched)
        windows = _Windows(starts, sizes, numbers.update_window_dims)
        drops = params["mode"] != lax.GatherScatterMode.CLIP
    updates = updates.having(windows.last(updates.ids).reshape(-1, math.prod(windows.sizes)))
    if windows.are_fixed:
        positions, is_inside = windows.fixed(target.shape)
        kept = is_inside | (not drops)
        return _placed(
            target, positions[kept].ravel(), updates.ids[kept].ravel(), name == "scatter-add"
        )
    if name == "dynamic_update_slice" and loops.is_worth_a_loop(target.size, [target]):
        return _patched(target, windows, updates)
    view = View.dense(target.shape)
    if windows.are_many or target.size * updates.size > MOST_ENTRIES:
        firsts, is_inside = windows.listed(target.shape, view)
        if drops:
            dropped = table(graph, np.array(-1, INDEX), INDEX)
            firsts = loops.each("select_n", [is_inside, dropped, firsts])
        offsets = windows.offsets(view).ravel()
        return scattered(target, firsts, offsets, updates, name == "scatter-add")
    result = entries(graph, target).flatten()
    for (start, is_inside), row in zip(
        windows.moving(graph, target.shape, view), entries(graph, updates), strict=True
    ):
        for along, update in zip(windows.offsets(view).flat, row, strict=True):
            place = scalar(graph, "add", [start, INDEX(along)])
            first, offset = split_offset(place)
            for i in range(offset, len(result)) if type(place) is Node else [int(place)]:
                if _may_be(first, i - offset):
                    hit = scalar(graph, "eq", [first, INDEX(i - offset)], bool)
                    hit = scalar(graph, "and", [hit, is_inside]) if drops else hit
                    new = (
                        scalar(graph, "add", [result[i], update])
                        if name == "scatter-add"
                        else update
                    )
                    result[i] = scalar(graph, "select_n", [hit, result[i], new])
    return result.reshape(target.shape)


def _placed(target: Table, positions: np.ndarray, updates: np.ndarray, adds: bool) -> Table:
    if not adds:
        ids = target.ids.flatten()
        ids[positions] = updates
        return target.having(ids.reshape(target.shape))
    while len(positions):
        # Each round takes one of the updates of every position.
        ids, (own, first) = np.full(target.size, ZERO), np.unique(positions, return_index=True)
        ids[own] = updates[first]
        target = loops.each("add", [target, target.having(ids.reshape(target.shape))])
        positions, updates = np.delete(positions, first), np.delete(updates, first)
    return target


def _patched(target: Table, windows: _Windows, updates: Table) -> Table:
    """A copy of `target` with one window overwritten."""
    graph, order = target.graph, loop_order([target])
    old, back = target.having(target.ids.transpose(order)), np.argsort(order)
    view = View(0, tuple(np.array(View.dense(old.shape).strides)[back].tolist()))
    ((first, _),) = windows.moving(graph, target.shape, view)
    layout = Layout(np.zeros(0), windows.offsets(view).ravel(), np.zeros(0))
    node = graph.node("patch", [stored(old), first, stored(updates)], old.dtype, old.shape, layout)
    return target.having(places(node, node.shape).transpose(back))


def _may_be(term: Term, value: int) -> bool:
    """False if `term` is a multiple of a stride and `value` is not: a row then costs one row."""
    if type(term) is Node and term.name == "mul" and type(term.arguments[1]) is not Node:
        return value % int(term.arguments[1]) == 0
    return True
