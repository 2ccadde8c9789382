"""Time batches on the card, for kalmanjax and for dynamax."""

import functools
import importlib
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..speed.problems import data_of, problem_of
from ..speed.works import Work

# The runs that are simulated, and whose results are compared. A larger batch varies them.
DISTINCT = 1000


class Job(NamedTuple):
    work: Work
    contender: str
    is_double: bool
    sizes: tuple[int, ...]


class Timed(NamedTuple):
    compiling: float
    seconds: float
    results: list


@functools.cache
def program(job):
    """The compiled function, its first arguments, and the data of the distinct runs."""
    jax.config.update("jax_enable_x64", job.is_double)
    # TF32 would keep dynamax's results from agreeing.
    jax.config.update("jax_default_matmul_precision", "highest")
    library = importlib.import_module(f"benchmarks.speed.contenders.with_{job.contender}")
    call = library.prepare(job.work, problem_of(job.work), data_of(job.work)[1])
    return call.func, call.args[:-1], call.args[-1]


def shaped(y, runs):
    return jax.ShapeDtypeStruct((runs, *y.shape[1:]), y.dtype)


@functools.cache
def _compiled(job, runs):
    function, values, y = program(job)
    start = time.perf_counter()
    return function.lower(*values, shaped(y, runs)).compile(), time.perf_counter() - start


def prepare(job):
    for runs in job.sizes:
        _compiled(job, runs)


def run(job):
    """For each size, the figures, or None if the card's memory is too small."""
    return {runs: _timed(job, runs) for runs in job.sizes}


@functools.partial(jax.jit, static_argnums=1)
def _varied(y, runs):
    y = jnp.resize(y, shaped(y, runs).shape)
    return y + 1e-3 * jnp.std(y) * jnp.sin(jnp.arange(runs) // DISTINCT)[:, None, None]


def _timed(job, runs):
    (_, values, y), (function, compiling) = program(job), _compiled(job, runs)

    def once():
        start = time.perf_counter()
        results = jax.block_until_ready(function(*values, y))
        return time.perf_counter() - start, results

    try:
        y = jax.block_until_ready(_varied(y, runs))
        first, results = once()
        # Runs from all over the batch, since a fault of indexing would show only in some.
        results = [np.asarray(x[:: max(runs // DISTINCT, 1)]) for x in results]
        times = [once()[0]]
        while sum(times) < 0.3 and len(times) < 20:
            times.append(once()[0])
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return None
    seconds = float(np.median(times))
    return Timed(compiling + max(first - seconds, 0), seconds, results)


def difference(ours, theirs):
    """The largest between two contenders' results, as a share of each result's size."""
    pairs = zip(ours.results, theirs.results, strict=False)
    return max(np.max(np.abs(a - b)) / np.max(np.abs(b)) for a, b in pairs if a.size)
