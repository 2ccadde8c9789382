import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import fsolve, least_squares

import kalmanjax as kj
from tests import reference


def swing(t, x, u, p):
    return x + p["a"] * jnp.sin(x)


def square(t, x, u, p):
    return x**2


MODEL = kj.Model(kj.Discrete(swing), square, 0.1, 0.1, kj.Gaussian(1.0, 1.0), {"a": 0.5})
Y = np.array([4.0, np.nan, 7, 8, np.nan])


def most_probable_path(a=0.5):
    def residuals(x):
        moves, misses = x[1:] - x[:-1] - a * np.sin(x[:-1]), (Y - x**2)[~np.isnan(Y)]
        return np.concatenate([x[:1] - 1, moves / 0.1**0.5, misses / 0.1**0.5])

    found = least_squares(residuals, np.full(5, 2.0), "cs", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    information = found.jac.T @ found.jac
    constants = 3 * np.log(2 * np.pi) + 7 * np.log(0.1) + np.linalg.slogdet(information)[1]
    return found.x, np.diag(np.linalg.inv(information)), -found.cost - constants / 2


@pytest.mark.parametrize(
    "method",
    [
        kj.IteratedSmoother(),
        pytest.param(
            kj.Parallel(kj.IteratedSmoother(initial=np.full((5, 1), 2.0))), marks=pytest.mark.slow
        ),
    ],
    ids=["sequential", "parallel"],
)
def test_extended_form_finds_the_mode(method):
    est, (mean, variance, log_likelihood) = (
        kj.smooth(MODEL, kj.Data(Y), method),
        most_probable_path(),
    )
    assert_allclose(est.mean[:, 0], mean, rtol=1e-7)
    assert_allclose(est.cov[:, 0, 0], variance, rtol=1e-6)
    assert_allclose(est.log_likelihood, log_likelihood, rtol=1e-7)


def test_sigma_point_form_finds_the_posterior_linearisation():
    def change(moments):
        m, P = moments
        slope, noise = 2 * m, 0.1 + 2 * P**2
        gain = slope / (slope**2 + noise)
        return [1 + gain * (4 - m**2 - P - slope * (1 - m)) - m, 1 - gain * slope - P]

    est = kj.smooth(MODEL, kj.Data([4.0]), kj.IteratedSmoother(kj.UKF()))
    assert_allclose([est.mean[0, 0], est.cov[0, 0, 0]], fsolve(change, [2, 0.01], xtol=1e-12))


def test_a_linear_model_is_unchanged():
    problem = reference.random_problem(0, states=2)
    est = kj.smooth(
        problem.model(declared=False), problem.data(), kj.IteratedSmoother(kj.CKF(), iterations=3)
    )
    reference.assert_matches(est, reference.smoothed(problem))


def test_damping_where_gauss_newton_oscillates():
    # No state has a negative square. Near the mode, an undamped step overshoots twenty-fold.
    model, data = MODEL, kj.Data([-1.0])
    mode = fsolve(lambda x: x - 1 + 2 * x * (x**2 + 1) / 0.1, 0.0)
    assert_allclose(kj.smooth(model, data, kj.IteratedSmoother()).mean[0], mode, atol=1e-8)
    with pytest.raises(kj.EstimationError, match="NOT_CONVERGED"):
        kj.smooth(model, data, kj.IteratedSmoother(iterations=2))
    assert kj.smooth(model, data, kj.IteratedSmoother(iterations=2, tolerance=np.inf)).ok


@pytest.mark.slow
def test_gradient_in_a_batch():
    def log_likelihood(a):
        return kj.log_likelihood(MODEL.replace(params={"a": a}), kj.Data(Y), kj.IteratedSmoother())

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_likelihood)))(
        jnp.array([0.5, jnp.nan])
    )
    expected = (most_probable_path(0.501)[2] - most_probable_path(0.499)[2]) / 0.002
    assert_allclose(slopes, [expected, 0], rtol=1e-4)
    assert values[1] == -np.inf


def test_refusals():
    with pytest.raises(TypeError, match="cannot stream"):
        kj.start(MODEL, kj.IteratedSmoother())
    with pytest.raises(ValueError, match=r"expected \(5, 1\)"):
        kj.smooth(MODEL, kj.Data(Y), kj.IteratedSmoother(initial=np.ones(4)))
