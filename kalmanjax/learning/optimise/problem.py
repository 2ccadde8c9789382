"""An objective as a search sees it: a loss of bounded entries, in the user's units."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.dtypes import canonicalize_dtype

from ... import tolerances as tol
from ...model.spaces.space import Bounds
from .flow import namespace

# Of NumPy or of JAX.
Numbers = Any


class Point(NamedTuple):
    """The loss and its gradient at `x`. The loss is `inf` where either cannot be computed."""

    x: Numbers
    loss: Numbers
    gradient: Numbers
    root: Numbers = None  # A triangle U, such that U^T U is the Fisher information.

    @property
    def ok(self) -> Numbers:
        return self.loss < np.inf

    @property
    def sharpness(self) -> Numbers:
        """One over each entry's standard error, were the others known."""
        return column_norms(self.root)


def column_norms(matrix: Numbers) -> Numbers:
    """Without squaring an entry, which may be near overflow or underflow."""
    xp = namespace(matrix)
    largest = xp.abs(matrix).max(axis=0)
    return largest * xp.sqrt(((matrix / xp.where(largest > 0, largest, 1)) ** 2).sum(axis=0))


@dataclasses.dataclass(frozen=True)
class Problem:
    """What to minimise.

    Attributes:
        evaluate: From `x`, and whether `root` is wanted, the loss, its gradient and that root.
        start: Where the search began, which shows how large each entry may be.
        free: The entries that may move.
        count: The number of measurements.
        is_least_squares: Whether the Fisher information also gives the standard errors.
        has_effects: Whether it rests on subjects' modes, which may jump or lie at kinks.
        scores_first: Whether to try Fisher scoring before L-BFGS.
    """

    evaluate: Callable[[Numbers, bool], tuple[Numbers, Numbers, Numbers]]
    bounds: Bounds
    start: Numbers
    free: Numbers
    count: Numbers
    is_variance: np.ndarray
    is_least_squares: bool
    has_effects: bool
    scores_first: bool

    @property
    def xp(self) -> Any:
        return namespace(self.start)

    @property
    def has_bound(self) -> Numbers:
        return self.xp.isfinite(self.bounds.lower) | self.xp.isfinite(self.bounds.upper)

    def at(self, x: Numbers, root: bool = False) -> Point:
        xp, x = self.xp, self.inside(x)
        if xp is np and not np.all(np.isfinite(x)):
            return Point(x, np.float64(np.inf), 0 * x, np.zeros(2 * x.shape) if root else None)
        loss, gradient, triangle = self.evaluate(x, root)
        gradient = xp.where(self.free, gradient, 0)
        is_ok = xp.isfinite(loss + gradient.sum() + x.sum())
        if root:
            triangle = xp.where(xp.isfinite(triangle) & self.free[None], triangle, 0)
        return Point(x, xp.where(is_ok, loss, np.inf), xp.where(is_ok, gradient, 0), triangle)

    def inside(self, x: Numbers) -> Numbers:
        """The nearest vector that JAX can hold strictly inside the box, where logarithms exist."""
        xp, (lower, upper) = self.xp, (self.bounds.lower, self.bounds.upper)
        share, least = 2 * tol.EPSILON(), tol.INSIDE_BOUND()
        below, above = (
            xp.where(xp.isfinite(end), share * xp.abs(end) + least, 0) for end in (lower, upper)
        )
        x = xp.minimum(xp.maximum(x, lower + below), upper - above)
        return x.astype(canonicalize_dtype(float)).astype(x.dtype)

    def from_edge(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The distance from the nearest bound, or from zero without one, and the way from it."""
        xp, below, above = self.xp, x - self.bounds.lower, self.bounds.upper - x
        is_up = xp.where(self.has_bound, below <= above, x >= 0)
        distance = xp.where(self.has_bound, xp.minimum(below, above), xp.abs(x))
        return distance, xp.where(is_up, 1.0, -1.0)

    def slope(self, x: Numbers) -> Numbers:
        """The derivative of `bounds.constrain`, where it gives `x`."""
        closeness = 1 / (x - self.bounds.lower) + 1 / (self.bounds.upper - x)
        return 1 / self.xp.where(closeness > 0, closeness, 1)

    def scale(self, point: Point) -> Numbers:
        """Each entry's standard error, were the others known. Without one, its own size."""
        xp, sharpness = self.xp, point.sharpness
        is_seen = sharpness > tol.NEGLIGIBLE()
        return xp.where(is_seen, 1 / sharpness, xp.where(point.x != 0, xp.abs(point.x), 1))

    def size(self, point: Point) -> Numbers:
        """A sensible step for each entry: its own size, or for one at zero its standard error."""
        xp, start = self.xp, self.xp.abs(self.start)
        least = xp.where(start > 0, xp.minimum(start, self.scale(point)), self.scale(point))
        return xp.maximum(xp.abs(point.x), least)

    def grain(self, point: Point) -> Numbers:
        """The rounding of `x`, in standard errors."""
        return tol.EPSILON() * (self.xp.abs(point.x) * point.sharpness).sum()

    def noise(self, point: Point) -> Numbers:
        """How much of the loss may be rounding."""
        own = tol.LOSS_ROUNDING() * (self.xp.abs(point.loss) + self.count)
        return own if point.root is None else own + self.grain(point)
