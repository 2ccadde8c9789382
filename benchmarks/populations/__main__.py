"""Run as `python -m benchmarks.populations [phenobarbital | warfarin | coverage | growth]`.

The first two need `KALMANJAX_DATA`. Each measurement of time has a process of its own.
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

BEGAN = time.perf_counter()
STUDIES, SUBJECTS = 1000, 50


def timed(fit):
    """The fit, the seconds since the process began, and those of the same fit again."""
    fit()
    first = time.perf_counter()
    return fit(), first - BEGAN, time.perf_counter() - first


def real(name):
    if "KALMANJAX_DATA" not in os.environ:
        return print(f"{name}: skipped, since KALMANJAX_DATA is not set")
    folder = Path(os.environ["KALMANJAX_DATA"]) / "population"
    if name == "phenobarbital":
        model, random = models.PHENOBARBITAL, models.ROUGH_VARIANCES
        subjects = models.read_phenobarbital(folder)
    else:
        model, random = models.WARFARIN, models.WARFARIN_VARIANCES
        subjects = kj.read_data(folder / "warfarin.csv", model, layout="nonmem")
    fit, first, again = timed(lambda: kj.fit(model, subjects, random=random))
    print(f"{fit}\n{name}: {first:.1f} s in a new process, {again:.2f} s again\n")


def coverage():
    rows = []
    for seed in range(STUDIES):
        fit = kj.fit(models.NOISY, models.noisy_subjects(SUBJECTS, seed), random={"k": 0.3})
        rows.append(
            [[part[name] for name in models.TRUTH] for part in (fit.values, *fit.interval())]
        )
    (values, lower, upper), truth = np.moveaxis(rows, 1, 0), np.array(list(models.TRUTH.values()))
    # An interval that is missing counts as a miss.
    shares = np.mean((lower <= truth) & (truth <= upper), axis=0)
    print(f"{STUDIES} studies of {SUBJECTS} subjects\n| | Truth | Mean estimate | Coverage |")
    for row in zip(models.TRUTH, truth, values.mean(axis=0), shares, strict=True):
        print("| {} | {:g} | {:.4f} | {:.1%} |".format(*row))


def of_size(count):
    subjects = models.noisy_subjects(count, 0)
    fit, _, again = timed(lambda: kj.fit(models.NOISY, subjects, random={"k": 0.3}))
    assert fit.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"| {count:,} | {again:.2f} s | {1e3 * again / count:.2f} ms | {peak:.0f} MB |")


def apart(*names):
    for name in names:
        subprocess.run([sys.executable, "-m", __package__, name], check=True)


if __name__ == "__main__":
    import jax
    import numpy as np

    import kalmanjax as kj

    jax.config.update("jax_enable_x64", True)
    from . import models

    match sys.argv[1:]:
        case []:
            apart("phenobarbital", "warfarin", "growth", "coverage")
        case ["phenobarbital" | "warfarin" as name]:
            real(name)
        case ["coverage"]:
            coverage()
        case ["growth"]:
            print("| Subjects | Fit, once compiled | For each | Peak memory |", flush=True)
            apart("100", "1000", "10000")
        case [count] if count.isdecimal():
            of_size(int(count))
        case _:
            sys.exit(__doc__)
