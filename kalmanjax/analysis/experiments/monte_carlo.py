"""Compare methods on many simulations of a model."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...filters.gaussian.extended import EKF
from ...inference.arguments import check_model, checked_key
from ...inference.simulation import planned
from ...learning.series import refuse_traced
from ...model import Model
from ...model.leaves import as_count
from ...runtime.chunks import as_bytes, count_threads, local_mesh
from ...runtime.processes import before_termination, exchange, rank_and_count
from ...runtime.progress import progress_bar
from ...runtime.tracing import warn
from ...runtime.workers import Workers, result_of
from .checkpoint import Checkpoint
from .design import checked_design, checked_scoring
from .engine import Engine
from .experiment import Experiment
from .identity import differences, identity_of
from .scores import UserScore
from .tally import EACH_RUN, Arrays, Tally, from_bytes, to_bytes

Methods = Mapping[Any, Estimator | tuple[Model, Estimator]] | Sequence[Estimator] | Estimator


def monte_carlo(
    model: Model,
    t: Any,
    methods: Methods | None = None,
    *,
    runs: int = 100,
    key: PRNGKeyArray | None = None,
    u: Any = None,
    truth: Model | None = None,
    grid: Mapping[str, Any] | None = None,
    observed: Any = None,
    scores: Mapping[str, UserScore] | None = None,
    level: float = 0.95,
    burn_in: int = 0,
    smooth: bool = False,
    bound: bool | None = None,
    memory: float | str | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Simulate the truth many times, run every method on the same data, and score them.

    Run `i` is `simulate` and `filter` with the key `jax.random.fold_in(key, i)`, however the work
    is divided. It uses every core, local device and `jax.distributed` process. Ctrl-C ends it,
    and returns the runs so far.

    Args:
        model: What the methods believe, and by default the truth too.
        t: The time of each row.
        methods: Estimators by name; `EKF()` by default. A pair `(model, estimator)` has a model
            of its own.
        runs: The number of simulations.
        key: The source of all randomness.
        u: The inputs at each row.
        truth: The model that is simulated. States and outputs are matched by name, or by place
            if their number is the same.
        grid: Lists of values to try in every combination, for `"Q"`, `"R"`, a parameter,
            `"prior.mean"`, `"prior.cov"` or a method's numeric setting, such as `"inflation"`
            or `"rho.Q"`. The truth stays as it is.
        observed: True for each row, or each entry of `y`, that is measured. All by default.
        scores: Further scores by name: JAX functions of `(states, data, estimate)` that return
            one number for a run.
        level: The probability of the intervals whose coverage is scored.
        burn_in: The number of first rows to leave out of the averages and sums over time.
        smooth: Score each method's smoother in place of its filter.
        bound: Whether to find the posterior Cramer-Rao bound. By default it is found for a
            truth that has one, with up to 16 states and outputs.
        memory: The budget for the runs in progress, in bytes or like `"2 GB"`. By default 256 MB
            for each core, or half of a GPU's memory.
        devices: The devices to use, of `jax.local_devices()`. All by default.
        checkpoint: A folder that keeps finished runs. The same call goes on from there. SIGTERM
            saves them before it ends the process.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    check_model(model)
    truth = model if truth is None else truth
    if not isinstance(truth, Model):
        raise TypeError(f"truth must be a kj.Model, but got {type(truth).__name__}")
    refuse_traced((model, t, methods, key, u, truth), "monte_carlo")
    if np.ndim(t) != 1:
        raise ValueError(f"t must be a vector of times, such as jnp.arange(100), but got {t!r}")
    plan, methods = planned(truth, t, u=u), EKF() if methods is None else methods
    runs, key = as_count(runs, "runs"), checked_key(key, "monte_carlo")
    scoring = checked_scoring(truth, len(t), scores, level, burn_in, smooth)
    design = checked_design(model, plan, methods, runs, key, truth, grid, observed, scoring, bound)
    budget = None if memory is None else as_bytes(memory)
    with jax.disable_jit(False):
        tally, least = _execute(Engine(design, local_mesh(devices)), budget, checkpoint, progress)
    arrays = tally.arrays()
    if len(tally) < runs:
        warn(f"interrupted: the results are those of {len(tally):,} of {runs:,} runs")
    if lost := np.count_nonzero(arrays[f"{EACH_RUN}/truth/status"]):
        warn(
            f"the truth could not be simulated in {lost:,} of {len(tally):,} runs, which count as "
            "failed for every method: failures() gives the causes"
        )
    return Experiment(design, arrays, least)


def _execute(
    engine: Engine, memory: float | None, folder: Any, progress: bool | None
) -> tuple[Tally, np.ndarray | None]:
    """The runs of all processes, and the bound."""
    (rank, processes), runs = rank_and_count(), engine.design.runs
    checkpoint, tally, done = _resume(engine, folder)
    own = np.array_split(np.setdiff1d(np.arange(runs), done), processes)[rank]
    bound, loaded = None, len(tally)
    saving = nullcontext() if checkpoint is None else before_termination(checkpoint.save)
    with saving, Workers(count_threads(engine.mesh)) as workers:

        def again(run: int) -> Arrays:
            engine.compile(workers, memory)
            return engine.run(np.array([run]), workers)

        try:
            with progress_bar(progress if rank == 0 else False, runs, "runs") as show:
                if checkpoint is not None:
                    checkpoint.confirm(again)
                bound = engine.start_bound(workers)
                if len(own):
                    engine.compile(workers, memory)
                chunks = (own[i : i + engine.size] for i in range(0, len(own), engine.size or 1))
                for part in workers.in_order(lambda chunk: engine.run(chunk, workers), chunks):
                    tally.add(part)
                    if checkpoint is not None:
                        checkpoint.add(part)
                    show(min(len(done) + (len(tally) - loaded) * processes, runs))
                if bound is not None:
                    result_of(bound)
        except KeyboardInterrupt:
            pass
        finally:
            if checkpoint is not None:
                checkpoint.save()
        least = bound.result() if bound is not None and bound.done() else None
    if processes > 1:
        tally = Tally(map(from_bytes, exchange(to_bytes(tally.arrays()))))
    if not tally:
        raise KeyboardInterrupt
    return tally, least


def _resume(engine: Engine, folder: Any) -> tuple[Checkpoint | None, Tally, np.ndarray]:
    """The checkpoint, this process's share of its runs, and the numbers of all its runs."""
    is_shared = rank_and_count()[1] > 1
    identity = identity_of(engine.design) if is_shared or folder is not None else {}
    own = identity | {"use of a checkpoint": str(folder is None)}
    for rank, message in enumerate(exchange(json.dumps(own).encode())):
        if changed := differences(own, json.loads(message)):
            raise ValueError(
                f"every process must make the same call, but process {rank} differs from this "
                f"one in: {', '.join(changed)}"
            )
    if folder is None:
        return None, Tally(), np.zeros(0, int)
    checkpoint = Checkpoint(folder, identity)
    return checkpoint, *checkpoint.load()
