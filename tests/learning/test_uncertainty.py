"""Intervals and forecasts, against the closed forms of linear regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import kalmanjax as kj
from benchmarks.coverage import coverage, studies
from tests.learning.systems import (
    TIMES,
    compilations,
    curve,
    flat,
    level,
    pair,
    points,
    product,
    regression,
    straight,
)

COEFFICIENTS, SQUARES, INVERSE = regression(points())
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def likelihood():
    return kj.fit(straight(), points())


@pytest.fixture(scope="module")
def squares():
    return kj.least_squares(straight(), points())


def test_least_squares_gives_students_interval_both_ways(squares):
    exact = stats.t.interval(0.9, 28, COEFFICIENTS[0], np.sqrt(SQUARES / 28 * INVERSE[0, 0]))
    profile = squares.profile("slope", 0.9)
    assert_allclose([end["slope"] for end in squares.interval(0.9)], exact)
    assert_allclose([profile.lower, profile.upper], exact, rtol=1e-5)


def test_the_profile_of_a_variance(likelihood):
    def exact(R):
        return -15 * np.log(2 * np.pi * R) - SQUARES / (2 * R)

    with compilations() as compiled:
        profile, best = likelihood.profile("R"), SQUARES / 30
    assert "jit(sensitivities)" not in compiled
    assert_allclose(profile.log_likelihood, exact(profile.values), atol=1e-6)
    cut = exact(best) - stats.chi2.ppf(0.95, 1) / 2
    ends = [optimize.brentq(lambda R: exact(R) - cut, best, far) for far in (0.01, 9)]
    assert_allclose([profile.lower, profile.upper], ends, rtol=1e-4)
    # An even interval would miss these by over 10%.
    assert_allclose([end["R"] for end in likelihood.interval()], ends, rtol=0.01)
    assert "R: 95% profile interval" in repr(profile)
    assert kj.plot.profile(profile).axes[0].get_xlabel() == "R"


def test_the_profile_of_an_estimate_at_its_bound():
    fit = kj.fit(straight(0.25, 2.0, kj.Param(1.0, lower=0)), points(), free=["level"])
    mean, profile = np.mean(points().y[:, 0] - 2 * TIMES), fit.profile("level")
    assert fit.at_bound == ("level",) and profile.lower == 0
    reach = np.sqrt(mean**2 + stats.chi2.ppf(0.95, 1) * 0.25 / 30)
    assert_allclose(profile.upper, mean + reach, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [kj.fit, kj.least_squares])
def test_float32(method):
    def figures():
        fit = method(straight(), points())
        profile, forecast = fit.profile("slope"), fit.forecast(points(), t=[9.0])
        assert fit.bootstrap(20, key=KEY).failed == 0 and not profile.notes
        return [profile.lower, profile.upper, forecast.output_std.item()]

    with jax.enable_x64(False):
        single = figures()
    assert_allclose(single, figures(), rtol=3e-3)


def test_the_profile_of_the_only_unknown():
    profile = kj.fit(straight(0.25, 2.0), points(), free=["level"]).profile("level")
    exact = stats.norm.interval(0.95, np.mean(points().y[:, 0] - 2 * TIMES), 0.5 / 30**0.5)
    assert_allclose([profile.lower, profile.upper], exact, rtol=1e-5)


@pytest.mark.parametrize("method", [kj.fit, kj.least_squares])
def test_a_ridge_has_no_limits_no_bootstrap_and_no_forecast(method):
    fit = method(curve(product, a=kj.Param(1.0, lower=0), b=3.0, c=0.0), points())
    profile = fit.profile("a")
    assert (profile.lower, profile.upper) == (0, np.inf)
    assert_allclose(profile.log_likelihood, fit.log_likelihood, atol=1e-3)
    errors = fit.bootstrap(5, key=KEY).stderr
    assert np.isnan(errors["a"]) and errors["c"] > 0
    with pytest.raises(ValueError, match="do not determine a and b"):
        fit.forecast(points(), t=[6.0])


def test_the_bootstrap_of_least_squares_is_normal(squares):
    squares.bootstrap(2, key=KEY)
    with compilations() as compiled:
        found = squares.bootstrap(200, key=KEY)
    assert not compiled and found.failed == 0 and found.names == ("slope", "level")
    error = np.sqrt(SQUARES / 28 * INVERSE[0, 0])
    assert stats.kstest(found.samples[:, 0], stats.norm(COEFFICIENTS[0], error).cdf).pvalue > 0.001
    assert_allclose(found.stderr["slope"], error, rtol=0.15)
    inside = (found.lower["slope"] < found.samples[:, 0]) & (
        found.samples[:, 0] < found.upper["slope"]
    )
    assert inside.sum() == 190 and "from 200 data sets" in repr(found)


def test_the_bootstrap_keeps_the_gaps_and_lengths_of_several_series():
    y = np.array(points().y)
    y[5:20] = np.nan
    fit = kj.fit(straight(), [kj.Data(y, t=TIMES), kj.Data(points(1).y[:5], t=TIMES[:5])])
    chi2 = 20 * fit.bootstrap(80, key=KEY).samples[:, 2] / fit.values["R"]
    assert stats.kstest(chi2, stats.chi2(18).cdf).pvalue > 0.001


def test_the_bootstrap_starts_a_diffuse_state_where_the_data_does():
    fit = kj.fit(level(variance=np.inf), kj.catalog.nile_data())
    found = fit.bootstrap(40, key=KEY)
    assert found.failed == 0
    assert_allclose(found.stderr["R"], fit.stderr["R"], rtol=0.35)


@pytest.mark.parametrize(("name", "spare"), [("likelihood", 30), ("squares", 28)])
def test_a_forecast_has_the_variance_of_a_regressions_prediction(name, spare, request, tmp_path):
    request.getfixturevalue(name).save(tmp_path / "fit.json")
    loaded, future = kj.load_fit(tmp_path / "fit.json", straight()), np.array([[6.0, 1], [50, 1]])
    forecast = loaded.forecast(points(), t=future[:, 0])
    variance = SQUARES / spare * (1 + np.diagonal(future @ INVERSE @ future.T))
    assert_allclose(forecast.output_mean[:, 0], future @ COEFFICIENTS, rtol=1e-6)
    assert_allclose(forecast.output_std[:, 0] ** 2, variance, rtol=1e-3)
    with pytest.raises(ValueError, match="saved fit does not hold"):
        loaded.profile("slope")


def growth(t, x, u, p):
    return x * jnp.exp(p["rate"])


def test_a_forecast_of_a_log_state_for_one_of_several_series():
    prior, steps = kj.Gaussian(1.0, 0.0), np.arange(10)
    model = kj.Model(
        kj.Discrete(growth),
        lambda t, x, u, p: jnp.log(x),
        0.0,
        0.01,
        prior,
        {"rate": 0.1},
        log_states=["x0"],
    )
    series = [kj.Data(0.2 * steps), kj.Data(-0.3 * steps)]
    fit = kj.fit(model, series, free=[], per_series=["rate"])
    forecast, ahead = fit.forecast(series[1], t=[10, 11], series=1), np.array([[10], [11]])
    reach = stats.norm.ppf(0.975) * ahead * 0.1 / np.linalg.norm(steps)
    assert_allclose(np.log(forecast.interval()), [-0.3 * ahead - reach, -0.3 * ahead + reach], 1e-5)
    with pytest.raises(ValueError, match="series names None"):
        fit.forecast(series[1], t=[10, 11])


def test_a_full_covariance_stays_one_in_a_forecast():
    y = np.random.default_rng(0).multivariate_normal([1, 2], [[1, 0.99], [0.99, 1]], 8)
    fit = kj.fit(pair(np.eye(2)), kj.Data(y), free=["mean", "R"])
    forecast = fit.forecast(kj.Data(y), t=[8])
    assert_allclose(forecast.innovation_cov[0], np.cov(y.T, bias=True) * 9 / 8, rtol=0.03)
    with pytest.raises(ValueError, match="off the diagonal"):
        fit.profile("R[r,l]")


def test_the_bootstrap_takes_coloured_noise():
    model = level(0.0, 1.0).replace(coloured=kj.Coloured(1.0, time=3.0, output="y0"))
    fit = kj.fit(model, points(slope=0.0), free=["R"])
    assert fit.bootstrap(3, key=KEY).failed == 0


def test_the_bootstrap_reports_a_failure_to_find_the_first_state():
    # The UKF needs no slope of the root at zero, but the EKF that finds the first state does.
    model = level(0.0, 1.0).replace(
        observation=lambda t, x, u, p: x + jnp.sqrt(jnp.abs(x)), prior=kj.Gaussian(0.0, 1.0)
    )
    fit = kj.fit(model, points(slope=0.0), kj.UKF(), free=["R"])
    with pytest.raises(kj.EstimationError, match="row 0"):
        fit.bootstrap(3, key=KEY)


def test_least_squares_forecasts_without_any_noise_in_the_states(squares):
    noisy = straight().replace(
        Q=1.0, cross_cov=0.5, coloured=kj.Coloured(9.0, time=3.0, output="y0")
    )
    fits = kj.least_squares(noisy, points()), squares
    actual, expected = (fit.forecast(points(), t=[6.0], draws=4) for fit in fits)
    assert_allclose(actual.output_mean, expected.output_mean)
    assert_allclose(actual.output_std, expected.output_std)


def test_mistakes_are_named(likelihood):
    with pytest.raises(ValueError, match="Did you mean 'slope'"):
        likelihood.profile("slop")
    with pytest.raises(ValueError, match="between 0 and 1"):
        likelihood.interval(95)
    with pytest.raises(ValueError, match="key="):
        likelihood.bootstrap()
    assert np.isnan(flat(likelihood.interval()[0])[2])


@pytest.mark.slow
@pytest.mark.parametrize("study", ["linear", "pendulum"])
def test_the_intervals_cover_the_truth(study):
    shares, converged = coverage(*studies()[study])
    assert converged == 200 and all(0.92 <= share <= 0.98 for share in shares.values())
