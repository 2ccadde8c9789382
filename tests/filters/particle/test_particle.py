import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import kalmanjax as kj
from kalmanjax.filters.particle.resampling import SCHEMES, ancestors
from tests import reference

KEY = jax.random.key(0)
ONE = kj.Linear(1.0)
WALK = kj.Model(ONE, ONE, 1.0, 1.0, kj.Gaussian(0.0, 1.0))
slow = pytest.mark.slow


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased_and_skips_zero_weights(scheme):
    weights = np.array([0, 0.31, 0.04, 0, 0.5, 0.15, 0])
    draw = jax.jit(jax.vmap(lambda key: ancestors(scheme, key, weights)))
    picks = np.asarray(draw(jax.random.split(KEY, 20000)))
    counts = (picks[:, :, None] == np.arange(7)).sum(1)
    assert_allclose(counts.mean(0), 7 * weights, atol=0.035)
    assert not counts[:, weights == 0].any() and np.all(np.diff(picks) >= 0)
    if scheme == "multinomial":
        assert_allclose(counts.var(0), 7 * weights * (1 - weights), rtol=0.06)
    else:
        assert np.abs(counts - 7 * weights).max() < (1 if scheme == "systematic" else 2)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "proposal",
    [
        kj.EKF(),
        pytest.param("implicit", marks=slow),
        pytest.param(kj.UKF(), marks=slow),
        pytest.param(kj.EKF(iterations=3), marks=slow),
    ],
    ids=["extended", "implicit", "unscented", "iterated"],
)
def test_proposals_are_optimal_for_linear_outputs(proposal):
    problem = reference.random_problem(1, states=2, rows=2, missing=0)
    problem = problem._replace(Q=np.array([[1.0, 2.0], [2.0, 4.0]]))
    method = kj.ParticleFilter(20, proposal=proposal, threshold=0, keep_members=True)
    found = kj.filter(problem.model(declared=False), problem.data(), method, key=KEY)
    assert_allclose(found.weights[0], 1 / 20, rtol=1e-6)
    assert_allclose(found.row_log_likelihood[0], reference.smoothed(problem, 1).log_likelihood)
    centres = found.members[0] @ problem.A.T + problem.B @ problem.u[0]
    law = stats.multivariate_normal(cov=problem.H @ problem.Q @ problem.H.T + problem.R)
    factors = law.pdf(problem.y[1] - centres @ problem.H.T - problem.D @ problem.u[1])
    assert_allclose(found.weights[1], factors / factors.sum(), rtol=1e-6)
    assert_allclose(found.row_log_likelihood[1], np.log(factors.mean()), rtol=1e-6)


def power(t, x, u, p):
    return p["a"] * x + p["b"] * x**2 + p["c"] * x**3


@pytest.mark.parametrize("proposal", ["implicit", pytest.param(kj.UKF(), marks=slow)], ids=str)
def test_mean_factor_is_the_integral(proposal):
    # The square has two modes, which the implicit map alone would not both reach.
    for a, b, c in [(1.0, 0.0, 0.3)] + [(0.1, 1.0, 0.0)] * (proposal == "implicit"):
        model = WALK.replace(
            observation=power, R=0.5, params={"a": kj.Param(a), "b": kj.Param(b), "c": kj.Param(c)}
        )
        found = kj.filter(
            model, kj.Data([2.0]), kj.ParticleFilter(10000, proposal=proposal), key=KEY
        )
        x = np.linspace(-8, 8, 4001)
        density = stats.norm.pdf(x) * stats.norm.pdf(2, power(0, x, 0, model.params), 0.5**0.5)
        total = integrate.trapezoid(density, x)
        error = 4 * np.sqrt(1 / found.effective_size[0] - 1 / 10000)
        assert error < 0.1
        assert_allclose(found.log_likelihood, np.log(total), atol=error)
        spread = 4 * found.std[0, 0] / np.sqrt(found.effective_size[0])
        assert_allclose(found.mean[0, 0], density @ x / density.sum(), atol=spread)


@slow
@pytest.mark.parametrize("proposal", [kj.EKF(), "implicit"], ids=["extended", "implicit"])
def test_gradients_of_proposals(proposal):
    def score(v, method):
        model = WALK.replace(Q=v[0], R=v[1])
        return kj.log_likelihood(model, kj.Data([1.0, np.nan, 0.0, 2.0]), method, key=KEY)

    v, method = jnp.array([1.0, 0.3]), kj.ParticleFilter(10000, proposal=proposal, threshold=1)
    assert_allclose(jax.grad(score)(v, method), jax.grad(score)(v, kj.KF()), atol=0.08)


def test_collapse_is_reported():
    data = kj.Data([0.0, 1000.0, 0.0])
    with pytest.raises(kj.EstimationError, match="WEIGHTS_COLLAPSED at row 1"):
        kj.filter(WALK, data, kj.ParticleFilter(500), key=KEY)
    found = kj.filter(WALK, data, kj.ParticleFilter(500, collapse=0), key=KEY)
    assert_allclose(found.effective_size[1], 1)
    assert np.isfinite(found.log_likelihood)
    exact = kj.filter(
        WALK.replace(R=0.0), data, kj.ParticleFilter(500, collapse=0), key=KEY, throw=False
    )
    assert (exact.status, exact.failed_at) == (kj.Status.WEIGHTS_COLLAPSED, 0)


