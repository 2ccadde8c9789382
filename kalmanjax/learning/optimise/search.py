"""Find a minimum, and judge it in the user's units, where a logarithm cannot hide a slope."""

import enum
from typing import NamedTuple

import numpy as np

from ... import tolerances as tol
from .curvature import Curvature, examine
from .descent import Chart, lbfgs
from .edges import at_bounds, lifted, look_at_edges, wander_together
from .flow import each_needed, loop, pick, when
from .problem import Numbers, Point, Problem
from .scoring import scoring

# A Hessian by differences costs two gradients for each entry.
MOST_ENTRIES_FOR_HESSIAN = 1000
MOST_STEPS, _MOST_NEWTON_STEPS, _SHORT_WAY, _FEW_ROUNDS = 1000, 12, 15, 4
# A fit still counts as converged if at most this share of its shared entries wander off.
_FEW = 0.1
# How far a saddle is left, in standard errors.
_OFF_SADDLE = (1, -1, 0.1, -0.1, 0.01, -0.01)
# The shares of Newton's step that are tried for a kink.
_TOWARDS_A_KINK = (0.3, 0.03, 0.003)


class End(enum.IntEnum):
    """How a search ended. An estimate may have wandered off at any of them."""

    CONVERGED = 0
    UNFINISHED = 1
    STALLED = 2
    SADDLE = 3
    ROUGH = 4
    INTERRUPTED = 5
    KINKED = 6


class Local(NamedTuple):
    """What is known of the entries at the end of a search."""

    scale: Numbers  # Each entry's standard error, were the others known.
    covariance: Numbers
    ridges: Numbers  # As in `Curvature`, with the entries that have no effect at all.
    pinned: Numbers
    wandered: Numbers


class Outcome(NamedTuple):
    x: Numbers
    loss: Numbers
    end: Numbers
    gain: Numbers = np.nan  # What a further step still promises.
    local: Local | None = None

    @property
    def is_settled(self) -> bool:
        """On the host: whether it is the minimum, as nearly as a rough loss can show one."""
        return self.end in (End.CONVERGED, End.ROUGH, End.KINKED)


def is_converged(outcome: Outcome, is_own: np.ndarray) -> Numbers:
    """A few entries may have wandered off, or some of those that series have for themselves."""
    if outcome.local is None:
        return outcome.end == End.CONVERGED
    away, size = outcome.local.wandered, len(is_own)
    are_few = ((away & ~is_own).sum() <= _FEW * size) & (2 * away.sum() < size)
    return (outcome.end == End.CONVERGED.value) & are_few


def _is_open(outcome: Outcome) -> Numbers:
    return (outcome.end != End.CONVERGED) & (outcome.end != End.KINKED)


def _polished(
    problem: Problem, point: Point, curvature: Curvature, scale: Numbers, may_move: Numbers
) -> tuple[Point, Numbers, Numbers]:
    """Newton steps for as long as they help, with the gains that the first and the next promise."""
    xp, noise = problem.xp, problem.noise(point)

    def take(state: tuple) -> tuple:
        point, step, gain, share, count = state
        trial = problem.at(point.x + share * step)
        next_step, next_gain = curvature.newton(problem, trial, scale)
        # Near the end the loss is too coarse to judge a step, but its gradient is not.
        slack = noise + tol.CONVERGED() * (gain < 10 * tol.CONVERGED())
        rise = trial.loss - point.loss
        is_better = (rise < -slack) | ((rise < slack) & (next_gain < gain))
        count = xp.where(xp.where(is_better, next_gain > gain / 2, gain < slack), 99, count + 1)
        onward = trial, next_step, next_gain, share, count
        return pick(is_better, onward, (point, step, gain, share / 4, count))

    step, first = curvature.newton(problem, point, scale)
    may_move |= first < 1
    state = point._replace(root=None), step, first, xp.asarray(1.0, float), xp.asarray(0)
    point, _, gain, _, _ = loop(
        lambda s: may_move & (s[2] > tol.CONVERGED() ** 3) & (s[4] < _MOST_NEWTON_STEPS),
        take,
        state,
    )
    return point, first, gain


