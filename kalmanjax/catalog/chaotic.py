"""Lorenz's systems: the standard tests of data assimilation."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model import ODE, Gaussian, Model
from ..model.dynamics.runge_kutta import RK4
from ..model.functions import Params
from ..model.leaves import as_count
from .observations import every_state, these_states


def _lorenz63(t: Array, x: Float[Array, "3"], u: Array, p: Params) -> Float[Array, "3"]:
    return jnp.array(
        [
            p["sigma"] * (x[1] - x[0]),
            x[0] * (p["rho"] - x[2]) - x[1],
            x[0] * x[1] - p["beta"] * x[2],
        ]
    )


def lorenz63(*, observed: Sequence[str] = ("x", "y", "z"), steps: int = 1) -> Model:
    """Lorenz's convection model of 1963, for rows `0.01 * steps` apart.

    The noise and the start are those of Matzuka et al. (2012).

    Args:
        observed: Which of x, y and z are measured.
        steps: RK4 steps between rows.
    """
    states = ("x", "y", "z")
    return Model(
        dynamics=ODE(_lorenz63, RK4(), steps=steps, noise="step"),
        observation=these_states(states, observed),
        Q=1e-3,
        R=0.1,
        prior=Gaussian([0.9, 1.0, 1.1], 0.1),
        params={"sigma": 10.0, "rho": 28.0, "beta": 8 / 3},
        states=states,
        outputs=observed,
    )


def lorenz63_sparse() -> Model:
    """Lorenz-63 with poor measurements in rows 0.25 apart, and no process noise.

    This is the experiment of Miller, Ghil and Gauthiez (1994), as Sakov et al. (2012) run it.
    """
    return lorenz63(steps=25).replace(Q=0.0, R=2.0, prior=Gaussian([1.509, -1.531, 25.46], 2.0))


def _lorenz63_shift(t: Array, x: Float[Array, "3"], u: Array, p: Params) -> Float[Array, "3"]:
    now = {n: jnp.where(u[0] > 0, p[f"{n}_after"], p[n]) for n in ("sigma", "rho", "beta")}
    return _lorenz63(t, x, u, now)


def lorenz63_shift() -> Model:
    """Lorenz-63 without process noise, whose parameters shift where the input `shifted` is 1.

    This is the truth of Matzuka et al. (2012), who shift at t = 10: pass `u=t >= 10`.
    """
    base = lorenz63()
    return Model(
        dynamics=ODE(_lorenz63_shift, RK4(), steps=1, noise="step"),
        observation=every_state,
        Q=0.0,
        R=0.01,
        prior=Gaussian([0.9, 1.0, 1.1], 0.0),
        params=base.params | {"sigma_after": 7.0, "rho_after": 21.0, "beta_after": 1.0},
        states=base.states,
        inputs=("shifted",),
    )


def _lorenz96(t: Array, x: Float[Array, " n"], u: Array, p: Params) -> Float[Array, " n"]:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + p["forcing"]


def lorenz96(size: int = 40) -> Model:
    """Lorenz's ring of 1996, as in Sakov and Oke (2008), for rows 0.05 apart.

    Args:
        size: The number of states, all of which are measured.
    """
    return Model(
        dynamics=ODE(_lorenz96, RK4(), steps=1, noise="step"),
        observation=every_state,
        Q=0.0,
        R=1.0,
        prior=Gaussian(np.eye(1, as_count(size, "size", 4))[0], 1e-3),
        params={"forcing": 8.0},
    )


def _lorenz1960(t: Array, w: Float[Array, "3"], u: Array, p: Params) -> Float[Array, "3"]:
    return jnp.array([p["c1"] * w[1] * w[2], p["c2"] * w[0] * w[2], p["c3"] * w[0] * w[1]])


def lorenz1960() -> Model:
    """Lorenz's three-mode vorticity model of 1960, set up as in Todling's lecture notes.

    The coefficients are those of wavenumbers 2 and 1.
    """
    return Model(
        dynamics=ODE(_lorenz1960),
        observation=every_state,
        Q=0.0,
        R=0.2**2,
        prior=Gaussian([0.12, 0.24, 0.10], 0.1**2),
        params={"c1": -0.1, "c2": 1.6, "c3": -0.75},
        states=("w1", "w2", "w3"),
    )
