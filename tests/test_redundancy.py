"""A conserved total, or an exact sensor that says nothing new, must change no result.

In such models a variance that should be zero is the rounding error of a long sum.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

TOTAL, ROWS, KEY = 1000.0, 40, jax.random.key(0)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def epidemic(dynamics, whole, recovery=0.1, noise=1.0):
    """The states S, I and a rate; if `whole`, with R before the rate and a sensor of the total."""

    def change(t, x, u, p):
        S, infected, rate = x[0], x[1], x[-1]
        R = x[2] if whole else TOTAL - S - infected
        cases, cured = jnp.exp(rate) * S * infected / TOTAL, p["recovery"] * infected
        each = [0.05 * R - cases, cases - cured, *[cured - 0.05 * R] * whole, -0.05 * (rate + 1)]
        return jnp.array(each) + (x if dynamics is kj.Discrete else 0)

    spread = np.array([[1, 0, 0], [0, 1, 0], *[[-1, -1, 0]] * whole, [0, 0, 1]])
    Q, P = np.array([[1.3, -1.3, 0], [-1.3, 2.1, 0], [0, 0, 1e-3]]), np.diag([9, 4, 0.04])
    return kj.Model(
        dynamics(change),
        lambda t, x, u, p: jnp.array([x[1], *[x[:3].sum()] * whole]),
        Q=noise * (spread @ Q @ spread.T),
        R=[4.0, *[0.0] * whole],
        prior=kj.Gaussian([960.0, 20.0, *[20.0] * whole, -1.0], spread @ P @ spread.T),
        params={"recovery": recovery},
    )


@functools.cache
def cases(whole):
    t = np.arange(float(ROWS))
    y = kj.simulate(epidemic(kj.Discrete, False), t, key=KEY)[1].y
    return kj.Data(np.column_stack([y, *[np.full(ROWS, TOTAL)] * whole]), t=t)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kj.EKF(iterations=3),
        kj.CDKF(),
        slow(kj.GHKF()),
        slow(kj.IteratedSmoother()),
        slow(kj.Gated(kj.EKF())),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_conserved_total_equals_the_reduced_model(method):
    reduced, whole = (kj.smooth(epidemic(kj.Discrete, w), cases(w), method) for w in (False, True))
    assert_allclose(whole.log_likelihood, reduced.log_likelihood, rtol=1e-10)
    assert_allclose(np.delete(whole.mean, 2, axis=1), reduced.mean, rtol=1e-9)
    assert_allclose(np.delete(whole.std, 2, axis=1), reduced.std, rtol=1e-9)


@pytest.mark.parametrize(
    ("dynamics", "method", "double"),
    [
        (kj.Discrete, kj.EKF(), True),
        slow(kj.Discrete, kj.CDKF(), False),
        slow(kj.ODE, kj.EKF(), False),
        slow(kj.ODE, kj.EKF(), True),
    ],
)
def test_a_conserved_total_leaves_the_gradient_alone(dynamics, method, double):
    def gradient(whole):
        y, t = np.asarray(cases(whole).y), np.arange(ROWS)
        with jax.enable_x64(double):
            data = kj.Data(y, t=t)
            value = lambda v: kj.log_likelihood(epidemic(dynamics, whole, *v), data, method)  # noqa: E731
            return jax.jit(jax.grad(value))(jnp.array([0.1, 1.0]))

    assert_allclose(gradient(True), gradient(False), rtol=1e-7 if double else 1e-3)


def turned(seed, size, diffuse=False):
    """A linear model with a constant combination of states, and its data.

    Output 2 gives that combination exactly, and output 4 is a sum of the exact outputs 1 and 3.
    Returns the data, and the same without what is redundant.
    """
    rng = np.random.default_rng(seed)
    A, H = rng.normal(size=(size, size)) * 0.6 / size**0.5, rng.normal(size=(5, size))
    Q, R = np.r_[0, np.ones(size - 1)], np.array([1.0, 0, 0, 0, 0])
    A[0], H[2], H[4] = np.eye(size)[0], np.eye(size)[0], 3 * H[1] - H[3]
    x, y = rng.normal(size=size), np.empty((ROWS, 5))
    x[0] *= seed % 2  # A total of zero gives no scale by which to judge its rounding.
    for row in y:
        row[:], x = H @ x + R * rng.normal(size=5), A @ x + Q * rng.normal(size=size)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    prior = kj.Gaussian(np.zeros(size), np.inf if diffuse else 1.0)
    dynamics, observation = kj.Linear(turn @ A @ turn.T), kj.Linear(H @ turn.T)
    needed = y.copy()
    needed[1:, 2] = needed[:, 4] = np.nan
    return kj.Model(dynamics, observation, turn * Q @ turn.T, R, prior), y, needed


@pytest.mark.parametrize(
    ("method", "size", "diffuse"),
    [
        (kj.KF(), 5, False),
        (kj.KF(), 12, False),
        slow(kj.KF(), 5, True),
        slow(kj.FixedLag(kj.KF(), 2), 5, False),
        slow(kj.ETKF(30), 5, False),
        slow(kj.EnKF(30), 5, False),
        slow(kj.GaussianSum(2), 5, False),
        slow(kj.MHE(2), 5, False),
        slow(kj.ParticleFilter(30, proposal=kj.EKF()), 5, False),
    ],
    ids=lambda x: type(x).__name__ if isinstance(x, kj.Estimator) else None,
)
def test_redundant_exact_sensors_equal_missing_ones(method, size, diffuse):
    for seed in range(20):
        model, *records = turned(seed, size, diffuse)
        every, needed = (kj.filter(model, kj.Data(y), method, key=KEY) for y in records)
        assert_allclose(every.log_likelihood, needed.log_likelihood, rtol=1e-8)
        assert_allclose(every.mean, needed.mean, atol=1e-7)


def test_a_redundant_exact_sensor_that_disagrees_is_refused():
    model, y, _ = turned(0, 5)
    y[7, 4] += 1e-3
    with pytest.raises(kj.EstimationError, match="row 7"):
        kj.filter(model, kj.Data(y), kj.KF(), key=KEY)


@pytest.mark.slow
def test_diagnostics_ignore_a_known_output():
    reduced, whole = (
        kj.diagnose(epidemic(kj.Discrete, w), cases(w), kj.EKF()) for w in (False, True)
    )
    assert_allclose(whole.nis, reduced.nis, rtol=1e-8)
