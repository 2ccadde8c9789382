"""The distribution of one measurement: its probabilities, quantiles and scores."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp, ndtr, ndtri
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core.predictive import Components
from ...filters.gaussian.quadrature import panels, tilted
from ...linalg import is_zero, safe_sqrt
from ...linalg.arithmetic import in_order
from ...model.distributions.families import Counts, Family, Normal
from ...model.maps.observation import log_evidence
from ...model.spaces.space import Line, slope_of
from ...runtime.tracing import without_derivatives

Scalar = Float[Array, ""]

_NODES = 6
# Edges of panels, in standard deviations.
_GAUSSIAN_EDGES = (-8.5, -5.5, -3.3, -1.6, 0, 1.6, 3.3, 5.5, 8.5)
_SCORE_EDGES = (-4.5, -3, -2, -1.2, -0.55, 0, 0.55, 1.2, 2, 3, 3.8, 4.5)
# On the scale of asinh, where even a power law falls exponentially.
_NOISE_EDGES = (-24, -12, -6.5, -4, -2.7, -1.8, -0.9, 0, 0.9, 1.8, 2.7, 4, 6.5, 12, 24.0)
_FARTHEST, _LONGEST_STEP, _MOST_STEPS = 40.0, 2.0, 120


def _bent(bend: Scalar | None, d: Array) -> Array:
    if bend is None:
        return d
    return jnp.where(bend == 0, d, jnp.expm1(bend * d) / jnp.where(bend == 0, 1, bend))


def _straightened(bend: Scalar | None, x: Array) -> Array:
    """Undo `_bent`. What it cannot reach is infinitely far."""
    if bend is None:
        return x
    inside = bend * x > -1
    d = jnp.log1p(jnp.where(inside, bend * x, 0)) / jnp.where(bend == 0, 1, bend)
    return jnp.where(bend == 0, x, jnp.where(inside, d, jnp.where(x > 0, jnp.inf, -jnp.inf)))


def _in_stds(d: Array, std: Scalar) -> Array:
    """Without any spread, zero counts as above the mean, as a distribution function needs."""
    is_sure = is_zero(std) | jnp.isinf(d)
    scaled = jnp.where(is_sure, 0, d) / jnp.where(is_sure, 1, std)
    return jnp.where(is_sure, jnp.where(d >= 0, jnp.inf, -jnp.inf), scaled)


def _noise_at(part: Components, x: Array, y: Scalar) -> Array:
    """`R` at `x` from the centre. Beside a curve it stays positive, to keep a density at `y`."""
    if part.bend is None:
        return part.noise
    least = (tol.SHARPEST() * (1 + part.bend * (y - part.centre))) ** 2 * part.variance
    noise = part.noise + x * (part.noise_slope + x * part.noise_bend)
    return jnp.maximum(noise, least)


def _below_with_normal_noise(part: Components, y: Scalar) -> Scalar:
    """`E[Phi((y - output) / sqrt(R))]`."""
    gap, std = y - part.centre, safe_sqrt(part.variance)
    if part.bend is None:
        return ndtr(_in_stds(gap, safe_sqrt(part.variance + part.noise)))
    normal = np.array(_GAUSSIAN_EDGES, y.dtype)
    reach = safe_sqrt(_noise_at(part, gap, y)) * normal
    about = jnp.clip(_in_stds(_straightened(part.bend, gap + reach), std), normal[0], normal[-1])
    # A lognormal changes by a large factor within one standard deviation.
    own = np.concatenate([normal, (normal[1:] + normal[:-1]) / 2])
    s, weights = map(jnp.ravel, panels(in_order(jnp.concatenate([own, about])), _NODES))
    x, weights = _bent(part.bend, std * s), weights * jnp.exp(-(s**2) / 2)
    below = ndtr(_in_stds(gap - x, safe_sqrt(_noise_at(part, x, y))))
    return jnp.sum(weights * below) / jnp.sum(weights)


def _below_in_family(family: Family, part: Components, y: Scalar) -> Scalar:
    """`E[P(output <= W)]` over the family's threshold `W`, which takes no incomplete integral."""
    R = part.noise if part.bend is None else _noise_at(part, y - part.centre, y)
    (peak, width, log_density), std = family.threshold(y, R), safe_sqrt(part.variance)
    normal, own = (np.array(x, y.dtype) for x in (_GAUSSIAN_EDGES, _NOISE_EDGES))
    gap = peak - part.centre
    about = jnp.arcsinh((_bent(part.bend, std * normal[1:-1]) - gap) / width)
    edges = jnp.concatenate([own, jnp.clip(about, own[0], own[-1])])
    v, weights = map(jnp.ravel, panels(in_order(edges), _NODES))
    grown = jnp.exp(v)
    offsets = width * (grown - 1 / grown) / 2
    heights = jax.vmap(log_density)(offsets)
    weights *= (grown + 1 / grown) * jnp.exp(heights - lax.stop_gradient(jnp.max(heights)))
    below = ndtr(_in_stds(_straightened(part.bend, gap + offsets), std))
    return jnp.sum(weights * below) / jnp.sum(weights)


