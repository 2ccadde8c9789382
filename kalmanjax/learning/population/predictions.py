"""The table of population and individual predictions, with their residuals.

With `e` a subject's innovations at its mode `eta`, `S` their covariance and `G = -de/deta`, the
conditional weighted residuals (Hooker, Staatz and Karlsson, 2007) are

    CWRES = (G Omega G^T + S)^(-1/2) (e + G eta)
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ... import tolerances as tol
from ...inference import verbs
from ...inference.estimate import Estimate
from ...model import Data
from ...model.leaves import with_fields
from ..series import padded_alike
from .cohort import Cohort

if TYPE_CHECKING:
    import pandas as pd

# With more measurements in a subject, each is whitened given the earlier ones, which is quick.
_MOST_FOR_A_SYMMETRIC_ROOT = 1000


def predictions(cohort: Cohort) -> "pd.DataFrame":
    import pandas as pd

    parts = []
    for i, data in enumerate(padded_alike(cohort.series, cohort.models)):
        with cohort.about(i):
            parts.append(_columns(cohort, i, data))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    series = pd.Index(list(cohort.labels), tupleize_cols=False).repeat([len(x["t"]) for x in parts])
    return pd.DataFrame({"series": series} | columns)


def innovation_slopes(
    cohort: Cohort, i: int, data: Data, at_mode: Estimate, key: Any = None
) -> np.ndarray:
    """`G` of subject `i`, with the effects along the last axis, by central differences."""

    def innovation(offset: np.ndarray) -> np.ndarray:
        estimate = verbs.filter(cohort.model(i, offset), data, cohort.methods[i], key=key)
        return np.asarray(estimate.innovation, np.float64)

    stds = np.sqrt(np.diagonal(cohort.effects.cov[i]))
    slopes = np.zeros((*at_mode.innovation.shape, len(stds)))
    for j in np.flatnonzero(stds > tol.HALF_DIGITS()):
        step = tol.CURVATURE_STEP() * stds[j] * np.eye(len(stds))[j]
        slopes[..., j] = (innovation(-step) - innovation(step)) / (2 * step[j])
    return slopes


def _columns(cohort: Cohort, i: int, data: Data) -> dict[str, np.ndarray]:
    def filtered(model: Any, data: Data = data) -> Estimate:
        return verbs.filter(model, data, cohort.methods[i])

    y, own = np.asarray(data.y), filtered(cohort.model(i))
    if not own._output_space.is_flat or own._output_cov is None:
        raise TypeError("the table of predictions needs a Gaussian filter and plain outputs")
    flags = np.zeros(y.shape, np.int8) if data.censored is None else np.asarray(data.censored)
    rows, outputs = seen = np.nonzero(~np.isnan(y))
    typical = filtered(cohort.models[i], with_fields(data, y=jax.device_put(y * np.nan)))
    is_exact = flags[seen] == 0
    innovation, cov = np.asarray(own.innovation, np.float64)[seen], np.asarray(own.innovation_cov)
    variance = cov[rows, outputs, outputs]
    is_used = is_exact & np.isfinite(variance) & (variance > 0)
    slopes = innovation_slopes(cohort, i, data, own)[seen]
    between = np.zeros((0, 0)) if cohort.mixed is None else np.asarray(cohort.mixed.between)
    weighted, (at, of) = np.full(len(rows), np.nan), (rows[is_used], outputs[is_used])
    residual, slopes = (innovation + slopes @ cohort.effects.modes[i])[is_used], slopes[is_used]
    if len(at) <= _MOST_FOR_A_SYMMETRIC_ROOT:
        same_row = np.where(at[:, None] == at[None], cov[at[:, None], of[:, None], of[None]], 0)
        weighted[is_used] = _whitened(residual, slopes @ between @ slopes.T + same_row)
    else:
        weighted[is_used] = in_turn(residual, slopes, between, variance[is_used])
    return {
        "t": np.asarray(data.t)[rows],
        "output": np.array(own.output_names, object)[outputs],
        "DV": y[seen],
        "censored": flags[seen],
        "PRED": np.asarray(typical.output_mean)[seen],
        "IPRED": np.asarray(own.output_mean)[seen],
        "IWRES": innovation / np.sqrt(np.where(is_used, variance, np.nan)),
        "CWRES": weighted,
    }


def _whitened(residual: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """By the symmetric root of the covariance, as NONMEM does."""
    values, vectors = np.linalg.eigh(cov)
    return vectors @ (vectors.T @ residual / np.sqrt(values))


def in_turn(residual: Any, slopes: Any, between: np.ndarray, variance: Any) -> list[float]:
    """By the Kalman filter of the effects."""
    mean, cov, white = np.zeros(len(between)), between, []
    for value, slope, noise in zip(residual, slopes, variance, strict=True):
        total, surprise = slope @ cov @ slope + noise, value - slope @ mean
        gain = cov @ slope / total
        mean, cov = mean + gain * surprise, cov - total * np.outer(gain, gain)
        white.append(surprise / np.sqrt(total))
    return white
