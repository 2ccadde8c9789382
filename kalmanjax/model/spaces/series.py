"""Functions of a squared angle, with all their derivatives right at zero and near it."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

# With these, a series is exact in float64 up to its reach, where the closed form has stopped
# cancelling.
_TERMS, _STUMPFF_REACH, _ARCTAN_REACH = 10, 1.0, 0.01


def _series_or(
    closed: Callable[[Array], Array], coefficients: Sequence[float], square: Array, near: Array
) -> Array:
    """The power series in `square` where `near`, and else `closed` of its root."""
    total, small = jnp.zeros_like(square), jnp.where(near, square, 0)
    for coefficient in reversed(coefficients):
        total = total * small + coefficient
    return jnp.where(near, total, closed(jnp.sqrt(jnp.where(near, 1, square))))


def stumpff(k: int, square: Array) -> Array:
    """sum((-square)^j / (2j + k)!), which for `square = a^2` and k = 0 to 3 is

    cos a,    sin a / a,    (1 - cos a) / a^2,    (a - sin a) / a^3
    """
    closed = (
        jnp.cos,
        lambda a: jnp.sin(a) / a,
        lambda a: (1 - jnp.cos(a)) / a**2,
        lambda a: (a - jnp.sin(a)) / a**3,
    )
    terms = [(-1) ** j / math.factorial(2 * j + k) for j in range(_TERMS)]
    return _series_or(closed[k], terms, square, square < _STUMPFF_REACH)


def angle_over_sine(square: Array, cosine: Array) -> Array:
    """`arctan2(s, cosine) / s`, for `square = s^2` and a cosine that is not negative."""
    near = square < _ARCTAN_REACH * cosine**2
    unit, terms = jnp.where(near, cosine, 1), [(-1) ** j / (2 * j + 1) for j in range(_TERMS)]
    return _series_or(lambda s: jnp.arctan2(s, cosine) / s, terms, square / unit**2, near) / unit