def test_a_proposal_takes_an_exact_sensor():
    method = kj.ParticleFilter(10, proposal=kj.KF())
    found = kj.filter(WALK.replace(R=0.0), kj.Data([2.0, 3.0]), method, key=KEY)
    assert_allclose(found.mean[:, 0], [2, 3])
    assert_allclose(found.log_likelihood, stats.norm.logpdf([2, 1]).sum())


def test_default_jitter_keeps_a_constant_alive():
    y = np.random.default_rng(0).normal(size=400)
    model = WALK.replace(Q=0.0, prior=kj.Gaussian(0.0, 100.0))
    found = kj.filter(model, kj.Data(y), kj.ParticleFilter(500, keep_members=True), key=KEY)
    assert_allclose(found.mean[-1], y.mean(), atol=0.025)
    assert_allclose(found.std[-1], 0.05, rtol=0.25)
    assert len(np.unique(found.members[-1])) > 100


def scaled_by_noise(t, x, u, p, w):
    return jnp.exp(x + w)


def test_noise_that_enters_nonlinearly_has_its_exact_density():
    model, y = WALK.replace(observation=kj.NonAdditive(scaled_by_noise)), np.array([1.0, 0.0, 2.0])
    found = kj.filter(model, kj.Data(np.exp(y)), kj.ParticleFilter(20000), key=KEY)
    assert_allclose(found.log_likelihood, -4.962367 - y.sum(), atol=0.04)


def rate(t, x, u, p):
    return jnp.exp(x)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "data", "exact"),
    [
        (WALK, kj.Data([0.0], censored=[-1]), (-0.564190, 0.681690, -0.693147)),
        (
            WALK.replace(observation=rate, family=kj.Poisson()),
            kj.Data([3.0]),
            (0.687266, 0.322806, -2.516535),
        ),
    ],
    ids=["censored", "counts"],
)
def test_other_densities_suit_particles_and_not_ensembles(model, data, exact):
    found = kj.filter(model, data, kj.ParticleFilter(40000), key=KEY)
    assert_allclose([found.mean[0, 0], found.cov[0, 0, 0], found.log_likelihood], exact, atol=0.025)
    with pytest.raises(TypeError, match="ParticleFilter"):
        kj.filter(model, data, kj.EnKF(10), key=KEY)


def test_rbpf_is_the_kalman_filter_if_nothing_depends_on_the_sample():
    problem = reference.random_problem(3, states=2)

    def pad(matrix):
        return np.pad(matrix, (0, 1)) + np.diag([0, 0, 0.5])

    wider = problem._replace(
        A=pad(problem.A),
        B=np.pad(problem.B, [(0, 1), (0, 0)]),
        H=np.pad(problem.H, [(0, 0), (0, 1)]),
        Q=pad(problem.Q),
        mean=np.append(problem.mean, 0),
        cov=pad(problem.cov),
    )
    found = kj.filter(wider.model(), wider.data(), kj.RBPF(3, "x2"), key=KEY)
    part = reference.Exact(found.mean[:, :2], found.cov[:, :2, :2], found.log_likelihood)
    reference.assert_matches(part, reference.filtered(problem))


@slow
def test_rbpf_with_coupled_states_and_correlated_noise():
    problem = reference.random_problem(3, states=2)
    problem = problem._replace(R=problem.R + np.eye(2))
    found = kj.filter(problem.model(), problem.data(), kj.RBPF(10000, "x1"), key=KEY)
    reference.assert_matches(found, reference.filtered(problem), 0.04)


def damped(t, x, u, p, *w):
    return p["a"] * x + sum(w)


@slow
@pytest.mark.parametrize("dynamics", [kj.Discrete(damped), kj.NonAdditive(damped)], ids=type)
def test_rbpf_samples_a_tracked_parameter(dynamics):
    model = WALK.replace(dynamics=dynamics, params={"a": kj.Param(0.5)})
    data, grid = kj.simulate(model, np.arange(40), key=KEY)[1], np.linspace(-1, 2, 301)
    logs = jax.vmap(lambda a: kj.log_likelihood(model.replace(params={"a": a}), data))(grid)
    posterior = np.exp(logs) * stats.norm.pdf(grid, 0.5, 0.3)
    method = kj.Joint(kj.RBPF(5000, "a"), {"a": kj.RandomWalk(0.09)})
    found = kj.filter(model, data, method, key=KEY)
    assert_allclose(found.params["a"].mean[-1], posterior @ grid / posterior.sum(), atol=0.04)
    assert_allclose(found.log_likelihood, np.log(posterior.sum() / 100), atol=0.4)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: kj.ParticleFilter(0), ValueError, "at least 1"),
        (lambda: kj.ParticleFilter(9, proposal="ukf"), TypeError, r"kj.UKF\(\)"),
        (lambda: kj.ParticleFilter(9, resampling="residual"), ValueError, "stratified"),
        (lambda: kj.ParticleFilter(9, threshold=50), ValueError, "from 0 to 1"),
        (lambda: kj.ParticleFilter(9, jitter=-1), ValueError, "jitter"),
        (lambda: kj.RBPF(9, [0]), TypeError, "names of states"),
        (lambda: kj.RBPF(9, "x1"), ValueError, "not among"),
        (lambda: kj.RBPF(9, "x0", kj.EnKF(5)), TypeError, "Gaussian filter"),
    ],
)
def test_bad_settings(make, error, words):
    with pytest.raises(error, match=words):
        kj.filter(WALK, kj.Data([0.0]), make(), key=KEY)
