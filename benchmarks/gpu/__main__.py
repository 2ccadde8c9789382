"""Hold each family of methods on a GPU equal to the CPU, and time batches beside dynamax.

Without a GPU, compile the same programs for an H100, and print their kernels and memory.
"""

import argparse
import logging
import os
import sys
import time
from dataclasses import replace

import jax

from ..speed.works import Work
from . import agreement, h100, processes, timing
from .timing import DISTINCT, Job

_L63 = Work(rows=100, runs=DISTINCT)
_NILE = Work("nile", "minimise", "KF", rows=100, runs=DISTINCT)
_UP_TO_A_MILLION, _SOME = (1_000, 10_000, 100_000, 1_000_000), (1_000, 100_000)
# The work, and its batches in float32 and in float64.
WORKS = {
    "Lorenz-63, EKF likelihood": (_L63, _UP_TO_A_MILLION, _UP_TO_A_MILLION),
    "Lorenz-63, EKF gradient": (replace(_L63, task="gradient"), _SOME, _SOME),
    "Lorenz-63, EKF filter": (replace(_L63, task="filter"), _SOME, ()),
    "Lorenz-63, EKF smoother": (replace(_L63, task="smooth"), _SOME, ()),
    "Lorenz-63, UKF likelihood": (replace(_L63, method="UKF"), _SOME, ()),
    "Lorenz-96 of 10, EKF likelihood": (replace(_L63, problem="lorenz96", size=10), _SOME, ()),
    "Lorenz-96 of 20, EKF likelihood": (replace(_L63, problem="lorenz96", size=20), (10_000,), ()),
    "Local level, fits": (_NILE, (), (10_000,)),
}
# dynamax adds 1e-9 to a covariance before it solves, and its fits stop sooner.
_TOLERANCES = {False: 1e-3, True: 1e-4}
_PRECISIONS = {False: "float32", True: "float64"}


def _jobs(contender):
    for name, (work, *sizes) in WORKS.items():
        task = "fit" if work.task == "minimise" and contender == "dynamax" else work.task
        for is_double in (False, True):
            if sizes[is_double]:
                yield name, Job(replace(work, task=task), contender, is_double, sizes[is_double])


def _row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _head(*names):
    print()
    _row(*names)
    print("|---" + "|--:" * (len(names) - 1) + "|")


def check(names):
    """Returns what disagrees."""
    faults = []
    _head("GPU against CPU", "Own kernels", *_PRECISIONS.values())
    with processes.pool(processes.cores()) as pool:
        pending = [[pool.submit(agreement.compare, x, y) for y in _PRECISIONS] for x in names]
        for name, pair in zip(names, pending, strict=True):
            (single, kernels), (double, _) = (each.result() for each in pair)
            _row(name, kernels, f"{single:.0e}", f"{double:.0e}")
            if not (single < agreement.TOLERANCES[False] and double < agreement.TOLERANCES[True]):
                faults.append(name)
    return faults


def race():
    """Returns the works whose results differ."""
    pairs = list(zip(_jobs("kalmanjax"), _jobs("dynamax"), strict=True))
    jobs = [job for pair in pairs for _, job in pair]
    timed, faults = processes.prepared_together(timing.prepare, timing.run, jobs), []
    times = "Ours, ms", "dynamax, ms", "Ratio", "Compiling, s: ours", "dynamax"
    _head("100 rows a run", "Type", "Runs", *times, "Difference")
    for (name, job), _ in pairs:
        both = next(timed)[1], next(timed)[1]
        for runs in job.sizes:
            ours, theirs = (each[runs] for each in both)
            label = name, _PRECISIONS[job.is_double], f"{runs:,}"
            each = [f"{1e3 * x.seconds:,.2f}" if x else "out of memory" for x in (ours, theirs)]
            if not (ours and theirs):
                _row(*label, *each, *[""] * 4)
                continue
            waits = (f"{x.compiling:.0f}" for x in (ours, theirs))
            difference = timing.difference(ours, theirs)
            _row(*label, *each, f"{theirs.seconds / ours.seconds:.1f}", *waits, f"{difference:.0e}")
            if not difference < _TOLERANCES[job.is_double]:
                faults.append(f"{name} against dynamax")
    return faults


def survey(names):
    _head("Compiled for an H100", "Runs", "Kernels in all", "More for each turn of a loop", "MB")
    jobs = [(name, job) for name, job in _jobs("kalmanjax")]
    with processes.pool(processes.cores()) as pool:
        labels = [(name, len(agreement.SCALES)) for name in names]
        labels += [(f"{x}, {_PRECISIONS[job.is_double]}", job.sizes[-1]) for x, job in jobs]
        pending = [pool.submit(h100.of_case, name) for name in names]
        pending += [pool.submit(h100.of_job, job) for _, job in jobs]
        for (name, runs), each in zip(labels, pending, strict=True):
            *kernels, size = each.result()
            _row(name, f"{runs:,}", *kernels, f"{size / 1e6:,.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="every method, not one of each family")
    parser.add_argument("--only", choices=["check", "time"])
    options, start = parser.parse_args(), time.perf_counter()
    names = list(agreement.CASES if options.all else agreement.USUAL)
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    # Without a card, the CUDA plugin logs a traceback as it starts.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)
    device = jax.local_devices()[0]
    print(f"{device.device_kind}, {processes.cores()} cores, jax {jax.__version__}")
    faults = []
    if device.platform == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
        survey(names)
    else:
        faults += check(names) if options.only != "time" else []
        faults += race() if options.only != "check" else []
    print(f"\nThat took {time.perf_counter() - start:.0f} s.")
    sys.exit(f"These disagree: {', '.join(faults)}" if faults else 0)


if __name__ == "__main__":
    main()
