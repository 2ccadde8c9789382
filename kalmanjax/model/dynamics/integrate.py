"""Solve an ODE over one gap, with time rescaled to run from 0 to 1."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ... import tolerances as tol
from ...linalg import all_finite, divide
from ..status import Code, Status, fails, first_failure
from .kinds import ODE
from .runge_kutta import error_order, fixed_step, step_with_error

_Tree = TypeVar("_Tree")

_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR = 0.9, 0.1, 10.0


def tolerances_of(ode: ODE) -> tuple[Any, Any]:
    """The relative and the absolute error that a step may make."""
    return lax.stop_gradient(
        (tol.ODE_RTOL() if ode.rtol is None else ode.rtol, 0 if ode.atol is None else ode.atol)
    )


class _Progress(NamedTuple):
    s: Array
    h: Array
    y: Array
    steps: Array


def integrate(
    ode: ODE,
    field: Callable[[Array, _Tree], _Tree],
    start: _Tree,
    tolerance: Callable[[_Tree], _Tree],
    steps: int | None,
) -> tuple[_Tree, Code]:
    """Follow `field` from `start`, at time 0, to time 1.

    Adaptive solves hold a `while` loop, so wrap them in `runtime.differentiable_loops`. The first
    trial spans the whole gap, which makes the result a function of this gap alone.

    Args:
        ode: Gives the solver and its limits.
        field: The derivative of a pytree of arrays.
        start: The first value.
        tolerance: The error that a step may make in each entry, given the values.
        steps: The number of equal steps, or None to adapt them.
    """
    first, unravel = ravel_pytree(start)

    def flat_field(s: Array, y: Array) -> Array:
        return ravel_pytree(field(s, unravel(y)))[0]

    if steps is not None:
        times = jnp.arange(steps, dtype=first.dtype) / steps

        def advance(y: Array, s: Array) -> tuple[Array, None]:
            return fixed_step(ode.solver, flat_field, s, 1 / steps, y), None

        # Reverse mode would otherwise keep every stage of every step, which is slow to compile.
        repeated = jax.checkpoint(advance, prevent_cse=False)
        last = advance(first, times[0])[0] if steps == 1 else lax.scan(repeated, first, times)[0]
        return unravel(last), jnp.int32(Status.OK)

    def allowed(y: Array) -> Array:
        return lax.stop_gradient(ravel_pytree(tolerance(unravel(lax.stop_gradient(y))))[0])

    def attempt(now: _Progress) -> _Progress:
        h, before = jnp.minimum(now.h, 1 - now.s), allowed(now.y)
        y, error = step_with_error(ode.solver, flat_field, now.s, h, now.y, before)
        ratios = divide(jnp.abs(lax.stop_gradient(error)), jnp.maximum(before, allowed(y)))
        ratio = jnp.max(jnp.where((before == 0) & (h <= tol.FIRST_STEP), 0, ratios))
        ratio = jnp.where(all_finite(y) & ~jnp.isnan(ratio), ratio, jnp.inf)
        accepted = ratio <= 1
        factor = jnp.clip(_SAFETY * ratio ** (-1 / order), _LEAST_FACTOR, _GREATEST_FACTOR)
        s = jnp.where(accepted, jnp.where(h >= 1 - now.s, 1, now.s + h), now.s)
        return _Progress(s, h * factor, jnp.where(accepted, y, now.y), now.steps + 1)

    def stalled(now: _Progress) -> Array:
        return (now.s + now.h <= now.s) | (now.h < tol.EPSILON(first) ** 2)

    order, valid = error_order(ode.solver) or 1.0, all_finite(first)
    end = lax.while_loop(
        lambda now: valid & (now.s < 1) & (now.steps < ode.max_steps) & ~stalled(now),
        attempt,
        _Progress(jnp.zeros((), first.dtype), jnp.ones((), first.dtype), first, jnp.int32(0)),
    )
    unfinished = end.s < 1
    status = first_failure(
        fails(unfinished & (end.s == 0) & (stalled(end) | ~valid), Status.PREDICTION_NOT_FINITE),
        fails(unfinished & stalled(end), Status.SOLVER_STALLED),
        fails(unfinished, Status.SOLVER_OUT_OF_STEPS),
    )
    return unravel(jnp.where(unfinished, jnp.nan, end.y)), status
