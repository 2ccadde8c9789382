"""Search a likelihood that jumps, as a particle filter's does. This runs on the host alone."""

from collections.abc import Callable

import numpy as np

from ..unknowns import Vector
from .descent import Chart
from .problem import Point


def is_rough(chart: Chart, point: Point) -> bool:
    """Whether the gradient fails to explain how the loss changes, as after resampling."""
    for direction in np.eye(len(point.x))[chart.problem.free]:
        step = 0.02 * direction
        back, ahead = chart(chart.origin - step), chart(chart.origin + step)
        if not (back.ok and ahead.ok):
            continue
        slopes = np.array([chart.gradient(p) @ step for p in (back, point, ahead)])
        miss = abs(ahead.loss - back.loss - slopes @ [1, 4, 1] / 3)
        if miss > 0.02 * np.abs(slopes).sum() + 4 * chart.problem.noise(point) + 1e-5:
            return True
    return False


def simplex(chart: Chart, loss: Callable[[Vector], float], steps: int) -> Vector:
    """Descend by values alone. Wide simplices see the trend through the roughness."""
    from scipy.optimize import minimize

    axes = np.eye(len(chart.origin))[chart.problem.free]
    size, moved = len(axes), np.zeros(len(axes))

    def place(moved: Vector) -> Vector:
        return chart.problem.inside(chart.place(chart.origin + moved @ axes))

    for width in (1.0, -0.5, 0.25) if size else ():
        corners = moved + width * np.vstack([np.zeros(size), np.eye(size)])
        options = {"initial_simplex": corners, "xatol": 0.02, "fatol": np.inf}
        moved = minimize(
            lambda moved: loss(place(moved)),
            moved,
            method="Nelder-Mead",
            options=options | {"maxiter": max(steps // 3, 1), "adaptive": size > 2},
        ).x
    return place(moved)
