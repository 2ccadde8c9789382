"""Fits of real data, against figures from other programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests.learning.systems import compilations, flat, level, pelts, table

VALUES = [0.526778, 0.026176, 0.772952, 0.023821, 0.017391, 0.038022, 0.006495, 0.002947]
ERRORS = [0.0576, 0.00258, 0.0914, 0.00252, 0.0125, 0.0201, 0.00695, 0.00958]


@pytest.fixture(scope="module")
def fitted(measurements):
    return kj.fit(kj.catalog.predator_prey(), pelts(measurements))


@pytest.mark.parametrize("start", [{}, {"R": [1e-8, 1e-8]}, {"Q": [1e-6, 1e-6]}], ids=str)
def test_pelts_also_from_variances_stuck_near_zero(fitted, measurements, start):
    with compilations() as compiled:
        fit = kj.fit(kj.catalog.predator_prey().replace(**start), pelts(measurements))
    assert fit.converged and not fit.notes and not compiled
    assert_allclose(fit.log_likelihood, 7.654505, atol=2e-6)
    assert_allclose(flat(fit.values), VALUES, atol=1e-6)
    assert_allclose(flat(fit.stderr), ERRORS, rtol=4e-3)


def test_a_weak_variance_has_a_longer_profile_than_its_error_suggests(fitted):
    lower, upper = fitted.interval()
    assert round(fitted.values["R"][1] + 1.96 * fitted.stderr["R"][1], 3) == 0.022
    profile = fitted.profile("R[lynx]")
    assert profile.lower == 0 and round(profile.upper, 3) == 0.032 and not profile.notes
    assert lower["R"][1] == 0 and profile.upper < upper["R"][1] < 2 * profile.upper


@pytest.mark.slow
def test_true_zeros_are_named_and_have_no_error(fitted, measurements):
    model = fitted.model.replace(prior=kj.Gaussian(np.log([30.0, 4.0]), 0.0))
    zeros = 0
    for run in range(3):
        data = kj.simulate(model, pelts(measurements).t, key=jax.random.key(run))[1]
        fit = kj.fit(fitted.model, data)
        small = flat(fit.values) < 1e-6
        assert fit.converged and fit.at_bound == tuple(np.array(fit.names)[small])
        assert np.array_equal(np.isnan(flat(fit.stderr)), small)
        assert all(f"{name} is at its bound, 0" in fit.summary() for name in fit.at_bound)
        exact = {name: np.where(fit.values[name] < 1e-6, 0, fit.values[name]) for name in "QR"}
        assert_allclose(
            flat(kj.fit(fit.model.replace(**exact), data).stderr), flat(fit.stderr), 2e-3
        )
        zeros += small.any()
    assert zeros


@pytest.mark.slow
def test_pelts_in_float32(measurements):
    with jax.enable_x64(False):
        fit = kj.fit(kj.catalog.predator_prey(), pelts(measurements))
        assert fit.converged and fit.model.Q.dtype == np.float32
    assert_allclose((flat(fit.values) - VALUES) / ERRORS, 0, atol=0.02)
    assert_allclose(flat(fit.stderr), ERRORS, rtol=0.03)


@pytest.mark.parametrize(
    ("gaps", "variance", "expected"),
    [
        ([], 1e7, [1468.50, 15099.69]),
        (np.r_[20:40, 60:80], 1e7, [685.006, 17902.16]),
        ([], np.inf, [1469.18, 15098.52]),
    ],
)
@pytest.mark.parametrize("start", [1.0, 1e4, 1e9])
def test_nile(gaps, variance, expected, start):
    y = np.array(kj.catalog.nile_data().y)
    y[gaps] = np.nan
    fit = kj.fit(level(start, start, variance), kj.Data(y), kj.KF())
    assert fit.converged
    assert_allclose(flat(fit.values), expected, rtol=5e-6)


def house(t, u, p):
    wall, inner = 1 / (p["Ri"] * p["Cw"]), 1 / (p["Ri"] * p["Ci"])
    return jnp.array([[-wall - 1 / (p["Ro"] * p["Cw"]), wall], [inner, -inner]])


def heating(t, u, p):
    return jnp.diag(jnp.array([1 / (p["Ro"] * p["Cw"]), 1 / p["Ci"]]))


def test_armadillo(measurements):
    rows = table(measurements, "armadillo.csv")[:-1]
    inputs = np.column_stack([rows["T_ext"], rows["P_hea"]])
    start = {"Ro": 0.01, "Ri": 0.001, "Cw": 100.0, "Ci": 10.0, "sw": 0.3, "sv": 0.01}
    model = kj.Model(
        kj.ODE(kj.Linear(house, heating), hold="linear"),
        kj.Linear([[0.0, 1.0]]),
        Q=lambda t, x, u, p: jnp.array([p["sw"] ** 2, 0]),
        R=lambda t, x, u, p: p["sv"] ** 2,
        prior=lambda p: kj.Gaussian(jnp.array([p["x0w"], 26.7]), 0.01),
        params={name: kj.Param(value, lower=0) for name, value in start.items()} | {"x0w": 25.0},
    )
    fit = kj.fit(model, kj.Data(rows["T_int"], rows["time_s"] / 86400, inputs), kj.KF())
    assert fit.converged
    assert_allclose(fit.log_likelihood, 331.0575688, atol=2e-7)
    published = [0.017593, 0.001984, 169.597112, 18.946350, 0.521344, 0.034325, 26.594539]
    assert_allclose(flat(fit.values), published, rtol=2e-4)
    errors = [0.000898, 0.0000706, 7.505, 0.747, 0.0460, 0.00219, 0.1277]
    assert_allclose(flat(fit.stderr), errors, rtol=3e-3)
