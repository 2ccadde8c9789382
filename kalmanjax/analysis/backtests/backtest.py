"""Forecast from every row of a series, to see how well the model would have done."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...core.estimator import WholeRecord
from ...core.trees import taken
from ...core.wrapper import nested
from ...inference.arguments import checked_arguments
from ...inference.rolling import forecasts_from_every_row
from ...inference.shortcuts import without_noise
from ...learning.result import Fit
from ...learning.series import padded_alike, series_key, with_models
from ...model import Data, EstimationError, Model, Status
from ...model.leaves import as_count, with_fields
from ...runtime import flat_where_failed, is_traced
from ...runtime.capacity import check_batch
from .fitted import FittedRows, fitted_rows
from .result import Backtest


def backtest(
    model: Model | Sequence[Model] | Fit,
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    steps: int = 1,
    start: int | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Any:
    """Forecast the next rows from every row, to be scored on what was then measured.

    Each forecast is that of `kj.forecast` from the rows so far. Later inputs, doses and reported
    variances count as known. The parameters are not fitted again.

    Args:
        model: The system, one for each series, or a fit.
        data: One series, or a list.
        method: The estimator; that of a fit, or `EKF()`, by default.
        steps: How many rows ahead to forecast.
        start: The first row to forecast, counted from 0: after a fit to `data[:60]`, 60. By
            default 1, or for a fit the row after the last that it saw, if there is one.
        key: As in `filter`. Series `i` of a list gets `jax.random.fold_in(key, i)`.
        throw: Raise `EstimationError` if the filter or a forecast fails. Otherwise it is NaN.

    Returns:
        A `Backtest`, or a list with one for each series.
    """
    steps, is_one = as_count(steps, "steps"), isinstance(data, Data)
    start = None if start is None else as_count(start, "start")
    if isinstance(model, Fit):
        if model.effects is not None:
            raise TypeError(
                "a subject's random effects come from all its rows, so its forecasts would have "
                "seen their own future: backtest fit.model, with kj.Joint tracking those parameters"
            )
        cohort = model._roster.cohort(*model._roster.labelled(data, "a backtest"))
        models, series, source = cohort.models, cohort.series, model.model
        methods = cohort.methods if method is None else [method] * len(series)
    else:
        (models, series), source = with_models(model, data), None
        methods = [method] * len(series)
    found, alike = [], series if is_one else padded_alike(series, models)
    for i, (own, one) in enumerate(zip(models, series, strict=True)):
        fitted = fitted_rows(source or own, one)
        first = start or (fitted.start if source else 1)
        own_key = series_key(key, data, i)
        found.append(_of_one(own, one, alike[i], methods[i], own_key, steps, first, fitted))
        if throw and not is_traced(found[-1]):
            _raise_on_failure(found[-1], one, None if is_one else i)
    return found[0] if is_one else found


def _of_one(
    model: Model,
    data: Data,
    padded: Data,
    method: Any,
    key: Any,
    steps: int,
    start: int,
    fitted: FittedRows,
) -> Backtest:
    padded, method, key = checked_arguments(model, padded, method, key)
    for part in filter(_sees_the_whole_record, nested(method)):
        raise TypeError(
            f"{type(part).__name__} fits the whole record, so its forecasts would have seen their "
            "own future: backtest a filter such as kj.EKF(), or a kj.Joint around one"
        )
    if start >= len(data) or steps >= len(data):
        raise ValueError(
            f"the series has {len(data)} rows, too few to forecast from start={start} and with "
            f"steps={steps}: both must be less"
        )
    verb = functools.partial(forecasts_from_every_row, steps=steps)
    arguments = without_noise(model, method), padded, method, key, np.int32(start - 1)
    check_batch(verb, *arguments)
    if is_traced(arguments):
        ahead, last = flat_where_failed(_went_through, lambda: verb(*arguments))
    else:
        ahead, last = verb(*arguments)
    if len(padded) > len(data):
        ahead = taken(ahead, slice(len(data)))
    whole = Backtest(data.t, last.status, last.failed_at, ahead, data.y, data.censored, start)
    return with_fields(whole, _index=data.index, _fitted=fitted)


def _sees_the_whole_record(method: Estimator) -> bool:
    """A user's method does if it has either hook that is handed all the rows."""
    has_own_run = not type(method).run.__module__.startswith("kalmanjax.")
    return isinstance(method, WholeRecord) or has_own_run or hasattr(method, "for_record")


def _went_through(result: tuple[Any, Any]) -> Any:
    return (result[1].status == Status.OK) & (result[0].status == Status.OK).all()


def _raise_on_failure(found: Backtest, data: Data, series: int | None) -> None:
    statuses, notes = np.asarray(found._ahead.status), []
    status, row = int(found.status), int(found.failed_at)
    if status == Status.OK and statuses.any():
        first, step = np.argwhere(statuses)[0]
        status, row = int(statuses[first, step]), int(first + step + 1)
        notes.append(f"This happens in the forecast from row {first}. throw=False leaves it out.")
    if status != Status.OK:
        error = EstimationError(status, row, float(data.t[row]))
        for note in notes + [f"This happens in series {series}."] * (series is not None):
            error.add_note(note)
        raise error
