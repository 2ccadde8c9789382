"""The verbs for a list of series, or under a fit. All the series share one compilation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..core.loop import subkey
from ..inference import simulation, verbs
from ..inference.arguments import check_model, checked_arguments, checked_key
from ..inference.estimate import Estimate
from ..inference.labels import labels_at
from ..inference.remembering import remembered
from ..inference.results import at_rows
from ..inference.shortcuts import perhaps_known, without_noise
from ..model import Data, Model
from ..model.data import redosed
from ..model.leaves import as_count, with_fields
from ..model.system.spacing import check_spacing
from ..runtime import flat_where_failed, is_traced
from .population.cohort import Cohort
from .population.drawing import new_subject
from .population.effects import Mixed, refuse_without_random
from .population.local import Subject
from .population.marginal import marginals, stacked_series, with_shortcuts
from .result import Fit
from .series import checked_series, padded_alike, series_key, with_models


def _cohort(source: Any, data: Any, method: Any) -> Cohort:
    if isinstance(source, Fit):
        cohort = source._roster.cohort(*source._roster.labelled(data, "a verb"))
        return (
            cohort if method is None else with_fields(cohort, methods=[method] * len(cohort.series))
        )
    models, series = with_models(source, data)
    return Cohort.of(models, [method] * len(series), series, labels=getattr(data, "labels", None))


def _for_each(value: Any, name: str, count: int, axes: int) -> list[Any]:
    """An argument for all the series has at most so many axes."""
    is_list = isinstance(value, list | tuple) or np.ndim(value) > axes
    if not (is_list and len(value) and (axes == 0 or np.ndim(value[0]) >= axes)):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"{name} has {len(value)} entries, but there are {count} series")
    return list(value)


def _cut(estimate: Estimate, rows: slice) -> Estimate:
    """On the host if it can be, where another length compiles nothing."""
    if is_traced(estimate):
        return at_rows(estimate, rows)
    return jax.device_put(at_rows(jax.device_get(estimate), rows))


def smooth(source: Any, data: Any, method: Any, at: Any, key: Any, throw: bool) -> Any:
    cohort = _cohort(source, data, method)
    found = smoothed(
        cohort, at, [series_key(key, data, i) for i in range(len(cohort.series))], throw
    )
    return found[0] if isinstance(data, Data) else found


def smoothed(cohort: Cohort, at: Any, keys: Sequence[Any], throw: bool = True) -> list[Estimate]:
    times, found = _for_each(at, "at", len(keys), 1), []
    for i, padded in enumerate(padded_alike(cohort.series, cohort.models)):
        how, one = {"at": times[i], "key": keys[i], "throw": throw}, cohort.series[i]
        each = cohort.estimate(i, lambda x, y, z=padded, how=how: verbs.smooth(x, z, y, **how))
        if times[i] is None:
            each = with_fields(_cut(each, slice(len(one))), t=one.t, _index=one.index)
        else:
            each = with_fields(each, _index=labels_at(one.index, one.t, each.t))
        found.append(with_fields(each, _label=cohort.labels[i]))
    return found


def forecast(
    source: Any, data: Any, method: Any, t: Any, u: Any, doses: Any, key: Any, throw: bool
) -> Any:
    cohort = _cohort(source, data, method)
    keys = [series_key(key, data, i) for i in range(len(cohort.series))]
    found = forecasts(cohort, t, u, doses, keys, throw)
    return found[0] if isinstance(data, Data) else found


def forecasts(
    cohort: Cohort, t: Any, u: Any, doses: Any, keys: Sequence[Any], throw: bool = True
) -> list[Estimate]:
    count, futures, wholes, found = len(keys), [], [], []
    doses = (
        _for_each(doses, "doses", count, 0) if isinstance(doses, list | tuple) else [doses] * count
    )
    plans = zip(
        cohort.series, _for_each(t, "t", count, 1), _for_each(u, "u", count, 2), strict=True
    )
    for i, (one, *plan) in enumerate(plans):
        with cohort.about(i):
            futures.append(verbs.future_rows(cohort.models[i], one, *plan))
            check_spacing(cohort.models[i], one, futures[i])
            wholes.append(verbs.joined(redosed(one, doses[i]), futures[i]))
    for i, padded in enumerate(padded_alike(wholes, cohort.models)):
        how, one, times = {"key": keys[i], "throw": throw}, cohort.series[i], futures[i].t
        each = cohort.estimate(i, lambda x, y, z=padded, how=how: verbs.filter(x, z, y, **how))
        each = _cut(each, slice(len(one), len(wholes[i])))
        index = labels_at(one.index, one.t, times)
        each = with_fields(each, t=times, _index=index, _is_forecast=True)
        found.append(with_fields(each, _label=cohort.labels[i]))
    return found


def log_likelihood(
    model: Any,
    data: Any,
    method: Any,
    random: Any,
    correlated: Any,
    kind: Any,
    nodes: Any,
    key: Any,
) -> Array:
    series = checked_series(data, model)
    for one in series:
        _, method, key = checked_arguments(model, one, method, key)
    if not method.has_likelihood:
        raise TypeError(f"{type(method).__name__} has no likelihood: use kj.EKF() or kj.UKF()")
    if not random:
        refuse_without_random(correlated, None, kind)
        model, method = without_noise(model, method), perhaps_known(model, method)
        return remembered(_sum, model, stacked_series(series, model), method, key)()
    mixed = Mixed.of(model, method, random, correlated, kind, nodes)
    mixed.check_series(series)
    subjects = Subject(stacked_series(series, model), {})
    return remembered(_marginal, *with_shortcuts(model, mixed), subjects)()


@jax.jit
def _sum(model: Model, series: Data, method: Any, key: Any) -> Array:
    def score(each: tuple[Data, Array]) -> Array:
        return verbs.log_likelihood(model, each[0], method, key=subkey(key, each[1]))

    total = jnp.sum(lax.map(score, (series, jnp.arange(len(series.y)))))
    return jnp.where(jnp.isfinite(total), total, -jnp.inf)


@jax.jit
def _marginal(model: Model, mixed: Mixed, subjects: Subject) -> Array:
    return flat_where_failed(jnp.isfinite, lambda: jnp.sum(marginals(model, mixed, subjects)[0]))


def simulate(
    source: Any, t: Any, key: Any, random: Any, size: Any, throw: bool, how: dict[str, Any]
) -> tuple[Array, Any]:
    model, mixed = source._roster.population if isinstance(source, Fit) else (source, None)
    check_model(model)
    mixed, key = Mixed.of(model, None, random) if random else mixed, checked_key(key, "simulate")
    for name in (name for name in how["params"] or () if mixed and name in mixed.shapes):
        raise ValueError(f"{name!r} is random, but params gives it a known value")

    def drawn(key: Array) -> tuple[Array, Data]:
        return simulation.simulate(new_subject(model, mixed, key), t, key=key, throw=throw, **how)

    if size is None:
        return drawn(key)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(as_count(size, "size")))
    states, data = jax.vmap(drawn)(keys)
    y = data.y if is_traced(data) else np.asarray(data.y)
    if throw and not is_traced(y):
        for run in np.flatnonzero(np.isnan(y).any(axis=(1, 2)))[:1]:
            drawn(keys[run])  # By itself it raises the error.
    like = simulation.planned(model, t, **how)
    return states, [with_fields(like, y=jnp.asarray(own)) for own in y]
