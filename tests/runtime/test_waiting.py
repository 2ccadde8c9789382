"""What is compiled once, what is kept between processes, and what a wait says."""

import pickle
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.inference.streaming import stream as streaming
from kalmanjax.runtime import cache, stored, waiting
from kalmanjax.runtime.fast.native import link, stages

RNG = np.random.default_rng(0)
Y = np.cumsum(RNG.normal(size=(60, 1)), axis=0) / 3 + RNG.normal(size=(60, 1))


@pytest.fixture(autouse=True)
def _fast():
    with kj.fast_path(True):
        yield


def model_of(dynamics=None, **changes):
    dynamics = dynamics or kj.Discrete(lambda t, x, u, p: p["a"] * x + 0.1 * jnp.sin(x))
    settings = {"Q": 0.5, "R": 1.0, "prior": kj.Gaussian(0.0, 1.0), "params": {"a": 0.8}}
    return kj.Model(dynamics, lambda t, x, u, p: x, **settings | changes)


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize(
    "dynamics", [None, kj.ODE(lambda t, x, u, p: -p["a"] * x)], ids=["map", "ODE"]
)
def test_other_lengths_and_unknowns_need_no_other_code(dynamics, monkeypatch):
    model = model_of(dynamics)
    fit, whole = kj.fit(model, kj.Data(Y)), kj.filter(model, kj.Data(Y))
    forbid(monkeypatch, stages, "expanded")
    assert_allclose(kj.filter(model, kj.Data(Y[:41])).mean, whole.mean[:41], rtol=1e-12)
    for rows, free in ((41, None), (60, ["Q"])):
        other = kj.fit(fit.model, kj.Data(Y[:rows]), free=free)
        expected = float(kj.filter(other.model, kj.Data(Y[:rows])).log_likelihood)
        assert other.converged and other.log_likelihood == pytest.approx(expected, rel=1e-9)
    assert other.values["Q"] == pytest.approx(fit.values["Q"], rel=1e-3)


def test_a_diagnosis_takes_the_innovations_from_the_code_of_the_fit(monkeypatch):
    y = np.where(RNG.random((60, 2)) < 0.2, np.nan, Y + RNG.normal(size=(60, 2)))
    model = model_of().replace(observation=kj.Linear(np.ones((2, 1))), R=np.ones(2))
    fit = kj.fit(model, data := kj.Data(y))
    with monkeypatch.context() as patch:
        forbid(patch, sys.modules[kj.diagnose.__module__].probes, "filter")
        quick = kj.diagnose(fit.model, data)
    plain = kj.diagnose(fit.model.replace(), data)
    assert_allclose(quick.standardised, plain.standardised, rtol=1e-9)
    assert str(quick) == str(plain)
    assert_allclose(pickle.loads(pickle.dumps(quick)).estimate.mean, plain.estimate.mean)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (kj.Gated(kj.EKF()), {}),
        (kj.Joint(kj.EKF(), {"a": kj.RandomWalk(0.1, 0.01)}), {}),
        (kj.ParameterFilter(kj.EKF(), {"a": kj.RandomWalk(0.1)}), {}),
        (kj.EKF(), {"family": kj.NegativeBinomial(5.0)}),
        (kj.EKF(), {"family": kj.StudentT(4.0)}),
        (kj.EnKF(600), {}),
        (kj.ETKF(5), {}),
        (kj.ParticleFilter(600), {}),
    ],
    ids=["Gated", "Joint", "ParameterFilter", "counts", "StudentT", "EnKF", "ETKF", "particles"],
)
def test_features_keep_machine_code_and_its_numbers(method, changes):
    y = np.where(np.arange(20) % 4 == 1, np.nan, np.round(np.abs(Y[:20, 0])))
    model = model_of(**changes, prior=kj.Gaussian(3.0, 0.1), Q=0.01)
    arguments, key = (model, kj.Data(y), method), jax.random.key(0)
    lowered = jax.jit(kj.log_likelihood).lower(*arguments, key=key)
    assert "stablehlo.while" not in lowered.as_text()
    with kj.fast_path(False):
        expected = kj.log_likelihood(*arguments, key=key)
    assert_allclose(lowered.compile()(*arguments, key=key), expected, rtol=1e-9)


def test_a_stream_takes_other_values_without_being_packed_again(monkeypatch):
    model = model_of(params={"a": kj.Param(0.8, lower=0), "b": 1.0})
    stream = kj.step(model, kj.start(model), 1.0)[0]
    changes = [{"params": {"a": 0.3}}, {"Q": 2.0, "R": 3.0}, {"prior": kj.Gaussian(1.0, 2.0)}]
    step = jax.jit(lambda model, stream: kj.step(model, stream, 2.0)[1].mean)
    # These change the structure, and so may not take the short way.
    for other in (model.replace(Q=np.ones(1)), model.replace(observation=kj.Linear(2.0))):
        assert_allclose(kj.step(other, stream, 2.0)[1].mean, step(other, stream), rtol=1e-12)
    for change in changes:
        model = model.replace(**change)
        expected = step(model, stream)
        with monkeypatch.context() as patch:
            forbid(patch, streaming, "on_host")
            stream, estimate = kj.step(model, stream, 2.0)
        assert_allclose(estimate.mean, expected, rtol=1e-12)


