"""Draw states and measurements from a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.loop import keys_from
from ..core.trees import blanked, taken
from ..linalg import all_finite
from ..model import Data, Doses, Model, Row, Status, Step, System, resolve
from ..model.labels import in_order_of
from ..model.leaves import with_fields
from ..model.records.tables import table
from ..model.status import Code, fails, first_failure
from ..model.system.checks import check_params
from ..model.system.columns import arranged
from ..model.system.rounding import check_rounding
from ..model.system.spacing import check_spacing
from ..runtime import flat_where_failed, single_kernel
from .arguments import check_model, checked_key, raise_on_failure
from .lead import row_of, with_lead
from .remembering import remembered

# Apart from the estimators' uses, so that one key can serve a simulation and its filter.
_PRIOR, _PROCESS, _MEASUREMENT = range(16, 19)


class Truth(NamedTuple):
    """A simulation after `row`, which holds the measurements drawn there."""

    x: Float[Array, " n"]
    row: Row
    status: Code
    failed_at: Int[Array, ""]


def begin_truth(system: System, like: Row, key: PRNGKeyArray) -> Truth:
    """Draw the state at the first row."""
    mean, cov = system.prior()
    if cov.diffuse is not None:
        raise ValueError("a diffuse prior cannot be simulated: give the prior finite variances")
    like = with_fields(like, y=system.empty_row().y)
    x = system.space.plus(mean, cov.sample(jax.random.fold_in(key, _PRIOR)))
    return Truth(x, like, jnp.int32(Status.OK), jnp.int32(-1))


def advance_truth(system: System, truth: Truth, row: Row, key: PRNGKeyArray) -> Truth:
    """Draw the state and the measurements at `row`."""
    process, measurement = (keys_from(key)(row.index, use) for use in (_PROCESS, _MEASUREMENT))
    x, moved = lax.cond(
        row.index > 0,
        lambda x: system.transition(Step(truth.row, row)).sample(x, process),
        lambda x: (x, fails(~all_finite(x), Status.INVALID_COVARIANCE)),
        truth.x,
    )
    y, measured = system.observation(row).sample(x, measurement)
    status = first_failure(
        truth.status,
        fails(~row.is_valid, Status.INVALID_DATA),
        moved,
        fails(~all_finite(x), Status.PREDICTION_NOT_FINITE),
        measured,
        fails(~all_finite(y), Status.UPDATE_NOT_FINITE),
    )
    failed_at = jnp.where((status != Status.OK) & (truth.failed_at < 0), row.index, truth.failed_at)
    x, y = blanked((x, y), status != Status.OK)
    return Truth(x, with_fields(row, y=y), status, failed_at)


def planned(model: Model, t: Any, variance: Any = None, **known: Any) -> Data:
    """The rows of a simulation, with all but their measurements."""
    if hasattr(variance, "columns"):
        variance = in_order_of(variance, "variance", model.output_names)
    y = np.zeros(len(t)) if variance is None else np.zeros(table(variance, "variance")[0].shape)
    plan = arranged(model, Data(y, t, variance=variance, **known))
    check_spacing(model, plan)
    check_params(model, plan)
    check_rounding(model, plan)
    return plan


def simulate(
    model: Model,
    t: Any,
    *,
    key: PRNGKeyArray | None = None,
    u: Any = None,
    params: Mapping[str, Any] | None = None,
    doses: Doses | None = None,
    variance: Any = None,
    throw: bool = True,
) -> tuple[Float[Array, "rows n"], Data]:
    """`kj.simulate` of one series, with the model's own values."""
    check_model(model)
    if np.ndim(t) != 1:
        raise ValueError(f"t must be a vector of times, such as jnp.arange(100), but got {t!r}")
    plan = planned(model, t, u=u, params=params, doses=doses, variance=variance)
    states, y, status, failed_at = remembered(
        _simulate, model, plan, checked_key(key, "simulate")
    )()
    if throw:
        raise_on_failure((states, y), status, failed_at, plan.t)
    return states, with_fields(plan, y=y)


@jax.jit
def _simulate(model: Model, plan: Data, key: PRNGKeyArray) -> tuple[Array, Array, Code, Array]:
    return flat_where_failed(lambda drawn: drawn[2] == Status.OK, lambda: _drawn(model, plan, key))


def _drawn(model: Model, plan: Data, key: PRNGKeyArray) -> tuple[Array, Array, Code, Array]:
    width = None if plan.variance is None else plan.variance.shape[1]
    known = {"doses": plan.doses, "variances": width is not None}
    system = resolve(model, plan.u.shape[1], width, plan.params, **known)
    rows = with_fields(plan, y=jnp.zeros((len(plan), system.output_space.size))).rows()
    rows = rows if plan.doses is None else with_lead(system, rows)

    def take(truth: Truth, row: Row) -> tuple[Truth, tuple[Array, Array]]:
        truth = advance_truth(system, truth, row, key)
        return truth, (truth.x, truth.row.y)

    start = begin_truth(system, taken(rows, 0), key)
    last, (states, y) = single_kernel(lambda: lax.scan(take, start, rows))
    states, y = system.space.constrain(states), system.output_space.constrain(y)
    if plan.doses is None:
        return states, y, last.status, last.failed_at
    return states[1:], y[1:], last.status, row_of(last.failed_at)
