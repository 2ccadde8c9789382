"""Fit the noise-free model by Levenberg-Marquardt."""

from collections.abc import Sequence

import jax
import lineax as lx
import numpy as np
import optimistix as optx
from jaxtyping import Array, PRNGKeyArray

from ..inference.arguments import check_model
from ..model import Data, Model
from .choosing import choose_unknowns
from .fitting import Starts, solve
from .optimise.host import Chart, HostObjective, Point
from .residuals import Residuals
from .result import Fit
from .series import checked_series, refuse_traced
from .unknowns import Vector


def least_squares(
    model: Model,
    data: Data | Sequence[Data],
    *,
    free: Sequence[str] | None = None,
    per_series: Sequence[str] | None = None,
    starts: Starts = 1,
    max_steps: int = 1000,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit the parameters of the model without process noise, started at the prior's mean.

    Residuals are weighted by `R`, of which only the proportions matter: one unknown factor scales
    it, and `fit.model` has the scaled `R`. Standard errors are Gauss-Newton ones, as in R's `nls`.
    Each start is also tried by way of the early part of the record, which avoids many local minima.
    To fit the initial state, make the prior a function of `p`. The arguments are those of `fit`,
    except that `free` can name only parameters.

    Raises:
        EstimationError: If the model cannot be run from any start.
    """
    check_model(model)
    series = checked_series(data)
    refuse_traced((model, series), "least_squares")
    if model.family is not None or any(np.any(one.censored) for one in series):
        raise TypeError("least squares needs Gaussian, uncensored measurements: use kj.fit")
    unknowns = choose_unknowns(model, None, series, free, per_series, noise=False)
    pure = Residuals.of(model, None, data, None, unknowns)
    return solve(pure, series, levenberg_marquardt, starts, max_steps, key, progress, _growing)


def _growing(objective: HostObjective, point: Point, size: Vector, steps: int) -> Point:
    """Fit ever more of the record. A wrong period traps a fit of many cycles, but not of one."""
    pure, x = objective.pure, point.x
    y = np.asarray(pure.data.y)
    so_far = np.cumsum(~np.isnan(y), axis=-2)
    for share in (1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4):
        early = np.where(so_far <= share * so_far[..., -1:, :], y, np.nan)
        if np.sum(~np.isnan(early)) < 2 * len(x):
            continue
        part = HostObjective(pure.with_data(y=early))
        if (start := part(x)).ok:
            end = levenberg_marquardt(Chart(part, x, size), start, min(steps, 15), 1.0)[0]
            x = end.x if objective(end.x).ok else x
    return objective(x)


@jax.jit
def _damped_step(residual: Array, jacobian: Array, trust: Array) -> Array:
    descent, origin = optx.DampedNewtonDescent(lx.QR()), jacobian[0]
    local = optx.FunctionInfo.ResidualJac(residual, lx.MatrixLinearOperator(jacobian))
    return descent.step(trust, descent.query(origin, local, descent.init(origin, local)))[0]


def levenberg_marquardt(
    chart: Chart, point: Point, steps: int, tolerance: float
) -> tuple[Point, int]:
    """Take optimistix's damped steps from the host, where a failed one can be taken back."""
    objective, z, trust, size = chart.objective, chart.origin, 10.0, 0.0
    for taken in range(steps):
        _, residual, jacobian = objective.pure.linearised(objective.whole(point.x))
        jacobian = jacobian[:, objective.free] * objective.slope(point.x) * chart.unit
        size = size or np.linalg.norm(jacobian)
        if not point.gradient.any():
            return point, taken
        # The triangle has the same solution, and one shape for any length of record.
        triangle = np.asarray(np.linalg.qr(np.column_stack([jacobian, residual]), "r"))
        while True:
            step = _damped_step(triangle[:, -1] / size, triangle[:, :-1] / size, trust)
            step = np.asarray(step, np.float64)
            step = step * min(1, chart.longest(z, step))
            change = jacobian @ step
            promised = -change @ (residual + change / 2)
            if (trial := chart(z + step)).loss < point.loss:
                break
            if not promised > tolerance:
                return point, taken + 1
            trust /= 4
        gain, z, point = point.loss - trial.loss, z + step, trial
        if gain < tolerance / 100:
            return point, taken + 1
        trust = min(trust * (5 if gain > promised / 2 else 0.5 if gain < promised / 4 else 1), 1e30)
    return point, steps
