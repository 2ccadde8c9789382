"""The same batch on the GPU and on the CPU, for each family of methods and kind of model."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

from .. import flight
from ..grid.cells import Cell, outcome_of
from ..grid.methods import METHODS
from ..speed import stiff

# More than one block of threads, and not a whole number of them.
SCALES = np.linspace(0.9, 1.1, 70)
# The largest difference, as a share of a result's size, in float32 and in float64.
TOLERANCES = {False: 5e-3, True: 1e-7}

_LINEAR = ("KF", "SteadyKF", "Parallel", "TwoStage", "HInfinity", "RBPF")
_SMOOTHED = ("KF", "UKF", "EnKF", "IteratedSmoother", "Parallel")
_FAMILIES = (*_SMOOTHED, "EKF", "ETKF", "ParticleFilter", "IMM", "MHE", "Gated", "Joint")
_FAMILIES += ("Jackknife", "UnknownInput")
# One rounding can change which particle is drawn, so these are judged by their median run.
_RESAMPLING = ("ParticleFilter", "RBPF")


def _cell(method, verb="filter", dynamics="map", features=(), has_gradient=False):
    outcome = functools.partial(outcome_of, Cell(method, verb, dynamics, features, "vmap"))
    return jax.value_and_grad(outcome, has_aux=True) if has_gradient else outcome


def _of_method(name):
    verb = "smooth" if name in _SMOOTHED else "filter"
    return _cell(name, verb, "linear" if name in _LINEAR else "map")


def _stiff(scale):
    problem = stiff.PROBLEMS["robertson"](0)
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: problem.field(t, x, p["theta"], jnp)),
        lambda t, x, u, p: problem.observe(x, jnp),
        Q=0.0,
        R=problem.R.tolist(),
        prior=kj.Gaussian(problem.mean.tolist(), 0.0),
        params={"theta": scale * problem.theta},
    )
    return kj.log_likelihood(model, kj.Data(problem.data(), t=problem.times))


def _dosed_and_switched(scale):
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: -p["k"] * x * jnp.where(x > 0.5, 2, 1)),
        kj.Linear(1.0),
        Q=0.001,
        R=0.01,
        prior=kj.Gaussian([0.0], 0.01),
        params={"k": 0.3 * scale},
    )
    doses = kj.Doses(0.5, 1.0, "x0", every=4.0, repeats=1)
    return kj.log_likelihood(model, kj.Data([0, 0.7, 0.45, 0.3, 0.2, 0.9, 0.5], doses=doses))


def _fitted(scale):
    model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), Q=1.0, R=1.0, prior=kj.Gaussian(0.0, 10.0))
    noise = np.random.default_rng(0).normal(size=(2, 60))
    objective = kj.objective(model, kj.Data(scale * noise[0].cumsum() + noise[1]))
    z, converged = objective.minimise()
    return objective(z), converged


def _navigated(scale):
    t, _, u, y, start = flight.flight(0, seconds=1)
    model = flight.model_for(start).replace(R=scale)
    data = kj.Data(y, t, u, variance=np.ones_like(y))
    estimate = kj.smooth(model, data, kj.Gated(kj.EKF(), each=True))
    return estimate.mean, estimate.std, estimate.log_likelihood


def _turned(scale):
    blocks = kj.States(pose=kj.SE2())
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: {"pose": jnp.array([1, 0, p["turn"]])}),
        lambda t, x, u, p: x,
        Q=0.01,
        R=0.1,
        prior=kj.Gaussian({"pose": np.zeros(3)}, 0.1),
        params={"turn": scale},
        states=blocks,
        outputs=blocks,
    )
    poses = kj.SE2.exp(np.outer(range(8), [1.1, 0, 1])).at[3].set(np.nan)
    return kj.log_likelihood(model, kj.Data(poses), kj.UKF())


def _streamed_late(scale):
    dynamics = kj.Discrete(lambda t, x, u, p: p["a"] * jnp.sin(x), period=1.0)
    model = kj.Model(dynamics, kj.Linear(1.0), 0.1, 0.2, kj.Gaussian(0.5, 1.0), {"a": scale})
    rows = np.array([[0.3, 0], [0.9, 4], [0.5, 1], [0.2, 9], [0.7, 5]])
    stream = kj.start(model, history=2)
    return jax.lax.scan(lambda x, row: kj.step(model, x, row[0], row[1]), stream, rows)[1].mean


_MODELS = {
    "EKF gradient": _cell("EKF", "log_likelihood", has_gradient=True),
    "UKF gradient": _cell("UKF", "log_likelihood", has_gradient=True),
    "ODE gradient": _cell("EKF", "log_likelihood", "ODE", has_gradient=True),
    "counts": _cell("EKF", features=("counts",)),
    "stiff": _stiff,
    "doses and a switch": jax.value_and_grad(_dosed_and_switched),
    "fits": _fitted,
    "navigator": _navigated,
    "pose gradient": jax.value_and_grad(_turned),
    "periods and late rows": _streamed_late,
}
CASES = {name: _of_method(name) for name in METHODS} | _MODELS
USUAL = (*_FAMILIES, *_MODELS)


def batch(name):
    return jax.jit(jax.vmap(CASES[name]))


def difference(name, found, expected):
    """NaN if either has a result that is not finite."""
    shares = []
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        a, b = (np.asarray(x, float).reshape(len(SCALES), -1) for x in (a, b))
        shares.append(np.abs(a - b).max(axis=1) / (np.abs(b).max() or 1))
    return (np.median if name in _RESAMPLING else np.max)(np.max(shares, axis=0))


def compare(name, is_double):
    """The difference between the devices, and how many of the GPU's kernels are our own."""
    results = {}
    with jax.enable_x64(is_double), jax.default_matmul_precision("highest"):
        for platform in ("cpu", "gpu"):
            scales = jax.device_put(SCALES, jax.devices(platform)[0])
            lowered = batch(name).lower(scales)
            results[platform] = lowered.compile()(scales)
    return difference(name, results["gpu"], results["cpu"]), lowered.as_text().count("xla.gpu.ptx")
