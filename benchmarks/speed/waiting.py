"""How long users wait, each time beside one of our own."""

import json
import subprocess
import sys
import tempfile
import time

from .environments import variables
from .measure import BenchmarkError
from .problems import ROOT
from .report import header, number, row, verdict

# Each check yields (what, seconds, beside what, its seconds, the greatest ratio of the two).

_SCRIPTS, _TRIES = f"{__package__}.scripts", 3


def _run(*arguments, cache=None):
    """The seconds of a whole process, and what it printed."""
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "1", "JAX_COMPILATION_CACHE_DIR": cache}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", *arguments],
        env=variables() | (settings if cache else {}),
        capture_output=True,
        text=True,
        check=False,
    )
    if done.returncode:
        raise BenchmarkError(f"{' '.join(arguments)} failed:\n{done.stderr[-3000:]}")
    return time.perf_counter() - start, done.stdout


def _figures(*script):
    return json.loads(_run(_SCRIPTS, *script)[1].splitlines()[-1])


def reuse():
    for script, name in (("likelihoods", "l96-16"), ("fits", "fit"), ("fits", "seasonal-fit")):
        tries = [_figures(script, name) for _ in range(_TRIES)]
        best = {what: min(each[what] for each in tries) for what in tries[0]}
        first = best.pop("first")
        for what, seconds in best.items():
            yield f"{name}: {what}", seconds, "the first call", first, 1 / 5


def cache():
    table = str(ROOT / "kalmanjax/catalog/data/pelts.csv")
    columns = ("--time", "year", "--log", "hare,lynx")
    programs = {
        "A script that fits and smooths the pelts": (_SCRIPTS, "analysis", "fit"),
        "kalmanjax fit, on the pelts": ("kalmanjax", "fit", "predator_prey", table, *columns),
    }
    for what, arguments in programs.items():
        cold, warm = [], []
        for _ in range(_TRIES):
            with tempfile.TemporaryDirectory() as folder:
                cold.append(_run(*arguments, cache=folder))
                warm.append(_run(*arguments, cache=folder))
        if len({printed for _, printed in cold + warm}) > 1:
            raise BenchmarkError(f"{what}: the results differ between runs")
        yield f"{what}, with a warm cache", min(warm)[0], "a cold one", min(cold)[0], 1 / 3


def counts():
    runs = [
        min(_run(_SCRIPTS, "epidemic", noise) for _ in range(_TRIES))
        for noise in ("counts", "gaussian")
    ]
    if not all(json.loads(printed) for _, printed in runs):
        raise BenchmarkError("an SIR fit did not converge")
    yield "An SIR fit to counts, in a new process", runs[0][0], "Gaussian noise", runs[1][0], 2


def steps():
    found = _figures("steps")
    yield "kj.step after model.replace", found["replaced"], "a plain step", found["plain"], 3
    yield "model.replace itself", found["replace"], "a plain step", found["plain"], None


CHECKS = {check.__name__: check for check in (reuse, cache, counts, steps)}


def _duration(seconds):
    return f"{number(seconds)} s" if seconds > 1e-3 else f"{number(seconds * 1e6)} µs"


def report():
    """Print the tables, and return the errors."""
    header("Work", "Time", "Beside", "Its time", "Ratio", "Target", "")
    errors = []
    for name, check in CHECKS.items():
        try:
            for what, seconds, beside, theirs, most in check():
                ratio = seconds / theirs
                goal = (f"at most {number(most)}", verdict(ratio <= most)) if most else ("", "")
                row(what, _duration(seconds), beside, _duration(theirs), number(ratio), *goal)
        except BenchmarkError as error:
            row(name, *[""] * 5, "**error**")
            errors.append(f"{name}: {error}")
    header("l63-ekf with", "ns per row", "Keeps machine code")
    try:
        for name, (seconds, is_native) in _figures("features").items():
            row(name, number(seconds * 1e9), verdict(is_native))
    except BenchmarkError as error:
        errors.append(f"features: {error}")
    return errors
