"""Split a Gaussian into narrower ones, across which a map is nearly linear."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core.trees import flattened
from ...linalg import Factor, divide, matmul, safe_sqrt, triangularise, variances
from ...model import NoisyMap
from ..gaussian.kalman import GaussianState
from .components import Components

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
