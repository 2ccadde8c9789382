"""Filters that take their moments over a set of weighted points."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...linalg import Factor, add, drop_rounding, matmul, triangularise
from ...model import Linearisation, NoisyMap, System
from ...model.leaves import as_count, as_number
from . import points
from .filter import IterableFilter
from .points import PointSet
from .unscented import axis_differences, difference_rounding, is_resolved, unscented_rule

# NumPy's Gauss-Hermite nodes are not tested beyond this.
_HIGHEST_ORDER = 100


def point_rule(g: NoisyMap, mean: Float[Array, " n"], cov: Factor, unit: PointSet) -> Linearisation:
    """Regress the values of `g` on the points. What the regression leaves counts as noise."""
    nodes, weights = (jnp.asarray(part, mean.dtype) for part in unit)
    resolved = is_resolved(g.domain.coordinates(mean), cov.weights)
    std = jnp.sqrt(jnp.where(resolved, cov.weights, 1))
    nodes = jnp.where(resolved[None], nodes, 0)
    # Along a column without variance, the probes on its axis give the slope and the curvature.
    axes = axis_differences(g, mean, cov, 1.0, matmul(nodes * std[None], cov.columns.T))
    centre, values = g.space.coordinates(axes.points.centre), axes.points.values[2 * cov.size :].T
    changes, magnitude = values - centre[:, None], jnp.abs(lax.stop_gradient(values))
    typical = matmul(magnitude, jnp.abs(lax.stop_gradient(weights)))
    bias = drop_rounding(matmul(changes, weights), typical / 2)
    slopes = drop_rounding(matmul(changes, weights[:, None] * nodes), typical[:, None] / 8)
    rounding = matmul(typical[:, None] * jnp.ones_like(slopes), jnp.abs(nodes.T)) + magnitude
    left = drop_rounding(changes - bias[:, None] - matmul(slopes, nodes.T), rounding / 2)
    # The two signs are reduced apart, so that no pivot comes from a difference.
    negative = unit.weights < 0 if isinstance(unit.weights, np.ndarray) else np.array(False)
    noise = [triangularise(Factor(left, jnp.where(negative, 0, weights))), axes.points.noise]
    if negative.any():
        noise.append(triangularise(Factor(left[:, negative], -weights[negative])).scaled(-1))
    bias = bias + jnp.sum(jnp.where(resolved[None], 0, axes.bulges), axis=1)
    jacobian = jnp.where(resolved[None], slopes / std[None], axes.jacobian)
    value, rounding = g.space.plus(axes.points.centre, bias), difference_rounding(cov, 1.0)
    return Linearisation(
        value, jacobian, add(*noise), axes.points.status, rounding, axes.points.memory
    )


class CKF(IterableFilter):
    """The cubature Kalman filter.

    Args:
        degree: The degree of polynomial whose mean is exact: 3, with 2n points of equal weight,
            or 5, with `2 n**2 + 1` points.
        iterations: As in `UKF`.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 3, *, iterations: int = 1) -> None:
        self.degree = as_count(degree, "CKF's degree")
        self.iterations = as_count(iterations, "CKF's iterations")
        if degree not in (3, 5):
            raise ValueError(
                f"CKF's degree must be 3 or 5, but got {degree}: for more, use kj.GHKF"
            )

    def _check_size(self, size: int) -> None:
        if self.degree == 5:
            points.check_count(2 * size**2 + 1, size, "CKF(degree=5)", "kj.CKF() or kj.EnKF(size)")

    def check(self, system: System) -> None:
        self._check_size(system.n_states)

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        if self.degree == 3:
            return unscented_rule(g, mean, cov, 1.0, 0.0, 0.0)
        self._check_size(cov.size)
        return point_rule(g, mean, cov, points.fifth_degree(cov.size))


class GHKF(IterableFilter):
    """The Gauss-Hermite Kalman filter, with `order**n` points.

    Args:
        order: The number of points on each axis. The mean of a polynomial is exact up to degree
            `2 * order - 1` in each state.
        sparse: Use Smolyak's sparse grid, which is exact to that total degree with far fewer
            points: about `2 n**2` for order 3. Some of its weights are negative.
        iterations: As in `UKF`.
    """

    order: int = eqx.field(static=True)
    sparse: bool = eqx.field(static=True)

    def __init__(self, order: int = 3, *, sparse: bool = False, iterations: int = 1) -> None:
        self.order, self.sparse = as_count(order, "GHKF's order", 2), bool(sparse)
        self.iterations = as_count(iterations, "GHKF's iterations")
        if order > _HIGHEST_ORDER:
            raise ValueError(f"GHKF's order must be at most {_HIGHEST_ORDER}, but got {order}")

    def _check_size(self, size: int) -> None:
        if self.sparse:
            count, instead = points.sparse_count(size, self.order), "a lower order"
        else:
            count, instead = self.order**size, f"kj.GHKF({self.order}, sparse=True)"
        points.check_count(count, size, f"GHKF of order {self.order}", f"{instead} or kj.CKF()")

    def check(self, system: System) -> None:
        self._check_size(system.n_states)

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        self._check_size(cov.size)
        grid = points.sparse_gauss_hermite if self.sparse else points.gauss_hermite
        return point_rule(g, mean, cov, grid(cov.size, self.order))


class SimplexUKF(IterableFilter):
    """An unscented filter on Julier's spherical simplex of n + 2 points.

    The points are not symmetric, so the result depends on the order of the states.

    Args:
        centre_weight: The weight of the mean itself, from 0 up to but not including 1.
        iterations: As in `UKF`.
    """

    centre_weight: Float[Array, ""]

    def __init__(self, centre_weight: Any = 0.0, *, iterations: int = 1) -> None:
        self.centre_weight = as_number(centre_weight, "SimplexUKF's centre_weight", 0, 1)
        self.iterations = as_count(iterations, "SimplexUKF's iterations")

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        size, rest = cov.size, 1 - self.centre_weight
        nodes = np.pad(points.simplex_corners(size), [(1, 0), (0, 0)]) / jnp.sqrt(rest)
        weights = jnp.append(self.centre_weight, jnp.full(size + 1, rest / (size + 1)))
        return point_rule(g, mean, cov, PointSet(nodes, weights))
