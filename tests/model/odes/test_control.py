"""The error control has no floor that a result could hide under."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm

import kalmanjax as kj

from .small import at_end, empty, model_of, path

slow = pytest.mark.slow


def test_a_state_comes_back_from_any_depth():
    model = model_of(lambda t, x, u, p: p["k"] * (t - 1) * x, 1.0, 0.01, params={"k": 1.0})
    for k, t in [(120.0, [0, 2, 2]), (120.0, [0, 1, 2]), (1000.0, [0, 2, 2])]:
        estimate = path(model.replace(params={"k": k}), t)
        assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], [1, 0.1], rtol=1e-7 * k)
    at_rest = model.replace(params={"k": 120.0}, prior=kj.Gaussian(0.0, 0.01))
    assert_allclose(path(at_rest, [0, 2, 2]).std[-1], 0.1, rtol=1e-4)


@pytest.mark.thorough
def test_a_decay_that_would_underflow_is_cut_short_only_if_it_lasts():
    def pulse(t, x, u, p):
        return jnp.where(t < p["end"], -1e4, 60 / (1 - 0.006)) * x

    model = model_of(pulse, 1.0, 0.01, params={"end": 0.006})
    estimate = path(model, [0, 1])
    assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], [1, 0.1], rtol=1e-5)
    lasting = model_of(pulse, 1.0, 0.01, params={"end": 2.0}, max_steps=400)
    assert path(lasting, [0, 1]).mean[-1, 0] == 0


def test_a_chain_of_fast_reactions_runs_to_completion():
    rates = np.geomspace(1e8, 1, 9)
    A = np.diag(np.r_[-rates, 0]) + np.diag(rates, -1)
    model = model_of(lambda t, x, u, p: A @ x, np.eye(10)[0], R=1e-12)
    exact = np.stack([expm(A * t)[:, 0] for t in (0, 1, 3)])
    perfect = -exact.size * np.log(2 * np.pi * 1e-12) / 2
    assert_allclose(kj.log_likelihood(model, kj.Data(exact, [0, 1, 3])), perfect, atol=0.05)


def test_a_state_that_starts_at_zero_is_not_taken_on_trust():
    model = model_of(lambda t, x, u, p: 1e6 * jnp.exp(-1e6 * t) + 0 * x, 0.0)
    assert_allclose(path(model, [0, 1]).mean[-1], 1, rtol=1e-6)


def test_a_stiff_spring_comes_to_rest_away_from_zero():
    def f(t, x, u, p):
        return jnp.stack([x[1], 9.81 - 1e8 * (x[0] - 0.3) - 4e3 * x[1]])

    estimate = path(model_of(f, [0.0, 0.0], 1e-4, max_steps=3000), [0, 1, 100, 1e4])
    assert_allclose(estimate.mean[1:, 0], 0.3 + 9.81e-8, rtol=1e-12)


def test_a_tank_runs_dry():
    model = model_of(lambda t, x, u, p: -jnp.sqrt(jnp.maximum(x, 0)), 1.0, 1e-4)
    estimate = path(model, [0, 1, 3])
    assert_allclose(estimate.mean[:, 0], [1, 0.25, 0], atol=1e-7)
    assert_allclose(estimate.std[:, 0], [0.01, 0.005, 0], atol=1e-8)
    assert_allclose(path(model, [0, 2, 3]).mean[:, 0], [1, 0, 0], atol=1e-7)


def test_a_hill_term_that_starts_at_zero():
    def f(t, x, u, p):
        return jnp.stack([1.0, x[0] ** p["n"] / (1 + x[0] ** p["n"])])

    end = at_end(model_of(f, [0.0, 0.0], params={"n": 1.5}), [0, 1])
    slope = jax.jit(jax.grad(lambda n: end({"n": n})[0][1]))
    for n in (0.5, 1.0, 1.5, 4.0):
        exact = quad(lambda a, n=n: a**n * np.log(a) / (1 + a**n) ** 2, 0, 1, epsabs=1e-12)[0]
        assert_allclose(slope(n), exact, rtol=1e-5)


def test_a_root_of_a_negative_state_is_still_an_error():
    for f in (lambda t: 1.0, lambda t: jnp.where(t > 5, 2.0, 1.0)):
        model = model_of(lambda t, x, u, p, f=f: -f(t) - jnp.sqrt(x), 1.0)
        assert path(model, [0, 3], throw=False).status != kj.Status.OK


def test_max_step_finds_a_narrow_pulse():
    model = model_of(lambda t, x, u, p: jnp.exp(-(((t - 0.43) / 0.005) ** 2)), 0.0, max_step=0.005)
    assert_allclose(path(model, [0, 1]).mean[-1], 0.005 * np.sqrt(np.pi), rtol=1e-6)


@slow
def test_derivatives_at_rest_in_a_stiff_model():
    def f(t, x, u, p):
        return jnp.stack([x[1], p["gain"] * u[0] - 25 * x[2], 1e6 * (x[0] - x[2])])

    model = model_of(f, [0.0, 0, 0], params={"gain": 0.0})
    t, u = np.array([0.0, 1, 2, 3, 5]), [0.0, 0, 1, 1, 1]
    data = kj.Data(np.vstack([empty(model, t).y[1:], [1, np.nan, np.nan]]), t, u)
    slope = jax.grad(lambda g: kj.log_likelihood(model.replace(params={"gain": g}), data))(0.0)
    A = np.array([[0, 1, 0, 0], [0, 0, -25, 1], [1e6, 0, -1e6, 0], [0, 0, 0, 0]])
    assert_allclose(slope, expm(3 * A)[0, 3], rtol=1e-4)


def absorbed(t, x, u, p):
    return [-p["ka"] * x[0], p["ka"] * x[0] - 0.1 * x[1]]


@pytest.mark.parametrize(("is_double", "ka"), [(False, 3.6), (True, 30.6), (True, 56.0)])
def test_a_state_that_a_row_finds_near_underflow_does_not_stall_the_next_gap(is_double, ka):
    t = np.array([0, 0.25, 0.5, 1, 2, 4, 8, 12, 23])
    with jax.enable_x64(is_double):
        prior = kj.Gaussian([100.0, 0.0], 0.0)
        model = kj.Model(kj.ODE(absorbed), kj.Linear([0.0, 1.0]), [0, 0.1], 1.0, prior, {"ka": ka})
        found = kj.filter(model, kj.Data(np.nan * t, t)).mean[:, 1]
    expected = 100 * ka / (ka - 0.1) * (np.exp(-0.1 * t) - np.exp(-ka * t))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
