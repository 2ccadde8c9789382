import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.stats import norm

import kalmanjax as kj
from tests.learning.systems import (
    TIMES,
    curve,
    flat,
    pair,
    pelts,
    points,
    product,
    regression,
    straight,
    table,
)


@pytest.mark.parametrize("R", [1.0, 1e-12, 1e9])
def test_a_line_is_ordinary_regression_whatever_the_size_of_R(R):
    fit = kj.least_squares(straight(R), points())
    coefficients, squares, inverse = regression(points())
    assert fit.converged
    assert_allclose(flat(fit.values), coefficients, rtol=1e-8)
    assert_allclose(fit.covariance, squares / 28 * inverse, rtol=1e-8)
    assert_allclose([fit.sum_of_squares * R, fit.model.R], [squares, squares / 28], rtol=1e-8)
    assert_allclose(fit.log_likelihood, -15 * (np.log(2 * np.pi * squares / 30) + 1))
    assert_allclose(fit.aic, 6 - 2 * fit.log_likelihood)


def test_exact_data_converges():
    fit = kj.least_squares(straight(), kj.Data(2 * TIMES - 1, t=TIMES))
    assert fit.converged
    assert_allclose(flat(fit.values), [2, -1], rtol=1e-10)


def test_a_product_cannot_be_told_apart():
    fit = kj.least_squares(curve(product, a=1.0, b=3.0, c=0.0), points())
    coefficients, squares, inverse = regression(points())
    assert fit.unidentified == ("a", "b") and "a and b cannot be told apart" in fit.summary()
    assert_allclose(fit.values["a"] * fit.values["b"], coefficients[0], rtol=1e-6)
    assert_allclose(flat(fit.stderr), [np.nan, np.nan, np.sqrt(squares / 28 * inverse[1, 1])], 1e-6)


def test_a_full_R_with_gaps_is_generalised_least_squares():
    R, y = np.array([[1.0, 0.8], [0.8, 2.0]]), np.random.default_rng(0).normal(size=(12, 2))
    y[:4, 0] = y[5, 1] = y[7] = np.nan
    information, score = np.zeros((2, 2)), np.zeros(2)
    for row in y:
        seen = np.flatnonzero(~np.isnan(row))
        weight = np.linalg.inv(R[np.ix_(seen, seen)])
        information[np.ix_(seen, seen)] += weight
        score[seen] += weight @ row[seen]
    fit = kj.least_squares(pair(R), kj.Data(y), free=["mean"])
    assert_allclose(flat(fit.values["mean"]), np.linalg.solve(information, score), rtol=1e-7)
    assert_allclose(fit.covariance, fit.noise_scale * np.linalg.inv(information), rtol=1e-7)


def proportional(t, x, u, p):
    return (p["slope"] * t + p["level"]) ** 2


def test_an_R_that_depends_on_the_parameters_gives_the_likelihoods_maximum():
    y = (2 * TIMES + 3) * (1 + 0.2 * np.random.default_rng(0).normal(size=30))

    def loss(x):
        mean = x[0] * TIMES + x[1]
        return -norm.logpdf(y, mean, np.exp(x[2]) * mean).sum()

    best = scipy.optimize.minimize(loss, [2, 3, -1.6], method="Nelder-Mead", tol=1e-10)
    fit = kj.least_squares(straight(proportional), kj.Data(y, t=TIMES))
    assert fit.converged
    assert_allclose([*flat(fit.values), fit.log_likelihood], [*best.x[:2], -best.fun], rtol=1e-6)
    assert_allclose(fit.model.R(0.0, None, None, {"slope": 0, "level": 1}), fit.noise_scale)


def test_what_least_squares_cannot_do_is_refused_or_noted():
    with pytest.raises(ValueError, match="no 'R' to fit"):
        kj.least_squares(straight(), points(), free=["R"])
    with pytest.raises(kj.EstimationError, match="positive variance"):
        kj.least_squares(straight(R=0.0), points())
    with pytest.raises(TypeError, match=r"kj\.fit"):
        kj.least_squares(straight(), kj.Data(TIMES, censored=-np.ones(30)))
    two = kj.Data(np.where(np.arange(30) < 2, points().y[:, 0], np.nan), t=TIMES)
    fit = kj.least_squares(straight(), two)
    assert np.isnan(flat(fit.stderr)).all() and "left over" in fit.summary()


