"""Fit the noise-free model by Levenberg-Marquardt."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from ..inference.arguments import check_model
from ..model import Data, Model
from ..model.leaves import as_choice, as_number
from .choosing import choose_unknowns
from .fitting import Plan, Starts
from .residuals import LOSSES, Residuals
from .result import Fit
from .series import checked_series, refuse_traced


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
    loss: str = "linear",
    f_scale: float = 1.0,
) -> Fit:
    """Fit the parameters of the model without process noise, started at the prior's mean.

    Residuals are weighted by `R`, of which only the proportions matter: one unknown factor scales
    it, and `fit.model` has the scaled `R`. Standard errors are Gauss-Newton ones, as in R's `nls`.
    Each start is also tried by way of the early part of the record, which avoids many local minima.
    To fit the initial state, make the prior a function of `p`. The arguments are those of `fit`,
    except that `free` can name only parameters.

    Args:
        loss: `"huber"`, `"soft_l1"`, `"cauchy"` or `"arctan"` lets outliers count less, as in
            SciPy. The size of `R` then matters: set it to the variance of a good measurement.
        f_scale: Where such a loss departs from the square, in standard deviations of `R`.

    Raises:
        EstimationError: If the model cannot be run from any start.
    """
    check_model(model)
    series = checked_series(data, model)
    refuse_traced((model, series), "least_squares")
    if model.family is not None or any(np.any(one.censored) for one in series):
        raise TypeError("least squares needs Gaussian, uncensored measurements: use kj.fit")
    unknowns = choose_unknowns(model, None, series, free, per_series, noise=False)
    rho = as_choice(loss, "loss", tuple(LOSSES))
    reach = np.asarray(as_number(f_scale, "f_scale", 0, ends="()"))
    pure = Residuals.of(model, None, data, None, unknowns, rho=rho, f_scale=reach)
    return Plan.of(pure, series, starts, max_steps, key).solved(progress)
