"""The path of a model without its noise, over a stored record."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ...core.trees import previous
from ...model import Row, Step, System


def follow_record(
    system: System,
    first: Float[Array, " n"],
    rows: Row,
    last: Int[Array, ""],
    read: Callable[[Array, Row], Any] = lambda x, row: None,
) -> tuple[Float[Array, " n"], Any]:
    """The state at row `last`, and what `read` makes of each row up to it; zeros after that."""

    def take(x: Array, step: Step) -> tuple[Array, Any]:
        x = lax.cond(step.end.index > 0, lambda: system.free_transition(step)(x), lambda: x)
        return x, read(x, step.end)

    def skip(x: Array, step: Step) -> tuple[Array, Any]:
        return x, jax.tree.map(jnp.zeros_like, jax.eval_shape(read, x, step.end))

    return lax.scan(
        lambda x, step: lax.cond(step.end.index <= last, take, skip, x, step),
        first,
        Step(previous(rows), rows),
    )
