"""Posteriors, against closed forms, a grid and Stan's reference."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanjax as kj
from benchmarks import posterior as pelts
from kalmanjax.learning.posterior import chains, convergence
from tests.learning.systems import curve, level, product, straight

KEY = jax.random.key(0)
T = np.arange(12.0)
LINE = kj.Data(1 + 0.5 * T + np.random.default_rng(0).normal(size=12), T)


def check_matches(found, name, law):
    """Within four Monte Carlo errors, in the shares below three quantiles."""
    row, draws = found.names.index(name), found._table[..., found.names.index(name)]
    size = min(found._mixing.ess_bulk[row], found._mixing.ess_tail[row])
    assert size > 400
    for share in (0.05, 0.5, 0.95):
        assert abs(np.mean(draws < law.ppf(share)) - share) < 4 * np.sqrt(
            share * (1 - share) / size
        )


@pytest.fixture(scope="module")
def regression():
    """With priors that are flat in the coefficients and the variance, `n - 4` degrees are left."""
    design = np.c_[T, np.ones(12)]
    best, squares = np.linalg.lstsq(design, LINE.y[:, 0])[:2]

    def law_of(weights, noise=0):
        spread = noise + weights @ np.linalg.solve(design.T @ design, weights)
        return stats.t(8, weights @ best, np.sqrt(spread * squares[0] / 8))

    return kj.sample_posterior(straight(), LINE, key=KEY, draws=2000), law_of, squares[0]


@pytest.mark.thorough
def test_no_prior_is_flat_in_the_users_units(regression):
    found, law_of, squares = regression
    check_matches(found, "slope", law_of(np.array([1, 0])))
    check_matches(found, "R", stats.invgamma(4, scale=squares / 2))
    assert found.converged and found.samples["R"].shape == (4, 2000)
    assert "No prior was given for slope, level and R" in found.summary()
    lower, upper = found.interval(0.9)
    assert_allclose([lower["R"], upper["R"]], np.quantile(found.samples["R"], [0.05, 0.95]))
    assert found.to_dataframe(0.9).loc["R", "upper"] == upper["R"]


@pytest.mark.thorough
def test_forecasts_and_smoothed_outputs_carry_the_parameters(regression):
    found, law_of, _ = regression
    future, law = found.forecast(t=[40.0], draws=2000), law_of(np.array([40, 1]), noise=1)
    assert_allclose(law.cdf(np.squeeze(future.output_interval(0.9))), [0.05, 0.95], atol=0.02)
    smoothed, law = found.smooth(draws=1000), law_of(np.array([0, 1]), noise=1)
    assert_allclose(smoothed.output_std[0], law.std(), rtol=0.06)


def test_arviz_agrees_on_the_diagnostics(regression):
    import arviz

    found = regression[0]
    held = found.to_arviz()
    assert held.sample_stats["diverging"].shape == (4, 2000)
    for column, measure in (("r_hat", arviz.rhat), ("ess_bulk", arviz.ess)):
        assert_allclose(found.to_dataframe().loc["R", column], float(measure(held)["R"]), 0.02)


def test_the_same_key_gives_the_same_draws_and_few_do_not_converge():
    first, again = (kj.sample_posterior(straight(), LINE, key=KEY, draws=30) for _ in range(2))
    assert_array_equal(first.samples["R"], again.samples["R"])
    assert not first.converged and "Raise draws" in first.summary()


@pytest.mark.thorough
def test_priors_and_bounds_keep_their_meaning():
    """Three successes in ten, and a mean whose likelihood peaks outside its bound."""

    def beta(x):
        return jax.scipy.stats.beta.logpdf(x, 2.0, 5.0)

    chance = kj.LogDensity(lambda y, p, *_: jax.scipy.stats.binom.logpmf(y, 10, p), link="logit")
    params = {
        "chance": kj.Param(0.5, 0, 1, beta),
        "mean": kj.Param(1.0, 0, None, kj.Gaussian(0.0, 1.0)),
    }
    model = curve(lambda t, x, u, p: jnp.array([p["chance"], p["mean"]]), **params)
    model = model.replace(outputs=("k", "y"), family={"k": chance})
    found = kj.sample_posterior(model, kj.Data([[3.0, -2.0]]), free=list(params), key=KEY)
    assert found.fit.at_bound == ("mean",) and "No prior" not in found.summary()
    check_matches(found, "chance", stats.beta(5, 12))
    check_matches(found, "mean", stats.truncnorm(2**0.5, np.inf, -1, 0.5**0.5))


@pytest.mark.thorough
def test_a_covariance_matrix_is_inverse_wishart():
    y = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 2]], 15)
    model = curve(lambda t, x, u, p: jnp.zeros(2), R=np.eye(2))
    found = kj.sample_posterior(model, kj.Data(y), free=["R"], key=KEY)
    assert found.samples["R"].shape == (4, 1000, 2, 2)
    # The whole has 15 - 3 degrees of freedom, and an entry of its diagonal one fewer.
    check_matches(found, "R[1,1]", stats.invgamma(11 / 2, scale=y[:, 1] @ y[:, 1] / 2))
    assert_allclose(found.samples["R"].mean(axis=(0, 1)), y.T @ y / 9, rtol=0.06)


@pytest.mark.thorough
def test_the_nile_on_a_grid():
    model, data = level(), kj.catalog.nile_data()
    found = kj.sample_posterior(model, data, key=KEY)
    grid = np.exp(np.meshgrid(np.linspace(3, 11, 60), np.linspace(8, 11, 40))).reshape(2, -1)
    each = jax.vmap(lambda Q, R: kj.smooth(model.replace(Q=Q, R=R), data))(*grid)
    weights = jax.nn.softmax(each.log_likelihood + np.log(grid).sum(axis=0))
    for name, values in zip("QR", np.log(grid), strict=True):
        mean, drawn = weights @ values, np.log(found.samples[name])
        std = np.sqrt(weights @ (values - mean) ** 2)
        assert_allclose([(drawn.mean() - mean) / std, drawn.std() / std], [0, 1], atol=0.1)
    means, smoothed = each.mean[..., 0], found.smooth()
    variance = weights @ (each.cov[..., 0, 0] + (means - weights @ means) ** 2)
    assert_allclose(smoothed.std[:, 0], np.sqrt(variance), rtol=0.05)


@pytest.mark.thorough
def test_the_pelts_match_stan(measurements):
    found = kj.sample_posterior(pelts.pelts_model(), pelts.pelts(measurements), key=KEY)
    assert found.converged
    for name, row in found.to_dataframe().iterrows():
        (mean, std), error = pelts.STAN[name], np.sqrt(1 / row["ess_bulk"] + 1 / 10_000)
        # The reference is rounded to three digits for a mean, and two for a spread.
        assert abs(row["mean"] - mean) < 4 * error * row["std"] + 0.002 * mean
        assert np.isnan(std) or abs(row["std"] / std - 1) < 4 * error + 0.017


def test_a_flat_ridge_is_no_posterior():
    model = curve(product, a=1.0, b=1.0, c=1.0)
    found = kj.sample_posterior(model, LINE, free=["a", "b"], key=KEY, draws=200, warmup=200)
    assert not found.converged and "does not determine a and b" in found.summary()


def test_each_kind_of_trouble_has_its_advice():
    white = np.random.default_rng(0).normal(size=(4, 1000, 1))
    calm = chains.Draws(*[np.zeros((4, 1000))] * 7)

    def verdict(samples, draws=calm):
        return convergence.verdict(np.array(["a"]), convergence.Mixing.of(samples), draws, 0.8)

    assert verdict(white) == (True, [])
    for samples in (white + np.array([0, 0, 0, 1])[:, None, None], 0 * white):
        assert not verdict(samples)[0] and "disagree on a" in verdict(samples)[1][0]
    converged, notes = verdict(white, calm._replace(diverging=white[..., 0] > 2))
    assert not converged and "target_acceptance to 0.95" in notes[0]


def test_ctrl_c_keeps_the_draws_so_far(monkeypatch):
    calls, real = iter(range(100)), chains.remembered

    def interrupting(*arguments):
        if next(calls) == 6:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(chains, "remembered", interrupting)
    found = kj.sample_posterior(straight(), LINE, key=KEY, chains=1, warmup=100)
    assert found.samples["R"].shape == (1, 50) and "interrupted" in found.summary()


def test_several_series_and_a_fit_to_start_from():
    series = [LINE, kj.Data(LINE.y + 5, T)]
    fit = kj.fit(straight(), series, free=["slope"], per_series=["level"])
    found = kj.sample_posterior(fit, key=KEY)
    assert found.samples["level"].shape == (4, 1000, 2)
    check_matches(found, "level@1", stats.norm(fit.values["level"][1], fit.stderr["level"][1]))
    first, second = (found.forecast(t=[12.0], series=i).output_mean for i in range(2))
    assert_allclose(second - first, 5, atol=0.1)
    with pytest.raises(TypeError, match="brings its own data"):
        kj.sample_posterior(fit, LINE, key=KEY)


@pytest.mark.slow
def test_random_effects_are_integrated_out():
    """One value for each subject: the variance of the effects is that of the values, less R."""
    y = np.random.default_rng(0).normal(2, 3, 20)
    subjects, model = [kj.Data([value]) for value in y], straight(R=1e-4, slope=0.0)
    found = kj.sample_posterior(model, subjects, free=["level"], random={"level": 1.0}, key=KEY)
    check_matches(found, "var(level)", stats.invgamma(17 / 2, -1e-4, 10 * y.var()))
    assert_allclose(found.forecast(subjects[3], t=[1.0], draws=20).output_mean, y[3], atol=0.01)


def test_what_cannot_be_sampled(monkeypatch):
    with pytest.raises(ValueError, match="key="):
        kj.sample_posterior(straight(), LINE)
    with pytest.raises(TypeError, match="resamples"):
        kj.sample_posterior(straight(), LINE, kj.ParticleFilter(100), key=KEY)
    with pytest.raises(TypeError, match="least squares"):
        kj.sample_posterior(kj.least_squares(straight(), LINE), key=KEY)
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"pip install .*\[bayes\]"):
        kj.sample_posterior(straight(), LINE, key=KEY)


def test_the_pair_plot_shows_every_draw(regression):
    found = regression[0]
    axes = kj.plot.pairs(found, names=["slope", "R"]).axes
    x, y = axes[2].lines[0].get_data()
    assert_array_equal([x, y], [found.samples[name].ravel() for name in ("slope", "R")])
    assert (axes[2].get_xlabel(), axes[2].get_ylabel()) == ("slope", "R")
