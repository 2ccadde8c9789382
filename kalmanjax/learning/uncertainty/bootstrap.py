"""The parametric bootstrap: fit again to data sets that the fitted model makes."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from ...inference import verbs
from ...inference.simulation import simulate
from ...model import Data, Gaussian, Model
from ...model.definition.signature import prior_at, state_space
from ...model.spaces.states import unpacked
from ...runtime.progress import activity_bar
from ..estimates import Estimates
from ..noise import without_process_noise
from ..printing import Printable, table, text
from .record import Record


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """How the estimates scatter over simulated data sets.

    Attributes:
        names: A name for each column of `samples`, as in `Fit.names`.
        samples: The estimates from each data set whose fit converged.
        lower: The lower percentiles, arranged like `Fit.values`.
        upper: The upper percentiles.
        stderr: The standard deviations.
        level: The share of the samples between `lower` and `upper`.
        failed: The number of data sets that are left out, since their simulation or fit failed.
    """

    names: tuple[str, ...]
    samples: Float[np.ndarray, "runs size"]
    lower: dict[str, PyTree]
    upper: dict[str, PyTree]
    stderr: dict[str, PyTree]
    level: float
    failed: int

    def summary(self) -> str:
        """A table of the intervals."""
        rows = zip(self.names, *_statistics(self.samples, self.level), strict=True)
        cells = [(name, *[f"{x:.4g}" for x in numbers], "") for name, *numbers in rows]
        head = f"{100 * self.level:g}% bootstrap intervals from {len(self.samples)} data sets"
        lines = [head, "", *table([("", "lower", "upper", "std. error", ""), *cells])]
        if self.failed:
            warning = "Without them the intervals may be too narrow."
            lines += ["", f"{self.failed} more failed. {warning}"]
        return text(lines)


def _statistics(samples: np.ndarray, level: float) -> np.ndarray:
    ends = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.vstack([ends, samples.std(axis=0, ddof=1)])


def _started_like_the_data(model: Model, data: Data) -> Model:
    """The model with its first state as the data shows it: a vague prior would start it anywhere.

    A prior that is a function of the parameters is part of what is fitted, and stays.
    """
    if callable(model.prior) and not prior_at(model.prior, model.params | data.params).is_diffuse:
        return model
    # The states of coloured noise come last, and have no part in the prior.
    smoothed, space = verbs.smooth(model, data), state_space(model, model.params | data.params)
    mean = unpacked(space, np.asarray(smoothed.mean, np.float64)[0, : space.size])
    cov = np.asarray(smoothed._cov, np.float64)[0, : space.dim, : space.dim]
    if not np.all(np.isfinite(cov)):
        raise ValueError("the data does not determine the first state: give it a finite prior")
    return model.replace(prior=Gaussian(mean, cov))


def _censor(record: Record) -> Callable[[np.ndarray], tuple[np.ndarray, Any]]:
    """A function that applies the data's detection limits to new measurements."""
    data = record.objective.data
    if data.censored is None:
        return lambda y: (y, None)
    limits = np.array([[-np.inf], [np.inf]]).repeat(data.y.shape[-1], axis=1)
    for side, column in np.ndindex(limits.shape):
        is_beyond = np.asarray(data.censored)[..., column] == 2 * side - 1
        seen = np.asarray(data.y)[..., column][is_beyond]
        seen = np.unique(seen[~np.isnan(seen)])
        if len(seen) > 1:
            raise ValueError(
                f"output {column} is censored at several limits, so that of a new value is not "
                "known: use fit.profile"
            )
        limits[side, column] = seen[0] if len(seen) else limits[side, column]
    return lambda y: (np.clip(y, *limits), (y > limits[1]).astype(np.int8) - (y < limits[0]))


def bootstrap(
    found: Estimates,
    record: Record,
    runs: int,
    key: PRNGKeyArray,
    level: float,
    progress: bool | None,
) -> Bootstrap:
    objective, free = record.objective, found.free
    if getattr(found.given[1], "tracked", ()):
        raise TypeError("parameters that a filter tracks cannot be simulated: use fit.profile")
    series = [record.one_series(i) for i in range(len(record.series))]
    models = [
        _started_like_the_data(model, data)
        if found.noise_scale is None
        else without_process_noise(model)
        for model, data in zip(found.models, series, strict=True)
    ]
    missing, censor = np.isnan(objective.data.y), _censor(record)

    def draw(model: Model, data: Data, key: PRNGKeyArray) -> Any:
        u = data.u if data.u.size else None
        return simulate(model, data.t, key=key, u=u, params=data.params, throw=False)[1].y

    def refit(key: PRNGKeyArray) -> np.ndarray | None:
        keys = jax.random.split(key, len(series))
        y = np.reshape(list(map(draw, models, series, keys)), missing.shape)
        if not np.all(np.isfinite(y) | missing):
            return None
        y, flags = censor(np.where(missing, np.nan, y).astype(objective.data.y.dtype))
        x, outcome = record.search(objective.with_data(y=y, censored=flags), record.x, free)
        return objective.unknowns.entries(x) if outcome.verdict == "converged" else None

    ends = []
    with activity_bar(progress) as show, contextlib.suppress(KeyboardInterrupt):
        for run in range(runs):
            ends.append(refit(jax.random.fold_in(key, run)))
            show(f"Bootstrap: {run + 1} of {runs} fits")
    samples = np.array([end for end in ends if end is not None])
    if len(samples) < 2:
        raise RuntimeError(
            f"only {len(samples)} of {len(ends)} simulated data sets could be fitted: check that "
            "kj.simulate(fit.model, ...) gives data like yours"
        )
    # Where the data cannot separate estimates, their scatter only shows where each search began.
    samples[:, found.flags == "unidentified"] = np.nan
    lower, upper, stderr = (
        found.arranged(np.where(free, x, np.nan)) for x in _statistics(samples, level)
    )
    names, failed = tuple(found.labels[free]), len(ends) - len(samples)
    return Bootstrap(names, samples[:, free], lower, upper, stderr, level, failed)
