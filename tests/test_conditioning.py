"""Ill-conditioned models against mpmath. The cases are those of the table in docs/accuracy.md."""

from types import SimpleNamespace

import jax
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


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["Vague prior", "Collinear sensors", "Far scales", "Singular"])
def test_sigma_points(name):
    assert_accurate(name, kj.UKF())


def test_the_measure_sees_a_wrong_answer():
    total, paths = conditioning.reference("Far scales")
    wrong = [(mean + 0.5 * np.sqrt(np.einsum("tii->ti", cov)), 1.25 * cov) for mean, cov in paths]
    found = conditioning.errors("Far scales", (total + 2, wrong))
    np.testing.assert_allclose(np.concatenate(list(found.values())), [0.5, 0.5, 0.25, 0.25, 2])


@pytest.mark.thorough
@pytest.mark.parametrize("copies", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("name", "bound"),
    [("Vague prior", 1e-8), ("Collinear sensors", 1e-5), ("Far scales", 1e-8), ("Singular", 1e-8)],
)
def test_the_gradient_by_the_size_of_each_covariance(name, bound, copies):
    """Three copies of a model side by side are large enough for the rolled routines."""
    # The differences that give the truth are themselves right to about 3e-9.
    case, step = conditioning.CASES[name](), 2.0**-16

    def exact(*factors):
        scaled = [C * factor for C, factor in zip(case.covariances, factors, strict=True)]
        changed = SimpleNamespace(A=case.A, H=case.H, y=case.y, covariances=scaled)
        return conditioning.by_mpmath(changed)[0]

    def ours(factors):
        A, H, *covariances = (
            np.kron(np.eye(copies), x) for x in (case.A, case.H, *case.covariances)
        )
        plain = (C if (C - np.diag(np.diag(C))).any() else np.diag(C) for C in covariances)
        Q, R, P = (C * factor for C, factor in zip(plain, factors, strict=True))
        model = kj.Model(kj.Linear(A), kj.Linear(H), Q, R, kj.Gaussian(np.zeros(len(A)), P))
        return kj.log_likelihood(model, kj.Data(np.tile(case.y, copies)), kj.KF()) / copies

    expected = [(exact(*1 + e) - exact(*1 - e)) / (2 * step) for e in step * np.eye(3)]
    assert jax.jit(jax.grad(ours))(np.ones(3)).tolist() == pytest.approx(expected, abs=bound)
