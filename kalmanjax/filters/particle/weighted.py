"""What all particle filters do with their weights: resample, jitter and watch for collapse."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...core import Estimator
from ...core.trees import taken
from ...linalg import all_finite
from ...model import Status, Step, System
from ...model.leaves import as_choice, as_count, as_number
from ...model.status import Code, fails
from ...runtime import only_if
from ..gaussian.kalman import GaussianState
from ..sampling.members import Members
from ..sampling.motion import process_noise, takes_time
from ..sampling.summaries import centred, scatter
from .resampling import SCHEMES, ancestors, are_first, effective_size, inherited, jittering, renewal


class ParticleState(NamedTuple):
    """The particles and their normalised log weights."""

    particles: Members
    log_weights: Float[Array, " size"]
    # Equal for particles that no jitter has parted since they were one.
    founders: Int[Array, " size"]
    still: Bool[Array, " n"]  # The states that no step has changed yet.
    laws: GaussianState | None = None  # A Gaussian for each particle, if the filter needs one.
    # For the smoother, each particle's index in the row before.
    parents: Int[Array, " size"] | None = None

    @staticmethod
    def first(particles: Members, laws: GaussianState | None) -> "ParticleState":
        size, n = particles.shape
        equal, founders = jnp.full(size, -np.log(size), float), jnp.arange(size, dtype=jnp.int32)
        return ParticleState(particles, equal, founders, jnp.ones(n, bool), laws)

    def moved_to(self, particles: Members, laws: GaussianState | None) -> "ParticleState":
        still = lax.cond(
            jnp.any(self.still),
            lambda: self.still & jnp.all(particles == self.particles, axis=0),
            lambda: self.still,
        )
        return self._replace(particles=particles, still=still, laws=laws)


class WeightedFilter(Estimator):
    """A filter whose particles have weights, and are resampled when these grow uneven."""

    size: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    threshold: Float[Array, ""]
    jitter: Float[Array, ""] | None
    collapse: Float[Array, ""]
    keep_members: bool = eqx.field(static=True)
    is_random = True

    def __init__(
        self,
        size: int,
        resampling: str,
        threshold: Any,
        jitter: Any,
        collapse: Any,
        keep_members: bool,
    ) -> None:
        name = type(self).__name__
        self.size = as_count(size, f"{name}'s size")
        self.resampling = as_choice(resampling, f"{name}'s resampling", SCHEMES)
        self.threshold = as_number(threshold, f"{name}'s threshold", 0, 1, "[]")
        self.jitter = None if jitter is None else as_number(jitter, f"{name}'s jitter", 0)
        self.collapse = as_number(collapse, f"{name}'s collapse", 0)
        self.keep_members = bool(keep_members)

    def is_sampled(self, system: System) -> np.ndarray:
        """Which states a particle holds as a point."""
        return np.ones(system.n_states, bool)

    def survivors(
        self, system: System, state: ParticleState, step: Step, key: PRNGKeyArray
    ) -> ParticleState:
        """The particles that take this step: resampled ones, if the weights are too uneven."""
        if state.parents is not None:
            state = state._replace(parents=jnp.arange(self.size, dtype=jnp.int32))
        # Equal weights never count as uneven, whatever the rounding.
        limit = jnp.minimum(self.threshold, 1 - tol.EQUAL_WEIGHTS) * self.size
        is_uneven = effective_size(jnp.exp(state.log_weights)) <= limit
        key = jax.random.fold_in(key, 1)
        return only_if(is_uneven, lambda: self._resampled(system, state, step, key), state)

    def _resampled(
        self, system: System, state: ParticleState, step: Step, key: PRNGKeyArray
    ) -> ParticleState:
        weights, (key, other) = jnp.exp(state.log_weights), jax.random.split(key)
        picks, sampled = ancestors(self.resampling, key, weights), self.is_sampled(system)
        particles, founders, laws = taken((state.particles, state.founders, state.laws), picks)

        def cloud() -> tuple[Members, Array]:
            deviations = centred(state.particles, weights, system.space)[1]
            # Without this correction a cloud with one heavy particle could not spread again.
            unbiased = 1 / jnp.maximum(1 - 1 / effective_size(weights), 1e-3)
            return deviations, scatter(deviations, weights) * unbiased

        def jittered() -> Members:
            is_first = are_first(picks)
            is_copy = ~(is_first & jnp.roll(is_first, -1))
            noise = jnp.asarray(self.jitter) * jittering(other, cloud()[1], particles)
            return particles + jnp.where(is_copy[:, None] & sampled[None], noise, 0)

        def renewed() -> tuple[Members, Array]:
            deviations, cov = cloud()
            fresh = jnp.arange(self.size, dtype=jnp.int32)
            return particles + renewal(other, cov, deviations[picks], stuck), fresh

        if self.jitter is None:
            noise = jax.vmap(lambda x: process_noise(system, step, x).weights)(particles)
            is_quiet = jnp.all(noise == 0) & takes_time(system, step)
            stuck = (is_quiet | (state.still & (step.start.index > 0))) & sampled
            few = jnp.sum(are_first(founders)) < min(2 * self.size ** (2 / 3), self.size / 2)
            particles, founders = only_if(few & jnp.any(stuck), renewed, (particles, founders))
        else:
            particles = only_if(self.jitter > 0, jittered, particles)
        log_weights = inherited(state.log_weights, picks)
        parents = None if state.parents is None else picks
        return ParticleState(particles, log_weights, founders, state.still, laws, parents)

    def weight_status(self, log_weights: Float[Array, " size"], log_mean: Array) -> Code:
        few = effective_size(jnp.exp(log_weights)) < self.collapse
        return fails(jnp.isneginf(log_mean) | (few & (self.size > 1)), Status.WEIGHTS_COLLAPSED)

    def is_finite(self, system: System, state: ParticleState) -> Bool[Array, ""]:
        # A log weight may be -inf, and a NaN among them shows in the row's likelihood.
        return all_finite((state.particles, state.laws))

    def extras(self, system: System, particles: Members, weights: Array) -> dict[str, Array]:
        extras = {"effective_size": effective_size(weights)}
        if self.keep_members:
            extras |= {"members": system.space.constrain(particles), "weights": weights}
        return extras
