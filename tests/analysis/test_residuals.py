"""What `diagnose` tests when innovations are not Gaussian, or subjects have random effects."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj
from kalmanjax.analysis.diagnostics.quantiles import quantile_residuals

ROWS = np.arange(200)


def level(t, x, u, p):
    return 20 * jnp.exp(x)


def wandering(family):
    return kj.Model(kj.Linear(0.9), level, Q=0.03, prior=kj.Gaussian(0.0, 0.15), family=family)


@pytest.mark.thorough
def test_a_quantile_residual_lies_in_the_range_of_its_count():
    known = wandering(kj.Poisson()).replace(Q=0.0, prior=kj.Gaussian(0.0, 0.0))
    y = np.tile([[12.0], [20], [31], [15], [25], [np.nan]], (20, 1))
    estimate = kj.filter(known, kj.Data(y, censored=[0, 0, 0, -1, 1, 0] * 20))
    shares = stats.norm.cdf(quantile_residuals(estimate, y).reshape(20, 6))
    low, high = stats.poisson.cdf([[11, 19, 30, -1, 25], [12, 20, 31, 14, 999]], 20)
    assert np.all((low < shares[:, :5]) & (shares[:, :5] < high)) and np.isnan(shares[:, 5]).all()


def counted(seed):
    model = wandering(kj.NegativeBinomial(5.0))
    return model, kj.simulate(model, ROWS, key=jax.random.key(seed))[1]


def censored(seed):
    model = kj.Model(kj.Linear(0.9), kj.Linear([[1.0], [1.0]]), 1.0, 0.5, kj.Gaussian(0.0, 5.0))
    y = np.asarray(kj.simulate(model, ROWS, key=jax.random.key(seed))[1].y)
    return model, kj.Data(np.maximum(y, -1), censored=-1 * (y < -1))


@pytest.mark.thorough
@pytest.mark.parametrize("problem", [counted, censored])
def test_every_check_is_made_and_false_alarms_are_as_rare_as_stated(problem):
    found = [kj.diagnose(*problem(seed), level=0.9) for seed in range(40)]
    assert stats.binomtest(sum(not each.ok for each in found), 40, 0.1).pvalue > 0.01
    for name in ("nis", "whiteness", "bias", "normality", "outliers"):
        assert stats.kstest([each.checks[name].p_value for each in found], "uniform").pvalue > 1e-3


def test_overdispersed_counts_are_sent_to_the_negative_binomial():
    check = kj.diagnose(wandering(kj.Poisson()), counted(0)[1]).checks["nis"]
    assert not check.ok and "kj.NegativeBinomial" in check.advice


def test_wrong_noise_is_found_beside_censored_values():
    model, data = censored(0)
    multiples = kj.diagnose(model.replace(R=5.0), data).noise_multiples
    assert multiples == {"R": pytest.approx(0.1, rel=0.4)}


@pytest.mark.thorough
def test_subjects_are_tested_by_the_innovations_of_their_marginal_distribution():
    def seen(t, x, u, p):
        return p["a"] + 0 * p["weight"]

    params, rng = {"a": 0.0, "weight": 1.0}, np.random.default_rng(0)
    model = kj.Model(kj.Linear(0.0), seen, 0.0, 1.0, kj.Gaussian(0.0, 0.0), params)
    y = 3 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 3))

    def fitted(y):
        subjects = [kj.Data(own, params={"weight": 70.0}) for own in y]
        return kj.fit(model, subjects, random={"a": 1.0}, free=["a", "R"]), subjects

    fit, subjects = fitted(y)
    root = np.linalg.cholesky(fit.between + fit.values["R"] * np.eye(3))
    expected = np.linalg.solve(root, (y - fit.values["a"]).T).T.ravel()
    for models in (fit.models, fit.model):
        found = kj.diagnose(models, subjects)
        assert_allclose(found.standardised[:, 0], expected, atol=1e-6)
        assert found.ok
    fit, subjects = fitted(y + np.array([0, 5, 0]))
    check = kj.diagnose(fit.models, subjects).checks["whiteness"]
    assert not check.ok and "weight" not in check.advice
