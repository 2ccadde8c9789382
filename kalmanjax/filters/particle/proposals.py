"""Draw a particle where the row's measurements suggest, and correct its weight for that.

Each proposal takes the particle's Gaussian law before the row and standard normal numbers. It
returns the new particle and the log of the factor for its weight.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Diagonal, is_zero, matmul, safe_sqrt, solve_unit_lower, whitened_log_density
from ...model import Row, System
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from .density import measurement_log_density

Cost = Callable[[Float[Array, " n"]], Float[Array, ""]]

_DESCENT_STEPS, _STEP_LENGTHS, _ROOT_STEPS, _PROBES = 16, 12, 24, 32


def kalman_proposal(
    method: GaussianFilter, system: System, row: Row, law: GaussianState, white: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Draw from `method`'s update of the law."""
    observation = system.observation(row)
    updated, report = method.update(system, law, row, None)
    x = updated.mean + updated.cov.colour(white)

    # Both covariances are triangular, so the same entries carry noise in both.
    free = ~is_zero(law.cov.weights)

    def log_density(state: GaussianState) -> Array:
        entries = jnp.where(free, solve_unit_lower(state.cov.columns, x - state.mean), 0)
        return whitened_log_density(entries, Diagonal(jnp.where(free, state.cov.weights, 0)))

    factor = measurement_log_density(observation, x) + log_density(law) - log_density(updated)
    # An exact sensor has no density at a particle. If it is linear, the update's own is exact.
    pinned = jnp.any(free & is_zero(updated.cov.weights))
    exact = report.log_likelihood if observation.is_linear else -jnp.inf
    return x, jnp.where(pinned, exact, factor)


def implicit_proposal(
    system: System, row: Row, law: GaussianState, white: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """Chorin and Tu's random map, in the law's standard coordinates, so `Q` may be singular."""
    observation = system.observation(row)

    def cost(z: Array) -> Array:
        return matmul(z, z) / 2 - measurement_log_density(observation, law.mean + law.cov.colour(z))

    # Any proposal is valid for any parameters, so only the weight need be differentiated.
    fixed, operands = jax.closure_convert(cost, white)
    operands = lax.stop_gradient(operands)
    z, log_stretch = lax.stop_gradient(_random_map(lambda z: fixed(z, *operands), white))
    return law.mean + law.cov.colour(z), log_stretch + matmul(white, white) / 2 - cost(z)


def _curvature_root(cost: Cost, z: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The Cholesky factor of the Hessian, or of the prior's where that is not definite."""
    lower = jnp.linalg.cholesky(jax.jacfwd(jax.jacfwd(cost))(z))
    return jnp.where(jnp.all(jnp.isfinite(lower)), lower, jnp.eye(len(z)))


def _minimiser(cost: Cost, start: Float[Array, " n"]) -> Float[Array, " n"]:
    lengths = jnp.append(0.25 ** jnp.arange(_STEP_LENGTHS), 0)

    def descend(z: Array, _: None) -> tuple[Array, None]:
        direction = cho_solve((_curvature_root(cost, z), True), jax.jacfwd(cost)(z))
        trials = z[None] - lengths[:, None] * jnp.nan_to_num(direction)[None]
        costs = jax.vmap(cost)(trials)
        return trials[jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))], None

    return lax.scan(descend, start, None, length=_DESCENT_STEPS)[0]


def _random_map(cost: Cost, white: Float[Array, " n"]) -> tuple[Array, Array]:
    """Where the cost exceeds its minimum by `white @ white / 2`, and the map's log Jacobian."""
    centre = _minimiser(cost, jnp.zeros_like(white))
    lower, least = _curvature_root(cost, centre), cost(centre)
    radius = jnp.sqrt(matmul(white, white))
    ray = solve_triangular(lower.T, white / radius)

    def rise(r: Array) -> Array:
        return cost(centre + r * ray) - least

    def refine(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
        r, low, high = carry
        # Newton's method on the root of the rise, which is nearly linear, inside a bracket.
        level, slope = jax.jvp(lambda r: safe_sqrt(2 * jnp.maximum(rise(r), 0)), (r,), (r * 0 + 1,))
        low, high = jnp.where(level < radius, r, low), jnp.where(level < radius, high, r)
        step = r + (radius - level) / slope
        inside = (step >= low) & (step <= jnp.minimum(high, 4 * r))
        return (jnp.where(inside, step, jnp.minimum((low + high) / 2, 2 * r)), low, high), None

    r = lax.scan(refine, (radius, 0 * radius, radius + jnp.inf), None, length=_ROOT_STEPS)[0][0]
    # Near the centre the rise is lost in rounding, and the map is the identity.
    resolved = radius**2 > tol.HALF_DIGITS(white) * (1 + jnp.abs(least))
    r, stretch = (
        jnp.where(resolved, r, radius),
        jnp.where(resolved, radius / jax.jacfwd(rise)(r), 1),
    )
    # The map cannot reach past a hump. Along a ray with one, draw as widely as the law itself.
    wide = (1 + jnp.sqrt(matmul(centre, centre))) / jnp.sqrt(matmul(ray, ray))
    rises = jax.vmap(rise)(0.1 * (40 * wide) ** jnp.linspace(0, 1, _PROBES))
    climbs = (rises[0] > 0) & jnp.all(rises[1:] >= rises[:-1])
    r, stretch = jnp.where(climbs, r, wide * radius), jnp.where(climbs, stretch, wide)
    log_stretch = (len(white) - 1) * jnp.log(r / radius) + jnp.log(jnp.abs(stretch))
    return centre + r * ray, log_stretch - jnp.sum(jnp.log(jnp.diagonal(lower)))
