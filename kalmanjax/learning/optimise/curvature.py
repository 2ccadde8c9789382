"""The Hessian, from differences of the gradient along the axes of the Fisher information.

Along those axes every curvature is near one, however correlated the entries are, so differences
resolve the weakest as well as the strongest. An autodiff Hessian would cost more to compile than
the whole search costs to run.
"""

from typing import NamedTuple

import numpy as np

from ... import tolerances as tol
from .factors import eigen, singular
from .flow import each, loop, pick, when
from .problem import Numbers, Point, Problem
from .scoring import bounded_step

# A difference is shortened while the gradient's bend is over this share of its change.
_MOST_BEND, _MOST_SHORTENINGS = 0.03, 4
# A measured curvature agrees with the Fisher information to within this factor.
_AGREES = 50.0
_MOST_PROBES = 14


class Curvature(NamedTuple):
    """The Hessian of the entries that are not held. Ridges are left out of it."""

    root: Numbers  # `U^T U` is the Hessian, with any negative curvature made positive.
    spread: Numbers  # `S^T S` is the covariance.
    ridges: Numbers  # The projection onto them, with each entry in its own standard errors.
    downhill: Numbers  # A direction of negative curvature, or zeros.

    @staticmethod
    def of_information(problem: Problem, point: Point, held: Numbers) -> "Curvature":
        """With the Fisher information in place of the Hessian."""
        xp, scale = problem.xp, problem.scale(point)
        root = xp.where(held[None], 0, point.root)
        values, axes = singular(root * scale[None])
        axes, counts = xp.where(held[None], 0, axes), (values > tol.DOUBTFUL())[:, None]
        spread = xp.where(counts, axes / values[:, None], 0) * scale[None]
        flat = xp.where(counts, 0, axes)
        return Curvature(root, spread, flat.T @ flat, 0 * scale)

    def newton(self, problem: Problem, point: Point, scale: Numbers) -> tuple[Numbers, Numbers]:
        """The best step from `point` within the bounds, and the gain that it promises."""
        xp, bounds = problem.xp, problem.bounds
        low, high = (
            (1 - tol.AT_BOUND) * (x - point.x) / scale for x in (bounds.lower, bounds.upper)
        )
        moves = self.root.any(axis=0)
        gradient = xp.where(moves, point.gradient * scale, 0)
        step, gain, _ = bounded_step(self.root * scale[None], gradient, (low, high), np.inf)
        return xp.where(moves, step * scale, 0), gain

    def of_least_squares_at(self, point: Point) -> "Curvature":
        """With the Gauss-Newton covariance at a point close by."""
        values, turn = singular(point.root @ self.spread.T)
        weights = (values > tol.HALF_DIGITS()) / (values + tol.EPSILON())
        return self._replace(spread=weights[:, None] * (turn @ self.spread))


class _Difference(NamedTuple):
    length: Numbers
    column: Numbers  # The Hessian times the direction.
    curvature: Numbers  # Along the direction. It is infinite if the model fails.
    bend: Numbers


def _difference(
    problem: Problem, point: Point, direction: Numbers, length: Numbers, whiten: Numbers
) -> _Difference:
    xp = problem.xp
    ends = each(lambda step: problem.at(point.x + step * direction), xp.stack([length, -length]))
    change = ends.gradient[0] - ends.gradient[1]
    bend = ends.gradient.sum(axis=0) - 2 * point.gradient
    bend = xp.nan_to_num(xp.abs(bend @ whiten).max() / xp.abs(change @ whiten).max())
    column, is_ok = change / (2 * length), ends.ok.all()
    curvature, bend = xp.where(is_ok, xp.stack([column @ direction, bend]), np.inf)
    return _Difference(length, xp.where(is_ok, column, 0), curvature, bend)


