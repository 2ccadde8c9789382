"""Run searches: one on the host, a few on threads, or many as a batch inside JAX."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Split

from .. import tolerances as tol
from ..runtime.chunks import RUNS, count_threads, local_mesh, power_of_two, sharded
from ..runtime.workers import Workers
from .objective import Objective, loss_at, on_host
from .optimise.descent import Chart, lbfgs
from .optimise.following import follow
from .optimise.problem import Problem
from .optimise.rough import is_rough, simplex
from .optimise.search import End, Outcome, search
from .searching import first_sizes, problem_of, searched, searched_in_jax, searches_per_call
from .series import stacked_on_host
from .unknowns import Mask, Vector

# Compiling the search saves only Python's overhead, which grows with the entries to find.
_FEWEST_RUNS, _FEWEST_ENTRIES = 32, 1000
# Told the place and the loss of each evaluation on the host.
Watch = Callable[[Vector, float], None]


class Run(NamedTuple):
    """A search to make: from `start`, over the objective's free entries or those of `free`."""

    objective: Objective
    start: Vector
    free: Mask | None = None


def on_the_host(run: Run, steps: int, optimizer: Any = None, watch: Watch | None = None) -> Outcome:
    pure = run.objective

    def watched(x: Vector, with_root: bool) -> tuple:
        found = pure.evaluate(x, with_root)
        if watch is not None:
            watch(x, found[0])
        return found

    with np.errstate(all="ignore"):
        problem = dataclasses.replace(problem_of(pure, run.start, run.free), evaluate=watched)
        if not (point := problem.at(run.start)).ok:
            return Outcome(point.x, np.inf, End.STALLED)
        if optimizer is None and pure.key is None:
            return searched(pure, problem, steps)
        size = first_sizes(pure, problem)
        chart = Chart(problem, point.x, size)
        if optimizer is None:
            most = min(steps, 100 + 10 * len(size)) if pure.has_hessian else steps
            point, used = lbfgs(chart, point, most, tol.CONVERGED())
        else:
            point, used = follow(optimizer, pure, chart, point, steps, tol.CONVERGED())
        chart = Chart(problem, point.x, np.maximum(size, np.abs(point.x)))
        if pure.key is not None and (not pure.has_hessian or is_rough(chart, point)):
            if optimizer is not None or used >= steps or not pure.has_hessian:
                return Outcome(point.x, point.loss, End.ROUGH)
            return _by_values(pure, chart, steps - used, watch)
        onward = dataclasses.replace(problem, start=point.x)
        if optimizer is None:
            return searched(pure, onward, steps - used)
        return _helped_at_the_end(pure, onward, used >= steps)


def _by_values(pure: Objective, chart: Chart, steps: int, watch: Watch | None) -> Outcome:
    def loss(x: Vector) -> float:
        found = float(loss_at(pure, pure.whole(x)))
        if watch is not None:
            watch(x, found)
        return found

    x = simplex(chart, loss, steps)
    return Outcome(x, loss(x), End.ROUGH)


def _helped_at_the_end(pure: Objective, problem: Problem, is_spent: bool) -> Outcome:
    """The verdict on the user's own optimiser, which ours finishes only if it has come close."""
    outcome = searched(pure, problem, 0)
    if pure.has_hessian and outcome.end != End.CONVERGED and outcome.gain < 1:
        return search(dataclasses.replace(problem, start=outcome.x), 100)
    is_stalled = outcome.end == End.UNFINISHED and not is_spent
    return outcome._replace(end=End.STALLED) if is_stalled else outcome


@functools.partial(jax.jit, static_argnums=0)
def _searched_together(mesh: Mesh, steps: Any, runs: Run) -> Outcome:
    each = jax.vmap(lambda steps, run: searched_in_jax(*run, steps), (None, 0))
    return sharded(each, mesh, 1, Split(RUNS))(steps, runs)


def _batch_size(pure: Objective, mesh: Mesh, count: int, optimizer: Any) -> int:
    """How many searches to compile as one, or 0 to drive each from the host."""
    if optimizer is not None or pure.key is not None or not pure.has_hessian:
        return 0
    if pure.is_a_batch:
        return 0
    if count < max(_FEWEST_RUNS, _FEWEST_ENTRIES / len(pure.start)):
        return 0
    fair = -(-count // count_threads(mesh) // mesh.size)
    return mesh.size * power_of_two(min(searches_per_call(pure, mesh), 2 * fair - 1))


def _are_alike(runs: Sequence[Run]) -> bool:
    """Whether the objectives stack. Their series are padded alike already."""
    others = {(id(r.objective.given), id(r.objective.unknowns)): r.objective for r in runs}
    forms = map(jax.tree.flatten, others.values())
    return len({(structure, *(x.shape for x in leaves)) for leaves, structure in forms}) == 1


def search_each(
    runs: Sequence[Run],
    steps: int,
    optimizer: Any = None,
    watch: Watch | None = None,
    total: int = 0,
) -> Generator[Outcome, None, None]:
    """The outcome of each run in turn, on every core and local device.

    Args:
        total: The number of runs to plan for, if these are only some.
    """
    if not runs:
        return
    mesh, first = local_mesh(), runs[0]
    size = _batch_size(first.objective, mesh, total or len(runs), optimizer)
    with Workers(count_threads(mesh)) as workers:
        if size and _are_alike(runs):
            yield from _in_batches(runs, steps, size, mesh, workers)
            return

        def checked(x: Vector, loss: float) -> None:
            workers.raise_if_stopped()
            if watch is not None:
                watch(x, loss)

        # The first run compiles what all use, where Ctrl-C and warnings reach the user.
        yield on_the_host(first, steps, optimizer, watch)
        task = functools.partial(on_the_host, steps=steps, optimizer=optimizer, watch=checked)
        yield from workers.in_order(task, runs[1:])


def _in_batches(
    runs: Sequence[Run], steps: int, size: int, mesh: Mesh, workers: Workers
) -> Iterator[Outcome]:
    every = np.ones(len(runs[0].start), bool)
    runs = [run if run.free is not None else run._replace(free=every) for run in runs]

    def chunk(start: int) -> Run:
        part = [runs[min(i, len(runs) - 1)] for i in range(start, start + size)]
        return jax.device_put(stacked_on_host(part), NamedSharding(mesh, Split(RUNS)))

    def task(part: Run) -> Outcome:
        return on_host(compiled(np.int32(steps), part))

    compiled = _searched_together.lower(mesh, np.int32(steps), chunk(0)).compile()
    starts = range(0, len(runs), size)
    for start, found in zip(starts, workers.in_order(task, map(chunk, starts)), strict=True):
        leaves, structure = jax.tree.flatten(found)
        yield from map(
            structure.unflatten, zip(*(x[: len(runs) - start] for x in leaves), strict=True)
        )
