"""Fisher scoring in a trust region, which for least squares is Levenberg-Marquardt."""

from typing import NamedTuple

import numpy as np

from ... import tolerances as tol
from .factors import singular
from .flow import loop, namespace, pick
from .problem import Numbers, Point, Problem, column_norms

# In sizes of an entry. Far off, a solver may labour for minutes.
_SHORT, _FIRST_RADIUS, _LONGEST = 1e-3, 0.1, 3.0
# An entry within this many standard errors of its bound may go nearly all the way in one step.
_NEAR_BOUND, _OF_THE_WAY = 3.0, 0.999
_MOST_PASSES, _CORRECTION = 20, 0.2


def damping(slopes: Numbers, values: Numbers, radius: Numbers) -> Numbers:
    """The least `l >= 0` that keeps each `slope / (value^2 + l)` within `radius`."""
    xp = namespace(slopes)
    return xp.maximum((xp.abs(slopes) / radius - values**2).max(), 0)


def bounded_step(
    root: Numbers, gradient: Numbers, room: tuple[Numbers, Numbers], radius: Numbers
) -> tuple[Numbers, Numbers, Numbers]:
    """The best step `s` for the model `g s + |U s|^2 / 2`, its gain, and whether it was damped.

    With `U = A diag(d) V^T`, the step is `-V (d^2 + l)^-1 V^T g`, so `U^T U` is never formed. An
    entry that would leave its `room` stays at the end of it, and the others are found again.
    """
    xp, (low, high) = namespace(gradient), room

    def solve(state: tuple) -> tuple:
        step, stays, _, _, passes = state
        rest = gradient + root.T @ (root @ xp.where(stays, step, 0))
        values, directions = singular(xp.where(stays[None], 0, root))
        top, counts = values[0], values > tol.SENSITIVITY_ROUNDING() * values[0]
        slopes = xp.where(counts, directions @ xp.where(stays, 0, rest) / top / top, 0)
        values = xp.where(counts, values / top, 1)
        damped = damping(slopes, values, radius)
        change = xp.where(stays, 0, -(slopes / (values**2 + damped)) @ directions - step)
        end = xp.where(change < 0, low, high)
        share = xp.where(change != 0, (end - step) / change, np.inf)
        hits = (share < 1) & (share <= 2 * share.min() + 1 - _OF_THE_WAY)
        step = xp.where(hits, end, step + xp.minimum(share.min(), 1) * change)
        return step, stays | hits, damped > 0, hits.any(), passes + 1

    downhill = xp.where(gradient > 0, low, high)
    is_pressed = (gradient != 0) & (xp.abs(downhill) * column_norms(root) < 0.01)
    first = xp.where(is_pressed, xp.clip(downhill, -radius, radius), 0)
    state = first, is_pressed, np.False_, xp.asarray(True), 0
    step, _, is_damped, _, _ = loop(lambda s: s[3] & (s[4] < _MOST_PASSES), solve, state)
    return step, -gradient @ step - ((root @ step) ** 2).sum() / 2, is_damped


class _Plan(NamedTuple):
    x: Numbers
    length: Numbers  # Of the step, in sizes of an entry.
    promised: Numbers
    is_damped: Numbers


def _planned(problem: Problem, point: Point, radius: Numbers) -> _Plan:
    xp, x, bounds = problem.xp, point.x, problem.bounds
    (distance, inward), scale = problem.from_edge(x), problem.scale(point)
    # A logarithm would trap an entry that has come too close to its bound.
    lift = xp.minimum(scale, problem.from_edge(problem.start)[0])
    reach = xp.where(inward * point.gradient < 0, xp.maximum(distance, lift), distance)
    size = problem.size(point)
    unit = xp.where(problem.has_bound, xp.minimum(reach, xp.maximum(size, scale)), size)
    # Far from its bound an entry moves on a log scale. Scoring is exact for a variance as it is.
    is_logged = problem.has_bound & (distance > _NEAR_BOUND * scale) & ~problem.is_variance
    low, high = (
        xp.where(is_logged & (inward == side), -side * np.inf, _OF_THE_WAY * (end - x) / unit)
        for side, end in ((1, bounds.lower), (-1, bounds.upper))
    )
    step, promised, is_damped = bounded_step(
        point.root * unit[None], point.gradient * unit, (low, high), radius
    )
    logged = inward * distance * xp.expm1(inward * step * unit / distance)
    x = x + xp.where(problem.free, xp.where(is_logged, logged, step * unit), 0)
    return _Plan(x, xp.abs(step).max(), promised, is_damped)


class _State(NamedTuple):
    point: Point
    step: _Plan  # From `point`.
    next: _Plan  # That step, or its correction.
    is_correction: Numbers
    radius: Numbers
    idle: Numbers
    taken: Numbers


def scoring(
    problem: Problem, start: Point, steps: Numbers, tolerance: float
) -> tuple[Point, Numbers]:
    """Descend until steps gain under `tolerance`. Returns the number that it took too.

    A long step leaves a curved valley. So before a poor one is judged, a short second step may
    take it back to the floor.
    """
    xp = problem.xp

    def goes_on(state: _State) -> Numbers:
        # Under a noise that is held far too high, a long step may promise next to nothing.
        least = xp.where(state.step.length < _SHORT, tolerance, problem.noise(state.point))
        is_done = ~state.step.is_damped & (xp.abs(state.step.promised) < least)
        return ~is_done & (state.idle < 3) & (state.taken < steps) & (state.radius > tol.EPSILON())

    def turn(state: _State) -> _State:
        point, plan = state[:2]
        trial, noise = problem.at(state.next.x, root=True), problem.noise(point)
        gain = point.loss - trial.loss
        is_taken = (gain > 0) | ((xp.abs(plan.promised) < noise) & (gain > -noise))
        is_good = (gain > 0.7 * plan.promised) & (gain > noise)
        radius = xp.where(is_good, xp.maximum(state.radius, 2 * plan.length), state.radius)
        shorter = xp.fmin(state.radius, plan.length) / xp.where(is_taken, 2, 4)
        radius = xp.where(is_taken & (gain > 0.25 * plan.promised - noise), radius, shorter)
        radius, point = xp.minimum(radius, _LONGEST), pick(is_taken, trial, point)
        is_idle = (xp.maximum(gain, xp.abs(plan.promised)) < tolerance) & ~is_good
        idle, taken = xp.where(is_idle, state.idle + 1, 0), state.taken + is_taken

        corrects = ~state.is_correction & trial.ok & ~is_good & (plan.promised > 10 * noise)
        corrects &= ~is_taken | plan.is_damped
        origin, reach = pick(corrects, (trial, _CORRECTION * plan.length), (point, radius))
        onward = _planned(problem, origin, reach)
        corrected = state._replace(next=onward, is_correction=corrects)
        return pick(
            corrects, corrected, _State(point, onward, onward, corrects, radius, idle, taken)
        )

    radius, none = xp.asarray(_FIRST_RADIUS, float), xp.asarray(0)
    plan = _planned(problem, start, radius)
    end = loop(goes_on, turn, _State(start, plan, plan, np.False_, radius, none, none))
    return end.point, end.taken
