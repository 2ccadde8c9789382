"""The Cholesky factor, a column at a time, with each column along the vectors."""

from typing import Any

import numpy as np

from ..blocks import Blocks, Memory
from ..instructions import BOOL
from ..language import Routine, vector_width
from ..tables import ZERO, Table, noting, stored
from .common import called, panel_width

# With fewer variables, it is quicker written out.
_FEWEST = 10


def cholesky(a: Table, **_: Any) -> list[Table] | None:
    if a.ndim > 2 or (size := a.shape[0]) < _FEWEST:
        return None
    node, (ids,) = called(a, _write, size, [stored(a.T)], a.shape)
    return [noting(a.graph, node, ids.T, np.where(np.tri(size, dtype=bool), 0, ZERO))]


def _write(caller: Blocks, given: list[Memory], result: Memory, size: int, _: np.ndarray) -> None:
    """Both arrays hold columns: L[j] = (A[j] - sum(L[k, j] L[k] for k < j)) / L[j, j]."""
    code = Routine(caller, result.lanes)
    width = vector_width(size, panel_width(code.lanes, size))
    a, lower, n = code.array(given[0]), code.array(result), code.given(size)
    failed = code.variable(False, BOOL)
    for j in code.loop(0, n):
        pivot = code.variable(a[j * n + j], result.dtype)
        for k in code.loop(0, j):
            pivot.now -= lower[k * n + j] * lower[k * n + j]
        failed.now |= ~(pivot.now > 0)
        scale = (1 / code.compute("sqrt", pivot.now)).spread(width)
        for i in code.loop(0, j):
            lower[j * n + i] = 0
        # Whole vectors from the end, of which the last may reach above the diagonal.
        for end in code.loop(n, j, -width):
            i = (end - width).at_least(0)
            total = code.variable(a.wide(width)[j * n + i], result.dtype, width)
            for k in code.loop(0, j):
                total.now -= lower[k * n + j] * lower.wide(width)[k * n + i]
            is_below = code.counting(width) + i >= j
            lower.wide(width)[j * n + i] = is_below.choose(total.now * scale, 0)
    with code.if_any(failed.now):
        for j in code.loop(0, n):
            for i in code.loop(j, n):
                lower[j * n + i] = failed.now.choose(np.nan, lower[j * n + i])
    code.done()
