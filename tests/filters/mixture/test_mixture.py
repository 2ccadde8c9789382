import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj

ONE = kj.Linear(1.0)
WALK = kj.Model(ONE, ONE, 1.0, 1.0, kj.Gaussian(0.0, 1.0))
GRID = np.linspace(-9, 9, 1801)
slow = pytest.mark.slow


def square(t, x, u, p):
    return x**2


def wells(t, x, u, p):
    return 2 * jnp.tanh(2 * x)


def on_grid(f, h, Q, R, mean, y):
    """The probability of each grid point after each row, and the log-likelihood."""
    kernel = stats.norm.pdf(GRID[:, None], np.asarray(f)[None], Q**0.5) * 0.01
    mass, masses, total = stats.norm.pdf(GRID, mean) * 0.01, [], 0.0
    for k, value in enumerate(y):
        mass = (kernel @ mass if k else mass) * stats.norm.pdf(value, h, R**0.5)
        total += np.log(mass.sum())
        mass = mass / mass.sum()
        masses.append(mass)
    return np.array(masses), total


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [kj.GaussianSum(32, split=31, keep_members=True), kj.ParticleFilter(50000, keep_members=True)],
    ids=type,
)
def test_a_square_keeps_both_modes(method):
    y = [2.0, 2.6, 1.9, 3.0]
    model = WALK.replace(observation=square, Q=0.05, R=0.25, prior=kj.Gaussian(0.2, 1.0))
    masses, total = on_grid(GRID, GRID**2, 0.05, 0.25, 0.2, y)
    found = kj.filter(model, kj.Data(y), method, key=jax.random.key(0))
    edges, centres = np.linspace(-3, 3, 61) + 0.005, np.asarray(found.members)
    below = centres < edges
    if "member_covs" in found.extras:
        below = stats.norm.cdf(edges, centres, np.sqrt(found.member_covs[..., 0]))
    cumulative = np.sum(np.asarray(found.weights)[..., None] * below, axis=1)
    exact = masses @ (GRID[:, None] < edges)
    assert np.all((exact[:, 30] > 0.3) & (exact[:, 30] < 0.4))
    assert_allclose(cumulative, exact, atol=0.02)
    assert_allclose(found.log_likelihood, total, atol=0.04)


def test_a_surprise_far_beyond_the_pieces_is_followed():
    y, method = [49.0, 49.0, 49.0, 49.0], kj.GaussianSum(32, split=31, keep_members=True)
    model = WALK.replace(observation=square, Q=0.05, R=0.25, prior=kj.Gaussian(2.0, 1.0))
    masses = on_grid(GRID, GRID**2, 0.05, 0.25, 2.0, y)[0]
    assert_allclose(kj.filter(model, kj.Data(y), method).mean[-1], masses[-1] @ GRID, atol=0.05)


@slow
def test_splitting_follows_nonlinear_dynamics():
    y, model = [0.3, -0.2, 0.5], WALK.replace(dynamics=kj.Discrete(wells), Q=0.1, R=4.0)
    masses, total = on_grid(wells(0, GRID, 0, 0), GRID, 0.1, 4.0, 0.0, y)
    coarse, found = (
        kj.filter(model, kj.Data(y), kj.GaussianSum(size, kj.UKF(), split=size))
        for size in (15, 45)
    )
    variances = masses @ GRID**2 - (masses @ GRID) ** 2
    errors = [np.abs(each.cov[:, 0, 0] / variances - 1).max() for each in (coarse, found)]
    assert errors[1] < min(0.02, errors[0] / 3)
    assert_allclose(found.mean[:, 0], masses @ GRID, atol=0.02)
    assert_allclose(found.log_likelihood, total, atol=0.02)


def product(t, x, u, p):
    return x[0] * x[1]


