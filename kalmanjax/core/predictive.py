"""The distribution of each output, kept where a mean and a variance do not describe it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg import Factor, divide, matmul, safe_sqrt, variances
from ..linalg.arithmetic import in_order
from ..model import Linearisation, NonAdditive, Observation, Product
from ..model.distributions.families import Family, Normal
from ..model.leaves import with_fields
from ..runtime import depends_on

Table = Float[Array, "*rows #components #m"]

# A bent output is exact at its median and at the ends of its 95% interval.
_REACH = 1.959963984540054
# A larger mixture is merged into bins, whose edges come from a sample of its components.
_SAMPLE, _BINS, _TAIL_BINS, _GAPS = 64, 32, 4, 3
# For each so many, a further sample costs little beside the rest.
_LARGE_CLOUD = 4096
# Plain Gaussians need no quadrature, so more of them are kept as they are.
_MOST_GAUSSIANS = 256


class Components(NamedTuple):
    """For `d ~ N(0, variance)`, an output lies `x = (exp(bend d) - 1) / bend` from `centre`.

    That is on the scale of its link. It is then measured by its family, which has this `setting`,
    and whose `R` is `noise + noise_slope x + noise_bend x^2`. None stands for zero.
    """

    centre: Table
    variance: Table
    noise: Table
    setting: Any = None
    bend: Any = None
    noise_slope: Any = None
    noise_bend: Any = None


class Predictive(eqx.Module):
    """For each output, a mixture. An axis of length one in its arrays stands for all."""

    weights: Table
    components: Components
    families: tuple[type[Family], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, families: Sequence[type[Family]], components: Components) -> Self:
        """One component, from vectors."""
        stacked = jax.tree.map(lambda x: x[..., None, :], components)
        return cls(jnp.ones_like(stacked.centre[..., :1]), stacked, tuple(families))

    @classmethod
    def gaussian(cls, centre: Array, variance: Array) -> Self:
        parts = Components(centre, variance, jnp.zeros_like(centre[..., :1]))
        return cls.of([Normal] * centre.shape[-1], parts)

    @property
    def is_gaussian_sum(self) -> bool:
        return set(self.families) == {Normal} and self.components.bend is None

    def in_full(self) -> Self:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, self.components.centre.shape), self)

    def centred(self, centre: Array) -> Self:
        return with_fields(self, components=self.components._replace(centre=centre))


def of_gaussian(
    observation: Observation, linear: Linearisation, mean: Array, cov: Factor
) -> Predictive | None:
    """For a Gaussian state, from the linearisation of `observation.linked()`. None if Gaussian."""
    families = observation.family_types(mean)
    is_plain = np.array([family.is_additive for family in families])
    bends = observation.domain.is_scaled and is_plain.any()
    if not observation.space.is_flat or (set(families) == {Normal} and not bends):
        return None
    (own, setting), (value, jacobian, noise) = observation.noise_settings(mean), linear[:3]
    is_normal = np.array([family is Normal for family in families])
    # What a rule's points leave unexplained counts as noise.
    own = jnp.where(is_normal, variances(noise), own)
    extra = jnp.where(is_normal, 0, variances(noise))
    parts = Components(value, variances(cov.with_columns(jacobian)) + extra, own, setting)
    if bends:
        bent, usable = _bent(observation, mean, cov.finite())
        usable &= is_plain & jnp.isfinite(parts.variance)
        zero = jnp.zeros_like(value)
        parts = parts._replace(bend=zero, noise_slope=zero, noise_bend=zero)
        bent = bent._replace(setting=setting)
        parts = jax.tree.map(lambda new, old: jnp.where(usable, new, old), bent, parts)
    return Predictive.of(families, parts)


def _bent(observation: Observation, mean: Array, cov: Factor) -> tuple[Components, Array]:
    """The curve through each output at three points on its steepest way, and where one exists."""
    tangent = observation.tangent(mean, cov)
    weighed = cov.weigh(tangent.jacobian)
    std = safe_sqrt(jnp.sum(weighed * tangent.jacobian, axis=1))
    steps = _REACH * divide(matmul(weighed, cov.columns.T), std[:, None])

    def along(steps: Array) -> tuple[Array, Array]:
        points = observation.domain.plus(mean[None], steps)
        values = observation.space.minus(jax.vmap(observation)(points), tangent.value[None])
        noises = jax.vmap(lambda x: observation.noise_settings(x)[0])(points)
        return jnp.diagonal(values), jnp.diagonal(noises) - noise

    noise = observation.noise_settings(mean)[0]
    (up, gain), (down, loss) = along(steps), along(-steps)
    usable = (up > 0) & (down < 0) & jnp.isfinite(up - down + gain + loss)
    up, down = jnp.where(usable, up, 1), jnp.where(usable, -down, 1)
    # up = (exp(bend d) - 1) / bend and down = (1 - exp(-bend d)) / bend, at d = reach * std.
    excess = (up - down) / down
    safe = jnp.where(excess == 0, 1, excess)
    std = up * jnp.where(excess == 0, 1, jnp.log1p(safe) / safe) / _REACH
    noise_bend = (gain / up + loss / down) / (up + down)
    slopes = gain / up - noise_bend * up, noise_bend
    return Components(tangent.value, std**2, noise, None, excess / up, *slopes), usable


def of_members(
    observation: Observation, members: Array, weights: Array | None, mean: Array, key: Any
) -> Predictive:
    """For a cloud of states whose outputs have this `mean`. Without weights, it is a sample."""
    size, x = len(members), members[0]
    if isinstance(observation.function, NonAdditive):
        centre = jax.vmap(observation.sample)(members, jax.random.split(key, size))[0]
        noise, setting = jnp.zeros((1, 1), x.dtype), None
    else:
        centre = jax.vmap(observation.linked())(members)
        varies = depends_on(observation.noise_settings, x)[0]
        noise, setting = jax.vmap(observation.noise_settings)(members if varies else members[:1])
    centre = observation.space.nearest(centre, mean[None])
    if weights is None:
        # As in the sample covariance.
        centre = mean[None] + (centre - mean[None]) * (size / (size - 1)) ** 0.5
        weights = jnp.full(size, 1 / size)
    parts = Components(centre, jnp.zeros((1, 1), x.dtype), noise, setting)
    return compact(Predictive(weights[:, None], parts, observation.family_types(x)))


def mixed(each: Predictive, weights: Array, space: Product, mean: Array) -> Predictive:
    """One mixture from a stack of them, with no seam between its components and `mean`."""
    each = each.in_full()
    each = with_fields(each, weights=(each.weights.T * weights).T)
    whole = jax.tree.map(_joined, each)
    return whole.centred(space.nearest(whole.components.centre, mean[..., None, :]))


def _joined(stack: Array) -> Array:
    moved = jnp.moveaxis(stack, 0, -3)
    return moved.reshape(*moved.shape[:-3], -1, moved.shape[-1])


def compact(law: Predictive) -> Predictive:
    """One row's mixture, with so few components that every row's can be kept."""
    size, outputs = law.components.centre.shape
    if size <= (_MOST_GAUSSIANS if law.is_gaussian_sum else _SAMPLE):
        return law
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(x), outputs)).T, law)
    return jax.tree.map(jnp.transpose, lax.map(_binned, each))


def _binned(law: Predictive) -> Predictive:
    """Merge neighbours of one output, keeping each bin's weight, mean and variance."""
    # A member for which the output does not exist cannot explain any measurement.
    parts, exists = law.components, ~jnp.isnan(law.components.centre)
    centre, weights = jnp.where(exists, parts.centre, 0), jnp.where(exists, law.weights, 0)
    # Members may differ in their noise alone, as under stochastic volatility.
    bins = _bins(lax.stop_gradient(centre + safe_sqrt(parts.variance + parts.noise)))
    totals = jnp.zeros(_BINS, weights.dtype).at[bins].add(weights)

    def average(values: Array) -> Array:
        if len(values) == 1:
            return values
        sums = jnp.zeros_like(totals).at[bins].add(weights * values)
        return jnp.where(totals > 0, divide(sums, totals), values[0])

    merged = jax.tree.map(average, parts._replace(centre=centre))
    within = average((centre - merged.centre[bins]) ** 2)
    return Predictive(totals, merged._replace(variance=merged.variance + within), law.families)


