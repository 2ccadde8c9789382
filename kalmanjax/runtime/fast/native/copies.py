"""The code that copies arrays, and rearranges them."""

import math
from collections.abc import Sequence

import numpy as np

from .blocks import Blocks, Memory
from .instructions import Register
from .language import Number, Routine

# The entries that one instruction or two move, and the side of a block that is transposed.
_WIDTHS, _SIDE = (8, 4, 1), 4
_FEWEST_REPEATED = 256


def move(caller: Blocks, lanes: int, target: Memory, source: Memory, origins: np.ndarray) -> None:
    """`target[i] = source[origins[i]]`, unless that is negative.

    The places are listed in tables, so that a few routines serve every pattern.
    """
    origins = origins.reshape(-1, origins.shape[-1])
    if not (target.is_plain and source.is_plain and target.lanes == lanes):
        _scatter(caller, target, source, _pairs(origins))
        return
    if lanes == 1:
        origins = _transpose_blocks(caller, target, source, origins)
    # The rows of a large array mostly repeat one pattern.
    pairs, repeats, shift = _pairs(origins), 1, (0, 0)
    if len(pairs) >= _FEWEST_REPEATED:
        period = int(np.searchsorted(pairs[:, 0], pairs[0, 0] + origins.shape[1]))
        shifts = pairs[period:] - pairs[:-period]
        if len(shifts) and len(pairs) % period == 0 and (shifts == shifts[0]).all():
            pairs, repeats, shift = pairs[:period], len(pairs) // period, shifts[0].tolist()
    breaks = np.flatnonzero((np.diff(pairs, axis=0, prepend=-2) != 1).any(axis=1))
    lengths = np.diff(breaks, append=len(pairs))
    first, length = np.repeat(breaks, lengths), np.repeat(lengths, lengths)
    along, is_left = np.arange(len(pairs)) - first, np.ones(len(pairs), bool)
    for width in _WIDTHS if lanes == 1 else (1,):
        is_taken, is_left = is_left & (length >= width), is_left & (length < width)
        # The last vector of a stretch overlaps the one before.
        starts = (first + np.minimum(along, length - width))[is_taken & (along % width == 0)]
        if len(starts):
            code = Routine(caller, lanes)
            a, b = code.array(target).wide(width), code.array(source).wide(width)
            listed = code.array(pairs[starts].ravel())
            count, steps = code.given(2 * len(starts)), list(map(code.given, shift))
            for i in code.loop(0, count, 2):
                to, of = a + listed[i], b + listed[i + 1]
                for j in code.loop(0, code.given(repeats)) if repeats > 1 else [0]:
                    to[j * steps[0]] = of[j * steps[1]]
            code.done()


def _pairs(origins: np.ndarray) -> np.ndarray:
    places = np.flatnonzero(origins >= 0)
    return np.stack([places, origins.flat[places]], axis=1).astype(np.int32)


def _scatter(code: Blocks, target: Memory, source: Memory, pairs: np.ndarray) -> None:
    listed = code.table(pairs.ravel())

    def step(i: Register, _: list[Register]) -> list[Register]:
        to, of = (listed.load(code, code.apply("add", i, i), side) for side in (0, 1))
        target.store(code, source.load(code, of), to)
        return []

    code.count(code.index(len(pairs)), [], step)


def _transpose_blocks(
    caller: Blocks, target: Memory, source: Memory, origins: np.ndarray
) -> np.ndarray:
    """Move the blocks whose columns lie together in the source, and return the other origins."""
    is_below = (origins[1:] == origins[:-1] + 1) & (origins[:-1] >= 0)
    rows, columns = np.nonzero(is_below)
    if len(rows) < _SIDE**2 or min(np.ptp(rows) + 2, np.ptp(columns) + 1) < _SIDE:
        return origins

    def covering(first: int, end: int) -> np.ndarray:
        return np.minimum(np.arange(first, end, _SIDE), end - _SIDE)[:, None] + np.arange(_SIDE)

    down, across = covering(rows.min(), rows.max() + 2), covering(columns.min(), columns.max() + 1)
    places = down[:, None, :, None] * origins.shape[1] + across[None, :, None, :]
    blocks = origins.ravel()[places]
    is_whole = ((np.diff(blocks, axis=2) == 1) & (blocks[:, :, :1] >= 0)).all(axis=(2, 3))
    if not is_whole.any():
        return origins
    starts = np.concatenate([places[is_whole][:, 0, :1], blocks[is_whole][:, 0]], axis=1)
    code = Routine(caller, 1)
    a, b = code.array(target).wide(_SIDE), code.array(source).wide(_SIDE)
    listed, row = code.array(starts.astype(np.int32).ravel()), code.given(origins.shape[1])
    for i in code.loop(0, code.given(starts.size), _SIDE + 1):
        x = [b[listed[i + (j + 1)]].register for j in range(_SIDE)]
        x = [
            code.shuffled(x[j], order, x[j + 1])
            for j in (0, 2)
            for order in ((0, 4, 2, 6), (1, 5, 3, 7))
        ]
        for j, order in enumerate([(0, 1, 4, 5)] * 2 + [(2, 3, 6, 7)] * 2):
            (a + listed[i])[j * row] = Number(code, code.shuffled(x[j % 2], order, x[j % 2 + 2]))
    code.done()
    origins = origins.copy()
    origins.flat[places[is_whole]] = -1
    return origins


def copy(
    caller: Blocks, target: Memory, source: Memory, shape: Sequence[int], only: Register
) -> None:
    """All of an array, in the lanes of `only`."""
    size = math.prod(shape)
    are_alike = target.is_plain and source.is_plain and target.lanes == source.lanes
    if only.lanes == 1 and are_alike and caller.has_c_library:
        pointers = [f"ptr {x.pointer_at(caller, caller.index(0))}" for x in (target, source)]
        length = f"i64 {size * source.lanes * source.stored.itemsize}"
        caller.call("memmove", "ptr", *pointers, length)
        return

    def step(i: Register, _: list[Register]) -> list[Register]:
        value = source.load(caller, i)
        if only.lanes > 1:
            value = caller.apply("select_n", only, target.load(caller, i), value)
        target.store(caller, value, i)
        return []

    caller.count(caller.index(size), [], step)
