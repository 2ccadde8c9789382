"""Simulated subjects with process noise give back what made them."""

import numpy as np
import pytest

import kalmanjax as kj
from benchmarks.populations.models import NOISY, TRUTH, noisy_subjects


@pytest.mark.thorough
def test_the_noises_and_the_variance_between_subjects_are_recovered():
    fit = kj.fit(NOISY, noisy_subjects(1000, 0), random={"k": 0.3})
    assert fit.converged
    for name, truth in TRUTH.items():
        assert fit.stderr[name] < truth / 15
        assert abs(fit.values[name] - truth) < 4 * fit.stderr[name]


@pytest.mark.slow
def test_intervals_cover():
    covers = []
    for seed in range(1000):
        lower, upper = kj.fit(NOISY, noisy_subjects(50, seed), random={"k": 0.3}).interval()
        covers.append([lower[name] <= truth <= upper[name] for name, truth in TRUTH.items()])
    np.testing.assert_allclose(np.mean(covers, axis=0), 0.94, atol=0.04)
