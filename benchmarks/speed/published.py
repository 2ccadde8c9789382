"""Published PEtab problems beside AMICI, and a fit from many random starts."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .environments import python_of, variables
from .measure import OURS
from .report import header, number, row, verdict

PROBLEMS = ("Boehm", "Zheng", "Bachmann")
_WORKER = "benchmarks.speed.contenders.petab_worker"


def _figures(python, task, path):
    # AMICI builds each model with the swig and cmake of its own environment.
    settings = variables() | {
        "PATH": os.pathsep.join([str(Path(python).parent), os.environ["PATH"]])
    }
    with tempfile.TemporaryDirectory() as folder:
        command = [python, "-m", _WORKER, task, path]
        done = subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{task} failed on {path.name}:\n{done.stderr[-1000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def _compare(name, ours, theirs):
    slopes = np.array([[x["slopes"][k] for k in ours["slopes"]] for x in (ours, theirs)])
    if not (abs(ours["total"] - theirs["total"]) < 1e-3 and np.ptp(slopes, axis=0).max() < 1e-2):
        raise RuntimeError(f"{name}: the log-likelihoods or their gradients differ")
    for label, unit, time in (
        ("from the file to the first gradient", "s", lambda x: x["first"]),
        ("likelihood", "ms", lambda x: 1e3 * x["likelihood"]),
        ("gradient", "ms", lambda x: 1e3 * min(x["gradients"].values())),
    ):
        ratio, both = (
            time(theirs) / time(ours),
            (f"{number(time(x))} {unit}" for x in (ours, theirs)),
        )
        row(f"{name}, {label}", *both, number(ratio), verdict(ratio > 1))


def report():
    """Print the table, and return the errors."""
    if not (folder := os.environ.get("KALMANJAX_DATA")):
        print("\nSkipped petab: set KALMANJAX_DATA to the folder of real measurements.")
        return []
    paths = {
        x: next(Path(folder, "petab/benchmark").absolute().glob(f"{x}*/*.yaml")) for x in PROBLEMS
    }
    try:
        if (amici := python_of("amici")) is not None:
            header("Work", "kalmanjax", "AMICI", "Ratio", "")
            for name, path in paths.items():
                _compare(
                    name, _figures(python_of(OURS), OURS, path), _figures(amici, "amici", path)
                )
        found = _figures(python_of(OURS), "starts", paths["Boehm"])
    except RuntimeError as error:
        return [str(error)]
    reached, seconds = found["reached"], found["seconds"]
    print(f"\nBoehm: {reached} of 100 random starts reach -138.22, in {seconds:.0f} s.")
    return []
