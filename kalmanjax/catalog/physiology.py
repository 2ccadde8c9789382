"""Blood flow in the brain, a metabolic pathway, and glucose with insulin."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import ODE, Gaussian, Model
from ..model.dynamics.runge_kutta import RK4
from ..model.functions import Params
from .observations import these_states
from .populations import positive


def _made_up_pressure(t: Array) -> Array:
    """A heartbeat, a slow wave, and a dip at 40 s."""
    waves = 20 * jnp.sin(2 * jnp.pi * t) + 3 * jnp.sin(0.2 * jnp.pi * t)
    return 101.66 + waves - 20 * jnp.exp(-(((t - 40) / 8) ** 2))


def _pressure_and_rate(t: Array, u: Array) -> tuple[Array, Array]:
    return (u[0], u[1]) if len(u) else jax.jvp(_made_up_pressure, (t,), (jnp.ones_like(t),))


def _blood_flow(arterial: Array, x: Float[Array, "2"], p: Params) -> Array:
    intracranial, compliance = x
    volume = compliance * (arterial - intracranial)
    return (arterial - intracranial) / (p["k_R"] * p["C_an"] ** 2 / volume**2 + p["R_pv"])


def _autoregulation(t: Array, x: Float[Array, "2"], u: Array, p: Params) -> Float[Array, "2"]:
    (arterial, arterial_rate), (intracranial, compliance) = _pressure_and_rate(t, u), x
    flow = _blood_flow(arterial, x, p)
    excess = (flow - p["q_n"]) / p["q_n"]
    span = jnp.where(excess < 0, p["dC1"], p["dC2"])
    target = p["C_an"] - span / 2 * jnp.tanh(2 * p["G"] * excess / span)
    compliance_rate = (target - compliance) / p["tau"]
    inflow = (
        compliance * arterial_rate
        + compliance_rate * (arterial - intracranial)
        + flow * p["R_pv"] / p["R_f"]
        - (intracranial - p["p_vs"]) / p["R_0"]
    )
    elastance = p["k_E"] * intracranial
    return jnp.array([elastance / (1 + compliance * elastance) * inflow, compliance_rate])


def _velocity(t: Array, x: Float[Array, "2"], u: Array, p: Params) -> Array:
    return _blood_flow(_pressure_and_rate(t, u)[0], x, p) / p["A_c"]


def autoregulation(*, measured_pressure: bool = False, original: bool = False) -> Model:
    """Ursino and Lodi's cerebral autoregulation, as in Matzuka et al. (2012), in seconds.

    The states are the intracranial pressure (mmHg) and the arterial compliance (ml/mmHg), and the
    output is the blood's velocity (cm/s). The 2012 text lacks a factor `C_an**2` in the arterial
    resistance, without which its own basal values are no equilibrium; it is restored here.

    Args:
        measured_pressure: Take the arterial pressure and its rate of change as inputs. Otherwise
            a made-up pressure drives the model, for rows 0.08 apart.
        original: Take the values of Ursino and Lodi (1997), for a basal pressure of 100 mmHg, in
            place of those that Matzuka et al. derive for their patient.
    """
    # The arterial resistance at the basal pressures (101.66, 25 and 9.5 mmHg) and volume (13.5 ml).
    resistance = (101.66 - 25) / 15.114
    model = Model(
        # The two halves of the sigmoid meet with one value and one slope.
        dynamics=ODE(_autoregulation, RK4(), steps=1, noise="step", hold="linear", switches=False),
        observation=_velocity,
        Q=[1e-4, 1e-8],
        R=0.02,
        prior=Gaussian([4.35, 0.15], [1.0, 1e-4]),
        params=positive(
            k_E=0.11,
            tau=20.0,
            G=1.5,
            C_an=0.146484375,
            k_R=resistance * (13.5 / 0.146484375) ** 2,
            q_n=15.114,
            p_vs=6.0,
            R_0=525.0,
            R_f=2325.0,
            R_pv=resistance * (25 - 9.5) / (101.66 - 25),
            dC1=1.46484375,
            dC2=0.146484375,
            A_c=0.25,
        ),
        states=("p_ic", "C_a"),
        outputs=("velocity",),
        inputs=("pressure", "pressure_rate") if measured_pressure else (),
    )
    vessels = {"C_an": 0.15, "dC1": 0.75, "dC2": 0.075, "k_R": 4.91e4, "q_n": 12.5}
    resistances = {"R_0": 526.3, "R_f": 2380.0, "R_pv": 1.24}
    return model.replace(params=vessels | resistances) if original else model


def _s_system(t: Array, x: Float[Array, "4"], u: Array, p: Params) -> Float[Array, "4"]:
    x1, x2, x3, x4 = x
    return jnp.array(
        [
            p["a1"] * x3 ** p["g13"] - p["b1"] * x1 ** p["h11"],
            p["a2"] * x1 ** p["g21"] - p["b2"] * x2 ** p["h22"],
            p["a3"] * x2 ** p["g32"] - p["b3"] * x3 ** p["h33"] * x4 ** p["h34"],
            p["a4"] * x1 ** p["g41"] - p["b4"] * x4 ** p["h44"],
        ]
    )


def s_system(*, observed: Sequence[str] = ("x1",)) -> Model:
    """The metabolic pathway of Meskin et al., as in Tam (2019), for rows 0.1 s apart.

    A negative concentration makes its powers NaN, so sigma points need a small `alpha`, or
    `log_states`.

    Args:
        observed: Which of x1 to x4 are measured.
    """
    states = ("x1", "x2", "x3", "x4")
    rates = positive(a1=20.0, a2=8.0, a3=3.0, a4=2.0, b1=10.0, b2=3.0, b3=5.0, b4=6.0)
    making = {"g13": -0.8, "g21": 0.5, "g32": 0.75, "g41": 0.5}
    losing = {"h11": 0.5, "h22": 0.75, "h33": 0.5, "h34": 0.2, "h44": 0.8}
    return Model(
        dynamics=ODE(_s_system, RK4(), steps=4, noise="step"),
        observation=these_states(states, observed),
        Q=[0.02, 0.01, 0.03, 0.04],
        R=0.001,
        prior=Gaussian([4.0, 1.0, 3.0, 4.0], 0.1),
        params=rates | making | losing,
        states=states,
        outputs=observed,
    )


def _ultradian(t: Array, x: Float[Array, "6"], u: Array, p: Params) -> Float[Array, "6"]:
    plasma, remote, glucose, h1, h2, h3 = x
    since = t - p["meal_times"]
    absorbing = p["meal_sizes"] * p["k"] * jnp.exp(-p["k"] * jnp.maximum(since, 0))
    intake = p["infusion"] + jnp.sum(jnp.where(since >= 0, absorbing, 0))
    secretion = p["Rm"] * jax.nn.sigmoid(glucose / (p["Vg"] * p["C1"]) - p["a1"])
    brain = p["Ub"] * -jnp.expm1(-glucose / (p["C2"] * p["Vg"]))
    action = (1 / p["Vi"] + 1 / (p["E"] * p["ti"])) / p["C4"] * remote
    uptake = (p["U0"] + p["Um"] / (1 + action ** -p["beta"])) / (p["C3"] * p["Vg"])
    production = p["Rg"] * jax.nn.sigmoid(p["alpha"] * (1 - h3 / (p["C5"] * p["Vp"])))
    exchange = p["E"] * (plasma / p["Vp"] - remote / p["Vi"])
    return jnp.array(
        [
            secretion - exchange - plasma / p["tp"],
            exchange - remote / p["ti"],
            production + intake - brain - uptake * glucose,
            (plasma - h1) / p["td"],
            (h1 - h2) / p["td"],
            (h2 - h3) / p["td"],
        ]
    )


def _glucose(t: Array, x: Float[Array, "6"], u: Array, p: Params) -> Array:
    return x[2] / (10 * p["Vg"])


def ultradian(*, meals: bool = False) -> Model:
    """Sturis et al.'s glucose and insulin (1991), with the values of Yazdani et al. (2020).

    Time is in minutes, for rows 5 apart. The states are plasma and remote insulin (mU), glucose
    (mg) and a delay chain; the output is glucose in mg/dl.

    Args:
        meals: Three meals (`meal_times`, `meal_sizes`) in place of a constant `infusion`.
    """
    sizes = positive(Vp=3.0, Vi=11.0, Vg=10.0, C1=300.0, C2=144.0, C3=100.0, C4=80.0, C5=26.0)
    rates = positive(E=0.2, Rm=209.0, Ub=72.0, U0=4.0, Um=90.0, Rg=180.0, k=1 / 120)
    shapes = positive(tp=6.0, ti=100.0, td=12.0, a1=6.6, alpha=7.5, beta=1.772)
    intake = {
        "infusion": 0.0 if meals else 216.0,
        "meal_times": [300.0, 650.0, 1100.0],
        "meal_sizes": [6e4, 4e4, 5e4] if meals else [0.0, 0.0, 0.0],
    }
    start = [36, 44, 11000, 0, 0, 0] if meals else [200, 200, 12000, 0.1, 0.2, 0.1]
    return Model(
        # Only adaptive steps stop at the start of a meal. Without meals, nothing jumps.
        dynamics=ODE(_ultradian, noise="step")
        if meals
        else ODE(_ultradian, RK4(), steps=5, noise="step", switches=False),
        observation=_glucose,
        Q=[0.02, 0.1, 400, 0.2, 0.5, 0.01],
        R=25.0,
        prior=Gaussian(start, [25 if meals else 400] * 2 + [250000, 1, 1, 1]),
        params=sizes | rates | shapes | intake,
        states=("Ip", "Ii", "G", "h1", "h2", "h3"),
        outputs=("glucose",),
    )
