"""Counts, heavy tails and censoring, against SciPy's distributions and adaptive quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import kalmanjax as kj
from kalmanjax.model import resolve

WALK = kj.Linear(1.0)


def rate(t, x, u, p):
    return jnp.exp(x)


def level(t, x, u, p):
    return x


def chance(t, x, u, p):
    return jax.nn.sigmoid(x)


def binomial(y, mean, t, u, p):
    return jax.scipy.stats.binom.logpmf(y, 10, mean)


def laplace(y, mean, t, u, p):
    return -jnp.abs(y - mean) / p["k"] - jnp.log(2 * p["k"])


# The observation, the family with k = 3, and SciPy's distribution given the state.
FAMILIES = {
    "poisson": (rate, kj.Poisson(), lambda x: stats.poisson(np.exp(x))),
    "negative": (rate, kj.NegativeBinomial("k"), lambda x: stats.nbinom(3, 3 / (3 + np.exp(x)))),
    "student": (level, kj.StudentT(lambda p: p["k"]), lambda x: stats.t(3, x, 0.5)),
    "gaussian": (level, None, lambda x: stats.norm(x, 0.5)),
    "laplace": (level, kj.LogDensity(laplace), lambda x: stats.laplace(x, 3)),
    "binomial": (
        chance,
        kj.LogDensity(binomial, link="logit"),
        lambda x: stats.binom(10, special.expit(x)),
    ),
}


def model_of(name, mean=0.0, variance=1.0):
    observation, family, _ = FAMILIES[name]
    prior = kj.Gaussian(mean, variance)
    return kj.Model(WALK, observation, 1.0, 0.25, prior, {"k": 3.0}, family=family)


def log_evidence(law, y, side):
    discrete = hasattr(law.dist, "pmf")
    if side:
        return law.logsf(y) if side > 0 else law.logcdf(y - discrete)
    return law.logpmf(y) if discrete else law.logpdf(y)


def posterior(name, mean, variance, y, side):
    """The mean, variance and log evidence, by Simpson's rule on a very fine grid."""
    std = np.sqrt(variance)
    x = np.linspace(mean - 14 * std, mean + 14 * std, 40001)
    with np.errstate(all="ignore"):
        log = log_evidence(FAMILIES[name][2](x), y, side) + stats.norm(mean, std).logpdf(x)
    density = np.nan_to_num(np.exp(log - np.nanmax(log)))
    mass = integrate.simpson(density, x=x)
    centre = integrate.simpson(density * x, x=x) / mass
    spread = integrate.simpson(density * (x - centre) ** 2, x=x) / mass
    return centre, spread, np.log(mass) + np.nanmax(log)


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
def test_one_update_has_the_exact_moments(name):
    censorable = name not in ("laplace", "binomial")
    # Among them: a wide prior with a count of zero, and two modes under a heavy tail.
    cases = [(0, 1, 3, 0), (0, 100, 0, 0), (1, 1e-6, 7, 0), (0, 4, 9, 0), (-2, 1, 6, 0)]
    if name != "binomial":
        cases += [(3, 25, 50, 0)]
    if censorable:
        cases += [(0, 1, 2, -1), (0, 1, 2, 1), (3, 1, 1, -1), (-3, 0.5, 6, 1), (0, 25, 4, -1)]
    for mean, variance, y, side in cases:
        data = kj.Data([y], censored=[side] if censorable else None)
        est = kj.filter(model_of(name, mean, variance), data)
        centre, spread, evidence = posterior(name, mean, variance, y, side)
        got = (est.mean[0, 0] - centre) / spread**0.5, est.cov[0, 0, 0] / spread, est.log_likelihood
        assert_allclose(got, (0, 1, evidence), atol=2e-6, err_msg=str((mean, variance, y, side)))


