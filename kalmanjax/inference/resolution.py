"""Warn of an estimate that float32 cannot resolve."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import tolerances as tol
from ..linalg import Diagonal, Factor
from ..model.records.tables import USE_DOUBLE
from ..runtime.tracing import is_traced, warn
from .estimate import Estimate

_MOST_ROWS = 8


def check_resolution(estimate: Estimate) -> None:
    """A state whose spread is below its own rounding loses the updates that would move it."""
    mean, space = estimate.mean, estimate._space
    if mean.dtype != np.float32 or is_traced(mean) or mean.ndim > 2 or estimate._cov is None:
        return
    rows = slice(None, None, -1 - len(mean) // _MOST_ROWS) if mean.ndim == 2 else None
    sizes = np.abs(np.asarray(mean)[rows])
    sizes = sizes if space.is_flat else sizes[:, space.tangent_entries()]
    steps, stds = np.spacing(sizes), np.sqrt(np.abs(_variances(estimate._cov, rows)))
    if (stds >= steps).all():
        return
    if space.is_scaled:
        stds = np.asarray(space.reported(space.unconstrain(jnp.asarray(mean)[rows]), stds))
    # A state that is as good as known, such as one whose variance decays, needs no update.
    is_lost = (stds < steps) & (stds > tol.AS_GOOD_AS_KNOWN * steps)
    for state in np.flatnonzero(is_lost[0] & (is_lost.mean(axis=0) >= 0.5))[:1]:
        warn(
            f"float32 rounds {space.tangent_names[state]!r} to multiples of {steps[0, state]:.3g}, "
            f"which is more than its standard deviation of {stds[0, state]:.3g}, so small changes "
            f"are lost: count it from a nearby origin, or {USE_DOUBLE}"
        )


def _variances(cov: Any, rows: Any) -> Any:
    """Of some rows, by NumPy: JAX would take longer than a short filter does."""
    if isinstance(cov, tuple):
        return sum(_variances(term, rows) for term in cov)
    if isinstance(cov, Diagonal):
        return np.asarray(cov.weights)[rows]
    if isinstance(cov, Factor):
        columns, weights = np.asarray(cov.columns)[rows], np.asarray(cov.weights)[rows]
        with np.errstate(all="ignore"):
            return np.einsum("rnk,rk->rn", columns**2, weights)
    return np.diagonal(np.asarray(cov)[rows], axis1=-2, axis2=-1)
