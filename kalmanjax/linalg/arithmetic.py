"""Products, quotients and roots that are fast when small and safe at zero."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PyTree

from .. import tolerances as tol
from .derivative import with_derivative_of
from .routine import for_each, routine, unless_zero

# Below this many multiplications a library call costs more than the product.
_SMALL_PRODUCT = 512
# Loops over at most this many rows are written out.
UNROLLED_ROWS = 8


def matmul(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` in full precision, which a GPU does not give by default."""
    columns = b.shape[-1] if b.ndim > 1 else 1
    if a.ndim > 2 or b.ndim > 2 or a.size * columns >= _SMALL_PRODUCT:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if b.ndim == 1:
        return jnp.sum(a * (b[None] if a.ndim == 2 else b), axis=-1)
    return jnp.sum(a[..., None] * (b[None] if a.ndim == 2 else b), axis=-2)


def drop_rounding(
    difference: Float[Array, "*shape"], magnitude: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Zero the entries that are only the rounding error of terms of size `magnitude`.

    A variance that an exact sensor has removed must be exactly zero, or the next gain divides
    one rounding error by another. The derivative is kept.
    """
    is_noise = jnp.abs(difference) < tol.ROUNDING(difference) * magnitude
    return with_derivative_of(jnp.where(is_noise, 0, difference), difference)


def exact_matmul(
    a: Float[Array, "..."], b: Float[Array, "..."], leeway: Array | None = None
) -> Float[Array, "..."]:
    """`a @ b`, with exact zeros where its terms cancel to `leeway` times the rounding error."""
    if leeway is None and a.ndim == b.ndim == 2:
        return exact_product_p.bind(a, b)[0]
    return _exact_product(a, b, leeway)[0]


def _exact_product(a: Array, b: Array, leeway: Array | None = None) -> list[Array]:
    magnitude = matmul(jnp.abs(lax.stop_gradient(a)), jnp.abs(lax.stop_gradient(b)))
    return [drop_rounding(matmul(a, b), magnitude if leeway is None else magnitude * leeway)]


def _product_jvp(operands: list[Array], tangents: list[Any]) -> tuple[list[Array], list[Array]]:
    (a, b), (da, db) = operands, unless_zero(tangents)
    pairs = [(x, y) for x, y in ((da, b), (a, db)) if x is not None and y is not None]
    terms: list[Any] = [for_each(matmul, a)(*pair) for pair in pairs]
    return exact_product_p.bind(a, b), [functools.reduce(jnp.add, terms)]


exact_product_p = routine("exact_product", _exact_product, lambda a, b: [(a[0], b[1])])
ad.primitive_jvps[exact_product_p] = _product_jvp


def is_zero(value: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return jnp.abs(value) < tol.NEGLIGIBLE(value)


def divide(numerator: Float[Array, "..."], denominator: Float[Array, "..."]) -> Float[Array, "..."]:
    """The quotient, or zero where the denominator is zero."""
    zero = is_zero(denominator)
    safe = jnp.where(zero, 1, denominator)
    scale = 1 / lax.stop_gradient(safe)
    scaled = numerator * jnp.where(zero, 0, scale)
    # The plain derivative squares the denominator, which underflows for a decayed variance.
    return with_derivative_of(scaled, scaled / (safe * scale))


def safe_sqrt(variance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with derivative zero instead of infinity at zero."""
    zero = variance == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def solve_unit_lower(
    lower: Float[Array, "n n"], right: Float[Array, "n *columns"]
) -> Float[Array, "n *columns"]:
    """Solve `lower @ x = right` for a lower triangle with ones on its diagonal."""
    size = len(lower)
    if size > UNROLLED_ROWS:
        return solve_triangular(lower, right, lower=True, unit_diagonal=True)
    strict = jnp.tril(lower, -1)
    for j in range(size - 1):
        column = strict[:, j] if right.ndim == 1 else strict[:, j, None]
        right = right - column * right[j][None]
    return right


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether no floating-point entry of `tree` is NaN or infinite."""
    finite = jnp.array(True)
    for path, leaf in jax.tree.leaves_with_path(tree):
        # A factor's slack is zero, which XLA would take a minute to confirm for a large batch.
        is_slack = path[-1:] == (jax.tree_util.GetAttrKey("slack"),)
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not is_slack:
            finite &= jnp.all(jnp.isfinite(leaf))
    return finite


def in_order(values: Array) -> Array:
    """Sorted by counting, which unlike a sort stays inside a single kernel."""
    index = jnp.arange(len(values))
    tied = (values[None] == values[:, None]) & (index[None] < index[:, None])
    rank = jnp.sum((values[None] < values[:, None]) | tied, axis=1)
    return jnp.sum(jnp.where(rank[None] == index[:, None], values[None], 0), axis=1)
