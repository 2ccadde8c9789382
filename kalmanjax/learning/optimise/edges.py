"""Entries that have next to no effect: at a bound, on a plateau, or on the way to infinity.

Derivatives cannot tell these apart, so the loss is tried far away on either side.
"""

from typing import NamedTuple

import numpy as np

from ... import tolerances as tol
from .flow import each_needed, when
from .problem import Numbers, Point, Problem

# Multiples of an entry's distance from its bound, or from zero.
_NEARER, _FARTHER = (0.3, 0.03), 30.0
# How near a bound an entry is put, in standard errors. The bound itself may be singular.
_GAP = 1e-10


class Edges(NamedTuple):
    """A mask for each kind of entry, and the best place that was tried."""

    pinned: Numbers
    inert: Numbers  # The loss does not depend on it.
    wandered: Numbers
    x: Numbers
    loss: Numbers


def lifted(problem: Problem, x: Numbers, lift: Numbers) -> Numbers:
    """`x`, that much farther from its bound or from zero, but not near the other bound."""
    width = problem.bounds.upper - problem.bounds.lower
    return x + problem.from_edge(x)[1] * problem.xp.minimum(lift, width / 4)


def at_bounds(problem: Problem, point: Point) -> Numbers:
    """Each entry as near to its bound, or to zero, as makes any difference."""
    distance, inward = problem.from_edge(point.x)
    nearest = problem.xp.minimum(distance, problem.from_edge(problem.inside(problem.start))[0])
    gap = problem.xp.minimum(_GAP * problem.scale(point), nearest / _FARTHER**2)
    return point.x + inward * (gap - distance)


def _is_far(problem: Problem, x: Numbers, times: float) -> Numbers:
    return problem.from_edge(x)[0] > times * problem.from_edge(problem.start)[0]


def _is_open(problem: Problem) -> Numbers:
    return problem.xp.isinf(problem.bounds.upper - problem.bounds.lower)


def look_at_edges(problem: Problem, point: Point) -> Edges:
    xp, x, scale = problem.xp, point.x, problem.scale(point)
    (distance, inward), entries = problem.from_edge(x), xp.arange(len(x))
    is_faint = problem.free & (distance * point.sharpness < tol.FAINT())
    lifts = ((_FARTHER - 1) * distance, 0.01 * scale, 0.5 * scale)
    trials = xp.stack(
        [at_bounds(problem, point), *[x + inward * (share - 1) * distance for share in _NEARER]]
        + [lifted(problem, x, lift) for lift in lifts]
        + [problem.start]
    )

    def place(trial: Numbers) -> Numbers:
        return xp.where(entries == trial % len(x), trials[trial // len(x)], x)

    needed = xp.tile(is_faint, len(trials))
    losses = each_needed(lambda trial: problem.at(place(trial)).loss, needed, np.inf)
    rises = (losses - point.loss).reshape(trials.shape)
    is_level_within = rises[0] < tol.CONVERGED()
    is_level_beyond = xp.abs(rises[3]) < tol.LEVELS_OFF()
    matters = ((rises > tol.LEVELS_OFF()) & (rises < np.inf)).any(axis=0)
    inert = is_faint & ~matters & is_level_beyond
    pinned = problem.has_bound & is_level_within & ~inert
    levels_off = ~is_level_within & is_level_beyond & ~inert
    has_left = _is_open(problem) & ((point.sharpness > 0) | _is_far(problem, x, 2))
    best = xp.argmin(losses)
    inert |= levels_off & ~has_left
    return Edges(pinned, inert, levels_off & has_left, place(best), losses[best])


def wander_together(problem: Problem, point: Point, is_loose: Numbers) -> Numbers:
    """Those of the ill-determined entries that run away in proportion, as in `a x / (K + x)`."""
    xp, (distance, _) = problem.xp, problem.from_edge(point.x)
    away = is_loose & _is_open(problem) & _is_far(problem, point.x, _FARTHER)
    beyond = xp.where(away, lifted(problem, point.x, (_FARTHER - 1) * distance), point.x)
    loss = when(away.sum() > 1, lambda: problem.at(beyond).loss, point.loss + np.inf)
    return away & (xp.abs(loss - point.loss) < tol.LEVELS_OFF())
