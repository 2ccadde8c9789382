"""Build an `Estimate` from what the loop records."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..core import Estimator, Moments, Report
from ..core.loop import Cursor
from ..core.trees import blanked, taken
from ..filters.tracking.parameter_vector import at_estimates
from ..linalg import Factor, dense, factorise, safe_sqrt
from ..model import Row, Status, System
from ..model.leaves import Static, with_fields
from .estimate import Estimate

# Every other array of an Estimate has an entry for each row.
_OF_WHOLE_RUN = ("log_likelihood", "status", "failed_at")


def row_estimate(
    system: System,
    method: Estimator,
    cursor: Cursor,
    report: Report,
    moments: Moments | None = None,
) -> Estimate:
    """The estimate at the row that `cursor` has just taken: the method's own, or `moments`."""
    row, observation = cursor.row, system.observation(cursor.row)
    moments = method.moments(system, cursor.state) if moments is None else moments
    estimate = Estimate(
        t=row.t,
        mean=moments.mean,
        innovation=jnp.where(
            observation.observed, observation.residual(report.output_mean), jnp.nan
        ),
        output_mean=system.output_space.constrain(report.output_mean),
        row_log_likelihood=report.log_likelihood if method.has_likelihood else row.t * jnp.nan,
        log_likelihood=row.t,
        status=cursor.status,
        failed_at=cursor.failed_at,
        extras=report.extras,
        _cov=None,
        _output_cov=report.output_cov,
        _spaces=Static((system.space, system.output_space)),
        _predictive=report.predictive,
        _censored=row.censored,
    )
    estimate = blanked(with_moments(estimate, moments), cursor.status != Status.OK)
    return summed_up(with_fields(estimate, t=row.t), method, cursor)


def with_moments(estimate: Estimate, moments: Moments) -> Estimate:
    mean, extras = estimate._space.constrain(moments.mean), estimate.extras | moments.extras
    outputs = extras.pop("outputs", None)
    estimate = with_fields(estimate, mean=mean, _cov=moments.cov, extras=extras)
    if outputs is None:
        return estimate
    prediction = Moments(estimate.output_mean, estimate._output_cov)
    mean = estimate._output_space.constrain(outputs.mean)
    law = {"_output_cov": outputs.cov, "_predictive": outputs.extras.get("predictive")}
    return with_fields(estimate, output_mean=mean, _prediction=prediction, **law)


def with_outputs(system: System, moments: Moments, rows: Row) -> Moments:
    """Stacked smoothed moments, with the outputs that they imply if the smoother gave none."""
    if "outputs" in moments.extras:
        return moments

    def outputs(moments: Moments, row: Row) -> Moments:
        observation = at_estimates(system, moments.extras.get("params", {})).observation(row)
        cov = moments.cov
        if cov is None:
            return Moments(observation(moments.mean), None)
        if not isinstance(cov, Factor):
            cov = factorise(dense(cov), approximate=True)
        # Cubature along the columns, of which an ensemble has far fewer than states.
        offsets = (cov.columns * safe_sqrt(len(cov.weights) * cov.weights)[None]).T
        points = moments.mean[None] + jnp.concatenate([offsets, -offsets])
        centre = observation(moments.mean)
        changes = observation.space.minus(jax.vmap(observation)(points), centre[None])
        change = jnp.mean(changes, axis=0)
        spread = Factor((changes - change[None]).T, jnp.ones(len(points)) / len(points))
        return Moments(centre + change, (spread, observation.noise(moments.mean)))

    return moments.adding(outputs=jax.vmap(outputs)(moments, rows))


def summed_up(estimate: Estimate, method: Estimator, last: Cursor) -> Estimate:
    total = last.total if method.has_likelihood else last.log_likelihood * jnp.nan
    return with_fields(estimate, log_likelihood=total, status=last.status, failed_at=last.failed_at)


def end_to_end(estimates: list[Estimate], lengths: list[int]) -> Estimate:
    """The first `lengths` rows of each estimate in turn. The status is that of the first."""

    def join(*leaves: Any) -> Any:
        kept = [np.asarray(leaf)[:rows] for leaf, rows in zip(leaves, lengths, strict=True)]
        return jax.device_put(np.concatenate(kept))

    each = [with_fields(one, **dict.fromkeys(_OF_WHOLE_RUN)) for one in estimates]
    whole = {name: getattr(estimates[0], name) for name in _OF_WHOLE_RUN}
    whole["log_likelihood"] = sum(one.log_likelihood for one in estimates)
    times = np.concatenate([np.asarray(e.t)[:n] for e, n in zip(estimates, lengths, strict=True)])
    return with_fields(jax.tree.map(join, *each), t=times, **whole)


def at_rows(estimate: Estimate, rows: Any) -> Estimate:
    """The estimate at the rows that a slice or an array of indices picks."""
    each = with_fields(estimate, **dict.fromkeys(_OF_WHOLE_RUN))
    picked = taken(each, rows)
    return with_fields(picked, **{name: getattr(estimate, name) for name in _OF_WHOLE_RUN})
