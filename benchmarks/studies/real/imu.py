"""Tunes `catalog.attitude` by gradient on ten trials, and scores it on trials that are left out.

The peer is VQF (`pip install vqf`).
"""

import importlib.util
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import kalmanjax as kj

from .. import report

# Powers of ten, from the sensor's noise at rest and the size of a hand's motion.
START = dict(gyro_noise=1e-7, turn_noise=1e-7, acc_noise=1e-4, bias_drift=1e-9, speed_noise=1e-2)
START |= dict(rest_noise=1e-7, mag_noise=1e-3, change_noise=1.0, disturbance_noise=1e2)
# Moving a noise by a factor of e must gain this many degrees, so that idle ones stay put.
PENALTY, EVALUATIONS, FOLDS = 0.015, 14, 5


class Trial(NamedTuple):
    model: kj.Model
    data: kj.Data
    at: np.ndarray
    truth: np.ndarray


def trial_of(log):
    t = np.arange(len(log["gyr"])) / log["rate"]
    data = kj.catalog.attitude_data(t, log["gyr"], log["acc"], log["mag"])
    return Trial(kj.catalog.attitude(log["acc"][0], log["mag"][0]), data, log["at"], log["truth"])


def error(attitudes, trial):
    """The root mean square of the angle from the truth, in degrees."""
    angles = kj.SO3.minus(attitudes[trial.at], trial.truth)
    return jnp.degrees(jnp.sqrt(jnp.mean(jnp.sum(angles**2, axis=1))))


def score(trial, setting, verb=kj.filter):
    estimate = verb(trial.model.replace(params=setting), trial.data)
    return error(estimate.states["attitude"].mean, trial)


def setting_at(z):
    return {name: start * jnp.exp(z[i]) for i, (name, start) in enumerate(START.items())}


@jax.jit
@jax.value_and_grad
def score_and_gradient(z, trial):
    return score(trial, setting_at(z))


def tuned(trials):
    def loss(z):
        values, gradients = zip(*(score_and_gradient(z, trial) for trial in trials), strict=True)
        return np.mean(values) + PENALTY * z @ z, np.mean(gradients, axis=0) + 2 * PENALTY * z

    limit = {"maxfun": EVALUATIONS}
    return setting_at(
        minimize(loss, np.zeros(len(START)), jac=True, options=limit, method="L-BFGS-B").x
    )


def by_vqf(log, offline):
    import vqf

    samples = [np.ascontiguousarray(log[name], float) for name in ("gyr", "acc", "mag")]
    if offline:
        return vqf.offlineVQF(*samples, 1 / log["rate"])["quat9D"]
    return vqf.VQF(1 / log["rate"]).updateBatch(*samples)["quat9D"]


def microseconds(work, rows):
    def once():
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    return min(once() for _ in range(7)) / rows * 1e6


def timings(log, trial):
    def ours(verb):
        attitudes = jax.jit(lambda model, data: verb(model, data).states["attitude"].mean)
        return lambda: attitudes(trial.model, trial.data)

    works = {
        "Filter": (ours(kj.filter), lambda: by_vqf(log, False)),
        "Smoother": (ours(kj.smooth), lambda: by_vqf(log, True)),
        "`attitude_data`": (lambda: trial_of(log).data, None),
    }
    rows = [
        [name, *(x and microseconds(x, len(trial.data)) for x in pair)]
        for name, pair in works.items()
    ]
    return report.table(["µs a sample", "Ours", "VQF"], rows)


def main(folder):
    paths = sorted((folder / "imu").glob("*.npz"))
    logs = [dict(np.load(path)) for path in paths]
    trials = list(map(trial_of, logs))
    seen = [[x for i, x in enumerate(trials) if i % FOLDS != fold] for fold in range(FOLDS + 1)]
    with ThreadPoolExecutor(2) as pool:
        *partial, whole = pool.map(tuned, seen)
    print("Tuned on all:", {name: report.number(value) for name, value in whole.items()})
    left_out = [partial[i % FOLDS] for i in range(len(trials))]
    rows = {}
    for name, verb, peer in (("Filter", kj.filter, "VQF"), ("Smoother", kj.smooth, "VQF, offline")):
        rows[name] = [score(trial, {}, verb) for trial in trials]
        rows[f"{name}, trial left out"] = [
            score(*x, verb) for x in zip(trials, left_out, strict=True)
        ]
        pairs = zip(logs, trials, strict=True)
        rows[peer] = [error(by_vqf(log, verb is kj.smooth), trial) for log, trial in pairs]
    cells = [[name, *(f"{x:.2f}" for x in (*row, np.mean(row)))] for name, row in rows.items()]
    errors = report.table(["Trial", *(path.name[:2] for path in paths), "Mean"], cells)

    trial = trials[0]
    truth = np.pad(trial.truth[:800], [(0, 0), (0, 6)], constant_values=np.nan)
    estimate = kj.filter(trial.model, trial.data)
    shown = jax.tree.map(lambda x: x[trial.at[:800]] if x.ndim else x, estimate)
    figure = kj.plot.states(shown, names="attitude", truth=truth)
    report.write("imu", errors, timings(logs[0], trial), figure=figure)
    plt.close(figure)


if __name__ == "__main__":
    folder = Path(os.environ.get("KALMANJAX_DATA", ""))
    if not (folder / "imu").is_dir() or importlib.util.find_spec("vqf") is None:
        print(
            "Skipped imu: set KALMANJAX_DATA to the folder of real measurements, and install vqf."
        )
    else:
        jax.config.update("jax_enable_x64", True)
        main(folder)
