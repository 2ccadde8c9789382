"""Step a small stream from Python, with one buffer in and one out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model import Model, Status
from ...runtime import is_traced
from ...runtime.kernel import fast_path_enabled, host_kernel
from ..estimate import Estimate
from . import arrivals
from .carry import Carry, next_carry
from .packing import Layout, Parts, pack

# Beyond this many numbers, copying them through the host costs more than separate arguments.
_MOST_PACKED = 16384


class _Program:
    """`next_carry` for one kind of model and stream, from one buffer to one buffer."""

    estimate: Layout

    def __init__(self, model: Model, carry: Carry, floats: np.dtype) -> None:
        self.floats, self.widths = floats, carry.widths
        self.is_double = floats.itemsize == 8
        self.carry = Layout(carry, floats)
        arguments = Layout((model, self.widths.blank(floats)), floats, self.carry.end)
        self.model = Parts(model, floats)

        def packed_step(words: Array) -> Array:
            model, row = arguments.unpack(words)
            result = next_carry(model, self.carry.unpack(words), row)
            self.estimate = Layout(result[1], floats, self.carry.end)
            return pack(result, floats)

        words = jax.ShapeDtypeStruct((arguments.end,), np.dtype(f"i{floats.itemsize}"))
        self.run = host_kernel(packed_step, words)


@functools.lru_cache(maxsize=64)
def _program(structure: Any, shapes: tuple, floats: np.dtype, is_fast: bool) -> _Program:
    model, carry = structure.unflatten(shapes)
    return _Program(model, carry, floats)


_pack = jax.jit(pack, static_argnums=1)


class _Runner(NamedTuple):
    """A program, with the model that it last ran and that model's packed values."""

    program: _Program
    model: Model
    words: bytes


class Packed(NamedTuple):
    """A stream on the host."""

    runner: _Runner
    words: np.ndarray
    rows: int
    t: float
    gap: float | None  # From the row before the last, if there is one.

    def carry(self) -> Carry:
        return self.runner.program.carry.view(self.words)

    def running(self, model: Any) -> "Packed | None":
        """The same stream with another model, or None if that differs in more than its values."""
        program, before, words = self.runner
        if model is before:
            return self
        words = program.model.repacked(words, before, model)
        return None if words is None else Packed(_Runner(program, model, words), *self[1:])

    def step(self, t: Any, *row: Any) -> "tuple[Packed, Estimate] | None":
        """The step, or None under a transform or in another precision."""
        runner, words, rows, last, gap = self
        program = runner.program
        if program.is_double != jax.enable_x64.value or isinstance(t, jax.core.Tracer):
            return None
        widths = program.widths
        y, u, flags, variance = arrivals.entries(widths, *row)
        if not type(y) is type(u) is type(flags) is type(variance) is list:
            return None
        t = arrivals.next_time(t, rows, last, widths.history)
        if rows and t - last != gap:
            arrivals.check_gap(
                runner.model, widths.inputs, last, t, None if widths.history else gap
            )
        numbers = arrivals.host_clock(t, program.floats) + y + u + flags + variance
        buffers: Any = (words, runner.words, np.array(numbers, program.floats))
        result = program.run(b"".join(buffers))
        if result is None:
            return None
        estimate, gap = program.estimate.view(result), t - last if rows else None
        if widths.history and rows:
            t, rows = max(t, last), rows - (estimate.status == Status.ROW_TOO_LATE)
        estimate.__dict__["t"] = np.float64(t)
        return Packed(runner, result[: len(words)], rows + 1, t, gap), estimate


def on_host(model: Model, carry: Carry) -> Packed | None:
    """The stream ready to run `model` from the host, unless either is traced or large."""
    floats = np.dtype(jnp.result_type(float))
    leaves, structure = jax.tree.flatten((model, carry))
    if is_traced(leaves) or sum(leaf.size for leaf in leaves) > _MOST_PACKED:
        return None
    carry.check_precision(floats)
    words = _pack((carry, model), floats)
    if isinstance(words, jax.core.Tracer):
        return None
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, True))
        for leaf in leaves
    )
    program, words = _program(structure, shapes, floats, fast_path_enabled()), np.asarray(words)
    runner = _Runner(program, model, words[program.carry.end :].tobytes())
    rows = int(np.asarray(carry.cursor.row.index)) + 1
    return Packed(runner, words[: program.carry.end], rows, float(carry.t), carry.gap)
