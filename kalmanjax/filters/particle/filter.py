"""The particle filter."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ...core import Key, Moments, Predicted, Report, Updated
from ...core.predictive import of_members
from ...linalg import dense, triangularise
from ...model import NonAdditive, Observation, Row, Step, System
from ...model.maps.base import noise_status
from ...model.status import first_failure
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..sampling.draws import normal
from ..sampling.members import Members, check_start, checked_members, first_members
from ..sampling.motion import gaussian_transitions, moved
from ..sampling.summaries import centred, normalised, predicted_outputs, scatter
from .density import measurement_log_density
from .proposals import implicit_proposal, kalman_proposal
from .resampling import ancestors, effective_size
from .smoother import Paths, drawn_back
from .weighted import ParticleState, WeightedFilter


class ParticleFilter(WeightedFilter):
    """A particle filter, for any posterior and any observation density.

    The result has the `effective_size` of the weights at each row. `smooth` samples backwards.

    Args:
        size: The number of particles.
        proposal: None draws from the dynamics alone, which is the bootstrap filter. A Gaussian
            filter such as `EKF()` or `UKF()`, or `"implicit"`, also steers each particle towards
            the measurements, which pays where these are sharper than the process noise.
        resampling: `"systematic"`, `"stratified"` or `"multinomial"`.
        threshold: Resample when the effective size is at most this share of `size`.
        jitter: After resampling, copies get noise of `jitter * size ** (-1 / (n + 4))` times the
            cloud's spread. By default only states that no noise reaches are jittered, and only
            when few distinct values are left. Zero turns that off.
        collapse: An effective size below this is a failure. With zero, only a row that is
            impossible for every particle is one.
        members: The first particles, of shape `(size, n)`, in place of draws from the prior.
        keep_members: Give the result `members`, of shape `(rows, size, n)`, and `weights`.
    """

    guide: GaussianFilter | None
    is_implicit: bool = eqx.field(static=True)
    members: Members | None

    def __init__(
        self,
        size: int,
        *,
        proposal: GaussianFilter | str | None = None,
        resampling: str = "systematic",
        threshold: Any = 0.5,
        jitter: Any = None,
        collapse: Any = 1.01,
        members: Any = None,
        keep_members: bool = False,
    ) -> None:
        super().__init__(size, resampling, threshold, jitter, collapse, keep_members)
        self.is_implicit = isinstance(proposal, str) and proposal == "implicit"
        self.guide = proposal if isinstance(proposal, GaussianFilter) else None
        if proposal is not None and not self.is_guided:
            raise TypeError(
                "ParticleFilter's proposal must be None, 'implicit' or a Gaussian filter such as "
                f"kj.UKF(), but got {proposal!r}"
            )
        self.members = checked_members(members, self.size, "ParticleFilter")

    @property
    def is_guided(self) -> bool:
        return self.is_implicit or self.guide is not None

    def check(self, system: System) -> None:
        check_start(system, self.members, "ParticleFilter")
        if self.guide is not None:
            self.guide.check(system)

    def init(self, system: System, key: Key) -> ParticleState:
        particles, laws = first_members(system, self.members, self.size, key, normal), None
        if self.is_guided:
            mean, cov = system.prior()
            prior = GaussianState(mean, triangularise(cov.factor().finite()))
            laws = jax.vmap(lambda: prior, axis_size=self.size)()
            laws = laws if self.members is None else _certain(laws, particles)
        return ParticleState.first(particles, laws)

    def predict(self, system: System, state: ParticleState, step: Step, key: Key) -> Predicted:
        state = self.survivors(system, state, step, key)
        laws = state.laws
        if laws is None or isinstance(system.dynamics.f, NonAdditive):
            particles, status = moved(system, step, state.particles, key)
            laws = None if laws is None else _certain(laws, particles)
        else:
            laws, status = gaussian_transitions(system, step, state.particles)
            white = normal(key, *state.particles.shape)
            particles = jax.vmap(lambda law, w: law.mean + law.cov.colour(w))(laws, white)
        return state.moved_to(particles, laws), status

    def update(self, system: System, state: ParticleState, row: Row, key: Key) -> Updated:
        observation, weights = system.observation(row), jnp.exp(state.log_weights)
        particles, laws = state.particles, state.laws
        outputs = _outputs(observation, particles, weights, key)
        if laws is None:
            factors = jax.vmap(functools.partial(measurement_log_density, observation))(particles)
        else:
            propose = implicit_proposal
            if self.guide is not None:
                propose = functools.partial(kalman_proposal, self.guide)
            white = normal(key, *particles.shape)
            particles, factors = jax.vmap(functools.partial(propose, system, row))(laws, white)
            laws = _certain(laws, particles)
        log_weights, log_mean = normalised(state.log_weights + factors)
        invalid = noise_status(observation.source_noise(particles[0]))
        status = first_failure(invalid, self.weight_status(log_weights, log_mean))
        log_mean = jnp.where(jnp.any(row.observed), log_mean, 0)
        state = state._replace(particles=particles, log_weights=log_weights, laws=laws)
        return state, Report(log_mean, outputs.mean, outputs.cov, status, **outputs.extras)

    def moments(self, system: System, state: ParticleState) -> Moments:
        return self._summary(system, state.particles, jnp.exp(state.log_weights))

    def _summary(self, system: System, particles: Members, weights: Array) -> Moments:
        mean, deviations = centred(particles, weights, system.space)
        extras = self.extras(system, particles, weights)
        return Moments(mean, scatter(deviations, weights), extras)

    def init_for_smoothing(self, system: System, key: Key) -> ParticleState:
        state = self.init(system, key)
        return state._replace(parents=state.founders)

    def smooth_start(self, system: System, state: ParticleState, key: Key) -> Paths:
        picks = ancestors("systematic", key, jnp.exp(state.log_weights))
        return Paths(state.particles[picks], picks, jnp.array(True))

    def smooth_step(
        self, system: System, state: ParticleState, message: Paths, step: Step, key: Key
    ) -> tuple[Paths, Moments]:
        assert state.parents is not None
        picks = drawn_back(system, step, state.particles, jnp.exp(state.log_weights), message, key)
        positions, equal = state.particles[picks], jnp.full(self.size, 1 / self.size)
        moments = self._summary(system, positions, equal)
        # Paths through the same particle count as one.
        distinct = effective_size(jnp.zeros(self.size).at[picks].add(equal))
        outputs = _outputs(system.observation(step.start), positions, equal, key)
        moments = moments.adding(effective_size=distinct, outputs=outputs)
        return Paths(positions, state.parents[picks], jnp.array(False)), moments


def _outputs(
    observation: Observation, particles: Members, weights: Array, key: PRNGKeyArray
) -> Moments:
    key = jax.random.fold_in(key, 1)
    mean, deviations, noise = predicted_outputs(observation, particles, weights, key)
    law = of_members(observation, particles, weights, mean, key)
    return Moments(mean, dense((scatter(deviations, weights), noise)), {"predictive": law})


def _certain(laws: GaussianState, particles: Members) -> GaussianState:
    """Laws of the same form that leave no doubt about the particles."""
    return GaussianState(particles, laws.cov.scaled(0.0))
