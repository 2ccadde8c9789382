"""An oscillator, a motor and three linear models."""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import ODE, Discrete, Gaussian, Linear, Model, NonAdditive
from ..model.dynamics.runge_kutta import RK4
from ..model.functions import Params
from .observations import every_state, these_states
from .populations import positive


def _van_der_pol(t: Array, x: Float[Array, "2"], u: Array, p: Params) -> Float[Array, "2"]:
    return jnp.array([x[1], p["mu"] * (1 - x[0] ** 2) * x[1] - x[0]])


def _relative_error(t: Array, x: Float[Array, "2"], u: Array, p: Params, v: Array) -> Array:
    return x[0] * (1 + v[0])


def van_der_pol() -> Model:
    """Van der Pol's oscillator with multiplicative noise, as in Tam (2019), for rows 0.05 apart."""
    return Model(
        dynamics=ODE(_van_der_pol, diffrax.Euler(), steps=1, noise="step"),
        observation=NonAdditive(_relative_error, size=1),
        Q=[0.02, 0.1],
        R=0.2,
        prior=Gaussian([2.0, 0.0], 1.0),
        params={"mu": 1.0},
        states=("x1", "x2"),
        outputs=("y",),
    )


def _induction_motor(t: Array, x: Float[Array, "5"], u: Array, p: Params) -> Float[Array, "5"]:
    i_d, i_q, psi_d, psi_q, speed = x
    leakage = p["Ls"] - p["Lm"] ** 2 / p["Lr"]
    alpha, beta = p["Rr"] / p["Lr"], p["Lm"] / (leakage * p["Lr"])
    gamma = p["Rs"] / leakage + alpha * beta * p["Lm"]
    u_d = p["voltage"] * jnp.sin(100 * jnp.pi * t)
    u_q = -p["voltage"] * jnp.sin(p["q_frequency"] * t + p["q_phase"])
    torque = 1.5 * p["Lm"] / p["Lr"] * (psi_d * i_q - psi_q * i_d)
    return jnp.array(
        [
            -gamma * i_d + beta * (alpha * psi_d + psi_q * speed) + u_d / leakage,
            -gamma * i_q + beta * (alpha * psi_q - psi_d * speed) + u_q / leakage,
            alpha * (p["Lm"] * i_d - psi_d) - psi_q * speed,
            alpha * (p["Lm"] * i_q - psi_q) + psi_d * speed,
            (torque - p["load"]) / p["J"],
        ]
    )


def induction_motor(*, printed_input: bool = False) -> Model:
    """The sensorless induction motor of Fang et al. (2017), for rows 2e-4 s apart.

    The paper's machine is not public, so the values are those of a 10 hp, 400 V, 50 Hz one. The
    prior is the paper's: its truth starts at a current of 166.45 A.

    Args:
        printed_input: Use the voltages as the paper prints them. They are no rotating field and
            barely turn the rotor, so by default the second is a cosine of the first's frequency.
    """
    states = ("i_d", "i_q", "psi_d", "psi_q", "speed")
    machine = positive(Rs=0.7384, Rr=0.7402, Ls=0.127145, Lr=0.127145, Lm=0.1241, J=0.0343)
    frequency, phase = (200 * jnp.pi, 0.0) if printed_input else (100 * jnp.pi, jnp.pi / 2)
    return Model(
        dynamics=ODE(_induction_motor, RK4(), steps=1, noise="step"),
        observation=these_states(states, states[:2]),
        Q=[1e-2, 1e-2, 1e-6, 1e-6, 1e-2],
        R=1.0,
        prior=Gaussian([183.10, 0, 0, 0, 0], 0.01),
        params=machine
        | {"load": 0.0, "voltage": 380.0, "q_frequency": frequency, "q_phase": phase},
        states=states,
        outputs=states[:2],
    )


def unstable_linear() -> Model:
    """The linear example of Fang et al. (2017). It grows by 1.6 a row, so keep runs short."""
    return Model(
        dynamics=Linear([[1.3, 0.4], [0.3, 1.2]]),
        observation=Linear([[0.6, 0.5]]),
        Q=0.1,
        R=0.2,
        prior=Gaussian([0.2, 0.3], [0.5, 1.0]),
        states=("x1", "x2"),
        outputs=("y",),
    )


def _scalar_decay(t: Array, w: Float[Array, "1"], u: Array, p: Params) -> Float[Array, "1"]:
    return p["theta"] * w


def scalar_decay() -> Model:
    """Todling's exercise in identifiability, `w[k] = theta w[k-1]`. He gives no values."""
    return Model(
        dynamics=Discrete(_scalar_decay),
        observation=every_state,
        Q=0.0,
        R=0.01,
        prior=Gaussian(1.0, 0.01),
        params={"theta": 0.95},
        states=("w",),
    )


def local_level() -> Model:
    """A random walk seen through noise, with Durbin and Koopman's variances for the Nile."""
    return Model(
        dynamics=Linear(1.0),
        observation=Linear(1.0),
        Q=1469.1,
        R=15099.0,
        prior=Gaussian(0.0, 1e7),
        states=("level",),
    )
