"""The numbers that a fit found, which its reports, its uncertainty and its file all read."""

import dataclasses
import functools
import weakref
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .. import tolerances as tol
from ..model import Data, Model
from ..model.leaves import unknown_name, with_fields
from .noise import with_scaled_noise
from .population.cohort import Effects
from .unknowns import Mask, Matrix, Unknowns, Vector, current_values

# What can be said of an estimate. Only one of which nothing is said has a standard error.
FLAGS = ("", "fixed", "at bound", "unidentified", "wandered")


class Verdict(NamedTuple):
    """How a fit ended. These are the attributes of `Fit`."""

    converged: bool
    notes: tuple[str, ...]
    observations: int
    log_likelihood: float
    log_prior: float = 0.0
    sum_of_squares: float | None = None
    loss: str | None = None
    starts: tuple[float, ...] = ()


def reached_the_best(starts: Vector) -> Mask:
    """Which starts did, from the log-likelihood that each led to, the best first."""
    return starts[0] - starts <= tol.SAME_MAXIMUM


class Hidden(NamedTuple):
    """For entries that cannot be told apart: their covariance across the ridges, and the ridges."""

    cov: Matrix
    ridges: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """A value and a flag for each entry of `unknowns`, for the `given` model and method."""

    given: tuple[Model, Any]
    unknowns: Unknowns
    entries: Vector
    cov: Matrix | None
    flags: np.ndarray
    series: tuple[Any, ...]
    noise_scale: float | None
    fingerprint: str | None = None  # Of the measurements.
    hidden: Hidden | None = None
    # With random effects, the `given` method is a `Mixed`.
    effects: Effects | None = None
    observations: int = 0
    # The series that were fitted. A saved fit has none.
    data: tuple[Data, ...] = ()

    @property
    def filter(self) -> Any:
        return self.given[1] if self.effects is None else self.given[1].method

    def at(self, entries: Vector, series: int) -> tuple[Model, Any]:
        model, method = self.unknowns.applied(entries, *self.given, series)
        if self.noise_scale is not None and np.isfinite(self.noise_scale):
            model = with_scaled_noise(model, R=self.noise_scale)
        return model, method

    def marked(self, model: Model) -> Model:
        """A copy of the model that `origin` knows."""
        _ORIGINS[id(model := with_fields(model))] = self
        weakref.finalize(model, _ORIGINS.pop, id(model))
        return model

    def arranged(self, entries: Vector) -> dict[str, PyTree]:
        return self.unknowns.stacked(entries, current_values(*self.given))

    @property
    def models(self) -> list[Model]:
        """Each series' own. Random effects are at their modes."""
        is_shared = not any(block.copies for block in self.unknowns.blocks)
        models = [self.at(self.entries, i)[0] for i in range(1 if is_shared else len(self.series))]
        models *= len(self.series) if is_shared else 1
        if self.effects is not None:
            mixed = self.given[1]
            places = mixed.typical(models[0], np) + np.nan_to_num(self.effects.modes)
            models = list(map(mixed.model_at, models, places))
        return list(map(self.marked, models))

    @property
    def between(self) -> Matrix:
        """The covariance of the random effects."""
        return self.given[1].covariance(self.arranged(self.entries), np)

    @property
    def shrinkage(self) -> dict[str, float]:
        if self.effects is None:
            return {}
        modes, names = self.effects.modes, self.given[1].names
        scatter = np.sum((modes - modes.mean(axis=0)) ** 2, axis=0) / max(len(modes) - 1, 1)
        variances = np.diagonal(self.between)
        shares = np.sqrt(scatter / np.where(variances > 0, variances, np.inf))
        return dict(zip(names, (1 - shares).tolist(), strict=True))

    def place_of(self, label: Any) -> int:
        """The number of a series. Where none has values of its own, no label is needed."""
        if (self.unknowns.is_own().any() or label is not None) and label not in self.series:
            raise unknown_name(label, map(repr, self.series), "series")
        return 0 if label is None else self.series.index(label)

    def check_has_filter(self) -> None:
        between = () if self.effects is None else self.given[1].blocks
        if self.filter is None and set(self.unknowns.names_of_method(self.given[0])) - {*between}:
            raise ValueError("this fit tuned its filter: pass that to kj.load_fit as method=")

    @functools.cached_property
    def labels(self) -> np.ndarray:
        return np.array(self.unknowns.labels(*self.given, self.series), object)

    @property
    def free(self) -> Mask:
        return self.flags != "fixed"

    @property
    def moving(self) -> Mask:
        """The entries that can follow the data."""
        return self.free & (self.flags != "at bound")

    @property
    def entry_cov(self) -> Matrix:
        return np.broadcast_to(np.nan, (len(self.entries),) * 2) if self.cov is None else self.cov

    @property
    def errors(self) -> Vector:
        return np.sqrt(np.abs(np.diagonal(self.entry_cov)))

    @functools.cached_property
    def limits(self) -> tuple[Vector, Vector]:
        """The bounds of the entries. Those of a covariance between two variables are left open."""
        bounds = self.unknowns.box(self.entries, self.given[0])[0]
        off = self.unknowns.is_correlation()
        return np.where(off, -np.inf, bounds.lower), np.where(off, np.inf, bounds.upper)


# Kept beside the models: a field would change their pytree, and so compile everything again.
_ORIGINS: dict[int, Estimates] = {}


def origin(model: Model) -> Estimates | None:
    """The fit that gave this very model, if any. A changed or copied model has none."""
    return _ORIGINS.get(id(model))
