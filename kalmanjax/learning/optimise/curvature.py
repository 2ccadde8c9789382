"""The shape of the loss around a point, in the user's units, from differences of its gradient.

An autodiff Hessian would cost more to compile than the whole search costs to run.
"""

import dataclasses

import numpy as np

from ... import tolerances as tol
from ..unknowns import Mask, Matrix, Vector, nearest_bound
from .host import HostObjective, Point


def _moved(objective: HostObjective, point: Point, i: int, step: float) -> Point:
    x = point.x.copy()
    x[i] += step
    return objective(x)


def probe(
    objective: HostObjective, point: Point, i: int, guess: float
) -> tuple[float, Point | None]:
    """The standard error of entry `i` with the others held, and a point a small part of it away.

    Without any curvature, the result is the entry's own size.
    """
    fraction, x = tol.CURVATURE_STEP(), point.x[i]
    side = nearest_bound(objective.bounds, point.x)[1][i]
    shortest, longest = tol.LOSS_ROUNDING() * abs(x), (objective.upper[i] - objective.lower[i]) / 5
    step, found = fraction * guess, None
    for _ in range(14):
        step = min(max(step, shortest), longest)
        near = _moved(objective, point, i, side * step)
        if not near.ok:
            longest = step = step / 30
            if found is None:
                side = -side if nearest_bound(objective.bounds, point.x)[0][i] > 2 * step else side
            continue
        size = np.sqrt(abs((near.gradient[i] - point.gradient[i]) * (near.x[i] - x))) / fraction
        found = (step / fraction, near) if size > 0 else found
        if 0.3 < size < 3 or (size < 1 and step >= longest) or (size > 1 and step <= shortest):
            if size > 0:
                return step / fraction / (size if size > 0.3 else 1), near
            break
        # Bisection takes over where the curvature is far from constant.
        shortest, longest = (shortest, step / 2) if size > 1 else (2 * step, longest)
        step = step / max(size, 1e-4)
        if shortest > 0 and np.isfinite(longest) and not shortest < step < longest:
            step = np.sqrt(shortest * longest)
    return found or (min(abs(x) or 1.0, objective.upper[i] - objective.lower[i]), None)


def _column(objective: HostObjective, point: Point, i: int, near: Point) -> Vector:
    """The Hessian's column, to second order. It is one-sided at a bound or a failure."""
    a = near.x[i] - point.x[i]
    fits = objective.lower[i] < point.x[i] - 2 * a < objective.upper[i]
    for step in (-a, 2 * a) if fits else (2 * a,):
        other = _moved(objective, point, i, step)
        b = other.x[i] - point.x[i]
        if other.ok and b not in (0, a):
            first, second = near.gradient - point.gradient, other.gradient - point.gradient
            return (first * b / a - second * a / b) / (b - a)
    return (near.gradient - point.gradient) / a


def _confirmed(objective: HostObjective, point: Point, direction: Vector, curvature: float) -> bool:
    """Whether a small curvature holds over longer steps. That along a ridge does not."""
    if abs(curvature) < 1e3 * tol.EPSILON() * tol.CURVATURE_STEP():
        return False
    for length in (
        np.array([1, 1 / 3]) * min(20 * tol.CURVATURE_STEP(), 0.3) / np.sqrt(abs(curvature))
    ):
        ends = []
        for x in (point.x - length * direction, point.x + length * direction):
            end = objective(x) if np.all((objective.lower < x) & (x < objective.upper)) else point
            ends.append(end if end.ok else point)
        span = length * sum(end is not point for end in ends)
        change = (ends[1].gradient - ends[0].gradient) @ direction
        if span == 0 or not 0.4 < change / span / curvature < 2.5:
            return False
    return True


