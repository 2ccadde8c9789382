"""Dunn and Smyth's (1996) quantile residuals, for counts, heavy tails and censored values.

With `F` the distribution function of a measurement given the rows before it, `Phi^-1(F(y))` is
N(0, 1) under a right model. A count or a censored value stands for a range of `F`, in which a
point is drawn.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from ... import tolerances as tol
from ...inference.estimate import Estimate
from ...inference.predictions.marginal import Marginal, Scalar
from ...inference.predictions.outputs import for_each, measured_coordinates
from ...inference.remembering import remembered
from .statistics import Table

# Fixed, so that a verdict can be repeated, and unlike the seeds that users simulate with.
_SEED = 19960901


def quantile_residuals(estimate: Estimate, y: np.ndarray) -> Table:
    """Each by itself: those of one row may be correlated."""
    draws = np.random.default_rng(_SEED).random(estimate.innovation.shape)
    shares = remembered(_shares, estimate, jnp.asarray(y), jnp.asarray(draws))()
    least = tol.EPSILON(shares)
    scores = special.ndtri(np.clip(np.asarray(shares, np.float64), least, 1 - least))
    return np.where(np.asarray(estimate.innovation_std) > 0, scores, np.nan)


@jax.jit
def _shares(estimate: Estimate, y: Array, draws: Array) -> Float[Array, "rows m"]:
    space, sides = estimate._output_space, jnp.zeros_like(draws)
    if estimate._censored is not None:
        sides += estimate._censored
    measured = measured_coordinates(space, y, estimate.output_mean)
    measured = jnp.where(jnp.isnan(estimate.innovation), jnp.nan, measured)
    return for_each(_share, estimate._distribution, space, measured, sides, draws)


def _share(law: Marginal, y: Scalar, side: Scalar, draw: Scalar) -> Scalar:
    below = up_to = law.cdf(jnp.floor(y) if law.is_count else y)
    if law.is_count:
        below = jnp.where(y > 0, law.cdf(jnp.ceil(y) - 1), 0)
    low = jnp.select([side < 0, side > 0], [0, up_to], below)
    high = jnp.select([side < 0, side > 0], [below, 1], up_to)
    return low + draw * (high - low)
