"""On linear models, every basic filter equals conditioning one dense Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference

pytestmark = pytest.mark.usefixtures("both_paths")

METHODS = [kj.KF(), kj.EKF(), kj.UKF(0.5, 2, 1), kj.CKF()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


def model_for(problem, method):
    return problem.model(declared=isinstance(method, kj.KF))


def degenerate(problem, seed):
    """Singular Q, R, prior and dynamics."""
    rng = np.random.default_rng(seed)
    return problem._replace(
        A=problem.A @ np.diag([1.0, 0, 1]),
        Q=reference.random_covariance(rng, 3, 2),
        R=reference.random_covariance(rng, 2, 1),
        cov=reference.random_covariance(rng, 3, 1),
    )


@each_method
def test_filter_and_smoother(method):
    for seed in range(10):
        problem = reference.random_problem(seed)
        for each in (problem, degenerate(problem, seed)):
            model, data = model_for(each, method), each.data()
            reference.assert_matches(kj.filter(model, data, method), reference.filtered(each))
            reference.assert_matches(kj.smooth(model, data, method), reference.smoothed(each))


@each_method
def test_forecast(method):
    problem = reference.random_problem(0)
    problem.y[5:] = np.nan
    past = kj.Data(problem.y[:5], u=problem.u[:5])
    est = kj.forecast(model_for(problem, method), past, method, t=[5, 6, 7], u=problem.u[5:])
    mean, cov, _ = reference.smoothed(problem)
    assert_allclose(est.mean, mean[5:], atol=1e-9)
    assert_allclose(est.output_mean, mean[5:] @ problem.H.T + problem.u[5:] @ problem.D.T)
    output_cov = problem.H @ cov[5:] @ problem.H.T + problem.R
    assert_allclose(est.output_std**2, np.diagonal(output_cov, axis1=1, axis2=2))


@pytest.mark.thorough
@pytest.mark.parametrize(("states", "outputs"), [(12, 5), (2, 21)])
def test_larger_sizes(states, outputs):
    problem = reference.random_problem(1, states, outputs, rows=4)
    problem = problem._replace(R=np.diag(np.diag(problem.R)))
    model = problem.model().replace(R=np.diag(problem.R))
    reference.assert_matches(kj.smooth(model, problem.data()), reference.smoothed(problem))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method", [METHODS[1], pytest.param(METHODS[2], marks=pytest.mark.slow)], ids=["EKF", "UKF"]
)
def test_gradients_also_at_zero_variances(method):
    base = reference.random_problem(2, rows=5)
    names = ("A", "H", "Q", "R", "mean", "cov")

    def ours(values):
        problem = base._replace(**values)
        return kj.log_likelihood(model_for(problem, method), problem.data(), method)

    exact = jax.jit(jax.grad(lambda v: reference.dense_log_likelihood(base._replace(**v))))
    zero, one_known = np.zeros((3, 3)), np.diag([0.0, 1, 1])
    for change in ({}, {"Q": zero}, {"Q": zero, "cov": zero}, {"Q": one_known, "cov": one_known}):
        values = {name: jnp.asarray(getattr(base, name)) for name in names} | change
        for name, expected in exact(values).items():
            if name in ("Q", "R", "cov"):
                expected = (expected + expected.T) / 2
            assert_allclose(jax.grad(ours)(values)[name], expected, atol=1e-8, err_msg=name)

    values, step = {"A": jnp.asarray(base.A)} | {n: getattr(base, n) for n in names[1:]}, 1e-6
    moved = [ours(values | {"A": base.A * (1 + sign * step)}) for sign in (1, -1)]
    slope = np.sum(jax.grad(ours)(values)["A"] * base.A)
    assert_allclose(slope, (moved[0] - moved[1]) / (2 * step), rtol=1e-7)


def test_smoothing_a_mode_that_has_decayed_below_rounding():
    problem = reference.random_problem(3, rows=40, missing=0)
    basis = np.linalg.qr(problem.A)[0]
    problem = problem._replace(A=basis @ np.diag([0.99, 0.1, 1e-3]) @ basis.T, Q=0 * problem.Q)
    reference.assert_matches(
        kj.smooth(problem.model(), problem.data()), reference.smoothed(problem)
    )
