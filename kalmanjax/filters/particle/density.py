"""The density of a row's measurements given a state, whatever way the noise enters."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Diagonal, condition, log_density, matmul, safe_sqrt, variances
from ...model import Observation
from ...runtime import depends_on

_NEWTON_STEPS = 24
# In standard deviations. Longer steps overshoot, as they do on an exponential.
_LONGEST_STEP = 2.0


def measurement_log_density(observation: Observation, x: Float[Array, " n"]) -> Float[Array, ""]:
    """As `observation.log_density`, but noise that enters nonlinearly is solved for.

    That is exact if the measurements determine the noise that they depend on.
    """
    stacked = observation.with_noise_as_state(x)
    if stacked is None:
        return observation.log_density(x)
    (g, source), seen = stacked, observation.row.observed
    zero = jnp.zeros_like(source.weights)

    def misfit(white: Array) -> Array:
        return observation.residual(g(jnp.concatenate([x, source.colour(white)])))

    if not depends_on(jax.jacfwd(misfit), zero)[0]:
        return observation.log_density(x)
    unit, exact = Diagonal(zero + 1).factor(), Diagonal(jnp.zeros(len(seen)))

    def improve(white: Array, _: None) -> tuple[Array, None]:
        jacobian = -jax.jacfwd(misfit)(white)
        joint = condition(unit, jacobian, exact)
        change = matmul(joint.gain, joint.whiten(misfit(white) + matmul(jacobian, white))) - white
        longest = lax.stop_gradient(jnp.max(jnp.abs(change)))
        return white + change * _LONGEST_STEP / jnp.maximum(longest, _LONGEST_STEP), None

    white = lax.scan(improve, zero, None, length=_NEWTON_STEPS)[0]
    jacobian, left = -jax.jacfwd(misfit)(white), misfit(white)
    noise = unit.with_columns(jacobian)
    rounding = tol.ROUNDING(x) * jnp.abs(observation.row.y)
    allowed = tol.NOISE_SOLVED * safe_sqrt(variances(noise)) + rounding
    solved = jnp.all(~seen | (jnp.abs(left) <= allowed))
    return jnp.where(solved, log_density(left + matmul(jacobian, white), noise, seen), -jnp.inf)
