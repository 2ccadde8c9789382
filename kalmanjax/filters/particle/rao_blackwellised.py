"""The Rao-Blackwellised particle filter."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...core import Key, Moments, Predicted, Updated
from ...linalg import Diagonal, condition, dense, matmul, safe_sqrt
from ...model import NonAdditive, Row, Step, System
from ...model.leaves import hold, with_fields
from ...model.maps.base import noise_status
from ...model.status import Code, first_failure
from ..gaussian.extended import checked_gaussian_filter
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..mixture.components import Components, weighed
from ..sampling.draws import normal
from ..sampling.members import refuse_diffuse
from ..sampling.motion import process_noise
from .weighted import ParticleState, WeightedFilter


class RBPF(WeightedFilter):
    """The Rao-Blackwellised particle filter: particles for some states, Gaussians for the rest.

    It tends to the exact posterior if the model is linear and Gaussian in the other states, once
    the sampled ones are given. The result has the weights' `effective_size`.

    Args:
        size: The number of particles.
        sampled: The names of the states to sample, or inside `Joint` of tracked parameters.
        method: The Gaussian filter of the other states; `EKF()` by default.
        resampling: As in `ParticleFilter`.
        threshold: As in `ParticleFilter`.
        jitter: As in `ParticleFilter`, for the sampled states.
        collapse: As in `ParticleFilter`.
        keep_members: Give the result the particles' means as `members`, of shape
            `(rows, size, n)`, with their `member_covs` and `weights`.
    """

    sampled: tuple[str, ...] = eqx.field(static=True)
    method: GaussianFilter

    def __init__(
        self,
        size: int,
        sampled: str | Sequence[str],
        method: GaussianFilter | None = None,
        *,
        resampling: str = "systematic",
        threshold: Any = 0.5,
        jitter: Any = None,
        collapse: Any = 1.01,
        keep_members: bool = False,
    ) -> None:
        super().__init__(size, resampling, threshold, jitter, collapse, keep_members)
        names = [sampled] if isinstance(sampled, str) else sampled
        if not (isinstance(names, Sequence) and names and all(isinstance(n, str) for n in names)):
            raise TypeError(
                f"RBPF's sampled must be names of states, such as ['x0'], but got {sampled!r}"
            )
        self.sampled, self.method = tuple(names), checked_gaussian_filter(method, "RBPF")

    def check(self, system: System) -> None:
        self.method.check(system)
        refuse_diffuse(system, "RBPF")
        self.is_sampled(system)
        if system.dynamics.period is not None and isinstance(system.dynamics.f, NonAdditive):
            raise TypeError(
                "RBPF draws non-additive noise once for each row, so it takes no period=: add rows "
                "of NaN, or use kj.ParticleFilter(size)"
            )

    def is_sampled(self, system: System) -> np.ndarray:
        return system.space.picked(self.sampled, "RBPF's sampled")

    def _drawn(self, system: System, laws: GaussianState, key: PRNGKeyArray) -> GaussianState:
        """Draw the sampled states from each law, and condition the others on them."""
        indices = np.flatnonzero(self.is_sampled(system))

        def draw(law: GaussianState, white: Array) -> GaussianState:
            joint = condition(law.cov, law.cov.columns[indices], Diagonal(jnp.zeros_like(white)))
            shift = matmul(joint.gain, safe_sqrt(joint.output.weights) * white)
            return GaussianState(law.mean + shift, joint.rest)

        return jax.vmap(draw)(laws, normal(key, self.size, len(indices)))

    def init(self, system: System, key: Key) -> ParticleState:
        priors = jax.vmap(lambda: self.method.init(system, None), axis_size=self.size)()
        laws = self._drawn(system, priors, key)
        return ParticleState.first(laws.mean, laws)

    def predict(self, system: System, state: ParticleState, step: Step, key: Key) -> Predicted:
        state, f = self.survivors(system, state, step, key), system.dynamics.f
        width = len(process_noise(system, step, state.particles[0]).weights)

        def advance(law: GaussianState, white: Float[Array, " width"]) -> tuple[Any, Code]:
            if not isinstance(f, NonAdditive):
                return self.method.predict(system, law, step, None)
            # Such noise may enter in any way, so it is drawn too.
            noise, noisy = process_noise(system, step, law.mean), f
            drawn = noise.colour(white)
            given = dataclasses.replace(
                system,
                dynamics=with_fields(
                    system.dynamics, _f=hold(lambda t, x, u, p: noisy(t, x, u, p, drawn))
                ),
                Q=lambda *_: Diagonal(jnp.zeros(system.n_states)),
            )
            law, status = self.method.predict(given, law, step, None)
            return law, first_failure(noise_status(noise), status)

        white = normal(jax.random.fold_in(key, 2), self.size, width)
        laws, statuses = jax.vmap(advance)(_laws(state), white)
        laws = self._drawn(system, laws, key)
        return state.moved_to(laws.mean, laws), jnp.max(statuses)

    def update(self, system: System, state: ParticleState, row: Row, key: Key) -> Updated:
        update = jax.vmap(lambda law: self.method.update(system, law, row, None))
        laws, reports = update(_laws(state))
        log_weights, report = weighed(system, state.log_weights, reports)
        status = self.weight_status(log_weights, report.log_likelihood)
        state = state._replace(particles=laws.mean, log_weights=log_weights, laws=laws)
        return state, report.with_failures(then=status)

    def moments(self, system: System, state: ParticleState) -> Moments:
        mixture = Components(_laws(state), state.log_weights)
        extras = self.extras(system, state.particles, mixture.weights)
        if self.keep_members:
            extras["member_covs"] = dense(mixture.gaussians.cov)
        return with_fields(mixture.moments(system), extras=extras)


def _laws(state: ParticleState) -> GaussianState:
    """The particles' Gaussians, with any jitter."""
    assert state.laws is not None
    return state.laws._replace(mean=state.particles)
