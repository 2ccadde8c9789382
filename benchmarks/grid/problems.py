"""One system, written with each kind of dynamics and any set of features.

It rests at `TRUTH`, which the data shows. The prior is `OFFSET` below, and without the data an
estimate would stay most of that away.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

# One record serves every kind of dynamics, and a discrete model is meant to ignore its odd gap.
warnings.filterwarnings("ignore", "the times are uneven")

DYNAMICS = ("linear", "map", "linear ODE", "ODE")
FEATURES = (
    "full Q, R",
    "singular Q",
    "noise function",
    "diffuse",
    "non-additive",
    "counts",
    "Student-t",
    "censored",
    "periodic",
    "log states",
    "coloured",
    "cross_cov",
    "jump",
    "event",
    "switch",
    "stiff",
    "doses",
    "period",
    "gap",
    "variance",
    "rotation",
)
# The kinds of dynamics that a feature needs, unless any will do.
_NEEDS = dict.fromkeys(("jump", "event", "doses"), ("linear ODE", "ODE"))
_NEEDS |= dict.fromkeys(("period", "gap"), ("linear", "map"))
_NEEDS |= {"switch": ("ODE",), "stiff": ("ODE",), "rotation": ("map", "ODE")}
PLAIN = "plain"

TRUTH, OFFSET, ROWS = np.array([52.0, 38.0]), 10.0, 12
_RATES = np.array([[-0.02, 0.01], [0.01, -0.03]])
_TURN = np.array([0.1, -0.2, 0.3])
_DRIVE = -_RATES @ TRUTH


def exists(dynamics, features):
    return all(dynamics in _NEEDS.get(feature, DYNAMICS) for feature in features)


def _constant(array):
    """JAX remembers the precision in which it first saw a NumPy array, and runs use both."""
    return jnp.array(array.tolist())


def _drive(t, u, p):
    return p["a"] * _constant(_DRIVE)


def _drift(t, x, u, p):
    return _constant(_RATES) @ x + _drive(t, u, p) * u + 0.01 * jnp.sin(x[::-1] / 5)


def _map(t, x, u, p):
    return x + _drift(t, x, u, p)


def _switched_drift(t, x, u, p):
    return _drift(t, x, u, p) + jnp.where(t > 3.3, 0.02, 0) - jnp.where(x > 60, 0.02, 0)


def _with_gap(g, at):
    """`g`, with the argument `dt` at this place."""
    return lambda *given: g(*given[:at], *given[at + 1 :])


def _noisy_map(t, x, u, p, w):
    return _map(t, x, u, p) + w * x / 45


def _seen(t, x, u, p):
    return x + 0.1 * jnp.sin(x / 5)


def _noisily_seen(t, x, u, p, w):
    return x + w * x / 45


def _growing_noise(t, x, u, p):
    return p["level"] * (1 + (x / 45) ** 2) / 2


def _ode(dynamics, features):
    nudge = kj.Linear(1.0, [0.02, -0.02])
    events = [kj.Event(nudge, at=[2.5, 4.0])] * ("event" in features)
    if events and dynamics == "ODE":
        events.append(kj.Event(nudge, when=lambda t, x, u, p: jnp.sin(t - 0.6), direction=1))
    f = _switched_drift if "switch" in features else _drift
    return kj.ODE(
        kj.Linear(_RATES.copy(), _drive) if dynamics == "linear ODE" else f,
        kj.Rosenbrock() if "stiff" in features else None,
        jump=nudge if "jump" in features else None,
        events=events,
    )


def _discrete(dynamics, features):
    timed = _with_gap if (gap := "gap" in features) else lambda g, _: g
    f = kj.NonAdditive(timed(_noisy_map, 4)) if "non-additive" in features else timed(_map, 4)
    f = kj.Linear(np.eye(2) + _RATES, timed(_drive, 3)) if dynamics == "linear" else f
    return kj.Discrete(f, gap=gap, period=1.0 if "period" in features else None)


def _rotating(dynamics, scale):
    """The same system, beside a body that turns and is watched by a camera."""

    def flat(x):
        return jnp.stack([x["x0"], x["x1"]])

    def move(t, x, u, p):
        is_ode, turn = dynamics == "ODE", _constant(_TURN)
        x0, x1 = (_drift if is_ode else _map)(t, flat(x), u, p)
        return {"x0": x0, "x1": x1, "body": turn if is_ode else kj.SO3.plus(x["body"], turn)}

    def observe(t, x, u, p):
        y0, y1 = _seen(t, flat(x), u, p)
        return {"y0": y0, "y1": y1, "camera": x["body"]}

    start = dict(zip(("x0", "x1"), TRUTH - OFFSET, strict=True)) | {"body": [1.0, 0, 0, 0]}
    return kj.Model(
        (kj.ODE if dynamics == "ODE" else kj.Discrete)(move),
        observe,
        Q=np.array([0.5, 0.5, *[0.01] * 3]),
        R=np.array([4.0, 4.0, *[0.1] * 3]) * scale,
        prior=kj.Gaussian(start, np.array([OFFSET**2] * 2 + [0.1] * 3)),
        params={"a": scale},
        states=kj.States(x0=(), x1=(), body=kj.SO3()),
        outputs=kj.States(y0=(), y1=(), camera=kj.SO3()),
        inputs=("drive",),
    )


def _functions(dynamics, features):
    f = (_ode if "ODE" in dynamics else _discrete)(dynamics, features)
    if "non-additive" in features:
        return f, kj.NonAdditive(_noisily_seen, size=2)
    return f, kj.Linear(np.eye(2)) if "linear" in dynamics else _seen


def model(dynamics, features, scale=1.0):
    """The model. `scale`, which may be traced, multiplies the parameter and the sensors' noise."""
    if "rotation" in features:
        return _rotating(dynamics, scale)
    unit = np.array([1, 1 / TRUTH[1] if "log states" in features else 1])
    Q, R = np.array([0.0 if "singular Q" in features else 0.5, 0.5]) * unit**2, np.full(2, 4.0)
    if "full Q, R" in features:
        Q, R = np.outer(Q, Q) ** 0.5 * (0.3 + 0.7 * np.eye(2)), np.eye(2) * 3 + 1
    variances = OFFSET**2 * unit**2 * [np.inf if "diffuse" in features else 1, 1]
    families = {"Student-t": ("y0", kj.StudentT(5.0)), "counts": ("y1", kj.Poisson())}
    options = {
        "periodic": {"periodic": {"x0": 360, "y0": 360}},
        "log states": {"log_states": ("x1",)},
        "coloured": {"coloured": kj.Coloured(0.5, time=2.0, output="y0")},
        "cross_cov": {"cross_cov": np.diag([0, 0.3]) * unit[:, None]},
    }
    varies = "noise function" in features
    return kj.Model(
        *_functions(dynamics, features),
        Q=Q,
        R=_growing_noise if varies else R * scale,
        prior=kj.Gaussian(TRUTH - OFFSET, variances),
        params={"a": scale} | ({"level": 4.0 * scale} if varies else {}),
        outputs=("y0", "y1"),
        inputs=("drive",),
        family=dict(families[name] for name in features if name in families),
        **{key: value for name in features for key, value in options.get(name, {}).items()},
    )


def data(features):
    """A record with an input, uneven times and missing entries."""
    rows = np.arange(ROWS)
    y = TRUTH + np.round(1.4 * np.sin(np.outer(rows, [2.1, 4.0]) + 1))
    y[2, 0] = y[5, 1] = np.nan
    censored = None
    if "censored" in features:
        censored = np.zeros((ROWS, 2), int)
        censored[4, 0], y[4, 0] = -1, TRUTH[0] + 3
    if "periodic" in features:
        y[1::2, 0] -= 360
    if "rotation" in features:
        with jax.ensure_compile_time_eval():
            y = np.hstack([y, kj.SO3.exp(np.outer(rows, _TURN))])
        y[[2, 7], 2:] = np.nan
    doses = None
    if "doses" in features:
        doses = kj.Doses([-0.5, 2.5], 0.2, "x0", duration=[None, 3.0], every=4.0, repeats=[1, 0])
    variance = 1 + np.cos(y) ** 2 if "variance" in features else None
    t, u = rows + (1 if "period" in features else 0.25) * (rows > 6), 1 + 0.1 * np.cos(rows)
    return kj.Data(y, t, u, censored=censored, variance=variance, doses=doses)
