"""Flies `catalog.navigator` 500 times through GPS outages, and fits the sensors' noise.

python -m benchmarks.flight

The flight and its sensors are made with SciPy's rotations, and share no code with the model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.stats import chi2

import kalmanjax as kj

from .studies import report

RATE, GRAVITY, RUNS = 50, 9.80665, 500
OUTAGES = (40, 55), (85, 100)
NOISE = dict(position=0.0, velocity=4e-4, attitude=4e-7, acc_bias=1e-6, gyro_bias=1e-9)
GPS_VARIANCE = 2.25
PRIOR = dict(position=100.0, velocity=1.0, attitude=1e-3, acc_bias=0.01, gyro_bias=1e-5)


class Flight(NamedTuple):
    t: np.ndarray
    truth: np.ndarray
    u: np.ndarray
    y: np.ndarray
    # The prior's mean, which errs as the prior says.
    start: dict


def path(t):
    """A figure of eight, nose first, banking and climbing: position, velocity and attitude."""
    rates, sizes = np.array([0.08, 0.16, 0.1]), np.array([120.0, 60.0, 10.0])
    position, velocity = (
        sizes * np.sin(rates * t[:, None]),
        sizes * rates * np.cos(rates * t[:, None]),
    )
    angles = (
        0.3 * np.sin(0.16 * t),
        0.1 * np.cos(0.3 * t),
        np.arctan2(velocity[:, 1], velocity[:, 0]),
    )
    return position, velocity, Rotation.from_euler("xyz", np.column_stack(angles))


def flight(seed, seconds=120, prior=PRIOR):
    rng, dt, rows = np.random.default_rng(seed), 1 / RATE, seconds * RATE
    times = np.arange(rows + 1) * dt
    (position, velocity, attitude), halfway = path(times), path(times[:-1] + dt / 2)[2]
    gyr = (attitude[:-1].inv() * attitude[1:]).as_rotvec() / dt
    acc = halfway.inv().apply(np.diff(velocity, axis=0) / dt + [0, 0, GRAVITY])

    def drawn(variance, *shape):
        return np.sqrt(variance) * rng.normal(size=(*shape, 3))

    def bias(name):
        return drawn(prior[name]) + np.cumsum(drawn(NOISE[name] * dt, rows), axis=0)

    acc_bias, gyro_bias = bias("acc_bias"), bias("gyro_bias")
    gyr, acc = gyr + drawn(NOISE["attitude"] / dt, rows), acc + drawn(NOISE["velocity"] / dt, rows)
    t, has_fix = times[:-1], np.arange(rows) % (RATE // 5) == 0
    for begin, end in OUTAGES:
        has_fix &= (t < begin) | (t >= end)
    y = np.where(has_fix[:, None], position[:-1] + drawn(GPS_VARIANCE, rows), np.nan)
    states = position[:-1], velocity[:-1], attitude[:-1].as_quat(scalar_first=True)
    start = {
        "position": position[0] + drawn(prior["position"]),
        "velocity": velocity[0] + drawn(prior["velocity"]),
        "attitude": (attitude[0] * Rotation.from_rotvec(drawn(prior["attitude"]))).as_quat(
            scalar_first=True
        ),
    }
    truth, u = (
        np.hstack([*states, acc_bias, gyro_bias]),
        np.hstack([gyr + gyro_bias, acc + acc_bias]),
    )
    return Flight(t, truth, u, y, start)


def model_for(start, prior=PRIOR):
    model = kj.catalog.navigator(**start)
    return model.replace(Q=NOISE, R=GPS_VARIANCE, prior=kj.Gaussian(model.prior.mean, prior))


@jax.jit
def _nees(model, data, method, truth):
    """Once a second."""
    estimate = kj.filter(model, data, method)
    mean, cov, truth = estimate.mean[::RATE], estimate.cov[::RATE], truth[::RATE]
    turned = kj.SO3.minus(truth[:, 6:10], mean[:, 6:10])
    error = jnp.hstack([(truth - mean)[:, :6], turned, (truth - mean)[:, 10:]])
    return jnp.sum(error * jnp.linalg.solve(cov, error[..., None])[..., 0], axis=1)


def nees(methods, runs, seconds=120, prior=PRIOR):
    """For each method, run and second."""
    found = []
    for seed in range(runs):
        t, truth, u, y, start = flight(seed, seconds, prior)
        model, data = model_for(start, prior), kj.Data(y, t, u)
        found.append([np.asarray(_nees(model, data, method, truth)) for method in methods])
    return np.swapaxes(found, 0, 1)


def bounds(runs, level=0.95):
    return np.array(chi2.interval(level, 15 * runs)) / runs


def fitted(seconds):
    """From noises that are wrong by factors of 3 to 10."""
    t, _, u, y, start = flight(0, seconds)
    wrong = NOISE | {"velocity": 4e-3, "attitude": 4e-8, "acc_bias": 1e-5, "gyro_bias": 1e-8}
    return kj.fit(model_for(start).replace(Q=wrong, R=7.0), kj.Data(y, t, u))


def main():
    jax.config.update("jax_enable_x64", True)
    (lower, upper), rows = bounds(RUNS), []
    for title, prior in (("2°, the default", PRIOR), ("6°", PRIOR | {"attitude": 0.01})):
        means = nees([kj.EKF(), kj.UKF()], RUNS, prior=prior).mean(axis=1)
        for name, mean in zip(("EKF", "UKF"), means, strict=True):
            inside = np.mean((lower <= mean) & (mean <= upper))
            rows.append([name, title, f"{mean.mean():.2f}", f"{mean.max():.2f}", f"{inside:.0%}"])
    header = [
        "Filter",
        "First attitude known to",
        "Mean NEES",
        "Worst second",
        f"Seconds within {lower:.2f} to {upper:.2f}",
    ]
    fit, truth = (
        fitted(1800),
        {f"Q[{name}]": x for name, x in NOISE.items() if x} | {"R": GPS_VARIANCE},
    )
    table = fit.to_dataframe()
    values = [[f"`{name}`", x, table.value[name], table.stderr[name]] for name, x in truth.items()]
    t, truth, u, y, start = flight(0)
    figure = kj.plot.track(kj.filter(model_for(start), kj.Data(y, t, u)), truth=truth, ellipses=40)
    tables = (
        report.table(header, rows),
        report.table(["Noise", "True", "Fitted", "Standard error"], values),
    )
    report.write("flight", *tables, figure=figure)


if __name__ == "__main__":
    main()
