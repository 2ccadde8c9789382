"""Find a minimum, and judge it in the user's units, where a logarithm cannot hide a slope."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ... import tolerances as tol
from ..unknowns import Mask, Vector, nearest_bound
from .curvature import Curvature, examine, probe, runaways
from .descent import Following, is_rough, lbfgs, simplex
from .host import Chart, HostObjective, Point
from .minimise import MOST_ENTRIES_FOR_HESSIAN

Descent = Callable[[Chart, Point, int, float], tuple[Point, int]]


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Where a search ended."""

    point: Point
    # `converged`, `unfinished`, `stalled`, `saddle`, `wandered`, `rough` or `interrupted`.
    verdict: str
    local: Curvature | None = None
    gain: float = np.nan  # What a Newton step still promises.
    runaways: tuple[int, ...] = ()  # The entries that have no finite optimum.


def first_sizes(objective: HostObjective, point: Point, weights: Mask) -> Vector:
    """A sensible step for each entry: its own size, or for a zero its standard error."""
    size = np.where(weights, 1, np.abs(point.x))
    both = np.isfinite(objective.lower) & np.isfinite(objective.upper)
    size = np.where(both & (size == 0), objective.upper - objective.lower, size)
    for i in np.flatnonzero(size == 0).tolist():
        size[i] = probe(objective, point, i, 1.0)[0] if len(size) <= MOST_ENTRIES_FOR_HESSIAN else 1
    return size


def polish(objective: HostObjective, local: Curvature) -> Curvature:
    """Take Newton steps for as long as they help."""
    for _ in range(6):
        point = local.point
        step, gain = local.newton(objective, point)
        first_gain = gain
        for _ in range(8):
            if gain < tol.CONVERGED() ** 3:
                break
            # Near the end the loss is too coarse to judge a step, but its gradient is not.
            slack = objective.noise(point.loss) + tol.CONVERGED() * (gain < 10 * tol.CONVERGED())
            trials = (objective(point.x + part * step) for part in (1, 0.5, 0.1, 0.01))
            trial = next((p for p in trials if p.loss < point.loss + slack), None)
            if trial is None:
                break
            next_step, next_gain = local.newton(objective, trial)
            if next_gain >= gain and trial.loss >= point.loss - slack:
                break
            point, step, gain, slow = trial, next_step, next_gain, next_gain > gain / 4
            if slow:
                break
        if point is local.point:
            return local
        if first_gain < tol.CONVERGED() / 100 and not local.ridge.any():
            return dataclasses.replace(local, point=point)
        local = examine(objective, point, local.scale)
        if local.newton(objective, point)[1] > max(1, first_gain / 2):
            break
    return local


def _lifted(objective: HostObjective, local: Curvature, which: Mask, distance: float) -> Point:
    """The point with some entries moved off their bounds, by so many standard errors."""
    point = local.point
    lift = np.minimum(distance * local.scale, (objective.upper - objective.lower) / 4)
    inward = nearest_bound(objective.bounds, point.x)[1]
    lifted = objective(point.x + np.where(which, inward * lift, 0))
    return lifted if lifted.ok else point


def _restart(objective: HostObjective, local: Curvature) -> Point:
    """Where to go on from a point that is no minimum, although the descent has stopped."""
    point = local.point
    distance, inward = nearest_bound(objective.bounds, point.x)
    stuck = (distance < 0.1 * local.scale) & (inward * point.gradient < 0)
    if stuck.any():
        return _lifted(objective, local, stuck, 0.5)
    if (downhill := local.downhill) is not None:
        trials = [objective(point.x + part * downhill) for part in (1, -1, 0.1, -0.1, 0.01, -0.01)]
        return min(point, *trials, key=lambda p: p.loss)
    return point