def _measured(
    problem: Problem, point: Point, direction: Numbers, value: Numbers, whiten: Numbers
) -> tuple[Numbers, Numbers]:
    """The Hessian times a direction whose Fisher curvature is `value^2`, and whether it is real."""
    xp, distance = problem.xp, problem.from_edge(point.x)[0]
    longest = xp.where(problem.has_bound & (direction != 0), distance / xp.abs(direction), np.inf)
    longest = longest.min() / 2
    step = xp.clip(xp.sqrt(problem.grain(point)), tol.CURVATURE_STEP(), 0.3)
    nothing = _Difference(0 * value, 0 * direction, 0 * value + np.inf, 0 * value + np.inf)

    def differenced(length: Numbers) -> _Difference:
        return _difference(problem, point, direction, xp.minimum(length, longest), whiten)

    # A straight line leaves a curved valley at once, so there the difference must be shorter.
    def shorten(state: tuple) -> tuple:
        length, best, tries = state
        found = differenced(length)
        shorter = found.length * xp.clip(_MOST_BEND / 3 / found.bend, 0.01, 1)
        return shorter, pick(found.bend < best.bend, found, best), tries + 1

    is_seen = value > tol.SENSITIVITY_ROUNDING()
    first = loop(
        lambda s: is_seen & (s[1].bend > _MOST_BEND) & (s[2] < _MOST_SHORTENINGS),
        shorten,
        (step / value, nothing, 0),
    )[1]
    ratio = xp.abs(first.curvature) / value**2
    agrees = (ratio > 1 / _AGREES) & ((ratio < _AGREES) | (value > tol.DOUBTFUL()))
    agrees &= first.bend < 10 * _MOST_BEND

    # Otherwise a curvature must hold over longer steps. That along a ridge does not.
    wanted = xp.minimum(20 * step, 0.3)

    def probe(state: tuple) -> tuple:
        length, last, _, _, tries = state
        found = differenced(length)
        size, before = (xp.sqrt(xp.abs(x.curvature)) * x.length / wanted for x in (found, last))
        is_second = (tries < 0) & (before < np.inf)
        holds = is_second & (xp.abs(xp.log(found.curvature / last.curvature)) < 0.9)
        is_sized = (size < 3) & ((size > 0.3) | (length >= longest))
        length = found.length / xp.where(is_sized, 3, xp.clip(size, 1e-4, 30) ** 0.75)
        return length, found, holds, (tries < 0) | (size == 0), xp.where(is_sized, -1, tries + 1)

    own_size = 1 / (xp.abs(direction) / problem.size(point)).max()
    start = wanted * own_size, nothing, np.False_, agrees | xp.isnan(value), xp.asarray(0)
    _, second, holds, _, _ = loop(lambda s: ~s[3] & (s[4] < _MOST_PROBES), probe, start)
    holds &= xp.abs(second.curvature) * second.length**2 > (wanted * 1e-3) ** 2
    return xp.where(agrees, first.column, second.column), agrees | holds


def examine(problem: Problem, point: Point, held: Numbers) -> Curvature:
    """The curvature at `point`, with the entries of `held` fixed."""
    xp, scale, size = problem.xp, problem.scale(point), len(held)
    # Held entries get singular values above all others, so that they mix with no ridge.
    marks = 3 * size**0.5 * xp.diag(xp.where(held, 1.0, 0.0))
    root = xp.concatenate([xp.where(held[None], 0, point.root * scale[None]), marks])
    values, axes = singular(root)
    is_held = values > 2 * size**0.5
    axes = xp.where(is_held[:, None] | held[None], 0, axes)
    directions = axes * scale[None]
    whiten = directions.T / xp.maximum(values, tol.DOUBTFUL())[None]

    def along(i: Numbers) -> tuple[Numbers, Numbers]:
        def measure() -> tuple[Numbers, Numbers]:
            value = xp.where(is_held[i], np.nan, values[i])
            return _measured(problem, point, directions[i], value, whiten)

        return when(~is_held[i], measure, (0 * scale, np.False_))

    columns, is_real = each(along, xp.arange(size))
    hessian = xp.nan_to_num(columns @ directions.T, posinf=0, neginf=0)
    is_real &= xp.diagonal(hessian) != 0
    lengths = xp.where(is_real, xp.sqrt(xp.abs(xp.diagonal(hessian))), 1)
    hessian = (hessian + hessian.T) / 2 / lengths[None] / lengths[:, None]
    # The other directions are kept apart in the same way.
    hessian = xp.where(is_real[None] & is_real[:, None], hessian, 3 * size * xp.eye(size))
    curvatures, turn = eigen(hessian)
    is_apart = curvatures > 2 * size
    counts = ~is_apart & (xp.abs(curvatures) > tol.RIDGE())
    roots, turned = xp.sqrt(xp.abs(curvatures)), turn.T @ (axes / lengths[:, None])
    spread = xp.where(counts[:, None], turned / roots[:, None], 0) * scale[None]
    root = xp.where(counts[:, None], roots[:, None] * (turn.T @ (axes * lengths[:, None])), 0)
    flat = turned / xp.sqrt((turned**2).sum(axis=1, keepdims=True))
    flat = xp.where((~counts & ~is_apart)[:, None], flat, 0)
    flat = xp.concatenate([flat, xp.where(is_real[:, None], 0, axes)])
    downhill = xp.where(counts[0] & (curvatures[0] < 0), spread[0], 0)
    if problem.is_least_squares:
        is_seen = is_real & (values > tol.SENSITIVITY_ROUNDING())
        spread = xp.where(is_seen[:, None], directions / values[:, None], 0)
        flat = xp.where(is_seen[:, None], 0, axes)
    return Curvature(root / scale[None], spread, flat.T @ flat, downhill)


def tangled_groups(ridges: np.ndarray, least: float) -> list[list[int]]:
    """The entries that a projection onto ridges links, by shares above `least`."""
    linked = np.abs(ridges) > least**2
    groups: list[set[int]] = []
    for i in np.flatnonzero(np.diagonal(linked)):
        group = set(np.flatnonzero(linked[i] & np.diagonal(linked)).tolist())
        touching = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*touching)]
    return sorted(sorted(group) for group in groups)
