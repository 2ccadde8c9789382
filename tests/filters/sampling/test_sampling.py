"""What ensemble and particle filters must all do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanjax as kj
from kalmanjax.filters.sampling import draws
from tests import reference

KEY = jax.random.key(0)
ONE = kj.Linear(1.0)
WALK = kj.Model(ONE, ONE, 1.0, 1.0, kj.Gaussian(0.0, 1.0))
slow = pytest.mark.slow
every_kind = pytest.mark.parametrize("kind", [kj.EnKF, kj.ETKF, kj.ParticleFilter])
both_families = pytest.mark.parametrize("kind", [kj.EnKF, kj.ParticleFilter])


@pytest.mark.thorough
@every_kind
def test_likelihood_has_its_constants_and_the_key_decides(kind):
    first, again, other = (
        kj.filter(WALK, kj.Data([1.0, 0.0, 2.0]), kind(20000), key=jax.random.key(seed))
        for seed in (0, 0, 1)
    )
    assert_allclose(first.log_likelihood, -4.962367, atol=0.04)
    assert_array_equal(first.mean, again.mean)
    assert first.log_likelihood != other.log_likelihood


@every_kind
def test_refusals(kind):
    data = kj.Data([1.0])
    with pytest.raises(ValueError, match="key="):
        kj.filter(WALK, data, kind(10))
    with pytest.raises(TypeError, match="diffuse"):
        kj.filter(WALK.replace(prior=kj.Gaussian(0, np.inf)), data, kind(10), key=KEY)


@slow
@pytest.mark.parametrize("kind", [kj.ParticleFilter, kj.EnKF, kj.ETKF])
def test_means_likelihood_and_gradient_converge_at_the_monte_carlo_rate(kind):
    problem = reference.random_problem(5, states=2, rows=6)
    problem = problem._replace(R=problem.R + np.eye(2))

    def scaled(v):
        return problem._replace(Q=v[0] * problem.Q, R=v[1] * problem.R, A=v[2] * problem.A)

    def run(method, key):
        def score(v):
            estimate = kj.filter(scaled(v).model(), problem.data(), method, key=key)
            return estimate.log_likelihood, estimate.mean

        (value, mean), gradient = jax.value_and_grad(score, has_aux=True)(jnp.ones(3))
        return mean, value, gradient

    value, gradient = jax.value_and_grad(lambda v: reference.dense_log_likelihood(scaled(v)))(
        jnp.ones(3)
    )
    exact, errors = (reference.filtered(problem).mean, value, gradient), []
    for size in (100, 6400):
        method = kind(size, threshold=1.0) if kind is kj.ParticleFilter else kind(size)
        found = jax.lax.map(lambda key, m=method: run(m, key), jax.random.split(KEY, 40))
        errors.append([np.sqrt(np.mean((a - b) ** 2)) for a, b in zip(found, exact, strict=True)])
    ratios = np.divide(*errors)
    assert np.all((ratios > 8 / 1.7) & (ratios < 8 * 1.7)), errors


@pytest.mark.thorough
@both_families
def test_smoother_tends_to_the_exact_one(kind):
    problem = reference.random_problem(5, states=2, rows=6)
    problem = problem._replace(R=problem.R + np.eye(2))
    found = kj.smooth(problem.model(), problem.data(), kind(20000), key=KEY)
    reference.assert_matches(found, reference.smoothed(problem), 0.06)
    assert_allclose(found.output_mean, found.mean @ problem.H.T + problem.u @ problem.D.T)


def decay(t, x, u, p):
    return -x


@slow
@both_families
def test_members_follow_the_sde_over_uneven_and_equal_times(kind):
    model = WALK.replace(dynamics=kj.ODE(decay), Q=2.0)
    data = kj.Data([1, 0, 0.5, -1], t=[0, 0.5, 0.5, 2.5])
    found = kj.smooth(model, data, kind(5000), key=KEY)
    assert_allclose(found.mean[:, 0], [0.479593, 0.248351, 0.248351, -0.478418], atol=0.05)
    assert_allclose(found.cov[:, 0, 0], [0.429995, 0.309153, 0.309153, 0.496821], rtol=0.1)
    assert_allclose(found.log_likelihood, -5.433534, atol=0.06)


def shaken(t, x, u, p, w):
    return x + w[0] - w[1]


@pytest.mark.thorough
@both_families
def test_non_additive_and_state_dependent_noise(kind):
    data, disguised = kj.Data([1.0, 0.0, 2.0]), kj.NonAdditive(shaken, 2)
    model = WALK.replace(dynamics=disguised, observation=disguised, Q=0.5, R=0.5)
    found = kj.filter(model, data, kind(80000), key=KEY)
    assert_allclose(found.log_likelihood, -4.962367, atol=0.04)
    assert_allclose(found.innovation_cov[0], 2, rtol=0.03)

    def squared(t, x, u, p):
        return x**2

    found = kj.filter(
        WALK.replace(Q=squared, R=squared), kj.Data([np.nan] * 2), kind(20000), key=KEY
    )
    assert_allclose([found.cov[1, 0, 0], found.innovation_cov[1, 0, 0]], [2, 4], rtol=0.08)


def drifting(t, x, u, p):
    return 0.5 * x + p["b"]


@slow
@both_families
def test_inside_joint_and_dual(kind):
    model = WALK.replace(dynamics=kj.Discrete(drifting), Q=0.1, R=0.5, params={"b": kj.Param(0.0)})
    data = kj.simulate(model.replace(params={"b": 1.0}), np.arange(100), key=KEY)[1]
    track = {"b": kj.RandomWalk(1.0)}
    exact = kj.filter(model, data, kj.Joint(kj.EKF(), track)).params["b"]
    joint = kj.filter(model, data, kj.Joint(kind(2000, keep_members=True), track), key=KEY)
    assert_allclose(joint.params["b"].mean[-1], exact.mean[-1], atol=0.6 * exact.std[-1])
    assert_allclose(joint.params["b"].std[-1], exact.std[-1], rtol=0.25)
    assert joint.members.shape == (100, 2000, 1)
    assert joint.param_members["b"].shape == (100, 2000)
    dual = kj.filter(model, data, kj.Dual(kind(500), kind(500), track), key=KEY)
    exact = kj.filter(model, data, kj.Dual(kj.EKF(), kj.EKF(), track)).params["b"]
    assert_allclose(dual.params["b"].mean[-1], exact.mean[-1], atol=exact.std[-1])


@slow
@both_families
def test_members_are_in_natural_units_and_streaming_agrees(kind):
    model = WALK.replace(prior=kj.Gaussian(2.0, 1.0), states="v", log_states="v")
    method = kind(4, members=[1.0, 2.0, 3.0, 4.0], keep_members=True)
    found = kj.filter(model, kj.Data([np.nan, 2.0]), method, key=KEY)
    assert_allclose(found.members[0, :, 0], [1, 2, 3, 4])
    stream = kj.step(model, kj.start(model, method, key=KEY), None)[0]
    assert_allclose(kj.step(model, stream, 2.0)[1].members, found.members[1])


@slow
@both_families
def test_fit_tunes_the_noise(kind):
    data = kj.simulate(WALK, np.arange(60), key=KEY)[1]
    start = WALK.replace(Q=3.0, R=3.0)
    found = kj.fit(start, data, kind(1000), key=KEY)
    best = kj.fit(start, data, kj.KF()).log_likelihood
    assert kj.log_likelihood(start, data) < best - 5
    assert kj.log_likelihood(found.model, data) > best - 0.5


def test_many_draws_are_the_normal_quantiles_of_their_uniform_numbers():
    key, lowest = jax.random.key(0), np.nextafter(np.float32(-1), np.float32(0))
    uniform = np.asarray(jax.random.uniform(key, (6000, 10), np.float32, lowest, 1), float)
    assert_allclose(draws.normal(key, 6000, 10), stats.norm.ppf((1 + uniform) / 2), rtol=1e-6)
