"""Warn where the precision is too coarse for a series: for its times, values or regressors."""

from typing import Any

import jax
import numpy as np

from ... import tolerances as tol
from ...runtime import concrete, is_traced
from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from ..definition.signature import prior_at
from ..distributions.gaussian import Gaussian
from ..records.tables import USE_DOUBLE
from .usage import reads_time, regressors


def check_rounding(model: Model, data: Data) -> None:
    if not jax.enable_x64.value:
        _check_measurements(model, data)
        if type(data.t) is np.ndarray and data.t.ndim == 1:
            check_times(model, data.t, data.gaps, data.u.shape[-1], data._params)
    if not isinstance(model._prior, Gaussian) or model._prior.is_diffuse:
        _check_regressors(model, data)


def check_times(model: Model, t: np.ndarray, gaps: Any, inputs: int, params: Any) -> None:
    """In float32. The gaps are exact, so only functions that read `t` itself are misled."""
    error = np.abs(t.astype(np.float32) - t).max()
    if not error or is_traced(gaps) or error <= tol.COARSEST_GRID * np.min(gaps[-2:]):
        return
    gap = np.median(gaps[gaps > 0]) if np.any(gaps) else np.inf
    if error > tol.COARSEST_GRID * gap and reads_time(model, inputs, params):
        warn(
            f"the model reads t, which float32 rounds by up to {error:.3g} near {t[-1]:.10g}, "
            f"where the rows are {gap:.3g} apart: count time from the first row, or {USE_DOUBLE}"
        )


def _check_measurements(model: Model, data: Data) -> None:
    if not isinstance(model._R, jax.Array) or is_traced((model._R, data.y)):
        return
    R, y = np.asarray(model._R), np.asarray(data.y)
    R = np.diagonal(R) if R.ndim == 2 else R
    is_plain = model.family is None and data.variance is None and not hasattr(model.outputs, "keys")
    if not (is_plain and y.ndim == 2 and R.size in (1, y.shape[1])):
        return
    steps = np.spacing(np.fmax.reduce(np.abs(y[:: 1 + len(y) // 64]), dtype=np.float32))
    is_lost = (steps > np.sqrt(R)) & (R > 0)
    if is_lost.any():
        column = int(np.argmax(is_lost))
        warn(
            f"float32 rounds y[:, {column}] to multiples of {steps[column]:.3g}, which is more "
            f"than its noise of {np.sqrt(np.broadcast_to(R, steps.shape)[column]):.3g}: subtract "
            f"an origin from the data and the prior, or {USE_DOUBLE}"
        )


def _check_regressors(model: Model, data: Data) -> None:
    """A diffuse state is found from the differences between rows, which must pass for real."""
    t, u = concrete(data.t), concrete(data.u)
    if t is None or u is None or t.ndim != 1 or len(t) < 2:
        return
    columns = np.column_stack([t[:64], u[:64]]).astype(np.float64)
    changes, sizes = np.abs(columns - columns[0]), np.abs(columns[0])
    first = changes[np.argmax(changes > 0, axis=0), np.arange(len(sizes))]
    is_faint = (first > 0) & (first < 4 * tol.ROUNDING() * tol.DIFFUSE_LEEWAY() * sizes)
    if not is_faint.any() or is_traced((model._params, data._params)):
        return
    if not prior_at(model.prior, model.params | data.params).is_diffuse:
        return
    for column in np.flatnonzero(is_faint & (regressors(model, u.shape[1], data._params) or False)):
        name = "t" if column == 0 else f"u[:, {column - 1}]"
        warn(
            f"{name} changes by only {first[column]:.3g} at {columns[0, column]:.10g}. Under a "
            "diffuse prior that passes for rounding, and rows are lost: subtract its first value"
            + ("" if jax.enable_x64.value else f", or {USE_DOUBLE}")
        )
