"""Forecasts that include the uncertainty of the fitted parameters."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...inference import verbs
from ...inference.estimate import Estimate
from ...linalg import dense, matmul
from ...model import Data, EstimationError
from ...model.leaves import Static, with_fields
from ..estimates import Estimates, principal_axes
from ..noise import without_process_noise
from ..series import stacked_on_host
from ..unknowns import Matrix


def _deviations(covariance: Matrix, count: int) -> Float[np.ndarray, "count size"]:
    """Gaussian points in opposite pairs, with this very covariance if there are enough."""
    # The points are a fixed rule of integration, so a forecast needs no key of its own.
    white = np.random.default_rng(0).normal(size=((count + 1) // 2, len(covariance)))
    if len(white) >= len(covariance):
        white = np.linalg.qr(white).Q * np.sqrt(len(white))
    half = white @ principal_axes(covariance)
    return np.vstack([half, -half])


def _plausible_entries(found: Estimates, count: int) -> list[np.ndarray]:
    """Sets of estimates that the data allows, each within its bounds."""

    def inside(draws: Any, best: np.ndarray, *bounds: np.ndarray) -> np.ndarray:
        # A bound itself may be singular, as a variance of zero or a correlation of one is.
        return np.clip(draws, *[0.99 * bound + 0.01 * best for bound in bounds])

    unknowns, best = found.unknowns, found.unknowns.pack(found.entries)
    draws = found.entries + _deviations(found.entry_cov, count)
    draws = [unknowns.pack(draw) for draw in inside(draws, found.entries, *found.limits)]
    bounds = unknowns.box(best, found.given[0])[0]
    return list(map(unknowns.entries, inside(draws, best, bounds.lower, bounds.upper)))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mixture(held: Static, continuous: bool, best: Array, means: Array, spreads: Any) -> tuple:
    """The mean and covariance of equally likely Gaussians, by the law of total variance."""
    space = held.value
    centre, means = space.unconstrain(best), space.unconstrain(means)
    offsets = space.minus(means, centre[None])
    if continuous:
        offsets = space.coordinates(means, centre[None]) - space.coordinates(centre)[None]
    shift = jnp.mean(offsets, axis=0)
    between = jax.vmap(lambda d: matmul(d.T, d), 1)(offsets - shift[None]) / len(offsets)
    return space.constrain(space.plus(centre, shift)), jnp.mean(dense(spreads), axis=0) + between


def forecast(
    found: Estimates, data: Data, series: int, t: Any, u: Any, draws: int, key: Any
) -> Estimate:
    def at(entries: np.ndarray) -> Estimate:
        model, method = found.at(entries, series)
        model = model if found.noise_scale is None else without_process_noise(model)
        return verbs.forecast(model, data, method, t=t, u=u, key=key)

    best = at(found.entries)
    try:
        runs = [at(entries) for entries in _plausible_entries(found, draws)]
    except EstimationError as error:
        error.add_note(
            "This happens at parameters that the fit finds plausible. Give them bounds or "
            "priors, or forecast a shorter way."
        )
        raise
    each: Estimate = stacked_on_host(runs)
    # States are continuous already, so only outputs can lie across a seam.
    mean, cov = _mixture(Static(best._space), True, best.mean, each.mean, each._cov)
    output_mean, output_cov = _mixture(
        Static(best._output_space), False, best.output_mean, each.output_mean, each._output_cov
    )
    return with_fields(best, mean=mean, _cov=cov, output_mean=output_mean, _output_cov=output_cov)
