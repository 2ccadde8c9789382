"""A function of the graph as a GPU kernel, in which each run of the batch has a thread.

Neighbouring threads should touch neighbouring words. So the buffers have the runs on their last
axis, and a thread's working arrays lie in its local memory, which the hardware interleaves.
"""

import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..programs import Mapped, Sizes
from . import ptx
from .blocks import ALIGNMENT, Code, Memory
from .demand import wanted_entries
from .emit import Emitter
from .graph import KEY, Function, Node, Term, Unsuitable
from .instructions import INT64, Register

# A thread's working memory, on any card and on the largest. Only a large batch gains from more
# than the first, since it no longer fits in the cache.
_LOCAL_BYTES, _LARGE_BATCH = (16 * 2**10, 48 * 2**10), 1000
_THREADS_PER_CORE = 2048
_MOST_STACKED_LOCALLY = 2**10
# The parameters of a kernel must fit in 4 kB.
_MOST_BUFFERS = 512
_RUN = Register("%run", INT64)


class _Thread(Emitter):
    """The code of one run among `runs`."""

    is_for_cpu = False

    def __init__(self, function: Function, runs: int) -> None:
        super().__init__(1, wanted_entries(function))
        self._runs, self.stacked_bytes = runs, 0

    def interleaved(self, pointer: str, like: Term, run: Register, runs: int) -> Memory:
        whole = Memory(pointer, like.dtype)
        return whole._replace(pointer=whole.pointer_at(self.code, run), pitch=runs)

    def _stack(self, like: Node) -> Memory:
        length = math.prod(like.shape) * like.dtype.itemsize
        if like in self.destinations or length <= _MOST_STACKED_LOCALLY:
            return self._array(like)
        pointer = self.code.new(f"getelementptr i8, ptr %scratch, i64 {self.stacked_bytes}")
        self.stacked_bytes += length * self._runs + -length * self._runs % ALIGNMENT
        return self.interleaved(pointer, like, _RUN, self._runs)

    def finished(self) -> Code:
        self.code.lines.insert(0, f"%own = alloca [{self.space.size} x i8], align {ALIGNMENT}")
        return super().finished()


def on_threads(function: Function, sizes: Sizes, mapped: Mapped) -> Callable[..., Sequence[Any]]:
    """A JAX function that runs `function` for this batch, as one kernel."""
    runs, every = math.prod(sizes), (True,) * len(sizes)
    names = [f"%in{i}" for i in range(len(function.parameters))]
    names += [*(f"%out{i}" for i in range(len(function.results))), "%scratch"]
    if len(names) > _MOST_BUFFERS:
        raise Unsuitable(f"a kernel with {len(names)} buffers")
    thread = _Thread(function, runs)
    code = thread.code

    def memory(name: str, term: Term, flags: Sequence[bool]) -> Memory:
        place = code.index(0)
        for level in compress(range(len(sizes)), flags):
            size, inner = code.index(sizes[level]), code.index(math.prod(sizes[level + 1 :]))
            index = code.apply("rem", code.apply("div", _RUN, inner), size)
            place = code.apply("add", code.apply("mul", place, size), index)
        place = _RUN if all(flags) else place
        return thread.interleaved(name, term, place, math.prod(compress(sizes, flags)))

    count = len(function.parameters)
    inputs = list(map(memory, names, function.parameters, mapped))
    outputs = [memory(*pair, every) for pair in zip(names[count:], function.results, strict=False)]
    thread.run_between(function, inputs, outputs)
    if thread.space.size > _most_local_bytes(runs):
        raise Unsuitable(f"{thread.space.size} bytes of working memory for each thread")
    launch = ptx.launcher(thread.finished(), names, runs)

    ranks = [len(x.shape) for x in function.parameters], [len(x.shape) for x in function.results]
    types = [
        jax.ShapeDtypeStruct((*x.shape, *sizes, 2), np.uint32)
        if x.dtype == KEY
        else jax.ShapeDtypeStruct((*x.shape, *sizes), x.dtype)
        for x in function.results
    ]
    types.append(jax.ShapeDtypeStruct((thread.stacked_bytes or 1,), np.uint8))

    def call(*operands: Any) -> list[Any]:
        # Between two kernels, XLA cancels these transposes.
        given = map(_rotated, operands, map(sum, mapped), ranks[0])
        made = launch(types, *given)[:-1]
        return [_rotated(x, rank, len(sizes)) for x, rank in zip(made, ranks[1], strict=True)]

    return call


def _most_local_bytes(runs: int) -> int:
    """The driver sets this aside for every thread that the card can hold, outside JAX's pool.

    By default, what is left there is a third of the pool's size.
    """
    card, (least, most) = jax.local_devices()[0], _LOCAL_BYTES
    if card.platform != "gpu" or runs < _LARGE_BATCH:
        return least
    pool = (card.memory_stats() or {}).get("bytes_limit", 0)
    return int(np.clip(pool // (4 * card.core_count * _THREADS_PER_CORE), least, most))


def _rotated(array: Any, first: int, second: int) -> Any:
    """The array with its `first` leading axes behind the `second` that follow them."""
    return jnp.moveaxis(array, tuple(range(first)), tuple(range(second, second + first)))
