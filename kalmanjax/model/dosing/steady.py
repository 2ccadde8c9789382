"""The state to which a period of dosing leads back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import all_finite, value_and_jacobian, with_derivative_of
from ...linalg.resolvent import Resolvent
from ...runtime.tracing import without_derivatives
from ..status import Code, Status, fails

State = Float[Array, " n"]

_MOST_STEPS = 60
# Once the value is found, each further step makes one more order of derivative right.
_ORDERS = 4


class _Search(NamedTuple):
    x: State
    damping: Array
    jacobian: Float[Array, "n n"]
    is_settled: Array
    steps: Array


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

    def change(jacobian: Array, damping: Any, misfit: State) -> State:
        return Resolvent.of(jacobian / (1 + damping)).substitute(misfit[:, None])[:, 0] / (
            1 + damping
        )

    def step(now: _Search) -> _Search:
        end, jacobian = value_and_jacobian(period, now.x)
        moved, scale = change(jacobian, now.damping, end - now.x), size(now.x)
        is_near = jnp.abs(end - now.x) <= tol.PERIODIC * rtol * scale
        is_near &= jnp.abs(moved) <= tol.PERIODIC_STEP * scale
        is_settled, damping = jnp.all(is_near) & (now.damping <= least), now.damping / 16
        return _Search(
            now.x + moved, jnp.maximum(damping, least), jacobian, is_settled, now.steps + 1
        )

    def search() -> _Search:
        damping, none = jnp.full((), least if is_linear else 1, x.dtype), jnp.zeros((len(x),) * 2)
        return lax.while_loop(
            lambda now: ~now.is_settled & (now.steps < _MOST_STEPS) & all_finite(now.x),
            step,
            _Search(x, damping, none, jnp.array(False), jnp.int32(0)),
        )

    def refine(x: State, _: None) -> tuple[State, None]:
        return x + change(found.jacobian, least, period(x) - x), None

    found = without_derivatives(search)
    x = lax.scan(refine, with_derivative_of(found.x, x), length=_ORDERS)[0]
    return x, fails(~found.is_settled, Status.DOSES_NOT_STEADY)
