"""Go downhill with L-BFGS, on the unbounded scale."""

from typing import Any, NamedTuple

import numpy as np

from .factors import singular
from .flow import loop, namespace, pick
from .problem import Numbers, Point, Problem
from .scoring import damping

_MEMORY, _MOST_CUTS = 20, 25


class _Memory(NamedTuple):
    """The last place and gradient, and the latest changes `s` and `y` of both, newest first.

    optax has the same, but it would be compiled for each size, in a fifth of a small fit's time.
    """

    place: Numbers
    gradient: Numbers
    moves: Numbers
    changes: Numbers
    count: Numbers  # Of the changes, and -1 before the first place.

    def after(self, place: Numbers, gradient: Numbers) -> "_Memory":
        xp = namespace(place)
        moves = xp.concatenate([(place - self.place)[None], self.moves[:-1]])
        changes = xp.concatenate([(gradient - self.gradient)[None], self.changes[:-1]])
        return _Memory(place, gradient, moves, changes, xp.minimum(self.count + 1, _MEMORY))

    def ascent(self) -> Numbers:
        """The inverse Hessian times the gradient, by Nocedal's two loops."""
        xp, (_, gradient, s, y, count) = namespace(self.place), self
        products, square = (s * y).sum(axis=1), y[0] @ y[0]
        rho = (products != 0) / xp.where(products != 0, products, 1)
        places = xp.arange(_MEMORY)

        def back(state: tuple) -> tuple:
            i, q, alphas = state
            alpha = rho[i] * (s[i] @ q)
            return i + 1, q - alpha * y[i], xp.where(places == i, alpha, alphas)

        def forth(state: tuple) -> tuple:
            i, r = state
            return i - 1, r + (alphas[i] - rho[i] * (y[i] @ r)) * s[i]

        _, q, alphas = loop(lambda x: x[0] < count, back, (0 * count, gradient, 0 * rho))
        scale = xp.where(square > 0, products[0], 1) / xp.where(square > 0, square, 1)
        scale = xp.where(count > 0, scale, 1 / xp.maximum(xp.sqrt(gradient @ gradient), 1))
        return loop(lambda x: x[0] >= 0, forth, (count - 1, scale * q))[1]


class Chart:
    """Unbounded coordinates in which a step of one is a sensible step in every direction.

    Args:
        size: Such a step, in the user's units. It is cut to a factor of e near a bound.
    """

    def __init__(self, problem: Problem, x: Numbers, size: Numbers) -> None:
        self.problem, self._x, xp = problem, x, problem.xp
        self.unit = xp.where(problem.has_bound, xp.minimum(size / problem.slope(x), 1), size)
        self.origin = problem.bounds.unconstrain(x) / self.unit

    def place(self, z: Numbers) -> Numbers:
        problem = self.problem
        return problem.xp.where(problem.free, problem.bounds.constrain(z * self.unit), self._x)

    def __call__(self, z: Numbers) -> Point:
        return self.problem.at(self.place(z))

    def gradient(self, point: Point) -> Numbers:
        return point.gradient * self.problem.slope(point.x) * self.unit

    def longest(self, z: Numbers, direction: Numbers) -> Numbers:
        """The most of `direction` to take at once: far off, a solver may labour for minutes."""
        xp = self.problem.xp
        reach = xp.where(self.problem.has_bound, 3 / self.unit, xp.maximum(xp.abs(z), 3))
        return (reach / xp.abs(direction)).min()

    def whitening(self, point: Point) -> Numbers:
        """`W`, such that the damped Fisher information is the identity in `w`, for `z = W w`."""
        xp = self.problem.xp
        root = point.root * (self.problem.slope(point.x) * self.unit)[None]
        values, directions = singular(root)
        least = damping(directions @ self.gradient(point), values, 1.0)
        return directions.T / xp.sqrt(values**2 + xp.maximum(least, 0.01))[None]


class _State(NamedTuple):
    point: Point
    w: Numbers
    memory: _Memory
    direction: Numbers
    length: Numbers
    cuts: Numbers  # How often this step has been shortened.
    idle: Numbers
    taken: Numbers


def lbfgs(chart: Chart, start: Point, steps: Numbers, tolerance: float) -> tuple[Point, Numbers]:
    """Descend until three steps in a row gain under `tolerance`. Returns the steps taken too.

    If `start` has a Fisher information, that scales the search, whose first step is then one of
    scoring. Each turn of the loop evaluates once, so that a batch does not wait for line searches.
    """
    xp, problem = namespace(start.x), chart.problem
    whitening = None if start.root is None else chart.whitening(start)
    w, none = xp.zeros_like(start.x), xp.asarray(0)
    empty = xp.zeros((_MEMORY, len(w)), w.dtype)
    fresh = _Memory(w, w, empty, empty, none - 1)

    def to_chart(w: Numbers) -> Numbers:
        return w if whitening is None else whitening @ w

    def gradient(point: Point) -> Numbers:
        return chart.gradient(point) if whitening is None else chart.gradient(point) @ whitening

    def capped(w: Numbers, direction: Numbers, length: Numbers) -> Numbers:
        return xp.minimum(length, chart.longest(chart.origin + to_chart(w), to_chart(direction)))

    # Gradients are passed at about unit size, so that their squares fit in float32.
    size = xp.abs(gradient(start)).max()

    def turned(point: Point, w: Numbers, memory: Any, is_first: Numbers) -> tuple[Any, Numbers]:
        slope = gradient(point)
        memory = memory.after(w, slope / size)
        direction = -memory.ascent()
        steepest = -slope / (xp.abs(slope).max() if whitening is None else 1)
        is_down = slope @ direction < 0
        return pick(is_down, memory, fresh), xp.where(is_down & ~is_first, direction, steepest)

    def step(state: _State) -> _State:
        point, w, memory, direction, length, cuts, idle, taken = state
        trial = chart(chart.origin + to_chart(moved := w + length * direction))
        slope, rise = gradient(point) @ direction, trial.loss - point.loss
        parabola = xp.where(trial.ok, -slope * length / (2 * (rise - slope * length)), 0.25)
        is_lost = trial.ok & (-slope * length < problem.noise(point))
        shorter = state._replace(
            length=length * xp.clip(parabola, 0.1, 0.5),
            cuts=xp.where(is_lost, _MOST_CUTS, cuts + 1),
        )
        # Until the slope has eased, as Wolfe asks, the step goes on and teaches L-BFGS nothing.
        is_steep = (gradient(trial) @ direction < 0.9 * slope) & (cuts == 0)
        is_steep &= capped(moved, direction, 3 * length) > length
        memory, direction = pick(
            is_steep, (memory, direction), turned(trial, moved, memory, np.False_)
        )
        length = capped(moved, direction, xp.where(is_steep, 3 * length, 1))
        idle = xp.where(-rise < tolerance, idle + ~is_steep, 0)
        onward = _State(trial, moved, memory, direction, length, 0 * cuts, idle, taken + 1)
        return pick(rise <= 1e-4 * slope * state.length, onward, shorter)

    def goes_on(state: _State) -> Numbers:
        is_stuck = (state.cuts >= _MOST_CUTS) | ~state.point.gradient.any()
        return ~is_stuck & (state.idle < 3) & (state.taken < steps)

    memory, direction = turned(start, w, fresh, np.True_)
    first = start._replace(root=None), w, memory, direction, capped(w, direction, 1.0)
    end = loop(goes_on, step, _State(*first, none, none, none))
    return end.point, end.taken
