"""How good each forecast was, and how good it is to forecast no change."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...inference.estimate import Estimate
from ...inference.predictions.marginal import Marginal
from ...inference.predictions.outputs import (
    coordinate_interval,
    for_each,
    is_diffuse,
    measured_coordinates,
)
from ...model import Product
from ...model.leaves import Static
from ...model.spaces.space import Line

Table = Float[Array, "rows steps m"]


def targets(table: Any, steps: int) -> Any:
    """Entry `[i, j]` is row `i + j + 1`, or the last."""
    rows = np.arange(len(table))[:, None] + np.arange(1, steps + 1)[None]
    return table[np.minimum(rows, len(table) - 1)]


def _measured(ahead: Estimate, y: Array) -> Table:
    own = targets(y, ahead.t.shape[1])
    measured = measured_coordinates(ahead._output_space, own, ahead.output_mean)
    return jnp.where(jnp.isnan(ahead.innovation), jnp.nan, measured)


def _exact(ahead: Estimate, y: Array, censored: Array | None) -> Table:
    return jnp.where(_sides(ahead, censored) == 0, _measured(ahead, y), jnp.nan)


def _sides(ahead: Estimate, censored: Array | None) -> Table:
    if censored is None:
        return jnp.zeros_like(ahead.innovation)
    own = censored[:, ahead._output_space.tangent_entries()].astype(ahead.innovation.dtype)
    return targets(own, ahead.t.shape[1])


def differences(space: Product, y: Any, forecast: Any) -> Array:
    """In the user's units, and for a curved block in its tangent."""
    plain = space.coordinates(y - forecast)
    step = space.minus(space.unconstrain(y), space.unconstrain(forecast))
    is_scaled = np.array([type(line).constrain is not Line.constrain for line in space.lines()])
    return jnp.where(np.broadcast_to(is_scaled, step.shape), plain, step)


@jax.jit
def errors(ahead: Estimate, y: Array, censored: Array | None) -> Table:
    """What was measured, less the forecast. NaN if that is censored, or this is diffuse."""
    found = differences(ahead._output_space, targets(y, ahead.t.shape[1]), ahead.output_mean)
    is_usable = ~jnp.isnan(_exact(ahead, y, censored))
    if ahead._output_cov is not None:
        is_usable &= ~is_diffuse(ahead._distribution)
    return jnp.where(is_usable, found, jnp.nan)


@jax.jit
def log_scores(ahead: Estimate, y: Array, censored: Array | None) -> Table:
    tables = _measured(ahead, y), _sides(ahead, censored)
    return for_each(Marginal.log_density, ahead._distribution, ahead._output_space, *tables)


@jax.jit
def crps(ahead: Estimate, y: Array, censored: Array | None) -> Table:
    exact = _exact(ahead, y, censored)
    return for_each(Marginal.crps, ahead._distribution, ahead._output_space, exact)


@jax.jit
def coverage(ahead: Estimate, y: Array, censored: Array | None, level: float) -> Table:
    """One inside the interval, and zero outside."""
    lower, upper = coordinate_interval(ahead._distribution, Static(ahead._output_space), level)
    exact = _exact(ahead, y, censored)
    is_known = ~jnp.isnan(errors(ahead, y, censored) + lower)
    return jnp.where(is_known, (lower <= exact) & (exact <= upper), jnp.nan)


def no_change_errors(
    space: Product, y: np.ndarray, usable: Bool[np.ndarray, "rows m"], steps: int
) -> np.ndarray:
    """Those of forecasting each output's latest measurement."""
    usable = np.asarray(space.whole(usable, in_tangent=False))
    latest = np.maximum.accumulate(np.where(usable, np.arange(len(y))[:, None], -1), axis=0)
    held = np.where(latest >= 0, np.take_along_axis(y, latest, axis=0), np.nan)
    later = targets(y, steps)
    return np.asarray(differences(space, later, np.broadcast_to(held[:, None], later.shape)))


def crps_in_hindsight(errors: Float[np.ndarray, " count"]) -> float:
    """The mean CRPS of point forecasts, given the best spread that is symmetric and constant.

    That is the distribution `S` of the errors and their opposites, and its score `E|S - S'| / 2`.
    """
    both = np.sort(np.concatenate([errors, -errors]))
    return float(np.mean(both * (2 * np.arange(len(both)) + 1 - len(both))) / len(both))
