"""Covariances as users give them: a scalar, a diagonal, a matrix, or a dict of these by block."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Covariance, Diagonal, block_diagonal, factorise
from ...runtime import concrete, is_traced
from ..labels import Axes, axes_of, in_order_of, reordered
from ..leaves import as_float, with_fields
from ..spaces.product import Product
from ..spaces.states import by_block, packed


def check_shape(shape: tuple[int, ...], size: int, name: str, of: str) -> None:
    """Refuse a covariance that is not a scalar, `(size,)` or `(size, size)`."""
    if shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {shape}, but there are {size} {of}: expected a scalar, "
            f"shape ({size},) or shape ({size}, {size})"
        )


def checked_covariance(value: Any, name: str, *, diffuse: bool = False) -> Any:
    """`value` as an array or a dict of arrays, refused if it is concrete and no covariance."""
    if isinstance(value, Mapping):
        return {
            k: checked_covariance(x, f"{name}[{k!r}]", diffuse=diffuse) for k, x in value.items()
        }
    array = as_float(value, name)
    if array.ndim > 2 or array.size == 0 or len(set(array.shape)) > 1:
        raise ValueError(
            f"{name} must be a scalar, a vector or a square matrix, but has shape {array.shape}"
        )
    known = concrete(array)
    if known is None:
        return array
    variances = np.diagonal(known) if known.ndim == 2 else known
    if (variances < 0).any():
        raise ValueError(f"{name} holds variances, which cannot be negative, but got {variances}")
    if diffuse:
        infinite = np.isposinf(variances)
        known = np.where(np.diag(infinite) if known.ndim == 2 else infinite, 0, known)
    if not np.isfinite(known).all():
        raise ValueError(f"{name} must be finite, but got {np.asarray(array)}")
    if known.ndim == 2:
        _check_matrix(known, name)
    return array


def _check_matrix(matrix: np.ndarray, name: str) -> None:
    # Judged as correlations, so that units do not matter.
    tolerance = tol.HALF_DIGITS(matrix)
    std = np.sqrt(np.diagonal(matrix).astype(np.float64))
    scale = np.outer(std, std)
    if np.any(np.abs(matrix - matrix.T) > tolerance * scale):
        raise ValueError(f"{name} must be symmetric, but got\n{matrix}")
    correlation = matrix / np.where(scale > 0, scale, 1)
    if np.any(matrix[scale == 0] != 0) or np.linalg.eigvalsh(correlation)[0] < -tolerance:
        raise ValueError(
            f"{name} must be positive semi-definite, but has a negative eigenvalue:\n{matrix}"
        )


def check_cross_covariance(Q: Any, R: Any, cross: Any, states: int) -> None:
    """Refuse concrete values that together are no covariance. `resolve` checks their shapes."""
    if not all(eqx.is_array(part) and not is_traced(part) for part in (Q, R, cross)):
        return
    outputs = cross.size // states
    fits = cross.shape == (states, outputs) or (cross.ndim < 2 and cross.size == states * outputs)
    shapes = zip((Q.shape, R.shape), (states, outputs), strict=True)
    if not fits or any(set(shape) - {size} for shape, size in shapes):
        return
    Q, R = (
        x if x.ndim == 2 else x * np.eye(size)
        for x, size in ((np.asarray(Q), states), (np.asarray(R), outputs))
    )
    cross = np.asarray(cross).reshape(states, outputs)
    checked_covariance(np.block([[Q, cross], [cross.T, R]]), "[[Q, cross_cov], [cross_cov.T, R]]")


def as_covariance(
    value: Any, size: int | Product, name: str, of: str = "states", *, diffuse: bool = False
) -> Covariance:
    """Factor a covariance of `size` variables, or in a space's tangent. NaN weights mark a bad one.

    With `diffuse`, a variance may be infinite.
    """
    if isinstance(value, Covariance):
        return value
    if isinstance(value, Mapping):
        if not isinstance(size, Product) or size.keys is None:
            raise TypeError(f"{name} is a dict, but the {of} have no blocks: see kj.States")
        blocks = zip(size.keys, size.blocks, by_block(size.keys, value, name), strict=True)
        each = [(x, math.prod(block.tangent), f"{name}[{key!r}]") for key, block, x in blocks]
        return block_diagonal(
            *(as_covariance(*one, "entries in its tangent", diffuse=diffuse) for one in each)
        )
    if isinstance(size, Product):
        size, of = size.dim, of if size.is_flat else f"entries in the tangent of the {of}"
    value = jnp.asarray(value, float)
    check_shape(value.shape, size, name, of)
    if diffuse:
        return _with_infinities(value, size, name)
    if value.ndim == 2 and size > 1:
        return factorise(value)
    value = jnp.broadcast_to(jnp.ravel(value), (size,))
    return Diagonal(jnp.where((value >= 0) & (value < jnp.inf), value, jnp.nan))


def _with_infinities(cov: Array, size: int, name: str) -> Covariance:
    finite = as_covariance(jnp.where(jnp.isposinf(cov), 0, cov), size, name)
    infinite = jnp.isposinf(jnp.diagonal(cov) if cov.ndim == 2 else cov)
    diffuse = jnp.broadcast_to(infinite, (size,)).astype(cov.dtype)
    if isinstance(finite, Diagonal):
        return Diagonal(finite.weights, diffuse)
    # A variable without finite variance has a unit column to itself.
    return with_fields(finite, diffuse=jnp.sum(jnp.abs(finite.columns) * diffuse[:, None], axis=0))


def is_zero(cov: Any) -> bool:
    """Whether a covariance is known to be zero. One that is traced may be differentiated."""
    if callable(cov) or is_traced(cov):
        return False
    return not any(np.any(np.asarray(part)) for part in jax.tree.leaves(cov))


def has_infinity(*values: Any) -> bool:
    """Whether any number in `values` that is not traced is infinite."""
    return any(not is_traced(x) and np.any(np.isposinf(x)) for x in jax.tree.leaves(values))


def _checked_mean(mean: Any, name: str, most_axes: int) -> Array:
    mean = as_float(mean, name)
    if mean.ndim > most_axes or mean.size == 0:
        raise ValueError(f"{name} must be a scalar or a vector, but has shape {mean.shape}")
    if not is_traced(mean) and not np.all(np.isfinite(mean)):
        raise ValueError(f"{name} must be finite, but got {mean}")
    return mean


class Gaussian(eqx.Module):
    """A normal distribution: the prior of the state, or of a parameter.

    Args:
        mean: A vector, or a scalar for one variable. With `States`, a dict by block.
        cov: A variance for all entries, a vector of variances, a covariance matrix or, with
            `States`, a dict of these. A variance of `inf` says that nothing is known of that entry.
    """

    mean: Any
    cov: Any
    is_diffuse: bool = eqx.field(static=True, repr=False)
    # The labels of a pandas mean or covariance, until a model has put those in its own order.
    _axes: Axes | None = eqx.field(static=True, repr=False, default=None)

    def __init__(self, mean: Any, cov: Any) -> None:
        names = next(filter(None, (*(axes_of(mean) or ()), *(axes_of(cov) or ()))), None)
        self._axes = None if names is None else (names,)
        cov = in_order_of(cov, "the Gaussian's cov", names, names)
        self.cov = checked_covariance(cov, "the Gaussian's cov", diffuse=True)
        self.is_diffuse = has_infinity(self.cov, cov if is_traced(self.cov) else ())
        if isinstance(mean, Mapping):
            self.mean = {k: _checked_mean(x, f"the mean of {k!r}", 2) for k, x in mean.items()}
            return
        self.mean = _checked_mean(mean, "the Gaussian's mean", 1)
        if isinstance(cov, Mapping):
            raise TypeError("the Gaussian's cov is a dict by block, so its mean must be one too")
        check_shape(self.cov.shape, self.mean.size, "the Gaussian's cov", "entries in its mean")

    def _ordered(self, space: Product) -> "Gaussian":
        if self._axes is None or isinstance(self.mean, dict):
            return self
        mean = reordered(self.mean, self._axes * self.mean.ndim, "the prior", space.names)
        cov = reordered(self.cov, self._axes * self.cov.ndim, "the prior", *[space.names] * 2)
        return with_fields(self, mean=mean, cov=cov, _axes=None)

    def factored(self, space: Product | None = None) -> tuple[Float[Array, " n"], Covariance]:
        """The mean as a vector, and the covariance in factored form. Blocks need their `space`."""
        if self._axes is not None and space is not None:
            return with_fields(self._ordered(space), _axes=None).factored(space)
        if isinstance(self.mean, dict) and (space is None or space.keys is None):
            raise TypeError("a Gaussian's mean is a dict, so the model needs states=kj.States(...)")
        if space is None or not isinstance(self.mean, dict):
            mean = jnp.atleast_1d(jnp.asarray(self.mean))
        else:
            mean = packed(space, self.mean, "the prior's mean")
        size = len(mean) if space is None else space
        return mean, as_covariance(self.cov, size, "the prior's cov", diffuse=self.is_diffuse)
