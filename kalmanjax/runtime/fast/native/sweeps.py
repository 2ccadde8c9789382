"""The code of loops over arrays: maps and reductions, fused where they can be."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from . import functions
from .blocks import Blocks, Memory
from .graph import Function, Node, Term
from .instructions import BOOL
from .language import Array, Number, Routine, vector_width
from .loops import Sweep
from .tables import View

SWEEPS = ("map", "reduce")
# The most entries of one vector: two of AVX2's in double precision.
_WIDTH = 8


def fused(function: Function) -> dict[Node, Node]:
    """The maps that need no array, each with the loop that computes it as it goes."""
    hosts: dict[Node, Node] = {}
    users: dict[Term, set[Node | None]] = {x: {None} for x in function.results if type(x) is Node}
    for node in reversed(function.steps):
        if node.name == "map" and len(users[node]) == 1 and (host := next(iter(users[node]))):
            hosts[node] = host
        for i, source in enumerate(node.arguments):
            if type(source) is Node and source.name == "map":
                shape = source.details.shape
                in_step = node.name in SWEEPS and node.details.shape == shape
                in_step = in_step and node.details.views[i] == View.dense(shape)
                users.setdefault(source, set()).add(hosts.get(node, node) if in_step else None)
    return hosts


def sweep(
    caller: Blocks, nodes: Sequence[Node], read: Callable[[Term], Any], result: Memory
) -> None:
    """One loop for the last of `nodes`, into which the others are fused."""
    code, inside = Routine(caller, result.lanes), set(nodes)
    own: Sweep = nodes[-1].details
    kept = [1 if is_reduced else n for n, is_reduced in zip(own.shape, own.reduced, strict=True)]
    arrays: dict[Any, tuple[Array, Any]] = {None: (code.array(result), View.dense(kept))}
    scalars: dict[Any, Number] = {}

    def key(term: Term, view: View) -> Any:
        return term if type(term) is Node else id(term), view

    for node in nodes:
        for term, view in zip(node.arguments, node.details.views, strict=True):
            if (type(term) is Node and term in inside) or key(term, view) in arrays | scalars:
                continue
            if isinstance(value := read(term), Memory):
                arrays[key(term, view)] = code.array(value, view.offset), view
            else:
                is_constant = type(term) is not Node
                scalars[key(term, view)] = Number(code, value) if is_constant else code.given(value)
    views: list[View] = [view for _, view in arrays.values()]
    shape, is_reduced, strides = _merged(own, views)
    listed = [code.array(np.array(x.rows, np.int64)) if x.rows else None for x in views]
    length = shape[-1]
    width = vector_width(length, _WIDTH if code.lanes == 1 else 1)

    def nest(axes: list[int], starts: list[Array]) -> Iterator[tuple[list[Array], Any]]:
        """The arrays at each place along these axes, and which of a vector's entries are new."""
        if not axes:
            yield starts, None
            return
        axis, is_new = axes[0], None
        for i in code.loop(0, shape[axis], width if axis == len(shape) - 1 else 1):
            if axis == len(shape) - 1 and length % width:
                # The last vector overlaps the one before.
                first = i.at_most(length - width)
                is_new, i = code.counting(width) >= i - first, first
            moved = [
                x + i * s[axis] if s[axis] else x for x, s in zip(starts, strides, strict=True)
            ]
            if axis == 0:
                moved = [x + rows[i] if rows else x for x, rows in zip(moved, listed, strict=True)]
            for inner, is_fresh in nest(axes[1:], moved):
                yield inner, is_new if is_fresh is None else is_fresh

    def value_at(starts: list[Array]) -> Number:
        values = dict(scalars)
        for name, start, steps in list(zip(arrays, starts, strides, strict=True))[1:]:
            values[name] = start.wide(width if steps[-1] else 1)[0]
        for node in nodes:
            pairs = zip(node.arguments, node.details.views, strict=True)
            operands = [
                values[x if type(x) is Node and x in inside else key(x, v)] for x, v in pairs
            ]
            if node.name == "reduce":
                return operands[0]
            registers = [x.register for x in operands]
            values[node] = Number(
                code, functions.apply(code, node.details.operation, *registers, dtype=node.dtype)
            )
        return values[nodes[-1]]

    outer, inner = ([i for i, x in enumerate(is_reduced) if x == flag] for flag in (False, True))
    for starts, _ in nest(outer, [array for array, _ in arrays.values()]):
        if not inner:
            starts[0].wide(width)[0] = value_at(starts)
            continue
        neutral = _neutral(own.operation, result.dtype)
        total = code.variable(neutral, result.dtype, width)
        for places, is_new in nest(inner, starts):
            term = value_at(places) if is_new is None else is_new.choose(value_at(places), neutral)
            total.now = code.compute(own.operation, total.now, term)
        if is_reduced[-1]:
            starts[0][0] = _across(own.operation, total.now, width)
        else:
            starts[0].wide(width)[0] = total.now
    code.done()


def _merged(own: Sweep, views: list[View]) -> tuple[list[int], list[bool], list]:
    """The same sweep, in which axes that follow on from each other in every array are one."""
    shape, is_reduced, steps = (
        list(own.shape),
        list(own.reduced),
        np.array([x.strides for x in views]),
    )
    for axis in reversed(range(any(x.rows for x in views), len(shape) - 1)):
        follows = (steps[:, axis] == steps[:, axis + 1] * shape[axis + 1]).all()
        if follows and is_reduced[axis] == is_reduced[axis + 1]:
            shape[axis : axis + 2] = [shape[axis] * shape[axis + 1]]
            steps = np.delete(steps, axis, axis=1)
            del is_reduced[axis]
    return shape, is_reduced, steps.tolist()


def _neutral(operation: str, dtype: np.dtype) -> Any:
    if operation in ("add", "mul", "or"):
        return operation == "mul"
    if operation == "and" or dtype == BOOL:
        return np.array(0 if operation == "max" else -1).astype(dtype)
    least, most = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return least if operation == "max" else most


def _across(operation: str, x: Number, width: int) -> Number:
    """The entries of a vector under an operation, by halves."""
    if width == 1:
        return x
    code, half = x.code, width // 2
    a, b = (Number(code, code.shuffled(x.register, range(i, i + half))) for i in (0, half))
    return _across(operation, code.compute(operation, a, b), half)
