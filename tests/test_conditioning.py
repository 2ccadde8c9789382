"""Ill-conditioned models against mpmath. The cases are those of the table in docs/accuracy.md."""

import numpy as np
import pytest

import kalmanjax as kj
from benchmarks import conditioning

pytestmark = pytest.mark.usefixtures("both_paths")

# Bounds on the errors of the means and covariances, in standard deviations, and of the likelihood.
BOUNDS = {
    # Standard deviations 1e9 apart leave a square-root filter about 1e9 roundings of 1e-16.
    "Vague prior": (1e-6, 1e-6),
    "Collinear sensors": (1e-5, 1e-5),
    # Neither units nor exact zeros should cost any digits.
    "Far scales": (1e-11, 1e-11),
    "Singular": (1e-11, 1e-11),
    # The likelihoods are near 1e6, where float32 has steps of 0.125.
    "Long oscillator": (1e-5, 0.5),
    # Nothing is forgotten, so a million roundings of 3e-8 add to 3e-5, and the deviation is 1e-3.
    "Long constant": (0.1, 0.5),
}


def assert_accurate(name, method):
    found = conditioning.errors(name, conditioning.by_kalmanjax(conditioning.CASES[name](), method))
    states, likelihood = BOUNDS[name]
    assert np.max(found["mean"] + found["covariance"]) < states, found
    assert found["log-likelihood"][0] < likelihood, found


@pytest.mark.parametrize("name", conditioning.CASES)
def test_kalman_filter_and_smoother(name):
    assert_accurate(name, kj.KF())


@pytest.mark.parametrize("name", ["Vague prior", "Collinear sensors", "Far scales", "Singular"])
def test_sigma_points(name):
    assert_accurate(name, kj.UKF())


def test_the_measure_sees_a_wrong_answer():
    total, paths = conditioning.reference("Far scales")
    wrong = [(mean + 0.5 * np.sqrt(np.einsum("tii->ti", cov)), 1.25 * cov) for mean, cov in paths]
    found = conditioning.errors("Far scales", (total + 2, wrong))
    np.testing.assert_allclose(np.concatenate(list(found.values())), [0.5, 0.5, 0.25, 0.25, 2])
