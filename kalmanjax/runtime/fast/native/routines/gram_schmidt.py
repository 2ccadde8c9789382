"""`linalg`'s Gram-Schmidt in vector instructions. The tests hold the two equal."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..... import tolerances as tol
from .. import link
from ..blocks import Memory
from ..instructions import BOOL, Register, constant
from .rows import Rows, as_register

# Rows are finished in blocks of about this size, which stay in the fastest cache.
_CACHED_ENTRIES = 3000


def orthogonalise(columns: Array, tolerances: Array, weights: Array, *slack: Array) -> list[Array]:
    """As `in_two_attempts` in `linalg`."""
    *batch, size, count = columns.shape
    code, dtype = Rows(columns, count), columns.dtype
    chunks, lanes, block = code.chunks, code.lanes, max(8, _CACHED_ENTRIES // code.width)
    weighted = Memory("%scratch", dtype, lanes=lanes)
    raised = Memory("%scratch", dtype, as_register(code.width))
    of_spread, of_entry = tol.CANCELLED_SPREAD(columns), tol.CANCELLED_ENTRY(columns)
    zero, one = code.number(0), code.number(1)

    def matrix(run: Register) -> None:
        given, rows = (
            Memory(x, dtype, code.at(run, size * chunks), lanes) for x in ("%in0", "%out2")
        )
        variances = Memory("%in1", dtype, code.at(run, chunks), lanes)
        given_tolerances = Memory("%in2", dtype, code.at(run, size))
        lower = Memory("%out0", dtype, code.at(run, size * size))
        pivots = Memory("%out1", dtype, code.at(run, size))

        def row(i: Register, chunk: Register) -> Register:
            return rows.load(code, code.at(i, chunks, chunk))

        def original(i: Register, chunk: Register) -> Register:
            return given.load(code, code.at(i, chunks, chunk))

        def variance_of(i: Register) -> Register:
            def sizes(chunk: Register) -> Register:
                weights = code.apply("abs", variances.load(code, chunk))
                return code.apply("mul", original(i, chunk), weights)

            return code.inner(chunks, lambda chunk: original(i, chunk), sizes)

        def has_cancelled(j: Register, weight: Register) -> Register:
            """As in `linalg`, for a finished row."""

            def slope(i: Register) -> Register:
                return lower.load(code, code.at(j, size, i))

            def survives(chunk: Register, found: Register) -> list[Register]:
                def add(i: Register, total: Register) -> list[Register]:
                    term = code.apply("abs", code.apply("mul", slope(i), row(i, chunk)))
                    return [code.apply("add", total, term)]

                (terms,) = code.loop(j, add, code.apply("abs", original(j, chunk)))
                least = code.apply("mul", terms, code.number(of_entry))
                is_large = code.apply("gt", code.apply("abs", row(j, chunk)), least)
                counts = code.apply("ne", variances.load(code, chunk), zero)
                return [code.apply("or", found, code.any(code.apply("and", is_large, counts)))]

            def inherit(i: Register, tolerance: Register) -> list[Register]:
                return [code.inherited_tolerance(tolerance, slope(i), raised.load(code, i))]

            (tolerance,) = code.loop(j, inherit, given_tolerances.load(code, j))
            raised.store(code, tolerance, j)
            weight = code.apply("abs", weight)
            least = code.apply("mul", variance_of(j), code.number(of_spread**2))
            (is_real,) = code.when(
                code.apply("lt", weight, least),
                [constant(True, BOOL)],
                lambda: code.loop(chunks, survives, constant(False, BOOL)),
            )
            return code.apply("or", code.apply("lt", weight, tolerance), code.apply("not", is_real))

        def eliminate(
            j: Register, first: Register, end: Register, before: Register, careful: bool
        ) -> list[Register]:
            """Takes row `j - 1` out of a block's later rows, and regresses them on row `j`.

            Noise adds a diagonal, so a row often ends in zeros. Returns how many chunks come
            before those, as `before` does for the row before.
            """
            last = code.apply("max", code.at(j, 1, -1), as_register(0))

            def projected(i: Register) -> Callable[[Register], Register]:
                slope = code.apply("neg", lower.load(code, code.at(i, size, last)))
                slope = code.apply("select_n", code.apply("eq", j, last), slope, zero)

                def subtract(chunk: Register) -> Register:
                    old = row(i, chunk)
                    new = code.add_product(old, slope, row(last, chunk))
                    new = code.without_rounding(new, code.apply("abs", old)) if careful else new
                    rows.store(code, new, code.at(i, chunks, chunk))
                    return new

                return subtract

            def weigh(chunk: Register) -> Register:
                x = row(j, chunk)
                weighted.store(code, code.apply("mul", x, variances.load(code, chunk)), chunk)
                return x

            subtract, is_open = projected(j), code.apply("ge", j, first)
            code.loop(
                code.apply("select_n", is_open, as_register(0), before),
                lambda c: subtract(c) and [],
            )
            own = code.nonzero_span(chunks, weigh)[1]
            used = code.apply("max", own, before)

            def with_pivot(read: Callable[[Register], Register]) -> Register:
                return code.inner(used, read, lambda chunk: weighted.load(code, chunk))

            weight = with_pivot(lambda chunk: row(j, chunk))
            if careful:
                weight = code.apply("select_n", has_cancelled(j, weight), weight, zero)
            scale, below = code.reciprocal(weight), code.apply("max", code.at(j, 1, 1), first)
            pivots.store(code, weight, j)

            def regress(offset: Register) -> None:
                i = code.at(offset, 1, below)
                slope = code.apply("mul", with_pivot(projected(i)), scale)
                lower.store(code, slope, code.at(i, size, j))

            code.loop(code.apply("sub", end, below), regress)
            return [own]

        def attempt(careful: bool) -> list[Register]:
            def finish(number: Register) -> None:
                first = code.at(number, block)
                end = code.apply("min", code.at(first, 1, block), as_register(size))
                code.loop(
                    end, lambda j, used: eliminate(j, first, end, used, careful), as_register(0)
                )

            code.loop(size * chunks, lambda i: rows.store(code, given.load(code, i), i))
            return code.loop(-(-size // block), finish)

        def is_doubtful(i: Register, found: Register) -> list[Register]:
            least = code.apply("mul", variance_of(i), code.number(of_entry))
            least = code.apply("max", least, given_tolerances.load(code, i))
            return [code.apply("or", found, code.apply("lt", pivots.load(code, i), least))]

        code.loop(size * size, lambda i: lower.store(code, zero, i))
        code.loop(size, lambda i: lower.store(code, one, code.at(i, size + 1)))
        attempt(careful=False)
        (again,) = code.loop(size, is_doubtful, constant(False, BOOL))
        code.when(again, [], lambda: attempt(careful=True))

    code.loop(math.prod(batch), matrix)
    shapes = [(size, size), (size,), (size, code.width)]
    types = [jax.ShapeDtypeStruct((*batch, *shape), dtype) for shape in shapes]
    run = link.call(code.finished((code.width + size) * np.dtype(dtype).itemsize), 3, types)
    lower, pivots, rows = run(code.padded(columns), code.padded(weights), tolerances)
    return [lower, pivots, jnp.zeros_like(lower), rows[..., :count]]
