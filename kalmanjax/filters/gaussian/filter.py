"""What all Gaussian filters share: linearise by a rule, then take the steps of `kalman`."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...core import Estimator, Key, Moments, Predicted, Report, Task, Updated
from ...core.predictive import of_gaussian
from ...linalg import Factor, add, all_finite, block_diagonal, dense, triangularise
from ...model import Linearisation, NoisyMap, Observation, Row, Status, Step, System
from ...model.leaves import with_fields
from ...model.status import Code, fails, first_failure
from . import kalman
from .channels import update_for
from .iteration import iterate
from .kalman import BackwardKernel, GaussianState, Posterior
from .rounding import prediction_rounding

# With no more states and outputs than this, an update costs less than the choice to skip it.
_MOST_WITHOUT_A_BRANCH = 6


def reported(
    observation: Observation,
    linear: Linearisation,
    before: GaussianState,
    log_likelihood: Array,
    status: Code,
    extras: dict[str, Any],
) -> Report:
    """The report of an update, with the outputs that the state `before` it implies."""
    at = linear, before.mean, before.cov
    predictive = of_gaussian(observation, *at)
    return Report(log_likelihood, *observation.moments(*at), status, extras, predictive)


class GaussianFilter(Estimator):
    """A filter that is a rule for linearising a function about a Gaussian."""

    takes_curved_spaces = True
    # Whether the factors' columns get no derivative, as in `triangularise`.
    holds_columns: ClassVar[bool] = False
    skips_silence: ClassVar[bool] = True

    @property
    def update_iterations(self) -> int:
        """How many times an update linearises the observation."""
        return 1

    def check(self, system: System) -> None:
        """A Gaussian filter takes every model."""

    @abc.abstractmethod
    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        """Linearise `g`, whose noise is additive, for a state with this mean and finite `cov`."""

    def linearise(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        """Apply the rule to any map and any covariance."""
        if g.is_linear:
            return g.tangent(mean, cov)
        if not self._is_tangent and (whole := g.step_by_step(self.linearise, mean, cov)):
            return whole
        stacked = g.with_noise_as_state(mean)
        if stacked is not None:
            g, source = stacked
            noise, size = triangularise(source.factor()), len(cov.weights)
            both = jnp.concatenate([mean, jnp.zeros(noise.size, mean.dtype)])
            joint = self.linearise(g, both, block_diagonal(cov, noise).factor())
            total = add(joint.noise, noise.with_columns(joint.jacobian[:, size:]))
            invalid = fails(~all_finite(noise), Status.INVALID_COVARIANCE)
            status = first_failure(invalid, joint.status)
            return joint._replace(jacobian=joint.jacobian[:, :size], noise=total, status=status)
        result = self.rule(g, mean, cov.finite())
        if cov.diffuse is None:
            return result
        # No points can span an infinite variance, so those directions take the tangent.
        tangent = g.tangent(mean, cov).jacobian
        return result._replace(jacobian=jnp.where(cov.diffuse[None] > 0, tangent, result.jacobian))

    def _for_task(self, task: Task) -> "GaussianFilter":
        is_private = not task.smoothing and all(x.keeps_out for x, _ in task.wrappers)
        return with_fields(self, holds_columns=True) if is_private and self._is_tangent else self

    @property
    def _is_tangent(self) -> bool:
        """Whether all that it does is the plain Kalman step along the model's tangent."""
        return False

    def init(self, system: System, key: Key) -> GaussianState:
        mean, cov = system.prior()
        return GaussianState(
            mean, triangularise(cov, held=self.holds_columns), None, system.first_memory()
        )

    def predict(self, system: System, state: GaussianState, step: Step, key: Key) -> Predicted:
        f = self.linearise(system.transition(step).resumed(state.solver), state.mean, state.cov)
        tolerances = prediction_rounding(system.space, f, state.cov)
        predicted = kalman.predict(state, f, tolerances, self.holds_columns)
        return predicted, first_failure(f.status, kalman.definiteness(predicted.cov))

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        if self.skips_silence and system.n_states + system.n_outputs > _MOST_WITHOUT_A_BRANCH:
            return self._update_unless_silent(system, state, row)
        observation, (mean, cov), extras = system.observation(row), state[:2], {}
        if self.update_iterations == 1:
            h = self.linearise(observation.linked(), mean, cov)
            update, measurement = update_for(observation, h, mean, cov, self.holds_columns)
            posterior, log_likelihood, status = update(Posterior.before_data(cov), measurement)
        else:
            h, (posterior, log_likelihood, status), extras["converged"] = iterate(
                self.linearise, observation, mean, cov, self.update_iterations
            )
        status = first_failure(h.status, status, kalman.definiteness(posterior.cov))
        report = reported(observation, h, state, log_likelihood, status, extras)
        return state.given(posterior, system.space), report

    def _update_unless_silent(self, system: System, state: GaussianState, row: Row) -> Updated:
        """A row without measurements changes nothing. Its outputs cost only where they are read."""
        observation, (mean, cov) = system.observation(row), state[:2]
        h = self.linearise(observation.linked(), mean, cov)
        plain = with_fields(self, skips_silence=False)

        def measured() -> tuple[GaussianState, Array, Any, dict]:
            after, report = GaussianFilter.update(plain, system, state, row, None)
            return after, report.log_likelihood, report.status, report.extras

        def silent() -> tuple[GaussianState, Array, Any, dict]:
            # A step of zero still puts a curved state back on its space.
            same = (
                mean
                if system.space.is_flat
                else system.space.plus(mean, jnp.zeros_like(cov.weights))
            )
            extras = {"converged": jnp.array(True)} if self.update_iterations > 1 else {}
            return state._replace(mean=same), jnp.zeros((), mean.dtype), h.status, extras

        is_measured = eqxi.unvmap_any(jnp.any(row.observed))
        after, log_likelihood, status, extras = lax.cond(is_measured, measured, silent)
        return after, reported(observation, h, state, log_likelihood, status, extras)

    def outputs(self, system: System, state: GaussianState, row: Row) -> Moments:
        """The outputs at `row` that `state` implies, with their noise."""
        observation = system.observation(row)
        h = self.linearise(observation.linked(), state.mean, state.cov)
        outputs = Moments(*observation.moments(h, state.mean, state.cov))
        return outputs.adding(predictive=of_gaussian(observation, h, state.mean, state.cov))

    def moments(self, system: System, state: GaussianState) -> Moments:
        return Moments(state.mean, dense(state.cov))

    def init_for_smoothing(self, system: System, key: Key) -> GaussianState:
        mean, cov, _, solver = self.init(system, key)
        none = jnp.zeros_like(cov.weights), jnp.zeros_like(cov.columns)
        return GaussianState(mean, cov, BackwardKernel(*none, cov), solver)

    def smooth_start(self, system: System, state: GaussianState, key: Key) -> Posterior:
        return Posterior.before_data(state.cov)

    def smooth_step(
        self, system: System, state: GaussianState, message: Posterior, step: Step, key: Key
    ) -> tuple[Posterior, Moments]:
        assert state.kernel is not None
        smoothed = state._replace(kernel=None).given(message, system.space)
        outputs = self.outputs(system, smoothed, step.start)
        moments = self.moments(system, smoothed).adding(outputs=outputs)
        return kalman.backward_step(state.kernel, message), moments


class IterableFilter(GaussianFilter):
    """A Gaussian filter with the option `iterations`."""

    iterations: int = eqx.field(static=True)

    @property
    def update_iterations(self) -> int:
        return self.iterations
