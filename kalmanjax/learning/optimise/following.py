"""Follow the user's optax optimiser from the host, where a failed step can be taken back."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..unknowns import Vector
from .descent import Chart
from .problem import Point


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: Any, state: Any, z: Any, loss: Array, gradient: Any, pure: Any, unit: Array
) -> tuple[Any, Any]:
    def value_fn(z: dict[str, Array]) -> Array:
        return pure(unit * jnp.concatenate([z[block.name] for block in pure.unknowns.blocks]))

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, z, value=loss, grad=gradient, value_fn=value_fn)


def follow(
    optimizer: Any, pure: Any, chart: Chart, point: Point, steps: int, tolerance: float
) -> tuple[Point, int]:
    """The best point of a descent on a dict of one vector per name, and the steps that it took."""
    names, best = [block.name for block in pure.unknowns.blocks], point
    cuts = [pure.free[: span.stop].sum() for _, span in pure.unknowns.spans()][:-1]

    def named(vector: Vector) -> dict[str, Vector]:
        return dict(zip(names, np.split(vector, cuts), strict=True))

    z, idle = chart.origin, 0
    # Through NumPy, so that weak types do not make the second step compile again.
    state = jax.tree.map(_strongly_typed, optimizer.init(jax.device_put(named(z))))
    for taken in range(steps):
        gradient, loss = named(chart.gradient(point)), float(point.loss)
        update, state = _update(optimizer, state, named(z), loss, gradient, pure, chart.unit)
        step = np.concatenate([np.asarray(update[name], np.float64) for name in names])
        for _ in range(30):
            if (point := chart(z + step)).ok:
                break
            step = step / 2
        else:
            return best, taken + 1
        z, best = z + step, point if point.loss < best.loss else best
        # A step of length zero may be a warm-up, or a gradient that is being accumulated.
        idle = idle + (1 if step.any() else 0.1) if abs(loss - point.loss) < tolerance else 0
        if idle >= 20:
            return best, taken + 1
    return best, steps


def _strongly_typed(leaf: Any) -> Any:
    return np.asarray(leaf) if getattr(leaf, "weak_type", False) else leaf
