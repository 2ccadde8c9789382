"""Run a work's contenders, each in a process of its own, and check them before timing them."""

import contextlib
import json
import subprocess
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from .environments import python_of, variables
from .problems import data_of

OURS = "kalmanjax"
# Contenders take turns, so that a slow spell of the machine does not fall on one alone.
_TURNS = 4


class BenchmarkError(Exception):
    """A contender failed, or its result is not that of the others."""


@dataclass(frozen=True)
class Figures:
    """A contender's costs, without its imports, except that `best` of a fit is its whole process.

    Attributes:
        best: Seconds of the quickest call.
        first: Seconds to build the model, load the data, compile and run once.
        peak: Megabytes of the whole process, by the end of the first call.
        working: Megabytes that later calls take beyond what the process holds.
        compiling: Seconds by which the first call alone exceeds the quickest.
    """

    best: float
    first: float
    peak: float
    working: float = np.nan
    compiling: float = np.nan


def measure(work, contenders, *, cpu_time, seconds):
    """Each contender's figures. Only one process is busy at any time."""
    truth, y = data_of(work)
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        folder = Path(scratch)
        np.save(folder / "y.npy", y)
        processes, firsts, results = {}, {}, {}

        def answer(name):
            line = processes[name].stdout.readline()
            if not line:
                raise BenchmarkError(f"{name} failed:\n{(folder / name).read_text()[-3000:]}")
            return json.loads(line)

        for name in contenders:
            order = {"contender": name, "work": asdict(work)}
            order |= {"cpu_time": cpu_time, "seconds": seconds / _TURNS}
            command = [python_of(name), "-m", f"{__package__}.worker", json.dumps(order)]
            log = stack.enter_context((folder / name).open("w"))
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            start = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, env=variables(), text=True, **pipes)
            processes[name] = stack.enter_context(process)
            firsts[name] = answer(name)
            firsts[name]["whole"] = firsts[name]["cpu"] if cpu_time else time.perf_counter() - start
            with np.load(folder / f"{name}.npz") as arrays:
                results[name] = list(arrays.values())
            check(work, truth, name, results[name], results[contenders[0]])

        later = {name: {"best": first["whole"]} for name, first in firsts.items()}
        for name in [] if work.task == "fit" else [*contenders] * _TURNS:
            print("time it", file=processes[name].stdin, flush=True)
            later[name] = answer(name)
        return {
            name: Figures(first=first["first"], peak=first["peak"], **later[name])
            for name, first in firsts.items()
        }


def check(work, truth, name, result, ours):
    """Raise unless `result` is finite, in float64, and the same as ours."""
    if any(part.dtype != np.float64 or not np.isfinite(part).all() for part in result):
        raise BenchmarkError(f"{name}'s result is not finite, or not in float64")
    if work.members:
        # Random filters agree if they miss the truth equally, once the start is forgotten.
        half = work.rows // 2
        result, ours = (
            [np.sqrt(np.mean((means[-half:] - truth[-half:]) ** 2))] for (means,) in (result, ours)
        )
    for index, (theirs, mine) in enumerate(zip(result, ours, strict=True)):
        if theirs.shape != mine.shape:
            raise BenchmarkError(f"{name} gave shape {theirs.shape}, and {OURS} {mine.shape}")
        difference = np.max(np.abs(theirs - mine)) / (np.max(np.abs(mine)) or 1)
        if not difference <= work.tolerance:
            raise BenchmarkError(
                f"{name} and {OURS} differ in output {index} by {difference:.2g} of its size, "
                f"and {work.tolerance:g} is allowed:\n{theirs}\n{mine}"
            )
