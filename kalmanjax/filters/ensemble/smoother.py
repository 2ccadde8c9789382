"""The ensemble form of the Rauch-Tung-Striebel smoother."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import divide, drop_rounding, matmul, safe_sqrt
from ..sampling.members import Members
from ..sampling.summaries import centred


class Hindsight(NamedTuple):
    """The forecast of the next row, and what all the data adds to each of its members."""

    forecast: Members
    increments: Members


def looking_back(members: Members, later: Hindsight) -> Members:
    """The members given all the data, by regression on their own forecast."""
    mean, forecast = centred(later.forecast)
    spread = safe_sqrt(jnp.mean(lax.stop_gradient(forecast) ** 2, axis=0))
    scale = divide(jnp.ones_like(spread), drop_rounding(spread, jnp.abs(lax.stop_gradient(mean))))
    inverse = jnp.linalg.pinv(forecast * scale[None], rtol=tol.HALF_DIGITS(mean))
    increments, deviations = later.increments * scale[None], centred(members)[1]
    if members.shape[1] > len(members):
        return members + matmul(matmul(increments, inverse), deviations)
    return members + matmul(increments, matmul(inverse, deviations))


def passed_back(
    smoothed: Members,
    filtered: Members,
    forecast: Members,
    inflation: Float[Array, ""],
    key: PRNGKeyArray,
) -> Hindsight:
    """The message for the row before.

    Inflation counts as noise that was added after the update. Otherwise it would compound on the
    way back. Another member's deviation serves as the independent draw that this calls for.
    """
    mean, deviations = centred(filtered)
    others = jnp.roll(deviations, jax.random.randint(key, (), 1, len(filtered)), axis=0)
    kept = inflation**-2
    deflated = mean[None] + kept * (smoothed - mean[None]) + safe_sqrt(kept * (1 - kept)) * others
    return Hindsight(forecast, deflated - forecast)
