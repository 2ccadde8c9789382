"""Go downhill with optax. The loop is on the host, so one compiled gradient serves every step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..unknowns import Vector
from .host import Chart, Point

_LBFGS = optax.scale_by_lbfgs(memory_size=20)
_lbfgs_direction = jax.jit(_LBFGS.update)


@functools.lru_cache(maxsize=16)
def _empty_memory(size: int, dtype: np.dtype) -> Any:
    """The first state of L-BFGS, which is all zeros, without compiling a program to make it."""
    state = jax.eval_shape(_LBFGS.init, jax.ShapeDtypeStruct((size,), dtype))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), state)


def _line_search(
    chart: Chart, z: Vector, start: Point, direction: Vector
) -> tuple[float, Point] | None:
    """A step that meets the Wolfe conditions, or at least lowers the loss. Failures are walls."""
    slope, longest = float(chart.gradient(start) @ direction), chart.longest(z, direction)
    low, high, step, found = 0.0, np.inf, min(1.0, longest), None
    for _ in range(25):
        point = chart(z + step * direction)
        rise = point.loss - start.loss
        if rise <= 1e-4 * step * slope:
            low, found = step, (step, point)
            if chart.gradient(point) @ direction >= 0.9 * slope or step >= longest:
                break
            step = min(4 * step, longest) if high == np.inf else (low + high) / 2
        elif (found is not None and high < np.inf) or (
            -step * slope < chart.objective.noise(start.loss) and point.ok
        ):
            break
        else:
            parabola = -slope * step / (2 * (rise - slope * step)) if point.ok else 0.25
            high, step = step, low + (step - low) * min(max(float(parabola), 0.1), 0.5)
    return found


def lbfgs(chart: Chart, point: Point, steps: int, tolerance: float) -> tuple[Point, int]:
    """Descend until three steps in a row gain under `tolerance`. Returns the steps taken too."""
    moved, idle = np.zeros_like(point.x), 0
    state = fresh = _empty_memory(len(moved), jax.dtypes.canonicalize_dtype(float))
    for taken in range(steps):
        gradient, is_fresh = chart.gradient(point), state is fresh
        if not gradient.any():
            return point, taken
        if is_fresh:
            # Gradients are passed at about unit size, so that their squares fit in float32.
            size = np.linalg.norm(gradient)
        ascent, state = _lbfgs_direction(gradient / size, state, moved)  # pyright: ignore[reportPossiblyUnboundVariable]
        direction = -np.asarray(ascent, np.float64)
        found = None
        if gradient @ direction < 0:
            found = _line_search(chart, chart.origin + moved, point, direction)
        if found is None:
            if is_fresh:
                return point, taken + 1
            state = fresh
            continue
        idle = idle + 1 if point.loss - found[1].loss < tolerance else 0
        moved, point = moved + found[0] * direction, found[1]
        if idle == 3:
            return point, taken + 1
    return point, steps


@functools.partial(jax.jit, static_argnums=0)
def _update(
    optimizer: Any, state: Any, z: Any, loss: Array, gradient: Any, pure: Any, frame: Any
) -> tuple[Any, Any]:
    bounds, unit, base, free = frame

    def value_fn(z: dict[str, Array]) -> Array:
        flat = jnp.concatenate([z[block.name] for block in pure.unknowns.blocks])
        return pure.loss(base.at[free].set(bounds.constrain(flat * unit)))[0]

    update = optax.with_extra_args_support(optimizer).update
    return update(gradient, state, z, value=loss, grad=gradient, value_fn=value_fn)


class Following(NamedTuple):
    """Any optax optimiser's descent, on a dict of one vector per name, to its best point."""

    optimizer: optax.GradientTransformation

    def __call__(
        self, chart: Chart, point: Point, steps: int, tolerance: float
    ) -> tuple[Point, int]:
        objective, best, optimizer = chart.objective, point, self.optimizer
        pure = objective.pure
        names = [block.name for block in pure.unknowns.blocks]
        cuts = [objective.free[: span.stop].sum() for _, span in pure.unknowns.spans()][:-1]

        def named(vector: Vector) -> dict[str, Vector]:
            return dict(zip(names, np.split(vector, cuts), strict=True))

        places = np.flatnonzero(objective.free)
        frame = jax.device_put((objective.bounds, chart.unit, objective.base, places))
        z, idle = chart.origin, 0
        # Through NumPy, so that weak types do not make the second step compile again.
        state = jax.tree.map(_strongly_typed, optimizer.init(jax.device_put(named(z))))
        for taken in range(steps):
            gradient = named(chart.gradient(point))
            update, state = _update(optimizer, state, named(z), point.loss, gradient, pure, frame)
            step = np.concatenate([np.asarray(update[name], np.float64) for name in names])
            last = point
            for _ in range(30):
                if (point := chart(z + step)).ok:
                    break
                step = step / 2
            else:
                return best, taken + 1
            z, best = z + step, point if point.loss < best.loss else best
            # A step of length zero may be a warm-up, or a gradient that is being accumulated.
            is_idle = abs(last.loss - point.loss) < tolerance
            idle = idle + (1 if step.any() else 0.1) if is_idle else 0
            if idle >= 20:
                return best, taken + 1
        return best, steps


def _strongly_typed(leaf: Any) -> Any:
    return np.asarray(leaf) if getattr(leaf, "weak_type", False) else leaf


def is_rough(chart: Chart, point: Point) -> bool:
    """Whether the gradient fails to explain how the loss changes, as after resampling."""
    for direction in np.eye(len(point.x)):
        step = 0.02 * direction
        back, ahead = chart(chart.origin - step), chart(chart.origin + step)
        if not (back.ok and ahead.ok):
            continue
        slopes = np.array([chart.gradient(p) @ step for p in (back, point, ahead)])
        miss = abs(ahead.loss - back.loss - slopes @ [1, 4, 1] / 3)
        if miss > 0.02 * np.abs(slopes).sum() + 4 * chart.objective.noise(point.loss) + 1e-5:
            return True
    return False


def simplex(chart: Chart, point: Point, steps: int) -> Point:
    """Descend by values alone. Wide simplices see the trend through the roughness."""
    from scipy.optimize import minimize

    z, size = chart.origin, len(point.x)
    for width in (1.0, -0.5, 0.25):
        corners = z + width * np.vstack([np.zeros(size), np.eye(size)])
        options = {"initial_simplex": corners, "xatol": 0.02, "fatol": np.inf}
        z = minimize(
            lambda z: chart(z).loss,
            z,
            method="Nelder-Mead",
            options=options | {"maxiter": max(steps // 3, 1), "adaptive": size > 2},
        ).x
    return min(point, chart(z), key=lambda p: p.loss)
