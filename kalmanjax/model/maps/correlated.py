"""Process noise that is correlated with the measurement noise of the row that it leaves."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import Conditional, Covariance, Diagonal, condition, dense, factorise, matmul
from ..functions import Function
from .base import DiscreteTransition
from .observation import Observation


@dataclasses.dataclass(frozen=True)
class CorrelatedTransition(DiscreteTransition):
    """One step, given the measurements at its start.

    With the state, these reveal their own noise, and so part of the process noise. What is left
    is independent of them, as every estimator assumes.
    """

    observation: Observation
    cross_cov: Function

    @property
    def is_linear(self) -> bool:
        return super().is_linear and self.observation.is_linear

    def _given_measurements(self, x: Float[Array, " n"]) -> Conditional:
        row, n = self.row, self.space.dim
        S = self.cross_cov(row.t, x, row.u, self.params)
        # States that a wrapper has appended are not correlated.
        S = jnp.pad(S, [(0, n - len(S)), (0, 0)])
        Q, R = dense(super().source_noise(x)), dense(self.observation.source_noise(x))
        both = factorise(jnp.block([[Q, S], [S.T, R]]))
        seen = jnp.where(self.observation.observed[:, None], both.columns[n:], 0)
        return condition(both.with_columns(both.columns[:n]), seen, Diagonal(0 * jnp.diagonal(R)))

    def source_noise(self, x: Float[Array, " n"]) -> Covariance:
        return self._given_measurements(x).rest

    def _value(self, x: Float[Array, " n"], *w: Float[Array, " size"]) -> Float[Array, " n"]:
        given, noise = self._given_measurements(x), self.observation.residual(self.observation(x))
        return self.space.plus(super()._value(x), matmul(given.gain, given.whiten(noise)))
