"""The smallest models and records, for the methods that are not plain Gaussian filters."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

pytestmark = pytest.mark.usefixtures("both_paths")

NAN, KEY = np.nan, jax.random.key(0)
KNOWN = {"a": kj.RandomWalk(variance=0.0, Q=0.0)}
# Each is exact on a linear model, or tends to be.
METHODS = {
    "MHE": kj.MHE(2),
    "GaussianSum": kj.GaussianSum(1),
    "Joint": kj.Joint(kj.UKF(), KNOWN),
    "Dual": kj.Dual(kj.UKF(), kj.UKF(), KNOWN),
    "iterated UKF": kj.UKF(iterations=3),
    "EnKF": kj.EnKF(20000),
    "ETKF": kj.ETKF(20000),
    "ParticleFilter": kj.ParticleFilter(50000),
}
pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("method", METHODS.values(), ids=METHODS),
]


def _scaled(t, x, u, p):
    return p["a"] * x


def _level(t, x, u, p):
    return x[0]


def assert_last_row(method, y, expected, a=1.0, Q=1, R=1, mean=0, variance=1, unit=1.0):
    """`expected` holds the mean, the variance and the log-likelihood, for a `unit` of one."""
    prior = kj.Gaussian(mean * unit, variance * unit**2)
    model = kj.Model(kj.Discrete(_scaled), _level, Q * unit**2, R * unit**2, prior, {"a": a})
    est = kj.filter(model, kj.Data(y if unit == 1 else np.multiply(y, unit)), method, key=KEY)
    assert est.mean.shape == (len(y), 1) and est.innovation_cov.shape == (len(y), 1, 1)
    total = est.log_likelihood + np.isfinite(y).sum() * np.log(unit)
    found = est.mean[-1, 0] / unit, est.cov[-1, 0, 0] / unit**2, total
    assert_allclose(found, expected, atol=0.08 if method.is_random else 2e-5)


def test_a_single_row(method):
    assert_last_row(method, [2], [1.5, 0.5, -1.515512], a=0.5, mean=1)
    assert_last_row(method, [NAN], [0, 1, 0])
    for unit in (1e-6, 1e6):
        assert_last_row(method, [2], [1, 0.5, -2.265512], unit=unit)
    if isinstance(method, kj.ParticleFilter | kj.Dual):
        # Neither a particle nor a parameter can meet an exact sensor.
        with pytest.raises(kj.EstimationError, match="row 0"):
            assert_last_row(method, [2], None, R=0)
    else:
        assert_last_row(method, [2], [2, 0, -2.918939], R=0)


def test_short_walks_in_float32(method):
    with jax.enable_x64(False):
        assert_last_row(method, [1, 0, 2], [17 / 13, 8 / 13, -4.962367])
        assert_last_row(method, [NAN] * 3, [0, 3, 0])
        assert_last_row(method, [2, NAN, NAN], [1, 2.5, -2.265512])
        assert_last_row(method, [NAN, 1, 2], [1.4, 0.6, -3.342596], variance=0)
        assert_last_row(method, [1, 2, NAN], [1, 1 / 3, -3.387183], Q=0)
        for unit in (1e-6, 1e6):
            assert_last_row(method, [1, 0, 2], [17 / 13, 8 / 13, -4.962367], unit=unit)
