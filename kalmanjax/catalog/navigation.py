"""An inertial navigator that GPS corrects."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..model import Discrete, Gaussian, Model
from ..model.functions import Params
from ..model.spaces.groups import SO3
from ..model.spaces.states import States
from .readings import GRAVITY, Blocks, vectors


def _strapdown(t: Array, x: Blocks, u: Array, p: Params, dt: Array) -> Blocks:
    turn, force = (u[:3] - x["gyro_bias"]) * dt, u[3:] - x["acc_bias"]
    halfway = SO3.plus(x["attitude"], turn / 2)
    change = (SO3.rotate(halfway, force) - jnp.array([0, 0, GRAVITY])) * dt
    return x | {
        "position": x["position"] + (x["velocity"] + change / 2) * dt,
        "velocity": x["velocity"] + change,
        "attitude": SO3.plus(x["attitude"], turn),
    }


def _fix(t: Array, x: Blocks, u: Array, p: Params) -> Blocks:
    return {"position": x["position"]}


def navigator(
    position: Any = (0.0, 0.0, 0.0),
    velocity: Any = (0.0, 0.0, 0.0),
    attitude: Any = (1.0, 0.0, 0.0, 0.0),
) -> Model:
    """Position, velocity and attitude from an inertial sensor and GPS, with the sensor's biases.

    The world is east, north and up, in metres and seconds, on a flat Earth that does not turn.
    The inputs are `gyr` (rad/s) and `acc` (m/s², up at rest), and the output is `position`. In
    `Q`, `"attitude"` and `"velocity"` are the squared noise densities of gyroscope and
    accelerometer. The values suit a cheap sensor: fit them to yours.

    Args:
        position: That at the first row, to about 10 m.
        velocity: Likewise, to about 1 m/s.
        attitude: Likewise, to about 2 degrees, as a quaternion from the sensor to the world.
    """
    start = {"position": position, "velocity": velocity, "attitude": attitude}
    return Model(
        dynamics=Discrete(_strapdown, gap=True),
        observation=_fix,
        Q=dict(position=0.0, velocity=1e-3, attitude=1e-6, acc_bias=1e-6, gyro_bias=1e-9),
        R=1.0,
        prior=Gaussian(
            start | {"acc_bias": np.zeros(3), "gyro_bias": np.zeros(3)},
            dict(position=100.0, velocity=1.0, attitude=1e-3, acc_bias=0.01, gyro_bias=1e-5),
        ),
        states=States(position=3, velocity=3, attitude=SO3(), acc_bias=3, gyro_bias=3),
        outputs=States(position=3),
        inputs=vectors("gyr", "acc"),
    )
