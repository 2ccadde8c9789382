"""What to put down to rounding, where an exact sensor meets a state that is already known."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Covariance, Factor, matmul, safe_sqrt, variances
from ...model import Linearisation, Observation, Product


class Rounding(NamedTuple):
    """An exact entry is known below this `variance`, and must then agree to within `value`."""

    value: Float[Array, " m"]
    variance: Float[Array, " m"]

    @staticmethod
    def of_value(value: Float[Array, "*shape"]) -> "Rounding":
        return Rounding(value, jnp.zeros_like(value))

    def whitened(self, cov: Factor) -> Float[Array, " m"]:
        """`value`, for the entries once they are whitened by the triangular `cov`."""
        return matmul(jnp.abs(lax.stop_gradient(cov.columns)), self.value)


def value_rounding(value: Float[Array, " m"], jacobian: Float[Array, "m n"], x: Array) -> Array:
    """The error of a function of `x` with this value and Jacobian."""
    size = jnp.abs(value) + matmul(jnp.abs(jacobian), jnp.abs(x))
    return lax.stop_gradient(size) * tol.HALF_DIGITS(x)


def rule_rounding(linear: Linearisation, size: Array, variance: Array) -> Float[Array, " m"]:
    """The variance that a rule's differences add to values of this size: far below `variance`."""
    assert linear.rounding is not None
    most = tol.CANCELLED_ENTRY(variance) ** 2 * variance
    return lax.stop_gradient(jnp.minimum((linear.rounding * size) ** 2, most))


def sensor_rounding(
    value: Array, jacobian: Array, cov: Factor, sensors: Covariance, further: Callable | None = None
) -> Rounding:
    """The tolerances of outputs whose `value` may be off by so much, where `sensors` are exact.

    Args:
        cov: The triangular covariance along whose columns the `jacobian` is.
        further: Any further variance, given that of an entry's terms.
    """
    jacobian, cov, sensors = lax.stop_gradient((jacobian, cov.finite(), sensors))
    own, is_singular = variances(sensors), jnp.sum(sensors.weights != 0) < sensors.size
    exact = (own == 0) | (isinstance(sensors, Factor) and is_singular)

    def allowances() -> Rounding:
        # A known combination of states cancels to nothing. Its last state has a column of weight
        # zero, along which the Jacobian is the plain one: the size of one term.
        known = matmul(jacobian**2, jnp.where(cov.weights == 0, variances(cov), 0))
        scale = known + variances(cov.with_columns(jacobian))
        least = tol.CANCELLED_SPREAD(scale) ** 2 * (scale + own)
        least = least if further is None else least + further(scale)
        return Rounding(safe_sqrt(tol.EPSILON(known) * known), jnp.where(exact, least, 0))

    spread, variance = lax.cond(
        jnp.any(exact), allowances, lambda: Rounding.of_value(jnp.zeros_like(value))
    )
    return Rounding(value + spread, variance)


def row_rounding(
    observation: Observation, h: Linearisation, innovation: Array, mean: Array, cov: Factor
) -> Rounding:
    """The tolerances of a row, as linearised about a state with this mean and covariance."""
    size, x = jnp.abs(observation.space.coordinates(h.value)), observation.domain.coordinates(mean)
    value = value_rounding(size + jnp.abs(innovation), h.jacobian, x)
    if h.rounding is None:
        return sensor_rounding(value, h.jacobian, cov, h.noise)
    known = matmul(jnp.abs(h.jacobian), jnp.where(cov.weights == 0, jnp.abs(x), 0))
    further = functools.partial(rule_rounding, h, size + known)
    return sensor_rounding(value, h.jacobian, cov, observation.linked().noise(mean), further)


def prediction_rounding(space: Product, f: Linearisation, cov: Factor) -> Array | None:
    """The variances that count as zero after a step from a state with this covariance."""
    if f.rounding is None:
        return None
    predicted = variances((cov.with_columns(f.jacobian).finite(), f.noise))
    return rule_rounding(f, space.coordinates(f.value), predicted)
