import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference
from tests.inference import test_refinement as between

KEY = jax.random.key(0)


def test_draws_have_the_joint_law_of_all_rows():
    problem = reference.random_problem(0, states=2, rows=5)
    mean, cov, output_mean, output_cov, cross = reference.joint_law(problem)
    seen = ~np.isnan(problem.y).ravel()
    gain = np.linalg.solve(output_cov[np.ix_(seen, seen)], cross[:, seen].T).T
    mean, cov = mean + gain @ (problem.y.ravel() - output_mean)[seen], cov - gain @ cross[:, seen].T
    paths = kj.sample_paths(problem.model(), problem.data(), size=40_000, key=KEY)
    reference.assert_drawn_from(paths.reshape(40_000, -1), mean, cov)


def test_draws_between_rows_obey_noise_free_dynamics():
    paths = kj.sample_paths(between.decay("step"), between.DATA, size=9, key=KEY, at=[0, 0.5])
    assert np.std(paths[:, 0]) > 0.1
    assert_allclose(paths[:, 1], 1 + paths[:, 0] / 2 * np.exp(-0.5))


def test_gradient_of_a_draw():
    def draw(y):
        model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(0.0, 1.0))
        return kj.sample_paths(model, kj.Data(y), size=1, key=KEY)[0, 0, 0]

    assert_allclose(jax.jit(jax.grad(draw))(np.ones(2)), 1 / 3)


def test_refusals():
    model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, np.inf))
    data = kj.Data([np.nan, np.nan])
    with pytest.raises(ValueError, match="diffuse"):
        kj.sample_paths(model, data, size=2, key=KEY)
    with pytest.raises(ValueError, match="key="):
        kj.sample_paths(model, data, size=2)
    with pytest.raises(ValueError, match="fewer at a time"):
        kj.sample_paths(model, data, size=10**15, key=KEY)
    with pytest.raises(TypeError, match="no distribution"):
        kj.sample_paths(model, data, kj.Gated(kj.Constrained(kj.KF(), lower=0)), size=2, key=KEY)
    with pytest.raises(TypeError, match="cannot draw"):
        kj.sample_paths(model, data, kj.FixedLag(kj.KF(), 1), size=2, key=KEY)
