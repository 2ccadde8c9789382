"""The state at which an ODE comes to rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Diagonal, value_and_jacobian
from ...linalg.resolvent import Resolvent
from ...runtime import differentiable_loops, forward_mode_only
from ..data import Row, Step
from ..dynamics.integrate import Memory
from ..dynamics.kinds import ODE
from ..functions import Params
from ..spaces.product import Product
from ..status import Code, Status, fails, first_failure
from .flow import Flow

State = Float[Array, " n"]

_GROWTH, _MOST_SPANS, _REFINEMENTS = 10.0, 24, 3


def fresh_memory(x: State) -> Memory:
    return Memory(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype), jnp.zeros_like(x))


def followed(
    ode: ODE, t: Any, end: Any, gap: Any, x: State, u: Array, p: Params, memory: Memory
) -> tuple[State, Code, Any]:
    """The noise-free path from `x` at time `t`, for an ODE whose state is a plain vector."""
    space = Product.of_lines(tuple(map(str, range(len(x)))))
    step = Step(*(Row(jnp.int32(0), time, gap, u, x[:0]) for time in (t, end)))
    flow = Flow(ode, lambda *_: Diagonal(jnp.zeros_like(x)), p, step, space, space)
    x, status, learnt = flow.resumed(memory).follow(x)
    return x, status, learnt or memory


class _Approach(NamedTuple):
    t: Array
    span: Array
    x: State
    peak: State
    memory: Memory
    is_at_rest: Array
    status: Code


def equilibrium(
    ode: ODE, t: Array, x: State, u: Array, p: Params, wait: Any = 1.0
) -> tuple[State, Code]:
    """Where the path from `x` ends. It is followed over ever longer spans, the first being `wait`.

    Near the end, implicit Euler steps of a length `T` that is huge beside the fastest mode,

        x <- x + (I / T - J)^-1 f(x)

    are Newton's method in each direction that decays, and so give the implicit derivative there.
    They leave alone what does not: a conserved total, or the share of each of two end products.
    Those depend on the path, and keep its derivative.
    """
    rtol = tol.ODE_RTOL() if ode.rtol is None else ode.rtol

    def correction(t: Array, x: State, span: Array) -> Any:
        jacobian = lax.stop_gradient(value_and_jacobian(lambda x: ode.f(t, x, u, p), x)[1])
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        fastest = jnp.sqrt(jnp.max(jnp.sum(jnp.abs(jacobian * jacobian.T), axis=1)))
        length = 1 / (tol.HALF_DIGITS(x) * jnp.where(fastest > 0, fastest, 1 / span))
        resolvent = Resolvent.of(length * jacobian)
        return lambda x: length * resolvent.substitute(ode.f(t, x, u, p)[:, None])[:, 0]

    def advance(now: _Approach) -> _Approach:
        end = now.t + now.span
        x, status, memory = followed(ode, now.t, end, now.span, now.x, u, p, now.memory)
        seen = lax.stop_gradient(x)
        peak = jnp.maximum(now.peak, jnp.abs(seen))
        allowed = tol.AT_REST * rtol * (jnp.abs(seen) + tol.PROBE(x) * peak)
        allowed += tol.ROOT_OF_TINY(x) + (0 if ode.atol is None else ode.atol)
        left = jnp.abs(correction(end, seen, now.span)(seen))
        is_at_rest = jnp.all((left <= allowed) & (jnp.abs(seen - now.x) <= tol.AT_REST * allowed))
        return _Approach(end, _GROWTH * now.span, x, peak, memory, is_at_rest, status)

    def solve() -> tuple[State, Code]:
        def goes_on(now: _Approach) -> Array:
            return (now.status == Status.OK) & ~now.is_at_rest & (now.span < last)

        span, unsettled = lax.stop_gradient(jnp.asarray(wait, x.dtype)), jnp.array(False)
        last = span * _GROWTH**_MOST_SPANS
        first = _Approach(
            t, span, x, 0 * lax.stop_gradient(x), fresh_memory(x), unsettled, jnp.int32(0)
        )
        with forward_mode_only(True):
            end = lax.while_loop(goes_on, advance, first)
        step = correction(end.t, end.x, end.span)
        found = lax.scan(lambda x, _: (x + step(x), None), end.x, length=_REFINEMENTS)[0]
        is_restless = (end.status == Status.SOLVER_OUT_OF_STEPS) | (end.status == Status.OK)
        status = first_failure(
            fails(is_restless & ~end.is_at_rest, Status.NO_EQUILIBRIUM), end.status
        )
        return jnp.where(status == Status.OK, found, jnp.nan), status

    return differentiable_loops(solve, ode.max_steps)
