"""What it takes to search again after a fit, as profiles and the bootstrap do."""

import dataclasses

import numpy as np

from ...model import Data
from ..objective import Objective
from ..optimise.host import HostObjective
from ..optimise.search import Descent, Outcome, Search
from ..unknowns import Mask, Vector

_MOST_STEPS = 500


@dataclasses.dataclass(frozen=True)
class Record:
    """A converged search. A saved fit has none."""

    objective: Objective
    series: tuple[Data, ...]
    descend: Descent
    x: Vector  # The optimum, with its `loss`.
    loss: float
    scale: Vector  # Each entry's standard error, were the others known.

    def search(self, objective: Objective, x: Vector, free: Mask) -> tuple[Vector, Outcome]:
        """The optimum of `objective` over the `free` entries, from `x`, and how it was reached."""
        with np.errstate(all="ignore"):
            host = HostObjective(objective, x, free)
            point = host(x[free])
            if not (point.ok and free.any()):
                return x, Outcome(point, "converged" if point.ok else "stalled")
            search = Search(host, self.descend, _MOST_STEPS, np.zeros(free.sum(), bool), False)
            outcome = search.run(point, self.scale[free])
        return host.whole(outcome.point.x), outcome

    def one_series(self, index: int) -> Data:
        """A series in the shape that all share, so that they compile once."""
        data = self.series[index]
        return data.padded(max(map(len, self.series))) if len(self.series) > 1 else data