class Search:
    """Rounds of descent on the unbounded scale, each checked and finished on the user's.

    Args:
        descend: The optimiser. A user's own is helped by Newton steps only near the end.
        steps: The most steps of descent, over all rounds.
        weights: The entries that are a network's weights. With any, no Hessian is formed.
        is_random: Whether the loss may be rough.
    """

    def __init__(
        self, objective: HostObjective, descend: Descent, steps: int, weights: Mask, is_random: bool
    ) -> None:
        self.objective, self.descend, self.steps = objective, descend, steps
        self.weights, self.is_random = weights, is_random
        self.is_helped = not isinstance(descend, Following)

    def run(self, start: Point, size: Vector | None = None) -> Outcome:
        """Search from `start`, and also look inside each bound that is reached."""
        objective = self.objective
        size = first_sizes(objective, start, self.weights) if size is None else size
        if self.weights.any() or len(size) > MOST_ENTRIES_FOR_HESSIAN:
            return self._without_hessian(start, size)
        outcome = self._settle(start, size)
        local = outcome.local
        if local is not None and local.pinned.any() and self.steps > 0:
            # A bound can be a local optimum, with a better one further inside.
            point = self._descend(_lifted(objective, local, local.pinned, 10), local.scale)
            if point.loss < outcome.point.loss - 100 * tol.CONVERGED():
                outcome = self._settle(point, local.scale)
        if outcome.local is not None and outcome.verdict != "unfinished":
            away = tuple(runaways(objective, outcome.local, start.x))
            if away:
                return dataclasses.replace(outcome, verdict="wandered", runaways=away)
        return outcome

    def _descend(self, point: Point, size: Vector) -> Point:
        # A fresh look at the curvature helps L-BFGS more than further steps with a poor scale.
        steps = min(self.steps, 100 + 10 * len(size)) if self.is_helped else self.steps
        chart = Chart(self.objective, point.x, size)
        point, taken = self.descend(chart, point, steps, tol.CONVERGED())
        self.steps -= taken
        return point

    def _settle(self, point: Point, size: Vector) -> Outcome:
        objective, best = self.objective, None
        for _ in range(12):
            point = self._descend(point, size)
            if self.is_random and best is None:
                chart = Chart(objective, point.x, np.maximum(size, np.abs(point.x)))
                if is_rough(chart, point):
                    helped = self.is_helped and self.steps > 0
                    return Outcome(simplex(chart, point, self.steps) if helped else point, "rough")
            guess = np.minimum(size, objective.slope(point.x) + size / 1e3)
            local = examine(objective, point, guess)
            if local.newton(objective, point)[1] < 1 or (self.is_helped and self.steps > 0):
                local = polish(objective, local)
            point, size = local.point, local.scale
            if not np.all(size > 0):
                # The curvature has overflowed, as it does where a likelihood has no maximum.
                return Outcome(point, "stalled")
            gain = local.newton(objective, point)[1]
            as_good = best is None or point.loss < best.point.loss + 100 * tol.CONVERGED()
            if gain < tol.CONVERGED() and local.downhill is None and as_good:
                return Outcome(point, "converged", local, gain)
            if best is not None and point.loss > best.point.loss - tol.CONVERGED():
                break
            verdict = "saddle" if gain < tol.CONVERGED() else "stalled"
            best = Outcome(point, verdict, local, gain)
            if self.steps <= 0:
                return dataclasses.replace(best, verdict="unfinished")
            point = _restart(objective, local)
        assert best is not None
        return best

    def _without_hessian(self, start: Point, size: Vector) -> Outcome:
        chart = Chart(self.objective, start.x, size)
        point, taken = self.descend(chart, start, self.steps, tol.CONVERGED() / 100)
        chart = Chart(self.objective, point.x, size)
        if self.is_random:
            return Outcome(point, "rough")
        # A few steps of L-BFGS tell whether more is to be had, and one step off each bound
        # whether a logarithm hides a slope.
        distance, inward = nearest_bound(self.objective.bounds, point.x)
        hidden = np.where(np.isfinite(distance) & (inward * point.gradient < 0), inward, 0)
        off = self.objective(point.x + hidden * np.minimum(size, 0.1 / np.abs(point.gradient)))
        gain = point.loss - min(lbfgs(chart, point, 10, 0)[0].loss, off.loss)
        stopped = "unfinished" if taken >= self.steps else "stalled"
        return Outcome(point, "converged" if gain < 10 * tol.CONVERGED() else stopped, None, gain)
