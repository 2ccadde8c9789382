"""Gating and constraints."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj
from kalmanjax.filters.guards.gating import chi_squared_quantile
from tests import reference
from tests.filters.gaussian.test_rules_and_features import correlated_problem

WALK = kj.Linear(1.0)


def walk(mean=0.0, cov=1.0, **options):
    return kj.Model(WALK, WALK, 1.0, 1.0, kj.Gaussian(mean, cov), **options)


def test_chi_squared_quantiles():
    level, count = np.meshgrid([0.5, 0.99, 1 - 1e-9], [1, 2, 3, 7, 300, 2001])
    got = jax.jit(chi_squared_quantile, static_argnums=2)(level, count, 2001)
    assert_allclose(got, stats.chi2.ppf(level, count), rtol=1e-9)


def test_the_gate_counts_the_observed_entries():
    model, method = walk([0.0, 0.0]), kj.Gated(kj.KF(), level=0.99)
    for direction in ([1, np.nan], [0.6, 0.8]):
        count = np.sum(~np.isnan(direction))
        edge = np.sqrt(2 * stats.chi2.ppf(0.99, count)) * np.array([direction])
        inside, outside, far = (
            kj.filter(model, kj.Data(edge * scale), method) for scale in (1 - 1e-7, 1 + 1e-7, 50)
        )
        assert (inside.rejected[0], outside.rejected[0], far.rejected[0]) == (False, True, True)
        assert_allclose(far.log_likelihood, inside.log_likelihood, atol=1e-5)
        assert_allclose(far.mean, 0)
        assert_allclose(far.innovation, 50 * edge)


@pytest.mark.slow
def test_a_rejected_row_reveals_nothing_of_correlated_noise():
    problem, cross, _ = correlated_problem()
    model = problem.model(cross_cov=cross)
    problem.y[2] = 100
    est = kj.filter(model, problem.data(), kj.Gated(kj.KF(), level=1 - 1e-12))
    problem.y[2] = np.nan
    assert_allclose(est.mean, kj.filter(model, problem.data(), kj.KF()).mean)


@pytest.mark.slow
@pytest.mark.parametrize("method", [kj.EnKF(20000), kj.ParticleFilter(20000)], ids=["EnKF", "PF"])
def test_sampling_methods_take_correlated_noise(method):
    problem, cross, exact = correlated_problem()
    est = kj.filter(problem.model(cross_cov=cross), problem.data(), method, key=jax.random.key(0))
    assert_allclose(est.mean[-1], exact.mean[-1], atol=0.06)
    assert_allclose(est.cov[-1], exact.cov[-1], atol=0.06)


def test_simulated_noise_is_correlated_and_coloured():
    model = kj.Model(kj.Linear(0.0), WALK, 1.0, 2.0, kj.Gaussian(0.0, 1.0), cross_cov=-0.8)
    model = model.replace(coloured=kj.Coloured(3.0, correlation=0.5, output="y0"))
    states, data = kj.simulate(model, np.arange(40000), key=jax.random.key(0))
    x, error = np.asarray(states).T
    white = np.asarray(data.y)[:, 0] - x - error
    assert_allclose(np.cov(x[1:], white[:-1]), [[1, -0.8], [-0.8, 2]], atol=0.06)
    assert_allclose(np.cov(error[1:], error[:-1]), [[3, 1.5], [1.5, 3]], atol=0.12)


def nearest(mean, cov, A, b):
    """The best of the feasible points that each set of active constraints gives, or None."""
    best = (np.inf, None)
    for count in range(len(mean) + 1):
        for active in map(list, itertools.combinations(range(len(b)), count)):
            G = A[active]
            if count and np.linalg.matrix_rank(G) < count:
                continue
            x = mean - cov @ G.T @ np.linalg.solve(G @ cov @ G.T, G @ mean - b[active])
            cost = (x - mean) @ np.linalg.solve(cov, x - mean)
            if np.all(A @ x <= b + 1e-9) and cost < best[0]:
                best = (cost, x)
    return best[1]


def test_projection_is_the_most_probable_feasible_point():
    feasible = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        mean, cov = 3 * rng.normal(size=3), reference.random_covariance(rng, 3)
        A, b = rng.normal(size=(3, 3)), rng.normal(size=3)
        method = kj.Constrained(kj.KF(), lower=0, upper={"x1": 1.0}, A_ub=A, b_ub=b)
        est = kj.filter(walk(mean, cov), kj.Data(np.full((1, 3), np.nan)), method, throw=False)
        exact = nearest(mean, cov, np.vstack([-np.eye(3), [0, 1, 0], A]), np.r_[0, 0, 0, 1, b])
        if exact is None:
            assert est.status == kj.Status.INFEASIBLE
            continue
        feasible += 1
        assert_allclose(est.mean[0], exact, atol=1e-9)
        assert np.all(est.mean >= 0)
        assert_allclose(est.cov[0], cov)
    assert 20 < feasible < 55


def test_estimates_keep_their_bounds():
    assert kj.filter(walk(1.0), kj.Data([-2]), kj.Constrained(kj.KF(), lower=0)).mean == 0
    est = kj.smooth(walk(1.0), kj.Data([-2, 0.2, -3]), kj.Constrained(kj.KF(), lower=0))
    # Projecting row by row only approximates the most probable path, whose middle is 0.2 / 3.
    assert_allclose(est.mean[:, 0], [0, 0.2 / 3, 0], atol=0.05)
    assert np.all(est.mean >= 0)


@pytest.mark.slow
def test_bounds_on_log_states_and_tracked_parameters():
    model = kj.Model(
        WALK,
        lambda t, x, u, p: [jnp.log(x[0]), p["b"]],
        Q=1.0,
        R=1.0,
        prior=kj.Gaussian(1.0, 1.0),
        params={"b": 0.0},
        log_states=("x0",),
    )
    method = kj.Constrained(kj.EKF(), lower={"x0": 0, "b": -0.5}, upper=2.0)
    est = kj.filter(model, kj.Data([[6, -6]]), kj.Joint(method, {"b": kj.RandomWalk(1.0, 0.0)}))
    assert_allclose((est.mean.item(), est.params["b"].mean.item()), (2, -0.5))


@pytest.mark.slow
def test_a_conserved_total_is_imposed_only_once():
    def flow(t, x, u, p):
        return jnp.array([-1, 1]) * x[0] * x[1]

    Q = 0.01 * np.array([[1, -1], [-1, 1]])
    model = kj.Model(kj.ODE(flow), kj.Linear([0, 1]), Q, 0.01, kj.Gaussian([0.9, 0.1], 0.02))
    data = kj.Data(np.linspace(0.1, 0.9, 20), t=np.arange(20) / 5)
    est = kj.filter(model, data, kj.Constrained(kj.UKF(), A_eq=[1, 1], b_eq=1))
    exact = kj.filter(model.replace(prior=kj.Gaussian([0.9, 0.1], Q)), data, kj.UKF())
    assert_allclose(est.mean, exact.mean, atol=1e-6)
    assert_allclose(est.std, exact.std, atol=1e-6)


@pytest.mark.slow
def test_gradients_through_a_gate_and_a_bound():
    data, method = kj.Data([-2, 30, np.nan, -1, 2]), kj.Gated(kj.Constrained(kj.KF(), lower=0))
    score = jax.value_and_grad(lambda Q: kj.log_likelihood(walk().replace(Q=Q), data, method))
    values, gradients = jax.jit(jax.vmap(score))(0.7 + np.array([0, 1e-6, -1e-6]))
    assert_allclose(gradients[0], (values[1] - values[2]) / 2e-6, rtol=1e-6)


@pytest.mark.slow
def test_streaming_equals_batch_with_every_kind_of_noise():
    problem, cross, _ = correlated_problem()
    model = problem.model(cross_cov=cross, coloured=kj.Coloured(0.5, time=2, output="y1"))
    problem.y[2], method = 100, kj.Gated(kj.KF())
    batch, stream = kj.filter(model, problem.data(), method), kj.start(model, method)
    for k, (y, u) in enumerate(zip(problem.y, problem.u, strict=True)):
        stream, est = kj.step(model, stream, y, u=u)
        assert_allclose(est.mean, batch.mean[k], atol=1e-12)
        assert est.rejected == batch.rejected[k]
