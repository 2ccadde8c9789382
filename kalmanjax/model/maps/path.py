"""One noise-free path of a large, stiff ODE, at the least cost."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Diagonal
from ..dynamics.bundle import Bundle
from ..dynamics.control import Control
from ..dynamics.equation import State, generic_direction
from ..dynamics.integrate import Memory, integrate
from ..dynamics.kinds import ODE
from ..functions import Params
from ..records.rows import Row, Step
from ..spaces.product import Product
from ..status import Code, Status
from .flow import Flow


class Place(NamedTuple):
    x: State
    status: Code
    memory: Memory | None

    @classmethod
    def first(cls, x: State) -> "Place":
        return cls(x, jnp.int32(Status.OK), Memory(jnp.zeros((), x.dtype), jnp.zeros((), x.dtype)))


@dataclasses.dataclass(frozen=True)
class _FaintProbe(Control):
    """A probe far smaller than the state is held to fewer digits, which serves a gradient."""

    probes: int = 0

    def first_tangents(self) -> Float[Array, "n k"]:
        size = tol.FAINT_PROBE * jnp.abs(self.mean) + self.atol / tol.FAINT_PROBE**2
        return generic_direction(size)[:, None][:, : self.probes]


@jax.jit(static_argnames="for_slopes")
def followed(
    ode: ODE, t: Any, end: Any, gap: Any, now: Place, u: Array, p: Params, for_slopes: bool
) -> Place:
    """The place at `end`, from that at `t`. Derivatives hold in forward mode, with `for_slopes`.

    A state that leaves zero grows like a power of the time, and to follow that to a relative error
    takes most of the steps. So for this gap it gets an absolute tolerance, far below the smallest
    other state. If it then ends too small for that, the gap is solved again with a finer one.
    """
    x, rtol = now.x, tol.ODE_RTOL() if ode.rtol is None else ode.rtol
    space = Product.of_lines(tuple(map(str, range(len(x)))))
    step = Step(*(Row(jnp.int32(0), time, gap, u, x[:0]) for time in (t, end)))
    equation = Flow(ode, lambda *_: Diagonal(0 * x), p, step, space, space).equation(x, False)

    def attempt(state: tuple[Place, Array, Array]) -> tuple[Place, Array, Array]:
        atol = state[1] if ode.atol is None else ode.atol
        control = _FaintProbe(rtol, atol, size, 0 * size, True, int(for_slopes))
        found = integrate(
            ode, equation, Bundle(x, control.first_tangents()), control, None, now.memory
        )
        needed = rtol * jnp.abs(lax.stop_gradient(found.end.mean))
        is_coarse = (needed > 0) & (needed < state[1]) & (ode.atol is None)
        finer = jnp.where(is_coarse, tol.FROM_ZERO * needed, state[1])
        return Place(found.end.mean, found.status, found.memory), finer, jnp.any(is_coarse)

    size = jnp.abs(lax.stop_gradient(x))
    least = jnp.min(jnp.where(size > tol.HALF_DIGITS(x) * jnp.max(size), size, jnp.inf))
    atol = jnp.where(size > 0, 0, tol.FROM_ZERO * rtol * jnp.where(least < jnp.inf, least, 1))
    is_ok = now.status == Status.OK
    return lax.while_loop(lambda state: state[2], attempt, (now, atol, is_ok & (gap > 0)))[0]
