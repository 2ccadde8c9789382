"""What a fit keeps of its data, to search again and to answer later questions."""

import dataclasses
import functools

import numpy as np

from ...model import Data
from ..diffuse import DiffuseStates, diffuse_states
from ..estimates import Estimates
from ..few_rows import Allowance, allowance
from ..objective import Objective
from ..optimise.search import Outcome
from ..searching import problem_of
from ..unknowns import Vector

MOST_STEPS = 500


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    """A search and its data. A saved fit has none.

    Attributes:
        rise: For least squares, the share by which the cost rises one standard error away.
    """

    objective: Objective
    found: Estimates
    outcome: Outcome
    rise: float | None

    @property
    def series(self) -> tuple[Data, ...]:
        return self.found.data

    @property
    def is_at_the_top(self) -> bool:
        """Whether so little is left to gain that intervals can start from here."""
        return self.outcome.is_settled or self.outcome.gain < 0.1

    @functools.cached_property
    def scale(self) -> Vector:
        """Each free entry's standard error were the others known, or else its size."""
        x, pure = self.outcome.x, self.objective
        if self.outcome.local is not None:
            return self.outcome.local.scale
        if not pure.has_hessian:
            return np.where(x == 0, 1, np.abs(x))
        with np.errstate(all="ignore"):
            problem = problem_of(pure, x)
            return problem.scale(problem.at(x, root=True))

    @functools.cached_property
    def allowance(self) -> Allowance | None:
        pure, moving = self.objective, self.found.moving
        if pure.is_least_squares or pure.has_effects or not self.is_at_the_top:
            return None
        return allowance(pure, pure.whole(self.outcome.x), moving)

    @functools.cached_property
    def diffuse(self) -> DiffuseStates:
        if self.objective.is_least_squares:
            return DiffuseStates()
        series = list(map(self.one_series, range(len(self.series))))
        return diffuse_states(self.found.models, series, self.found.filter)

    def corrected(self, entries: np.ndarray, which: int | slice = slice(None)) -> np.ndarray:
        """Other values of the entries, changed as the allowance changes the estimates."""
        if self.allowance is None:
            return entries
        own, centre = self.found.entries[which], self.allowance.centre[which]
        is_scale = (self.found.limits[0] == 0) | self.found.unknowns.is_correlation()
        is_scale &= self.found.flags != "at bound"
        ratio = centre / np.where(own == 0, np.inf, own) + (own == 0)
        return np.where(is_scale[which], entries * ratio, entries + (centre - own))

    def one_series(self, index: int) -> Data:
        """A series in the shape that all share, so that they compile once."""
        data = self.series[index]
        return data.padded(max(map(len, self.series))) if len(self.series) > 1 else data
