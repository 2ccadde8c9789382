"""Runs a program's graph as native calls, with any foreign operations between them."""

import contextlib
import functools
import gc
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..programs import Mapped, Program, Sizes, batched, lowered, side_by_side
from . import link
from .emit import emit, lanes_for
from .expand import expanded
from .graph import KEY, Function, Node, Term

# With more working memory for all the lanes, runs go one after another.
_MOST_BYTES_FOR_LANES = 2**28

_LEFT_TO_XLA = ("foreign", "iota")
_log = logging.getLogger("kalmanjax")


class _Stage(NamedTuple):
    """A call of XLA, or of machine code, on arrays as they are stored."""

    function: Callable[..., Sequence[Any]]
    inputs: Sequence[Term]
    outputs: Sequence[Node]


def compiled(program: Program, sizes: Sizes, mapped: Mapped) -> Callable[..., list[Any]] | None:
    """A function that runs the batch in machine code, or None if the program does not suit."""
    if link.IS_POSSIBLE and 0 not in sizes:
        with _attempt():
            return _in_stages(program, sizes, mapped)
    return None


def _in_stages(program: Program, sizes: Sizes, mapped: Mapped) -> Callable[..., list[Any]]:
    main = expanded(lowered(program))
    flags = dict(zip(main.parameters, mapped, strict=True))
    stages = _stages(main, sizes, flags)

    def run(*operands: Any) -> list[Any]:
        values = dict(zip(main.parameters, map(_stored, operands), strict=True))
        for stage in stages:
            given = [values[x] if type(x) is Node else x for x in stage.inputs]
            values.update(zip(stage.outputs, stage.function(*given), strict=True))
        return [
            _for_every_run(_restored(values[x], like), sizes, flags[x])
            if type(x) is Node
            else jnp.broadcast_to(x, (*sizes, *x.shape))
            for x, like in zip(main.results, program.out_avals, strict=True)
        ]

    return run


def without_jax(program: Program) -> Callable[[bytes], np.ndarray] | None:
    """A program from one vector to another as a plain function, if it needs nothing of XLA."""
    if link.IS_POSSIBLE:
        with _attempt():
            main = expanded(lowered(program))
            if not any(node.name in _LEFT_TO_XLA for node in main.steps):
                return link.plain_function(emit(main, (), ((),), 1), program.out_avals[0])
    return None


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    """Ends at an error, since another path can always take the program."""
    # The graph's many small objects would set off passes over the whole heap.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    except Exception as error:
        _log.debug("no machine code for a loop: %r", error)
    finally:
        if was_enabled:
            gc.enable()


def _stages(main: Function, sizes: Sizes, flags: dict[Node, Any]) -> list[_Stage]:
    """Alternate rounds of XLA's operations, in the even ones, and of native ones."""
    rounds = dict.fromkeys(main.parameters, 0)
    for node in main.steps:
        maker = node.arguments[0] if node.name == "result" else node
        earliest = max((rounds[x] for x in node.arguments if type(x) is Node), default=0)
        rounds[node] = earliest + (earliest % 2 == (maker.name in _LEFT_TO_XLA))
    shared = {x for x in main.results if type(x) is Node}
    for node in main.steps:
        shared.update(x for x in node.arguments if type(x) is Node and rounds[x] != rounds[node])

    def union(terms: Sequence[Term]) -> tuple[Mapped, tuple[bool, ...]]:
        own = tuple(flags[x] if type(x) is Node else (False,) * len(sizes) for x in terms)
        return own, tuple(any(each[level] for each in own) for level in range(len(sizes)))

    stages = []
    for number, nodes in itertools.groupby(sorted(main.steps, key=rounds.__getitem__), rounds.get):
        nodes = list(nodes)
        if number % 2:  # pyright: ignore[reportOptionalOperand]
            outputs = [node for node in nodes if node in shared]
            inputs = Function((), outputs, lambda x, number=number: rounds[x] != number).captured
            parts = [(functools.partial(_native, Function(inputs, outputs)), inputs, outputs)]
        else:
            parts = [_foreign(node, nodes) for node in nodes if node.name != "result"]
        for make, inputs, outputs in parts:
            own, levels = union(inputs)
            own = tuple(tuple(itertools.compress(each, levels)) for each in own)
            function = make(tuple(itertools.compress(sizes, levels)), own)
            stages.append(_Stage(function, inputs, outputs))
            flags.update(dict.fromkeys(outputs, levels))
    return stages


def _native(function: Function, sizes: Sizes, mapped: Mapped) -> Callable[..., Sequence[Any]]:
    code = emit(function, sizes, mapped, lanes := lanes_for(function, math.prod(sizes)))
    if lanes > 1 and code.scratch_bytes > _MOST_BYTES_FOR_LANES:
        code = emit(function, sizes, mapped, 1)
    types = [
        jax.ShapeDtypeStruct((*sizes, *x.shape, 2), np.uint32)
        if x.dtype == KEY
        else jax.ShapeDtypeStruct((*sizes, *x.shape), x.dtype)
        for x in function.results
    ]
    return link.call(code, len(function.parameters), types)


def _foreign(node: Node, nodes: list[Node]) -> tuple[Callable, Sequence[Term], list[Any]]:
    if node.name == "iota":
        return lambda *_: lambda: [_stored(lax.iota(node.dtype, node.shape[0]))], [], [node]
    equation = node.details
    results = {x.details: x for x in nodes if x.name == "result" and x.arguments[0] is node}

    def bind(*operands: Any) -> list[Any]:
        operands = tuple(map(_restored, operands, [atom.aval for atom in equation.invars]))
        made = equation.primitive.bind(*operands, **equation.params)
        made = made if equation.primitive.multiple_results else [made]
        return [_stored(made[i]) for i in results]

    def make(sizes: Sizes, mapped: Mapped) -> Callable[..., list[Any]]:
        return batched(bind, sizes, mapped, side_by_side)

    return make, node.arguments, list(results.values())


def _stored(array: Any) -> Any:
    """Entries of the keys' type pass as two words each: JAX may have no 64-bit integers."""
    if str(array.dtype) == "key<fry>":
        return jax.random.key_data(array)
    return lax.bitcast_convert_type(array, np.uint32) if array.dtype == KEY else array


def _restored(array: Any, like: Any) -> Any:
    if array.dtype == like.dtype:
        return array
    if like.dtype == KEY:
        return lax.bitcast_convert_type(array, KEY)
    return jax.random.wrap_key_data(array, impl="threefry2x32")


def _for_every_run(array: Any, sizes: Sizes, flags: tuple[bool, ...]) -> Any:
    if all(flags):
        return array
    shape = (*sizes, *array.shape[sum(flags) :])
    axes = [*np.flatnonzero(flags).tolist(), *range(len(sizes), len(shape))]
    return lax.broadcast_in_dim(array, shape, axes)