@slow
def test_two_states_and_the_gradient():
    def score(R, method):
        model = kj.Model(ONE, product, 0.1, R, kj.Gaussian([1.0, 0.3], [[1, 0.3], [0.3, 0.5]]))
        return kj.log_likelihood(model, kj.Data([1.0, np.nan, 1.5]), method, key=jax.random.key(0))

    both = jax.value_and_grad(score)
    found = both(0.5, kj.GaussianSum(30, kj.UKF()))
    assert_allclose(found, both(0.5, kj.ParticleFilter(100000)), atol=0.06)
    ahead, behind = (both(0.5 + h, kj.GaussianSum(30, kj.UKF()))[0] for h in (1e-7, -1e-7))
    assert_allclose(found[1], (ahead - behind) / 2e-7, rtol=1e-4)


def test_one_component_is_the_base_filter():
    model = WALK.replace(observation=square, prior=kj.Gaussian(1.0, 1.0))
    data = kj.Data([2.0, np.nan, 3.0])
    one, base = (kj.filter(model, data, m) for m in (kj.GaussianSum(1, kj.UKF()), kj.UKF()))
    for name in ("mean", "cov", "innovation_cov", "log_likelihood"):
        assert_allclose(getattr(one, name), getattr(base, name))


def by_enumeration(paths, y):
    """Pool scalar Kalman filters. A path is a weight and each row's (shift, Q, bias, R)."""
    ends = []
    for weight, rows in paths:
        mean = variance = 0.0
        for (shift, Q, bias, R), value in zip(rows, y, strict=True):
            mean, variance = mean + shift, variance + Q
            weight *= stats.norm.pdf(value, mean + bias, (variance + R) ** 0.5)
            gain = variance / (variance + R)
            mean, variance = mean + gain * (value - mean - bias), gain * R
        ends.append((weight, mean, variance))
    weights, means, variances = np.array(ends).T
    mean = np.average(means, weights=weights)
    return mean, np.average(variances + (means - mean) ** 2, weights=weights), np.log(weights.sum())


def last(estimate):
    return estimate.mean[-1, 0], estimate.cov[-1, 0, 0], estimate.log_likelihood


def mixture(parts):
    return kj.Mixture([w for w, _, _ in parts], [kj.Gaussian(m, v) for _, m, v in parts])


@pytest.mark.parametrize(
    ("size", "reduction"),
    [(8, "merge"), *(pytest.param(16, x, marks=slow) for x in ("merge", "prune"))],
)
def test_linear_model_with_mixture_prior_and_noise_is_exact(size, reduction):
    # Sixteen paths: eight components need one merge, at the end, which keeps the moments.
    prior, kicks = [(0.3, -2, 0.5), (0.7, 1, 2)], [(0.8, 0, 0), (0.2, 3, 1)]
    outliers, y = [(0.9, 0, 0), (0.1, -1, 25)], [0.5, 4.0]
    paths = [
        (a[0] * b[0] * c[0] * d[0], [(*a[1:], b[1], 1 + b[2]), (c[1], 1 + c[2], d[1], 1 + d[2])])
        for a, b, c, d in itertools.product(prior, outliers, kicks, outliers)
    ]
    method = kj.GaussianSum(
        size,
        prior=mixture(prior),
        extra_process_noise=mixture(kicks),
        extra_measurement_noise=mixture(outliers),
        reduction=reduction,
    )
    assert_allclose(last(kj.filter(WALK, kj.Data(y), method)), by_enumeration(paths, y))


def drifting(t, x, u, p):
    return x + p["drift"]


SWITCHING = np.array([[0.9, 0.1], [0.3, 0.7]])
REGIMES = {"still": {}, "moving": {"drift": 2, "Q": 3.0, "R": 0.5}}
DRIFT = WALK.replace(dynamics=kj.Discrete(drifting), params={"drift": kj.Param(0.0)})


