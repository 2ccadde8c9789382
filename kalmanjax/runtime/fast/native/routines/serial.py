"""Bierman's update, with the variables along the lanes."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import link
from ..blocks import Memory
from ..instructions import Register
from .rows import Rows, as_register

_LANES = 8


def condition_serially(
    jacobian: Array, noise: Array, tolerances: Array, columns: Array, weights: Array, *slack: Array
) -> list[Array]:
    """As in `linalg`."""
    *batch, outputs, size = jacobian.shape
    output_chunks, dtype = -(-outputs // _LANES), jacobian.dtype
    states_at = output_chunks * _LANES
    code = Rows(jacobian, states_at + size, _LANES)
    chunks, width, zero, one = code.chunks, code.width, code.number(0), code.number(1)

    # The scratch space holds each column of the outputs and states, then one for their
    # covariances with an output, then two numbers for each column and one for each output.
    joint, entries = Memory("%scratch", dtype, lanes=_LANES), Memory("%scratch", dtype)
    cross, weighted, slopes, raised = (
        Memory("%scratch", dtype, as_register(size * width + start))
        for start in (0, width, width + size, width + 2 * size)
    )

    def matrix(run: Register) -> None:
        given, noises, least, triangle, old_weights, lower, variances, gain, rest, new_weights = (
            Memory(name, dtype, code.at(run, math.prod(shape)))
            for name, shape in zip(names, shapes, strict=True)
        )

        def fill(k: Register) -> None:
            def copy(source: Memory, start: int) -> Callable[[Register], None]:
                return lambda i: entries.store(
                    code, source.load(code, code.at(i, size, k)), code.at(k, width, i), start
                )

            code.loop(outputs, copy(given, 0))
            code.loop(size, copy(triangle, states_at))
            new_weights.store(code, old_weights.load(code, k), k)

        def take(j: Register) -> None:
            def share(step: Register, later: Register, scale: Register) -> list[Register]:
                k = code.at(step, -1, size - 1)
                entry, weight = entries.load(code, code.at(k, width, j)), new_weights.load(code, k)
                product = code.apply("mul", entry, weight)
                total = code.add_product(later, entry, product)
                inverse = code.reciprocal(total)
                shrunk = code.apply("mul", weight, code.apply("mul", later, inverse))
                new_weights.store(
                    code, code.apply("select_n", code.is_zero(total), shrunk, weight), k
                )
                weighted.store(code, product, k)
                slopes.store(code, code.apply("neg", code.apply("mul", entry, scale)), k)
                return [total, inverse]

            def update(offset: Register) -> None:
                chunk = code.at(offset, 1, first)
                # A state's row is zero beyond the diagonal.
                reach = code.apply("min", code.at(chunk, _LANES, _LANES - states_at), count)
                is_state = code.apply("ge", chunk, as_register(output_chunks))
                reach = code.apply("select_n", is_state, count, reach)

                def step(back: Register, total: Register) -> list[Register]:
                    k = code.at(back, -1, code.at(reach, 1, -1))
                    old = joint.load(code, code.at(k, chunks, chunk))
                    new = code.add_product(old, total, slopes.load(code, k))
                    new = code.without_rounding(new, code.apply("abs", old))
                    joint.store(code, new, code.at(k, chunks, chunk))
                    return [code.add_product(total, old, weighted.load(code, k))]

                (total,) = code.loop(reach, step, code.zero)
                joint.store(code, code.apply("mul", total, scale), chunk, size * chunks)

            def note_output(i: Register) -> None:
                value = code.apply("select_n", code.apply("gt", i, j), zero, cross.load(code, i))
                lower.store(code, value, code.at(i, outputs, j))
                raised.store(
                    code, code.inherited_tolerance(raised.load(code, i), value, tolerance), i
                )

            def add_share(k: Register, total: Register) -> list[Register]:
                entry = entries.load(code, code.at(k, width, j))
                product = code.apply("mul", entry, new_weights.load(code, k))
                return [code.add_product(total, entry, product)]

            def clear_if_known() -> list[Register]:
                (total,) = code.loop(size, add_share, own)
                is_known = code.apply("lt", code.apply("abs", total), tolerance)
                cleared = code.apply("select_n", is_known, as_register(0), count)
                return code.loop(cleared, lambda k: entries.store(code, zero, code.at(k, width, j)))

            own, tolerance, count = noises.load(code, j), raised.load(code, j), as_register(size)
            code.when(code.apply("gt", tolerance, zero), [], clear_if_known)
            variance, scale = code.loop(size, share, own, code.reciprocal(own))
            first = code.apply("div", code.at(j, 1, 1), as_register(_LANES))
            code.loop(code.apply("sub", as_register(chunks), first), update)
            variances.store(code, variance, j)
            code.loop(outputs, note_output)
            lower.store(code, one, code.at(j, outputs + 1))
            code.loop(
                size,
                lambda i: gain.store(code, cross.load(code, i, states_at), code.at(i, outputs, j)),
            )

        def note_rest(k: Register) -> None:
            is_known = code.is_zero(new_weights.load(code, k))

            def copy(i: Register) -> None:
                value = entries.load(code, code.at(k, width, i), states_at)
                rest.store(code, code.apply("select_n", is_known, value, zero), code.at(i, size, k))

            code.loop(size, copy)
            rest.store(code, one, code.at(k, size + 1))

        code.loop((size + 1) * chunks, lambda i: joint.store(code, code.zero, i))
        code.loop(size, fill)
        code.loop(outputs, lambda j: raised.store(code, least.load(code, j), j))
        code.loop(outputs, take)
        code.loop(size, note_rest)

    operands = jacobian, noise, tolerances, columns, weights
    results = [(outputs, outputs), (outputs,), (size, outputs), (size, size), (size,)]
    names = [*(f"%in{i}" for i in range(5)), *(f"%out{i}" for i in range(5))]
    shapes = [*(x.shape[len(batch) :] for x in operands), *results]
    code.loop(math.prod(batch), matrix)
    types = [jax.ShapeDtypeStruct((*batch, *shape), dtype) for shape in results]
    scratch = ((size + 1) * width + 2 * size + outputs) * np.dtype(dtype).itemsize
    lower, variances, gain, rest, weights = link.call(code.finished(scratch), 5, types)(*operands)
    return [lower, variances, jnp.zeros_like(lower), gain, rest, weights, jnp.zeros_like(rest)]
