"""Filter, smooth or fit many series, each by itself, with one compilation."""

import contextlib
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Split
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...inference import verbs
from ...inference.arguments import batch_key, checked_key, checked_method, raise_on_failure
from ...inference.estimate import Estimate
from ...inference.resolution import check_resolution
from ...inference.results import at_rows
from ...learning.batch import search_each
from ...learning.fitting import Plan, fit
from ...learning.posing import objective
from ...learning.result import Fit
from ...learning.series import (
    padded_alike,
    refuse_traced,
    series_labels,
    stacked_on_host,
    with_models,
)
from ...model import Data, EstimationError, Model
from ...model.leaves import in_current_precision, with_fields
from ...runtime.capacity import bytes_of, check_capacity
from ...runtime.chunks import (
    RUNS,
    Budget,
    as_bytes,
    bytes_needed,
    count_threads,
    local_mesh,
    power_of_two,
    runs_per_call,
    sharded,
)
from ...runtime.kernel import on_the_cpu
from ...runtime.progress import progress_bar
from ...runtime.tracing import warn
from ...runtime.workers import Workers


def filter_each(
    model: Model | Sequence[Model],
    data: Sequence[Data],
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    progress: bool | None = None,
    memory: float | str | None = None,
) -> list[Estimate]:
    """Filter each of a list of series, of any lengths, on every core and local device.

    Args:
        model: The system, or one for each series. These may differ only in their values.
        data: The series.
        method: The estimator; `EKF()` by default.
        key: For a method that samples. Series `i` gets `jax.random.fold_in(key, i)`.
        throw: Raise `EstimationError` for the first series that fails. Otherwise its `status`
            reports the failure, and the other series are not affected.
        progress: Whether to show a progress bar. By default, only on a terminal.
        memory: The budget for the chunks in progress, as in `monte_carlo`. The results are kept
            in the host's memory, beside it.
    """
    return _estimate_each(verbs.filter, model, data, method, key, throw, progress, memory)


def smooth_each(
    model: Model | Sequence[Model],
    data: Sequence[Data],
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    progress: bool | None = None,
    memory: float | str | None = None,
) -> list[Estimate]:
    """Smooth each of a list of series. The arguments are those of `filter_each`."""
    return _estimate_each(verbs.smooth, model, data, method, key, throw, progress, memory)


