"""Running sums, products and extremes along a long axis."""

import functools
from typing import Any

import numpy as np

from ..arrays import RUNNING
from ..blocks import Blocks, Memory
from ..language import Routine
from ..tables import Table, stored
from .common import called

# With fewer entries, they are quicker written out.
_FEWEST = 64


def _running(name: str, x: Table, *, axis: int, reverse: bool, **_: Any) -> list[Table] | None:
    if x.size < max(_FEWEST, x.graph.rolling.fewest_for_a_loop) or x.dtype.kind == "b":
        return None
    step = -1 if reverse else 1
    ids = np.moveaxis(x.ids, axis, -1)[..., ::step]
    settings = name, x.size, ids.shape[-1]
    (ids,) = called(x, _write, settings, [stored(x.having(ids))], ids.shape)[1]
    return [x.having(np.moveaxis(ids[..., ::step], -1, axis))]


def _write(caller: Blocks, given: list[Memory], result: Memory, own: tuple, _: np.ndarray) -> None:
    code, (name, size, length) = Routine(caller, result.lanes), own
    terms, totals = code.array(given[0]), code.array(result)
    # One long chain of single-precision sums would lose more digits than XLA's tree.
    wide = np.dtype(float) if result.dtype.kind == "f" else result.dtype
    for start in code.loop(0, size, length):
        total = code.variable(terms[start].astype(wide), wide)
        totals[start] = terms[start]
        for i in code.loop(start + 1, start + length):
            total.now = code.compute(name, total.now, terms[i].astype(wide))
            totals[i] = total.now.astype(result.dtype)
    code.done()


RUNNING_ROUTINES = {name: functools.partial(_running, each) for name, each in RUNNING.items()}
