"""Gathers and scatters of many windows, whose places are known only at run time."""

import functools

import numpy as np

from ..blocks import Blocks, Memory
from ..graph import Term
from ..language import Number, Routine
from ..tables import Table, stored
from .common import called


def gathered(like: Table, array: Term, firsts: Table, offsets: np.ndarray) -> np.ndarray:
    """The ids of `array[firsts[i] + offsets[k]]`, with a row for each window."""
    settings, shape = (firsts.size, tuple(offsets.tolist())), (len(offsets), firsts.size)
    return called(like, _write_gather, settings, [array, stored(firsts)], shape)[1][0].T


def _write_gather(
    caller: Blocks, given: list[Memory], result: Memory, own: tuple, _: np.ndarray
) -> None:
    code = Routine(caller, result.lanes)
    source, firsts, offsets, taken = map(code.array, (*given, np.array(own[1], np.int32), result))
    count = code.given(own[0])
    for k in code.loop(0, code.given(len(own[1]))):
        row, offset = taken + k * count, offsets[k]
        for i in code.loop(0, count):
            row[i] = Number(code, source.memory.load(code, (firsts[i] + offset).register))
    code.done()


def scattered(
    target: Table, firsts: Table, offsets: np.ndarray, updates: Table, adds: bool
) -> Table:
    """`target` with `updates[i, k]` at `firsts[i] + offsets[k]`, unless that first is negative."""
    settings = target.size, firsts.size, tuple(offsets.tolist())
    arguments = [stored(x) for x in (target, firsts, updates.T)]
    # One more entry takes what is dropped.
    ids = called(target, _WRITE_SCATTER[adds], settings, arguments, target.shape, (1,))[1][0]
    return target.having(ids)


def _write_scatter(
    adds: bool, caller: Blocks, given: list[Memory], result: Memory, own: tuple, _: np.ndarray
) -> None:
    code = Routine(caller, result.lanes)
    old, firsts, updates, offsets, new = map(
        code.array, (*given, np.array(own[2], np.int32), result)
    )
    size, count = map(code.given, own[:2])
    for i in code.loop(0, size):
        new[i] = old[i]
    for k in code.loop(0, code.given(len(own[2]))):
        for i in code.loop(0, count):
            place = (firsts[i] < 0).choose(size.astype(np.int32), firsts[i] + offsets[k]).register
            value = updates[k * count + i]
            if adds:
                before = Number(code, new.memory.load(code, place))
                value = before | value if result.dtype.kind == "b" else before + value
            new.memory.store(code, value.register, place)
    code.done()


_WRITE_SCATTER = [functools.partial(_write_scatter, adds) for adds in (False, True)]
