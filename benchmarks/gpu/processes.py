"""Fresh processes that share one card. Compiling takes most of the time, so it goes in parallel."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor


def cores():
    return min(len(os.sched_getaffinity(0)), 16)


def pool(count):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def prepared_together(prepare, run, jobs):
    """`prepare(job)` for several at once, and then `run(job)` in each process, alone."""
    for start in range(0, len(jobs), cores()):
        wave = [(job, pool(1)) for job in jobs[start : start + cores()]]
        for ready in [own.submit(prepare, job) for job, own in wave]:
            ready.result()
        for job, own in wave:
            with own:
                found = own.submit(run, job).result()
            yield job, found
