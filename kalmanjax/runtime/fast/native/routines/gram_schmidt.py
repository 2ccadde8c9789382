"""`linalg`'s Gram-Schmidt, with the variables along the vectors, so that no sum runs across one."""

from typing import Any

import numpy as np

from ..... import tolerances as tol
from ..blocks import Blocks, Memory
from ..instructions import BOOL
from ..language import Number, Routine
from ..tables import ZERO, Table, stored
from . import common
from .common import inherited_tolerance, padded, reciprocal, starts_of, without_rounding

# Two sums run side by side, since each term waits for the one before.
_SUMS = 2


def orthogonalise(
    columns: Table, tolerances: Table, weights: Table, *_: Table, **__: Any
) -> list[Table] | None:
    """As `in_two_attempts` in `linalg`."""
    if columns.ndim > 2 or len(columns.ids) < columns.graph.rolling.fewest_variables:
        return None
    size, count = columns.shape
    front, back = padded(size) - size, -count % _SUMS
    given = [
        np.pad(columns.ids.T, [(0, back), (front, 0)], constant_values=ZERO),
        np.pad(tolerances.ids, (front, 0), constant_values=ZERO),
        np.pad(weights.ids, (0, back), constant_values=ZERO),
    ]
    arguments = [stored(columns.having(ids)) for ids in given]
    settings = count + back, common.ends_of(columns)
    node, parts = common.called(columns, _write, settings, arguments, *_shapes(size, count + back))
    lower = common.unit_lower(columns, node, parts[0][front:, front:].T)
    pivots, rows = columns.having(parts[1][front:]), columns.having(parts[2][:count, front:].T)
    return [lower, pivots, common.zeros(columns, size, size), rows]


def _shapes(size: int, count: int) -> list[tuple[int, ...]]:
    width = padded(size)
    return [(width, width), (width,), (count, width), *[(width,)] * 5]


def _write(
    caller: Blocks, given: list[Memory], result: Memory, settings: tuple, _: np.ndarray
) -> None:
    """Each panel of variables is finished in turn, and stays in the cache meanwhile."""
    (count, ends), code, dtype = settings, Routine(caller, result.lanes), result.dtype
    size, width, panel = len(ends), padded(len(ends)), common.panel_width(code.lanes, len(ends))
    original, tolerances, weights = map(code.array, given)
    lower, pivots, rows, scales, variances, raised, cross, spare = (
        code.array(result, start) for start in starts_of(*_shapes(size, count))[:-1]
    )
    front = width - size
    # Noise adds a diagonal, so the early rows end in zeros.
    reach = common.reaches(ends, original + front, width, count, spare)
    # Watching for rounding errors is slow. So only a second attempt does, in lanes that need it.
    is_careful = code.variable(False, BOOL)

    def has_cancelled(j: Number) -> Number:
        """As in `linalg`, for a finished row."""
        weight, survives = abs(cross[j]), code.variable(False, BOOL)
        is_small = weight < variances[j] * tol.CANCELLED_SPREAD(result) ** 2
        with code.if_any(is_small):
            for c in code.loop(0, count):
                terms = code.variable(abs(original[c * width + j]), dtype)
                for i in code.loop(front, j):
                    terms.now += abs(lower[i * width + j] * rows[c * width + i])
                is_large = abs(rows[c * width + j]) > terms.now * tol.CANCELLED_ENTRY(result)
                survives.now |= is_large & ~weights[c].equals(0)
        return is_careful.now & ((weight < raised[j]) | (is_small & ~survives.now))

    def eliminate(first: Number, j: Number, slope: Number, careful: bool) -> Number:
        """Take the row before `j` out of the panel, and return its covariances with row `j`."""
        totals = [code.variable(0, dtype, panel) for _ in range(1 if careful else _SUMS)]
        own, last = (rows + first).wide(panel), rows + (j - 1).at_least(front)
        share = is_careful.now.choose(code.number(tol.ROUNDING(result), dtype), 0)
        for start in code.loop(0, reach(j - front), len(totals)):
            for offset, total in enumerate(totals):
                c = (start + offset) * width
                new = (old := own[c]) - slope * last[c]
                own[c] = new = without_rounding(new, abs(old), share) if careful else new
                total.now += new * ((rows + j)[c].spread(panel) * weights[start + offset])
        return sum((total.now for total in totals[1:]), totals[0].now)

    def finish(first: Number) -> None:
        variance = code.variable(0, dtype, panel)
        for c in code.loop(0, count):
            rows.wide(panel)[c * width + first] = row = original.wide(panel)[c * width + first]
            variance.now += row * (row * abs(weights[c]))
        variances.wide(panel)[first] = variance.now
        raised.wide(panel)[first] = tolerances.wide(panel)[first]
        slope, total = (code.variable(0, dtype, panel) for _ in range(2))
        for j in code.loop(front, first + panel):
            with code.if_any(is_careful.now):
                total.now = eliminate(first, j, slope.now, careful=True)
            with code.if_any(~Number(code, code.any(is_careful.now.register))):
                total.now = eliminate(first, j, slope.now, careful=False)
            with code.if_any(j >= first):
                cross.wide(panel)[first] = total.now
                with code.if_any(is_careful.now):
                    cross[j] = has_cancelled(j).choose(0, cross[j])
                pivots[j], scales[j] = cross[j], reciprocal(cross[j])
            place = (code.counting(panel) + first).astype(dtype)
            slope.now = (place > j.astype(dtype)).choose(total.now * scales[j], 0)
            lower.wide(panel)[j * width + first] = place.equals(j.astype(dtype)).choose(
                1, slope.now
            )
            with code.if_any(is_careful.now):
                own = raised.wide(panel)
                own[first] = inherited_tolerance(own[first], slope.now, raised[j])
        for j in code.loop(first + panel, width):
            lower.wide(panel)[j * width + first] = 0

    for attempt in code.loop(0, 2):
        with code.if_any(attempt.equals(0) | is_careful.now):
            for first in code.loop(front - front % panel, width, panel):
                finish(first)
            for j in code.loop(front, width):
                least = variances[j] * tol.CANCELLED_ENTRY(result) + tolerances[j]
                is_careful.now |= pivots[j] < least
    code.done()
