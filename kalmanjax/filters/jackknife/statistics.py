"""From the fits to subsets, the mean and covariance of the estimate, the bias and `R`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import Factor, divide, factorise, matmul


class Statistics(NamedTuple):
    """Averages over subsets.

    Attributes:
        theta: The mean of the fits.
        scatter: Their covariance.
        bias: The mean of the left-out residuals.
        squares: Their mean square.
        output_cov: The variance of the output that is fitted to all rows, averaged over rows.
    """

    theta: Float[Array, " k"]
    scatter: Float[Array, "k k"]
    bias: Float[Array, " m"]
    squares: Float[Array, "m m"]
    output_cov: Float[Array, "m m"]

    def blended(self, new: "Statistics", share: Array | float) -> "Statistics":
        """The statistics of a mixture of subsets, of which this `share` gave `new`."""
        mixed = jax.tree.map(lambda old, new: old + share * (new - old), self, new)
        gap = new.theta - self.theta
        return mixed._replace(scatter=mixed.scatter + share * (1 - share) * jnp.outer(gap, gap))

    def cov(self, rows: Array | int, size: int) -> Float[Array, "k k"]:
        """The covariance of `theta`, from subsets of `size` out of `rows`."""
        return self.scatter * size / jnp.maximum(rows - size, 1)

    def R(self, rows: Array | int, size: int) -> Factor:
        """The measurement noise: the left-out error, less that of a fit to `size` rows."""
        R = self.squares - self.output_cov * rows / size
        lacking = jnp.maximum(tol.LEAST_NOISE * jnp.diagonal(self.squares) - jnp.diagonal(R), 0)
        return factorise(R + jnp.diag(lacking), approximate=True)


def _mean_product(values: Float[Array, "*batch m"], counted: Bool[Array, "*batch m"]) -> Array:
    """For each pair of columns, the mean product over the rows where both are counted."""
    size = values.shape[-1]
    values, counted = jnp.where(counted, values, 0).reshape(-1, size), counted.reshape(-1, size)
    ones = counted.astype(values.dtype)
    return divide(matmul(values.T, values), matmul(ones.T, ones))


def summarise(
    thetas: Float[Array, "subsets k"],
    residuals: Float[Array, "subsets rows m"],
    inside: Bool[Array, "subsets rows"],
    observed: Bool[Array, "rows m"],
    usable: Bool[Array, " subsets"],
) -> Statistics:
    """The statistics of the `usable` fits, each made to the rows `inside` its subset."""

    def centred(values: Array) -> tuple[Array, Array]:
        kept = jnp.expand_dims(usable, range(1, values.ndim))
        mean = divide(jnp.sum(jnp.where(kept, values, 0), axis=0), jnp.sum(usable).astype(float))
        return mean, values - mean[None]

    theta, deviations = centred(thetas)
    counted = usable[:, None, None] & observed[None]
    left_out = counted & ~inside[:, :, None]
    total = jnp.sum(jnp.where(left_out, residuals, 0), axis=(0, 1))
    rows, size = jnp.sum(jnp.any(observed, axis=1)), jnp.sum(inside[0])
    return Statistics(
        theta,
        _mean_product(deviations, jnp.broadcast_to(usable[:, None], thetas.shape)),
        divide(total, jnp.sum(left_out, axis=(0, 1)).astype(float)),
        _mean_product(residuals, left_out),
        _mean_product(centred(residuals)[1], counted) * size / jnp.maximum(rows - size, 1),
    )
