"""The outermost loop of the code: over the runs of a batch, along the lanes and on several threads.

The code reads the sizes of the batch, and the rows of its series, when it runs. So other sizes
need no other code.
"""

import math
import os
from collections.abc import Sequence

import jax
import numpy as np

from ..programs import Mapped, Sizes
from .blocks import ALIGNMENT, Code, Memory
from .demand import wanted_entries
from .emit import FIRST, Emitter
from .graph import Function, Term
from .instructions import INT64, Register
from .lanes import in_lanes
from .sweeps import SWEEPS

# The places in the last operand, `counts`. The sizes of the batch follow.
_THREADS, _ROWS, _SCRATCH, _SIZES = range(4)
# A thread takes as long to start as about a hundredth of this many operations.
_LEAST_WORK_FOR_A_THREAD = 5_000_000


def emit(function: Function, levels: int, mapped: Mapped, lanes: int, rows: int | None) -> Code:
    """The code for `function`, whose results have one more axis for each level of the batch.

    Args:
        rows: The length that marks a series, if there is one.
    """
    emitter = Emitter(lanes, wanted_entries(function))
    code, counts = emitter.code, Memory("%counts", np.dtype(np.int32))

    def count(place: int) -> Register:
        return code.apply("convert_element_type", counts.load(code, FIRST, place), dtype=INT64)

    def times(*factors: Register) -> Register:
        return code.apply("mul", factors[0], times(*factors[1:])) if factors else code.index(1)

    sizes, thread = [count(_SIZES + level) for level in range(levels)], Register("%thread", INT64)
    start = times(thread, count(_SCRATCH), code.index(ALIGNMENT)) if levels else code.index(0)
    emitter.begin(start, rows, None if rows is None else count(_ROWS))

    def memory(name: str, term: Term, flags: Sequence[bool], run: Register) -> Memory:
        start, stride = code.index(0), emitter.size(term)
        for level in reversed(np.flatnonzero(flags)):
            index = code.apply("div", run, times(*sizes[level + 1 :]))
            index = code.apply("rem", index, sizes[level]) if level else index
            start, stride = (
                code.apply("add", start, times(index, stride)),
                times(stride, sizes[level]),
            )
        return Memory(name, term.dtype, start)

    def take(step: Register, _: list[Register]) -> list[Register]:
        run = in_lanes(code, code.apply("add", first, step), lanes, runs)
        inputs = [
            memory(f"%in{i}", node, flags, run)
            for i, (node, flags) in enumerate(zip(function.parameters, mapped, strict=True))
        ]
        outputs = [
            memory(f"%out{i}", x, [True] * levels, run) for i, x in enumerate(function.results)
        ]
        emitter.run_between(function, inputs, outputs)
        return []

    runs, first = times(*sizes), code.index(0)
    end = blocks = code.apply(
        "div", code.apply("add", runs, code.index(lanes - 1)), code.index(lanes)
    )
    if levels:
        shares = thread, code.apply("add", thread, code.index(1))
        first, end = (code.apply("div", times(x, blocks), count(_THREADS)) for x in shares)
    code.count(code.apply("sub", end, first), [], take)
    return emitter.finished()._replace(lanes=lanes, work=_work(function) * lanes**0.5 / (rows or 1))


def _work(function: Function) -> float:
    """Roughly how many operations a run takes."""
    total = 0.0
    for node in function.steps:
        if node.name in ("cond", "loop"):
            steps = getattr(node.details, "length", 1) or 1
            total += steps * sum(map(_work, node.details.functions))
        total += math.prod(node.shape) if node.name in (*SWEEPS, "routine") else 1
    return total


def cores() -> int:
    """How many threads one call may use."""
    if setting := os.environ.get("KALMANJAX_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"KALMANJAX_THREADS must be a count such as 4, but is {setting!r}")
        return int(setting)
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max((own or 1) // jax.local_device_count(), 1)


def scratch_bytes(code: Code, rows: int | None) -> int:
    """For one thread."""
    rows = rows or 0
    return code.scratch_bytes + code.bytes_per_row * (rows + -rows % ALIGNMENT)


def counts_for(code: Code, sizes: Sizes, rows: int | None) -> tuple[np.ndarray, int]:
    """The last operand of a call, and the bytes of its scratch space."""
    blocks, each = -(-math.prod(sizes) // code.lanes), scratch_bytes(code, rows)
    worth = int(blocks * code.work * (rows or 1) / _LEAST_WORK_FOR_A_THREAD)
    threads = max(min(cores(), blocks, worth), 1)
    return np.array([threads, rows or 0, each // ALIGNMENT, *sizes], np.int32), threads * each
