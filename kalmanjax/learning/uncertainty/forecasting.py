"""Forecasts that include the uncertainty of the fitted parameters."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ... import tolerances as tol
from ...core.predictive import Predictive
from ...inference import verbs
from ...inference.estimate import Estimate
from ...model import Data, EstimationError, Model
from ...model.leaves import with_fields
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


def _smoothed(law: Predictive, pairs: int) -> Predictive:
    """A mixture over opposite pairs of points, with the same mean and variance.

    A hundred points give rough quantiles. But an output that is linear in them is Gaussian, so as
    far as each pair's middle stays put, its spread moves into the components' own variance.
    """
    parts, (rows, _, outputs) = law.components, law.weights.shape
    shares = np.reshape(law.weights * parts.centre, (rows, 2, pairs, -1, outputs))
    means = 2 * pairs * np.nansum(shares, axis=3, keepdims=True)
    odd, even = (means - means[:, ::-1]) / 2, (means + means[:, ::-1]) / 2
    spread, curving = (np.var(x, axis=(1, 2, 3), keepdims=True) for x in (odd, even))
    kept = np.minimum(curving / np.where(spread > 0, spread * tol.NEARLY_LINEAR**2, np.inf), 1)
    shift = np.broadcast_to((np.sqrt(kept) - 1) * odd, shares.shape).reshape(law.weights.shape)
    gain = ((1 - kept) * spread).reshape(rows, 1, outputs)
    parts = parts._replace(centre=parts.centre + shift, variance=parts.variance + gain)
    return with_fields(law, components=parts)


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


def over_draws(
    found: Estimates,
    data: Data,
    series: int,
    verb: Callable[[Model, Data, Any], Estimate],
    best: np.ndarray,
    draws: Sequence[np.ndarray],
    white: np.ndarray,
) -> Estimate:
    """The mixture of `verb` at these sets of entries. `white` places each one's random effects."""

    def at(entries: np.ndarray, white: np.ndarray) -> Estimate:
        model, method = found.at(entries, series)
        model = model if found.noise_scale is None else without_process_noise(model)
        if white.size:
            # The subject's own effects follow the population's values, and scatter about that.
            own = Cohort.of([model], [method], [data])
            model, method = own.model(0, white @ principal_axes(own.effects.cov[0])), method.method
        return verb(model, data, method)

    central = at(best, 0 * white[0])
    try:
        runs = list(map(at, draws, white))
    except EstimationError as error:
        error.add_note(
            "This happens at parameters that the data finds plausible. Give them bounds or "
            "priors, or forecast a shorter way."
        )
        raise
    return mixed_together(central, runs)


def effect_count(found: Estimates) -> int:
    return 0 if found.effects is None else found.given[1].size


def forecast(found: Estimates, data: Data, series: int, draws: int, **how: Any) -> Estimate:
    """`how` holds the further arguments of the verb."""
    size, effects = len(found.entries), effect_count(found)
    both = np.pad(found.entry_cov, (0, effects)) + np.diag(np.arange(size + effects) >= size)
    deviations, white = np.split(_deviations(both, draws), [size], axis=1)
    verb, entries = functools.partial(verbs.forecast, **how), _plausible_entries(found, deviations)
    whole = over_draws(found, data, series, verb, found.entries, entries, white)
    law = whole._predictive and _smoothed(jax.device_get(whole._predictive), len(entries) // 2)
    return with_fields(whole, _predictive=jax.device_put(law))