def _bins(values: Array) -> Array:
    """The number of each one's bin. Bins are finer in the tails, and the least value has one."""
    count = _SAMPLE * min(1 + len(values) // _LARGE_CLOUD, 3)
    sample = in_order(values[:: len(values) // count][:count])
    even = np.linspace(-1, 1, _BINS - 2 * _TAIL_BINS - _GAPS)
    ranks = (count - 1) * (4 + even + 3 * np.sin(even * np.pi / 2)) / 8
    inner, least = sample[np.round(ranks).astype(int)], jnp.min(values)
    shares = (np.arange(1, _TAIL_BINS) / _TAIL_BINS) ** 2
    below = inner[0] + (least - inner[0]) * shares[::-1]
    above = inner[-1] + (jnp.max(values) - inner[-1]) * shares
    # A bin across the gap between two modes would smear its weight over both.
    places = np.arange(1, count)
    harms, parting = jnp.diff(sample) * np.sqrt(places * places[::-1]), []
    for _ in range(_GAPS):
        widest = jnp.argmax(harms)
        parting.append((sample[widest] + sample[widest + 1]) / 2)
        harms = jnp.where(places - 1 == widest, 0, harms)
    edges = in_order(jnp.concatenate([least[None], below, inner, above, jnp.stack(parting)]))
    found = jnp.zeros(len(values), jnp.int32)
    for step in 2 ** np.arange(_BINS.bit_length() - 1)[::-1]:
        found += jnp.where(values > edges[found + int(step - 1)], jnp.int32(step), 0)
    return found
