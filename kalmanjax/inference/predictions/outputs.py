"""Ask the distribution of every output at every row."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core.predictive import Predictive
from ...model import Product
from ...model.distributions.families import Counts, LogDensity
from ...model.leaves import Static
from ...runtime.kernel import in_one_kernel
from .marginal import Marginal

Table = Float[Array, "*rows m"]
# How many measurements are worked on at once, which bounds the memory of the ordinary path.
_BATCH = 4096


def for_each(
    ask: Callable[..., Array], law: Predictive, space: Product, *tables: Table
) -> Float[Array, "*rows m"]:
    """`ask(marginal, *entries)`. It is NaN where the distribution is unknown, or not proper."""
    law, kinds = law.in_full(), list(zip(law.families, space.lines(), strict=True))
    shape = (*law.weights.shape[:-2], len(kinds))
    found = jnp.full(shape, jnp.nan, law.weights.dtype)
    for kind in dict.fromkeys(each for each in kinds if each[0] is not LogDensity):
        own = np.flatnonzero([each == kind for each in kinds])
        mixtures = jax.tree.map(functools.partial(_stacked, own), law)
        entries = [jnp.ravel(jnp.broadcast_to(x, shape)[..., own]) for x in tables]
        one = in_one_kernel(functools.partial(_of_one, ask, kind))
        answers = _mapped(one, (mixtures, entries), len(mixtures.weights))
        found = found.at[..., own].set(answers.reshape(*shape[:-1], len(own)))
    return found


def _stacked(outputs: np.ndarray, table: Array) -> Float[Array, "measurements components"]:
    return jnp.swapaxes(table[..., outputs], -1, -2).reshape(-1, table.shape[-2])


def _mapped(function: Callable, stack: Any, count: int) -> Array:
    """`lax.map` in batches, without the second compilation that a remainder would need."""
    batches = -(-count // _BATCH)
    places = np.resize(np.arange(count), (batches, -(-count // batches)))
    return jnp.ravel(lax.map(jax.vmap(function), jax.tree.map(lambda x: x[places], stack)))[:count]


def _of_one(ask: Callable[..., Array], kind: tuple, given: tuple[Predictive, list]) -> Array:
    law, entries = given
    # A member for which the output does not exist cannot explain any measurement.
    weights = jnp.where(jnp.isnan(law.components.centre), 0, law.weights)
    parts = jax.tree.map(
        lambda x: jnp.where(weights > 0, x, x[jnp.argmax(weights)]), law.components
    )
    is_proper = jnp.all(jnp.isfinite(parts.variance + parts.noise)) & (jnp.sum(weights) > 0)
    is_proper &= ~jnp.any(jnp.isnan(jnp.stack(entries)))
    # Any plain stand-in keeps the searches short and the derivatives finite.
    weights, parts, entries = jax.tree.map(
        lambda x: jnp.where(is_proper, x, jnp.ones_like(x)), (weights, parts, entries)
    )
    answer = ask(Marginal(weights / jnp.sum(weights), parts, *kind), *entries)
    return jnp.where(is_proper, answer, jnp.nan)


def measured_coordinates(space: Product, y: Array, forecast: Array) -> Table:
    """With no seam between a value and its forecast. A count stays exact."""
    centre = space.unconstrain(forecast)
    return space.coordinates(space.nearest(space.unconstrain(y), centre), centre)


def is_diffuse(law: Predictive) -> Array:
    return jnp.any(jnp.isinf(law.in_full().components.variance), axis=-2)


def is_skewed(law: Predictive) -> np.ndarray:
    """Where a count's mean lies far above its interval, since its logarithm is so uncertain."""
    law, is_count = jax.device_get(law), [issubclass(family, Counts) for family in law.families]
    variance = np.max(np.where(law.weights > 0.01, law.components.variance, 0), axis=-2)
    return (variance > tol.SKEWED) & np.array(is_count)


@functools.partial(jax.jit, static_argnums=1)
def coordinate_interval(law: Predictive, space: Static, level: float) -> tuple[Table, Table]:
    """The equal-tailed interval of each entry of the tangent, in its coordinate."""
    sides = np.reshape([-1, 1], (2, *[1] * (law.components.centre.ndim - 1)))
    both = jax.tree.map(lambda x: jnp.stack([x, x]), law)
    ends = for_each(Marginal.quantile, both, space.value, ndtri((1 + level) / 2) * sides)
    least = np.where([issubclass(family, Counts) for family in law.families], 0, -np.inf)
    least, diffuse = jnp.broadcast_to(least, ends[0].shape), is_diffuse(law)
    return jnp.where(diffuse, least, ends[0]), jnp.where(diffuse, jnp.inf, ends[1])


def interval(law: Predictive, space: Static, level: float) -> tuple[Table, Table]:
    """In the user's units, for outputs without a curved block."""
    lower, upper = coordinate_interval(law, space, level)
    return space.value.constrain(lower), space.value.constrain(upper)
