"""Intervals of measurements, against SciPy's quantiles and adaptive quadrature."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import kalmanjax as kj
from tests.reference import mixed_over_gaussian

KEY, NOTHING = jax.random.key(0), kj.Data([np.nan])


def same(t, x, u, p):
    return x


def rate(t, x, u, p):
    return jnp.exp(x)


def still(observation, mean, variance, R=None, **more):
    return kj.Model(kj.Discrete(same), observation, 0.0, R, kj.Gaussian(mean, variance), **more)


def positive(observation, median, variance, R):
    names = tuple("ab"[: np.size(median)])
    return still(observation, median, variance, R, states=names, log_states=names)


def ends(model, method=None, level=0.95):
    return np.squeeze(kj.filter(model, NOTHING, method, key=KEY).output_interval(level))


def quantiles(cdf, level, reach=1e4):
    shares = (1 - level) / 2, (1 + level) / 2
    return [optimize.brentq(lambda y, p=p: cdf(y) - p, -reach, reach, xtol=1e-12) for p in shares]


def negative_binomial(k, mean):
    return stats.nbinom(k, k / (k + mean))


def test_a_count_of_mean_one_and_a_half():
    model = still(rate, np.log(1.5), 0.0, family=kj.Poisson(), outputs=("cases",))
    future = kj.forecast(model, kj.Data([1.0]), t=[1, 2])
    assert_array_equal(future.output_interval(0.95), [[[0], [0]], [[4], [4]]])
    table = future.to_dataframe()
    assert list(table)[2:] == [f"predicted_cases{x}" for x in ("", "_std", "_lower", "_upper")]
    assert_allclose(table.iloc[0, 2:], [1.5, 1.5**0.5, 0, 4])
    assert future.to_dataframe(level=0.5)["predicted_cases_upper"].tolist() == [2, 2]
    assert list(future.to_dataframe(outputs=False)) == ["x0", "x0_std"]


@pytest.mark.parametrize("mean", [1e-3, 0.7, 30.0, 1e4, 1e8])
@pytest.mark.parametrize("level", [0.5, 0.99])
def test_known_means_give_the_family_itself(mean, level):
    poisson = still(rate, np.log(mean), 0.0, family=kj.Poisson())
    assert_array_equal(ends(poisson, level=level), stats.poisson(mean).interval(level))
    for k in (0.3, 4.0, 1e4):
        found = ends(poisson.replace(family=kj.NegativeBinomial(k)), level=level)
        assert_allclose(found, negative_binomial(k, mean).interval(level), rtol=1e-4)


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 0.01), (2.0, 0.5), (9.0, 0.3), (1.0, 6.0)])
@pytest.mark.parametrize("k", [None, 2.5])
def test_counts_with_an_uncertain_mean(mean, variance, k):
    def cdf(y):
        def given(x):
            return (negative_binomial(k, np.exp(x)) if k else stats.poisson(np.exp(x))).cdf(y)

        return mixed_over_gaussian(given, mean, variance, near=np.log(max(y, 0) + 1))

    found = ends(still(rate, mean, variance, family=kj.NegativeBinomial(k) if k else kj.Poisson()))
    for end, share in zip(found, (0.025, 0.975), strict=True):
        assert end == round(end) and cdf(end - 1) < share <= cdf(end)


@pytest.mark.thorough
@pytest.mark.parametrize("df", [1.0, 3.0, 50.0])
@pytest.mark.parametrize("variance", [0.0, 1.0, 400.0])
def test_heavy_tails(df, variance):
    def cdf(y):
        return mixed_over_gaussian(lambda x: stats.t(df, x, 2).cdf(y), 1.0, variance, near=y)

    model = still(same, 1.0, variance, 4.0, family=kj.StudentT(df))
    assert_allclose(ends(model), quantiles(cdf, 0.95), rtol=1e-5)


def test_a_gaussian_is_its_mean_and_std():
    model = kj.Model(kj.Linear(0.9), kj.Linear(1.0), 0.5, 2.0, kj.Gaussian(0.0, 1.0))
    for verb in (kj.filter, kj.smooth):
        found = verb(model, kj.Data([1.0, np.nan, 3.0]))
        expected = stats.norm(found.output_mean, found.output_std).interval(0.8)
        assert_allclose(found.output_interval(0.8), expected)


@pytest.mark.parametrize("method", [kj.EKF(), kj.UKF()], ids=["EKF", "UKF"])
def test_a_product_of_log_states_is_lognormal(method):
    cov = np.array([[1.0, -0.3], [-0.3, 0.5]])
    model = positive(lambda t, x, u, p: x[0] ** 2 / x[1], [3.0, 2.0], cov, 0.0)
    std = np.sqrt([2, -1] @ cov @ [2, -1])
    for level in (0.5, 0.99):
        expected = stats.lognorm(std, scale=4.5).interval(level)
        assert_allclose(ends(model, method, level), expected, rtol=1e-5)


@pytest.mark.thorough
def test_a_log_state_with_noise_that_grows_with_it():
    def cdf(y):
        def given(z):
            return stats.norm(np.exp(z), np.sqrt(0.01 + 0.04 * np.exp(2 * z))).cdf(y)

        return mixed_over_gaussian(given, np.log(5), 1.5, near=np.log(max(y, 1e-3)))

    model = positive(same, 5.0, 1.5, lambda t, x, u, p: 0.01 + 0.04 * x**2)
    assert_allclose(ends(model), quantiles(cdf, 0.95), rtol=1e-5)


def test_an_output_that_turns_falls_back_to_the_moments():
    found = kj.filter(positive(lambda t, x, u, p: (x - 1.1) ** 2, 1.0, 1.0, 0.1), NOTHING, kj.UKF())
    expected = stats.norm(found.output_mean, found.output_std).interval(0.95)
    assert_allclose(found.output_interval(), expected, rtol=1e-7)


def test_each_output_has_its_own_family_and_scale():
    model = still(
        lambda t, x, u, p: {"n": jnp.exp(x[0]), "wild": x[0], "mass": jnp.exp(x[0]), "plain": x[0]},
        1.0,
        0.0,
        R=0.25,
        outputs=kj.States(n=(), wild=(), mass=kj.Positive(), plain=()),
        family={"n": kj.Poisson(), "wild": kj.StudentT(3.0)},
    )
    laws = stats.poisson(np.e), stats.t(3, 1, 0.5), stats.lognorm(0.5, 0, np.e), stats.norm(1, 0.5)
    found = kj.filter(model, kj.Data(np.full((1, 4), np.nan))).output_interval()
    assert_allclose(np.squeeze(found).T, [law.interval(0.95) for law in laws], atol=1e-6)


def test_a_gaussian_sum_has_its_modes():
    prior = kj.Mixture([0.9, 0.1], [kj.Gaussian(0.0, 1.0), kj.Gaussian(30.0, 4.0)])
    noise = kj.Mixture([0.5, 0.5], [kj.Gaussian(-1.0, 0.0), kj.Gaussian(1.0, 0.0)])

    def cdf(y):
        each = [0.9, 0.1] * stats.norm([0, 30], np.sqrt([1.5, 4.5])).cdf(y + np.array([[1], [-1]]))
        return each.sum() / 2

    method = kj.GaussianSum(2, prior=prior, extra_measurement_noise=noise, split=1)
    assert_allclose(ends(still(same, 0.0, 1.0, 0.5), method), quantiles(cdf, 0.95), rtol=1e-7)


def test_regimes_mix_their_noises():
    method = kj.IMM({"calm": {}, "wild": {"R": 100.0}}, np.eye(2), probabilities=[0.9, 0.1])
    expected = quantiles(lambda y: stats.norm(0, [1, 10]).cdf(y) @ [0.9, 0.1], 0.95)
    assert_allclose(ends(still(same, 0.0, 0.0, 1.0), method), expected, rtol=1e-7)


def clouds():
    rng = np.random.default_rng(0)
    return {
        "skewed": (rate, 1e-4, rng.normal(0, 1.5, 2000)),
        "two modes": (same, 0.01, rng.normal(20 * (rng.random(2000) < 0.1), 1)),
        "volatile": (lambda t, x, u, p: 0 * x, rate, rng.normal(0, 2, 2000)),
    }


@pytest.mark.parametrize("name", clouds())
def test_particles_keep_the_shape_of_their_cloud(name):
    """The bins cost less than the cloud's own sampling error."""
    observation, R, members = clouds()[name]
    centres = np.asarray(observation(0, members, 0, 0))
    stds = np.sqrt(R(0, members, 0, 0) if callable(R) else R)
    method = kj.ParticleFilter(len(members), members=members)
    found = kj.filter(still(observation, 0.0, 1.0, R), NOTHING, method, key=KEY)
    for level in (0.5, 0.8, 0.95, 0.99):
        allowed = np.sqrt((1 - level**2) / 4 / len(members))
        shares = stats.norm(centres, stds).cdf(np.reshape(found.output_interval(level), (2, 1)))
        assert_allclose(shares.mean(axis=1), [(1 - level) / 2, (1 + level) / 2], atol=allowed)


