"""Tail probabilities that stay accurate, and differentiable, far from the centre."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import betaln, erfc
from jaxtyping import Array, Bool, Float

from ...linalg import is_zero

# Beyond this many standard deviations a continued fraction replaces differences that cancel.
_FAR = 5.0
_NORMAL_TERMS = 20
# Enough for shapes of a few thousand.
_BETA_TERMS = 80
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Tilted(NamedTuple):
    """A Gaussian variable, given some evidence: how far its mean moves, and its new variance."""

    log_evidence: Float[Array, "*shape"]
    shift: Float[Array, "*shape"]
    variance: Float[Array, "*shape"]


def truncated(limit: Array, side: Array, variance: Array) -> Tilted:
    """A Gaussian of mean zero, given that it lies below (`side` -1) or above (1) `limit`."""
    known = is_zero(variance)
    std = jnp.sqrt(jnp.where(known, 1, variance))
    depth = side * limit / std
    is_far = depth > _FAR
    near, far = jnp.where(is_far, 0, depth), jnp.where(is_far, depth, _FAR)
    log_mass = jnp.log(erfc(near / math.sqrt(2)) / 2)
    mean = jnp.exp(-(near**2) / 2 - _LOG_ROOT_TWO_PI - log_mass)
    rest = jnp.zeros_like(far)
    for term in range(_NORMAL_TERMS, 1, -1):
        rest = term / (far + rest)
    excess = 1 / (far + rest)
    log_mass = jnp.where(is_far, -(far**2) / 2 - _LOG_ROOT_TWO_PI - jnp.log(far + excess), log_mass)
    share = jnp.where(is_far, excess * (rest - excess), 1 - mean * (mean - near))
    return Tilted(
        jnp.where(known, jnp.where(depth > 0, -jnp.inf, 0), log_mass),
        jnp.where(known, 0, side * std * jnp.where(is_far, far + excess, mean)),
        jnp.where(known, 1, share) * variance,
    )


def log_beta_tail(a: Array, b: Array, log_odds: Array, upper: Bool[Array, "..."] | bool) -> Array:
    """The log probability that a beta variable lies below these log odds, or above if `upper`.

    JAX's `betainc` underflows, and has no derivative by `a` and `b`, which a fit needs.
    """
    swap = log_odds > jnp.log((a + 1) / (b + 1))
    whole = betaln(a, b)
    a, b, log_odds = jnp.where(swap, b, a), jnp.where(swap, a, b), jnp.where(swap, -1, 1) * log_odds
    x = jax.nn.sigmoid(log_odds)

    def deepen(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    terms = jnp.arange(_BETA_TERMS, dtype=x.dtype)
    fraction = lax.scan(deepen, jnp.ones_like(x), terms, reverse=True)[0]
    front = a * jax.nn.log_sigmoid(log_odds) + b * jax.nn.log_sigmoid(-log_odds) - whole
    small = front - jnp.log(a * fraction)
    return jnp.where(swap == upper, small, jnp.log1p(-jnp.exp(small)))