def test_pelts(measurements):
    data = pelts(measurements)
    model = kj.catalog.predator_prey().replace(
        prior=lambda p: kj.Gaussian(jnp.log(p["x0"]), 1.0),
        params={"x0": kj.Param([30.0, 4.0], lower=0)},
        R=1.0,
    )
    fit = kj.least_squares(model, data)
    assert fit.converged
    expected = [0.540159, 0.027165, 0.796386, 0.023695, 34.6024, 5.84451]
    assert_allclose(flat(fit.values), expected, rtol=3e-5)
    assert_allclose(fit.sum_of_squares, 2.018661, atol=2e-6)


def sir(t, x, u, p):
    infections = p["beta"] * x[0] * x[1] / 763
    return jnp.array([-infections, infections - p["gamma"] * x[1]])


def test_influenza(measurements):
    flu = table(measurements, "flu.csv")
    data = kj.Data(np.r_[np.nan, flu["in_bed"]], t=np.r_[0, flu["day"]])
    prior, params = kj.Gaussian([762.0, 1.0], 0.0), {"beta": 1.0, "gamma": 0.5}
    model = kj.Model(kj.ODE(sir), lambda t, x, u, p: x[1], 0.0, 1.0, prior, params)
    fit = kj.least_squares(model, data)
    assert fit.converged
    assert_allclose([*flat(fit.values), fit.sum_of_squares], [1.669226, 0.44345, 4121.94], 2e-6)


def absorption(t, x, u, p):
    absorbed = jnp.exp(p["lka"]) * x[0]
    return jnp.array([-absorbed, absorbed - jnp.exp(p["lke"]) * x[1]])


@pytest.mark.thorough
def test_theophylline_for_one_subject_and_for_all(measurements):
    rows = table(measurements, "theophylline.csv")
    subjects = [rows[rows["subject"] == i] for i in range(1, 13)]
    series = [kj.Data(s["conc"], t=s["time"], params={"dose": s["dose"][0]}) for s in subjects]
    model = kj.Model(
        kj.ODE(absorption),
        lambda t, x, u, p: x[1] * jnp.exp(p["lke"] - p["lcl"]),
        Q=0.0,
        R=1.0,
        prior=lambda p: kj.Gaussian(jnp.array([p["dose"], 0.0]), 0.0),
        params={"lke": -2.5, "lka": 0.5, "lcl": -3.0, "dose": 1.0},
    )
    names, expected = ["lke", "lka", "lcl"], [-2.919614, 0.575161, -3.915857]
    fit = kj.least_squares(model, series[0])
    assert_allclose([*flat(fit.values), fit.sum_of_squares], [*expected, 4.286009], atol=5e-6)

    def closed_form(t, *logs):
        ke, ka, clearance = np.exp(logs)
        scale = subjects[0]["dose"][0] * ke * ka / (clearance * (ka - ke))
        return scale * (np.exp(-ke * t) - np.exp(-ka * t))

    _, cov = scipy.optimize.curve_fit(
        closed_form, *(subjects[0][k] for k in ("time", "conc")), expected
    )
    assert_allclose(flat(fit.stderr), np.sqrt(np.diagonal(cov)), rtol=1e-4)
    series[3] = kj.Data(series[3].y[:8], t=series[3].t[:8], params=series[3].params)
    everyone = kj.least_squares(model, series, per_series=names)
    assert everyone.converged and everyone.observations == 129
    assert_allclose([everyone.values[name][0] for name in names], expected, atol=1e-5)


def test_an_integer_is_not_left_out_in_silence():
    with pytest.warns(UserWarning, match=r"\['level'\] hold integers"):
        assert kj.least_squares(straight(level=1), points(), max_steps=0).names == ("slope",)


def test_an_output_that_is_not_finite_names_its_row():
    model = curve(lambda t, x, u, p: jnp.sqrt(p["end"] - t), end=TIMES[9] + 0.01)
    with pytest.raises(kj.EstimationError, match="UPDATE_NOT_FINITE at row 10"):
        kj.least_squares(model, points())
