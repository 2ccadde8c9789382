"""Follow the mean alone, where no noise and no measurement can move it."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core import Estimator, Key, Moments, Predicted, Updated
from ..linalg import Diagonal, triangularise
from ..model import Product, Row, Step, System
from ..model.dynamics.integrate import Memory
from .gaussian.filter import GaussianFilter
from .gaussian.kalman import GaussianState


class Point(NamedTuple):
    mean: Float[Array, " n"]
    solver: Memory | None


class OnePath(Estimator):
    """Follows the dynamics from the prior's mean. A subclass says what a row reports."""

    takes_curved_spaces = True

    def check(self, system: System) -> None:
        """Any model will do."""

    def init(self, system: System, key: Key) -> Point:
        mean = system.prior()[0]
        return Point(mean, system.first_memory(probe=jnp.zeros_like(mean)))

    def predict(self, system: System, state: Point, step: Step, key: Key) -> Predicted:
        mean, status, memory = system.free_transition(step).resumed(state.solver).follow(state.mean)
        return Point(mean, memory), status

    def moments(self, system: System, state: Point) -> Moments:
        return Moments(state.mean, None)


class KnownPath(OnePath):
    """What a Gaussian filter comes to without process noise or doubt about the start."""

    method: GaussianFilter

    def update(self, system: System, state: Point, row: Row, key: Key) -> Updated:
        # The filter scores the row as ever, on one idle state in place of all the known ones.
        fields = system.observed_through(lambda g: lambda t, _, *rest: g(t, state.mean, *rest))
        idle = dataclasses.replace(system, **fields, space=Product.of_lines(("idle",)))
        known = GaussianState(jnp.zeros(1), triangularise(Diagonal(jnp.zeros(1)).factor()))
        return state, self.method.update(idle, known, row, key)[1]
