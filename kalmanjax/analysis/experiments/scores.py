"""Run one method on one simulated series, and score it row by row."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...core import Estimator
from ...core.loop import kahan_sum
from ...core.trees import taken
from ...filters.tracking.parameter_vector import at_estimates
from ...inference import verbs
from ...inference.arguments import prepared
from ...inference.estimate import Estimate
from ...inference.results import at_rows, row_estimate
from ...linalg import Factor, Spread, dense, divide, safe_sqrt, variances
from ...linalg.factorise import decorrelate
from ...model import Data, Model, Row, System
from ...model.functions import Params
from ...model.leaves import with_fields
from ...runtime import single_kernel
from .matching import Matching

UserScore = Callable[[Array, Data, Estimate], Any]
# Beyond this, inverting a covariance that a method keeps in factors would dwarf the method.
_MOST_VARIABLES = 256


class Scoring(eqx.Module):
    """How to score every method."""

    level: Float[Array, ""]
    burn_in: Int[Array, ""]  # The number of rows that are not scored.
    true_params: Params  # What tracked parameters are compared with.
    smooth: bool = eqx.field(static=True)
    functions: tuple[tuple[str, UserScore], ...] = eqx.field(static=True)


class Scores(NamedTuple):
    """The scores of one run. `rmse` is still squared."""

    overall: dict[str, Array]  # A number for each score.
    by_state: dict[str, Array]  # A vector for each score, over the states.
    over_time: dict[str, Array]  # A vector for each score, over the rows.
    status: Int[Array, ""]
    failed_at: Int[Array, ""]


@jax.jit
def score_run(
    model: Model,
    method: Estimator,
    matching: Matching,
    scoring: Scoring,
    states: Float[Array, "rows n"],
    data: Data,
    key: PRNGKeyArray,
) -> Scores:
    """Score `method` on `data`, against the truth's `states`."""
    states = picked(states, matching.true)
    data = with_fields(data, y=picked(data.y, matching.outputs))
    method_key = key if method.is_random else None
    (system, ready, task), path = prepared(model, data, method, method_key), None

    def scan(step: Callable, cursor: Any, rows: Row) -> tuple[Any, tuple[None, tuple]]:
        """A `Task.scan` that keeps sums of the scores, and not the path."""

        # Traced once, although it is called for its shapes too.
        @jax.jit
        def take(cursor: Any, row: Row, x: Array) -> tuple[Any, dict, dict]:
            cursor, (_, estimate) = step(cursor, row)
            latest = {k: getattr(estimate, k) for k in ("status", "failed_at", "log_likelihood")}
            if "params" in estimate.extras:
                latest["ssp"] = _ssp(system, estimate.params, scoring.true_params)
            return cursor, _row_terms(system, matching, scoring.level, estimate, row, x), latest

        def add(carry: tuple, each: tuple[Row, Array]) -> tuple[tuple, dict]:
            cursor, terms, latest = take(carry[0], *each)
            counts = each[0].index >= scoring.burn_in
            totals = {k: kahan_sum(carry[1][k], jnp.where(counts, x, 0)) for k, x in terms.items()}
            totals = {
                k: (x, jnp.where(jnp.isfinite(x), lost, 0)) for k, (x, lost) in totals.items()
            }
            return (cursor, totals, latest), _curves(terms, matching)

        shapes = jax.eval_shape(take, cursor, taken(rows, 0), states[0])[1:]
        terms, latest = jax.tree.map(jnp.zeros_like, shapes)
        start = cursor, {name: (zero, zero) for name, zero in terms.items()}, latest
        (cursor, totals, latest), curves = lax.scan(add, start, (rows, states))
        return cursor, (None, ({name: x for name, (x, _) in totals.items()}, latest, curves))

    if scoring.smooth or scoring.functions:
        verb = verbs.smooth if scoring.smooth else verbs.filter
        path = whole = verb(model, data, method, key=method_key, throw=False)

        def stored(_: None, row: Row) -> tuple[None, tuple[None, Estimate]]:
            return None, (None, at_rows(whole, row.index))

        totals, latest, curves = single_kernel(lambda: scan(stored, None, task.rows)[1][1])
    else:
        task = task._replace(record=row_estimate, scan=scan)
        totals, latest, curves = ready.run(system, task).records
    status, failed_at = latest.pop("status"), latest.pop("failed_at")
    overall, by_state = _averages(totals, len(data) - scoring.burn_in, matching)
    for name, function in scoring.functions:
        assert path is not None
        overall[name] = value = jnp.asarray(function(states, data, path), float)
        if value.ndim:
            raise ValueError(f"the score {name!r} must return one number, not shape {value.shape}")
    return Scores(overall | latest, by_state, curves, status, failed_at)


def picked(array: Array, places: tuple[int, ...]) -> Array:
    """These entries of the last axis."""
    return array if places == tuple(range(array.shape[-1])) else array[..., np.array(places)]