@pytest.mark.parametrize("name", ["poisson", "negative", "student", "gaussian"])
def test_density_given_the_state(name):
    cases = [(x, y, side) for x in (-3, 0.5, 2, 6) for y in (2, 40, 400) for side in (-1, 0, 1)]
    x, y, side = np.array(cases, float).T

    def density(row, x):
        return resolve(model_of(name), 0, censored=True).observation(row).log_density(x[None])

    got = jax.jit(jax.vmap(density))(kj.Data(y, censored=side).rows(), x)
    with np.errstate(divide="ignore"):
        expected = np.array([log_evidence(FAMILIES[name][2](x), *rest) for x, *rest in cases])
    known = expected > -700
    assert_allclose(got[known], expected[known], rtol=1e-6, atol=1e-10)
    assert np.all(np.isfinite(got) & (known | (got < -700)))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["poisson", "negative", "student"])
def test_simulation_and_predicted_outputs_follow_the_family(name):
    model = model_of(name, 1.5, 0.0).replace(Q=0.0)
    y = np.asarray(kj.simulate(model, np.arange(20000), key=jax.random.key(0))[1].y[:, 0])
    law = FAMILIES[name][2](1.5)
    for limit in law.ppf([0.05, 0.3, 0.6, 0.95]):
        assert abs(np.mean(y <= limit) - law.cdf(limit)) < 0.015
    est = kj.filter(model_of(name, 1.5, 0.3), kj.Data([np.nan], censored=[0]))
    x, weights = np.polynomial.hermite_e.hermegauss(30)
    law, weights = FAMILIES[name][2](1.5 + 0.3**0.5 * x), weights / weights.sum()
    mean = weights @ law.mean()
    assert_allclose(est.output_mean, mean)
    assert_allclose(est.output_std**2, weights @ (law.var() + (law.mean() - mean) ** 2))


@pytest.mark.slow
def test_gradients_also_at_a_variance_of_zero():
    data = kj.Data([2, np.nan, 0, 9, 3], censored=[0, 0, 0, 1, -1])

    def score(values):
        k, Q, mean, variance = values
        model = model_of("negative", mean, variance).replace(Q=Q, params={"k": k})
        return kj.log_likelihood(model, data)

    both = jax.jit(jax.value_and_grad(score))
    for values in ([3, 0.5, 1, 2], [3, 0.5, 1, 0], [3, 0, 1, 0], [3, 1e-14, 1, 1e-14]):
        values = np.array(values, float)
        (here, gradient), steps = both(values), 1e-5 * np.eye(4)
        slopes = [
            (4 * both(values + h)[0] - both(values + 2 * h)[0] - 3 * here) / 2e-5 for h in steps
        ]
        assert_allclose(gradient, slopes, atol=1e-5, rtol=1e-5, err_msg=str(values))


def test_censoring_with_correlated_noise():
    prior, R = np.array([[2, 1], [1, 2.0]]), np.array([[1, 0.5], [0.5, 2]])
    model = kj.Model(WALK, level, 1.0, R, kj.Gaussian([0, 0], prior))
    data = kj.Data([[0.5, 3.0]], censored=[[-1, 0]])

    def first_given_second(cov):
        return stats.norm(cov[0, 1] / cov[1, 1] * 3, np.sqrt(np.linalg.det(cov) / cov[1, 1]))

    def evidence(cov):
        return first_given_second(cov).logcdf(0.5) + stats.norm(0, cov[1, 1] ** 0.5).logpdf(3)

    law, gain = first_given_second(prior + R), prior @ np.linalg.inv(prior + R)
    mean, variance = stats.truncnorm(-np.inf, (0.5 - law.mean()) / law.std(), *law.args).stats()
    est = kj.filter(model, data, kj.UKF())
    assert_allclose(est.mean[0], gain @ [mean, 3])
    assert_allclose(est.cov[0], prior - gain @ prior + variance * np.outer(gain[:, 0], gain[:, 0]))
    assert_allclose(est.log_likelihood, evidence(prior + R))

    def density(rows):
        row = jax.tree.map(lambda column: column[0], rows)
        return resolve(model, 0, censored=True).observation(row).log_density(jnp.zeros(2))

    assert_allclose(jax.jit(density)(data.rows()), evidence(R))


