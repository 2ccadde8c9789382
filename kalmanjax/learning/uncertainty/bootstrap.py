"""The bootstrap: fit again to data sets that the fitted model makes, or to resampled subjects."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from ...core.trees import taken
from ...filters.gaussian.extended import EKF
from ...inference.arguments import batch_key, prepared, raise_on_failure
from ...inference.lead import from_the_prior, row_of
from ...inference.remembering import remembered
from ...inference.shortcuts import without_noise
from ...inference.simulation import simulate
from ...model import Data, Gaussian, Model
from ...model.definition.signature import prior_at, state_space
from ...model.spaces.states import unpacked
from ...runtime.progress import activity_bar
from ..batch import Run, search_each
from ..noise import without_process_noise
from ..objective import Objective
from ..printing import Printable, listed, table, text
from ..sensitivity import on_host
from ..unknowns import Vector
from .record import MOST_STEPS, Record

# Data sets are drawn and fitted this many at a time, unless they would hold too many values.
_USUAL_RUNS, _MOST_DRAWN = 256, 2**22


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Printable):
    """How the estimates scatter over simulated or resampled data sets.

    Attributes:
        names: A name for each column of `samples`, as in `Fit.names`.
        samples: The estimates from each data set whose fit converged.
        lower: The lower percentiles, arranged like `Fit.values`.
        upper: The upper percentiles.
        stderr: The standard deviations.
        level: The share of the samples between `lower` and `upper`.
        failed: The number of data sets that are left out, since their simulation or fit failed.
        notes: All that calls for care, in words.
    """

    names: tuple[str, ...]
    samples: Float[np.ndarray, "runs size"]
    lower: dict[str, PyTree]
    upper: dict[str, PyTree]
    stderr: dict[str, PyTree]
    level: float
    failed: int
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        """A table of the intervals."""
        rows = zip(self.names, *_statistics(self.samples, self.level), strict=True)
        cells = [(name, *[f"{x:.4g}" for x in numbers], "") for name, *numbers in rows]
        head = f"{100 * self.level:g}% bootstrap intervals from {len(self.samples)} data sets"
        lines = [head, "", *table([("", "lower", "upper", "std. error", ""), *cells])]
        return text([*lines, "", *self.notes] if self.notes else lines)


def _statistics(samples: np.ndarray, level: float) -> np.ndarray:
    ends = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.vstack([ends, samples.std(axis=0, ddof=1)])


@jax.jit
def _first_state(model: Model, data: Data) -> tuple[tuple[Array, Array], Array, Array]:
    system, method, task = prepared(model, data, EKF(), None)
    method, task = from_the_prior(system, method, task._replace(smoothing=True))
    last, _, smoothed = method.run(system, task)
    first = taken(smoothed, 0)
    failed_at = row_of(last.failed_at) if len(task.rows.t) > len(data) else last.failed_at
    return (system.space.constrain(first.mean), first.cov), last.status, failed_at


def _started_like_the_data(model: Model, data: Data) -> Model:
    """The model with its first state as the data shows it: a vague prior would start it anywhere.

    A prior that is a function of the parameters is part of what is fitted, and stays.
    """
    if callable(model.prior) and not prior_at(model.prior, model.params | data.params).is_diffuse:
        return model
    # The states of coloured noise come last, and have no part in the prior.
    space = state_space(model, model.params | data.params)
    first, status, failed_at = remembered(_first_state, without_noise(model, EKF()), data)()
    raise_on_failure(first, status, failed_at, data.t)
    mean, cov = on_host(first)
    mean, cov = unpacked(space, mean[: space.size]), cov[: space.dim, : space.dim]
    if not np.all(np.isfinite(cov)):
        raise ValueError("the data does not determine the first state: give it a finite prior")
    return model.replace(prior=Gaussian(mean, cov))


def _censor(data: Data) -> Callable[[np.ndarray], tuple[np.ndarray, Any]]:
    """A function that applies the data's detection limits to new measurements."""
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


def _copies(record: Record, models: list[Model], keys: PRNGKeyArray) -> list[Objective | None]:
    """The objective of a data set for each key, or None where its simulation fails."""
    pure = record.objective
    censor = _censor(pure.data)
    missing = np.isnan(pure.data.y)
    keys = jax.vmap(lambda key: jax.random.split(key, len(models)), out_axes=1)(keys)
    drawn = [_drawn(model, record.one_series(i), keys[i]) for i, model in enumerate(models)]
    copies = []
    for y in np.stack(drawn, axis=1).reshape(-1, *missing.shape):
        is_whole = np.all(np.isfinite(y) | missing)
        y, flags = censor(np.where(missing, np.nan, y).astype(pure.data.y.dtype))
        copies.append(pure.with_data(y=y, censored=flags) if is_whole else None)
    return copies


