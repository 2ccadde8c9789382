"""With the sample mean as the estimator and every subset, the jackknife has closed forms."""

from itertools import combinations

import jax
import numpy as np
from numpy.testing import assert_allclose

from kalmanjax.filters.jackknife.resampling import summarise
from kalmanjax.filters.jackknife.subsets import draw_subsets
from kalmanjax.linalg import dense

Y, SIZE = np.random.default_rng(0).normal(size=(8, 2)), 4


def statistics(rows, only_with_last=False):
    subsets = [s for s in combinations(range(rows), SIZE) if rows - 1 in s or not only_with_last]
    inside = np.array([np.isin(np.arange(rows), subset) for subset in subsets])
    means = inside @ Y[:rows] / SIZE
    residuals, observed = Y[None, :rows] - means[:, None], np.ones((rows, 2), bool)
    return jax.jit(summarise)(means, residuals, inside, observed, np.ones(len(means), bool))


def test_blending_in_the_subsets_that_hold_each_new_row_gives_all_subsets():
    blend = statistics(6)
    for rows in (7, 8):
        blend = blend.blended(statistics(rows, only_with_last=True), SIZE / rows)
    assert_allclose(blend.theta, Y.mean(axis=0))
    assert_allclose(blend.scatter, statistics(8).scatter)
    assert_allclose(blend.cov(8, SIZE), np.cov(Y.T) / 8)


def test_R_is_the_unbiased_sample_covariance():
    assert_allclose(dense(statistics(8).R(8, SIZE)), np.cov(Y.T))
    assert_allclose(statistics(8).bias, 0, atol=1e-14)


def test_subsets_are_uniform_among_the_rows_allowed():
    among = np.array([1, 0, 1, 1, 1, 1, 0], bool)
    inside = draw_subsets(jax.random.key(0), among, np.arange(7) == 5, (4000, 3))
    assert np.all(inside.sum(axis=1) == 3)
    assert_allclose(inside.mean(axis=0), [0.5, 0, 0.5, 0.5, 0.5, 1, 0], atol=0.03)
