"""Solve an equation over one gap: in equal steps, by our own loop, or by `diffeqsolve`."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Factor
from ...runtime import chosen
from ..status import Code, Status
from .adaptive import Loop, Pace
from .bundle import Bundle, Problem, Vector
from .control import Control
from .delegated import by_diffeqsolve
from .equation import Equation, bundle_field
from .kinds import ODE
from .steppers import STIFF_STEP, Automatic, Stepper, Trial, stepper_of

# With more states, the default solver makes no room for a Jacobian, which each member would need.
MOST_STATES_FOR_STIFF = 128


class Memory(NamedTuple):
    """What the solver learns in one gap for the next, in the user's time.

    Attributes:
        step: One that is likely to be accepted, or zero if none is known.
        rate: That of the fastest mode, or zero if none has been stiff.
        probe: For a mean alone, the tangent that rides along. Zero to begin it afresh.
    """

    step: Float[Array, ""]
    rate: Float[Array, ""]
    probe: Float[Array, " n"] | None = None


class Solution(NamedTuple):
    end: Bundle
    status: Code
    memory: Memory | None = None


def integrate(
    ode: ODE,
    equation: Equation,
    start: Bundle,
    control: Control,
    steps: int | None,
    memory: Memory | None = None,
    curved_over: Factor | None = None,
) -> Solution:
    """Carry `start` from time 0 to time 1, in so many equal `steps` or else in adaptive ones.

    If `ode.has_own_loop`, wrap this in `runtime.differentiable_loops`.
    """
    first, unravel = ravel_pytree(start)
    field = jax.jit(functools.partial(bundle_field, equation, curved_over))

    def problem(modes: Array | None) -> Problem:
        return Problem(functools.partial(field, modes), unravel, curved_over is not None)

    if ode.is_delegated:
        return Solution(*by_diffeqsolve(ode, equation, problem(None).field, start))
    stepper = stepper_of(ode.solver, ode.is_automatic and len(start.mean) <= MOST_STATES_FOR_STIFF)
    if not ode.has_own_loop:
        assert steps is not None
        end = _in_equal_steps(stepper, problem(None), first, steps)
        return Solution(unravel(end), jnp.int32(Status.OK))
    loop, zero = Loop(ode, equation, control, stepper, problem, steps), jnp.zeros(())
    if memory is None:
        return Solution(*loop.run(start, Pace(zero + 1 / (steps or 1), zero))[:2])
    return _resumed(loop, start, memory)


def _resumed(loop: Loop, start: Bundle, memory: Memory) -> Solution:
    span = lax.stop_gradient(loop.equation.span)
    is_known = (memory.step > 0) & (span > 0)
    pace = Pace(jnp.where(is_known, memory.step / span, 1), memory.rate * span)
    if memory.probe is not None:
        # Only explicit steps need a fresh probe, to notice that they are unstable.
        is_stiff = jnp.minimum(pace.step, 1) * pace.rate > STIFF_STEP
        is_stiff |= loop.stepper.is_for_stiff and not isinstance(loop.stepper, Automatic)
        goes_on = is_stiff & jnp.any(memory.probe != 0)
        start = start._replace(tangents=jnp.where(goes_on, memory.probe[:, None], start.tangents))
    end, status, first, last = loop.run(start, pace)
    # A Jacobian begins with the same transient in each gap. A probe is never left at zero.
    step = first.step if memory.probe is None else last.step
    probe = None if memory.probe is None else end.tangents[:, 0] + tol.ROOT_OF_TINY(step)
    learnt = Memory(step * span, last.rate / span, probe)
    return Solution(end, status, lax.stop_gradient(chosen(span > 0, learnt, memory)))


def _in_equal_steps(stepper: Stepper, problem: Problem, y: Vector, steps: int) -> Vector:
    def advance(now: Trial, s: Array) -> tuple[Trial, None]:
        return stepper.step(problem, s, 1 / steps, now)._replace(bound=None), None

    times = jnp.arange(steps, dtype=y.dtype) / steps
    start = Trial(y, history=stepper.first_history(problem, times[0], 1 / steps, y))
    # Reverse mode would otherwise keep every stage of every step, which is slow to compile.
    repeated = jax.checkpoint(advance, prevent_cse=False)
    return (advance(start, times[0]) if steps == 1 else lax.scan(repeated, start, times))[0].y
