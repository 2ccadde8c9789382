"""Notice a fit that has gained by losing its track behind a gate.

A rejected measurement counts as the density at the gate's edge, which rises as the noise shrinks.
"""

from collections.abc import Sequence

import numpy as np

from ..core.wrapper import nested
from ..filters.guards.gating import Gated
from ..model import Data
from .objective import Objective
from .unknowns import Vector

# So many rejections in a row are no outliers.
_LONG_RUN = 20
_REMEDY = (
    "If the sensor was sound, the filter has lost its track, and the fit cannot be trusted: start "
    "from larger Q and R, or fit without the gate first."
)


def rejections(pure: Objective, series: Sequence[Data], x: Vector) -> tuple[list[str], bool]:
    """Any note on the gate at these estimates, and whether it lets most measurements pass."""
    method = pure.given[1]
    if method is None or pure.has_effects or not any(isinstance(m, Gated) for m in nested(method)):
        return [], True
    tested = failed = longest = 0
    for i, data in enumerate(series):
        estimate = pure.filtered(x, series, i, throw=False)
        if "rejected" not in estimate.extras:
            return [], True
        seen = ~np.isnan(np.asarray(data.y))
        rejected = np.asarray(estimate.rejected)[: len(data)].reshape(len(data), -1) & seen
        tested, failed = tested + seen.sum(), failed + rejected.sum()
        for column, rows in zip(rejected.T, seen.T, strict=True):
            passes = np.flatnonzero(np.r_[True, ~column[rows], True])
            longest = max(longest, np.diff(passes).max() - 1)
    if 2 * failed <= tested and longest < _LONG_RUN:
        return [], True
    note = f"The gate rejects {failed / tested:.0%} of the values, up to {longest} in a row. "
    return [note + _REMEDY], 2 * failed <= tested
