"""Covariances held as weighted columns, `P = W diag(d) W^T`.

Unlike a Cholesky factor, this form keeps the derivative by a variance that is zero.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import tolerances as tol
from .arithmetic import UNROLLED_ROWS, exact_matmul, matmul, safe_sqrt
from .derivative import with_derivative_of


class Factor(eqx.Module):
    """The covariance of `columns @ z`, where `z` has independent entries of variance `weights`.

    Attributes:
        columns: Any number of columns, so that a sum of covariances is a concatenation.
        weights: The variance along each column.
        slack: Always zero in value. Its derivative is that of the covariances between the entries
            of `z`. Those arise where a column cannot turn: its weight is zero, or it is held.
        diffuse: The coefficient of an infinite variance along each column.
    """

    columns: Float[Array, "n k"]
    weights: Float[Array, " k"]
    slack: Float[Array, "k k"] | None = None
    diffuse: Float[Array, " k"] | None = None

    @property
    def size(self) -> int:
        return self.columns.shape[-2]

    def with_columns(self, columns: Float[Array, "m k"]) -> "Factor":
        """The covariance of `columns @ z` for the same `z`."""
        return Factor(columns, self.weights, self.slack, self.diffuse)

    def only(self, kept: Bool[Array, " n"]) -> "Factor":
        """This covariance, with the other variables made constant."""
        return self.with_columns(jnp.where(kept[:, None], self.columns, 0))

    def map(self, matrix: Float[Array, "m n"]) -> "Factor":
        """The covariance of `matrix @ x`."""

        def product(cov: Factor) -> Array:
            return exact_matmul(matrix, cov.columns, cov.leeway())

        return self.with_columns(by_diffuseness(product, self))

    def leeway(self) -> Float[Array, "1 k"] | None:
        """How many times the usual rounding error counts as zero, along each column.

        What rounding leaves of an infinite variance is still infinite, so there the error of all
        the earlier steps must be allowed for.
        """
        if self.diffuse is None:
            return None
        return jnp.where(self.diffuse > 0, tol.DIFFUSE_LEEWAY(), 1.0).astype(self.weights.dtype)[
            None
        ]

    def times(self, jacobian: Float[Array, "m n"]) -> Float[Array, "m k"]:
        """`jacobian @ columns`, for the Jacobian of a model's function."""

        def product(cov: Factor) -> Array:
            plain = exact_matmul(jacobian, cov.columns, cov.leeway())
            if cov.diffuse is None:
                return plain
            # An entry such as cos(pi / 2) is meant as zero, and must pass on no infinite variance.
            sizes = jnp.abs(jacobian)
            stray = sizes < tol.STRAY_SLOPE * jnp.max(sizes, axis=1, keepdims=True)
            cleaned = with_derivative_of(jnp.where(stray, 0, jacobian), jacobian)
            return jnp.where(
                cov.diffuse[None] > 0, exact_matmul(cleaned, cov.columns, cov.leeway()), plain
            )

        return by_diffuseness(product, self)

    def coordinates(self) -> "Factor":
        """The covariance of `z`."""
        return self.with_columns(jnp.eye(len(self.weights), dtype=self.weights.dtype))

    def weigh(self, rows: Float[Array, "*rows k"]) -> Float[Array, "*rows k"]:
        """`rows` times the finite covariance of `z`."""
        weighted = rows * jnp.broadcast_to(self.weights, rows.shape)
        if self.slack is None:
            return weighted
        return with_derivative_of(weighted, weighted + matmul(rows, self.slack))

    def scaled(self, multiple: Float[Array, ""] | float) -> "Factor":
        """This covariance times `multiple`."""
        slack = None if self.slack is None else self.slack * multiple
        return Factor(self.columns, self.weights * multiple, slack, self.diffuse)

    def finite(self) -> "Factor":
        """This covariance without its infinite part."""
        return Factor(self.columns, self.weights, self.slack)

    def factor(self) -> "Factor":
        return self

    def colour(self, white: Float[Array, " k"]) -> Float[Array, " n"]:
        """Turn standard normal numbers, one per weight, into a draw with this covariance."""
        return matmul(self.columns, safe_sqrt(self.weights) * white)

    def sample(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        return self.colour(jax.random.normal(key, self.weights.shape, self.weights.dtype))


class Diagonal(eqx.Module):
    """A diagonal covariance, which forms no matrix until `factor` is called."""

    weights: Float[Array, " n"]
    diffuse: Float[Array, " n"] | None = None

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def scaled(self, multiple: Float[Array, ""] | float) -> "Diagonal":
        return Diagonal(self.weights * multiple, self.diffuse)

    def only(self, kept: Bool[Array, " n"]) -> "Diagonal":
        return jax.tree.map(lambda part: jnp.where(kept, part, 0), self)

    def finite(self) -> "Diagonal":
        return Diagonal(self.weights)

    def factor(self) -> Factor:
        identity = jnp.eye(self.size, dtype=self.weights.dtype)
        return Factor(identity, self.weights, diffuse=self.diffuse)

    def colour(self, white: Float[Array, " n"]) -> Float[Array, " n"]:
        return safe_sqrt(self.weights) * white

    def sample(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        return self.colour(jax.random.normal(key, self.weights.shape, self.weights.dtype))


class Marginals(Diagonal):
    """The variances of a covariance that was too large to keep. It has no `dense` form."""


Covariance = Factor | Diagonal
# A covariance to report: a matrix, a factored form, or a tuple of these that stands for their sum.
# It may be stacked along leading axes.
Spread = Float[Array, "*batch n n"] | Factor | Diagonal | tuple


def by_diffuseness(function: Callable[..., Any], *covs: Any) -> Any:
    """`function(*covs)`. Infinite variances soon go, and then a large one skips their algebra."""
    infinite = [cov.diffuse for cov in covs if cov.diffuse is not None]
    if not infinite or covs[0].size <= UNROLLED_ROWS:
        return function(*covs)

    def none_diffuse(x: Any) -> Any:
        is_factor = isinstance(x, Factor)
        return Factor(x.columns, x.weights, x.slack, jnp.zeros_like(x.weights)) if is_factor else x

    def finite() -> Any:
        result = function(*(cov.finite() for cov in covs))
        return jax.tree.map(none_diffuse, result, is_leaf=lambda x: isinstance(x, Factor))

    # Without the checkpoint, reverse mode would fill in the other branch's residuals at every row.
    general = jax.checkpoint(lambda: function(*covs), prevent_cse=False)
    return lax.cond(eqxi.unvmap_any(jnp.any(jnp.concatenate(infinite) > 0)), general, finite)


def _joined_diffuse(parts: tuple[Covariance, ...] | list[Factor]) -> Float[Array, " k"] | None:
    if all(part.diffuse is None for part in parts):
        return None
    return jnp.concatenate(
        [jnp.zeros_like(p.weights) if p.diffuse is None else p.diffuse for p in parts]
    )


def _side_by_side(columns: Float[Array, "n k"], parts: list[Factor]) -> Factor:
    slack = None
    if any(part.slack is not None for part in parts):
        slack = block_diag(
            *[jnp.zeros(2 * p.weights.shape) if p.slack is None else p.slack for p in parts]
        )
    weights = jnp.concatenate([part.weights for part in parts])
    return Factor(columns, weights, slack, _joined_diffuse(parts))


def add(*terms: Covariance) -> Factor:
    """The covariance of a sum of independent vectors."""
    parts = [term.factor() for term in terms]
    return _side_by_side(jnp.concatenate([part.columns for part in parts], axis=1), parts)


def block_diagonal(*blocks: Covariance) -> Covariance:
    """The covariance of independent vectors, stacked."""
    if all(isinstance(block, Diagonal) for block in blocks):
        weights = jnp.concatenate([block.weights for block in blocks])
        return Diagonal(weights, _joined_diffuse(blocks))
    parts = [block.factor() for block in blocks]
    return _side_by_side(block_diag(*[part.columns for part in parts]), parts)


def dense(spread: Spread) -> Float[Array, "*batch n n"]:
    """The covariance matrix, with infinite entries where it is diffuse."""
    if isinstance(spread, tuple):
        return functools.reduce(operator.add, map(dense, spread))
    if not isinstance(spread, Covariance):
        return spread
    if isinstance(spread, Marginals):
        raise ValueError(
            "this result is too large to hold its covariances: read the standard deviations, "
            "or give the method keep_members=True"
        )
    if spread.weights.ndim > 1:
        return jax.vmap(dense)(spread)
    if isinstance(spread, Diagonal):
        return jnp.diag(variances(spread))
    matrix = matmul(spread.weigh(spread.columns), spread.columns.T)
    matrix = (matrix + matrix.T) / 2
    if spread.diffuse is None:
        return matrix
    infinite = exact_matmul(spread.columns * spread.diffuse[None], spread.columns.T)
    return jnp.where(infinite > 0, jnp.inf, jnp.where(infinite < 0, -jnp.inf, matrix))


def variances(spread: Spread) -> Float[Array, "*batch n"]:
    """The diagonal of the covariance matrix, without forming the matrix."""
    if isinstance(spread, tuple):
        return functools.reduce(operator.add, map(variances, spread))
    if not isinstance(spread, Covariance):
        return jnp.diagonal(spread, axis1=-2, axis2=-1)
    if spread.weights.ndim > 1:
        return jax.vmap(variances)(spread)
    if isinstance(spread, Diagonal):
        finite, infinite = spread.weights, spread.diffuse
    else:
        finite = jnp.sum(spread.weigh(spread.columns) * spread.columns, axis=1)
        infinite = None if spread.diffuse is None else matmul(spread.columns**2, spread.diffuse)
    return finite if infinite is None else jnp.where(infinite > 0, jnp.inf, finite)


def marginal(cov: Any, part: slice) -> Any:
    """The `Spread` of some of the variables, in the same form. None stays None."""
    if isinstance(cov, tuple):
        return tuple(marginal(term, part) for term in cov)
    if isinstance(cov, Diagonal | None):
        return jax.tree.map(lambda entries: entries[part], cov)
    return cov.with_columns(cov.columns[part]) if isinstance(cov, Factor) else cov[part, part]
