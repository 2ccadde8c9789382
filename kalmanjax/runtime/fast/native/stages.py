"""Runs a program's graph as native calls, with any foreign operations between them."""

import contextlib
import functools
import itertools
import logging
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...waiting import collection_paused
from ..programs import Mapped, Program, Sizes, batched, lowered, side_by_side
from . import link
from .batch import counts_for, emit, scratch_bytes
from .expand import expanded
from .graph import KEY, Function, Node, Term
from .lanes import LANES, lanes_for
from .likeness import free_rows, likeness, main_length
from .threads import on_threads

# With more working memory for all the lanes, runs go one after another.
_MOST_BYTES_FOR_LANES = 2**28

# Operations on the arrays of a shorter loop are compiled, though the code then fits no other.
_LONGEST_WITHOUT_SERIES, _MOST_KNOWN = 16, 32

_LARGE_BATCH, _MANY_ROWS = 4 * LANES, 10_000
_LEFT_TO_XLA = ("foreign", "iota")
_log = logging.getLogger("kalmanjax")


class _Extent(NamedTuple):
    """What may differ between two uses of one compiled program."""

    sizes: Sizes
    rows: int | None


class _Stage(NamedTuple):
    """A call of XLA, or of machine code, on arrays as they are stored. Nodes go by their order."""

    function: Callable[..., Sequence[Any]]
    levels: tuple[bool, ...]  # Those of the batch that it varies with.
    inputs: Sequence[int | np.ndarray]
    outputs: Sequence[int]


class _Compiled(NamedTuple):
    parameters: Sequence[int]
    stages: Sequence[_Stage]
    results: Sequence[tuple[int, tuple[bool, ...]] | np.ndarray]
    first: _Extent

    def suits(self, extent: _Extent) -> bool:
        """False if the lanes chosen for the first use would now be much too few or many."""
        runs, before = math.prod(extent.sizes), math.prod(self.first.sizes)
        is_much_longer = (extent.rows or 0) > max(16 * (self.first.rows or 0), 10_000)
        return (runs < 2 * LANES or before >= LANES) and (runs == 1 or not is_much_longer)

    def run(self, extent: _Extent, likes: Sequence[Any], *operands: Any) -> list[Any]:
        sizes, values = (
            extent.sizes,
            dict(zip(self.parameters, map(_stored, operands), strict=True)),
        )
        for stage in self.stages:
            given = [values[x] if type(x) is int else x for x in stage.inputs]
            own = extent._replace(sizes=tuple(itertools.compress(sizes, stage.levels)))
            values.update(zip(stage.outputs, stage.function(own, *given), strict=True))
        return [
            _for_every_run(_restored(values[x[0]], like), sizes, x[1])
            if isinstance(x, tuple)
            else jnp.broadcast_to(x, (*sizes, *x.shape))
            for x, like in zip(self.results, likes, strict=True)
        ]


# The programs that were compiled last, by their likeness. None stands for one that did not suit.
_known: dict[Hashable, _Compiled | None] = {}


def compiled(
    program: Program, sizes: Sizes, mapped: Mapped, platform: str = "cpu"
) -> Callable[..., list[Any]] | None:
    """A function that runs the batch in machine code, or None if the program does not suit.

    Args:
        platform: "cpu" or "cuda".
    """
    if not link.IS_POSSIBLE or 0 in sizes:
        return None
    with _attempt():
        program = lowered(program)
        length, extent = main_length(program), _Extent(sizes, free_rows(program))
        runs = math.prod(sizes)
        is_large = runs >= _LARGE_BATCH or (runs > 3 and runs * (length or 0) >= _MANY_ROWS)
        key = likeness(program, extent.rows), mapped, len(sizes), is_large
        if platform != "cpu":  # A kernel holds its sizes, and is best with all in registers.
            key, is_large = (key, platform, extent), True
        is_known, found = key in _known, _known.pop(key, None)
        if not is_known or (found and not found.suits(extent)):
            found = None
            with _attempt():
                is_series = extent.rows or (length or 0) > _LONGEST_WITHOUT_SERIES
                main = expanded(program, length if is_series else None, is_large, platform)
                found = _in_stages(main, extent, mapped, _BACK_ENDS[platform])
        _known[key] = found
        for old in list(_known)[:-_MOST_KNOWN]:
            _known.pop(old, None)
        return found and functools.partial(found.run, extent, program.out_avals)
    return None


