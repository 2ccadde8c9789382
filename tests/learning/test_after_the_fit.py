"""Derived values, comparisons, and fits that are awkward to judge."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kalmanjax as kj
from tests.learning.systems import (
    DESIGN,
    TIMES,
    compilations,
    curve,
    level,
    points,
    product,
    regression,
    straight,
)

COEFFICIENTS, SQUARES, INVERSE = regression(points())
KEY = jax.random.key(0)


def test_a_derived_curve_has_the_regressions_band():
    fit = kj.least_squares(straight(), points())
    line = fit.derive(lambda v: v["slope"] * TIMES + v["level"])
    errors = np.sqrt(SQUARES / 28 * np.einsum("ij,jk,ik->i", DESIGN, INVERSE, DESIGN))
    assert_allclose(line.stderr, errors, rtol=1e-5)
    assert_allclose(
        line.interval(0.9), stats.t.interval(0.9, 28, DESIGN @ COEFFICIENTS, errors), atol=1e-5
    )
    root = fit.derive(lambda v: {"root": -v["level"] / v["slope"]})
    slopes = np.array([COEFFICIENTS[1] / COEFFICIENTS[0] ** 2, -1 / COEFFICIENTS[0]])
    assert_allclose(root.stderr["root"] ** 2, SQUARES / 28 * slopes @ INVERSE @ slopes, rtol=1e-4)
    with pytest.raises(TypeError, match="must return numbers"):
        fit.derive(lambda v: "fast")


def test_a_product_has_an_error_where_its_factors_have_none():
    fit = kj.fit(curve(product, a=1.0, b=3.0, c=0.0), points())
    both, one = fit.derive(lambda v: v["a"] * v["b"]), fit.derive(lambda v: v["a"])
    assert_allclose(both.stderr, np.sqrt(SQUARES / 30 * INVERSE[0, 0]), rtol=1e-3)
    assert np.isnan(one.stderr) and "leave open" in one.summary()


def test_nested_fits_get_the_likelihood_ratio_test():
    data = points(level=-0.3)
    fits = {
        "origin": kj.fit(straight(level=0.0), data, free=["slope", "R"]),
        "line": kj.fit(straight(), data),
        "held": kj.fit(straight(), data, free=["level", "R"]),
    }
    table, y = kj.compare(fits), np.asarray(data.y)[:, 0]
    ratio = 30 * np.log(np.linalg.lstsq(DESIGN[:, :1], y)[1][0] / regression(data)[1])
    assert list(table) == ["log_likelihood", "parameters", "aic", "bic", "p"]
    assert table["parameters"].tolist() == [2, 3, 2]
    assert_allclose(table["p"], [np.nan, stats.chi2.sf(ratio, 1), np.nan], rtol=1e-4)
    with pytest.raises(ValueError, match="different data"):
        kj.compare({"a": fits["line"], "b": kj.fit(straight(), points(1))})


def test_an_added_variance_halves_the_p_value():
    data = kj.catalog.nile_data()
    still, walking = kj.fit(level(Q=0.0), data), kj.fit(level(), data)
    ratio = 2 * (walking.log_likelihood - still.log_likelihood)
    table = kj.compare({"still": still, "walking": walking})
    assert_allclose(table["p"]["walking"], stats.chi2.sf(ratio, 1) / 2)


def _two_states(t, x, u, p):
    return x[0] + x[1] * u


@pytest.mark.parametrize("unit", [1, 1000])
def test_diffuse_states_count_and_their_units_do_not(unit, tmp_path):
    prior = kj.Gaussian(np.zeros(2), np.inf)
    model = kj.Model(kj.Linear(np.eye(2)), _two_states, 0.0, 1.0, prior)
    fit = kj.fit(model, kj.Data(points().y, u=unit * TIMES))
    variance = SQUARES / 28
    best = -15 * np.log(2 * np.pi * variance) - 14
    assert_allclose([fit.aic, fit.bic], [6 - 2 * best, 3 * np.log(30) - 2 * best], atol=1e-4)
    fit.save(tmp_path / "fit.json")
    assert_allclose(kj.load_fit(tmp_path / "fit.json", model).aic, fit.aic)


def _subjects(seed, bend=0.0):
    generator, t = np.random.default_rng(seed), np.arange(8.0)
    lines = generator.normal(size=(46, 2)) @ [t, 1 + 0 * t] + bend * t**2
    return [kj.Data(y, t=t) for y in lines + 0.3 * generator.normal(size=lines.shape)]


def test_intervals_allow_for_many_unknowns(tmp_path):
    series = _subjects(0)
    fit = kj.fit(straight(), series, per_series=["slope", "level"])
    y = np.hstack([one.y for one in series])
    (slopes, _), squares, *_ = np.polyfit(np.arange(8.0), y, 1, full=True)
    squares, spare = squares.sum(), 46 * 6
    assert_allclose(fit.values["R"], squares / 368, rtol=1e-4)
    assert f"R = {squares / spare:.4g}" in " ".join(fit.notes)
    fit.save(tmp_path / "fit.json")
    for each in (fit, kj.load_fit(tmp_path / "fit.json", straight())):
        lower, upper = each.interval()
        exact = squares / np.array(stats.chi2.interval(0.95, spare))[::-1]
        assert_allclose([lower["R"], upper["R"]], exact, rtol=0.005)
        exact = stats.t.interval(0.95, spare, slopes, np.sqrt(squares / spare / 42))
        assert_allclose([lower["slope"], upper["slope"]], exact, atol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fitter", "runs"), [(kj.fit, 4), pytest.param(kj.least_squares, 4, marks=pytest.mark.slow)]
)
def test_diagnose_allows_for_many_unknowns(fitter, runs):
    def checked(series):
        return kj.diagnose(fitter(straight(), series, per_series=["slope", "level"]).models, series)

    right = [checked(_subjects(seed)) for seed in range(runs)]
    # Two false alarms in four have a chance of 1.4%.
    assert sum(not each.ok for each in right) < 2 and "used up 92" in right[0].summary()
    assert_allclose(np.mean(right[0].standardised ** 2), 1, atol=0.06)
    assert not checked(_subjects(0, bend=0.08)).checks["whiteness"].ok


def test_a_fitted_model_is_like_any_other_to_jax():
    fit = kj.fit(model := straight(), points())
    assert jax.tree.structure(fit.model) == jax.tree.structure(model)
    with compilations() as compiled:
        kj.fit(fit.model, points())
    assert not compiled


def _decay(t, x, u, p):
    return p["start"] * jnp.exp(-p["rate"] * t)


def test_a_subject_whose_late_values_are_censored_costs_the_others_nothing():
    t, generator = np.arange(8.0), np.random.default_rng(0)
    y = 10 * np.exp(-np.outer([0.2, 0.3, 0.25, 0.35, 9.0], t)) + 0.1 * generator.normal(size=(5, 8))
    series = [kj.Data(np.maximum(one, 0.5), t=t, censored=-1 * (one < 0.5)) for one in y]
    model = curve(_decay, 0.1, start=8.0, rate=kj.Param(0.5, lower=0))
    fit = kj.fit(model, series, per_series=["rate"])
    assert fit.converged and fit.wandered == ("rate@4",) and "rate@4 wandered off" in fit.summary()
    others = kj.fit(model, series[:4], per_series=["rate"])
    assert_allclose(fit.stderr["rate"], [*others.stderr["rate"], np.nan], rtol=0.1)
    limits = fit.profile("rate@4")
    assert 2.5 < limits.lower < 4.5 and limits.upper == np.inf


@pytest.mark.slow
def test_a_particle_fit_has_intervals():
    data, model = kj.catalog.nile_data(), level().replace(prior=kj.Gaussian(1100.0, 1e4))
    exact, rough = kj.fit(model, data), kj.fit(model, data, kj.ParticleFilter(1000), key=KEY)
    assert np.isnan(rough.interval()[0]["R"]) and "fit.profile" in rough.summary()
    found, expected = rough.profile("R"), exact.profile("R")
    assert_allclose([found.lower, found.upper], [expected.lower, expected.upper], rtol=0.2)
    assert 0.4 < rough.bootstrap(12, key=KEY).stderr["R"] / exact.stderr["R"] < 2.5


@jax.custom_vjp
def _doubled(x):
    return 2 * x


_doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))


def _reverse_only(t, x, u, p):
    return _doubled(p["half"]) * t + p["level"]


@pytest.mark.slow
def test_a_model_with_only_reverse_derivatives_is_fitted():
    fit = kj.fit(curve(_reverse_only, half=3.0, level=1.0), points())
    assert fit.converged
    assert_allclose(2 * fit.values["half"], COEFFICIENTS[0], rtol=1e-6)
    assert_allclose(2 * fit.stderr["half"], np.sqrt(SQUARES / 30 * INVERSE[0, 0]), rtol=1e-3)


def _fed(t, x, u, p):
    return 0.7 * x + p["inflow"]


@pytest.mark.slow
def test_the_restricted_likelihood_finds_process_noise_that_many_unknowns_hide():
    generator, lags = np.random.default_rng(0), np.subtract.outer(*[np.arange(8)] * 2)
    response = np.tril(0.7**lags)
    design = response[:, 1:].sum(axis=1, keepdims=True)

    def cov(Q, R):
        return response @ np.diag([0.3, *[Q] * 7]) @ response.T + R * np.eye(8)

    y = generator.multivariate_normal(np.zeros(8), cov(0.1, 0.2), 40).T
    y += design * generator.normal(size=40)

    def restricted(variances):
        weights = np.linalg.inv(cov(*variances))
        information = design.T @ weights @ design
        left = y - design @ (design.T @ weights @ y) / information
        volumes = np.log(information.item()) - np.linalg.slogdet(weights)[1]
        return np.sum(left * (weights @ left)) + 40 * volumes

    best = optimize.minimize(restricted, [0.1, 0.2], bounds=[(1e-9, None)] * 2, tol=1e-13).x
    model = kj.Model(
        kj.Discrete(_fed), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 0.3), {"inflow": 0.0}
    )
    fit = kj.fit(model, list(map(kj.Data, y.T)), per_series=["inflow"])
    assert fit.values["Q"] < 0.7 * best[0]
    found = re.search(r"Q = (\S+) and R = (\S+),", " ".join(fit.notes))
    assert_allclose(list(map(float, found.groups())), best, rtol=0.005)
