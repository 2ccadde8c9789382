"""Forecast from every row of a series, during one pass of the filter."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..core import Estimator, Report, Task
from ..core.loop import Cursor, advance, unless_padding
from ..core.trees import taken
from ..model import Data, Model, Row, System
from ..model.leaves import with_fields
from .arguments import prepared
from .estimate import Estimate
from .lead import from_the_prior, row_of
from .results import row_estimate


def _ahead(
    task: Task, steps: int, first: Array, system: System, method: Estimator, cursor: Cursor
) -> Estimate:
    """The next rows from `cursor`, unmeasured. Each draws as it would in `forecast`."""
    rows, index = task.rows, cursor.row.index
    count = len(rows.t) if task.length is None else task.length

    def take(cursor: Cursor, row: Row) -> tuple[Cursor, Estimate]:
        flags = None if row.censored is None else jnp.zeros_like(row.censored)
        unmeasured = with_fields(row, y=jnp.full_like(row.y, jnp.nan), censored=flags)
        cursor, report = advance(system, method, task.keys, lambda *at: at[-1], cursor, unmeasured)
        # The innovation is that of the measurement which the forecast did not see.
        found = row_estimate(system, method, cursor._replace(row=row), report)
        return cursor, with_fields(found, _cov=None, extras={})

    def step(cursor: Cursor, number: Array) -> tuple[Cursor, Estimate]:
        row = with_fields(taken(rows, jnp.minimum(number, len(rows.t) - 1)), index=number)
        return unless_padding(take, jnp.where(index >= first, count, 0))(cursor, row)

    return lax.scan(step, cursor, index + 1 + jnp.arange(steps, dtype=index.dtype))[1]


@functools.partial(jax.jit, static_argnames="steps")
def forecasts_from_every_row(
    model: Model, data: Data, method: Estimator, key: Any, first: Array, *, steps: int
) -> tuple[Estimate, Cursor]:
    """The forecasts from rows `first` and later, `(rows, steps, ...)`, and the filter's end.

    Each has a status of its own. They hold no covariance of the states, which would be large.
    """
    system, method, task = prepared(model, data, method, key)
    method, task = from_the_prior(system, method, task)
    lead = len(task.rows.t) - len(data)

    def record(system: System, method: Estimator, cursor: Cursor, _: Report) -> Estimate:
        return _ahead(task, steps, first + lead, system, method, cursor)

    last, found, _ = method.run(system, task._replace(record=record))
    found = taken(found, slice(lead, None))
    if lead:
        last = last._replace(failed_at=row_of(last.failed_at))
    return found, last._replace(state=None)
