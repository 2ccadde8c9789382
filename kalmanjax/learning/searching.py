"""Put an objective to the search, with NumPy's numbers on the host or with JAX's inside it."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..core.trees import taken
from .optimise.flow import namespace
from .optimise.problem import Numbers, Problem
from .optimise.search import MOST_STEPS, Outcome, is_converged, search, search_without_hessian

if TYPE_CHECKING:
    from .objective import Objective


def problem_of(pure: "Objective", start: Numbers, free: Any = None) -> Problem:
    """The search from `start`, over all of the free entries or those of `free`."""
    xp, places = namespace(start), np.flatnonzero(pure.free)
    free = xp.ones(len(places), bool) if free is None else free
    count = (~xp.isnan(xp.asarray(pure.data.y))).sum()
    bounds, is_variance = taken(pure.bounds, places), pure.unknowns.is_variance()[places]
    return Problem(pure.evaluate, bounds, start, free, count, is_variance, pure.is_least_squares)


def searched(pure: "Objective", problem: Problem, steps: Numbers) -> Outcome:
    if pure.has_hessian:
        return search(problem, steps)
    return search_without_hessian(problem, first_sizes(pure, problem), steps)


def first_sizes(pure: "Objective", problem: Problem) -> Numbers:
    """A sensible step for each entry: its own size, or for a zero its standard error."""
    xp, start = problem.xp, problem.start
    if xp is np and pure.has_hessian and not start.all():
        return problem.size(problem.at(start, root=True))
    return xp.where(pure.is_weight | (start == 0), 1, xp.abs(start))


@jax.jit
def searched_in_jax(pure: "Objective", start: Array, free: Array, steps: Array) -> Outcome:
    pure, start = lax.stop_gradient((pure, start))
    with jax.default_matmul_precision("highest"):
        return searched(pure, problem_of(pure, start, free), steps)


@jax.jit
def minimised(pure: "Objective", z: Array) -> tuple[Array, Bool[Array, ""]]:
    bounds = pure.free_bounds
    found = searched_in_jax(pure, bounds.constrain(z), jnp.ones(len(z), bool), MOST_STEPS)
    end = jnp.where(found.loss < np.inf, bounds.unconstrain(found.x), z)
    return lax.stop_gradient(end), is_converged(found, pure.unknowns.is_own()[pure.free])
