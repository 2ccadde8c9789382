"""Fits reach the maximum where the problem is badly scaled or correlated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import kalmanjax as kj
from benchmarks import convergence, nist
from tests.learning.systems import straight

QUICK = ("Bennett5", "MGH09", "Eckerle4")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in nist.NAMES]
)
def test_nist_from_both_starts(measurements, name):
    problem = nist.read(measurements / "nist", name)
    for model in problem.models:
        squares, likelihood = (x(model, problem.data) for x in (kj.least_squares, kj.fit))
        for fit in (squares, likelihood):
            # Lanczos1 has no noise but rounding.
            if name == "Lanczos1":
                assert_allclose(fit.values["b"], problem.values, rtol=1e-6)
                continue
            assert fit.converged and not fit.unidentified
            assert_allclose(np.sum(problem.residuals(fit.values["b"]) ** 2), problem.squares, 1e-6)
        if name != "Lanczos1":
            assert_allclose(squares.stderr["b"], problem.errors, rtol=1e-3)


@pytest.mark.parametrize("fitter", [kj.fit, kj.least_squares])
def test_a_regressor_far_from_zero(fitter):
    k = np.arange(30.0)
    y = k / 2 + np.sin(3 * k)
    (slope, _), (squares,), *_ = np.polyfit(k, y, 1, full=True)
    fit = fitter(straight(slope=0.0, level=0.0), kj.Data(y, t=1.7e9 + k))
    assert fit.converged and not fit.unidentified
    assert_allclose(fit.log_likelihood, -15 * (np.log(2 * np.pi * squares / 30) + 1), atol=1e-5)
    spare = 30 if fitter is kj.fit else 28
    assert_allclose(fit.values["slope"], slope, rtol=1e-4)
    assert_allclose(fit.stderr["slope"], np.sqrt(squares / spare / np.sum((k - 14.5) ** 2)), 0.02)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    t = np.linspace(0, 5, 30)
    y = 2 * t - 1 + 0.5 * np.random.default_rng(0).normal(size=30) + 20 * (np.arange(30) % 9 == 8)
    fit = kj.least_squares(straight(0.25, 1.5, 0.0), kj.Data(y, t=t), loss=loss, f_scale=1.5)
    settings = {"loss": loss, "f_scale": 1.5, "xtol": 1e-14, "ftol": 1e-14}
    best = optimize.least_squares(lambda b: (y - b[0] * t - b[1]) / 0.5, [2, -1], **settings).x
    assert fit.converged and loss in fit.summary()
    assert_allclose([fit.values["slope"], fit.values["level"]], best, atol=1e-4)
    # The error without outliers is 0.06, and that of plain squares 0.7.
    assert 0.04 < fit.stderr["slope"] < 0.12


def test_an_unknown_loss_is_refused():
    with pytest.raises(ValueError, match="huber"):
        kj.least_squares(straight(), kj.Data(np.arange(30.0)), loss="hubert")


@pytest.mark.slow
@pytest.mark.parametrize("name", convergence.studies())
def test_no_converged_fit_can_be_improved(name):
    found = convergence.gains(*convergence.studies()[name], 12)
    assert len(found) >= 10 and found.max() < convergence.GAIN