def tangled_groups(ridges: Matrix, least: float) -> list[list[int]]:
    """The entries that the orthonormal columns of `ridges` link, by shares above `least`."""
    linked = np.abs(ridges @ ridges.T) > least**2
    groups: list[set[int]] = []
    for i in np.flatnonzero(np.diagonal(linked)):
        group = set(np.flatnonzero(linked[i] & np.diagonal(linked)).tolist())
        touching = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*touching)]
    return sorted(sorted(group) for group in groups)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """The Hessian of the entries that are off their bounds, as eigenvalues of its scaled form."""

    point: Point
    scale: Vector  # Each entry's standard error, were the others known.
    pinned: Mask  # The entries that the loss presses against a bound.
    inert: Mask  # The entries that show no curvature at all.
    values: Vector
    vectors: Matrix
    ridge: Mask  # The eigenvalues that cannot be told from zero.

    @property
    def downhill(self) -> Vector | None:
        """A direction of negative curvature, if this is a saddle."""
        negative = np.flatnonzero((self.values < 0) & ~self.ridge)
        return self.directions()[:, negative[0]] if negative.size else None

    def directions(self) -> Matrix:
        """The eigenvectors in the user's units, as columns."""
        directions = np.zeros((len(self.scale), len(self.values)))
        directions[~self.pinned] = self.vectors
        return directions * self.scale[:, None]

    def covariance(self) -> Matrix:
        """The inverse Hessian. Nothing varies along a ridge or at a bound."""
        columns = self.directions()[:, ~self.ridge]
        return columns / self.values[~self.ridge] @ columns.T

    def tangled(self) -> list[list[int]]:
        """The groups of entries that can move together without changing the loss."""
        along = self.directions()[:, self.ridge] / self.scale[:, None]
        return tangled_groups(along, 2 * tol.CURVATURE_STEP())

    def newton(self, objective: HostObjective, point: Point) -> tuple[Vector, float]:
        """The best step from `point` within the bounds, and the gain that it promises."""
        distance, inward = nearest_bound(objective.bounds, point.x)
        # A bound is approached until nothing more is to be gained, but never touched.
        gap = np.minimum(distance, 1e-10 * np.minimum(self.scale, 1 / np.abs(point.gradient)))
        step, rest = np.where(self.pinned, inward * (gap - distance), 0), ~self.pinned
        gain = abs(point.gradient @ step)
        if rest.any():
            scale, x = self.scale[rest], point.x[rest]
            roots = np.sqrt(np.where(self.ridge, 1, np.abs(self.values)))
            matrix = roots[:, None] * self.vectors.T
            target = -self.vectors.T @ (point.gradient[rest] * scale) / roots
            room = 1 - tol.AT_BOUND
            box = [room * (end[rest] - x) / scale for end in (objective.lower, objective.upper)]
            scaled = self.vectors @ (target / roots)
            if np.any((scaled < box[0]) | (scaled > box[1])):
                # Imported here, since that takes as long as the search of a small fit.
                from scipy.optimize import lsq_linear

                scaled = lsq_linear(matrix, target, box, "bvls").x
            fitted = matrix @ scaled
            step[rest], gain = scaled * scale, gain + fitted @ (target - fitted / 2)
        return step, float(gain)


def examine(objective: HostObjective, point: Point, guess: Vector) -> Curvature:
    """The curvature at `point`. `guess` is a rough size for each standard error."""
    size = len(point.x)
    hessian = objective.information(point.x)
    is_exact = hessian is not None
    if hessian is None:
        hessian, scale = np.zeros((size, size)), np.zeros(size)
        for i in range(size):
            scale[i], near = probe(objective, point, i, guess[i])
            near = near or _moved(objective, point, i, tol.CURVATURE_STEP() * scale[i])
            if near.ok and near.x[i] != point.x[i]:
                hessian[i] = _column(objective, point, i, near)
        hessian = (hessian + hessian.T) / 2
    else:
        scale = np.where(point.x != 0, np.abs(point.x), 1)
    diagonal = np.abs(np.diagonal(hessian))
    inert = diagonal == 0
    reach = np.where(inert, scale, 1 / np.sqrt(diagonal))
    # A loss that is nearly straight in an entry says nothing of that entry's size.
    scale = reach if is_exact else np.minimum(reach, 1e3 * scale)
    distance, inward = nearest_bound(objective.bounds, point.x)
    pressure = inward * point.gradient * scale
    pinned = distance < np.minimum(0.01, pressure) * scale
    pinned &= pressure > tol.CURVATURE_STEP() ** 2
    scaled = (hessian * scale[:, None] * scale[None])[np.ix_(~pinned, ~pinned)]
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
    suspects = np.abs(values) < tol.SUSPECT_CURVATURE
    found = Curvature(point, scale, pinned, inert, values, vectors, suspects)
    if is_exact:
        return dataclasses.replace(found, ridge=values < max(tol.RIDGE, 10 * tol.EXACT_FIT()))
    ridge = [
        suspect and not _confirmed(objective, point, direction, value)
        for suspect, direction, value in zip(found.ridge, found.directions().T, values, strict=True)
    ]
    return dataclasses.replace(found, ridge=np.array(ridge, bool))


def runaways(objective: HostObjective, local: Curvature, start: Vector) -> list[int]:
    """The entries along which the loss only levels off, so that the optimum is at infinity."""
    point, found = local.point, []
    for i in range(len(start)):
        side = np.sign(point.x[i] - start[i])
        far = abs(point.x[i] - start[i]) > abs(start[i]) > 0 or start[i] == 0
        if side == 0 or np.isfinite(objective.upper[i] if side > 0 else objective.lower[i]):
            continue
        if local.inert[i] and (not far or np.delete(local.pinned, i).any()):
            continue
        beyond = _moved(objective, point, i, side * max(local.scale[i], abs(point.x[i] - start[i])))
        if beyond.loss < point.loss + tol.LEVELS_OFF:
            found.append(int(i))
    return found