def test_imm_against_the_textbook_recursion():
    y, drift, Q, R = [0.5, 3.0, np.nan, 6.5, 6.0], np.array([0, 2]), [1, 3], np.array([1, 0.5])
    found = kj.filter(DRIFT, kj.Data(y), kj.IMM(REGIMES, SWITCHING, probabilities=[1, 0]))
    weights, means, variances, total = np.array([1.0, 0]), np.zeros(2), np.ones(2), 0
    for k, value in enumerate(y):
        if k:
            flows = weights[:, None] * SWITCHING
            weights, shares = flows.sum(0), flows / flows.sum(0)
            variances = (variances + means**2) @ shares - (means @ shares) ** 2 + Q
            means = means @ shares + drift
        if not np.isnan(value):
            weights = weights * stats.norm.pdf(value, means, np.sqrt(variances + R))
            total, weights = total + np.log(weights.sum()), weights / weights.sum()
            gain = variances / (variances + R)
            means, variances = means + gain * (value - means), gain * R
        assert_allclose(found.regimes["moving"][k], weights[1])
        assert_allclose(found.mean[k], weights @ means)
        assert_allclose(found.cov[k], weights @ (variances + means**2) - (weights @ means) ** 2)
    assert_allclose(found.log_likelihood, total)


@slow
def test_fit_finds_the_noise_of_each_regime():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=600) * np.where(np.arange(600) // 50 % 2, 5, 0.5)
    data = kj.Data(np.cumsum(steps) + 0.1 * rng.normal(size=600))
    method = kj.IMM({"calm": {}, "rough": {"Q": 4.0}}, [[0.98, 0.02], [0.02, 0.98]])
    fit = kj.fit(WALK.replace(R=0.01), data, method, free=["Q", "rough.Q"])
    assert_allclose([fit.values["Q"], fit.values["rough.Q"]], [0.25, 25], rtol=0.25)


@slow
@pytest.mark.parametrize(
    "method",
    [
        kj.IMM({"a": {"Q": 1.0}, "b": {"R": 1.0}}, np.eye(2), probabilities=[0.4, 0.6]),
        kj.GaussianSum(
            3, prior=mixture([(0.5, 0, 1)] * 2), extra_process_noise=mixture([(1, 0, 0)])
        ),
    ],
    ids=type,
)
def test_equal_components_inside_joint_give_the_plain_filter_and_gradient(method):
    def score(walk, method):
        joint = kj.Joint(method, {"drift": kj.RandomWalk(1.0, walk)})
        return kj.log_likelihood(DRIFT, kj.Data([0.5, 3.0, np.nan, 6.5]), joint)

    both = jax.value_and_grad(score)
    assert_allclose(both(0.1, method), both(0.1, kj.EKF()))


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: kj.GaussianSum(kj.UKF()), TypeError, "whole number"),
        (lambda: kj.GaussianSum(4, kj.EnKF(9)), TypeError, "Gaussian filter"),
        (lambda: kj.GaussianSum(4, prior=kj.Gaussian(0, 1)), TypeError, "kj.Mixture"),
        (lambda: kj.GaussianSum(4, prior=mixture([(1, [0, 0], 1)])), ValueError, "1 states"),
        (lambda: mixture([(0.5, 0, 1), (0.6, 0, 1)]), ValueError, "sum to 1"),
        (lambda: kj.IMM([WALK, WALK], SWITCHING), TypeError, "dict from names"),
        (lambda: kj.IMM(REGIMES, SWITCHING.T), ValueError, "in each row"),
        (lambda: kj.IMM({"a": {"drif": 1}}, [[1]]), ValueError, "Did you mean 'drift'"),
        (lambda: kj.IMM({"a": {"drift": [1, 2]}}, [[1]]), ValueError, "shape"),
        (lambda: kj.IMM({"a": {"Q": [1, 2]}}, [[1]]), ValueError, "Q of the regime 'a'"),
    ],
)
def test_bad_settings(make, error, words):
    with pytest.raises(error, match=words):
        kj.filter(DRIFT, kj.Data([0.0]), make())
