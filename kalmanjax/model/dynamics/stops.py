"""Stop at a switch or an event, and cross it.

A trial step that ends past an edge is not taken, but shows where to aim. On arrival the solver
takes steps of no length, which only derivatives notice: two of Newton's method, after which the
time of the stop has its derivatives up to the third, then the crossing, and one step that gives
the time back. So a stop is differentiated by the same code as any step.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...linalg import all_finite, divide
from ..status import Code, Status, fails, first_failure
from .bundle import Bundle
from .equation import Equation, State, generic_direction
from .switches import Modes

# Between steps: 0, or the steps of no length that are left. The crossing comes before the last.
NEWTON, CROSSING, RETURN = 3, 2, 1
# Where in a step the levels are checked. No period is likely to hide from all three.
_SHARES = (0.2360679775, 0.5352016, 0.8284271247)
# A level must clear its edges by this many times its misfit from a cubic.
_MARGIN = 64.0
_FAR = 2.0
# So many hurried stops in a row, beyond those that may coincide, will not end.
_MOST_HURRIED = 64

# For each path and each switch, one entry for its lower edge and one for its upper.
Edges = Float[Array, "paths m 2"]


class Watch(NamedTuple):
    """The state of the search.

    Attributes:
        distance: For an edge that a trial has crossed, the step to take towards it. Else `inf`.
        target: The edges that are being crossed.
        last: When the last stop was.
        hurried: How many stops in a row have come too soon to ever end.
        total: How many stops the state has caused in all.
    """

    modes: Float[Array, "paths m"]
    distance: Edges
    target: Bool[Array, "paths m 2"]
    phase: Int[Array, ""]
    last: Float[Array, ""]
    hurried: Int[Array, ""]
    total: Int[Array, ""]


class Place(NamedTuple):
    """How far the paths are inside each edge, how that changes, and how far it may be rounding."""

    paths: Float[Array, "paths n"]
    drifts: Float[Array, "paths n"]
    clearance: Edges
    slope: Edges
    slack: Edges


def _first(flags: Bool[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return flags & (jnp.cumsum(flags.ravel().astype(jnp.int32)) == 1).reshape(flags.shape)


def _picked(flags: Array, values: Array) -> Array:
    return jnp.sum(jnp.where(_first(flags), values, 0))


@dataclasses.dataclass(frozen=True)
class Stops:
    """Stops that follow within `least_gap` of each other are hurried: the steps would run out."""

    equation: Equation
    least_gap: float

    def _clearance(self, s: Array, x: State, modes: Modes) -> Float[Array, "m 2"]:
        found = self.equation.switched.held(s, x, modes)[1]
        return jnp.stack([found.level - found.lower, found.upper - found.level], axis=1)

    def _place(self, s: Array, x: State, modes: Modes) -> Place:
        rates, found = self.equation.switched.held(s, x, modes)
        clearance, along = jax.linearize(lambda s, x: self._clearance(s, x, modes), s, x)
        slope, blur = along(jnp.ones_like(s), rates.drift), along(0 * s, generic_direction(x))
        terms = found.size[:, None] + jnp.abs(slope) * self.equation.clock(s) + jnp.abs(blur)
        slack = tol.FEW_ROUNDINGS(x) * jnp.where(jnp.isfinite(terms), terms, 0)
        return Place(x, rates.drift, clearance, slope, lax.stop_gradient(slack))

    def place(self, s: Array, y: Bundle, watch: Watch) -> Place:
        return jax.vmap(self._place, (None, 0, 0))(s, y.paths, watch.modes)

    def start(self, y: Bundle) -> Watch:
        """A switch in time that coincides with the start is yet to come: the last gap left it."""
        settled, s = self.equation.switched.settled, jnp.zeros((), y.mean.dtype)
        none = jnp.zeros(len(self.equation.switched.is_sign), s.dtype)

        def earlier(x: State, modes: Modes) -> Modes:
            by_time = jax.jvp(lambda s: self._clearance(s, x, modes), (s,), (s + 1,))[1][:, 0]
            slack = self._place(s, x, modes).slack[:, 0] + tol.NEGLIGIBLE(x)
            offset = jnp.where(by_time > 0, -slack, jnp.where(by_time < 0, slack, 0))
            return settled(s, x, none + jnp.nan, none, offset)[1].modes

        def modes_at(x: State) -> Modes:
            # Twice, since one level may move only in another's earlier mode.
            live = settled(s, x, none + jnp.nan, none, none)[1].modes
            return lax.scan(lambda modes, _: (earlier(x, modes), None), live, length=2)[0]

        modes = lax.stop_gradient(jax.vmap(modes_at)(lax.stop_gradient(y.paths)))
        far, zero = jnp.full((*modes.shape, 2), jnp.inf, s.dtype), jnp.int32(0)
        return Watch(modes, far, jnp.zeros(far.shape, bool), zero, s - 1, zero, zero)

    def finish(self, s: Array, y: Bundle, watch: Watch) -> Bundle:
        """A path that has just reached an edge is put a rounding short of it, for the next gap."""
        here = lax.stop_gradient(self.place(s, y, watch))
        back = divide(here.slack - here.clearance, -here.slope)
        is_there = (here.clearance <= 0) & (here.slope < 0) & self._is_brief(s, back)
        is_there &= self.equation.switched.on_state[None, :, None]
        back = jnp.max(jnp.where(is_there, back, 0), axis=(1, 2))[:, None]
        return y.with_paths(y.paths - jnp.where(back > 0, back * here.drifts, 0))

    def _is_brief(self, s: Array, span: Array) -> Array:
        return span <= tol.BRIEF(span) * (1 + self.equation.clock(s))

    def arrival(self, s: Array, here: Place, watch: Watch) -> tuple[Watch, Code]:
        """Begins a stop if one has been reached, and says if it cannot be crossed."""
        _, _, clearance, slope, slack = lax.stop_gradient(here)
        is_there = (clearance <= slack) & (slope < 0)
        is_due = jnp.isfinite(watch.distance) & (is_there | (watch.distance <= tol.INSTANT(slack)))
        first = _first(is_due)
        # All paths cross a switch in time together.
        in_time = jnp.any(first, 0) & ~self.equation.switched.on_state[:, None]
        target, begins = first | (is_due & in_time[None]), jnp.any(is_due) & (watch.phase == 0)
        is_far = clearance > slack - tol.BRIEF(slack) * jnp.minimum(slope, 0)
        phase = jnp.where(begins, NEWTON, watch.phase)
        watch = watch._replace(target=jnp.where(begins, target, watch.target), phase=phase)
        # Stops that pile up end closer together than the time can tell.
        is_again = (s - watch.last < self.least_gap) & jnp.any(first & (slope > 0))
        is_endless = watch.hurried > _MOST_HURRIED + 2 * watch.modes.size
        return watch, first_failure(
            fails(is_endless | (begins & is_again), Status.CHATTERING),
            fails(begins & jnp.any(first & is_far), Status.SWITCH_NOT_LOCATED),
        )

    def _slopes(self, s: Array, here: Place, watch: Watch) -> Edges:
        """The slopes, but zero for a path that rested on an edge and only now leans away."""
        rested = (self.equation.switched.is_sign[None] & (watch.modes == 0))[:, :, None]
        is_leaning = rested & ~self._is_brief(s, divide(here.slack, -here.slope))
        return jnp.where((here.slope < 0) & ~is_leaning, here.slope, 0)

    def empty_step(self, s: Array, here: Place, watch: Watch) -> Array:
        """The size of the next step during a stop: zero, with derivatives."""
        slope = _picked(watch.target, self._slopes(s, here, watch))
        h = jnp.where(
            watch.phase == RETURN, -s, -divide(_picked(watch.target, here.clearance), slope)
        )
        return h - lax.stop_gradient(h)

    def judge(
        self, s: Array, h: Array, here: Place, y: Bundle, watch: Watch
    ) -> tuple[Edges, Bool[Array, ""], Modes]:
        """The distance to each edge that a trial ends past, whether it is clear, and its modes."""
        equation, there = self.equation, self.place(s + h, y, watch)

        def cubic(share: Array | float, a: Array, da: Array, b: Array, db: Array) -> Array:
            bend = (1 - share) * (h * da - (b - a)) - share * (h * db - (b - a))
            return a + share * (b - a + (1 - share) * bend)

        def between(share: Array) -> Edges:
            paths = cubic(share, here.paths, here.drifts, there.paths, there.drifts)
            return jax.vmap(self._clearance, (None, 0, 0))(s + share * h, paths, watch.modes)

        ends = here.clearance, here.slope, there.clearance, there.slope
        inside = jax.vmap(between)(jnp.asarray(_SHARES, h.dtype))
        floor, slack = jnp.minimum(here.clearance, -there.slack), here.slack + there.slack
        share, value, misfit = jnp.ones_like(floor), there.clearance, jnp.zeros_like(floor)
        for at, seen in reversed(list(zip(_SHARES, inside, strict=True))):
            share, value = (jnp.where(seen < floor, *x) for x in ((at, share), (seen, value)))
            misfit = jnp.fmax(misfit, jnp.abs(seen - cubic(at, *ends)) - 2 * slack)
        root = _first_root(jnp.maximum(here.clearance, 0), h * here.slope, share, value)
        # A crossing inside the step may be the cubic's own, so only a shorter step can confirm it.
        distance = jnp.where(there.clearance < floor, root * h, jnp.inf)
        room = 4 * _MARGIN * misfit
        least = _least(
            here.clearance, h * here.slope - room, there.clearance, h * there.slope + room
        )
        is_clear = ~jnp.any(jnp.fmin(least, value) < floor - slack) | (h <= tol.INSTANT(h))
        if equation.switched.is_extended:
            # Held modes hide a root of a negative number, which is an error on this side.
            is_defined = all_finite(jax.vmap(lambda x: equation.at(s + h, x).drift)(there.paths))
            is_clear &= is_defined | jnp.any(there.clearance <= there.slack)
        found = jax.vmap(equation.switched.held, (None, 0, 0))(s + h, there.paths, watch.modes)[1]
        return distance, is_clear, found.modes

    def after_trial(
        self, watch: Watch, distance: Edges, modes: Modes, is_accurate: Array, is_taken: Array
    ) -> Watch:
        # An edge stays in sight for the step that was aimed at it.
        was_aimed = jnp.min(watch.distance) < _FAR
        passed = jnp.where(was_aimed & jnp.isfinite(watch.distance), _FAR, jnp.inf)
        distance = jnp.where(is_taken, passed, jnp.where(is_accurate, distance, jnp.inf))
        return watch._replace(distance=distance, modes=jnp.where(is_taken, modes, watch.modes))

    def cross(self, s: Array, y: Bundle, watch: Watch) -> tuple[Bundle, Watch]:
        """Fire the events, change the modes, and apply the saltation matrix.

        For the edge `c(s, x) = 0` and the map `R`, a tangent `v` arrives later by `tau`:

            tau = -c_x v / (c_s + c_x f-)       v+ = R_x (v + f- tau) + R_s tau - f+ tau
        """
        here = self.place(s, y, watch)
        each = jax.tree.map(lambda x: x[0], (here, watch.modes, watch.target))
        slope = _picked(watch.target[0], self._slopes(s, here, watch)[0])
        x, jumped, (modes, drift) = jax.linearize(
            lambda *at: self._jumped(*at, *each), s, y.mean, has_aux=True
        )
        level = jax.linearize(lambda x: self._clearance(s, x, watch.modes[0]), y.mean)[1]

        def saltation(v: State) -> State:
            tau = -divide(_picked(watch.target[0], level(v)), slope)
            return jumped(tau, v + here.drifts[0] * tau) - drift * tau

        times, points, modes = jax.jit(jax.vmap(saltation, 1, 1)), None, modes[None]
        if y.points is not None:
            rest = jax.tree.map(lambda x: x[1:], (here, watch.modes, watch.target))
            points, (others, _) = jax.vmap(self._jumped, (None, 0, 0, 0, 0))(s, y.points, *rest)
            modes = jnp.concatenate([modes, others])
        y = Bundle(
            x, times(y.tangents), None if y.noise is None else times(times(y.noise).T), points
        )
        s, on_state = lax.stop_gradient(s), self.equation.switched.on_state[None, :, None]
        by_state, far = jnp.any(watch.target & on_state), jnp.full_like(watch.distance, jnp.inf)
        hurried = jnp.where(s - watch.last < self.least_gap, watch.hurried + by_state, 0)
        return y, Watch(modes, far, watch.target, watch.phase, s, hurried, watch.total + by_state)

    def _jumped(
        self, s: Array, x: State, here: Place, modes: Modes, target: Bool[Array, "m 2"]
    ) -> tuple[State, tuple[Modes, State]]:
        """One path after a stop, with its modes and its drift. Without a target, it stays."""
        equation, switched, here = self.equation, self.equation.switched, lax.stop_gradient(here)
        outside = jnp.where(target, jnp.abs(here.clearance), -here.clearance)
        room = 2 * jnp.max(here.slack + jnp.fmax(outside, 0), axis=1)
        room, is_target = jnp.where(jnp.any(target), room, jnp.inf), jnp.any(target, axis=1)
        way = target[:, 1].astype(x.dtype) - target[:, 0]
        following = jnp.where(is_target & switched.is_sign, way, modes + way)

        def settled(x: State, modes: Modes) -> tuple[Array, Modes]:
            rates, found = switched.settled(*lax.stop_gradient((s, x)), modes, room, 0 * way)
            return rates.counters, lax.stop_gradient(found.modes)

        def fire(now: tuple, _: None) -> tuple[tuple, None]:
            x, before, after, modes, fired = now
            due = [each.fires(before[i], after[i]) for i, each in enumerate(equation.actions)]
            for action, is_due in zip(equation.actions, jnp.stack(due) & ~fired, strict=True):
                x = jnp.where(is_due, action.then(s, x), x)
            return (x, after, *settled(x, modes), fired | jnp.stack(due)), None

        before, (after, new) = equation.at(s, x, modes).counters, settled(x, following)
        fired = jnp.zeros(len(equation.actions), bool)
        if equation.actions:
            # An event may carry another across its edge. Each fires at most once.
            start = x, lax.stop_gradient(before), after, new, fired
            x, _, _, new, fired = lax.scan(fire, start, length=len(fired))[0]
        # Seen from the old modes: an event may turn the path back, or leave a level at rest.
        drift, at = equation.at(s, x, new).drift, lax.stop_gradient((s, x))
        motion = lax.stop_gradient((jnp.ones_like(s), drift))
        z, speed = jax.jvp(lambda s, x: switched.held(s, x, new)[1].level, at, motion)
        is_unmoved = jnp.abs(z - switched.held(at[0], here.paths, modes)[1].level) <= room
        turns_back = is_target & is_unmoved & jnp.any(fired) & (speed * way <= 0)
        has_stopped = ~is_target & jnp.any(target) & (speed == 0) & (here.slope[:, 0] != 0)
        new = settled(x, jnp.where(turns_back, modes, jnp.where(has_stopped, np.nan, new)))[1]
        return x, (new, equation.at(s, x, new).drift)


def _first_root(start: Edges, slope: Edges, share: Edges, value: Edges) -> Edges:
    """Of the parabola with this start and slope, and this value at `share`."""
    bend = (value - start - slope * share) / share**2
    radical = jnp.sqrt(slope**2 - 4 * bend * start)
    root = jnp.where(slope < 0, 2 * start / (radical - slope), (radical + slope) / (-2 * bend))
    # Leaving an edge along it, or with a level that is not finite, only shorter steps can tell.
    is_known = (root < share) & ((root > 0) | (slope < 0))
    return jnp.where(is_known, root, share * jnp.where(start > 0, 0.5, 0.1))


def _least(start: Edges, first: Edges, end: Edges, last: Edges) -> Edges:
    """The minimum between 0 and 1 of the cubic with these values and slopes, or `inf`."""
    b, c = 3 * (end - start) - 2 * first - last, first + last - 2 * (end - start)
    radical = jnp.sqrt(b**2 - 3 * first * c)
    at = jnp.where(b > 0, -first / (b + radical), (radical - b) / (3 * c))
    return jnp.where((at > 0) & (at < 1), start + at * (first + at * (b + at * c)), jnp.inf)
