"""An exported filter gives the numbers of `kj.filter`, in a process that has JAX alone."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmanjax as kj
from benchmarks.grid.methods import METHODS

T, U = np.array([0.0, 0.5, 1.5, 1.75]), np.array([[0.1], [0.3], [0.0], [0.2]])
Y, KEY = np.array([[0.9], [np.nan], [0.4], [0.3]]), jax.random.key(1)
PENDULUM = kj.Model(
    kj.ODE(lambda t, x, u, p: jnp.array([x[1], u[0] - p["a"] * jnp.sin(x[0])])),
    lambda t, x, u, p: x[:1],
    Q=[0.01, 0.1],
    R=0.1,
    prior=kj.Gaussian([1.0, 0.0], 0.1),
    params={"a": 1.0},
)
LEVEL = kj.Model(
    kj.Discrete(lambda t, x, u, p: 0.8 * x + p["a"]),
    lambda t, x, u, p: x,
    Q=1.0,
    R=1.0,
    prior=kj.Gaussian(1.0, 1.0),
    params={"a": 1.0},
)
DEPLOYED = """
import sys
for name in ("kalmanjax", "equinox", "diffrax", "lineax", "llvmlite"):
    sys.modules[name] = None
from pathlib import Path
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
rows = np.load("rows.npz")
for folder in Path().glob("filter*"):
    start, step = (jax.export.deserialize((folder / x).read_bytes()) for x in ("start", "step"))
    state = start.call()
    for y, t, u in zip(rows["y"], rows["t"], rows["u"]):
        state, estimate = step.call(np.asarray(state), y=y, t=t, u=u)
    np.savez(folder / "last.npz", **{x: estimate[x] for x in ("mean", "cov", "log_likelihood")})
"""


@pytest.mark.thorough
def test_it_runs_with_jax_alone(tmp_path):
    methods = [kj.EKF(), kj.ETKF(10), kj.Joint(kj.UKF(), {"a": kj.RandomWalk(0.1, 0.01)})]
    for i, method in enumerate(methods):
        (folder := tmp_path / f"filter{i}").mkdir()
        start, step = kj.export(PENDULUM, kj.start(PENDULUM, method, key=KEY))
        (folder / "start").write_bytes(start.serialize())
        (folder / "step").write_bytes(step.serialize())
    np.savez(tmp_path / "rows.npz", y=Y, t=T, u=U)
    subprocess.run([sys.executable, "-c", DEPLOYED], cwd=tmp_path, check=True)
    for i, method in enumerate(methods):
        whole = kj.filter(PENDULUM, kj.Data(Y, t=T, u=U), method, key=KEY)
        last = np.load(tmp_path / f"filter{i}" / "last.npz")
        np.testing.assert_allclose(last["mean"], whole.mean[-1], rtol=1e-9)
        np.testing.assert_allclose(last["cov"], whole.cov[-1], rtol=1e-9)
        np.testing.assert_allclose(last["log_likelihood"], whole.log_likelihood, rtol=1e-9)


def test_it_goes_on_from_the_stream_and_reports_a_failure():
    stream = kj.start(LEVEL, kj.Joint(kj.EKF(), {"a": kj.RandomWalk(1.0, 0.1)}), variance=True)
    stream, _ = kj.step(LEVEL, stream, 2.0, t=0.0, variance=0.5)
    start, step = kj.export(LEVEL, stream, platforms=("cpu", "cuda"))
    state, found = step.call(start.call(), y=np.array([3.0]), t=1.0, variance=np.array([2.0]))
    expected = kj.step(LEVEL, stream, 3.0, t=1.0, variance=2.0)[1]
    assert found["status"] == 0
    np.testing.assert_allclose(found["std"], expected.std, rtol=1e-12)
    np.testing.assert_allclose(found["params"]["a"]["mean"], expected.params["a"].mean, rtol=1e-12)
    for y, t in [(np.inf, 2.0), (1.0, 0.5)]:
        assert step.call(state, y=np.array([y]), t=t, variance=np.ones(1))[1]["status"] != 0


QUICK = "EKF", "ParticleFilter", "IMM"
WHOLE_RECORD = "IteratedSmoother", "Parallel", "Repeated", "Jackknife"
OTHER_MODELS = "KF", "SteadyKF", "ParameterFilter"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
        for name in METHODS
        if name not in WHOLE_RECORD + OTHER_MODELS
    ],
)
def test_step_itself_is_serialised_with_its_pytrees(name):
    stream = kj.start(LEVEL, METHODS[name], key=KEY)
    step = jax.jit(lambda stream, y: kj.step(LEVEL, stream, y))
    again = jax.export.deserialize(jax.export.export(step)(stream, 1.0).serialize())
    found = again.call(again.call(stream, 2.0)[0], 3.0)[1]
    expected = step(step(stream, 2.0)[0], 3.0)[1]
    assert found.state_names == ("x0",)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-9)


def test_what_cannot_be_exported_is_named():
    stream = kj.start(LEVEL)
    with pytest.raises(TypeError, match="close over the model"):
        jax.export.export(jax.jit(kj.step))(LEVEL, stream, 1.0).serialize()
    with pytest.raises(TypeError, match=r"kj\.start"):
        kj.export(LEVEL, kj.EKF())
    with jax.enable_x64(False), pytest.raises(ValueError, match="started in float64"):
        kj.export(LEVEL, stream)
