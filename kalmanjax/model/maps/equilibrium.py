"""The state at which an ODE comes to rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ... import tolerances as tol
from ...linalg import value_and_jacobian
from ...linalg.resolvent import Resolvent
from ...runtime import differentiable_loops, only_if
from ..dynamics.bundle import fastest_rate
from ..dynamics.equation import State
from ..dynamics.kinds import ODE
from ..functions import Params
from ..status import Code, Status, fails, first_failure
from .path import Place, followed

_GROWTH, _MOST_SPANS, _REFINEMENTS = 10.0, 24, 3


class _Approach(NamedTuple):
    t: Array
    span: Array
    place: Place
    peak: State
    is_at_rest: Array


def equilibrium(
    ode: ODE, t: Array, x: State, u: Array, p: Params, for_slopes: bool, wait: Any = 1.0
) -> tuple[State, Code]:
    """Where the path from `x` ends. It is followed over ever longer spans, the first being `wait`.

    Near the end, implicit Euler steps of a length `T` that is huge beside the fastest mode,

        x <- x + (I / T - J)^-1 f(x)

    are Newton's method in each direction that decays, and so give the implicit derivative there.
    They leave alone what does not: a conserved total, or the share of each of two end products.
    Those depend on the path, and keep its derivative.
    """

    def correction(t: Array, x: State, span: Array) -> Any:
        jacobian = lax.stop_gradient(value_and_jacobian(lambda x: ode.f(t, x, u, p), x)[1])
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        fastest = fastest_rate(jacobian)
        length = 1 / (tol.HALF_DIGITS(x) * jnp.where(fastest > 0, fastest, 1 / span))
        resolvent = Resolvent.of(length * jacobian)
        return lambda x: length * resolvent.substitute(ode.f(t, x, u, p)[:, None])[:, 0]

    def advance(now: _Approach) -> _Approach:
        end = now.t + now.span
        place = followed(ode, now.t, end, now.span, now.place, u, p, for_slopes)
        before, after = lax.stop_gradient((now.place.x, place.x))
        peak = jnp.maximum(now.peak, jnp.abs(after))
        floor = tol.ROOT_OF_TINY(x) + (0 if ode.atol is None else ode.atol)
        size = jnp.abs(after) + tol.PROBE(x) * peak
        is_calm = jnp.all(jnp.abs(after - before) <= tol.CALM * size + floor)

        def is_near() -> Array:
            # The first step removes the solver's error, so the second shows any slow drift.
            step = correction(end, after, now.span)
            first = step(after)
            is_close = jnp.abs(first) <= tol.CALM * size + floor
            return jnp.all(
                is_close & (jnp.abs(step(after + first)) <= tol.AT_REST(x) * size + floor)
            )

        return _Approach(end, _GROWTH * now.span, place, peak, only_if(is_calm, is_near, is_calm))

    def goes_on(now: _Approach) -> Array:
        is_early = now.span < wait * _GROWTH**_MOST_SPANS
        return (now.place.status == Status.OK) & ~now.is_at_rest & is_early

    def solve() -> tuple[State, Code]:
        span, peak = lax.stop_gradient((jnp.asarray(wait, x.dtype), jnp.abs(x)))
        end = lax.while_loop(
            goes_on, advance, _Approach(t, span, Place.first(x), peak, jnp.array(False))
        )
        step, status = correction(end.t, end.place.x, end.span), end.place.status
        found = lax.scan(lambda x, _: (x + step(x), None), end.place.x, length=_REFINEMENTS)[0]
        # What has died out is zero, with its derivatives kept.
        found -= lax.stop_gradient(
            jnp.where(jnp.abs(found) < tol.EPSILON(x) ** 2 * end.peak, found, 0)
        )
        is_restless = (status == Status.SOLVER_OUT_OF_STEPS) | (status == Status.OK)
        status = first_failure(fails(is_restless & ~end.is_at_rest, Status.NO_EQUILIBRIUM), status)
        return jnp.where(status == Status.OK, found, jnp.nan), status

    return differentiable_loops(solve, ode.max_steps)