def _judged(problem: Problem, point: Point, may_move: Numbers) -> tuple[Outcome, Numbers]:
    """The verdict on a point, once Newton has finished it, and the best place that was seen."""
    xp, edges, scale = problem.xp, look_at_edges(problem, point), problem.scale(point)
    on_bounds = xp.where(edges.pinned, at_bounds(problem, point), point.x)
    bare = point._replace(root=None)
    moved = when(edges.pinned.any(), lambda: problem.at(on_bounds), bare)
    point = pick(moved.loss < point.loss + tol.CONVERGED(), moved, bare)._replace(root=point.root)
    held = ~problem.free | edges.pinned | edges.inert | edges.wandered
    curvature = examine(problem, point, held)
    point, first_gain, gain = _polished(problem, point, curvature, scale, may_move)
    if problem.is_least_squares:
        curvature = curvature.of_least_squares_at(problem.at(point.x, root=True))
    covariance = curvature.spread.T @ curvature.spread

    is_saddle, shares = curvature.downhill.any(), xp.asarray(_OFF_SADDLE)
    places = point.x[None] + shares[:, None] * curvature.downhill[None]
    losses = each_needed(lambda i: problem.at(places[i]).loss, is_saddle & (shares != 0), np.inf)
    places = xp.concatenate([point.x[None], edges.x[None], places])
    gains = point.loss - xp.concatenate([xp.stack([point.loss, edges.loss]), losses])
    gain = xp.maximum(gain, gains.max())

    variances, distance = xp.diagonal(covariance), problem.from_edge(point.x)[0]
    is_loose = (xp.diagonal(curvature.ridges) > tol.ON_RIDGE() ** 2) | (variances > distance**2)
    wandered = edges.wandered | wander_together(problem, point, is_loose)
    ridges = curvature.ridges + xp.diag(xp.where(edges.inert, 1.0, 0.0))
    # After a long step the Hessian is out of date.
    is_flat = (gain < tol.CONVERGED()) & (first_gain < tol.CONVERGED())
    end = xp.where(is_flat, xp.where(is_saddle, End.SADDLE, End.CONVERGED), End.STALLED)
    local = Local(scale, covariance, ridges, edges.pinned, wandered)
    return Outcome(point.x, point.loss, end, gain, local), places[xp.argmax(gains)]


def _is_kinked(problem: Problem, point: Point) -> tuple[Numbers, Numbers]:
    """Whether the loss rises however short a step downhill is, near its least; and what the
    gradient promises."""
    xp, curvature = problem.xp, Curvature.of_information(problem, point, ~problem.free)
    step, gain = curvature.newton(problem, point, problem.scale(point))
    is_near = (gain > tol.CONVERGED()) & (gain < tol.NEAR_A_KINK)
    shares = xp.asarray(_TOWARDS_A_KINK)
    losses = each_needed(
        lambda i: problem.at(point.x + shares[i] * step).loss, is_near & (shares > 0), np.inf
    )
    return ((losses > point.loss) & (losses < np.inf)).all(), gain


def by_information(problem: Problem, point: Point) -> Local:
    """Where no Hessian exists, the Fisher information gives the covariance."""
    xp, edges = problem.xp, look_at_edges(problem, point)
    held = ~problem.free | edges.pinned | edges.inert | edges.wandered
    curvature = Curvature.of_information(problem, point, held)
    covariance = curvature.spread.T @ curvature.spread
    ridges = curvature.ridges + xp.diag(xp.where(edges.inert, 1.0, 0.0))
    return Local(problem.scale(point), covariance, ridges, edges.pinned, edges.wandered)


def _at_a_kink(problem: Problem, point: Point, gain: Numbers) -> tuple[Outcome, Numbers]:
    xp, local = problem.xp, by_information(problem, point)
    return Outcome(point.x, point.loss, xp.asarray(int(End.KINKED)), gain, local), point.x


class _Round(NamedTuple):
    x: Numbers
    outcome: Outcome
    steps: Numbers  # Those that are left.
    count: Numbers
    goes_on: Numbers


def _settled(problem: Problem, state: _Round, by_lbfgs: Numbers, bar: Numbers) -> _Round:
    """Rounds of descent, each checked and finished by Newton if it ends below `bar`."""
    xp, size = problem.xp, len(state.x)

    def take(state: _Round) -> _Round:
        x, last, steps, count, goes_on = state
        # A run of a batch that is done must not hold up the others.
        steps = xp.where(goes_on, steps, 0)
        point = problem.at(x, root=True)

        def descended() -> tuple[Point, Numbers]:
            chart = Chart(problem, point.x, problem.size(point))
            end, taken = lbfgs(chart, point, xp.minimum(steps, 10 + 2 * size), tol.HAND_OVER)
            return problem.at(end.x, root=True), taken

        point, taken = when(by_lbfgs & (count == 0) & (steps > 0), descended, (point, 0 * steps))
        most = xp.minimum(steps - taken, 30 + 10 * size)
        point, more = scoring(problem, point, most, tol.CONVERGED() / 100)
        steps, is_worthy = steps - taken - more, goes_on & (point.loss < bar)
        found, is_smooth = (last, point.x), is_worthy
        if problem.has_effects:
            is_kinked, gain = _is_kinked(problem, point)
            found = when(is_worthy & is_kinked, lambda: _at_a_kink(problem, point, gain), found)
            is_smooth &= ~is_kinked
        outcome, x = when(is_smooth, lambda: _judged(problem, point, steps > 0), found)
        gained = xp.where(count == 0, np.inf, last.loss - outcome.loss)
        is_open = _is_open(outcome)
        outcome = outcome._replace(
            end=xp.where(is_open & (steps <= 0), End.UNFINISHED, outcome.end)
        )
        # Where a model fits exactly, rounds could go on gaining what is only rounding.
        least = tol.CONVERGED() / 10 + xp.where(count < _FEW_ROUNDS, 0, problem.noise(point))
        goes_on = is_worthy & is_open & (gained > least) & (steps > 0)
        return _Round(x, outcome, steps - goes_on, count + 1, goes_on)

    return loop(lambda state: state.goes_on, take, state)


