"""Loops over the rows of a matrix, a vector of entries at a time, and a product by them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..... import tolerances as tol
from .. import link
from ..blocks import Blocks, Memory
from ..instructions import INT64, Register, constant, suffix, type_of

_Count = Register | int


class Rows(Blocks):
    """Loops over matrices whose rows are padded to `chunks` vectors of `lanes` entries."""

    def __init__(self, like: Array, columns: int, lanes: int = 0) -> None:
        super().__init__()
        self.dtype, self.least = like.dtype, tol.NEGLIGIBLE(like)
        self.lanes = lanes or next(x for x in (32, 16, 8) if -columns % x <= max(7, columns // 8))
        self.chunks = -(-columns // self.lanes)
        self.width, self.rounding = self.chunks * self.lanes, tol.ROUNDING(like)
        self.zero = self.spread(self.number(0), self.lanes)

    def number(self, value: float) -> Register:
        return constant(self.dtype.type(value), self.dtype)

    def padded(self, x: Array) -> Array:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, self.width - x.shape[-1])])

    def at(self, index: Register, stride: int, offset: _Count = 0) -> Register:
        scaled = self.apply("mul", index, constant(stride, INT64))
        return self.apply("add", scaled, as_register(offset))

    def loop(self, count: _Count, step: Callable[..., Any], *first: Register) -> list[Register]:
        """Repeats `step(i, *carry)`, which returns the next carry if there is one."""
        return self.count(as_register(count), list(first), lambda i, now: step(i, *now) or [])

    def nonzero_span(self, count: int, read: Callable[[Register], Register]) -> list[Register]:
        """The first `i` for which `read(i)` is not all zero, and one past the last."""

        def widen(i: Register, first: Register, end: Register) -> list[Register]:
            nonzero = self.any(self.apply("ne", read(i), self.number(0)))
            wider = self.apply("min", first, i), self.at(i, 1, 1)
            return [
                self.apply("select_n", nonzero, *x) for x in zip((first, end), wider, strict=True)
            ]

        return self.loop(count, widen, as_register(count), as_register(0))

    def inner(self, count: _Count, *reads: Callable[[Register], Register]) -> Register:
        """The sum of the products of two rows, over their first `count` chunks."""
        (x,) = self.loop(
            count, lambda i, x: [self.add_product(x, *(read(i) for read in reads))], self.zero
        )
        name, kind = f"llvm.vector.reduce.fadd.{suffix(x)}", type_of(self.dtype)
        text = self.call(name, kind, str(self.number(-0.0)), str(x), flags="reassoc")
        return Register(text, x.dtype)

    def is_zero(self, x: Register) -> Register:
        return self.apply("lt", self.apply("abs", x), self.number(self.least))

    def reciprocal(self, x: Register) -> Register:
        """Zero for zero."""
        inverse = self.apply("div", self.number(1), x)
        return self.apply("select_n", self.is_zero(x), inverse, self.number(0))

    def without_rounding(self, x: Register, magnitude: Register) -> Register:
        least = self.apply("mul", magnitude, self.number(self.rounding))
        return self.apply("select_n", self.apply("lt", self.apply("abs", x), least), x, self.zero)

    def inherited_tolerance(self, own: Register, slope: Register, tolerance: Register) -> Register:
        """As `linalg`'s `inherited_tolerances`."""
        raised = self.apply(
            "max", own, self.apply("mul", self.apply("mul", slope, slope), tolerance)
        )
        return self.apply("select_n", self.apply("gt", own, self.number(0)), own, raised)

    def add_product(self, total: Register, a: Register, b: Register) -> Register:
        return self.apply("add", total, self.apply("mul", a, b))


def as_register(count: _Count) -> Register:
    return count if isinstance(count, Register) else constant(count, INT64)


def exact_product(a: Array, b: Array) -> list[Array]:
    """As in `linalg`. It skips the zeros that triangles and selections have at their edges."""
    *batch, rows, inner = a.shape
    code, spans = Rows(a, b.shape[-1]), Memory("%scratch", INT64)

    def matrix(run: Register) -> None:
        left = Memory("%in0", a.dtype, code.at(run, rows * inner))
        right = Memory("%in1", a.dtype, code.at(run, inner * code.chunks), code.lanes)
        product = Memory("%out0", a.dtype, code.at(run, rows * code.chunks), code.lanes)

        def chunk_of(j: Register, chunk: Register) -> Register:
            return right.load(code, code.at(j, code.chunks, chunk))

        def entries(i: Register, chunk: Register, span: list[Register]) -> None:
            first = code.apply("max", span[0], spans.load(code, code.at(i, 2)))
            end = code.apply("min", span[1], spans.load(code, code.at(i, 2, 1)))

            def add(offset: Register, total: Register, size: Register) -> list[Register]:
                j = code.at(offset, 1, first)
                x, y = left.load(code, code.at(i, inner, j)), chunk_of(j, chunk)
                sizes = code.apply("abs", x), code.apply("abs", y)
                return [code.add_product(total, x, y), code.add_product(size, *sizes)]

            sums = code.loop(code.apply("sub", end, first), add, code.zero, code.zero)
            product.store(code, code.without_rounding(*sums), code.at(i, code.chunks, chunk))

        def note_span(i: Register) -> None:
            span = code.nonzero_span(inner, lambda j: left.load(code, code.at(i, inner, j)))
            for side, end in enumerate(span):
                spans.store(code, end, code.at(i, 2, side))

        def columns(chunk: Register) -> None:
            span = code.nonzero_span(inner, lambda j: chunk_of(j, chunk))
            code.loop(rows, lambda i: entries(i, chunk, span))

        code.loop(rows, note_span)
        code.loop(code.chunks, columns)

    code.loop(math.prod(batch), matrix)
    types = [jax.ShapeDtypeStruct((*batch, rows, code.width), a.dtype)]
    return [link.call(code.finished(16 * rows), 2, types)(a, code.padded(b))[0][..., : b.shape[-1]]]
