"""Compile an experiment for chunks of runs, and compute one chunk."""

import functools
import math
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Split
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...inference.arguments import batch_key
from ...inference.simulation import _simulate
from ...model import Data, Model, Status
from ...model.leaves import with_fields
from ...runtime import chunks
from ...runtime.chunks import RUNS, power_of_two, sharded
from ...runtime.workers import Workers, result_of
from .bound import GROUPS, MOST_PATHS, bound_variances
from .design import Design
from .grid import Pair, with_leaves
from .matching import Matching
from .scores import Scoring, score_run
from .tally import COUNT, EACH_RUN, MEAN, SCATTER, Arrays, merged

# The number of a run that only fills a chunk.
_FILLER = -1


class Twin(NamedTuple):
    """A simulated run, which every method is given."""

    run: Int[Array, ""]
    states: Float[Array, "rows n"]
    y: Float[Array, "rows m"]
    status: Int[Array, ""]
    failed_at: Int[Array, ""]


def _run_key(key: PRNGKeyArray, run: Int[Array, ""]) -> PRNGKeyArray:
    return jax.random.fold_in(batch_key(key), jnp.maximum(run, 0))


@jax.jit
def twin_of(truth: Model, plan: Data, key: PRNGKeyArray, run: Int[Array, ""]) -> Twin:
    states, y, status, failed_at = _simulate(truth, plan, _run_key(key, run))
    return Twin(run, states, y + plan.y, status, failed_at)


@functools.partial(jax.jit, static_argnums=0)
def simulate_chunk(mesh: Mesh, truth: Model, plan: Data, key: PRNGKeyArray, runs: Array) -> Twin:
    each = jax.vmap(twin_of, (None, None, None, 0))
    return sharded(each, mesh, 3, Split(RUNS))(truth, plan, key, runs)


Setting = tuple[Pair, Matching, Scoring, Data, PRNGKeyArray]


@jax.jit
def scored(setting: Setting, changes: dict[int, Array], twin: Twin) -> Any:
    pair, matching, scoring, plan, key = setting
    model, method = with_leaves(pair, changes)
    data, key = with_fields(plan, y=twin.y), _run_key(key, twin.run)
    return score_run(model, method, matching, scoring, twin.states, data, key)


@functools.partial(jax.jit, static_argnums=0)
def score_chunk(mesh: Mesh, setting: Setting, changes: dict[int, Array], twins: Twin) -> Any:
    """Each variant's results for each run, and its moments over the runs of each device."""

    def on_device(setting: Setting, changes: dict[int, Array], twins: Twin) -> Any:
        def variant(changes: dict[int, Array]) -> Any:
            scores = jax.vmap(scored, (None, None, 0))(setting, changes, twins)
            good = (scores.status == Status.OK) & (twins.status == Status.OK)
            good &= twins.run != _FILLER
            curves = {f"state.{name}": x for name, x in scores.by_state.items()}
            curves |= {f"time.{name}": x for name, x in scores.over_time.items()}
            each = scores.overall | {"status": scores.status, "failed_at": scores.failed_at}
            return each, {name: _moments(x, good) for name, x in curves.items()}

        if changes:
            return jax.vmap(variant)(changes)
        return jax.tree.map(lambda x: x[None], variant({}))

    return sharded(on_device, mesh, 2, Split(None, RUNS))(setting, changes, twins)


def _moments(values: Float[Array, "runs k"], good: Array) -> dict[str, Float[Array, "1 k"]]:
    counts = good[:, None] & ~jnp.isnan(values)
    count = jnp.sum(counts, axis=0, keepdims=True, dtype=values.dtype)
    mean = jnp.sum(jnp.where(counts, values, 0), axis=0, keepdims=True) / jnp.maximum(count, 1)
    scatter = jnp.sum(jnp.where(counts, values - mean, 0) ** 2, axis=0, keepdims=True)
    return {COUNT: count, MEAN: mean, SCATTER: scatter}


