"""Random numbers for a whole ensemble at once."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import Factor, divide, matmul, safe_sqrt
from ...linalg.triangle import orthogonalise
from ...runtime import LARGEST_ARRAY

# The inverse error function of fewer draws has all its digits. That of more is taken in single
# precision, since only XLA runs so many: its rounding there is not that of the fast path.
_FEW, _MANY = 512, LARGEST_ARRAY
# Giles (2011): erfinv(u) / u, to 7 digits, in w - 2.5 and, beyond w = 5, in sqrt(w) - 3.
_CENTRE = (2.81022636e-08, 3.43273939e-07, -3.5233877e-06, -4.39150654e-06, 2.1858087e-04)
_CENTRE += (-1.25372503e-03, -4.17768164e-03, 0.246640727, 1.50140941)
_TAIL = (-2.00214257e-04, 1.00950558e-04, 1.34934322e-03, -3.67342844e-03, 5.73950773e-03)
_TAIL += (-7.6224613e-03, 9.43887047e-03, 1.00167406, 2.83297682)


def _rough_erf_inv(u: Array) -> Array:
    w = -jnp.log((1 - u) * (1 + u))
    is_central, total = w < 5, 0
    w = jnp.where(is_central, w - 2.5, jnp.sqrt(w) - 3)
    for central, far in zip(_CENTRE, _TAIL, strict=True):
        total = total * w + jnp.where(is_central, central, far)
    return total * u


def normal(key: PRNGKeyArray, size: int, width: int) -> Float[Array, "size width"]:
    """Independent standard normal numbers.

    Single precision resolves them far better than any sample can, in a third of the time.
    """
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    uniform = jax.random.uniform(key, (size, width), jnp.float32, lowest, 1)
    erf_inv = _rough_erf_inv if _FEW < uniform.size <= _MANY else lax.erf_inv
    uniform = uniform.astype(float) if uniform.size <= _MANY else uniform
    return (math.sqrt(2) * erf_inv(uniform)).astype(float)


def centred_normal(key: PRNGKeyArray, size: int, width: int) -> Float[Array, "size width"]:
    """Normal numbers with a sample mean of zero, and a sample covariance of I on average."""
    white = normal(key, size, width)
    return white - jnp.mean(white, axis=0, keepdims=True)


def exact_normal(
    key: PRNGKeyArray, size: int, width: int, unrelated_to: Float[Array, "size n"] | None = None
) -> Float[Array, "size width"]:
    """Normal numbers whose sample mean and covariance are exact, as far as `size` allows.

    If there is room, their sample covariance with the columns of `unrelated_to` is zero too.
    """
    if size <= width:
        return centred_normal(key, size, width)
    rows = [jnp.ones((1, size)), normal(key, width, size)]
    if unrelated_to is not None and size > width + unrelated_to.shape[1]:
        rows.insert(1, unrelated_to.T)
    triangle, rows = orthogonalise(Factor(jnp.concatenate(rows), jnp.ones(size)))
    return divide(rows[-width:].T, safe_sqrt(triangle.weights[None, -width:] / (size - 1)))


def rotated(key: PRNGKeyArray, deviations: Float[Array, "size n"]) -> Float[Array, "size n"]:
    """`deviations` under a uniformly random rotation that keeps their mean and covariance."""
    size = len(deviations)
    # This reflection swaps the first axis with the direction of the mean.
    mirror = jnp.full(size, size**-0.5).at[0].add(-1)

    def reflected(x: Array) -> Array:
        return x - mirror[:, None] * matmul(mirror, x)[None] * (2 / matmul(mirror, mirror))

    basis, triangle = jnp.linalg.qr(normal(key, size - 1, size - 1))
    rotation = basis * jnp.where(jnp.diagonal(triangle) < 0, -1, 1)[None]
    return reflected(jnp.pad(matmul(rotation, reflected(deviations)[1:]), [(1, 0), (0, 0)]))
