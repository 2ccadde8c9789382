"""One series or many, as one record: end to end, independent innovations are still independent."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...inference.arguments import checked_arguments
from ...inference.estimate import Estimate
from ...inference.results import end_to_end
from ...inference.verbs import filter
from ...learning.series import padded_alike
from ...model import Data, EstimationError, Model
from ..experiments.each import models_and_series


class Record(NamedTuple):
    """A series, of which `rows` are no padding, with its own model and key."""

    model: Model
    data: Data
    key: PRNGKeyArray | None
    rows: int


def checked_records(model: Any, data: Any, method: Any, key: Any) -> tuple[list[Record], Estimator]:
    if not isinstance(data, list | tuple):
        method, key = checked_arguments(model, data, method, key)
        return [Record(model, data, key, len(data))], method
    models, series = models_and_series(model, data, "diagnose")
    records = []
    for i, (own, one) in enumerate(zip(models, padded_alike(series, models), strict=True)):
        method, checked = checked_arguments(own, one, method, key)
        own_key = None if checked is None else jax.random.fold_in(checked, i)
        records.append(Record(own, one, own_key, len(series[i])))
    return records, method


def filtered(records: list[Record], method: Estimator, throw: bool = True) -> Estimate:
    """The filter's rows for each record in turn."""
    estimates = []
    for i, (model, data, key, _) in enumerate(records):
        try:
            estimates.append(filter(model, data, method, key=key, throw=throw))
        except EstimationError as error:
            if len(records) > 1:
                error.add_note(f"This happens in series {i}, counted from 0.")
            raise
    if len(records) == 1:
        return estimates[0]
    return end_to_end(estimates, [record.rows for record in records])


def joined(records: list[Record], name: str) -> np.ndarray:
    """The `u` or `censored` of each record in turn."""
    return np.concatenate([np.asarray(getattr(r.data, name))[: r.rows] for r in records])
