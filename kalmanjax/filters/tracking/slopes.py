"""Carry the derivatives of a method's state by some numbers, from row to row."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...core.trees import taken


def with_slopes(
    call: Callable[[Float[Array, " k"], Any], Any],
    numbers: Float[Array, " k"],
    state: Any = None,
    slopes: PyTree = None,
) -> tuple[Any, PyTree]:
    """`call(numbers, state)`, and the derivatives of its real arrays by `numbers`, on a last axis.

    `slopes` holds those of `state`, in the same form.
    """
    reals, rest = eqx.partition(state, eqx.is_inexact_array)

    def result(numbers: Array, reals: PyTree) -> tuple[Any, Any]:
        whole = call(numbers, eqx.combine(reals, rest))
        return eqx.filter(whole, eqx.is_inexact_array), whole

    def along(direction: Array, slopes: PyTree) -> tuple[Any, Any]:
        _, change, whole = jax.jvp(result, (numbers, reals), (direction, slopes), has_aux=True)
        return whole, change

    whole, slopes = jax.vmap(along, -1, (0, -1))(jnp.eye(len(numbers)), slopes)
    return taken(whole, 0), slopes
