"""How the runs of a batch share the vector lanes."""

import math

from . import sweeps
from .blocks import lane_numbers
from .demand import all_nodes
from .graph import Function
from .instructions import Assembly, Register, constant

LANES = 8
# Arrays past these sizes would crowd the cache if there were one for each of eight, or four, lanes.
_MOST_FOR_LANES, _MOST_FOR_HALF = 300, 1500


def lanes_for(function: Function, runs: int) -> int:
    """How many of these runs to take side by side."""
    looped = (x for x in all_nodes(function) if x.name in (*sweeps.SWEEPS, "routine"))
    largest = max((math.prod(x.shape) for x in looped), default=0)
    # Large arrays fill vectors by themselves, so idle lanes would cost more than the others gain.
    if runs < (3 if largest <= _MOST_FOR_LANES else 2 * LANES) or largest > _MOST_FOR_HALF:
        return 1
    return LANES if runs > LANES // 2 and largest <= _MOST_FOR_LANES else LANES // 2


def in_lanes(code: Assembly, block: Register, lanes: int, count: Register) -> Register:
    """The numbers that a block of lanes takes, out of `count`. Spare lanes repeat the last."""
    first = code.apply("mul", block, constant(lanes, block.dtype))
    numbers = code.apply("add", first, lane_numbers(lanes, block.dtype))
    return code.apply("min", numbers, code.apply("sub", count, constant(1, block.dtype)))