def test_particles_of_which_some_have_died_out():
    members = np.r_[np.zeros(30), np.random.default_rng(0).lognormal(3, 0.5, 970)]
    model = still(same, 1.0, 1.0, family=kj.Poisson())
    below = stats.poisson(members[:, None]).cdf(np.arange(200)).mean(axis=0)
    found = ends(model, kj.ParticleFilter(1000, members=members), 0.9)
    assert_allclose(found, np.searchsorted(below, [0.05, 0.95]), atol=1)


@pytest.mark.thorough
def test_an_ensemble_is_its_members_with_the_sample_variance():
    members = np.random.default_rng(0).normal(size=50)
    outputs = np.exp(members).mean() + (np.exp(members) - np.exp(members).mean()) * (50 / 49) ** 0.5
    expected = quantiles(lambda y: stats.norm(outputs, 0.1).cdf(y).mean(), 0.9)
    method, model = kj.EnKF(50, members=members), still(rate, 0.0, 1.0, 0.01)
    assert_allclose(ends(model, method, 0.9), expected, rtol=1e-6)
    smoothed = kj.smooth(model, NOTHING, method, key=KEY)
    assert_allclose(np.squeeze(smoothed.output_interval(0.9)), expected, rtol=1e-6)


def test_members_on_both_sides_of_a_seam():
    def heading(t, x, u, p):
        return jnp.mod(x, 360)

    model = still(heading, 0.0, 25.0, 1.0, outputs=("heading",), periodic={"heading": 360})
    lower, upper = ends(model, kj.ParticleFilter(4000))
    assert_allclose(upper - lower, 2 * 1.96 * 26**0.5, rtol=0.05)


