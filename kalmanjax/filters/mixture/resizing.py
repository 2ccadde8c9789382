"""Split components where a map bends across them, and bring the mixture back to its size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ... import tolerances as tol
from ...core.trees import flattened, taken
from ...linalg import Factor, dense, divide, matmul, safe_sqrt, triangularise, variances
from ...linalg.arithmetic import UNROLLED_ROWS
from ...linalg.factorise import decorrelate
from ...model import NoisyMap, Product
from ..gaussian.kalman import GaussianState
from ..sampling.summaries import average, centred, normalised
from .components import Components, merged

_POWER_ITERATIONS = 4
# This much of a Gaussian stays whole, since the pieces lack the tails that a surprise calls for.
_UNSPLIT = 0.003


def _pattern(pieces: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Centres of variance one, their weights, and the least variance at which pieces overlap."""
    reach = np.sqrt(2 * np.log(pieces)) + 0.7
    centres = np.linspace(-reach, reach, pieces)
    weights = np.exp(-(centres**2) / 2)
    weights /= weights.sum()
    centres /= np.sqrt(weights @ centres**2)
    width = 0.55 * (centres[1] - centres[0])
    return centres, weights, width**2 / (1 + width**2)


def _bend(
    g: NoisyMap, gaussian: GaussianState, root: Float[Array, "n n"], share: float
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """The direction, in the columns of `root`, in which the slope changes most, and by how much.

    The change is measured against the noise plus a `share` of the spread that the state causes.
    """
    white = Factor(root, jnp.ones(len(root)))
    points = gaussian.mean[None] + jnp.concatenate([0 * root[:1], root.T, -root.T]) * 3**0.5
    linear = jax.vmap(lambda x: g.tangent(x, white))(points)
    slopes = jnp.where(jnp.isfinite(linear.jacobian), linear.jacobian, linear.jacobian[:1])
    spread = variances(linear.noise)[0] + share * jnp.mean(jnp.sum(slopes**2, axis=2), axis=0)
    changes = divide(slopes[1:] - slopes[:1], safe_sqrt(6 * spread)[None, :, None])
    changes = changes.reshape(-1, len(root))
    gram = matmul(changes.T, changes)
    direction = gram[jnp.argmax(jnp.diagonal(gram))]
    for _ in range(_POWER_ITERATIONS):
        direction = matmul(gram, divide(direction, lax.stop_gradient(jnp.max(jnp.abs(direction)))))
    return divide(direction, safe_sqrt(matmul(direction, direction))), safe_sqrt(jnp.trace(gram))


def split(g: NoisyMap, components: Components, pieces: int, share: float) -> Components:
    """Each component as itself and `pieces` others, with the same mean and covariance in all.

    They are as narrow as the map's bend calls for. Where there is none, they are empty.
    """
    if pieces == 1 or g.is_linear:
        return components
    centres, weights, least = _pattern(pieces)

    def split_one(gaussian: GaussianState, log_weight: Array) -> Components:
        root = gaussian.cov.columns * safe_sqrt(gaussian.cov.weights)[None]
        direction, error = _bend(g, gaussian, root, share)
        is_bent = (error > tol.SPLIT) & ~jnp.isneginf(log_weight)
        # The power is high because a function that saturates bends more than the probes can show.
        kept = jnp.maximum((tol.SPLIT / jnp.where(is_bent, error, tol.SPLIT)) ** 4, least)
        axis = matmul(root, direction)
        narrowed = root - (1 - jnp.sqrt(kept)) * axis[:, None] * direction[None]
        cov = triangularise(Factor(narrowed, jnp.ones(len(root))))
        offsets = safe_sqrt(1 - kept) * jnp.asarray(centres, float)
        gaussians = jax.vmap(lambda offset: GaussianState(gaussian.mean + offset * axis, cov))
        both = jax.tree.map(
            lambda a, b: jnp.concatenate([a[None], b]), gaussian, gaussians(offsets)
        )
        shares = jnp.asarray(np.log(np.append(_UNSPLIT, (1 - _UNSPLIT) * weights)), float)
        whole = jnp.full(pieces + 1, -jnp.inf).at[0].set(0)
        return Components(both, log_weight + jnp.where(is_bent, shares, whole))

    return flattened(jax.vmap(split_one)(*components))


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
