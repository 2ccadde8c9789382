"""The two-stage Kalman filter."""

from collections.abc import Mapping

import jax.numpy as jnp

from ...core import Moments
from ...linalg import Diagonal, condition, matmul
from ...model import System
from ..gaussian.extended import EKF
from ..gaussian.kalman import GaussianState
from ..tracking.joint import Joint
from ..tracking.random_walk import RandomWalk


class TwoStage(Joint):
    """The two-stage Kalman filter: a bias-free estimate, and a correction for estimated biases.

    The optimal two-stage filter is the joint filter in other coordinates, so this runs
    `Joint(EKF(), track)`, at the same cost, and reads the stages off its covariance. The result
    adds `bias_free_mean` and `coupling`, with `mean = bias_free_mean + coupling @ (b - b0)`, where
    `b` holds the biases' entries and `b0` their values in the model. That holds on the scale on
    which each is estimated.

    Args:
        track: A `RandomWalk` for each bias in `model.params`.
    """

    takes_curved_spaces = False

    def __init__(self, track: Mapping[str, RandomWalk]) -> None:
        super().__init__(EKF(), track)

    def moments(self, system: System, state: GaussianState) -> Moments:
        n, vector = system.n_states, self.vector(system)
        given = condition(state.cov, state.cov.columns[n:], Diagonal(jnp.zeros(vector.size)))
        coupling = matmul(given.gain[:n], given.whiten(jnp.eye(vector.size)))
        free = state.mean[:n] - matmul(coupling, state.mean[n:] - vector.start)
        moments = super().moments(system, state)
        return moments.adding(bias_free_mean=system.space.constrain(free), coupling=coupling)
