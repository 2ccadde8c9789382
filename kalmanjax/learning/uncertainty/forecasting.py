"""Forecasts that include the uncertainty of the fitted parameters."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ...inference import verbs
from ...inference.estimate import Estimate
from ...model import Data, EstimationError
from ..estimates import Estimates
from ..mixing import mixed_together, principal_axes
from ..noise import without_process_noise
from ..population.cohort import Cohort
from ..unknowns import Matrix


def _deviations(covariance: Matrix, count: int) -> Float[np.ndarray, "count size"]:
    """Gaussian points in opposite pairs, with this very covariance if there are enough."""
    # The points are a fixed rule of integration, so a forecast needs no key of its own.
    white = np.random.default_rng(0).normal(size=((count + 1) // 2, len(covariance)))
    if len(white) >= len(covariance):
        white = np.linalg.qr(white).Q * np.sqrt(len(white))
    half = white @ principal_axes(covariance)
    return np.vstack([half, -half])


def _plausible_entries(found: Estimates, deviations: np.ndarray) -> list[np.ndarray]:
    """Sets of estimates that the data allows, each within its bounds."""

    def inside(draws: Any, best: np.ndarray, *bounds: np.ndarray) -> np.ndarray:
        # A bound itself may be singular, as a variance of zero or a correlation of one is.
        return np.clip(draws, *[0.99 * bound + 0.01 * best for bound in bounds])

    unknowns, best = found.unknowns, found.unknowns.pack(found.entries)
    draws = found.entries + deviations
    draws = [unknowns.pack(draw) for draw in inside(draws, found.entries, *found.limits)]
    bounds = unknowns.box(best, found.given[0])[0]
    return list(map(unknowns.entries, inside(draws, best, bounds.lower, bounds.upper)))


def forecast(found: Estimates, data: Data, series: int, draws: int, **how: Any) -> Estimate:
    """`how` holds the further arguments of the verb."""
    size, effects = len(found.entries), 0 if found.effects is None else found.given[1].size
    both = np.pad(found.entry_cov, (0, effects)) + np.diag(np.arange(size + effects) >= size)
    deviations, white = np.split(_deviations(both, draws), [size], axis=1)

    def at(entries: np.ndarray, white: np.ndarray) -> Estimate:
        model, method = found.at(entries, series)
        model = model if found.noise_scale is None else without_process_noise(model)
        if effects:
            # The subject's own effects follow the population's values, and scatter about that.
            own = Cohort.of([model], [method], [data])
            model, method = own.model(0, white @ principal_axes(own.effects.cov[0])), method.method
        return verbs.forecast(model, data, method, **how)

    best = at(found.entries, np.zeros(effects))
    try:
        runs = list(map(at, _plausible_entries(found, deviations), white))
    except EstimationError as error:
        error.add_note(
            "This happens at parameters that the fit finds plausible. Give them bounds or "
            "priors, or forecast a shorter way."
        )
        raise
    return mixed_together(best, runs)