def _row_terms(
    system: System, matching: Matching, level: Array, estimate: Estimate, row: Row, x: Array
) -> dict[str, Array]:
    """What one row adds to each sum."""
    space, own = system.space, matching.scored
    # The estimate stands in for the states that the truth lacks.
    is_whole = matching.own == tuple(range(space.size))
    truth = x if is_whole else estimate.mean.at[np.array(matching.own)].set(x)
    centre, x = space.unconstrain(estimate.mean), picked(space.coordinates(truth), own)
    error = picked(space.minus(estimate.mean, truth), own)
    free_error = picked(space.minus(centre, space.unconstrain(truth)), own)
    terms = {
        "squared": error**2,
        "mean_error": jnp.sqrt(jnp.mean(error**2)),
        "sst": jnp.sum(free_error**2),
        "ssr": jnp.sum(_fitted_residual(system, estimate, centre, row) ** 2),
    }
    if estimate._cov is not None:
        std = picked(safe_sqrt(variances(estimate._cov)), own)
        # Nothing can be judged of a state that is diffuse, or known and right.
        known = (std == 0) & (jnp.abs(error) <= tol.CANCELLED_ENTRY(x) * jnp.abs(x))
        finite = jnp.isfinite(std)
        covered = jnp.abs(free_error) <= ndtri((1 + level) / 2) * std
        crps = _gaussian_crps(free_error, std)
        if space.is_scaled:
            is_positive = picked(space.coordinates(1.0 * jnp.isfinite(space.ends()[0])), own) > 0
            crps = jnp.where(is_positive, _lognormal_crps(x, free_error, std), crps)
        terms |= {
            "covered": (covered & finite & ~known).astype(float),
            "judged": (finite & ~known).astype(float),
            "crps": jnp.where(finite, crps, 0),
            "finite": finite.astype(float),
        }
        if _is_invertible(estimate._cov, len(own)):
            cov = picked(picked(dense(estimate._cov), own).T, own)
            terms["nees"] = _squared_distance(free_error, cov, finite)
    predicted = estimate._innovation_spread
    if predicted is not None and _is_invertible(predicted, system.n_outputs):
        cov = dense(predicted)
        seen = system.observation(row).observed & jnp.isfinite(jnp.diagonal(cov))
        terms["nis"] = _squared_distance(estimate.innovation, cov, seen)
    return terms


def _curves(terms: dict[str, Array], matching: Matching) -> dict[str, Array]:
    return {"rmse": jnp.mean(terms["squared"])} | _normalised(terms, matching)


def _normalised(terms: dict[str, Array], matching: Matching) -> dict[str, Array]:
    """NEES and NIS, scaled to the full count where entries are missing, diffuse or known."""
    sizes = {"nees": len(matching.scored), "nis": matching.n_outputs}
    return {k: size * terms[k][0] / terms[k][1] for k, size in sizes.items() if k in terms}


def _averages(totals: dict[str, Array], rows: Array, matching: Matching) -> tuple[dict, dict]:
    by_state = {"rmse": totals["squared"] / rows}
    overall = {"rmse": jnp.mean(by_state["rmse"]), "mean_error": totals["mean_error"] / rows}
    overall |= {name: totals[name] for name in ("sst", "ssr")}
    for name, total, count in (("coverage", "covered", "judged"), ("crps", "crps", "finite")):
        if total in totals:
            by_state[name] = totals[total] / totals[count]
            overall[name] = jnp.sum(totals[total]) / jnp.sum(totals[count])
    return overall | _normalised(totals, matching), by_state


def _is_invertible(cov: Spread, size: int) -> bool:
    if isinstance(cov, Factor) and cov.weights.size < size:
        return False
    return eqx.is_array(cov) or size <= _MOST_VARIABLES


def _squared_distance(error: Array, cov: Array, used: Bool[Array, " n"]) -> Float[Array, "2"]:
    """`error @ inv(cov) @ error` over the used directions that vary, and their number."""
    cov = jnp.where(used[:, None] & used[None], cov, 0)
    whitened, variance = decorrelate(cov, jnp.where(used, error, 0))
    squares = jnp.where(variance > 0, whitened * (1 / variance) * whitened, 0)
    return jnp.stack([jnp.sum(squares), jnp.sum(variance > 0, dtype=cov.dtype)])


def _gaussian_crps(error: Array, std: Array) -> Array:
    z = divide(error, std)
    spread = math.sqrt(2 / math.pi) * jnp.exp(-z * z / 2) - 1 / math.sqrt(math.pi)
    return jnp.where(std > 0, error * lax.erf(z / math.sqrt(2)) + std * spread, jnp.abs(error))


def _lognormal_crps(x: Array, log_error: Array, std: Array) -> Array:
    z, mean = -divide(log_error, std), x * jnp.exp(log_error + std**2 / 2)
    crps = x * (2 * ndtr(z) - 1) - 2 * mean * (ndtr(z - std) - ndtr(-std / math.sqrt(2)))
    return jnp.where(std > 0, crps, jnp.abs(mean - x))


def _fitted_residual(system: System, estimate: Estimate, centre: Array, row: Row) -> Array:
    """The measurements less the outputs at the estimated states and parameters."""
    observation = at_estimates(system, estimate.extras.get("params", {})).observation(row)
    return observation.residual(observation(centre))


def _ssp(system: System, tracked: dict[str, Any], true_params: Params) -> Float[Array, ""]:
    """The squared error of the tracked parameters, on the scale on which they are estimated."""
    total = jnp.zeros(())
    for name, estimate in tracked.items():
        pair = estimate.mean, true_params.get(name)
        own, true = (ravel_pytree(eqx.filter(x, eqx.is_array))[0] for x in pair)
        if own.shape != true.shape:
            return total + jnp.nan
        if name in system.constraints:
            bounds = jax.tree.map(jnp.ravel, system.constraints[name].bounds)
            own, true = bounds.unconstrain(own), bounds.unconstrain(true)
        total += jnp.sum((own - true) ** 2)
    return total
