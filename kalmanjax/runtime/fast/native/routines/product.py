"""Matrix products, which skip the blocks that are zero or that nothing reads."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...substitutes import as_stack
from .. import loops
from ..algebra import combined, scalar
from ..blocks import Blocks, Memory
from ..language import Array, Number, Routine, vector_width
from ..link import register_width
from ..tables import ONE, ZERO, Table, View, adjacent, id_of, in_any_order, in_rows, noting
from .common import LONG, called, padded, without_rounding

# With fewer rows or columns, a product is a plain sum of rows.
_NARROWEST = 3
# By the entries of a register: those whose sums fill three quarters of all registers.
_SUMS_IN_REGISTERS = {4: 48, 8: 192}


class Product(NamedTuple):
    shape: tuple[int, int, int, int]  # The matrices, and their rows, inner length and columns.
    views: tuple[View, View]
    nonzero: tuple[bytes, bytes]
    is_exact: bool
    seeks_zeros: bool

    def needs(self, wanted: np.ndarray) -> list[np.ndarray]:
        """The places in each factor that the wanted entries come from."""
        depth, rows, inner, columns = self.shape
        wanted = wanted[: depth * rows * columns].reshape(depth, rows, columns)
        left = self.views[0].positions((depth, rows, inner))
        right = self.views[1].positions((depth, inner, columns))
        return [left[wanted.any(axis=2)], right.transpose(0, 2, 1)[wanted.any(axis=1)]]


def dot_general(a: Table, b: Table, *, dimension_numbers: Any, dtype: Any, **_: Any) -> list[Table]:
    factors = [loops.each("convert_element_type", [x], dtype) for x in (a, b)]
    left, right = map(as_stack, [x.ids for x in factors], *dimension_numbers)
    product = _product(factors[0].having(left), factors[1].having(right.transpose(0, 2, 1)), False)
    assert product is not None
    return [product]


def exact_product(a: Table, b: Table, **_: Any) -> list[Table] | None:
    a, b = (x.having(x.ids.reshape(-1, *x.shape[-2:])) for x in (a, b))
    product = _product(a, b, True)
    return None if product is None else [product]


def _product(a: Table, b: Table, is_exact: bool) -> Table | None:
    """Of two stacks."""
    (depth, rows, inner), columns = a.shape, b.shape[2]
    left, right = a.nonzero, b.nonzero
    # A selection or a diagonal leaves nothing to sum.
    if (left.sum(axis=2) <= 1).all() or (right.sum(axis=1) <= 1).all():
        by_rows = (left.sum(axis=2) <= 1).all()
        k = left.argmax(axis=2)[:, :, None] if by_rows else right.argmax(axis=1)[:, None]
        picked = [x.having(np.take_along_axis(x.ids, k, axis)) for x, axis in ((a, 2), (b, 1))]
        return loops.each("mul", picked)
    counts = left.astype(np.float32) @ right.astype(np.float32)
    if not loops.is_worth_a_loop(int(counts.sum()), [a, b]):
        return None if is_exact else _written_out(a, b)
    if not is_exact and (min(rows, columns) < _NARROWEST or a.dtype.kind != "f"):
        return loops.reduced("add", loops.each("mul", [a[..., None], b[:, None]]), [2])
    # The vectors run along whichever factor needs no copy, or else along the longer side.
    is_turned = (adjacent(a, 1) / a.size, rows) > (adjacent(b, 2) / b.size, columns)
    ones = (a.known == ONE).astype(np.float32) @ (b.known == ONE).astype(np.float32)
    known = np.where(counts == 0, ZERO, ONE * ((counts == 1) & (ones == 1)))
    if is_turned:
        a, b = (x.having(x.ids.transpose(0, 2, 1)) for x in (b, a))
        rows, columns = columns, rows
    (first, own), (second, other) = in_any_order(a), in_rows(b)
    nonzero = a.nonzero.any(axis=0).tobytes(), b.nonzero.any(axis=0).tobytes()
    seeks_zeros = is_exact and depth == 1 and inner > LONG and bool(left.all() and right.all())
    settings = Product((depth, rows, inner, columns), (own, other), nonzero, is_exact, seeks_zeros)
    shapes = (depth, rows, columns), (2 * (rows + columns) * seeks_zeros,)
    node, (ids, _) = called(a, _write, settings, [first, second], *shapes)
    return noting(a.graph, node, ids.transpose(0, 2, 1) if is_turned else ids, known)


def _written_out(a: Table, b: Table) -> Table:
    graph, ids = a.graph, np.full((*a.shape[:2], b.shape[2]), ZERO)
    stack, row, inner, column = np.nonzero(a.nonzero[..., None] & b.nonzero[:, None])
    pairs = zip(a[stack, row, inner].terms(), b[stack, inner, column].terms(), strict=True)
    sums: dict[tuple, list] = {}
    for *place, pair in zip(stack.tolist(), row.tolist(), column.tolist(), pairs, strict=True):
        sums.setdefault(tuple(place), []).append(scalar(graph, "mul", pair))
    for place, terms in sums.items():
        ids[place] = id_of(graph, combined(graph, "add", terms))
    return a.having(ids)


def _blocks(own: Product, height: int, width: int, wanted: np.ndarray) -> np.ndarray:
    """For each block of the result: its start in the three arrays, and its number of terms."""
    (depth, rows, inner, columns), (left, right) = own.shape, own.views

    def covering(length: int, size: int) -> np.ndarray:
        """The last block overlaps the one before."""
        return np.minimum(np.arange(0, length, size), length - size)[:, None] + np.arange(size)

    down, across = covering(rows, height), covering(columns, width)
    a, b = (np.frombuffer(x, bool) for x in own.nonzero)
    a, b = a.reshape(rows, inner)[down].max(axis=1), b.reshape(inner, columns).T[across].max(axis=1)
    wanted = wanted[: depth * rows * columns].reshape(depth, rows, columns)
    wanted = wanted[:, down].max(axis=2)[:, :, across].max(axis=3)
    stack, j, i = np.nonzero(wanted.transpose(0, 2, 1))
    terms, i, j = a[i] & b[j], down[i, 0], across[j, 0]
    first = terms.argmax(axis=1)
    count = np.where(terms.any(axis=1), inner - terms[:, ::-1].argmax(axis=1) - first, 0)
    starts = [np.dot(left.strides, [stack, i, first]), np.dot(right.strides, [stack, first, j])]
    return np.stack([*starts, (stack * rows + i) * columns + j, count], axis=1).astype(np.int32)


def _spans(code: Routine, a: Array, b: Array, spans: Array, own: Product) -> Array:
    """For each row of `a`, and then each column of `b`: where its nonzero terms begin and end."""
    (_, rows, inner, columns), (left, right) = own.shape, (x.strides[1:] for x in own.views)
    for x, out, count, steps in (
        (a, spans, rows, left),
        (b, spans + 2 * rows, columns, right[::-1]),
    ):
        for i in code.loop(0, count):
            first, end = code.variable(inner, np.int64), code.variable(0, np.int64)
            for k in code.loop(0, inner):
                is_zero = x[i * steps[0] + k * steps[1]].equals(0)
                first.now = is_zero.choose(first.now, first.now.at_most(k))
                end.now = is_zero.choose(end.now, k + 1)
            out[2 * i], out[2 * i + 1] = first.now, end.now
    return spans


def _joint_span(spans: Array, count: int) -> tuple[Number, Number]:
    first = functools.reduce(Number.at_most, (spans[2 * i] for i in range(count)))
    end = functools.reduce(Number.at_least, (spans[2 * i + 1] for i in range(count)))
    return first.astype(np.int64), end.astype(np.int64)


def _write(
    caller: Blocks, given: list[Memory], result: Memory, own: Product, wanted: np.ndarray
) -> None:
    code, (_, rows, _, columns) = Routine(caller, result.lanes), own.shape
    sums = _SUMS_IN_REGISTERS[register_width()] // code.lanes // (1 + own.is_exact)
    part = vector_width(columns, register_width() if code.lanes == 1 else 1)
    width = min(columns, part * (3 if 2 < columns / part <= 3 and code.lanes == 1 else 2))
    parts = np.minimum(np.arange(0, width, part), width - part).tolist()
    height = max(min(rows, 4, sums // (part * len(parts))), 1)
    blocks = _blocks(own, height, width, wanted)
    a, b = (code.array(x, view.offset) for x, view in zip(given, own.views, strict=True))
    c, listed = code.array(result), code.array(blocks.ravel())
    # The steps are arguments, so that products of all sizes share this code.
    steps = (*own.views[0].strides[1:], own.views[1].strides[1], columns)
    a_row, a_term, b_term, c_row = map(code.given, steps)

    seeks_zeros = own.seeks_zeros and code.lanes == 1
    spans = _spans(code, a, b, c + padded(rows * columns), own) if seeks_zeros else None

    for block in code.loop(0, code.given(blocks.size), 4):
        terms = 0, listed[block + 3].astype(np.int64)
        if spans is not None:
            place = listed[block + 2].astype(np.int64)
            down, across = place / columns, rows + place - place / columns * columns
            ends = _joint_span(spans + 2 * down, height), _joint_span(spans + 2 * across, width)
            terms = ends[0][0].at_least(ends[1][0]), ends[0][1].at_most(ends[1][1])
        left, right = a + listed[block], (b + listed[block + 1]).wide(part)
        places = [(i, j) for i in range(height) for j in parts]
        totals = {at: code.variable(0, result.dtype, part) for at in places}
        sizes = {at: code.variable(0, result.dtype, part) for at in places if own.is_exact}
        starts = [left + i * a_row for i in range(height)]
        for k in code.loop(*terms):
            down, across = k * a_term, right + k * b_term
            ys = {j: across[j] for j in parts}
            for i, row in enumerate(starts):
                x = row[down].spread(part)
                for j, y in ys.items():
                    totals[i, j].now += x * y
                    if own.is_exact:
                        sizes[i, j].now += abs(x) * abs(y)
        for (i, j), total in totals.items():
            value = without_rounding(total.now, sizes[i, j].now) if own.is_exact else total.now
            (c + listed[block + 2] + i * c_row).wide(part)[j] = value
    code.done()
