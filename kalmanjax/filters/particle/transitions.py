"""Each particle's next state as a Gaussian, for proposals and for the smoother."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import triangularise
from ...model import Step, System
from ...model.status import Code
from ..gaussian.kalman import GaussianState
from ..sampling.members import Members


def gaussian_transitions(
    system: System, step: Step, particles: Members
) -> tuple[GaussianState, Code]:
    """The law of each particle after the step, stacked. The noise must be additive.

    It is exact, but for a nonlinear ODE with a noise intensity. There the noise is gathered along
    the particle's own path, as the EKF gathers it along the mean's.
    """
    transition = system.transition(step)

    def law(x: Float[Array, " n"]) -> tuple[GaussianState, Code]:
        linear = transition.jacobian_at(x, 0.0)
        return GaussianState(linear.value, triangularise(linear.noise.factor())), linear.status

    laws, statuses = jax.vmap(law)(particles)
    return laws, jnp.max(statuses)
