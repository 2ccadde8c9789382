"""An objective as the searches on the host see it: in float64, and within its bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ... import tolerances as tol
from ...model.spaces.space import Bounds
from ..unknowns import Mask, Matrix, Vector


class Point(NamedTuple):
    """The loss and its gradient at `x`. The loss is `inf` where either cannot be computed."""

    x: Vector
    loss: float
    gradient: Vector

    @property
    def ok(self) -> bool:
        return self.loss < np.inf


class HostObjective:
    """The loss of an `Objective` as a function of some entries, in the user's units.

    Args:
        base: The whole vector, from which the other entries come; by default, the start.
        free: The entries that vary; by default, all that the objective does not hold.

    Attributes:
        best: The lowest point that was evaluated.
        watch: Called with the least loss so far, after each evaluation.
    """

    def __init__(self, pure: Any, base: Vector | None = None, free: Mask | None = None) -> None:
        self.pure, self.base = pure, pure.base if base is None else base
        self.free = pure.free if free is None else free
        self.lower, self.upper = pure.bounds.lower[self.free], pure.bounds.upper[self.free]
        self.bounds, self._dtype = Bounds(self.lower, self.upper), jnp.result_type(float)
        self.best: Point | None = None
        self.watch: Callable[[float], None] | None = None
        # Points stay strictly inside, where logarithms exist and a variance is not a fixed zero.
        margins = (
            np.where(np.isfinite(bound), 2 * tol.EPSILON() * np.abs(bound) + tol.INSIDE_BOUND(), 0)
            for bound in (self.lower, self.upper)
        )
        self._inner = self.lower + next(margins), self.upper - next(margins)

    def whole(self, x: Vector) -> Vector:
        whole = self.base.copy()
        whole[self.free] = x
        return whole

    def inside(self, x: Vector) -> Vector:
        """The nearest vector that is inside the box and that JAX can represent."""
        return np.clip(x, *self._inner).astype(self._dtype).astype(np.float64)

    def __call__(self, x: Vector) -> Point:
        x = self.inside(x)
        if not np.all(np.isfinite(x)):
            return Point(x, np.inf, np.zeros_like(x))
        loss, gradient = self.pure.loss_and_gradient(self.whole(x))
        gradient = gradient[self.free]
        point = Point(x, loss if np.isfinite(loss + gradient.sum()) else np.inf, gradient)
        if point.ok and (self.best is None or point.loss < self.best.loss):
            self.best = point
        if self.watch is not None and self.best is not None:
            self.watch(self.best.loss)
        return point

    def information(self, x: Vector) -> Matrix | None:
        """The Gauss-Newton Hessian, if the objective has one."""
        whole = self.pure.information(self.whole(x))
        return None if whole is None else whole[np.ix_(self.free, self.free)]

    def noise(self, loss: float) -> float:
        """How much of a loss of this size may be rounding."""
        return tol.LOSS_ROUNDING() * (abs(loss) + self.pure.observations)

    def slope(self, x: Vector) -> Vector:
        """The derivative of `bounds.constrain`, where it gives `x`."""
        closeness = 1 / (x - self.lower) + 1 / (self.upper - x)
        return 1 / np.where(closeness > 0, closeness, 1)

    @property
    def has_bound(self) -> Mask:
        return np.isfinite(self.lower) | np.isfinite(self.upper)


class Chart:
    """Unbounded coordinates in which a step of one is a sensible step in every direction.

    Args:
        size: Such a step, in the user's units. It is cut to a factor of e near a bound.
    """

    def __init__(self, objective: HostObjective, x: Vector, size: Vector) -> None:
        self.objective = objective
        self.unit = np.where(objective.has_bound, np.minimum(size / objective.slope(x), 1), size)
        self.origin = objective.bounds.unconstrain(x) / self.unit

    def place(self, z: Vector) -> Vector:
        return self.objective.bounds.constrain(z * self.unit)

    def __call__(self, z: Vector) -> Point:
        return self.objective(self.place(z))

    def gradient(self, point: Point) -> Vector:
        return point.gradient * self.objective.slope(point.x) * self.unit

    def longest(self, z: Vector, direction: Vector) -> float:
        """The most of `direction` to take at once: far off, a solver may labour for minutes."""
        reach = np.where(self.objective.has_bound, 3 / self.unit, np.maximum(np.abs(z), 3))
        return float(np.min(reach / np.abs(direction)))
