"""The joint filter: any estimator, on the states and some parameters together."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from ...core import Estimator, Key, Moments
from ...core.wrapper import checked_estimator
from ...linalg import Diagonal, condition, matmul
from ...model import Step, System
from ..gaussian.extended import EKF
from ..gaussian.kalman import GaussianState
from .augmented import Augmented, augment
from .random_walk import RandomWalk, Tracker


class Joint(Tracker):
    """Estimate states and parameters together, with their cross covariance.

    The result's `mean` and `cov` hold the states alone, and `params[name]` has each parameter's
    `mean`, `std` and `interval(level)`. It smooths if `method` does.

    Args:
        method: Any estimator for nonlinear models.
        track: A `RandomWalk` for each parameter to estimate. Each starts at `model.params[name]`.
    """

    method: Estimator

    keeps_out = takes_curved_spaces = True

    def __init__(self, method: Estimator, track: Mapping[str, RandomWalk]) -> None:
        self.method = checked_estimator(method, "Joint's method")
        super().__init__(track)

    def inner_system(self, system: System) -> Augmented:
        vector = self.vector(system)
        return augment(system, vector, *self.walk_covariances(vector))

    def check(self, system: System) -> None:
        augmented = self.inner_system(system)
        try:
            self.method.check(augmented)
        except TypeError as error:
            if not system.is_linear:
                raise
            raise TypeError(f"A tracked parameter makes the model nonlinear. {error}") from None

    def moments(self, system: System, state: Any) -> Moments:
        augmented = self.inner_system(system)
        return augmented.split(self.method.moments(augmented, state))

    def smooth_step(
        self, system: System, state: Any, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        augmented = self.inner_system(system)
        message, moments = self.method.smooth_step(augmented, state, message, step, key)
        return message, augmented.split(moments)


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

    keeps_out = takes_curved_spaces = False

    def __init__(self, track: Mapping[str, RandomWalk]) -> None:
        super().__init__(EKF(), track)

    def moments(self, system: System, state: GaussianState) -> Moments:
        n, vector = system.n_states, self.vector(system)
        given = condition(state.cov, state.cov.columns[n:], Diagonal(jnp.zeros(vector.size)))
        coupling = matmul(given.gain[:n], given.whiten(jnp.eye(vector.size)))
        free = state.mean[:n] - matmul(coupling, state.mean[n:] - vector.start)
        moments = super().moments(system, state)
        return moments.adding(bias_free_mean=system.space.constrain(free), coupling=coupling)