@pytest.fixture
def folder(tmp_path):
    settings = {"jax_compilation_cache_dir": str(tmp_path), "jax_enable_compilation_cache": True}
    settings["jax_persistent_cache_min_compile_time_secs"] = 0
    before = {name: jax.config.values[name] for name in settings}
    for each in (settings, before):
        for item in each.items():
            jax.config.update(*item)
        compilation_cache.reset_cache()
        stored._loaded.clear()
        if each is settings:
            yield tmp_path


def damage(folder):
    for path in folder.rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:-9])


def decaying(rate):
    return model_of(kj.Discrete(lambda t, x, u, p: np.array([rate]) * x))


def test_stored_code_serves_an_equal_function_and_no_other(folder, monkeypatch):
    first = kj.smooth(decaying(0.5), kj.Data(Y))
    with monkeypatch.context() as patch:
        forbid(patch, stored, "_compile")
        again = kj.smooth(decaying(0.5), kj.Data(Y))
    assert_allclose(again.cov, first.cov, rtol=0)
    exact = kj.smooth(model_of(kj.Linear(0.6)), kj.Data(Y))
    assert_allclose(kj.smooth(decaying(0.6), kj.Data(Y)).mean, exact.mean, rtol=1e-10)


def test_a_users_own_method_is_never_taken_from_the_cache(folder, monkeypatch):
    class Own(kj.EKF):
        pass

    forbid(monkeypatch, stored, "_load")
    assert np.isfinite(kj.log_likelihood(decaying(0.5), kj.Data(Y), Own()))


@pytest.mark.filterwarnings("error")
def test_damaged_entries_are_replaced(folder, monkeypatch):
    def run():
        stored._loaded.clear()
        return kj.log_likelihood(decaying(0.7), kj.Data(Y)), jax.jit(lambda x: 3 * x)(2.0)

    expected = run()
    damage(folder)
    assert run() == expected
    forbid(monkeypatch, stored, "_compile")
    forbid(monkeypatch, jax._src.compiler, "backend_compile_and_load")
    assert run() == expected


def test_an_entry_is_read_whole_or_not_at_all(folder):
    cache.write(key := ("name", link.processor()), b"0123456789")
    assert cache.read(key) == b"0123456789" and cache.read("other") is None
    damage(folder)
    assert cache.read(key) is None


@pytest.mark.slow
def test_another_process_compiles_nothing(tmp_path):
    script = """
import sys, jax, kalmanjax as kj
from kalmanjax.runtime.fast.native import stages
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
if sys.argv[2] == "again":
    stages.expanded = sys.exit
fit = kj.fit(kj.catalog.predator_prey(), data := kj.catalog.pelts_data())
print(fit, kj.smooth(fit.model, data), kj.diagnose(fit.model, data))
"""
    first, again = (
        subprocess.check_output([sys.executable, "-c", script, str(tmp_path), run])
        for run in ("first", "again")
    )
    assert first == again and b"converged" in first


@pytest.mark.parametrize(
    ("is_terminal", "quiet", "is_told"), [(True, "", True), (False, "", False), (True, "1", False)]
)
def test_a_long_compile_says_what_it_is_for(is_terminal, quiet, is_told, monkeypatch, capsys):
    def slow(t, x, u, p):
        # Stands for a function that takes long to trace.
        if (timer := waiting._Wait.timer) is not None:
            threading.Thread.join(timer)
        return x

    model = model_of(kj.Discrete(slow))
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    monkeypatch.setattr(waiting, "_PAUSE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("KALMANJAX_QUIET", quiet)
    jax.eval_shape(lambda: kj.filter(model, kj.Data(Y), kj.UKF()))
    said = capsys.readouterr().err
    assert said.count("kalmanjax is tracing UKF on a model of 1 state.") == is_told


@pytest.mark.slow
def test_a_long_fit_of_a_large_state_takes_reverse_mode_to_the_same_maximum(monkeypatch):
    model = kj.Model(
        kj.Linear(0.8 * np.eye(7)),
        kj.Linear(np.eye(7)),
        np.ones(7),
        1.0,
        kj.Gaussian(np.zeros(7), 1),
    )
    data = kj.simulate(model, np.arange(80), key=jax.random.key(0))[1]
    forward, module = kj.fit(model, data), sys.modules[kj.Objective.__module__]
    monkeypatch.setattr(module, "_WORTH_A_COMPILE", 0)
    assert not kj.objective(model, data)._suits_forward_mode
    assert_allclose(kj.fit(model, data).values["Q"], forward.values["Q"], rtol=1e-4)
