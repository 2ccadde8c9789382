"""The moments of a Gaussian variable times any likelihood of it.

One Gauss-Hermite rule at the mode is not enough: a heavy tail gives two modes, and a count of
zero under a wide prior a sharp edge far from the mode. So Gauss-Legendre panels are laid about
the prior, the mode and the likelihood's own centre, each at its own scale.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import is_zero
from ...linalg.arithmetic import in_order
from ...linalg.derivative import derivatives
from ...model.distributions.tails import Tilted
from ...runtime.tracing import without_derivatives

Scalar = Float[Array, ""]
Curve = Callable[[Scalar], Scalar]

_NODES_IN_PANEL = 8
_PRIOR_EDGES = (-9, -5.5, -3.5, -1.75, 0, 1.75, 3.5, 5.5, 9)
_INNER_EDGES = (1.0, 2, 4)
_OUTER_PANELS = 8
_HALVINGS = 60
_STEP_LENGTHS = (0, 1, 0.5, 2, 8, 32, *(8.0**-k for k in range(1, 11)))
_MOST_STEPS = 40
# A diffuse variable is followed over this many times the size of the measurement.
_DIFFUSE_REACH = 2.0**20


def _values(curve: Curve, points: Array) -> Array:
    values = jax.vmap(curve)(points)
    return jnp.where(jnp.isnan(values), -jnp.inf, values)


def _best(curve: Curve, points: Array) -> tuple[Scalar, Scalar]:
    values = _values(curve, points)
    return points[jnp.argmax(values)], jnp.max(values)


def _mode(curve: Curve, starts: Array) -> Scalar:
    """Newton's method, taking the best of many lengths of each step."""

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, _, steps = carry
        value, slope, bend = derivatives(curve, at)
        step = slope / jnp.abs(bend)
        step = jnp.where(jnp.isfinite(step), step, 0)
        at, reached = _best(curve, at + step * np.array(_STEP_LENGTHS))
        return at, reached > value + tol.MODE_GAIN, steps + 1

    start = _best(curve, starts)[0], jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < _MOST_STEPS), climb, start)[0]


def _edges_about(curve: Curve, centre: Scalar, std: Scalar) -> Array:
    """Panels that start as narrow as the curve's shape, and widen until they span the prior."""
    distances, level = std * 0.5 ** np.arange(-4, _HALVINGS), curve(centre)
    change = jnp.abs(_values(curve, centre + jnp.concatenate([distances, -distances])) - level)
    width = jnp.min(jnp.where(change > 0.3, jnp.tile(distances, 2), distances[0]))
    growth = jnp.maximum(9 * std / (8 * width), 8) ** np.linspace(0, 1, _OUTER_PANELS + 1)
    reach = width * jnp.concatenate([np.array(_INNER_EDGES), 8 * growth])
    return centre + jnp.concatenate([-reach, jnp.zeros(1), reach])


def panels(edges: Array, nodes: int) -> tuple[Array, Array]:
    """The nodes and weights of a Gauss-Legendre rule between each two edges, a row for each."""
    places, shares = np.polynomial.legendre.leggauss(nodes)
    half = jnp.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + places[None]), half * shares[None]


def tilted(
    log_likelihood: Curve, mean: Scalar, variance: Scalar, anchor: Scalar, diffuse: Bool[Array, ""]
) -> Tilted:
    """The variable `N(mean, variance)` given the likelihood, which changes most near `anchor`.

    A `diffuse` variable has a flat density of one. If the likelihood does not confine it, the
    new variance is infinite. Any other variable must have a positive variance.
    """
    size = jnp.where(anchor == 0, 1, jnp.abs(anchor))
    std = jnp.sqrt(jnp.where(diffuse | is_zero(variance), 1, variance))
    std = jnp.where(diffuse, lax.stop_gradient(size) * _DIFFUSE_REACH, std)
    origin = jnp.where(diffuse, anchor, mean)

    def log_prior(offset: Array, std: Array) -> Array:
        density = -((offset / std) ** 2) / 2 - jnp.log(std) - math.log(2 * math.pi) / 2
        return jnp.where(diffuse, 0, density)

    def likelihood(offset: Scalar) -> Scalar:
        return log_likelihood(origin + offset)

    def posterior(offset: Scalar) -> Scalar:
        return likelihood(offset) + log_prior(offset, std)

    def all_edges() -> Array:
        mode = _mode(posterior, (anchor - origin) * jnp.linspace(0, 1, 5))
        about = _edges_about(posterior, mode, std), _edges_about(likelihood, anchor - origin, std)
        return in_order(jnp.concatenate([std * np.array(_PRIOR_EDGES), *about]))

    nodes, weights = map(jnp.ravel, panels(without_derivatives(all_edges), _NODES_IN_PANEL))

    def moments(offsets: Array, log_terms: Array) -> tuple[Tilted, Array]:
        log_terms = jnp.where(weights > 0, log_terms, -jnp.inf)
        peak = lax.stop_gradient(jnp.max(log_terms))
        peak = jnp.where(jnp.isneginf(peak), 0, peak)
        terms = weights * jnp.exp(log_terms - peak)
        total = jnp.sum(terms)
        shares = terms / jnp.where(total == 0, 1, total)
        shift = jnp.sum(shares * offsets)
        variance = jnp.sum(shares * (offsets - shift) ** 2)
        return Tilted(peak + jnp.log(total), shift, variance), shares

    # Derivatives are accurate if the nodes stay put under a sharp likelihood, and move with the
    # prior under a broad one.
    left = without_derivatives(lambda: moments(nodes, jax.vmap(posterior)(nodes))[0].variance)
    sharp = diffuse | (left < std**2 / 2)
    unit = jnp.where(sharp, std, lax.stop_gradient(std))
    offsets = nodes + jnp.where(sharp, lax.stop_gradient(origin) - origin, 0)
    prior_terms, offsets = log_prior(offsets, unit), offsets * jnp.where(sharp, 1, std / unit)
    result, shares = moments(offsets, jax.vmap(likelihood)(offsets) + prior_terms)
    unconfined = diffuse & (jnp.sum(jnp.where(jnp.abs(nodes) > std, shares, 0)) > 0.1)
    variance = jnp.where(unconfined, jnp.inf, result.variance)
    return Tilted(result.log_evidence, result.shift + (origin - mean), variance)
