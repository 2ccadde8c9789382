"""Begin a dosed series at its first dose, which may come before its first row."""

import jax
import jax.numpy as jnp

from ..core import Estimator, Result, Task, Wrapper
from ..core.trees import first, taken
from ..model import Row, System
from ..model.leaves import with_fields


def with_lead(system: System, rows: Row) -> Row:
    """The rows after one more, which has no measurement and sees no dose. The prior is there."""
    assert system.dosing is not None
    row = first(rows)
    start = jnp.minimum(jnp.min(jnp.asarray(system.dosing.table.t, float)), row.t)
    lead = with_fields(row, index=row.index - 1, t=start, y=row.y * jnp.nan, rank=row.index - 1)
    if row.censored is not None:
        lead = with_fields(lead, censored=jnp.zeros_like(row.censored))
    if row.anchor is not None:
        lead = with_fields(lead, anchor=with_fields(lead, anchor=None))
    rows = with_fields(rows, gap=jnp.where(rows.index == 0, rows.gap + (row.t - start), rows.gap))
    rows = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), lead, rows)
    anchor = rows.anchor and with_fields(rows.anchor, index=rows.anchor.index + 1)
    return with_fields(rows, index=rows.index + 1, anchor=anchor)


def without_lead(stack: object) -> object:
    return taken(stack, slice(1, None))


def row_of(failed_at: jax.Array) -> jax.Array:
    """The data's own number for a row. -1 stays -1."""
    return jnp.where(failed_at > 0, failed_at - 1, failed_at)


class FromFirstDose(Wrapper):
    """Runs `method` on the rows with their lead, and reports the rows alone."""

    method: Estimator

    def run(self, system: System, task: Task) -> Result:
        method, whole = from_the_prior(system, self, task)
        last, records, smoothed = method.run(system, whole)
        last = last._replace(failed_at=row_of(last.failed_at))
        return Result(last, without_lead(records), without_lead(smoothed))


def from_the_prior(system: System, method: Estimator, task: Task) -> tuple[Estimator, Task]:
    """A method and a task whose first row is where the prior is, with or without doses."""
    if not isinstance(method, FromFirstDose):
        return method, task
    length = None if task.length is None else task.length + 1
    return method.method, task._replace(rows=with_lead(system, task.rows), length=length)