def search(problem: Problem, steps: Numbers, is_hasty: Numbers = np.False_) -> Outcome:
    """Search from the problem's start, in at most `steps` steps of descent.

    L-BFGS comes first, or scoring where its information is good and costs nothing. If the way is
    long or the end is odd, the other gets a try from the start. A bound can be a local optimum, so
    one more try begins inside. A hasty search is the same where all that is needless, and
    elsewhere ends as unfinished.
    """
    xp, start = problem.xp, problem.inside(problem.start)
    size, none = len(start), xp.zeros(len(start), bool)
    local = Local(xp.ones_like(start), xp.zeros((size, size)), xp.zeros((size, size)), none, none)
    inf, short = xp.asarray(np.inf, float), _SHORT_WAY + size
    steps = xp.where(is_hasty, xp.minimum(steps, short), steps)
    nowhere = Outcome(start, inf, xp.asarray(int(End.STALLED)), inf * np.nan, local)

    def attempt(state: tuple[Outcome, Numbers, Numbers]) -> tuple[Outcome, Numbers, Numbers]:
        best, left, number = state
        local = best.local
        assert local is not None
        is_idle = xp.diagonal(local.ridges) > 1 - tol.ON_RIDGE()
        is_odd = _is_open(best) | local.wandered.any() | local.ridges.any()
        # With random effects, scoring is slow to finish however plain the way is.
        is_odd |= (steps - left > short) & (not problem.has_effects)
        # Entries that have no effect may have one together, as `a b` has. Equal ones would tie.
        nudge = 0.01 * local.scale * (1 + xp.arange(size) / size)
        lift = xp.where(local.pinned, 10 * local.scale, xp.where(is_idle, nudge, 0))
        x = xp.where(number == 2, lifted(problem, best.x, lift), start)
        needed = (left > 0) & xp.where(number == 1, is_odd, (number == 2) & lift.any())
        gives_up = is_hasty & (needed | (left <= 0))
        best = best._replace(end=xp.where(gives_up, End.UNFINISHED, best.end))
        first = _Round(x, nowhere, left, 0 * number, (number == 0) | (needed & ~is_hasty))
        bar = best.loss + xp.where(best.end == End.CONVERGED, -100, 1) * tol.CONVERGED()
        found = _settled(problem, first, (number == 1) == problem.scores_first, bar)
        return pick(found.outcome.loss < bar, found.outcome, best), found.steps, number + 1

    first = nowhere, xp.asarray(steps), xp.asarray(0)
    return loop(lambda state: state[2] < 3, attempt, first)[0]


def search_without_hessian(problem: Problem, size: Numbers, steps: Numbers) -> Outcome:
    """For a network, or very many unknowns. `size` is a sensible step for each entry."""
    xp, point = problem.xp, problem.at(problem.start, root=problem.is_least_squares)
    if problem.is_least_squares:
        point, taken = scoring(problem, point, steps, tol.CONVERGED() / 100)
    else:
        point, taken = lbfgs(Chart(problem, point.x, size), point, steps, tol.CONVERGED() / 100)
    # A few steps of L-BFGS tell whether more is to be had, and one step off each bound whether a
    # logarithm hides a slope.
    point, inward = point._replace(root=None), problem.from_edge(point.x)[1]
    hidden = xp.where(problem.has_bound & (inward * point.gradient < 0), inward, 0)
    off = problem.at(point.x + hidden * xp.minimum(size, 0.1 / xp.abs(point.gradient)))
    further = lbfgs(Chart(problem, point.x, size), point, 10, 0)[0]
    gain = point.loss - xp.minimum(further.loss, off.loss)
    stopped = xp.where(taken >= steps, End.UNFINISHED, End.STALLED)
    end = xp.where(gain < 10 * tol.CONVERGED(), End.CONVERGED, stopped)
    return Outcome(point.x, point.loss, end, gain)
