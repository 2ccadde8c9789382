"""Backtests, against `kj.forecast` from each origin and scores that are worked out apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import kalmanjax as kj
from benchmarks import forecasts
from benchmarks.grid.methods import METHODS

KEY = jax.random.key(0)
Y = np.array([1.0, 2.5, np.nan, 2.0, 3.5, 3.0, 4.5, 4.0])


def same(t, x, u, p):
    return x


def rate(t, x, u, p):
    return jnp.exp(x)


def pushed(t, x, u, p):
    return -0.3 * x + p["a"] * u


WALK = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 0.5, 1.0, kj.Gaussian(0.0, 4.0))
DRIVEN = kj.Model(kj.ODE(pushed), same, 0.2, 0.5, kj.Gaussian(0.0, 1.0), {"a": 1.0}, states=("x0",))
UNEVEN = kj.Data(Y, [0, 0.5, 2, 2.2, 3, 5, 5.5, 7], np.cos(np.arange(8)))


def check_equals_forecasts(model, data, method, origins, steps=3):
    found = kj.backtest(model, data, method, steps=steps, key=KEY)
    assert found.mean.shape == (len(data), steps, data.y.shape[1])
    for i in origins:
        later = slice(i + 1, i + 1 + steps)
        u = data.u[later] if data.u.size else None
        own = kj.forecast(model, data[: i + 1], method, t=data.t[later], u=u, key=KEY)
        assert_allclose(found.mean[i, : len(own.t)], own.output_mean, rtol=1e-7)
        if own.has_covariance:
            assert_allclose(found.std[i, : len(own.t)], own.output_std, rtol=1e-7)
            assert_allclose(
                np.array(found.interval())[:, i, : len(own.t)], own.output_interval(), 1e-7
            )
    is_past = np.add.outer(np.arange(len(data)), np.arange(steps)) + 1 >= len(data)
    assert_array_equal(np.isnan(found.mean).any(axis=2), is_past)


@pytest.mark.thorough
def test_it_equals_a_forecast_from_every_origin(both_paths):
    check_equals_forecasts(DRIVEN, UNEVEN, kj.EKF(), range(7))


WHOLE = ("IteratedSmoother", "Repeated", "Jackknife")
QUICK = ("UKF", "ParticleFilter", "Joint", "Parallel")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK))
        for x in METHODS
        if x not in (*WHOLE, "EnsembleUnknownInput")  # That cannot forecast.
    ],
)
def test_every_method(name):
    step = kj.Linear(0.9, lambda t, u, p: p["a"] * jnp.ones((1, 1)))
    model = DRIVEN.replace(dynamics=step, observation=kj.Linear(1.0))
    data = kj.Data(np.nan_to_num(Y, nan=2.0), u=2 + UNEVEN.u)
    check_equals_forecasts(model, data, METHODS[name], [3])


@pytest.mark.parametrize("name", WHOLE)
def test_a_method_that_sees_the_future_is_refused(name):
    with pytest.raises(TypeError, match="their own future"):
        kj.backtest(DRIVEN, UNEVEN, METHODS[name], key=KEY)


@pytest.mark.thorough
def test_doses_before_and_between_the_rows():
    doses = kj.Doses([-1.0, 2.1, 5.0], 3.0, into="x0")
    check_equals_forecasts(DRIVEN, kj.Data(Y, UNEVEN.t, UNEVEN.u, doses=doses), None, [0, 3])


def test_steps_are_rows_whatever_the_period():
    model = WALK.replace(dynamics=kj.Discrete(same, period=1.0))
    check_equals_forecasts(model, kj.Data(Y, [0, 1, 4, 5, 6, 9, 10, 11]), None, [1])


def test_the_table_by_hand():
    found, filtered = kj.backtest(WALK, kj.Data(Y), steps=2), kj.filter(WALK, kj.Data(Y))
    table, latest = found.to_dataframe(level=0.5), np.where(np.isnan(Y), 2.5, Y)
    for step in (1, 2):
        seen = ~np.isnan(Y[step:])
        error, plain = (Y[step:] - x[:-step] for x in (filtered.mean[:, 0], latest))
        error, plain = error[seen], plain[seen]
        std = np.sqrt(filtered.cov[:-step, 0, 0] + 0.5 * step + 1)[seen]
        z, spread = error / std, np.r_[plain, -plain]
        crps = std * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        expected = {
            "count": seen.sum(),
            "rmse": np.sqrt(np.mean(error**2)),
            "crps": float(crps.mean()),
            "log_score": stats.norm(0, std).logpdf(error).mean(),
            "coverage": np.mean(np.abs(z) < stats.norm.ppf(0.75)),
            "no_change_rmse": np.sqrt(np.mean(plain**2)),
            "no_change_crps": np.abs(spread - plain[:, None]).mean()
            - np.abs(spread - spread[:, None]).mean() / 2,
        }
        assert table.loc[step, "y0"].to_dict() == pytest.approx(expected, rel=1e-6)


def known(observation, value, R=None, variance=0.0, **more):
    """Every forecast is the same."""
    prior = kj.Gaussian(value, 0.0)
    return kj.Model(
        kj.Discrete(lambda t, x, u, p: 0 * x + value), observation, variance, R, prior, **more
    )


@pytest.mark.thorough
@pytest.mark.parametrize("mean", [0.3, 6.0, 80.0, 5000.0])
def test_scores_of_counts(mean):
    law = stats.nbinom(3, 3 / (3 + mean))
    y = np.r_[0, 0, law.ppf([0.3, 0.9]), 12 * np.ceil(mean)]
    found = kj.backtest(known(rate, np.log(mean), family=kj.NegativeBinomial(3.0)), kj.Data(y))
    grid = np.arange(30 * np.ceil(mean) + 30)
    crps = ((law.cdf(grid) - (grid >= y[1:, None])) ** 2).sum(axis=1)
    assert_allclose(found.crps[:-1, 0, 0], crps, rtol=2e-3)
    # JAX's betaln is itself off by 3e-7.
    assert_allclose(found.log_score[:-1, 0, 0], law.logpmf(y[1:]), rtol=0, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "law"),
    [
        (known(same, 2.0, 4.0, family=kj.StudentT(2.5)), stats.t(2.5, 2, 2)),
        (known(same, 2.0, 0.0, 0.49, states=("a",), log_states=("a",)), stats.lognorm(0.7, 0, 2)),
        (
            known(lambda t, x, u, p: {"a": x[0]}, 2.0, 0.49, outputs=kj.States(a=kj.Positive())),
            stats.lognorm(0.7, 0, 2),
        ),
    ],
    ids=["heavy tails", "log state", "positive output"],
)
def test_scores_of_other_distributions(model, law):
    def crps(y):
        below = integrate.quad(lambda x: law.cdf(x) ** 2, law.support()[0], y)[0]
        return below + integrate.quad(lambda x: law.sf(x) ** 2, y, np.inf)[0]

    y = np.array([2.0, 0.2, 2.5, 40.0])
    found = kj.backtest(model, kj.Data(y))
    assert_allclose(found.crps[:-1, 0, 0], list(map(crps, y[1:])), rtol=1e-3)
    assert_allclose(found.log_score[:-1, 0, 0], law.logpdf(y[1:]), rtol=1e-6)
    assert_allclose(found.error[:-1, 0, 0], y[1:] - 2)


def test_one_step_ahead_is_the_likelihood_with_limits_and_reported_variances():
    more = {"censored": [0, 0, 0, -1, 0, 1, 0, 0], "variance": np.arange(8.0)}
    found = kj.backtest(WALK, data := kj.Data(Y, **more))
    expected = np.where(np.isnan(Y), np.nan, kj.filter(WALK, data).row_log_likelihood)[1:]
    assert_allclose(found.log_score[:-1, 0, 0], expected)
    assert found.to_dataframe()["count"].tolist() == [4] and "Censored" in found.summary()


@pytest.mark.thorough
def test_angles_and_rotations_are_scored_by_the_step_between():
    compass = WALK.replace(outputs=("heading",), periodic={"heading": 360}, Q=0.0)
    found = kj.backtest(compass.replace(prior=kj.Gaussian(0.0, 0.0)), kj.Data([1.0, 359.0, 1.0]))
    assert_allclose(found.to_dataframe()[["rmse", "no_change_rmse", "coverage"]], [[1, 2, 1]])
    spaces = dict.fromkeys(("states", "outputs"), kj.States(q=kj.SO3()))
    prior = kj.Gaussian({"q": [1.0, 0, 0, 0]}, 0.0)
    turns = np.array([[0.0, 0, 0], [0.1, 0, 0], [0, 0, -0.5]])
    data = kj.Data(jax.vmap(kj.SO3.exp)(turns))
    found = kj.backtest(kj.Model(kj.Discrete(same), same, 0.0, 0.01, prior, **spaces), data)
    assert_allclose(found.error[:2, 0], turns[1:], atol=1e-12)
    assert_allclose(found.to_dataframe()["coverage"], [1, 1, 0.5])
    assert len(kj.plot.backtest(found).axes) == 3


def test_a_diffuse_forecast_is_not_scored():
    found = kj.backtest(WALK.replace(prior=kj.Gaussian(0.0, np.inf)), kj.Data([np.nan, 1, 2, 4.0]))
    table = found.to_dataframe()
    assert table["count"].tolist() == [2] and np.isfinite(table).all(axis=None)


@pytest.fixture(scope="module")
def nile():
    data = kj.catalog.nile_data()
    return data, kj.fit(WALK.replace(Q=1e3, R=1e4, prior=kj.Gaussian(0.0, 1e7)), data[:60])


def test_it_says_when_it_scores_fitted_rows(nile, tmp_path):
    data, fit = nile
    fit.save(tmp_path / "fit.json")
    for own in (fit, kj.load_fit(tmp_path / "fit.json", WALK.replace(prior=fit.model.prior))):
        whole, later = kj.backtest(own.model, data), kj.backtest(own, data)
        assert "59 of the 99 forecasts" in whole.summary() and "start=60" in whole.summary()
        assert later.start == 60 and not later.notes and np.isnan(later.mean[:59]).all()
        assert_array_equal(later.mean[59:], whole.mean[59:])
        assert later.to_dataframe()["count"].tolist() == [40]
    assert "Fit to fewer rows" in kj.backtest(fit, data[20:50]).summary()
    assert not kj.backtest(fit.model, kj.Data(data.y + 1, data.t)).notes
    revised = kj.Data(data.y + (np.arange(100) % 10 == 9)[:, None], data.t)
    assert kj.backtest(fit, revised).start == 60
    assert "cannot tell which rows" in kj.backtest(own, revised).summary()


def test_a_list_gives_a_list():
    series = [kj.Data(Y), kj.Data(Y[:5])]
    for found, one in zip(kj.backtest(WALK, series, steps=2), series, strict=True):
        assert_allclose(found.to_dataframe(), kj.backtest(WALK, one, steps=2).to_dataframe())


def test_it_is_pure():
    def score(Q):
        return jnp.nansum(kj.backtest(WALK.replace(Q=Q), kj.Data(Y), steps=2).log_score[:, 0])

    def likelihood(Q):
        return kj.filter(WALK.replace(Q=Q), kj.Data(Y)).row_log_likelihood[1:].sum()

    each = jnp.array([0.3, 2.0])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(each) for f in (score, likelihood))
    assert_allclose(found, expected)


def test_a_forecast_that_fails():
    model = WALK.replace(dynamics=kj.Discrete(lambda t, x, u, p: jnp.sqrt(x) - 1), R=1e-6)
    data = kj.Data([16.0, 16, 0.5, 16, 16, 16])
    with pytest.raises(kj.EstimationError, match=r"(?s)at row 4.*forecast from row 2"):
        kj.backtest(model, data, steps=2)
    found = kj.backtest(model, data, steps=2, throw=False)
    assert not found.ok and found.status == 0 and "1 forecasts failed" in found.summary()
    assert found.to_dataframe()["count"].tolist() == [5, 3]


@pytest.mark.parametrize("how", [{"steps": 0}, {"steps": 8}, {"start": 8}, {"start": 0}])
def test_impossible_requests(how):
    with pytest.raises(ValueError, match=next(iter(how))):
        kj.backtest(WALK, kj.Data(Y), **how)


@pytest.mark.thorough
def test_the_intervals_of_an_epidemic_cover_as_they_claim():
    series = [kj.Data(y) for y in forecasts.epidemics(40)]
    found = forecasts.coverage(kj.backtest(forecasts.seir_model(), series, steps=4))
    for level, (covered, claimed, error) in found.items():
        assert np.all(np.abs(covered - claimed) < 3 * error) and np.all(error < 0.02)
        assert np.all((level <= claimed) & (claimed < level + 0.04))