class Marginal(NamedTuple):
    """One output's mixture, with weights that sum to one, in the coordinate of its `line`."""

    weights: Float[Array, " components"]
    parts: Components
    family: type[Family]
    line: Line

    @property
    def is_count(self) -> bool:
        return issubclass(self.family, Counts)

    def _each(self, function: Callable[[Family, Components], Scalar]) -> Array:
        def one(part: Components) -> Scalar:
            return function(self.family.with_setting(part.setting), part)

        is_quick = self.family is Normal and self.parts.bend is None
        return jax.vmap(one)(self.parts) if is_quick else lax.map(one, self.parts)

    def cdf(self, y: Scalar) -> Scalar:
        """`P(Y <= y)`. For counts it rises smoothly between whole numbers, from that at zero."""
        if self.family is Normal:
            below = self._each(lambda _, part: _below_with_normal_noise(part, y))
        else:
            at = jnp.maximum(y, 0) if self.is_count else y
            below = self._each(lambda family, part: _below_in_family(family, part, at))
        return jnp.sum(self.weights * below)

    def quantile(self, probit: Scalar) -> Scalar:
        """The least `y` with `P(Y <= y) >= Phi(probit)`."""
        root = without_derivatives(lambda: self._root(probit, tol.QUANTILE()))
        if self.is_count:
            return jnp.ceil(root)

        def excess(y: Scalar) -> Scalar:
            return self.cdf(y) - ndtr(probit)

        return lax.custom_root(excess, root, lambda _, y: y, lambda f, y: y / f(jnp.ones_like(y)))

    def _root(self, probit: Scalar, tolerance: float) -> Scalar:
        """By secants between probit and asinh scales, where it is nearly straight, or bisection."""
        weights, parts = self.weights, self.parts
        middle = jnp.sum(weights * parts.centre)
        noise = jnp.exp(-jnp.maximum(middle, 0)) if self.is_count else parts.noise
        scale = jnp.sqrt(jnp.sum(weights * ((parts.centre - middle) ** 2 + parts.variance + noise)))
        middle = jnp.logaddexp(middle, np.log(0.5)) if self.is_count else middle
        most = np.log(jnp.finfo(middle.dtype).max) / 4

        def place(v: Scalar) -> Scalar:
            linked = middle + scale * jnp.sinh(v)
            return jnp.expm1(jnp.clip(linked, 0, most)) if self.is_count else linked

        def step(search: _Search) -> _Search:
            v, y = search.ahead, place(search.ahead)
            share = jnp.clip(self.cdf(y), tol.NEGLIGIBLE(y), 1 - tol.EPSILON(y))
            miss = ndtri(share) - probit
            low, high = jnp.where(miss < 0, v, search.low), jnp.where(miss < 0, search.high, v)
            slope = jnp.where(search.steps > 0, (miss - search.miss) / (v - search.v), jnp.cosh(v))
            left, right = jnp.maximum(low, v - _LONGEST_STEP), jnp.minimum(high, v + _LONGEST_STEP)
            secant = v - miss / slope
            gains = (
                (left < secant) & (secant < right) & (jnp.abs(miss) < jnp.abs(search.miss) * 0.7)
            )
            goes_on = (jnp.abs(miss) > tolerance) & (high - low > tol.ROUNDING(v) * jnp.abs(v))
            goes_on &= ~(self.is_count & (y == 0) & (miss > 0)) & (search.steps < _MOST_STEPS)
            ahead = jnp.where(gains, secant, (left + right) / 2)
            return _Search(v, miss, ahead, low, high, search.steps + 1, goes_on)

        far, first = jnp.full_like(middle, _FARTHEST), jnp.arcsinh(probit)
        start = _Search(first, far + jnp.inf, first, -far, far, jnp.int32(0), jnp.array(True))
        end = lax.while_loop(lambda search: search.goes_on, step, start)
        return jnp.where(jnp.isnan(end.miss), jnp.nan, place(end.v))

    def log_density(self, y: Scalar, side: Scalar) -> Scalar:
        """In the user's units. If `side` marks `y` as censored, the log probability."""

        def of_one(family: Family, part: Components) -> Scalar:
            if self.family is Normal and part.bend is None:
                return log_evidence(family, y, part.centre, part.variance + part.noise, side)

            def given(d: Scalar) -> Scalar:
                x = _bent(part.bend, d)
                return log_evidence(family, y, part.centre + x, _noise_at(part, x, y), side)

            anchor = _straightened(part.bend, family.anchor(y) - part.centre)
            anchor, zero = jnp.where(jnp.isinf(anchor), 0, anchor), jnp.zeros_like(y)
            whole = tilted(given, zero, part.variance, anchor, jnp.array(False)).log_evidence
            return jnp.where(is_zero(part.variance), given(zero), whole)

        total = logsumexp(jnp.where(self.weights > 0, self._each(of_one), -jnp.inf), b=self.weights)
        return total - jnp.where(side == 0, jnp.log(slope_of(self.line.constrain, y)), 0)

    def crps(self, y: Scalar) -> Scalar:
        """`integral (P(Y <= x) - [y <= x])^2 dx` in the user's units, between its own quantiles."""
        edges = without_derivatives(
            lambda: lax.map(
                lambda at: self._root(at, tol.PANEL_EDGE), jnp.array(_SCORE_EDGES, y.dtype)
            )
        )
        edges = in_order(jnp.append(jnp.floor(edges) if self.is_count else edges, y))
        x, weights = _whole_panels(edges) if self.is_count else panels(edges, _NODES)
        is_above = jnp.repeat(edges[:-1] >= y, _NODES)
        x, weights = jnp.ravel(x), jnp.ravel(weights)
        terms = (lax.map(self.cdf, x) - is_above) ** 2 * slope_of(self.line.constrain, x)
        return jnp.sum(weights * terms)


class _Search(NamedTuple):
    v: Scalar
    miss: Scalar
    ahead: Scalar
    low: Scalar
    high: Scalar
    steps: Array
    goes_on: Array


def _whole_panels(edges: Array) -> tuple[Array, Array]:
    """A rule for sums over the whole numbers from each edge up to the next: exact if few."""
    x, weights = panels(edges - 0.5, _NODES)
    each = edges[:-1, None] + np.arange(_NODES)[None]
    are_few = jnp.diff(edges)[:, None] <= _NODES
    return jnp.where(are_few, each, x), jnp.where(are_few, each < edges[1:, None], weights)
