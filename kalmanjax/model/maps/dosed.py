"""The transition of an ODE model over a gap that may hold doses.

A dose's time is known before the solver gets there. So the gap is cut at each, and every piece is
an ordinary `Flow`: exact if that is, and with a length that carries the derivative by a lag.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import Factor, add, dense, divide, factorise, matmul
from ...linalg.derivative import with_derivative_of
from ...linalg.factor import Covariance, Diagonal, block_diagonal
from ...runtime import depends_on, differentiable_loops, forward_mode_only, only_if
from ..dosing.doses import CONSTANT, STEADY_ADDS
from ..dosing.routes import Dosing
from ..dosing.schedule import Counts, Entries, Schedule
from ..dosing.steady import fixed_point
from ..dynamics.bundle import Bundle
from ..dynamics.integrate import Memory, Solution
from ..leaves import with_fields
from ..records.rows import Step
from ..spaces.space import slope_of
from ..status import Code, Status, fails, first_failure
from .flow import Flow

State = Float[Array, " n"]
_OK = Status.OK.value


class Stop(NamedTuple):
    """What happens at an instant: a map of the state, and then any noise that a reset adds."""

    then: Callable[[State], tuple[State, Code]]
    noise: Callable[[State], Covariance] | None
    number: Array


class _Progress(NamedTuple):
    elapsed: Array
    counts: Counts
    carried: Any
    number: Array
    is_done: Bool[Array, ""]
    status: Code


# What is carried is taken over a piece, which has its number, and across a stop.
Advance = Callable[[Flow, Any, Array], tuple[Any, Code]]
Cross = Callable[[Stop, Any], tuple[Any, Code]]


@dataclasses.dataclass(frozen=True)
class DosedFlow(Flow):
    """The jump at a row, followed by the ODE and the doses up to the next row."""

    dosing: Dosing = dataclasses.field(kw_only=True)

    def _path(self, start: State) -> tuple[State, Code, Memory | None]:
        def advance(piece: Flow, carried: tuple, _: Array) -> tuple[tuple, Code]:
            x, status, memory = piece.resumed(carried[1])._path(carried[0])
            # A dose stirs modes that have come to rest.
            if memory is not None and memory.probe is not None:
                memory = memory._replace(probe=jnp.zeros_like(memory.probe))
            return (x, memory), status

        def cross(stop: Stop, carried: tuple) -> tuple[tuple, Code]:
            x, status = stop.then(carried[0])
            return (x, carried[1]), status

        (x, memory), status = self._over_the_gap(start, (start, self.memory), advance, cross)
        return x, status, memory

    def _drawn_path(self, x: State, key: PRNGKeyArray) -> tuple[State, Code]:
        def advance(piece: Flow, x: State, number: Array) -> tuple[State, Code]:
            return piece._drawn_path(x, jax.random.fold_in(key, 2 * number))

        def cross(stop: Stop, x: State) -> tuple[State, Code]:
            x, status = stop.then(x)
            if stop.noise is None:
                return x, status
            noise = stop.noise(x).sample(jax.random.fold_in(key, 2 * stop.number + 1))
            return self.space.plus(x, noise), status

        return self._over_the_gap(x, x, advance, cross)

    def _solution(self, mean: State, cov: Factor, points: Array | None) -> Solution:
        cov = cov.finite()

        def advance(piece: Flow, carried: tuple, _: Array) -> tuple[tuple, Code]:
            now, spread = carried[0], cov.map(carried[0].tangents)
            if now.noise is not None:
                # Only the second-order filter reads more than the variances.
                own = Diagonal(jnp.diagonal(now.noise))
                spread = add(spread, factorise(now.noise, approximate=True) if bias else own)
            end, status, memory = piece.resumed(carried[1])._solution(now.mean, spread, now.points)
            return (_chained(now, end), memory), status

        def cross(stop: Stop, carried: tuple) -> tuple[tuple, Code]:
            now = carried[0]
            jacobian, (x, status) = jax.jacfwd(lambda x: _twice(stop.then(x)), has_aux=True)(
                now.mean
            )
            noise = None if stop.noise is None else dense(self.space.embedded(x, stop.noise(x)))
            points = None if now.points is None else jax.vmap(stop.then)(now.points)[0]
            return (_chained(now, Bundle(x, jacobian, noise, points)), carried[1]), status

        identity, bias = jnp.eye(len(mean), dtype=mean.dtype), self.corrects_bias
        gathers = self.ode.noise == "rate" or self.dosing.needs("resets")
        start = Bundle(mean, identity, 0 * identity if gathers else None, points)
        (end, memory), status = self._over_the_gap(mean, (start, self.memory), advance, cross)
        return Solution(end, status, memory)

    def _schedule(self, x: State) -> Schedule:
        """The routes may read parameters that a filter tracks, which are then in the state."""
        row = self.step.start
        return Schedule(self.dosing, self.dosing.settings(row.t, x, row.u, self.params))

    def _over_the_gap(self, x: State, carried: Any, advance: Advance, cross: Cross) -> tuple:
        if depends_on(lambda x: self._schedule(x).first, x)[0]:
            raise TypeError(
                "a parameter that the filter tracks sets when a dose arrives or an infusion ends, "
                "which the filter cannot follow: fit that parameter, or track it with kj.Dual"
            )

        rows: Any = self.step.start, self.step.end

        def solve() -> tuple[Any, Code]:
            schedule = self._schedule(x)
            first, last = (schedule.at(row.t, row.rank) for row in rows)
            with forward_mode_only(True):
                end, status = self._walk(schedule, first, last, carried, advance, cross)
            return end, first_failure(fails(~schedule.is_valid, Status.INVALID_DOSE), status)

        return differentiable_loops(solve, self.ode.max_steps)

    def _walk(
        self,
        schedule: Schedule,
        counts: Counts,
        goal: Counts,
        carried: Any,
        advance: Advance,
        cross: Cross,
        alone: Entries | None = None,
    ) -> tuple[Any, Code]:
        """From stop to stop until `goal`, then to the end. `alone` is a steady state's entry."""
        start, gap = self.step.start.t, self.step.end.gap
        places = jnp.arange(counts.size).reshape(counts.shape)

        def take(now: _Progress) -> _Progress:
            pending = schedule.pending(now.counts, goal) if alone is None else now.counts < goal
            times = schedule.times(now.counts) - start
            order = jnp.where(pending, lax.stop_gradient(times), jnp.inf)
            is_next = places == jnp.min(jnp.where(order == jnp.min(order), places, places.size))
            is_next, is_done = is_next & pending, ~jnp.any(pending)
            due = jnp.where(is_done, gap, jnp.sum(jnp.where(is_next, times, 0)))
            until = with_derivative_of(jnp.clip(due, now.elapsed, gap), due)
            piece = self._piece(now.elapsed, until, self._inflow(schedule, now.counts, alone))
            carried, moved = advance(piece, now.carried, now.number)
            stop = self._stop(schedule, is_next, piece, now.number, may_open=alone is None)
            carried, crossed = only_if(
                ~is_done, lambda: cross(stop, carried), (carried, jnp.int32(_OK))
            )
            spent = fails(~is_done & (now.number >= self.ode.max_steps), Status.SOLVER_OUT_OF_STEPS)
            status = first_failure(moved, crossed, spent)
            return _Progress(until, now.counts + is_next, carried, now.number + 1, is_done, status)

        first = _Progress(
            jnp.zeros_like(gap), counts, carried, jnp.int32(0), ~schedule.is_valid, jnp.int32(_OK)
        )
        end = lax.while_loop(lambda now: ~now.is_done & (now.status == _OK), take, first)
        return end.carried, end.status

    def _piece(self, since: Array, until: Array, inflow: Callable[[State], State] | None) -> Flow:
        start, end = self.step.start, self.step.end

        def row(elapsed: Array) -> Any:
            t = start.t + elapsed
            t = with_derivative_of(jnp.where((elapsed >= end.gap) & (end.gap > 0), end.t, t), t)
            u = self._arguments(divide(elapsed, end.gap), t)[2]
            return with_fields(start, t=t, gap=until - since, u=u)

        parts = self.ode, self.Q, self.params, Step(row(since), row(until)), self.domain, self.space
        return Flow(*parts, self.corrects_bias, inflow=inflow)

    def _inflow(
        self, schedule: Schedule, counts: Counts, alone: Entries | None
    ) -> Callable[[State], State] | None:
        if not self.dosing.needs("infusions"):
            return None
        running = schedule.running(counts)
        if alone is not None:
            number = schedule.column(counts, "start") - schedule.column(counts, "end")
            running = jnp.where(alone, number + (schedule.table._kind == CONSTANT), 0)
        rates = running * schedule.rates
        is_fixed = not depends_on(lambda x: self._schedule(x).rates, jnp.zeros(self.space.size))[0]

        def inflow(x: State) -> State:
            added = (
                fixed if is_fixed else schedule.spread(running * self._schedule(x).rates, len(x))
            )
            return added / slope_of(self.space.constrain, x) if self.space.is_scaled else added

        fixed = schedule.spread(rates, self.space.size)
        return inflow

    def _stop(
        self, schedule: Schedule, which: Array, piece: Flow, number: Array, may_open: bool
    ) -> Stop:
        """The stop of this entry and kind, at the end of `piece`."""
        table, size, row = schedule.table, self.dosing.size, piece.step.end
        starts = schedule.column(which, "start")
        may_open &= "open" in schedule.kinds
        opens = schedule.column(which, "open") if may_open else jnp.zeros_like(starts)
        resets = may_open and self.dosing.needs("resets")

        def prior(x: State) -> tuple[Array, Covariance, Bool[Array, ""]]:
            mean, cov = self.dosing.prior(row.t, x, row.u, self.params)
            return mean, cov, jnp.any(opens & table._reset)

        def then(x: State) -> tuple[State, Code]:
            status = jnp.int32(_OK)
            if resets:
                mean, _, is_due = prior(x)
                x = jnp.where(is_due, jnp.concatenate([mean, x[size:]]), x)
            if may_open and self.dosing.needs("steady"):
                entry = opens & (table._steady > 0)
                settle = functools.partial(self._steady, schedule, entry, piece, x)
                x, status = only_if(jnp.any(entry), settle, (x, status))
            amounts = jnp.where(starts, self._schedule(x).boluses, 0)
            return self._plus(x, schedule.spread(amounts, len(x))), status

        def noise(x: State) -> Covariance:
            _, cov, is_due = prior(x)
            others = Diagonal(jnp.zeros(self.space.dim - cov.size, x.dtype))
            is_kept = is_due & ~jnp.any(
                opens & (table._steady > 0) & (table._steady != STEADY_ADDS)
            )
            whole = block_diagonal(cov, others) if others.size else cov
            return whole.scaled(is_kept.astype(x.dtype))

        return Stop(then, noise if resets else None, number)

    def _plus(self, x: State, amounts: State) -> State:
        """Amounts are in the user's units."""
        if not self.space.is_scaled:
            return x + amounts
        natural = self.space.constrain(x)
        return x + (self.space.unconstrain(natural + amounts) - self.space.unconstrain(natural))

    def _steady(self, schedule: Schedule, entry: Entries, at: Flow, x: State) -> tuple[State, Code]:
        """The state after the opening of this entry, from that of the model without its noise."""
        table, size, row = schedule.table, self.dosing.size, at.step.end

        def own(column: Array) -> Array:
            return jnp.sum(jnp.where(entry, column, 0))

        # Any period suits a constant infusion. One of some time constants converges well.
        rates = jax.jacfwd(
            lambda x: self.space.velocity(x, self.ode.f(row.t, x, row.u, self.params))
        )(x)
        rate = jnp.sum(jnp.abs(jnp.diagonal(rates) * schedule.spread(entry * 1.0, len(x))))
        usual = lax.stop_gradient(jnp.where(rate > 0, divide(jnp.full_like(rate, 8), rate), 1))
        length = jnp.where(own(table._kind) == CONSTANT, usual, own(table.every))
        step = Step(with_fields(row, t=row.t - length), with_fields(row, gap=length))
        flow = dataclasses.replace(self, step=step)
        counts = schedule.a_period_earlier(entry), schedule.at_opening

        def period(own: Array) -> Array:
            end, status = flow._walk(
                schedule,
                *counts,
                jnp.concatenate([own, x[size:]]),
                lambda piece, x, _: piece._path(x)[:2],
                lambda stop, x: stop.then(x),
                alone=entry,
            )
            return jnp.where(status == _OK, end[:size], jnp.nan)

        def scale(own: Array) -> Array:
            whole = jnp.concatenate([own, x[size:]])
            natural = jnp.abs(self.space.constrain(whole)) + tol.PERIODIC_STEP * given
            return (natural / slope_of(self.space.constrain, whole))[:size]

        given = jnp.abs(own(schedule.boluses)) + own(schedule.rates) * length
        rtol = (
            tol.ODE_RTOL() if self.ode.rtol is None else jnp.maximum(self.ode.rtol, tol.ODE_RTOL())
        )
        found, status = fixed_point(period, x[:size], scale, rtol, self.is_linear)
        found = jnp.concatenate([found, x[size:]])
        amounts = jnp.where(jnp.arange(len(x)) < size, self.space.constrain(found), 0)
        return jnp.where(own(table._steady) == STEADY_ADDS, self._plus(x, amounts), found), status


def _twice(result: tuple[State, Code]) -> tuple[State, tuple[State, Code]]:
    return result[0], result


def _chained(first: Bundle, then: Bundle) -> Bundle:
    """`V = J V`, and `N = J N J^T` plus the noise that is new."""
    jacobian, noise = then.tangents, first.noise
    if noise is not None:
        noise = matmul(matmul(jacobian, noise), jacobian.T)
        noise = noise if then.noise is None else noise + then.noise
    return Bundle(then.mean, matmul(jacobian, first.tangents), noise, then.points)
