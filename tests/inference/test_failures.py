"""A numerical failure is raised or reported, and results too large to hold are refused."""

import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj


def root(t, x, u, p):
    return x + 0 * jnp.sqrt(p["until"] - t) + 0 * u


MODEL = kj.Model(kj.Discrete(root), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0), {"until": 1.5})
DATA = kj.Data([1.0, 0, 2, 1, 1], u=np.zeros(5))


def test_a_failure_is_raised_with_its_row_and_a_remedy():
    with pytest.raises(kj.EstimationError, match=r"row 3 \(t = 3\).*log_states") as caught:
        kj.filter(MODEL, DATA)
    assert (caught.value.status, caught.value.failed_at) == (kj.Status.PREDICTION_NOT_FINITE, 3)
    with pytest.raises(kj.EstimationError, match=r"row 3 \(t = 9\)"):
        kj.forecast(MODEL, kj.Data([1.0, 0], u=[0, 0]), t=[2, 9], u=[0, 0])


def test_results_are_nan_from_the_failure_on():
    est = kj.filter(MODEL, DATA, throw=False)
    assert not est.ok and est.failed_at == 3 and est.log_likelihood == -np.inf
    assert_allclose(est.mean[:, 0], [0.5, 0.2, 17 / 13, np.nan, np.nan])
    for values in (est.cov, est.innovation, est.output_std, est.row_log_likelihood):
        assert np.isfinite(values[:3]).all() and np.isnan(values[3:]).all()
    smoothed = kj.smooth(MODEL, DATA, throw=False)
    assert smoothed.failed_at == 3
    assert np.isnan([smoothed.mean, smoothed.std, smoothed.output_mean]).all()


def test_each_bad_run_leaves_the_batch_alive():
    fine = {"until": 9.0, "Q": 1.0, "R": 1.0, "P": 1.0, "y": 2.0, "t": 2.0, "u": 0.0}
    runs = [
        ({}, kj.Status.OK, -1),
        ({"until": 0.5}, kj.Status.PREDICTION_NOT_FINITE, 2),
        ({"Q": -1.0}, kj.Status.INVALID_COVARIANCE, 1),
        ({"R": np.nan}, kj.Status.INVALID_COVARIANCE, 0),
        ({"P": -1.0}, kj.Status.INVALID_COVARIANCE, 0),
        ({"Q": 0.0, "R": 0.0}, kj.Status.IMPOSSIBLE_OBSERVATION, 1),
        ({"y": np.inf}, kj.Status.INVALID_DATA, 2),
        ({"t": 0.5}, kj.Status.INVALID_DATA, 2),
        ({"u": np.nan}, kj.Status.INVALID_DATA, 2),
    ]

    def run(v):
        prior = kj.Gaussian(0.0, v["P"])
        model = MODEL.replace(Q=v["Q"], R=v["R"], prior=prior, params={"until": v["until"]})
        data = kj.Data([1, 0, v["y"]], [0, 1, v["t"]], [0, 0, v["u"]])
        return kj.log_likelihood(model, data), kj.filter(model, data)

    batch = {name: jnp.array([(fine | change)[name] for change, *_ in runs]) for name in fine}
    (values, est), slopes = jax.jit(jax.vmap(jax.value_and_grad(run, has_aux=True)))(batch)
    assert list(zip(est.status, est.failed_at, strict=True)) == [run[1:] for run in runs]
    assert_allclose(values, [-4.962367] + [-np.inf] * 8, rtol=1e-6)
    assert all(np.isfinite(slope[0]) and not np.any(slope[1:]) for slope in slopes.values())
    assert slopes["Q"][0] != 0


def test_an_ode_that_blows_up():
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: x**2), kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(1.0, 0.0)
    )
    est = kj.filter(model, kj.Data([np.nan] * 3, [0, 0.5, 2]), throw=False)
    assert est.status in (kj.Status.SOLVER_STALLED, kj.Status.SOLVER_OUT_OF_STEPS)
    assert_allclose(est.mean[:, 0], [1, 2, np.nan], rtol=1e-6)


@pytest.mark.parametrize("verb", [kj.filter, kj.smooth])
def test_covariances_too_large_to_store(verb):
    prior = kj.Gaussian(np.zeros(1000), 1.0)
    model = kj.Model(kj.Linear(1.0), lambda t, x, u, p: x[0], 1.0, 1.0, prior)
    with pytest.raises(ValueError, match=r"1,000,000 rows would take .* GB.*kj\.log_likelihood"):
        verb(model, kj.Data(np.zeros(10**6)))


@pytest.mark.parametrize("verb", [kj.filter, kj.smooth])
def test_a_batch_too_large_to_store(verb):
    data = kj.Data(np.zeros(10**4), u=np.zeros(10**4))

    def run(Q, R):
        return verb(MODEL.replace(Q=Q, R=R), data)

    grid, variances = jax.vmap(jax.vmap(run, (0, None)), (None, 0)), jnp.ones(10**4)
    with pytest.raises(ValueError, match=r"100,000,000 runs would take .* GB.*monte_carlo"):
        grid(variances, variances)
    assert jax.eval_shape(grid, variances, variances).log_likelihood.shape == (10**4, 10**4)


def test_a_stiff_model_under_an_explicit_solver():
    def fast(t, x, u, p):
        return -1e8 * (x - jnp.cos(t))

    model = kj.Model(kj.ODE(fast, diffrax.Tsit5()), kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(0.0, 1.0))
    data = kj.Data([np.nan] * 3, [0, 1e-7, 1])
    with pytest.raises(kj.EstimationError, match=r"OUT_OF_STEPS at row 2.*Rosenbrock"):
        kj.filter(model, data)
    est = kj.filter(model.replace(dynamics=kj.ODE(fast, solver=diffrax.Kvaerno5())), data)
    assert_allclose(est.mean[:, 0], [0, 1 - np.exp(-10), np.cos(1)], rtol=1e-5)


def test_matrices_too_large_to_form(monkeypatch):
    est = kj.filter(MODEL, DATA, throw=False)
    monkeypatch.setenv("KALMANJAX_MAX_BYTES", "10")
    with pytest.raises(ValueError, match="read std"):
        _ = est.cov
    assert est.std.shape == (5, 1)


def test_importing_changes_nothing_and_loads_no_table_or_plot_library():
    script = """
import sys, jax, kalmanjax as kj
before = dict(jax.config.values)
kj.Model, kj.filter, kj.smooth, kj.fit, kj.start, kj.Parallel, kj.UKF
assert before.items() <= jax.config.values.items()
assert not {"pandas", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
