"""Triangular solves, with the right-hand sides along the vectors."""

from typing import Any, NamedTuple

import numpy as np

from ..blocks import Blocks, Memory
from ..language import Routine, vector_width
from ..tables import ZERO, Table, View, in_any_order, in_rows, noting
from .common import called

# With fewer multiplications, a solve is quicker written out.
_FEWEST_TERMS = 130


class _Solve(NamedTuple):
    shape: tuple[int, ...]
    views: tuple[View, View]
    is_unit: bool
    firsts: tuple[int, ...]  # The first row of each column that is not zero.

    def columns_among(self, wanted: np.ndarray) -> np.ndarray:
        return wanted[: self.shape[0] * self.shape[1]].reshape(self.shape).max(axis=0)

    def needs(self, wanted: np.ndarray) -> list[np.ndarray]:
        size, (left, right) = self.shape[0], self.views
        triangle = left.positions((size, size))[np.tri(size, k=-self.is_unit, dtype=bool)]
        return [triangle, right.positions(self.shape)[:, self.columns_among(wanted)]]


def triangular_solve(
    a: Table, b: Table, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> list[Table] | None:
    if a.ndim > 2 and (a.ids == a.ids[:1]).all():
        # Solves with one matrix are one solve.
        order = (*range(1, b.ndim - 1), 0, -1) if left_side else (*range(1, b.ndim - 2), 0, -2, -1)
        ids = b.ids.transpose(order)
        flat = (*ids.shape[:-2], -1) if left_side else (*ids.shape[:-3], -1, ids.shape[-1])
        params |= {"left_side": left_side, "lower": lower, "transpose_a": transpose_a}
        solved = triangular_solve(a[0], b.having(ids.reshape(flat)), **params)
        back = np.argsort(np.remainder(order, b.ndim))
        return solved and [b.having(solved[0].ids.reshape(ids.shape).transpose(back))]
    if a.ndim > 2:
        return None
    # A solve from the right is the transpose of one from the left, and an upper one a reversed one.
    a, lower = (a.T, not lower) if transpose_a == left_side else (a, lower)
    step, b = 1 if lower else -1, b if left_side else b.T
    a, b = a[::step, ::step], b[::step]
    terms, reached = np.tril(a.nonzero, -1), b.nonzero.copy()
    for i in range(len(reached)):
        reached[i] |= reached[terms[i]].any(axis=0)
    if terms.sum(axis=0) @ reached.sum(axis=1) < _FEWEST_TERMS and len(reached) <= 32:
        return None
    (matrix, own), (right, other) = in_any_order(a), in_rows(b)
    firsts = np.where(reached.any(axis=0), reached.argmax(axis=0), len(reached))
    settings = _Solve(b.shape, (own, other), params["unit_diagonal"], tuple(firsts.tolist()))
    node, (ids,) = called(b, _write, settings, [matrix, right], b.shape)
    x = noting(b.graph, node, ids, np.where(reached, 0, ZERO))[::step]
    return [x if left_side else x.T]


def _write(
    caller: Blocks, given: list[Memory], result: Memory, own: _Solve, wanted: np.ndarray
) -> None:
    (size, columns), code = own.shape, Routine(caller, result.lanes)
    chosen = np.flatnonzero(own.columns_among(wanted))
    width, blocks = vector_width(max(len(chosen), 1), 16 // code.lanes), []
    while len(chosen):
        j = min(chosen[0], columns - width)
        blocks, chosen = [*blocks, j, min(own.firsts[j : j + width])], chosen[chosen >= j + width]
    a, b = (code.array(x, view.offset) for x, view in zip(given, own.views, strict=True))
    listed, (down, across) = (
        code.array(np.array(blocks, np.int64)),
        map(code.given, own.views[0].strides),
    )
    size, columns, step = map(code.given, (size, columns, own.views[1].strides[0]))
    solution = code.array(result)
    for block in code.loop(0, code.given(len(blocks)), 2):
        right, x = ((each + listed[block]).wide(width) for each in (b, solution))
        for i in code.loop(0, first := listed[block + 1]):
            x[i * columns] = 0
        for i in code.loop(first, size):
            total, row = code.variable(right[i * step], result.dtype, width), a + i * down
            for k in code.loop(first, i):
                total.now -= row[k * across] * x[k * columns]
            x[i * columns] = total.now if own.is_unit else total.now / row[i * across]
    code.done()
