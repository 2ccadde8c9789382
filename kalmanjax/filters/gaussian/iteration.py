"""The iterated update: linearise over the posterior, and update again from the prior."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import Factor, divide, log_density, matmul, solve_unit_lower
from ...model import Linearisation, NoisyMap, Observation
from ...model.maps.observation import GeneralObservation
from ...model.status import Code, first_failure
from .channels import update_for
from .kalman import GaussianState, Posterior
from .rounding import value_rounding

Outcome = tuple[Posterior, Float[Array, ""], Code]

_HALVINGS = 12
# A sigma-point filter does not aim at the mode, so a step may lower the log posterior this much.
_ALLOWED_LOSS = 1.0
_SHORTEST = 1 / 16


class _Iterate(NamedTuple):
    """The latest posterior, and the step to it, of which the share `length` was taken."""

    posterior: Posterior
    step: Float[Array, " n"]
    length: Float[Array, ""]


def _secant_length(last: _Iterate, step: Array, cov: Factor) -> Float[Array, ""]:
    """One while the steps shrink fast; else the length that cancels their oscillation."""
    before, now = solve_unit_lower(cov.columns, jnp.stack([last.step, step], axis=1)).T

    def inner(a: Array, b: Array) -> Array:
        return jnp.sum(divide(a * b, cov.weights))

    change = before - now
    measurable = inner(change, change) > tol.EPSILON(step)
    ratio = inner(before, change) / jnp.where(measurable, inner(change, change), 1)
    swings = (last.length < 1) | (inner(before, now) < -inner(before, before) / 2)
    secant = jnp.where(ratio > 0, jnp.clip(last.length * ratio, _SHORTEST, 1), 1)
    return jnp.where(measurable, jnp.where(swings, secant, 1), last.length)


def _safe_fraction(
    observation: Observation,
    linear: Linearisation,
    mean: Array,
    cov: Factor,
    at: Array,
    step: Array,
) -> Float[Array, ""]:
    """The largest share of `step` that does not overshoot, judged by the function itself."""
    fractions = jnp.asarray(0.5 ** np.arange(_HALVINGS), at.dtype)
    shifts = at[None] + jnp.append(0, fractions)[:, None] * step[None]
    points = observation.domain.plus(mean[None], matmul(shifts, cov.columns.T))
    values, space = jax.vmap(observation.linked())(points), observation.space
    safe = jnp.all(jnp.isfinite(values[1:]) | ~observation.row.observed[None], axis=1)
    if not isinstance(observation, GeneralObservation):
        sizes = space.coordinates(linear.value), observation.domain.coordinates(mean)
        rounding = value_rounding(sizes[0], linear.jacobian, sizes[1])

        def log_posterior(shift: Array, value: Array) -> Array:
            output = space.plus(linear.value, space.minus(value, values[0]))
            innovation = observation.residual(output)
            fit = log_density(innovation, linear.noise, observation.observed, rounding)
            return fit - jnp.sum(divide(shift**2, cov.weights)) / 2

        heights = jax.vmap(log_posterior)(shifts, values)
        safe &= (heights[1:] >= heights[0] - _ALLOWED_LOSS) | jnp.isneginf(heights[0])
    return jnp.max(jnp.where(safe, fractions, fractions[-1]))


def iterate(
    linearise: Callable[[NoisyMap, Array, Factor], Linearisation],
    observation: Observation,
    mean: Float[Array, " n"],
    cov: Factor,
    iterations: int,
) -> tuple[Linearisation, Outcome, Bool[Array, ""]]:
    """The first linearisation, the update by the last, and whether they converged."""

    def improve(last: _Iterate, _: None) -> tuple[_Iterate, tuple[Linearisation, Array, Code]]:
        at, spread = last.posterior
        centre, around = GaussianState(mean, cov).given(last.posterior, observation.domain)[:2]
        linear = linearise(observation.linked(), centre, around)
        # The slope along the prior's columns. Reversed, the transposed triangle is a lower one.
        jacobian = solve_unit_lower(spread.columns.T[::-1, ::-1], linear.jacobian.T[::-1])[::-1].T
        linear = linear._replace(jacobian=jacobian)
        update, measurement = update_for(observation, linear, centre, cov)
        prior = Posterior(-at, cov.coordinates())
        (step, spread), log_likelihood, status = update(prior, measurement)
        length = _secant_length(last, step, spread)
        length = length * _safe_fraction(observation, linear, mean, cov, at, length * step)
        following = _Iterate(Posterior(at + length * step, spread), step, length)
        return following, (linear, log_likelihood, first_failure(linear.status, status))

    prior = Posterior.before_data(cov)
    start = _Iterate(prior, prior.mean, jnp.ones((), mean.dtype))
    last, (linear, log_likelihoods, statuses) = lax.scan(improve, start, None, length=iterations)
    status = statuses[jnp.argmax(statuses != 0)]
    first, spread = jax.tree.map(lambda each: each[0], linear), last.posterior.cov
    squares = divide(solve_unit_lower(spread.columns, last.step) ** 2, spread.weights)
    converged = jnp.sum(squares) <= tol.UPDATE_SETTLED**2
    return first, (last.posterior, log_likelihoods[-1], status), converged
