"""A gate for each sensor."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chi2, multivariate_normal

import kalmanjax as kj

MODEL = kj.Model(
    kj.Linear(1.0),
    lambda t, x, u, p: {"gps": x[:2], "height": x[2]},
    0.1,
    0.2,
    kj.Gaussian(np.zeros(3), [[1, 0.5, 0.3], [0.5, 1, 0], [0.3, 0, 1]]),
    outputs=kj.States(gps=2, height=()),
)
Y = np.array([[9.0, 0.2, 0.3], [0.1, np.nan, -12], [0.3, 0.1, 0.2], [np.nan, 15, 0.1]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("each", "rejected"),
    [
        (True, [[1, 0, 0], [0, 0, 1], [0, 0, 0], [0, 1, 0]]),
        (["gps", "height"], [[1, 1, 0], [0, 0, 1], [0, 0, 0], [0, 1, 0]]),
        ([("gps[0]", "gps[1]")], [[1, 1, 0], [0, 0, 0], [0, 0, 0], [0, 1, 0]]),
    ],
)
def test_only_the_bad_sensor_is_left_out(each, rejected):
    est = kj.smooth(MODEL, kj.Data(Y), kj.Gated(kj.EKF(), each=each))
    assert_array_equal(est.rejected, rejected)
    assert_allclose(est.mean, kj.smooth(MODEL, kj.Data(np.where(rejected, np.nan, Y))).mean)


def test_a_rejection_costs_the_density_at_its_gates_edge():
    est = kj.filter(MODEL, kj.Data(Y[:1]), kj.Gated(kj.EKF(), each=["gps", "height"]))
    edge = multivariate_normal(cov=[[1.2, 0.5], [0.5, 1.2]]).logpdf([0, 0]) - chi2.ppf(0.999, 2) / 2
    assert_allclose(est.log_likelihood, edge + multivariate_normal(cov=1.2).logpdf(0.3))


def test_each_gate_passes_its_share_of_good_readings():
    gated = kj.Gated(kj.EKF(), level=0.9, each=["gps", "height"])
    y = np.stack([one.y for one in kj.simulate(MODEL, [0], key=jax.random.key(0), size=5000)[1]])
    rejected = jax.vmap(lambda y: kj.filter(MODEL, kj.Data(y), gated).rejected)(y)
    assert_allclose(rejected.mean(axis=0), 0.1, atol=3 * np.sqrt(0.09 / 5000))


def test_a_measured_rotation_is_gated_whole():
    model = kj.Model(
        kj.Discrete(lambda t, x, u, p: x),
        lambda t, x, u, p: x,
        0.0,
        0.01,
        kj.Gaussian({"q": [1.0, 0, 0, 0], "height": 0.0}, 0.01),
        states=(blocks := kj.States(q=kj.SO3(), height=())),
        outputs=blocks,
    )
    data = kj.Data({"q": kj.SO3.exp([[1.0, 0, 0]]), "height": [0.1]})
    assert_array_equal(
        kj.filter(model, data, kj.Gated(kj.EKF(), each=True)).rejected, [[1, 1, 1, 1, 0]]
    )
    with pytest.raises(ValueError, match="splits"):
        kj.filter(model, data, kj.Gated(kj.EKF(), each=["q[1]"]))


@pytest.mark.parametrize(
    ("each", "message"),
    [("gps", "list of groups"), (["gsp"], "Did you mean 'gps'"), (["gps", "gps[0]"], "two groups")],
)
def test_mistakes_are_named(each, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kj.filter(MODEL, kj.Data(Y), kj.Gated(kj.EKF(), each=each))


def test_a_fit_that_loses_its_track_says_so():
    walk = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 0.1, kj.Gaussian(0.0, 0.1))
    data = kj.Data(np.arange(60) + 0.3 * np.sin(np.arange(60)))
    sound, lost = (
        kj.fit(walk.replace(Q=Q), data, kj.Gated(kj.KF()), free=["Q"]) for Q in (3.0, 1e-4)
    )
    assert sound.converged and "gate" not in sound.summary()
    assert not lost.converged and "The gate rejects 9" in lost.summary()
