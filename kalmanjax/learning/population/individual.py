"""One subject's parameters."""

import dataclasses
import statistics
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from ...model import Model
from ...model.leaves import check_level
from ..printing import Printable, table, text
from .cohort import Cohort


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Individual(Printable):
    """What a subject's data says of its own parameters. The population's values count as known.

    Attributes:
        model: The model at their mode.
        effects: That mode, less the typical values, on the unbounded scale.
        cov: The covariance of `effects`.
    """

    model: Model
    effects: Float[np.ndarray, " k"]
    cov: Float[np.ndarray, "k k"]
    _cohort: Cohort

    @classmethod
    def of(cls, cohort: Cohort) -> Self:
        return cls(cohort.model(0), cohort.effects.modes[0], cohort.effects.cov[0], cohort)

    def _at(self, reach: float) -> np.ndarray:
        """Each parameter, so many standard deviations from its mode."""
        mixed, typical = self._mixed, self._cohort.models[0]
        place = mixed.typical(typical, np) + self.effects + reach * np.sqrt(np.diagonal(self.cov))
        return mixed.bounds(typical, np).constrain(place)

    @property
    def _mixed(self) -> Any:
        return self._cohort.mixed

    @property
    def values(self) -> dict[str, Any]:
        """The parameters that are random, by name, in the user's units."""
        return self._mixed.arranged(self._at(0))

    def _ends(self, level: float) -> list[np.ndarray]:
        check_level(level)
        reach = statistics.NormalDist().inv_cdf((1 + level) / 2)
        return [self._at(-reach), self._at(reach)]

    def interval(self, level: float = 0.95) -> tuple[dict[str, Any], dict[str, Any]]:
        """The lower and upper ends, each like `values`. They lie evenly on the unbounded scale."""
        lower, upper = map(self._mixed.arranged, self._ends(level))
        return lower, upper

    def summary(self) -> str:
        """A table of the values, with their 95% intervals."""
        rows = zip(self._mixed.names, self._at(0), *self._ends(0.95), strict=True)
        cells = [(name, *[f"{x:.4g}" for x in numbers], "") for name, *numbers in rows]
        return text(table([("", "value", "2.5%", "97.5%", ""), *cells]))
