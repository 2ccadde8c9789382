"""The state to which a period of dosing leads back."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import all_finite, value_and_jacobian
from ...linalg.resolvent import Resolvent
from ..status import Code, Status, fails

State = Float[Array, " n"]

_MOST_STEPS = 60
# Steps that follow one which has settled. Each makes one more order of derivative right.
_EXTRA_STEPS = 4


def fixed_point(
    period: Callable[[State], State],
    x: State,
    size: Callable[[State], State],
    rtol: Array | float,
    is_linear: bool,
) -> tuple[State, Code]:
    """Solve `period(x) = x` from `x`, by Newton's method with pseudo-transient continuation:

        x <- x + ((1 + d) I - J)^-1 (period(x) - x)

    A step stands for `1 / d` periods. `d` falls but never reaches zero, so a state or a total that
    nothing changes keeps its value. `size` gives what a change of each state is judged against.
    """
    least = tol.HALF_DIGITS(x)

    def step(now: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        x, damping, settled, count = now
        end, jacobian = value_and_jacobian(period, x)
        resolvent = Resolvent.of(jacobian / (1 + damping))
        change = resolvent.substitute((end - x)[:, None])[:, 0] / (1 + damping)
        scale = lax.stop_gradient(size(x))
        is_near = jnp.abs(end - x) <= tol.PERIODIC * rtol * scale
        is_near &= jnp.abs(change) <= tol.PERIODIC_STEP * scale
        settled = jnp.where(jnp.all(is_near) & (damping <= least), settled + 1, 0)
        return x + change, jnp.maximum(damping / 8, least), settled, count + 1

    def goes_on(now: tuple[State, Array, Array, Array]) -> Array:
        return (now[2] < _EXTRA_STEPS) & (now[3] < _MOST_STEPS) & all_finite(now[0])

    damping, zero = jnp.full((), least if is_linear else 1, x.dtype), jnp.int32(0)
    x, _, settled, _ = lax.while_loop(goes_on, step, (x, damping, zero, zero))
    return x, fails(settled < _EXTRA_STEPS, Status.DOSES_NOT_STEADY)
