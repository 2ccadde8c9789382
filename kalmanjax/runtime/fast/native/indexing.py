"""Reading and writing parts of an array, at positions that may be known only at run time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from .algebra import combined, load, position, scalar, split_offset
from .arrays import Entries, Value, as_entries, entries, is_entries, whole
from .graph import INDEX, Graph, Node, Term, storage

READS = ("dynamic_slice", "gather", "slice")
WRITES = ("dynamic_update_slice", "scatter", "scatter-add")


class _Place(NamedTuple):
    """A position in an array's memory, and whether the index that led to it was in range."""

    position: Term
    is_inside: Term


def _places(
    graph: Graph,
    shape: tuple[int, ...],
    starts: dict[int, Term],
    sizes: Sequence[int],
    steps: Sequence[int] | None = None,
) -> list[_Place]:
    """The entries of a window, which is moved inside the array if it juts out."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first, checks = INDEX(0), [np.True_]
    for axis, start in starts.items():
        number = start.dtype.type
        last = number(min(shape[axis] - sizes[axis], np.iinfo(number).max))
        held = scalar(graph, "min", [scalar(graph, "max", [start, number(0)]), last])
        checks.append(scalar(graph, "eq", [held, start], bool))
        index = scalar(graph, "convert_element_type", [held], INDEX)
        first = position(graph, index, strides[axis], first)
    is_inside, strides = combined(graph, "and", checks), np.multiply(strides, steps or 1)
    return [
        _Place(scalar(graph, "add", [first, INDEX(np.dot(index, strides))]), is_inside)
        for index in np.ndindex(*sizes)
    ]


def _windows(
    graph: Graph,
    shape: tuple[int, ...],
    indices: Entries,
    indexed: Sequence[int],
    batched: dict[int, int],
    sizes: Sequence[int],
) -> Iterator[_Place]:
    """The windows of a gather or scatter. `batched` pairs the array's axes with the indices'."""
    for at in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(indexed, indices[at], strict=True))
        starts |= {axis: INDEX(at[own]) for axis, own in batched.items()}
        yield from _places(graph, shape, starts, sizes)


def _windows_last(x: np.ndarray, window_axes: Sequence[int]) -> np.ndarray:
    return np.moveaxis(x, window_axes, range(x.ndim - len(window_axes), x.ndim))


def read(graph: Graph, name: str, operands: list[Value], like: Any, params: Any) -> Entries:
    """One of `READS`. The array may be whole and of any size."""
    source, indices = operands[0], [entries(graph, x) for x in operands[1:]]
    result, fills = np.empty(like.shape, object), False
    ordered = result
    if name == "slice":
        starts = dict(enumerate(map(INDEX, params["start_indices"])))
        places = _places(graph, source.shape, starts, like.shape, params["strides"])
    elif name == "dynamic_slice":
        places = _places(graph, source.shape, {i: x[()] for i, x in enumerate(indices)}, like.shape)
    else:
        numbers, sizes = params["dimension_numbers"], params["slice_sizes"]
        pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
        places = _windows(
            graph, source.shape, indices[0], numbers.start_index_map, dict(pairs), sizes
        )
        ordered = _windows_last(result, numbers.offset_dims)
        fills = params["mode"] == lax.GatherScatterMode.FILL_OR_DROP

    def entry(place: _Place) -> Term:
        if type(place.position) is not Node:
            term = source.flat[place.position] if is_entries(source) else None
            term = load(graph, source, place.position) if term is None else term
        else:
            if not memory:
                memory.append(whole(graph, source, storage(like)))
            term = load(graph, memory[0], place.position)
        if not fills or place.is_inside is np.True_:
            return term
        return scalar(
            graph, "select_n", [place.is_inside, term.dtype.type(params["fill_value"]), term]
        )

    memory: list[Term] = []
    ordered[...] = as_entries([entry(place) for place in places], ordered.shape)
    return result


def write(graph: Graph, name: str, operands: list[Entries], params: Any) -> Entries:
    """One of `WRITES`."""
    target, drops = operands[0], False
    if name == "dynamic_update_slice":
        updates, starts = operands[1], {i: x[()] for i, x in enumerate(operands[2:])}
        places = _places(graph, target.shape, starts, updates.shape)
    else:
        numbers = params["dimension_numbers"]
        updates = _windows_last(operands[2], numbers.update_window_dims)
        lengths = iter(operands[2].shape[axis] for axis in numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = [1 if axis in single else next(lengths) for axis in range(target.ndim)]
        pairs = zip(
            numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True
        )
        indexed = numbers.scatter_dims_to_operand_dims
        places = _windows(graph, target.shape, operands[1], indexed, dict(pairs), sizes)
        drops = params["mode"] != lax.GatherScatterMode.CLIP
    result = target.flatten()
    for (place, is_inside), update in zip(places, updates.flat, strict=True):
        first, offset = split_offset(place)
        for i in range(offset, len(result)) if type(place) is Node else [int(place)]:
            hit = scalar(graph, "eq", [first, INDEX(i - offset)], bool)
            hit = scalar(graph, "and", [hit, is_inside]) if drops else hit
            new = scalar(graph, "add", [result[i], update]) if name == "scatter-add" else update
            if _may_be(first, i - offset):
                result[i] = scalar(graph, "select_n", [hit, result[i], new])
    return result.reshape(target.shape)


def _may_be(term: Term, value: int) -> bool:
    """False if `term` is a multiple of a stride and `value` is not: a row then costs one row."""
    if type(term) is Node and term.name == "mul" and type(term.arguments[1]) is not Node:
        return value % int(term.arguments[1]) == 0
    return True
