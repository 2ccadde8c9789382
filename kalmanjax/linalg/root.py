"""The symmetric square root of a matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import tolerances as tol
from .arithmetic import matmul
from .derivative import with_derivative_of

# With more, a step would shrink the largest eigenvalue below a tenth, and lose its digits.
_MOST_STRETCH = 1.69
# For a larger matrix, LAPACK's eigenvectors are the quicker.
_MOST_FOR_PRODUCTS = 100


def symmetric_root(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The root of a symmetric matrix that has no eigenvalue below one."""
    if len(matrix) == 1:
        return jnp.sqrt(matrix)
    values, basis = jnp.linalg.eigh(fixed := lax.stop_gradient(matrix))
    roots = jnp.sqrt(values)
    is_small = len(matrix) <= _MOST_FOR_PRODUCTS
    value = _newton_schulz(fixed) if is_small else matmul(basis * roots[None], basis.T)
    return with_derivative_of(value, _by_eigenvectors(matrix, roots, basis))


def _newton_schulz(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Y <- Y T and Z <- T Z, with T = a (3 I - a^2 Z Y) / 2, as scaled by Chen and Chow (2014).

    The roots of the eigenvalues of Z Y lie between `least` and 1, so the steps need no residual.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    size = 1 + jnp.sqrt(jnp.sum((matrix - identity) ** 2))

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, inverse, least = carry
        a = jnp.minimum(jnp.sqrt(3 / (1 + least + least**2)), _MOST_STRETCH)
        factor = a / 2 * (3 * identity - a**2 * matmul(inverse, root))
        return matmul(root, factor), matmul(factor, inverse), a * least * (3 - (a * least) ** 2) / 2

    def goes_on(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[2] > 0) & (carry[2] < 1 - tol.FEW_ROUNDINGS(matrix))

    start = matrix / size, identity, lax.rsqrt(size)
    return lax.while_loop(goes_on, step, start)[0] * jnp.sqrt(size)


def _by_eigenvectors(
    matrix: Float[Array, "k k"], roots: Array, basis: Array
) -> Float[Array, "k k"]:
    """Eigenvectors have no derivative where eigenvalues repeat, but the root has.

    So they are held fixed, and each Newton step makes one more order of derivatives exact.
    """
    root, turned = jnp.diag(roots), matmul(matmul(basis.T, matrix), basis)
    for _ in range(2):
        root += (turned - matmul(root, root)) / (roots[:, None] + roots[None])
    return matmul(matmul(basis, root), basis.T)