def _drawn(model: Model, data: Data, keys: PRNGKeyArray) -> Any:
    settings = {"u": data.u if data.u.size else None, "params": data.params, "throw": False}
    settings |= {"doses": data.doses, "variance": data.variance}
    return jax.vmap(lambda key: simulate(model, data.t, key=key, **settings)[1].y)(keys)


def _estimates(record: Record, truth: Vector, runs: int, key: Any) -> Iterator[Vector | None]:
    """Those of each data set that the entries `truth` make, or None where there are none."""
    pure, found = record.objective, record.found
    models = [found.at(truth, i)[0] for i in range(len(record.series))]
    if found.noise_scale is None:
        models = [_started_like_the_data(x, record.one_series(i)) for i, x in enumerate(models)]
    else:
        models = list(map(without_process_noise, models))
    size = int(np.clip(_MOST_DRAWN // pure.data.y.size, 1, _USUAL_RUNS))
    for first in range(0, runs, size):
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            batch_key(key), np.arange(first, first + size)
        )
        copies = _copies(record, models, keys)[: runs - first]
        searches = [Run(copy, record.outcome.x) for copy in copies if copy is not None]
        yield from [None] * (len(copies) - len(searches))
        for end in search_each(searches, MOST_STEPS, total=runs):
            yield pure.unknowns.entries(pure.whole(end.x)) if end.is_settled else None


def _of_resampled(record: Record, runs: int, key: Any) -> Iterator[Vector | None]:
    """The estimates from as many subjects as there are, drawn with replacement."""
    pure, count = record.objective, len(record.series)
    data, size = (
        jax.device_get(pure.data),
        int(np.clip(_MOST_DRAWN // pure.data.y.size, 1, _USUAL_RUNS)),
    )
    for first in range(0, runs, size):
        keys = (jax.random.fold_in(key, run) for run in range(first, min(first + size, runs)))
        picks = (np.asarray(jax.random.randint(key, (count,), 0, count)) for key in keys)
        searches = [Run(pure.changed(data=taken(data, own)), record.outcome.x) for own in picks]
        for end in search_each(searches, MOST_STEPS):
            yield pure.unknowns.entries(pure.whole(end.x)) if end.is_settled else None


def bootstrap(
    record: Record, runs: int, key: PRNGKeyArray, level: float, progress: bool | None
) -> Bootstrap:
    found, free, ends = record.found, record.found.free, []
    resamples = found.effects is not None
    if resamples and (len(record.series) < 2 or found.unknowns.is_own().any()):
        raise ValueError(
            "the bootstrap draws subjects, so it needs several and no per_series: use fit.profile"
        )
    if getattr(found.given[1], "tracked", ()) and not resamples:
        raise TypeError("parameters that a filter tracks cannot be simulated: use fit.profile")
    truth = found.entries if record.allowance is None else record.allowance.centre
    with activity_bar(progress) as show, contextlib.suppress(KeyboardInterrupt):
        each = (
            _of_resampled(record, runs, key) if resamples else _estimates(record, truth, runs, key)
        )
        for end in each:
            ends.append(end)
            show(f"Bootstrap: {len(ends)} of {runs} fits")
    samples = np.array([end for end in ends if end is not None])
    if len(samples) < 2:
        raise RuntimeError(
            f"only {len(samples)} of {len(ends)} simulated data sets could be fitted: check that "
            "kj.simulate(fit.model, ...) gives data like yours"
        )
    samples, notes = record.corrected(samples), []
    # Their scatter would only show where each search began.
    is_lost = np.isin(found.flags, ("unidentified", "wandered"))
    samples[:, is_lost] = np.nan
    if is_lost.any():
        names = listed(found.labels[is_lost].tolist())
        notes.append(f"There is no interval for {names}, which the data do not determine.")
    if failed := len(ends) - len(samples):
        notes.append(f"{failed} more failed. Without them the intervals may be too narrow.")
    lower, upper, stderr = (
        found.arranged(np.where(free, x, np.nan)) for x in _statistics(samples, level)
    )
    names = tuple(found.labels[free])
    return Bootstrap(names, samples[:, free], lower, upper, stderr, level, failed, tuple(notes))