@pytest.mark.thorough
def test_smoothed_counts_streams_batches_and_copies():
    model = kj.Model(kj.Discrete(same), rate, 0.1, None, kj.Gaussian(2.0, 1.0), family=kj.Poisson())
    y = np.array([[5.0, 9, 7], [50, 40, 60]])
    whole = [kj.filter(model, kj.Data(each)) for each in y]
    batch = jax.jit(jax.vmap(lambda y: kj.filter(model, kj.Data(y))))(y)
    assert_array_equal(batch.output_interval(), np.stack([x.output_interval() for x in whole], 1))
    assert_array_equal(
        pickle.loads(pickle.dumps(whole[0])).output_interval(), whole[0].output_interval()
    )
    stream = kj.start(model)
    for value in y[0]:
        stream, last = kj.step(model, stream, value)
    assert_array_equal(last.output_interval(), np.array(whole[0].output_interval())[:, -1])
    smoothed = kj.smooth(model, kj.Data(y[0]))
    alone = still(rate, smoothed.mean[0], smoothed.cov[0], family=kj.Poisson())
    assert_array_equal(np.array(smoothed.output_interval())[:, 0, 0], ends(alone))


@pytest.mark.thorough
def test_an_end_has_its_derivative():
    def upper(R):
        model = still(same, 1.0, 0.0, R, family=kj.StudentT(3.0))
        return kj.filter(model, NOTHING).output_interval()[1][0, 0]

    assert_allclose(jax.grad(upper)(4.0), stats.t(3).ppf(0.975) / 4, rtol=1e-5)


