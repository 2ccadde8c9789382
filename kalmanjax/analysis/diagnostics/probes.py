"""The diagnostics that run the model: filtering, whitening and rescaling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...core import Estimator
from ...inference.arguments import checked_arguments
from ...inference.estimate import Estimate
from ...inference.remembering import remembered
from ...inference.results import end_to_end
from ...inference.verbs import filter
from ...learning.noise import with_scaled_noise
from ...learning.series import padded_alike
from ...linalg import Spread, dense, factorise, solve_unit_lower, triangularise
from ...model import Data, EstimationError, Model
from ...model.leaves import with_fields
from ...runtime import single_kernel
from ..experiments.each import models_and_series

# More outputs than this are standardised one by one.
_MOST_OUTPUTS = 200
# Noise is rescaled by at most this many powers of ten.
_DECADES = 12


class Record(NamedTuple):
    """A series, of which `rows` are no padding, with its own model and key."""

    model: Model
    data: Data
    key: PRNGKeyArray | None
    rows: int


def checked_records(model: Any, data: Any, method: Any, key: Any) -> tuple[list[Record], Estimator]:
    if not isinstance(data, list | tuple):
        data, method, key = checked_arguments(model, data, method, key)
        return [Record(model, data, key, len(data))], method
    models, series = models_and_series(model, data, "diagnose")
    records = []
    for i, (own, one) in enumerate(zip(models, padded_alike(series, models), strict=True)):
        one, method, checked = checked_arguments(own, one, method, key)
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


def joined(records: list[Record], table: str) -> np.ndarray:
    return np.concatenate([np.asarray(getattr(r.data, table))[: r.rows] for r in records])


def whitened(estimate: Estimate) -> Float[Array, "rows m"]:
    """Each innovation given the row's earlier ones, over its standard deviation.

    It is NaN where it is missing, censored, diffuse or known exactly.
    """
    if (sides := estimate._censored) is not None:
        # The step to a limit is no innovation.
        estimate = with_fields(estimate, innovation=np.where(sides, np.nan, estimate.innovation))
    return remembered(_whitened, estimate)()


@jax.jit
def _whitened(estimate: Estimate) -> Float[Array, "rows m"]:
    def whiten(row: tuple[Array, Spread]) -> Array:
        innovation, cov = row[0], dense(row[1])
        seen = ~jnp.isnan(innovation) & jnp.isfinite(jnp.diagonal(cov))
        cov = jnp.where(seen[:, None] & seen[None], cov, 0)
        lower = triangularise(factorise(cov, approximate=True))
        white = solve_unit_lower(lower.columns, jnp.where(seen, innovation, 0))
        return jnp.where(seen & (lower.weights > 0), white / jnp.sqrt(lower.weights), jnp.nan)

    rows = estimate.innovation, estimate._innovation_spread
    if estimate.innovation.shape[1] > _MOST_OUTPUTS:
        return estimate.innovation / estimate.innovation_std
    jax.eval_shape(lambda: estimate.innovation_cov)  # It explains why there may be none.
    return single_kernel(lambda: lax.map(whiten, rows))


@jax.jit
def _rescaled(model: Model, multiples: Float[Array, "2"]) -> Model:
    return with_scaled_noise(model, Q=multiples[0], R=multiples[1])


class Rescaling(NamedTuple):
    """The multiples of Q and R that the data asks for, and the filter's result with them."""

    multiples: dict[str, float]
    estimate: Estimate


def best_rescaling(records: list[Record], method: Estimator, gain: float) -> Rescaling:
    """Rescale Q, R, both or neither: the fewest such that one more gains less than `gain`."""

    def multiples(decades: np.ndarray) -> np.ndarray:
        return 10.0 ** np.clip(decades, -_DECADES, _DECADES)

    def rescaled(decades: np.ndarray) -> list[Record]:
        return [r._replace(model=_rescaled(r.model, multiples(decades))) for r in records]

    def loss(decades: np.ndarray) -> float:
        # The filter is compiled already, and the likelihood alone is not.
        each = (filter(r.model, r.data, method, key=r.key, throw=False) for r in rescaled(decades))
        return -sum(float(one.log_likelihood) for one in each)

    def along(axis: np.ndarray) -> np.ndarray:
        coarse = min(range(-_DECADES, _DECADES + 1), key=lambda d: (loss(d * axis), abs(d)))
        steps = coarse + np.linspace(-0.6, 0.6, 25)
        return min(steps, key=lambda d: (loss(d * axis), abs(d))) * axis

    single = min((along(axis) for axis in np.eye(2)), key=loss)
    start = min(single, along(np.ones(2)), key=loss)
    simplex = start + np.array([[0, 0], [0.5, 0], [0, 0.5]])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": 0.01, "maxfev": 150}
    both = scipy.optimize.minimize(loss, start, method="Nelder-Mead", options=options).x
    best = min(enumerate((np.zeros(2), single, both)), key=lambda x: loss(x[1]) + gain * x[0])[1]
    estimate = filtered(rescaled(best), method, throw=False)
    changed = {name: float(m) for name, m in zip("QR", multiples(best), strict=True) if m != 1}
    return Rescaling(changed, estimate)
