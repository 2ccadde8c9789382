import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference

PROBLEM = reference.random_problem(0, states=2)


def lagged(lag):
    each = [reference.smoothed(PROBLEM, k + lag + 1) for k in range(8)]
    means, covs = (np.array([exact[i][k] for k, exact in enumerate(each)]) for i in (0, 1))
    return reference.Exact(means, covs, each[-1].log_likelihood)


@pytest.mark.parametrize("lag", [0, 2, 20])
def test_each_row_is_given_the_next_few(lag):
    est = kj.smooth(PROBLEM.model(), PROBLEM.data(), kj.FixedLag(kj.KF(), lag))
    reference.assert_matches(est, lagged(lag))


def test_a_stream_reports_the_lagged_state_beside_the_filter():
    model, exact, filtered = PROBLEM.model(), lagged(2), reference.filtered(PROBLEM)
    stream = kj.start(model, kj.FixedLag(kj.KF(), 2))
    for k in range(8):
        stream, est = kj.step(model, stream, PROBLEM.y[k], u=PROBLEM.u[k])
        assert_allclose(est.mean, filtered.mean[k])
        assert_allclose(est.lagged_mean, exact.mean[k - 2] if k >= 2 else np.nan)
        assert_allclose(est.lagged_std**2, np.diag(exact.cov[k - 2]) if k >= 2 else np.nan)


def test_gradient():
    def total(mean):
        model = PROBLEM._replace(mean=mean).model()
        return kj.smooth(model, PROBLEM.data(), kj.FixedLag(kj.KF(), 2)).mean[1, 0]

    def exact(mean):
        return reference.smoothed(PROBLEM._replace(mean=mean), 4).mean[1, 0]

    expected = [exact(unit) - exact(0 * unit) for unit in np.eye(2)]
    assert_allclose(jax.jit(jax.grad(total))(PROBLEM.mean), expected)


def test_inside_joint_the_parameters_stay_apart_from_the_states():
    model = kj.Model(
        kj.Discrete(lambda t, x, u, p: x + p["b"]),
        kj.Linear(1.0),
        0.1,
        1.0,
        kj.Gaussian(0.0, 1.0),
        params={"b": 0.0},
    )
    data, track = kj.Data([0.0, 1.2, 1.9, 3.1]), {"b": kj.RandomWalk(1.0)}
    lagged = kj.filter(model, data, kj.Joint(kj.FixedLag(kj.EKF(), 3), track))
    whole = kj.smooth(model, data, kj.Joint(kj.EKF(), track))
    assert lagged.lagged_mean.shape == whole.mean.shape
    np.testing.assert_allclose(lagged.lagged_mean[-1], whole.mean[0])
    np.testing.assert_allclose(lagged.lagged_params["b"].mean[-1], whole.params["b"].mean[0])
