"""Bring a mixture to a given number of components."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ... import tolerances as tol
from ...core.trees import taken
from ...linalg import dense, divide, safe_sqrt
from ...linalg.arithmetic import UNROLLED_ROWS
from ...linalg.factorise import decorrelate
from ...model import Product
from ..sampling.summaries import average, centred, normalised
from .components import Components, merged


def reduced(components: Components, size: int, how: str, space: Product) -> Components:
    """At most `size` components are kept as they are. More are pruned or merged."""
    count = len(components.log_weights)
    if count <= size:
        gaussians = taken(components.gaussians, np.arange(size) % count)
        padding = jnp.full(size - count, -jnp.inf)
        return Components(gaussians, jnp.concatenate([components.log_weights, padding]))
    if how == "prune":
        kept = taken(components, lax.top_k(lax.stop_gradient(components.log_weights), size)[1])
        return Components(kept.gaussians, normalised(kept.log_weights)[0])
    clusters = _clusters(lax.stop_gradient(components), size, space)

    def merge(cluster: Array) -> Components:
        shares, total = normalised(jnp.where(clusters == cluster, components.log_weights, -jnp.inf))
        # An empty place holds the heaviest component, which is safe to go on with.
        heaviest = jnp.arange(count) == jnp.argmax(components.log_weights)
        weights = jnp.where(jnp.isneginf(total), heaviest, jnp.exp(shares))
        return Components(merged(components.gaussians, weights, space), total)

    return jax.vmap(merge)(jnp.arange(size))


def _log_determinants(matrices: Float[Array, "count n n"]) -> Float[Array, " count"]:
    if matrices.shape[1] > UNROLLED_ROWS:
        return jnp.linalg.slogdet(matrices)[1]
    return jnp.sum(jnp.log(jax.vmap(decorrelate)(matrices, matrices[:, 0])[1]), axis=1)


def _clusters(components: Components, size: int, space: Product) -> Int[Array, " count"]:
    """Group the components around seeds, by Runnalls' bound on what merging two would lose.

    The first seed is the heaviest component, and each next one is the costliest to merge.
    """
    weights, covs = components.weights, dense(components.gaussians.cov)
    means = centred(components.gaussians.mean, weights, space)[1]
    std = safe_sqrt(average(jnp.diagonal(covs, axis1=1, axis2=2) + means**2, weights))
    scale = divide(jnp.ones_like(std), std)
    means, covs = means * scale[None], covs * (scale[:, None] * scale[None])[None]
    # Only the choice sees this floor, which is relative and gives singular covariances a volume.
    covs = covs + tol.NEAR_SINGULAR(std) * jnp.eye(len(std))[None]
    volumes, indices = _log_determinants(covs), jnp.arange(len(weights))

    def add_seed(carry: tuple[Array, Array], cluster: Array) -> tuple[tuple[Array, Array], None]:
        costs, clusters = carry
        seed = jnp.argmax(jnp.where(cluster == 0, weights, costs))
        total, gaps = weights + weights[seed], means - means[seed][None]
        share = divide(weights, total)[:, None, None]
        outer = gaps[:, :, None] * gaps[:, None]
        joined = _log_determinants(share * covs + (1 - share) * (covs[seed][None] + share * outer))
        cost = weights * (joined - volumes) + weights[seed] * (joined - volumes[seed])
        # A seed stays in its cluster, and is chosen again only if nothing else is left.
        cost = jnp.where(indices == seed, -2, jnp.where(weights > 0, jnp.fmax(cost, 0), -1))
        return (jnp.minimum(cost, costs), jnp.where(cost < costs, cluster, clusters)), None

    start = jnp.full(len(weights), jnp.inf), jnp.zeros_like(indices)
    return lax.scan(add_seed, start, jnp.arange(size))[0][1]
