"""Give each series its model under a fit, whether it is one of the fit's own or new."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from ..model import Data, Model
from .estimates import Estimates
from .noise import without_process_noise
from .population.cohort import Cohort, Effects
from .series import checked_series, series_labels


@dataclasses.dataclass(frozen=True, eq=False)
class Roster:
    """What a fit's estimates say of its own series, and of new ones."""

    found: Estimates

    @functools.cached_property
    def pooled(self) -> tuple[Model, Any]:
        """The model and the method, with the mean of any values that series have for themselves."""
        x = self.found.entries.copy()
        for block, span in self.found.unknowns.spans():
            x[span][: block.width] = x[span].reshape(-1, block.width).mean(axis=0)
        model, method = self.found.at(x, 0)
        return self.found.marked(model), method

    @property
    def population(self) -> tuple[Model, Any]:
        """The model that new series come from, and its random effects if it has any."""
        model, mixed = self.pooled
        return self._as_fitted(model), None if self.found.effects is None else mixed

    def _as_fitted(self, model: Model) -> Model:
        return model if self.found.noise_scale is None else without_process_noise(model)

    def _places(self, series: Sequence[Data]) -> list[Any]:
        """Where each is among the fit's own, or None."""
        own = {id(one): i for i, one in enumerate(self.found.data)}
        return [own.get(id(one)) for one in series]

    def labelled(self, data: Any, purpose: str) -> tuple[list[Data], tuple[Any, ...]]:
        """The series of `data`, or else the fit's own, and their labels.

        Those of a plain list get the fit's labels, if they are its own or as many.
        """
        if data is None and not self.found.data:
            raise ValueError(f"{purpose} needs the data, which a saved fit does not hold: pass it")
        series = checked_series(self.found.data if data is None else data, self.found.given[0])
        known = self.found.series
        if data is None or hasattr(data, "labels"):
            return series, getattr(data, "labels", known)
        if None not in (places := self._places(series)):
            return series, tuple(known[i] for i in places)
        if len(series) != len(known) and self.found.unknowns.is_own().any():
            raise ValueError(
                "this fit has values for each series, so it must know which these are: pass all "
                "of its series in order, or kj.DataList(series, labels)"
            )
        return series, known if len(series) == len(known) else series_labels(data)

    def typical(self, series: Sequence[Data], labels: Sequence[Any]) -> tuple[Any, Any]:
        """The model and the method of each series, without its random effects."""
        found, pairs = self.found, [self.pooled] * len(labels)
        if found.unknowns.is_own().any():
            each = zip(self._places(series), labels, strict=True)
            places = [found.place_of(label) if i is None else i for i, label in each]
            pairs = [found.at(found.entries, i) for i in places]
        models, methods = zip(*pairs, strict=True)
        return list(map(self._as_fitted, models)), methods

    def cohort(self, series: Sequence[Data], labels: Sequence[Any]) -> Cohort:
        """These subjects under the fit. Those that it was made from keep their modes."""
        found, places, known = self.found, self._places(series), None
        found.check_has_filter()
        if None not in places and found.effects is not None:
            known = Effects(*(part[places] for part in found.effects))
        names = [block.name for block in found.unknowns.blocks if block.copies]
        return Cohort.of(*self.typical(series, labels), series, names, known, labels)
