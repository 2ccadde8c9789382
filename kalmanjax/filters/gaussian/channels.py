"""Take counts, heavy tails and censored values into a Gaussian posterior, one output at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import condition, is_zero, matmul, triangularise
from ...linalg.derivative import derivatives
from ...linalg.factor import Diagonal, Factor, add, block_diagonal
from ...model import Linearisation, Observation, Status
from ...model.distributions.families import Family
from ...model.distributions.tails import Tilted, truncated
from ...model.maps.base import noise_status
from ...model.maps.observation import GeneralObservation, log_evidence
from ...model.status import Code, fails, first_failure
from ...runtime import chosen
from . import kalman
from .kalman import Measurement, Posterior
from .quadrature import tilted
from .rounding import row_rounding

# From a variable's mean, variance, diffuseness and data: what the data makes of it, and the slope
# of the log likelihood, which moves the mean to first order in a variance of zero.
Tilt = Callable[..., tuple[Tilted, Array]]


def _censored(mean: Array, variance: Array, diffuse: Array, y: Array, side: Array) -> Any:
    result = truncated(y - mean, side.astype(mean.dtype), variance)
    return result._replace(variance=jnp.where(diffuse, jnp.inf, result.variance)), 0 * mean


def _from_family(
    family: Family, mean: Array, variance: Array, diffuse: Array, y: Array, *rest: Array
) -> tuple[Tilted, Array]:
    def log_likelihood(linked: Array) -> Array:
        return log_evidence(family, y, linked, *rest)

    result = tilted(log_likelihood, mean, variance, family.anchor(y), diffuse)
    # Where the likelihood is nearly flat over the variable, a series has better derivatives.
    change = jnp.abs(result.variance - variance) + result.shift**2
    slight = ~diffuse & (is_zero(variance) | (change < tol.FLAT_LIKELIHOOD * variance))
    value, slope, bend = derivatives(log_likelihood, jnp.where(slight, mean, family.anchor(y)))
    flat = slight & (variance * (jnp.abs(bend) + slope**2) < tol.HALF_DIGITS(mean))
    flat |= slight & is_zero(variance)
    slope, bend = jnp.where(flat, slope, 0), jnp.where(flat, bend, 0)
    series = Tilted(
        value + variance * (bend + slope**2) / 2, variance * slope, variance * (1 + variance * bend)
    )
    return chosen(flat, series, result), slope


def _take_one(tilt: Tilt, posterior: Posterior, channel: tuple) -> tuple[Posterior, tuple]:
    """Match the moments of `value + jacobian @ z + noise` with those that `tilt` gives it.

    Besides the log evidence, it tells whether the data has only cut a vague variable in two.
    """
    used, value, jacobian, noise, *data = channel
    value, jacobian = jnp.where(used, value, 0), jnp.where(used, jacobian, 0)
    along = posterior.cov.map(jacobian[None]).columns
    joint = condition(posterior.cov, along, Diagonal(noise[None]))
    variance, infinite = joint.output.weights[0], joint.output.diffuse
    diffuse = jnp.array(False) if infinite is None else infinite[0] > 0
    result, slope = tilt(value + matmul(jacobian, posterior.mean), variance, diffuse, *data)
    evidence, unconfined = result.log_evidence, diffuse & jnp.isinf(result.variance)
    if infinite is not None:
        # Durbin and Koopman's term; a one-sided likelihood keeps half of a diffuse variable.
        flat = -jnp.log(2 * math.pi * jnp.where(diffuse, infinite[0], 1)) / 2
        evidence = jnp.where(unconfined, -math.log(2), evidence + jnp.where(diffuse, flat, 0))
    moves = used & ~unconfined & (diffuse | ~is_zero(variance))
    spread = Factor(joint.gain, jnp.where(moves, result.variance, 0)[None])
    cov = triangularise(add(joint.rest, spread))
    moved = Posterior(posterior.mean + joint.gain[:, 0] * result.shift, cov)
    cross = matmul(posterior.cov.weigh(posterior.cov.columns), along[0])
    slope = jnp.where(jnp.isfinite(slope), slope, 0)
    kept = Posterior(posterior.mean + cross * slope, posterior.cov)
    posterior = chosen(moves, moved, kept)
    is_halved = (result.variance > tol.VAGUE_LINK) & (evidence < math.log(0.9))
    return posterior, (jnp.where(used, evidence, 0), used & is_halved)


def measurement_of(
    observation: Observation, h: Linearisation, mean: Array, cov: Factor
) -> Measurement:
    """The row of `observation`, as linearised about a state with this mean and covariance."""
    innovation = observation.residual(h.value)
    rounding = row_rounding(observation, h, innovation, mean, cov)
    return Measurement(innovation, h.jacobian, h.noise, observation.observed, rounding)


def update_for(
    observation: Observation, h: Linearisation, mean: Array, cov: Factor, held: bool = False
) -> tuple[Callable[[Posterior, Measurement], tuple[Posterior, Array, Code]], Measurement]:
    """The update that suits the outputs, and `measurement_of` the row to give to it."""
    measurement = measurement_of(observation, h, mean, cov)
    if isinstance(observation, GeneralObservation):
        return functools.partial(_update_by_channel, observation, h, mean), measurement
    return functools.partial(kalman.update, held=held), measurement


def _update_by_channel(
    observation: GeneralObservation,
    linear: Linearisation,
    mean: Array,
    posterior: Posterior,
    measurement: Measurement,
) -> tuple[Posterior, Float[Array, ""], Code]:
    """As `kalman.update`, for the linearisation of `observation.linked()`.

    Plain Gaussian entries come first, all at once. Each other entry then changes the posterior to
    the Gaussian with the exact mean and covariance.
    """
    row, size, gaussian = observation.row, len(posterior.mean), observation.is_gaussian(mean)
    if not isinstance(linear.noise, Diagonal):
        # Noise that outputs share joins the state, so that each output can be taken alone.
        shared = triangularise(linear.noise.only(row.observed))
        cov = block_diagonal(posterior.cov, shared.coordinates()).factor()
        posterior = Posterior(jnp.pad(posterior.mean, (0, shared.size)), cov)
        jacobian = jnp.concatenate([linear.jacobian, shared.columns], axis=1)
        none = Diagonal(jnp.zeros_like(linear.value))
        measurement = measurement._replace(jacobian=jacobian, noise=none)
    total, status = jnp.zeros((), mean.dtype), jnp.int32(Status.OK)
    if gaussian.any():
        plain = row.observed & gaussian & ~observation.is_censored
        posterior, total, status = kalman.update(posterior, measurement._replace(observed=plain))

    y, own = observation.compared(linear.value), observation.own_variances(mean)
    flags = () if row.censored is None else (row.censored,)
    groups, is_halved = observation.groups(mean), jnp.zeros(len(gaussian), bool)
    kinds: list[tuple[Tilt, np.ndarray, Array, tuple]] = [
        (functools.partial(_from_family, family), outputs, row.observed, (y, own, *flags))
        for family, outputs in groups
    ]
    if flags and gaussian.any():
        kinds.append((_censored, np.flatnonzero(gaussian), observation.is_censored, (y, *flags)))
    for tilt, outputs, used, data in kinds:
        columns = (used, linear.value, measurement.jacobian, measurement.noise.weights, *data)
        channels = tuple(column[outputs] for column in columns)
        posterior, (terms, halved) = lax.scan(
            functools.partial(_take_one, tilt), posterior, channels
        )
        total, is_halved = total + jnp.sum(terms), is_halved.at[outputs].set(halved)

    linked = [i for family, outputs in groups if family.link != "identity" for i in outputs]
    is_linked = np.isin(np.arange(len(gaussian)), linked)
    outside = row.observed & ~gaussian & jnp.isnan(linear.value)
    status = first_failure(
        noise_status(Diagonal(own)),
        fails(jnp.any(outside), Status.OUTSIDE_FAMILY),
        status,
        fails(jnp.any(is_halved & is_linked & ~observation.is_censored), Status.PRIOR_TOO_VAGUE),
        fails(jnp.isneginf(total), Status.IMPOSSIBLE_OBSERVATION),
        fails(jnp.isnan(total) & ~gaussian.all(), Status.OUTSIDE_FAMILY),
    )
    if len(posterior.mean) > size:
        cov = triangularise(posterior.cov.with_columns(posterior.cov.columns[:size]))
        posterior = Posterior(posterior.mean[:size], cov)
    return posterior, total, status
