"""One system, written with each kind of dynamics and any set of features.

It rests at `TRUTH`, which the data shows. The prior is `OFFSET` below, and without the data an
estimate would stay most of that away.
"""

import warnings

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
)
PLAIN = "plain"

TRUTH, OFFSET, ROWS = np.array([52.0, 38.0]), 10.0, 12
_RATES = np.array([[-0.02, 0.01], [0.01, -0.03]])
_DRIVE = -_RATES @ TRUTH


def exists(dynamics, features):
    """Discrete dynamics have no jump to ask for."""
    return "ODE" in dynamics or "jump" not in features


def _constant(array):
    """JAX remembers the precision in which it first saw a NumPy array, and runs use both."""
    return jnp.array(array.tolist())


def _drive(t, u, p):
    return p["a"] * _constant(_DRIVE)


def _drift(t, x, u, p):
    return _constant(_RATES) @ x + _drive(t, u, p) * u + 0.01 * jnp.sin(x[::-1] / 5)


def _map(t, x, u, p):
    return x + _drift(t, x, u, p)


def _noisy_map(t, x, u, p, w):
    return _map(t, x, u, p) + w * x / 45


def _seen(t, x, u, p):
    return x + 0.1 * jnp.sin(x / 5)


def _noisily_seen(t, x, u, p, w):
    return x + w * x / 45


def _growing_noise(t, x, u, p):
    return p["level"] * (1 + (x / 45) ** 2) / 2


def _functions(dynamics, features):
    jump = kj.Linear(1.0, [0.02, -0.02]) if "jump" in features else None
    f = {
        "linear": kj.Linear(np.eye(2) + _RATES, _drive),
        "map": kj.Discrete(kj.NonAdditive(_noisy_map) if "non-additive" in features else _map),
        "linear ODE": kj.ODE(kj.Linear(_RATES.copy(), _drive), jump=jump),
        "ODE": kj.ODE(_drift, jump=jump),
    }[dynamics]
    if "non-additive" in features:
        return f, kj.NonAdditive(_noisily_seen, size=2)
    return f, kj.Linear(np.eye(2)) if "linear" in dynamics else _seen


def model(dynamics, features, scale=1.0):
    """The model. `scale`, which may be traced, multiplies the parameter and the sensors' noise."""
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
    return kj.Data(y, rows + 0.25 * (rows > 6), 1 + 0.1 * np.cos(rows), censored=censored)
