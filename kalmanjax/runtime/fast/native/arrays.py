"""Array operations on entries: NumPy arrays of objects, each of which is a scalar term."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..substitutes import as_stack
from . import loops
from .algebra import combined, load, scalar
from .graph import INDEX, KEY, Graph, Node, Term, storage
from .instructions import OPERATIONS
from .tables import Table, stored, table

Entries = np.ndarray
# Entries, a `Table`, or a term that stands for a whole array.
Value = Any

# No more entries than this become scalars, where an operation has no loop.
MOST_ENTRIES = 4096

_REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"}
_REDUCTIONS |= {f"reduce_{name}": name for name in ("max", "min", "and", "or")}
RUNNING = {"cumsum": "add", "cumprod": "mul", "cummax": "max", "cummin": "min"}


def is_entries(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def as_entries(terms: Sequence[Term], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(terms, object, len(terms)).reshape(shape)


def entries(graph: Graph, value: Value) -> Entries:
    """The entries of a value."""
    if is_entries(value):
        return value
    if isinstance(value, Table):
        return as_entries(value.terms(), value.shape)
    if type(value) is Node and value.shape == ():
        return as_entries([value], ())
    size = int(np.prod(value.shape))
    return as_entries([load(graph, value, INDEX(i)) for i in range(size)], value.shape)


def whole(graph: Graph, value: Value, dtype: Any) -> Term:
    """One term for all of a value."""
    if not (is_entries(value) or isinstance(value, Table)):
        return value
    return stored(table(graph, value, dtype))


def each(graph: Graph, name: str, operands: Sequence[Any], dtype: Any = None) -> Any:
    """A scalar operation on each entry, of tables or of entries."""
    if isinstance(operands[0], Table):
        return loops.each(name, operands, dtype)
    if len({x.shape for x in operands}) > 1:
        operands = np.broadcast_arrays(*operands)
    rows = zip(*(x.flat for x in operands), strict=True)
    return as_entries([scalar(graph, name, row, dtype) for row in rows], operands[0].shape)


def apply(graph: Graph, name: str, operands: list[Any], like: Any, params: Any) -> Any:
    """A primitive's result or results, on tables or on entries, or None if it has no rule."""
    is_large = bool(operands) and isinstance(operands[0], Table)
    if name in _MOVES and is_large:
        moved = _MOVES[name](*(x.ids for x in operands), **params)
        return (
            [*map(operands[0].having, moved)] if type(moved) is list else operands[0].having(moved)
        )
    if name in _MOVES:
        return _MOVES[name](*operands, **params)
    if name == "iota":
        return np.indices(like.shape, like.dtype)[params["dimension"]]
    dtype = storage(like)
    if name == "add_any":
        name = "add"
    if name == "round":
        name = "roundeven" if params["rounding_method"] else "round"
    if name in ("mul", "pow", "dot_general"):
        operands = [each(graph, "convert_element_type", [x], dtype) for x in operands]
    if name == "bitcast_convert_type" and operands[0].shape != like.shape:
        return None
    if name in ("mul", "div"):
        operands = [_unless_lone_zero(graph, x) for x in operands]
    if name in OPERATIONS:
        return each(graph, name, operands, dtype)
    if name in _REDUCTIONS and is_large and operands[0].size:
        return loops.reduced(_REDUCTIONS[name], operands[0], params["axes"])
    if is_large:
        is_known = name in (*_REDUCTIONS, *RUNNING, "dot_general", "random_wrap", "random_unwrap")
        if not is_known or max(x.size for x in operands) > MOST_ENTRIES:
            return None
        operands = [entries(graph, x) for x in operands]
    return _on_scalars(graph, name, operands, like, params)


def _on_scalars(graph: Graph, name: str, operands: list[Any], like: Any, params: Any) -> Any:
    if name in _REDUCTIONS:
        return _reduced(graph, _REDUCTIONS[name], operands[0], params["axes"], like)
    if name in RUNNING:
        return _running(graph, RUNNING[name], operands[0], **params)
    if name == "dot_general":
        left, right = map(as_stack, operands, *params["dimension_numbers"])
        terms = each(graph, "mul", [left[:, :, None], right[:, None]])
        return _reduced(graph, "add", terms, (3,), like)
    if name in ("random_wrap", "random_unwrap"):
        return (_wrapped if name == "random_wrap" else _unwrapped)(graph, operands[0])
    return None


def _unless_lone_zero(graph: Graph, x: Any) -> Any:
    """Hides the zero of `0 * x` from the rules, since its writer expects a NaN to pass."""
    if x.ndim or type(term := entries(graph, x)[()]) is Node or term != 0 or term.dtype.kind != "f":
        return x
    hidden = graph.node("neg", [-term], term.dtype)
    return table(graph, hidden, term.dtype) if isinstance(x, Table) else as_entries([hidden], ())


def _reduced(graph: Graph, name: str, x: Entries, axes: tuple, like: Any) -> Entries | None:
    if x.size == 0:
        neutral = {"add": 0, "or": 0, "mul": 1, "and": -1}.get(name)
        filled = np.full(like.shape, neutral or 0).astype(like.dtype)
        return None if neutral is None else entries(graph, filled)
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, like.size).T
    return as_entries([combined(graph, name, list(row)) for row in rows], like.shape)


def _running(graph: Graph, name: str, x: Entries, *, axis: int, reverse: bool) -> Entries:
    result = x.copy()
    rows = np.moveaxis(result, axis, 0)[:: -1 if reverse else 1]
    for i in range(1, len(rows)):
        rows[i, ...] = each(graph, name, [rows[i - 1, ...], rows[i, ...]])
    return result


def _halves(words: Entries) -> list[Entries]:
    """In the order in which they lie in memory, on the little-endian machines that JAX runs on."""
    return [words[..., 0], words[..., 1]]


_HALF = as_entries([KEY.type(32)], ())


def _wrapped(graph: Graph, words: Entries) -> Entries:
    low, high = (each(graph, "convert_element_type", [x], KEY) for x in _halves(words))
    return each(graph, "or", [low, each(graph, "shift_left", [high, _HALF])])


def _unwrapped(graph: Graph, keys: Entries) -> Entries:
    halves = keys, each(graph, "shift_right_logical", [keys, _HALF])
    return np.stack([each(graph, "convert_element_type", [x], np.uint32) for x in halves], -1)


def _broadcast(x: Entries, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Entries:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions)) if x.ndim > 1 else x
    return np.broadcast_to(x.reshape([lengths.get(i, 1) for i in range(len(shape))]), shape)


def _slice(x: Entries, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Entries:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _pad(x: Entries, filling: Entries, *, padding_config: tuple) -> Entries:
    for axis, (low, high, interior) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        places = low + (interior + 1) * np.arange(len(x))
        length = low + len(x) + interior * max(len(x) - 1, 0) + high
        padded = np.broadcast_to(filling, (length, *x.shape[1:])).copy()
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _reshape(x: Entries, *, new_sizes: tuple, dimensions: Any, **_: Any) -> Entries:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions) if dimensions else x,
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
}
