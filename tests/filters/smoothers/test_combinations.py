"""The smoothers with `fit`, with each other, with harder models and in float32."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.core import Wrapper
from tests import reference
from tests.inference import test_refinement as between

KEY, slow = jax.random.key(0), pytest.mark.slow
METHODS = [kj.IteratedSmoother(iterations=3), kj.FixedLag(kj.KF(), 9), kj.Parallel(), kj.SteadyKF()]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


@slow
@each_method
def test_fit(method):
    """For white noise about zero, the estimate of R is the mean square."""
    model = kj.Model(kj.Linear(0.0), kj.Linear(1.0), 0.5, 1.0, kj.Gaussian(0.0, 0.5))
    fit = kj.fit(model, kj.Data([1.0, -2, 3]), method, free=["R"])
    assert fit.converged
    assert_allclose(
        [fit.values["R"], fit.stderr["R"]], [14 / 3 - 0.5, 14 / 3 * (2 / 3) ** 0.5], 1e-4
    )


@slow
@each_method
def test_between_rows_in_float32(method):
    model = between.decay("rate", "linear")
    expected = kj.smooth(model, between.DATA, at=between.AT)
    with jax.enable_x64(False):
        est = kj.smooth(model, kj.Data(between.Y, between.T, between.U), method, at=between.AT)
    assert est.mean.dtype == np.float32
    reference.assert_matches(est, expected, 2e-5)
    assert_allclose(est.output_std, expected.output_std, 2e-5)


@slow
@each_method
def test_lowers_for_a_gpu(method):
    model = kj.Model(kj.Linear(0.5), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))
    run = jax.jit(lambda y: kj.smooth(model, kj.Data(y), method).mean)
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(np.ones(3)).mlir_module()


@slow
@pytest.mark.parametrize("method", [kj.EnKF(20_000), kj.ParticleFilter(20_000)], ids=["EnKF", "PF"])
def test_sampling_methods_between_rows(method):
    model = between.decay("step")
    est = kj.smooth(model, between.DATA, method, at=between.AT, key=KEY)
    mean, variance = np.array([between.exact("step", "zero", time) for time in between.AT]).T
    assert np.all(np.abs(est.mean[:, 0] - mean) < 0.1 * np.sqrt(variance))
    assert_allclose(est.std[:, 0] ** 2, variance, rtol=0.05)


def offset(t, x, u, p):
    return x + p["c"]


@slow
def test_a_tracked_parameter_reaches_outputs_and_draws():
    model = kj.Model(kj.Linear(0.0), offset, 1.0, 2.0, kj.Gaussian(0.0, 1.0), {"c": 0.0})
    method = kj.Joint(kj.IteratedSmoother(iterations=3), {"c": kj.RandomWalk(variance=1.0, Q=0.0)})
    data, cov = kj.Data([1.0, 4.0]), np.eye(2) + 1
    weights = np.linalg.solve(cov + 2 * np.eye(2), data.y[:, 0])
    assert_allclose(kj.smooth(model, data, method).output_mean[:, 0], cov @ weights)
    paths = kj.sample_paths(model, data, method, size=20_000, key=KEY)[..., 0]
    reference.assert_drawn_from(paths, weights, np.eye(2) - np.linalg.inv(cov + 2 * np.eye(2)))


@slow
def test_iterating_with_log_states_a_diffuse_prior_and_a_forecast():
    """With Q = 0 the most probable level is the mean of the measurements."""
    prior = kj.Gaussian(2.0, np.inf)
    model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 0.0, 1.0, prior, log_states=["x0"])
    est = kj.forecast(model, kj.Data([3.0, 7.0]), kj.IteratedSmoother(), t=[2, 3])
    assert_allclose(est.mean, 5)
    assert_allclose(est.std, 0.5**0.5)


@slow
def test_iterating_with_counts():
    model = kj.Model(
        kj.Linear(1.0),
        lambda t, x, u, p: jax.numpy.exp(x),
        1.0,
        0.0,
        kj.Gaussian(0.0, 1.0),
        family=kj.Poisson(),
    )
    est = kj.smooth(model, kj.Data([3.0]), kj.IteratedSmoother(iterations=3))
    assert_allclose([est.mean[0, 0], est.cov[0, 0, 0]], [0.687266, 0.322806], atol=1e-5)


class WithoutOutputs(Wrapper):
    method: kj.Estimator

    def smooth_step(self, *arguments):
        message, moments = self.method.smooth_step(*arguments)
        return message, kj.Moments(moments.mean, moments.cov)


def test_a_smoother_that_gives_no_outputs_gets_them_from_its_moments():
    problem = reference.random_problem(0, states=2)
    est = kj.smooth(problem.model(), problem.data(), WithoutOutputs(kj.KF()))
    mean, cov, _ = reference.smoothed(problem)
    assert_allclose(est.output_mean, mean @ problem.H.T + problem.u @ problem.D.T)
    variances = np.diagonal(problem.H @ cov @ problem.H.T + problem.R, axis1=1, axis2=2)
    assert_allclose(est.output_std**2, variances)
