"""The parameter-only filter, and repeated passes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests.filters.tracking.test_joint import GROWTH, growth_model

RNG = np.random.default_rng(0)
U, Y = RNG.normal(size=(9, 2)), RNG.normal(size=9)
REGRESSION = kj.Model(
    kj.Linear(1.0), lambda t, x, u, p: p["w"] @ u, 0, 0.5, kj.Gaussian(0, 0), {"w": [1.0, -1.0]}
)
TRACK = {"w": kj.RandomWalk(0.2)}


def ridge(start, rows):
    cov = np.linalg.inv(np.eye(2) / 0.2 + U[:rows].T @ U[:rows] / 0.5)
    return cov @ (start / 0.2 + U[:rows].T @ Y[:rows] / 0.5), np.sqrt(np.diag(cov))


def test_a_linear_output_gives_recursive_least_squares():
    w = kj.filter(REGRESSION, kj.Data(Y, u=U), kj.ParameterFilter(kj.UKF(), TRACK)).params["w"]
    exact = [ridge(np.array([1, -1]), k + 1) for k in range(9)]
    assert_allclose(np.stack([w.mean, w.std], axis=1), exact)


def test_the_model_is_run_again_from_its_start_at_each_estimate():
    est = kj.filter(growth_model(), GROWTH, kj.ParameterFilter(kj.EKF(), {"a": kj.RandomWalk(0.5)}))
    a, variance = 0.8, 0.5
    for k, y in enumerate(GROWTH.y[:, 0]):
        slope = k * a ** (k - 1)
        gain = variance * slope / (slope**2 * variance + 0.01)
        a, variance = a + gain * (y - a**k), (1 - gain * slope) * variance
    assert_allclose([est.params["a"].mean[-1], est.params["a"].std[-1] ** 2], [a, variance])
    assert_allclose([est.mean[-1, 0], est.std[-1, 0]], [a**11, 11 * a**10 * variance**0.5])
    with pytest.raises(TypeError, match="cannot stream"):
        kj.start(growth_model(), kj.ParameterFilter(kj.EKF(), {"a": kj.RandomWalk(0.5)}))


@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (kj.smooth, kj.Joint(kj.EKF(), TRACK)),
        pytest.param(kj.filter, kj.ParameterFilter(kj.ETKF(9), TRACK), marks=pytest.mark.slow),
    ],
)
def test_each_pass_keeps_the_estimate_and_resets_its_covariance(verb, method):
    est = verb(REGRESSION, kj.Data(Y, u=U), kj.Repeated(method, 3), key=jax.random.key(0))
    mean = np.array([1, -1])
    for _ in range(3):
        mean, std = ridge(mean, 9)
    assert_allclose([est.params["w"].mean[-1], est.params["w"].std[-1]], [mean, std])
    assert np.isnan(est.log_likelihood)


def test_passes_need_a_tracker():
    with pytest.raises(TypeError, match="tracks parameters"):
        kj.Repeated(kj.EKF(), 2)
