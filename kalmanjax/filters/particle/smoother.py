"""Backward sampling by Metropolis steps, at a cost linear in the number of particles.

Each path starts at its true ancestor, so it stays valid where no other particle could have led to
it, as with a singular `Q`. See Bunch and Godsill (2013).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...core.trees import taken
from ...linalg import matmul, solve_unit_lower, whitened_log_density
from ...model import NonAdditive, Step, System
from ..sampling.members import Members
from ..sampling.motion import gaussian_transitions
from .resampling import ancestors

_METROPOLIS_STEPS = 8


class Paths(NamedTuple):
    """Where the paths are at the next row, and the particles of this row that they came from."""

    positions: Members
    parents: Int[Array, " size"]
    is_last: Bool[Array, ""]


def drawn_back(
    system: System,
    step: Step,
    particles: Members,
    weights: Float[Array, " size"],
    paths: Paths,
    key: PRNGKeyArray,
) -> Int[Array, " size"]:
    """The particle at `step.start` that each path goes through."""
    if isinstance(system.dynamics.f, NonAdditive):
        return paths.parents
    size, laws = len(weights), gaussian_transitions(system, step, particles)[0]

    def log_density(parent: Array, x: Array) -> Array:
        law = taken(laws, parent)
        whitened = solve_unit_lower(law.cov.columns, system.space.minus(x, law.mean))
        rounding = tol.SOLVE_ROUNDING(x) * matmul(jnp.abs(law.cov.columns), jnp.abs(x))
        return whitened_log_density(whitened, law.cov, rounding)

    def scores(parents: Array) -> Array:
        return jax.vmap(log_density)(parents, paths.positions)

    first, second, third = jax.random.split(key, 3)
    pool = ancestors("systematic", first, weights)

    def move(carry: tuple[Array, Array], draws: tuple[Array, Array]) -> tuple[tuple, None]:
        (parents, score), offered = carry, pool[draws[0]]
        rival = scores(offered)
        accepted = (rival - score > -draws[1]) & ~paths.is_last
        return (jnp.where(accepted, offered, parents), jnp.where(accepted, rival, score)), None

    shape = (_METROPOLIS_STEPS, size)
    draws = jax.random.randint(second, shape, 0, size), jax.random.exponential(third, shape)
    return lax.scan(move, (paths.parents, scores(paths.parents)), draws)[0][0]
