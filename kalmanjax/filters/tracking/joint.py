"""The joint filter: any estimator, on the states and some parameters together."""

from collections.abc import Mapping
from typing import Any

from ...core import Estimator, Moments
from ...core.wrapper import checked_estimator
from ...model import Step, System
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

    takes_curved_spaces = True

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
        self, system: System, state: Any, message: Any, step: Step, key: Any
    ) -> tuple[Any, Moments]:
        augmented = self.inner_system(system)
        message, moments = self.method.smooth_step(augmented, state, message, step, key)
        return message, augmented.split(moments)