def test_families_by_name_under_a_joint_filter():
    def outputs(t, x, u, p):
        return [x[0], jnp.exp(p["b"])]

    model = kj.Model(
        WALK,
        outputs,
        Q=1.0,
        R=[1.0, 0.0],
        prior=kj.Gaussian(0.0, 1.0),
        params={"b": 0.0},
        outputs=("size", "cases"),
        family={"cases": kj.Poisson()},
    )
    method = kj.Joint(kj.UKF(), {"b": kj.RandomWalk(variance=1.0, Q=0.0)})
    est = kj.filter(model, kj.Data([[2, 3]]), method)
    assert_allclose((est.mean[0, 0], est.params["b"].mean[0]), (1, 0.687266), atol=1e-6)
    assert_allclose(est.log_likelihood, -2.265512 - 2.516535, atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["poisson", "negative", "binomial"])
@pytest.mark.parametrize("variance", [np.inf, 1e7, 1e3])
def test_a_zero_under_a_vague_prior_is_refused(name, variance):
    """To drop it would give Gamma(4, 1) for a Poisson rate, where Gamma(4, 2) is right."""
    with pytest.raises(kj.EstimationError, match="PRIOR_TOO_VAGUE at row 1"):
        kj.filter(model_of(name, 0.0, variance), kj.Data([np.nan, 0, 4]))


def test_a_first_limit_under_a_diffuse_prior_warns():
    data = kj.Data([0.5, 1.0], censored=[-1, 0])
    with pytest.warns(UserWarning, match="cannot confine a diffuse state"):
        kj.filter(model_of("gaussian", 0.0, np.inf), data)


def test_a_diffuse_rate_is_confined_by_a_positive_count():
    model = model_of("poisson", 0.0, np.inf).replace(R=None)
    est = kj.filter(model, kj.Data([np.nan, 4]))
    assert np.isposinf(est.std[0, 0])
    assert_allclose(est.mean[1], special.digamma(4), rtol=1e-6)
    assert_allclose(est.cov[1], special.polygamma(1, 4), rtol=1e-6)


@pytest.mark.slow
def test_means_at_and_below_zero():
    def run(mean, y, method=None):
        model = kj.Model(WALK, level, 1.0, prior=kj.Gaussian(mean, 0.0), family=kj.Poisson())
        return kj.filter(model, kj.Data([y]), method, throw=False)

    assert_allclose(run(0.0, 0).log_likelihood, 0, atol=1e-300)
    assert run(0.0, 1).status == kj.Status.IMPOSSIBLE_OBSERVATION
    assert run(-1.0, 1).status == kj.Status.OUTSIDE_FAMILY
    assert run(-1.0, np.nan).ok
    assert run(-1.0, np.nan, kj.UKF()).ok


def test_large_counts_in_float32():
    with jax.enable_x64(False):
        est = kj.filter(model_of("poisson", 13.0, 1.0), kj.Data([1e6]))
    assert_allclose(est.mean, np.log(1e6), rtol=1e-6)
    assert_allclose(est.std, 1e-3, rtol=2e-3)
    expected = stats.norm(13).logpdf(np.log(1e6)) - np.log(1e6)
    assert_allclose(est.log_likelihood, expected, atol=2e-3)


@pytest.mark.slow
def test_particles_and_the_dual_filter_take_a_family():
    model = model_of("poisson").replace(observation=lambda t, x, u, p: jnp.exp(x + p["k"] - 3))
    dual = kj.Dual(kj.EKF(), kj.EKF(), {"k": kj.RandomWalk(variance=1.0, Q=0.0)})
    est = kj.filter(model, kj.Data([3]), dual)
    assert_allclose((est.mean.item(), est.params["k"].mean.item() - 3), 0.687266, atol=1e-6)
    est = kj.filter(model, kj.Data([3]), kj.ParticleFilter(50000), key=jax.random.key(0))
    assert_allclose((est.mean.item(), est.log_likelihood), (0.687266, -2.516535), atol=0.015)