def test_single_precision():
    with jax.enable_x64(False):
        found = ends(still(rate, np.log(3000.0), 0.0, family=kj.NegativeBinomial(8.0)))
        wide = ends(positive(same, 2.0, 1.0, 0.0))
    assert_allclose(found, negative_binomial(8, 3000).interval(0.95), atol=1)
    assert_allclose(wide, stats.lognorm(1, scale=2).interval(0.95), rtol=1e-3)


def test_diffuse_and_failed_rows():
    model = still(rate, 0.0, np.inf, family=kj.Poisson())
    lower, upper = kj.filter(model, kj.Data([4.0, 5.0])).output_interval()
    assert (lower[0, 0], upper[0, 0]) == (0, np.inf) and np.isfinite(upper[1, 0])
    assert np.isnan(kj.filter(model, kj.Data([0.0, 5.0]), throw=False).output_interval()).all()


def test_what_has_no_interval_says_so():
    family = kj.LogDensity(lambda y, mean, t, u, p: -jnp.abs(y - mean))
    found = kj.filter(still(same, 0.0, 1.0, family=family), NOTHING)
    with pytest.raises(TypeError, match="LogDensity"):
        found.output_interval()
    assert found.to_dataframe(outputs=True).iloc[0].isna().tolist() == [False] * 4 + [True] * 2
    with pytest.raises(TypeError, match="no covariance"):
        ends(still(same, 0.0, 1.0, 1.0), kj.HInfinity(100.0))
    with pytest.raises(ValueError, match="level"):
        ends(still(rate, 0.0, 1.0, family=kj.Poisson()), level=95)


def test_a_fitted_line_has_the_interval_of_its_estimates():
    t = np.arange(8.0)
    data = kj.Data(1 + 2 * t + np.random.default_rng(0).normal(size=8), t)
    params = {"a": 0.0, "b": 1.0}
    model = still(lambda t, x, u, p: p["a"] + p["b"] * t, 0.0, 0.0, 1.0, params=params)
    future = kj.fit(model, data, free=["a", "b"]).forecast(data, t=[100.0])
    design = np.c_[np.ones(8), t]
    mean = [1, 100] @ np.linalg.lstsq(design, data.y[:, 0])[0]
    std = np.sqrt(1 + [1, 100] @ np.linalg.solve(design.T @ design, [1, 100]))
    assert_allclose(
        np.squeeze(future.output_interval()), stats.norm(mean, std).interval(0.95), 1e-5
    )


GROWING = still(
    lambda t, x, u, p: jnp.exp(p["a"] + t), 0.0, 0.0, params={"a": 1.0}, family=kj.Poisson()
)


def test_a_fitted_rate_widens_its_counts():
    model, data = GROWING, kj.Data([9.0], [0.0])
    future = kj.fit(model, data, free=["a"]).forecast(data, t=[8.0], draws=1000)
    expected = stats.lognorm(1 / 3, scale=9 * np.exp(8)).interval(0.9)
    lower, upper = np.squeeze(future.output_interval(0.9))
    assert lower == round(lower)
    assert_allclose([lower, upper], expected, rtol=0.04)


@pytest.mark.thorough
def test_random_effects_widen_a_subjects_counts():
    subjects = [kj.Data([y], [0.0]) for y in (1.0, 4.0, 9.0, 20.0, 2.0)]
    fit = kj.fit(GROWING, subjects, free=["a"], random={"a": 1.0})
    own = fit._found.effects.cov[2, 0, 0]
    alone = still(rate, fit.models[2].params["a"] + 5, own, family=kj.Poisson())
    assert_array_equal(
        np.squeeze(kj.forecast(fit, subjects[2], t=[5.0]).output_interval()), ends(alone)
    )
