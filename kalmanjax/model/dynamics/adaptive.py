"""The loop around a solver's steps over one gap. It adapts their size, and knows about stops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from ... import tolerances as tol
from ...linalg import all_finite
from ...linalg.resolvent import mirrored
from ...runtime import chosen, only_if
from ..status import Code, Status, fails, first_failure
from .bundle import Bundle, Problem, Vector
from .control import Control, Fading, Scales, without
from .equation import Equation
from .kinds import ODE
from .steppers import STIFF_STEP, Automatic, Stepper, Trial, error_order
from .stops import CROSSING, Stops, Watch

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.1, 10.0
_STRETCH = 1.1  # The last step may use up the margin of safety, to save another.
# The derivative of a power by its exponent is rough at zero, even where the power is smooth.
_GENTLE_START = 1e-5
_STEPS_A_STOP = 64  # At most, to find and cross one.


class Pace(NamedTuple):
    """The next step, and the rate of the fastest mode that has been stiff, in the gap's time."""

    step: Array
    rate: Array


class _Progress(NamedTuple):
    s: Array
    lost: Array  # What rounding has taken from `s`: a step may be far shorter than that.
    y: Vector
    pace: Pace
    first_pace: Pace  # That after the first step.
    history: PyTree
    fading: Fading
    watch: Watch | None
    given_up: Bool[Array, " points"] | None
    steps: Array
    status: Code

    @property
    def modes(self) -> Array | None:
        return None if self.watch is None else self.watch.modes

    @property
    def is_unfinished(self) -> Bool[Array, ""]:
        return self.s < 1 if self.watch is None else (self.s < 1) | (self.watch.phase > 0)


