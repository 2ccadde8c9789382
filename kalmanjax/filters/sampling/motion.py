"""Move a set of members over a step, each with noise of its own."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...linalg import Covariance, triangularise
from ...model import ODE, NoisyMap, NonAdditive, Step, System
from ...model.dynamics.kinds import noise_time
from ...model.maps.base import DirectMap, noise_status
from ...model.maps.flow import Flow
from ...model.status import Code, first_failure
from ...runtime import depends_on, single_kernel
from ..gaussian.kalman import GaussianState
from .draws import normal
from .members import Members, coloured


def takes_time(system: System, step: Step) -> Bool[Array, ""]:
    """Whether anything happens in the step. In an ODE model, nothing does between equal times."""
    return noise_time(system.dynamics, step.end.gap) > 0


def process_noise(system: System, step: Step, x: Float[Array, " n"]) -> Covariance:
    """The model's `Q` for a step from `x`."""
    transition = system.transition(step)
    if isinstance(transition, DirectMap):
        return transition.source_noise(x)
    if isinstance(transition, Flow) and transition.ode.noise == "step":
        return transition.step_noise(x)
    noise = system.Q(step.start.t, x, step.start.u, system.params)
    return noise.scaled(takes_time(system, step).astype(x.dtype))


def with_noise(g: NoisyMap, x: Float[Array, " n"], white: Float[Array, " k"]) -> Array:
    """A map with non-additive noise, for these standard normal numbers."""
    stacked = g.with_noise_as_state(x)
    assert stacked is not None
    return stacked[0](jnp.concatenate([x, stacked[1].colour(white)]))


# A larger state is better vectorised along its own entries.
_MOST_STATES_FOR_LANES = 16


def each_member(function: Callable[..., Any], *stacks: Array) -> Any:
    """`function` of each member, along the CPU's vector lanes if it is small."""
    if stacks[0].shape[1] > _MOST_STATES_FOR_LANES:
        return jax.vmap(function)(*stacks)
    return jax.vmap(lambda *own: single_kernel(lambda: function(*own)))(*stacks)


def moved(
    system: System, step: Step, members: Members, key: PRNGKeyArray | None
) -> tuple[Members, Code]:
    """Each member after the step, with noise of its own unless `key` is None."""
    g, size, dynamics = system.transition(step), len(members), system.dynamics
    if key is None:
        ends, statuses = each_member(g.evaluate, members)
        return ends, jnp.max(statuses)
    is_gathered = isinstance(dynamics, ODE) and dynamics.noise == "rate"
    if is_gathered or system.dosing is not None or dynamics.period is not None:
        ends, statuses = each_member(g.sample, members, jax.random.split(key, size))
        return ends, jnp.max(statuses)

    def noise_at(x: Array) -> Covariance:
        return process_noise(system, step, x)

    noise, varies = noise_at(members[0]), depends_on(noise_at, members[0])[0]
    width = len(noise.weights)
    valid = noise_status(jax.vmap(noise_at)(members) if varies else noise)
    if isinstance(dynamics.f, NonAdditive):
        white = normal(key, size, width)
        return jax.vmap(lambda *pair: with_noise(g, *pair))(members, white), valid
    ends, status = moved(system, step, members, None)
    if varies:
        ends += jax.vmap(lambda x, w: noise_at(x).colour(w))(members, normal(key, size, width))
    else:
        is_noisy, quiet = eqxi.unvmap_any(jnp.any(noise.weights != 0)), ends
        ends = lax.cond(
            is_noisy, lambda: quiet + coloured(noise, normal(key, size, width)), lambda: quiet
        )
    return ends, first_failure(valid, status)


def gaussian_transitions(
    system: System, step: Step, particles: Members
) -> tuple[GaussianState, Code]:
    """The law of each particle after the step, stacked. The noise must be additive.

    It is exact, but for a nonlinear ODE with a noise intensity, or several steps. There the noise
    is gathered along the particle's own path, as the EKF gathers it along the mean's.
    """
    transition = system.transition(step)

    def law(x: Float[Array, " n"]) -> tuple[GaussianState, Code]:
        linear = transition.jacobian_at(x, 0.0)
        return GaussianState(linear.value, triangularise(linear.noise.factor())), linear.status

    laws, statuses = jax.vmap(law)(particles)
    return laws, jnp.max(statuses)