def _in_stages(main: Function, extent: _Extent, mapped: Mapped, back_end: Callable) -> _Compiled:
    flags = dict(zip(main.parameters, mapped, strict=True))
    stages = _stages(main, extent, flags, back_end)
    results = [(x.order, flags[x]) if type(x) is Node else x for x in main.results]
    return _Compiled([x.order for x in main.parameters], stages, results, extent)


def without_jax(program: Program) -> Callable[[bytes], np.ndarray] | None:
    """A program from one vector to another as a plain function, if it needs nothing of XLA."""
    if link.IS_POSSIBLE:
        with _attempt():
            main = expanded(lowered(program), None)
            if not any(node.name in _LEFT_TO_XLA for node in main.steps):
                return link.plain_function(emit(main, 0, ((),), 1, None), program.out_avals[0])
    return None


@contextlib.contextmanager
def _attempt() -> Iterator[None]:
    """Ends at an error, since another path can always take the program."""
    try:
        with collection_paused():
            yield
    except Exception as error:
        _log.debug("no machine code for a loop: %r", error)


def _stages(
    main: Function, extent: _Extent, flags: dict[Node, Any], back_end: Callable
) -> list[_Stage]:
    """Alternate rounds of XLA's operations, in the even ones, and of native ones."""
    sizes, rounds = extent.sizes, dict.fromkeys(main.parameters, 0)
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
            parts = [(functools.partial(back_end, Function(inputs, outputs)), inputs, outputs)]
        else:
            parts = [_foreign(node, nodes) for node in nodes if node.name != "result"]
        for make, inputs, outputs in parts:
            own, levels = union(inputs)
            own = tuple(tuple(itertools.compress(each, levels)) for each in own)
            function = make(extent._replace(sizes=tuple(itertools.compress(sizes, levels))), own)
            given = [x.order if type(x) is Node else x for x in inputs]
            stages.append(_Stage(function, levels, given, [x.order for x in outputs]))
            flags.update(dict.fromkeys(outputs, levels))
    return stages


def _for_cpu(function: Function, first: _Extent, mapped: Mapped) -> Callable[..., Sequence[Any]]:
    levels, lanes = len(first.sizes), lanes_for(function, math.prod(first.sizes))
    code = emit(function, levels, mapped, lanes, first.rows)
    if lanes > 1 and scratch_bytes(code, first.rows) > _MOST_BYTES_FOR_LANES:
        code = emit(function, levels, mapped, 1, first.rows)
    name = link.handler(code, len(function.parameters), len(function.results))
    code, kinds = (
        code._replace(body="", declarations=""),
        [(x.shape, x.dtype) for x in function.results],
    )

    def call(extent: _Extent, *operands: Any) -> Sequence[Any]:
        types, (counts, scratch) = [], counts_for(code, *extent)
        for shape, dtype in kinds:
            shape = (extent.rows, *shape[1:]) if shape[:1] == (first.rows,) else shape
            shape, dtype = ((*shape, 2), np.uint32) if dtype == KEY else (shape, dtype)
            types.append(jax.ShapeDtypeStruct((*extent.sizes, *shape), dtype))
        types.append(jax.ShapeDtypeStruct((scratch,), np.uint8))
        return jax.ffi.ffi_call(name, types)(*operands, counts)[:-1]

    return call


def _for_gpu(function: Function, first: _Extent, mapped: Mapped) -> Callable[..., Sequence[Any]]:
    call = on_threads(function, first.sizes, mapped)
    return lambda _, *operands: call(*operands)


_BACK_ENDS = {"cpu": _for_cpu, "cuda": _for_gpu}


def _foreign(node: Node, nodes: list[Node]) -> tuple[Callable, Sequence[Term], list[Any]]:
    if node.name == "iota":
        dtype, (length,) = node.dtype, node.shape

        def counting(first: _Extent, _: Mapped) -> Callable[..., list[Any]]:
            return lambda now: [
                _stored(lax.iota(dtype, now.rows if length == first.rows else length))
            ]

        return counting, [], [node]
    equation = node.details
    results = {x.details: x for x in nodes if x.name == "result" and x.arguments[0] is node}

    places = list(results)

    def bind(*operands: Any) -> list[Any]:
        operands = tuple(map(_restored, operands, [atom.aval for atom in equation.invars]))
        made = equation.primitive.bind(*operands, **equation.params)
        made = made if equation.primitive.multiple_results else [made]
        return [_stored(made[i]) for i in places]

    def make(_: _Extent, mapped: Mapped) -> Callable[..., list[Any]]:
        return lambda extent, *given: batched(bind, extent.sizes, mapped, side_by_side)(*given)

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
