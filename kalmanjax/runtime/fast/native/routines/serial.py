"""Bierman's update, with the variables along the vectors."""

from typing import Any

import numpy as np

from ..blocks import Blocks, Memory
from ..language import Routine
from ..tables import ZERO, Table, stored
from . import common
from .common import inherited_tolerance, is_zero, padded, reciprocal, starts_of, without_rounding


def condition_serially(
    jacobian: Table,
    noise: Table,
    tolerances: Table,
    columns: Table,
    weights: Table,
    *_: Table,
    **__: Any,
) -> list[Table] | None:
    """As in `linalg`."""
    outputs, size = jacobian.shape[-2:]
    if jacobian.ndim > 2 or max(size, outputs) < jacobian.graph.rolling.fewest_variables:
        return None
    front = padded(outputs + size) - outputs - size
    states = front + outputs
    joint = np.pad(
        np.concatenate([jacobian.ids, columns.ids]), [(front, 0), (0, 0)], constant_values=ZERO
    )
    given = [
        joint.T,
        np.pad(tolerances.ids, (front, size), constant_values=ZERO),
        noise.ids,
        weights.ids,
    ]
    arguments = [stored(jacobian.having(ids)) for ids in given]
    settings = size, common.ends_of(jacobian)
    node, parts = common.called(jacobian, _write, settings, arguments, *_shapes(outputs, size))
    gains, variances, rest, shrunk = parts[:4]
    return [
        common.unit_lower(jacobian, node, gains[:, front:states].T),
        jacobian.having(variances),
        common.zeros(jacobian, outputs, outputs),
        jacobian.having(gains[:, states:].T),
        common.unit_lower(jacobian, node, rest[:, states:].T),
        jacobian.having(shrunk),
        common.zeros(jacobian, size, size),
    ]


def _shapes(outputs: int, size: int) -> list[tuple[int, ...]]:
    width = padded(outputs + size)
    return [(outputs, width), (outputs,), (size, width), *[(size,)] * 3, (width,), (outputs,)]


def _write(
    caller: Blocks, given: list[Memory], result: Memory, settings: tuple, _: np.ndarray
) -> None:
    (size, ends), code, dtype = settings, Routine(caller, result.lanes), result.dtype
    outputs, panel = len(ends), common.panel_width(code.lanes, len(ends) + size)
    width = padded(outputs + size)
    original, tolerances, noise, old_weights = map(code.array, given)
    gains, variances, joint, weights, weighted, slopes, raised, spare = (
        code.array(result, start) for start in starts_of(*_shapes(outputs, size))[:-1]
    )
    states = width - size
    reach = common.reaches(ends, original + (states - outputs), width, size, spare)
    for target, source, length in ((joint, original, size * width), (raised, tolerances, width)):
        for i in code.loop(0, length, panel):
            target.wide(panel)[i] = source.wide(panel)[i]
    for k in code.loop(0, size):
        weights[k] = old_weights[k]

    def take(j: Any, at: Any, end: Any) -> None:
        row, total, tolerance = joint + at, code.variable(noise[j], dtype), raised[at]
        with code.if_any(tolerance > 0):
            for k in code.loop(0, end):
                total.now += row[k * width] * (row[k * width] * weights[k])
            is_known = abs(total.now) < tolerance
            for k in code.loop(0, end):
                row[k * width] = is_known.choose(0, row[k * width])
            total.now = is_known.choose(0, noise[j])
        # What the noise and the columns from each one on give to the output's variance.
        scale = code.variable(reciprocal(total.now), dtype)
        for k in code.loop(end - 1, -1, -1):
            entry, weight, later = row[k * width], weights[k], total.now
            weighted[k], slopes[k] = entry * weight, entry * scale.now
            total.now = later + entry * (entry * weight)
            scale.now = reciprocal(total.now)
            weights[k] = is_zero(total.now).choose(weight, weight * (later * scale.now))
        variances[j] = total.now

        for first in code.loop(0, width, panel):
            # A state's row is zero beyond the diagonal, and the outputs up to this one are done.
            count = (first < states).choose(end, end.at_most(first + panel - states))
            count = (first + panel > at + 1).choose(count, 0)
            own, cross = (joint + first).wide(panel), code.variable(0, dtype, panel)
            for k in code.loop(count - 1, -1, -1):
                old = own[k * width]
                own[k * width] = without_rounding(old - cross.now * slopes[k], abs(old))
                cross.now += old * weighted[k]
            place = (code.counting(panel) + first).astype(dtype)
            gain = (place > at.astype(dtype)).choose(cross.now * scale.now, 0)
            gains.wide(panel)[j * width + first] = place.equals(at.astype(dtype)).choose(1, gain)
            with code.if_any(tolerance > 0):
                own = raised.wide(panel)
                own[first] = inherited_tolerance(own[first], gain, tolerance)

    for j in code.loop(0, outputs):
        at, end = j + (states - outputs), reach(j)
        # A missing output is the constant zero, which tells nothing.
        extent, variances[j] = code.variable(abs(noise[j]), dtype), 0
        with code.if_any(extent.now.equals(0)):
            for k in code.loop(0, end):
                extent.now += abs(joint[at + k * width])
            for first in code.loop(0, width, panel):
                is_own = (code.counting(panel) + first).astype(dtype).equals(at.astype(dtype))
                gains.wide(panel)[j * width + first] = is_own.astype(dtype)
        with code.if_any(~extent.now.equals(0)):
            take(j, at, end)

    for k in code.loop(0, size):
        column, is_known = joint + (k * width + states), is_zero(weights[k])
        with code.if_any(is_known):
            for i in code.loop(k + 1, size):
                column[i] = is_known.choose(0, column[i])
    code.done()
