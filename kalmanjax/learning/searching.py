"""Put an objective to the search, with NumPy's numbers on the host or with JAX's inside it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool

from ..core.trees import taken
from ..runtime.chunks import local_mesh, runs_per_call
from .optimise.flow import namespace
from .optimise.problem import Numbers, Problem
from .optimise.search import MOST_STEPS, End, Outcome, is_converged, search, search_without_hessian

# That class is built on this module.
Objective = Any

_EVALUATIONS_IN_A_SEARCH, _RUNS_IN_STEP = 30, 32


def problem_of(pure: Objective, start: Numbers, free: Any = None) -> Problem:
    """The search from `start`, over all of the free entries or those of `free`."""
    xp, places = namespace(start), np.flatnonzero(pure.free)
    free = xp.ones(len(places), bool) if free is None else free
    count = (~xp.isnan(xp.asarray(pure.data.y))).sum()
    bounds, is_variance = taken(pure.bounds, places), pure.unknowns.is_variance()[places]
    kinds = pure.is_least_squares, pure.has_effects, pure.scores_first
    return Problem(pure.evaluate, bounds, start, free, count, is_variance, *kinds)


def searched(
    pure: Objective, problem: Problem, steps: Numbers, is_hasty: Numbers = np.False_
) -> Outcome:
    if pure.has_hessian:
        return search(problem, steps, is_hasty)
    return search_without_hessian(problem, first_sizes(pure, problem), steps)


def first_sizes(pure: Objective, problem: Problem) -> Numbers:
    """A sensible step for each entry: its own size, or for a zero its standard error."""
    xp, start = problem.xp, problem.start
    if xp is np and pure.has_hessian and not start.all():
        return problem.size(problem.at(start, root=True))
    return xp.where(pure.is_weight | (start == 0), 1, xp.abs(start))


def searches_per_call(pure: Objective, mesh: Mesh) -> int:
    turns = _EVALUATIONS_IN_A_SEARCH * len(pure.seen_places[1])
    with jax.default_matmul_precision("highest"):
        return runs_per_call(jax.make_jaxpr(pure.sensitivities)(pure.base), mesh, turns)


@jax.jit
def _searched(pure: Objective, start: Array, free: Array, steps: Array, is_hasty: Any) -> Outcome:
    with jax.default_matmul_precision("highest"):
        return searched(pure, problem_of(pure, start, free), steps, is_hasty)


def _in_groups(search_of: Callable[[Array, Array], Outcome], runs: int, like: Outcome) -> Outcome:
    """Search every run hastily, and then in full the few that need it, so that they wait less."""
    width = _RUNS_IN_STEP

    def sweep(number: Array, found: Outcome) -> Outcome:
        is_open = (number == 0) | (found.end != End.CONVERGED)
        order, count = jnp.argsort(~is_open), is_open.sum()

        def take(group: Array, found: Outcome) -> Outcome:
            places = order[jnp.minimum(group * width + jnp.arange(width), count - 1)]
            ends = jax.vmap(search_of, (0, None))(places, number == 0)
            return jax.tree.map(lambda whole, part: whole.at[places].set(part), found, ends)

        return lax.fori_loop(0, -(-count // width), take, found)

    empty = jax.tree.map(lambda leaf: jnp.zeros((runs, *leaf.shape), leaf.dtype), like)
    return lax.fori_loop(0, 2, sweep, empty)


@jax.jit
def searched_in_jax(pure: Objective, start: Array, free: Array, steps: Array) -> Outcome:
    """Runs in step wait for the slowest at every stage. So on a CPU, `vmap` takes cheap ones in
    small groups, and costly ones in turn."""
    leaves, structure = jax.tree.flatten((*lax.stop_gradient((pure, start)), free, steps))

    def one(leaves: list[Array], is_hasty: Any = np.False_) -> Outcome:
        return _searched(*structure.unflatten(leaves), is_hasty)

    if jax.default_backend() != "cpu":
        return one(leaves)
    is_cheap = pure.has_hessian and searches_per_call(pure, local_mesh()) >= 2 * _RUNS_IN_STEP
    mapped = jax.custom_batching.custom_vmap(lambda *leaves: one(list(leaves)))

    @mapped.def_vmap
    def _(runs: int, are_mapped: list[bool], *stacks: Array) -> tuple[Outcome, Any]:
        def search_of(i: Array, is_hasty: Any = np.False_) -> Outcome:
            return one(
                [x[i] if has else x for x, has in zip(stacks, are_mapped, strict=True)], is_hasty
            )

        if is_cheap and runs >= _RUNS_IN_STEP:
            found = _in_groups(search_of, runs, jax.eval_shape(search_of, 0))
        else:
            found = lax.map(search_of, jnp.arange(runs))
        return found, jax.tree.map(lambda _: True, found)

    return mapped(*leaves)


@jax.jit
def minimised(pure: Objective, z: Array) -> tuple[Array, Bool[Array, ""]]:
    bounds = pure.free_bounds
    found = searched_in_jax(pure, bounds.constrain(z), jnp.ones(len(z), bool), MOST_STEPS)
    end = jnp.where(found.loss < np.inf, bounds.unconstrain(found.x), z)
    return lax.stop_gradient(end), is_converged(found, pure.unknowns.is_own()[pure.free])
