"""Solve a gap by `diffrax.diffeqsolve` itself, with the user's controller and adjoint."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg import all_finite, divide
from ..status import Code, Status, fails, first_failure
from .bundle import Bundle
from .equation import Equation
from .kinds import ODE


def by_diffeqsolve(
    ode: ODE, equation: Equation, field: Callable[[Array, Bundle], Bundle], start: Bundle
) -> tuple[Bundle, Code]:
    """It runs in the user's own time, which is that of the controller's settings."""
    zero = jnp.zeros((), start.mean.dtype)
    t0 = equation.time(zero)
    t1 = jnp.maximum(equation.time(zero + 1), t0)

    def in_time(t: Array, now: Bundle) -> Bundle:
        return jax.tree.map(lambda x: divide(x, t1 - t0), field(divide(t - t0, t1 - t0), now))

    # An adjoint may differentiate only what is passed as `args`.
    closed = jax.make_jaxpr(in_time)(zero, start)

    def vector_field(t: Any, now: Bundle, args: list[Array]) -> Bundle:
        leaves, structure = jax.tree.flatten(now)
        rates = jax.core.eval_jaxpr(closed.jaxpr, args, jnp.asarray(t, zero.dtype), *leaves)
        return structure.unflatten(rates)

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(vector_field),
        ode.solver,
        t0,
        t1,
        None if ode.steps is None else (t1 - t0) / ode.steps,
        start,
        [jnp.asarray(constant) for constant in closed.consts],
        stepsize_controller=ode.controller or diffrax.ConstantStepSize(),
        adjoint=ode.adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=ode.max_steps,
        throw=False,
    )
    end = jax.tree.map(lambda x: x[0], solution.ys)
    status = first_failure(
        fails(solution.result == diffrax.RESULTS.max_steps_reached, Status.SOLVER_OUT_OF_STEPS),
        fails(solution.result != diffrax.RESULTS.successful, Status.SOLVER_STALLED),
        fails(~all_finite(end), Status.PREDICTION_NOT_FINITE),
    )
    return jax.tree.map(lambda x: jnp.where(status == Status.OK, x, jnp.nan), end), status
