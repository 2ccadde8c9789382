"""Differentiate by all that might be fitted, so that another `free=` needs no other code.

The directions are an argument of the code. Those of the values that are not free are just zero.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from .. import tolerances as tol
from ..inference.remembering import remembered
from .sensitivity import Sensitivities, on_host, sensitivities
from .unknowns import Block, Unknowns, Vector, current_values, tunables

# That class is built on this module.
Objective = Any

# A larger value is more likely a table or a network than something to fit.
_MOST_IDLE_ENTRIES = 64
# The hashes of the structures of the objectives that have run.
_have_run: set[int] = set()


def _idle_blocks(pure: Objective) -> list[Block]:
    """What a fit frees by default, but this one does not."""
    (model, method), own = pure.given, {block.name for block in pure.unknowns.blocks}
    left_out = {*own, *pure.data._params, *tunables(method), *getattr(method, "tracked", ())}
    left_out |= {"Q", "R"} if pure.is_least_squares else {"Q"} if pure.zeros[0] else set()
    if pure.zeros[0] and own.isdisjoint(model.param_names):
        return []  # The path needs no derivative at all.
    values, blocks = current_values(model, method), []
    for block in Unknowns.of(model, method, [x for x in values if x not in left_out], {}).blocks:
        entries, alone = block.entries(values[block.name]), Unknowns((block,))
        is_kept = np.allclose(alone.entries(alone.pack(entries)), entries, tol.ROUNDING(), 0)
        is_small = not block.is_network and 0 < block.width <= _MOST_IDLE_ENTRIES
        blocks += [block] * (is_kept and is_small)
    return blocks


class Widened:
    """The sensitivities of an objective, for a search that is driven from the host."""

    def __init__(self, pure: Objective) -> None:
        self._pure, self._rows = pure, pure.row_limit
        self.is_exact = True  # Until the code shows that it takes differences.
        self._set_up([] if pure.by_differences else _idle_blocks(pure))

    def _set_up(self, idle: list[Block]) -> None:
        pure, values = self._pure, current_values(*self._pure.given)
        names = list(values)
        blocks = sorted([*pure.unknowns.blocks, *idle], key=lambda block: names.index(block.name))
        wide = Unknowns(tuple(blocks))

        def places(layout: Unknowns) -> np.ndarray:
            spans = {block.name: span for block, span in layout.spans()}
            return np.r_[tuple(spans[block.name] for block in pure.unknowns.blocks)]

        own = places(wide.of_one_series())[pure.seen_places[1]]
        with np.errstate(all="ignore"):
            base = wide.pack(wide.entries_of(values))
        directions = np.arange(sum(block.width for block in blocks)) == own[:, None]
        bare = dataclasses.replace(pure, start=None, base=None, bounds=None, unknowns=wide, held=())
        self._parts = bare, base, places(wide), directions.astype(float)
        self._has_idle, self._kind = bool(idle), hash(jax.tree.structure(bare))

    @property
    def is_compiled(self) -> bool:
        """Whether an objective like this one has run in this process."""
        return self._kind in _have_run

    def __call__(self, x: Vector) -> Sensitivities:
        (bare, base, places, directions), has_idle = self._parts, self._has_idle
        base = base.copy()
        base[places] = x
        try:
            found = on_host(remembered(sensitivities, bare, base, directions, self._rows)())
        except Exception:  # Such as a value that only a callback reads.
            if not has_idle:
                raise
            found = None
        # An infinite slope by an idle value spoils the others, even in a direction of zero.
        if found is None or (has_idle and _is_spoilt(found)):
            self._set_up([])
            return self(x)
        _have_run.add(self._kind)
        self.is_exact = found.total_slopes is not None
        return found


def _is_spoilt(found: Sensitivities) -> bool:
    slopes = [x for x in (*found.slopes[:2], found.total_slopes) if x is not None]
    return bool(np.isfinite(found.total).all()) and not all(np.isfinite(x).all() for x in slopes)
