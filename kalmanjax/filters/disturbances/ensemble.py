"""The ensemble form of the minimum-variance unbiased filter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core import Key, Moments, Predicted, Report, Updated
from ...linalg import condition, factorise, matmul, whitened_log_density
from ...linalg.factor import Covariance, Factor, add, dense, variances
from ...model import Row, Status, Step, System
from ...model.leaves import as_count, as_number
from ...model.status import fails, first_failure
from ..sampling import draws
from ..sampling.members import Members, check_start, coloured, first_members
from ..sampling.motion import moved
from ..sampling.summaries import centred, predicted_outputs, scatter
from .unknown_input import InputEstimator


class InputEnsemble(NamedTuple):
    """Members that end with the inputs."""

    members: Members
    # How each entry of a member responds to each input that is still to be estimated.
    effects: Float[Array, "n k"]
    unknown: Bool[Array, " n"]  # The inputs that have had no effect yet.


def _flat(columns: Float[Array, "n k"]) -> Factor:
    """An infinite variance along each column."""
    zero = jnp.zeros(columns.shape[1])
    return Factor(columns, zero, diffuse=zero + 1)


class EnsembleUnknownInput(InputEstimator):
    """`UnknownInput` with a stochastic ensemble: each member finds an input of its own.

    Only the effect of the inputs is linearised, at the mean. Members cannot hold an infinite
    variance, so the run fails at a row whose measurements do not determine the inputs.

    Args:
        size: The number of members.
        unknown: The names of the inputs in `model.params`.
        inflation: Multiplies the members' deviations from their mean after each update.
    """

    size: int = eqx.field(static=True)
    inflation: Float[Array, ""]
    is_random = True

    def __init__(self, size: int, unknown: str | Sequence[str], *, inflation: Any = 1.0) -> None:
        self.size = as_count(size, "EnsembleUnknownInput's size", 2)
        self.inflation = as_number(inflation, "EnsembleUnknownInput's inflation", 1)
        super().__init__(unknown)

    def check(self, system: System) -> None:
        super().check(system)
        check_start(system, None, "EnsembleUnknownInput")

    def init(self, system: System, key: Key) -> InputEnsemble:
        joint, direct, indirect = self.layout(system)
        members = first_members(joint, None, self.size, key, draws.exact_normal)
        effects = jnp.eye(joint.n_states)[:, system.n_states :]
        return InputEnsemble(members, effects, jnp.asarray(direct | indirect))

    def predict(self, system: System, state: InputEnsemble, step: Step, key: Key) -> Predicted:
        joint, direct, indirect = self.layout(system)
        n, mean = system.n_states, centred(state.members)[0]
        members = jnp.where(indirect[None], mean[None], state.members)
        members, status = moved(joint, step, members, key)
        effects = jnp.eye(joint.n_states)[:, n:]
        if indirect.any():
            carried = jax.jacfwd(lambda d: joint.transition(step)(mean.at[n:].set(d)))(mean[n:])
            effects = jnp.where(indirect[None, n:], carried, effects)
        members = jnp.where(direct[None], mean[None], members)
        return state._replace(members=members, effects=effects), status

    def update(self, system: System, state: InputEnsemble, row: Row, key: Key) -> Updated:
        layout, seen = self.layout(system), row.observed
        observation, (mean, deviations) = layout.system.observation(row), centred(state.members)
        output_mean, output_deviations, noise = predicted_outputs(
            observation, state.members, None, jax.random.fold_in(key, 1)
        )
        noise = noise if isinstance(noise, Covariance) else factorise(noise, approximate=True)
        noise = noise.factor()
        linear = observation.tangent(mean, _flat(state.effects))
        cov = add(Factor(deviations.T, self._weights()), _flat(state.effects))
        jacobian = jnp.concatenate([output_deviations.T, linear.jacobian], axis=1)
        seen_noise = noise.only(seen)
        joint = condition(cov, jnp.where(seen[:, None], jacobian, 0), seen_noise)
        residual = observation.residual(output_mean)
        errors = coloured(noise, draws.centred_normal(key, self.size, len(noise.weights)))
        each = jnp.where(seen[None], residual[None] - output_deviations - errors, 0)
        mean, deviations = centred(state.members + matmul(joint.gain, joint.whiten(each.T)).T)
        unknown = jnp.isinf(variances(joint.rest))
        is_lost = jnp.any(unknown & (layout.expected(row) | ~layout.indirect))
        status = first_failure(linear.status, fails(is_lost, Status.INPUT_NOT_OBSERVABLE))
        log_likelihood = whitened_log_density(joint.whiten(residual), joint.output)
        spread = dense((cov.with_columns(jacobian), noise))
        report = Report(log_likelihood, output_mean, spread, status)
        members = mean[None] + jnp.where(jnp.any(seen), self.inflation, 1) * deviations
        return InputEnsemble(members, state.effects, unknown), report

    def moments(self, system: System, state: InputEnsemble) -> Moments:
        mean, deviations = centred(state.members)
        cov = scatter(deviations, self._weights()) + jnp.diag(jnp.where(state.unknown, jnp.inf, 0))
        return self.layout(system).system.split(Moments(mean, cov))

    def _weights(self) -> Float[Array, " size"]:
        return jnp.full(self.size, 1 / (self.size - 1))
