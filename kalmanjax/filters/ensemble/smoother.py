"""The ensemble form of the Rauch-Tung-Striebel smoother."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import (
    Factor,
    divide,
    drop_rounding,
    matmul,
    safe_sqrt,
    solve_unit_lower,
    triangularise,
)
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
    forecast, increments = forecast * scale[None], later.increments * scale[None]
    deviations = centred(members)[1]
    if members.shape[1] > len(members):
        return members + _regressed(increments, forecast, deviations)
    return members + _regressed(deviations.T, forecast.T, increments.T).T


def _regressed(
    targets: Float[Array, "m k"], rows: Float[Array, "n k"], others: Float[Array, "n j"]
) -> Float[Array, "m j"]:
    """`B others`, where `B rows` is the least-squares fit to `targets`.

    It is by Gram-Schmidt, since a GPU takes a batch of singular value decompositions in turn.
    """
    size, stacked = len(rows), jnp.concatenate([rows, targets])
    least = tol.HALF_DIGITS(rows) ** 2 * jnp.sum(lax.stop_gradient(rows) ** 2)
    tolerances = jnp.where(jnp.arange(len(stacked)) < size, least, 0)
    lower = triangularise(Factor(stacked, jnp.ones_like(stacked[0])), tolerances).columns
    return matmul(lower[size:, :size], solve_unit_lower(lower[:size, :size], others))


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