class Engine:
    """An experiment's programs. Making it traces them, which raises on any mismatch.

    Attributes:
        size: The runs in a chunk, once it is compiled.
    """

    def __init__(self, design: Design, mesh: Mesh) -> None:
        self.design, self.mesh, self.size = design, mesh, 0
        truth, plan, key, scoring = self._everywhere(
            (design.truth, design.plan, design.key, design.scoring)
        )
        self._source = truth, plan, key
        self._settings: list[Setting] = [
            (self._everywhere(entry.variants.first), entry.matching, scoring, plan, key)
            for entry in design.entries
        ]
        source = design.truth, design.plan, design.key
        simulation = twin_of.trace(*source, np.int32(0))
        self._programs = [simulation.jaxpr]
        for entry in design.entries:
            setting = entry.variants.first, entry.matching, design.scoring, *source[1:]
            changes = {place: values[0] for place, values in entry.variants.changes.items()}
            self._programs.append(scored.trace(setting, changes, simulation.out_info).jaxpr)

    def _everywhere(self, tree: Any) -> Any:
        return jax.device_put(tree, NamedSharding(self.mesh, Split()))

    def start_bound(self, workers: Workers) -> Future | None:
        design = self.design
        if design.bound is not None and not design.bound:
            return None
        paths = int(np.clip(power_of_two(design.runs), 8 * GROUPS, MOST_PATHS))
        arguments = jax.device_put((design.truth, design.plan, design.key), self.mesh.devices[0])
        try:
            lowered = bound_variances.lower(*arguments, paths=paths)
        except (TypeError, ValueError, NotImplementedError):
            # Sampling methods also take models that JAX cannot differentiate.
            if design.bound:
                raise
            return None
        return workers.submit(lambda: np.asarray(lowered.compile()(*arguments), np.float64))

    def compile(self, workers: Workers, memory: float | None) -> None:
        """Choose how many runs and variants go into a call, within the budget."""
        calls = workers.count * self.mesh.size
        budget = chunks.Budget(self.mesh, workers, memory)
        counts = [1, *(entry.variants.size for entry in self.design.entries)]
        lanes = [chunks.runs_per_call(program, self.mesh) for program in self._programs]
        fair = 2 * math.ceil(self.design.runs / calls) - 1
        fitting = (
            max(most // count, min(most, 8)) for most, count in zip(lanes, counts, strict=True)
        )
        width = power_of_two(min(fair, *fitting))
        blocks = [min(n, max(most // width, 1)) for most, n in zip(lanes, counts, strict=True)][1:]
        while (needed := self._compile(workers, width, blocks)) > budget.for_a_call:
            factor = budget.for_a_call / needed
            if width > 1:
                width = power_of_two(width * factor)
            elif max(blocks) > 1:
                blocks = [max(int(block * factor), 1) for block in blocks]
            else:
                return budget.make_room(needed)

    def _compile(self, workers: Workers, width: int, blocks: list[int]) -> int:
        """Returns the bytes that a chunk needs on each device."""
        self.size, self._blocks = width * self.mesh.size, []
        for entry, block in zip(self.design.entries, blocks, strict=True):
            count, changes = entry.variants.size, entry.variants.changes
            calls = math.ceil(count / block) if changes else 1
            places = np.arange(calls * math.ceil(count / calls)).reshape(calls, -1) % count
            each = [{i: values[part] for i, values in changes.items()} for part in places]
            self._blocks.append(self._everywhere(each))
        self._split = NamedSharding(self.mesh, Split(RUNS))

        def spread(x: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self._split)

        runs = spread(np.zeros(self.size, np.int32))
        simulation = simulate_chunk.lower(self.mesh, *self._source, runs)
        pending = [workers.submit(simulation.compile)]
        twins = jax.tree.map(spread, simulation.out_info)
        for setting, each in zip(self._settings, self._blocks, strict=True):
            lowered = score_chunk.lower(self.mesh, setting, each[0], twins)
            pending.append(workers.submit(lowered.compile))
        self._simulate, *self._score = map(result_of, pending)
        return chunks.bytes_needed(self._simulate) + max(map(chunks.bytes_needed, self._score))

    def run(self, runs: np.ndarray, workers: Workers) -> Arrays:
        """The results of the runs with these numbers, as a `Tally` takes them."""
        count = len(runs)
        numbers = np.pad(runs.astype(np.int32), (0, self.size - count), constant_values=_FILLER)
        twins = self._simulate(*self._source, jax.device_put(numbers, self._split))
        part = {f"{EACH_RUN}/run": runs}
        for name in ("status", "failed_at"):
            part[f"{EACH_RUN}/truth/{name}"] = np.array(getattr(twins, name))[:count]
        for i, entry in enumerate(self.design.entries):
            results = []
            for changes in self._blocks[i]:
                workers.raise_if_stopped()
                result = self._score[i](self._settings[i], changes, twins)
                results.append(jax.tree.map(np.asarray, result))
            # Variants that are all alike were computed once.
            size = entry.variants.size
            kept = np.arange(size) if entry.variants.changes else np.zeros(size, int)
            each, moments = jax.tree.map(lambda *x, kept=kept: np.concatenate(x)[kept], *results)
            part |= {f"{EACH_RUN}/{i}/{name}": x[:, :count] for name, x in each.items()}
            flat = {f"{k}/{i}/{name}": x for name, one in moments.items() for k, x in one.items()}
            devices = range(self.mesh.size)
            of_devices = ({k: x[:, d].astype(np.float64) for k, x in flat.items()} for d in devices)
            part |= functools.reduce(merged, of_devices)
        return part