@dataclasses.dataclass(frozen=True)
class Loop:
    """With `equal_steps`, the steps keep their size and the loop serves only to stop."""

    ode: ODE
    equation: Equation
    control: Control
    stepper: Stepper
    problem: Callable[[Array | None], Problem]  # In these modes.
    equal_steps: int | None

    @functools.cached_property
    def stops(self) -> Stops:
        return Stops(self.equation, 1 / (16 * self.ode.max_steps))

    def run(self, start: Bundle, pace: Pace) -> tuple[Bundle, Code, Pace, Pace]:
        """The end, the status, and the pace after the first step and after the last."""
        y, zero = ravel_pytree(start)[0], jnp.zeros((), start.mean.dtype)
        if self.equation.switched.is_singular and self.equal_steps is None:
            pace = pace._replace(step=jnp.where(jnp.any(start.mean == 0), _GENTLE_START, pace.step))
        watch = self.stops.start(start) if self.equation.has_stops else None
        problem = self.problem(watch and watch.modes)
        first = _Progress(
            s=zero,
            lost=zero,
            y=y,
            pace=pace,
            first_pace=Pace(zero, zero),
            history=self.stepper.first_history(problem, zero, jnp.minimum(pace.step, 1), y),
            fading=Fading(self._sizes(y), jnp.zeros_like(self.control.mean), jnp.array(True)),
            watch=watch,
            given_up=None if start.points is None else jnp.zeros(len(start.points), bool),
            steps=jnp.int32(0),
            status=fails(~all_finite(y), Status.PREDICTION_NOT_FINITE),
        )
        end = lax.while_loop(
            lambda now: (now.status == Status.OK) & now.is_unfinished,
            functools.partial(self._advance, first),
            first,
        )
        last = self._bundle(jnp.where(end.status == Status.OK, end.y, jnp.nan))
        if last.points is not None and end.given_up is not None:
            last = last._replace(points=jnp.where(end.given_up[:, None], jnp.nan, last.points))
        if end.watch is not None:
            last = self.stops.finish(zero + 1, last, end.watch)
        return last, end.status, end.first_pace, end.pace

    def _bundle(self, y: Vector) -> Bundle:
        bundle = self.problem(None).unravel(y)
        return bundle if bundle.noise is None else bundle._replace(noise=mirrored(bundle.noise))

    def _sizes(self, y: Vector) -> Array:
        scales = self.control.scales(self._bundle(lax.stop_gradient(y)))
        return scales.size + scales.std

    def _drift(self, modes: Array | None, s: Array, x: Array) -> Array:
        return self.equation.at(s, x, None if modes is None else modes[0]).drift

    def _advance(self, first: _Progress, now: _Progress) -> _Progress:
        """One trial of a step."""
        now = now._replace(y=ravel_pytree(self._bundle(now.y))[0])
        h, left = now.pace.step, lax.stop_gradient(1 - now.s)
        if self.equal_steps is None:
            h = jnp.where(_STRETCH * h >= left, jnp.maximum(h, left), h)
        if self.ode.max_step is not None:
            h = jnp.minimum(h, lax.stop_gradient(self.ode.max_step / self.equation.span))
        # The steps that are left are made equal, so that the last is no sliver.
        h = left / jnp.maximum(jnp.ceil(left / h * (1 - tol.HALF_DIGITS(h))), 1)
        if now.watch is None:
            after, ratio = self._try(now, h)
            is_taken, step = ratio <= 1, self._proposal(now, h, ratio)
        else:
            now, after, h, is_taken, step = self._try_between_stops(now, now.watch, h)
        taken, is_wrong = self._taken(now, after, h)
        now = chosen(is_taken, taken, now)
        pace, is_first = Pace(lax.stop_gradient(step), now.pace.rate), now.first_pace.step == 0
        now = now._replace(pace=pace, first_pace=chosen(is_taken & is_first, pace, now.first_pace))
        if is_wrong is not None:
            strict = first.fading._replace(is_allowed=jnp.array(False))
            now = chosen(is_taken & is_wrong, first._replace(fading=strict, steps=now.steps), now)
        return self._checked(now._replace(steps=now.steps + 1), after)

    def _try(self, now: _Progress, h: Array) -> tuple[Trial, Array]:
        """A step, with errors as shares of what is allowed, and the greatest of them."""
        problem, control = self.problem(now.modes), self.control
        if self.equal_steps is not None:
            after = self.stepper.step(problem, now.s, h, Trial(now.y, history=now.history))
            after = after._replace(bound=0 * lax.stop_gradient(after.y), rate=now.pace.rate)
            return after, jnp.where(all_finite(after.y), 0, jnp.inf)
        s, size, start = lax.stop_gradient((now.s, h, self._bundle(now.y)))

        def bounds() -> tuple[Vector, Array]:
            drift = functools.partial(self._drift, now.modes)
            rounding = control.rounding(drift, s, self.equation.clock(s), start)
            return ravel_pytree(control.allowed(start))[0], size * lax.stop_gradient(rounding)

        if isinstance(self.stepper, Automatic):
            # One explicit step over the whole gap, as between dense rows, needs neither.
            none = jnp.zeros_like(now.y), jnp.zeros((len(start.mean), 3), size.dtype)
            before, rounding = only_if((size < 1) | (now.pace.rate > STIFF_STEP), bounds, none)
        else:
            before, rounding = bounds()
        after = self.stepper.step(
            problem, now.s, h, Trial(now.y, before, rounding, now.pace.rate, now.history)
        )
        found: Any = lax.stop_gradient(after)
        # In a step too short for the time to tell, a state may leave zero, or run into it.
        is_instant = size <= tol.INSTANT(size)
        faded = jnp.stack([now.fading.peak, now.fading.peak, control.reach])
        floors = jnp.where(jnp.isfinite(found.rounding), jnp.abs(found.rounding), 0).T
        floors = Scales(*(floors + faded * (is_instant * control.rtol * tol.FADED(size))))
        allowed = ravel_pytree(control.allowed(self._bundle(found.y), floors))[0]
        error = ravel_pytree(self._bundle(found.bound))[0]
        ratios = jnp.abs(error) / (allowed + jnp.finfo(size.dtype).tiny)
        ratio = only_if(
            is_instant, lambda: jnp.max(jnp.where(before == 0, 0, ratios)), jnp.max(ratios)
        )
        is_sound = all_finite(self._bundle(found.y)) & ~jnp.isnan(ratio)
        return after._replace(bound=ratios), jnp.where(is_sound, ratio, jnp.inf)

    def _proposal(self, now: _Progress, h: Array, ratio: Array) -> Array:
        if self.equal_steps is not None:
            return jnp.where(ratio <= 1, 1 / self.equal_steps, 0).astype(h.dtype)
        factor = _SAFETY * ratio ** (-1 / (error_order(self.ode.solver) or 1))
        # A step that was cut short says little of the next.
        longest = jnp.maximum(_GREATEST_FACTOR * h, now.pace.step)
        return jnp.clip(factor * h, _LEAST_FACTOR * h, longest)

    def _try_between_stops(
        self, now: _Progress, watch: Watch, h: Array
    ) -> tuple[_Progress, Trial, Array, Array, Array]:
        """A trial that stops short of any edge, or is part of a stop.

        Returns the progress with its new watch, the trial, its size, whether to take it, and the
        next size.
        """
        stops, here = self.stops, self.stops.place(now.s, self._bundle(now.y), watch)
        watch, status = stops.arrival(now.s, here, watch)
        is_stop, aim = watch.phase > 0, jnp.min(watch.distance)
        is_aimed = aim < h
        h = jnp.where(is_stop, stops.empty_step(now.s, here, watch), jnp.minimum(h, aim))
        if now.history is not None:
            # What a solver remembers of earlier steps does not hold across a stop.
            fresh = self.stepper.first_history(self.problem(watch.modes), now.s, h, now.y)
            now = now._replace(history=chosen(is_stop | (watch.last == now.s), fresh, now.history))
        after, ratio = self._try(now, h)
        s, size, start, end = lax.stop_gradient((now.s, h, here, self._bundle(after.y)))
        distance, is_clear, modes = stops.judge(s, size, start, end, watch)
        is_accurate, crosses = ratio <= 1, jnp.any(jnp.isfinite(distance))
        is_taken = is_stop | (is_accurate & is_clear & ~crosses)
        step = jnp.where(is_accurate & is_aimed, now.pace.step, self._proposal(now, size, ratio))
        step = jnp.where(is_accurate & ~is_clear, size / 3, step)
        step = jnp.where(is_stop | (is_accurate & crosses), now.pace.step, step)
        tried = stops.after_trial(watch, distance, modes, is_accurate, is_taken)
        tried = lax.stop_gradient(chosen(is_stop, watch, tried))

        def cross() -> tuple[Vector, Watch]:
            y, crossed = stops.cross(now.s + h, self._bundle(after.y), tried)
            if self.control.is_probe and y.tangents.size:
                y = y._replace(tangents=self.control.first_tangents())
            return ravel_pytree(y)[0], crossed

        y, watch = only_if(tried.phase == CROSSING, cross, (after.y, tried))
        now = now._replace(
            watch=watch._replace(phase=jnp.maximum(watch.phase - 1, 0)), status=status
        )
        return now, after._replace(y=y), h, is_taken, step

    def _taken(self, now: _Progress, after: Trial, h: Array) -> tuple[_Progress, Array | None]:
        """The progress if the step is taken, and whether a state was wrongly dropped."""
        is_last, total = (h >= 1 - now.s) & (h > 0), now.s + (h - now.lost)
        s, lost = jnp.where(is_last, 1, total), lax.stop_gradient((total - now.s) - (h - now.lost))
        y, rate, sizes, is_wrong = after.y, after.rate, self._sizes(after.y), None
        assert rate is not None
        if self.stepper.is_for_stiff and self.equal_steps is None and self.ode.atol is None:
            at = lax.stop_gradient((s, self._bundle(y).mean))
            fading, drops, fastest, is_wrong = now.fading.after_step(
                lambda: -jnp.diagonal(jax.jacfwd(self._drift, 2)(now.modes, *at)),
                *(self._sizes(now.y), sizes, lax.stop_gradient(h), 1 - at[0]),
            )
            y = ravel_pytree(without(self._bundle(y), drops, self.control.is_probe))[0]
            rate = jnp.maximum(rate, fastest)
        else:
            fading = now.fading._replace(peak=jnp.maximum(now.fading.peak, sizes))
        pace = now.pace._replace(rate=lax.stop_gradient(rate))
        taken = now._replace(s=s, lost=lost, y=y, pace=pace, history=after.history, fading=fading)
        return taken, is_wrong

    def _checked(self, now: _Progress, after: Trial) -> _Progress:
        """With the reason, if the solver cannot go on."""
        is_stalled = now.is_unfinished & ~(now.pace.step >= tol.EPSILON(now.s) ** 2)
        if now.given_up is not None and after.bound is not None:
            now, is_stalled = self._give_up(now, is_stalled, after.bound)
        is_spent = now.is_unfinished & (now.steps >= self.ode.max_steps)
        # Rounding can keep a ball bouncing for ever, too slowly to count as hurried.
        has_chattered = now.watch is not None and now.watch.total * _STEPS_A_STOP > now.steps
        status = first_failure(
            now.status,
            fails(is_stalled & (now.s == 0), Status.PREDICTION_NOT_FINITE),
            fails(is_stalled, Status.SOLVER_STALLED),
            fails(is_spent & has_chattered, Status.CHATTERING),
            fails(is_spent, Status.SOLVER_OUT_OF_STEPS),
        )
        return now._replace(status=status)

    def _give_up(
        self, now: _Progress, is_stalled: Array, ratios: Vector
    ) -> tuple[_Progress, Array]:
        """A point that stalls the solver ends as NaN, and meanwhile follows the mean.

        Points probe around a state that is known exactly, and may so leave the model's range.
        """
        y, own, watch = self._bundle(now.y), self._bundle(ratios), now.watch
        assert own.points is not None and y.points is not None and now.given_up is not None
        is_worst = ~jnp.all(own.points < jnp.nanmax(ratios) / 2, axis=1)
        stalls = is_stalled & is_worst & ~now.given_up & jnp.all(own.mean <= 1)
        y = ravel_pytree(y._replace(points=jnp.where(stalls[:, None], y.mean[None], y.points)))[0]
        if watch is not None:
            follows = jnp.pad(stalls, (1, 0))[:, None]
            watch = watch._replace(modes=jnp.where(follows, watch.modes[:1], watch.modes))
        pace = chosen(jnp.any(stalls), Pace(jnp.ones_like(now.s), jnp.zeros_like(now.s)), now.pace)
        now = now._replace(y=y, watch=watch, pace=pace, given_up=now.given_up | stalls)
        return now, is_stalled & ~jnp.any(stalls)
