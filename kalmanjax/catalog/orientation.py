"""Orientation from a gyroscope, an accelerometer and perhaps a magnetometer.

The gyroscope turns the attitude. The accelerometer drives a velocity, which is "measured" as zero:
a wrong tilt would make it grow without end. The magnetometer measures north, and counts less the
more its field has changed. At rest, the gyroscope measures its own bias.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model import Data, Discrete, Gaussian, Model
from ..model.functions import Params
from ..model.spaces.groups import SO3
from ..model.spaces.space import Angle
from ..model.spaces.states import States
from .conditions import is_at_rest, magnetic_field
from .populations import positive
from .readings import GRAVITY, Blocks, readings, sample_times, vectors

_IMU = (*vectors("gyr", "acc"), "interval", "lost")
_COMPASS = (*vectors("mag"), "mag_interval", "disturbance", "level_field", "upward_field")
# A gap of so many seconds loses the attitude. It then gets so many rad^2/s, for so many seconds.
_DROPOUT, _LOST, _SETTLING = 0.1, 0.1, 2.0


def _turn(t: Array, x: Blocks, u: Array, p: Params, dt: Array) -> Blocks:
    attitude = SO3.plus(x["attitude"], (u[:3] - x["gyro_bias"]) * dt)
    acceleration = SO3.rotate(attitude, u[3:6]) - jnp.array([0, 0, GRAVITY])
    return x | {"attitude": attitude, "velocity": x["velocity"] + acceleration * dt}


def _process_noise(t: Array, x: Blocks, u: Array, p: Params, dt: Array) -> Blocks:
    rates = {
        "attitude": p["gyro_noise"] + p["turn_noise"] * jnp.sum(u[:3] ** 2) + u[7],
        # One sample says nothing of the acceleration over the rest of a longer gap.
        "velocity": p["acc_noise"] + (10 * GRAVITY) ** 2 * jnp.maximum(dt - 3 * u[6], 0),
        "gyro_bias": p["bias_drift"],
    }
    return {name: rate * dt for name, rate in rates.items()}


def _sense(t: Array, x: Blocks, u: Array, p: Params) -> Blocks:
    outputs = {"velocity": x["velocity"], "resting_gyr": x["gyro_bias"]}
    if len(u) == len(_IMU):
        return outputs
    east, north, _ = SO3.rotate(x["attitude"], u[8:11])
    return outputs | {"declination": jnp.arctan2(east, north)}


def _sensor_noise(t: Array, x: Blocks, u: Array, p: Params) -> Blocks:
    """Densities over the time between samples, so that one setting serves every rate."""
    noise = {"velocity": p["speed_noise"] / u[6], "resting_gyr": p["rest_noise"] / u[6]}
    if len(u) == len(_IMU):
        return noise
    (east, north, up), (interval, disturbance, *usual) = SO3.rotate(x["attitude"], u[8:11]), u[11:]
    change = (jnp.hypot(east, north) - usual[0]) ** 2 + (up - usual[1]) ** 2
    compass = p["mag_noise"] + p["change_noise"] * change + p["disturbance_noise"] * disturbance**2
    return noise | {"declination": compass / interval}


def attitude(acc: Any, mag: Any = None) -> Model:
    """The orientation of an inertial sensor, for data from `attitude_data`.

    The block `"attitude"` turns the sensor's axes into east, north and up, with magnetic north.
    The noises are tuned to the BROAD trials (Laidig et al. 2021), of a sensor moved by hand.

    Args:
        acc: One reading of the accelerometer, which sets the prior's tilt.
        mag: Likewise, for the heading. Without it, yaw starts at zero and drifts.
    """
    x, y, z = readings(acc, "acc")
    start = SO3.from_euler([np.arctan2(y, z), np.arctan2(-x, np.hypot(y, z)), 0.0])
    params = positive(gyro_noise=1e-7, turn_noise=1.6e-7, acc_noise=9e-5, bias_drift=1.2e-9)
    params |= positive(speed_noise=4.8e-3, rest_noise=7.5e-8)
    outputs: dict[str, Any] = {"velocity": 3, "resting_gyr": 3}
    if mag is not None:
        east, north, _ = SO3.rotate(start, readings(mag, "mag"))
        start = SO3.compose(SO3.exp([0.0, 0.0, np.arctan2(east, north)]), start)
        params |= positive(mag_noise=5.4e-4, change_noise=1.9, disturbance_noise=155.0)
        outputs["declination"] = Angle()
    return Model(
        dynamics=Discrete(_turn, gap=True),
        observation=_sense,
        Q=_process_noise,
        R=_sensor_noise,
        prior=Gaussian(
            {"attitude": start, "velocity": np.zeros(3), "gyro_bias": np.zeros(3)},
            {"attitude": 0.01, "velocity": 1.0, "gyro_bias": 1e-4},
        ),
        params=params,
        states=States(attitude=SO3(), velocity=3, gyro_bias=3),
        outputs=States(**outputs),
        inputs=_IMU + _COMPASS * (mag is not None),
    )


def attitude_data(t: Any, gyr: Any, acc: Any, mag: Any = None) -> Data:
    """The samples of an inertial sensor as `attitude` takes them, with a row for each.

    Args:
        t: The times, in seconds.
        gyr: Rates of turn in rad/s, `(rows, 3)`. Each covers the interval that ends at it.
        acc: The accelerometer in m/s², likewise. At rest it points up.
        mag: The magnetometer, in any unit. It may be NaN at rows where it gave nothing.
    """
    t, interval = sample_times(t)
    gyr, acc = readings(gyr, "gyr", len(t)), readings(acc, "acc", len(t))
    at_rest = np.where(is_at_rest(gyr, acc, interval)[:, None], gyr, np.nan)
    y, compass = {"velocity": np.zeros((len(t), 3)), "resting_gyr": at_rest}, {}
    is_lost = np.diff(t, prepend=-np.inf) > max(_DROPOUT, 3 * interval)
    if mag is not None:
        mag = readings(mag, "mag", len(t))
        y["declination"] = np.where(np.isnan(mag).any(axis=1), np.nan, 0)
        compass, is_new = magnetic_field(mag, gyr, acc, interval)
        is_lost |= is_new
    # Noise that fades lets the filter find the attitude: at first, and after a dropout.
    since = t - np.maximum.accumulate(np.where(is_lost, t, t[0]))
    imu = {"gyr": gyr, "acc": acc, "interval": np.full(len(t), interval)}
    imu["lost"] = _LOST * np.exp(-((since / _SETTLING) ** 2))
    # A row's inputs act until the next row, so they are that one's sample.
    ahead = np.minimum(np.arange(len(t)) + 1, len(t) - 1)
    return Data(y, t, {name: column[ahead] for name, column in imu.items()} | compass)