def fit_each(
    model: Model | Sequence[Model],
    data: Sequence[Data],
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> list[Fit | None]:
    """Fit each of a list of series by itself, on every core and local device.

    To share values between them, use `fit`. Ctrl-C returns the fits so far, and None for the rest.

    Args:
        model: The start, or one for each series.
        data: The series.
        method: The filter that gives the likelihood; `EKF()` by default.
        key: Series `i` gets `jax.random.fold_in(key, i)`.
        throw: Raise the error of a series that cannot be fitted at all. Otherwise warn, and give
            None for it. A fit that does not converge only says so, as in `fit`.
        progress: Whether to show a progress bar. By default, only on a terminal.
        **options: Further arguments of `fit`, such as `free`.
    """
    models, series = models_and_series(model, data, "fit_each")
    key = None if key is None else checked_key(key, "fit_each")
    settings = inspect.signature(fit).bind(model, data, method, **options)
    settings.apply_defaults()
    if settings.arguments["random"] is not None:
        raise TypeError("random effects vary between series, so they need them all: use kj.fit")
    labels, fits = series_labels(data), dict.fromkeys(range(len(series)))

    @contextlib.contextmanager
    def in_series(i: int) -> Iterator[None]:
        try:
            yield
        except (EstimationError, ValueError) as error:
            error.add_note(f"This happens in series {labels[i]!r}. throw=False goes past it.")
            if throw:
                raise
            warn(f"series {labels[i]!r} has no fit: {error}")

    plans: dict[int, Plan] = {}
    for i, one in enumerate(padded_alike(series, models)):
        # A value that only other series give may be fitted in this one.
        if one._params.keys() != series[i]._params.keys():
            one = with_fields(one, _params=series[i]._params)
        with in_series(i):
            like = plans.get(i - 1) if models[i] is models[i - 1] else None
            plans[i] = _plan(models[i], one, like, key, i, settings.arguments)
    runs = [run for plan in plans.values() for run in plan.runs]
    ends = search_each(runs, settings.arguments["max_steps"], settings.arguments["optimizer"])
    with progress_bar(progress, len(series), "series") as show, contextlib.closing(ends):
        for i, plan in plans.items():
            try:
                with in_series(i):
                    fits[i] = plan.concluded(ends)
            except KeyboardInterrupt:
                if not any(fits.values()):
                    raise
                warn(f"interrupted after {i} of {len(fits)} series")
                break
            show(i + 1)
    return list(fits.values())


def _plan(model: Model, data: Data, like: Plan | None, key: Any, i: int, given: dict) -> Plan:
    """The searches for one series. Those of another one with the same model save most work."""
    needs_key = given["starts"] != 1 or getattr(given["method"], "is_random", False)
    key = jax.random.fold_in(key, i) if key is not None and needs_key else None
    if like is None or needs_key or like.pure.data._params.keys() != data._params.keys():
        chosen = {name: given[name] for name in ("free", "per_series")}
        pure = objective(model, data, given["method"], key=key, **chosen)
    elif (pure := like.pure.changed(data=data)).observations:
        return dataclasses.replace(like, pure=pure, series=[data])
    return Plan.of(pure, [data], given["starts"], given["max_steps"], key, given["optimizer"])


def models_and_series(model: Any, data: Any, name: str) -> tuple[list[Model], list[Data]]:
    models, series = with_models(model, data)
    refuse_traced((model, series), name)
    return models, series


@functools.partial(jax.jit, static_argnums=0)
def _estimate(verb: Callable[..., Estimate], shared: tuple, own: tuple) -> Estimate:
    (common, method, key), (model, data, index) = shared, own
    key = None if key is None else jax.random.fold_in(batch_key(key), index)
    return verb(common if model is None else model, data, method, key=key, throw=False)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _estimate_chunk(verb: Callable[..., Estimate], mesh: Mesh, shared: tuple, own: tuple) -> Any:
    each = jax.vmap(functools.partial(_estimate, verb), (None, 0))
    return sharded(each, mesh, 1, Split(RUNS))(shared, own)


def _estimate_each(
    verb: Callable[..., Estimate],
    model: Any,
    data: Any,
    method: Any,
    key: Any,
    throw: bool,
    progress: bool | None,
    memory: Any,
) -> list[Estimate]:
    models, series = models_and_series(model, data, f"{verb.__name__}_each")
    method, key = checked_method(method, key)
    common = model if isinstance(model, Model) else None
    labels = series_labels(data)
    mesh, memory = local_mesh(), None if memory is None else as_bytes(memory)
    for i, one in enumerate(models if common is None else [common]):
        method.check_values(one)
        if _form(one) != _form(models[0]):
            raise ValueError(f"model {i} differs from model 0 in its functions, names or shapes")
    each = [
        (models[i] if common is None else None, one, np.int32(i))
        for i, one in enumerate(padded_alike(series, models))
    ]
    shared = in_current_precision((common, method, key))
    single = _estimate.trace(verb, shared, each[0])
    most, stored = runs_per_call(single.jaxpr, mesh), bytes_of(single.out_info)
    check_capacity(
        stored * sum(map(len, series)) // len(each[0][1]),
        f"storing the results of {len(series):,} series",
        "pass fewer at a time, and keep what you need of each",
    )
    fair = math.ceil(len(series) / count_threads(mesh) / mesh.size)
    shared = jax.device_put(shared, NamedSharding(mesh, Split()))

    def chunk(start: int, size: int) -> tuple:
        part = [each[min(i, len(each) - 1)] for i in range(start, start + size)]
        return jax.device_put(stacked_on_host(part), NamedSharding(mesh, Split(RUNS)))

    estimates: list[Estimate] = []
    with (
        Workers(count_threads(mesh)) as workers,
        progress_bar(progress, len(each), "series") as show,
    ):
        budget = Budget(mesh, workers, memory)
        width = power_of_two(min(most, 2 * fair - 1, budget.for_a_call / stored))
        while True:
            size = mesh.size * width
            compiled = _estimate_chunk.lower(verb, mesh, shared, chunk(0, size)).compile()
            if (needed := bytes_needed(compiled)) <= budget.for_a_call or width == 1:
                break
            width = power_of_two(width * budget.for_a_call / needed)
        budget.make_room(needed)
        chunks = (chunk(start, size) for start in range(0, len(each), size))
        for batch in workers.in_order(lambda own: jax.device_get(compiled(shared, own)), chunks):
            for place, one in enumerate(series[len(estimates) : len(estimates) + size]):
                estimate = _cut(batch, place, one)
                try:
                    if throw:
                        raise_on_failure(None, estimate.status, estimate.failed_at, one.t)
                except EstimationError as error:
                    label = labels[len(estimates)]
                    error.add_note(f"This happens in series {label!r}. throw=False goes past it.")
                    raise
                check_resolution(estimate)
                estimates.append(estimate)
            show(len(estimates))
    return estimates


def _form(model: Model) -> tuple[Any, list[tuple[int, ...]]]:
    leaves, structure = jax.tree.flatten(model)
    return structure, list(map(np.shape, leaves))


def _cut(batch: Estimate, place: int, data: Data) -> Estimate:
    """One series' estimate, without its padding."""
    estimate = at_rows(jax.tree.map(lambda x: x[place], batch), slice(len(data)))
    with on_the_cpu():
        estimate = jax.device_put(jax.tree.map(np.array, estimate))
    return with_fields(estimate, t=data.t, _index=data.index)
