"""Switches are found, and covariances and derivatives jump at them as closed forms do."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy.linalg import expm

import kalmanjax as kj

from .small import KEY, at_end, model_of, path

slow = pytest.mark.slow
KNOTS, HEIGHTS = np.array([0.0, 0.4, 0.41, 0.42, 1.0]), np.array([0.0, 0, 100, 0, 0])

# A rate of the time since a lag, and its integral from 0 to 1 as a function of that lag.
IN_TIME = {
    "where": (lambda s: jnp.where(s > 0, 1.0, 0.0), lambda a: 1 - a),
    "pulse": (lambda s: 100.0 * ((s > 0.1) & (s <= 0.11)), lambda a: 1 + 0 * a),
    "sign": (jnp.sign, lambda a: 1 - 2 * a),
    "heaviside": (lambda s: jnp.heaviside(s, 0.5) * jnp.exp(s), lambda a: jnp.exp(1 - a) - 1),
    "floor": (jnp.floor, lambda a: -a),
    "ceil": (jnp.ceil, lambda a: 1 - a),
    "round": (jnp.round, lambda a: 0.5 - a),
    "integer": (lambda s: jnp.arange(3.0)[(s + 1.5).astype(int)], lambda a: 1.5 - a),
    "remainder": (lambda s: s % 2, lambda a: 0.5 + a),
    "fmod": (lambda s: jnp.fmod(s + 2, 2), lambda a: 0.5 + a),
    "quotient": (lambda s: s // 2, lambda a: -a),
    "ramp": (lambda s: jnp.maximum(s, 0), lambda a: (1 - a) ** 2 / 2),
    "ramp compared": (lambda s: 1.0 * (jnp.maximum(s, 0) > 0), lambda a: 1 - a),
    "ramp that ends": (lambda s: 1.0 * (jnp.maximum(-s, 0) > 0), lambda a: a),
    "window": (lambda s: 100.0 * (jnp.abs(s - 0.2) < 0.005), lambda a: 1 + 0 * a),
    "table": (lambda s: jnp.interp(s, KNOTS, HEIGHTS), lambda a: 1 + 0 * a),
    "cond": (lambda s: lax.cond(s > 0, lambda: 1.0 * (s > 0.1), lambda: 0.0), lambda a: 0.9 - a),
    "loop": (
        lambda s: lax.fori_loop(0, 2, lambda i, total: total + (s > 0.1 * i), 0.0),
        lambda a: 1.9 - 2 * a,
    ),
    "power": (lambda s: jnp.where(s > 0, s**2.5, 0.0), lambda a: (1 - a) ** 3.5 / 3.5),
}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "where" else slow) for x in IN_TIME]
)
def test_a_lag_has_its_derivative_wherever_the_rows_lie(name):
    rate, integral = IN_TIME[name]
    model = model_of(lambda t, x, u, p: rate(t - p["lag"]), 0.0, params={"lag": 0.3})
    end = at_end(model, 0.1 * np.array([0, 3, 3, 10]))
    found = jax.jit(jax.value_and_grad(lambda lag: end({"lag": lag})[0][0]))
    for lag in (0.2, 0.3, 0.1 * 3, 0.35):
        assert_allclose(found(lag), jax.value_and_grad(integral)(lag), atol=1e-6, err_msg=lag)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t: jnp.where(t % 1 < 0.01, 100.0, 0.0), 10),
        (lambda t: 1.0 * (jnp.cos(2 * np.pi * t) > 0.999), 10 * np.arccos(0.999) / np.pi),
    ],
)
def test_periodic_pulses_between_rows(rate, total, both_paths):
    model = model_of(lambda t, x, u, p: rate(t), 0.0)
    assert_allclose(path(model, [0.5, 10.5]).mean[-1], total, rtol=1e-9)
    assert_allclose(path(model, [0, 10]).mean[-1], total, rtol=1e-9)


def slowing(t, x, u, p):
    return jnp.where(x > 1, -2.0, -1.0)


@pytest.mark.parametrize(
    "method",
    [
        kj.EKF(),
        kj.UKF(),
        *(pytest.param(x, marks=slow) for x in (kj.UKF(alpha=1e-3), kj.EKF(order=2), kj.GHKF(3))),
    ],
)
def test_a_threshold_scales_the_spread(method):
    model = model_of(slowing, 2.0, 1e-4)
    estimate = path(model, [0, 0.25, 1], method)
    assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], [0.5, 0.005], rtol=1e-6)
    if method == kj.EKF():
        assert_allclose(path(model, [0, 0.5, 1]).std[-1], 0.005, rtol=1e-6)


def test_a_tank_that_empties_at_a_row_forgets_its_start():
    model = model_of(lambda t, x, u, p: jnp.where(x > 0, -1.0, 0.0), 1.0, 1e-4)
    for t in ([0, 1, 2], [0, 0.7, 2], [0, 1.3, 2]):
        estimate = path(model, t)
        assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], 0, atol=1e-12)


@slow
@pytest.mark.parametrize("solver", [None, kj.Rosenbrock()])
def test_the_hessian_of_the_likelihood_through_a_threshold(solver):
    def f(t, x, u, p):
        return jnp.where(x > p["z"][0], -p["z"][1] * x, -(x**2))

    def exact(z):
        def after(x):
            return 1 / (1 / z[0] + 1 - jnp.log(x / z[0]) / z[1])

        # Noise that enters before the switch is scaled by it, and later noise is not.
        when, (mean, slope) = jnp.log(2 / z[0]) / z[1], jax.value_and_grad(after)(2.0)
        early = slope**2 * jnp.expm1(2 * z[1] * when) / (2 * z[1])
        late = mean**4 * (mean**-5 - z[0] ** -5) / 5
        std = jnp.sqrt(0.1 * slope**2 + 0.2 * (early + late) + 0.01)
        return jax.scipy.stats.norm.logpdf(0.4, mean, std)

    z, data = jnp.array([1.2, 1.5]), kj.Data([np.nan, 0.4])
    model = model_of(f, 2.0, 0.1, 0.2, 0.01, {"z": z}, solver=solver, rtol=1e-9)

    def found(z):
        return kj.log_likelihood(model.replace(params={"z": z}), data)

    assert_allclose(jax.hessian(found)(z), jax.hessian(exact)(z), rtol=1e-6)


@slow
def test_equal_lags_each_get_their_derivative():
    def f(t, x, u, p):
        return 1.0 * (t > p["a"]) + 2.0 * (t > p["b"]) + 4.0 * (t >= p["c"])

    params = {"a": 0.5, "b": 0.5, "c": 0.0}
    end = at_end(model_of(f, 0.0, params=params), [0, 1])
    assert_allclose(list(jax.grad(lambda p: end(p)[0][0])(params).values()), [-1, -2, -4])


def test_two_ways_to_write_one_threshold_switch_together():
    def f(t, x, u, p):
        return jnp.where(x[0] - 1 > 0, -2.0, 0.0) + jnp.where(1 >= x[0], -1.0, 0.0)  # noqa: SIM300

    assert_allclose(path(model_of(f, 2.0, 1e-4), [0, 1]).std[-1], 0.005)


@slow
def test_a_switch_in_a_stiff_model():
    def f(t, x, u, p):
        return jnp.stack([jnp.where(x[1] > 1, -2.0, -1.0), 1e8 * (x[0] - x[1])])

    estimate = path(model_of(f, [2.0, 2.0], [1e-4, 0]), [0, 1])
    assert_allclose([estimate.mean[-1], estimate.std[-1]], [[0.5] * 2, [0.005] * 2], rtol=1e-5)


@slow
def test_a_switch_on_an_interpolated_input_and_in_the_noise():
    def Q(t, x, u, p):
        return jnp.where((t > 0.4) & (t < 0.41), 100.0, 0.0)

    model = model_of(lambda t, x, u, p: 1.0 * (jnp.abs(u[0]) < 0.01), 0.0, Q=Q, hold="linear")
    estimate = kj.filter(model, kj.Data([np.nan] * 2, u=[-1.0, 3.0]))
    assert_allclose([estimate.mean[-1, 0], estimate.std[-1, 0]], [0.005, 1])


@slow
def test_guards_on_states_that_start_and_end_at_zero():
    rates = np.array([1e5, 1.0, 3e3, 2.0, 50.0])
    A = np.diag(-rates) + np.diag(rates[:-1], -1)
    model = model_of(lambda t, x, u, p: A @ jnp.where(x > 0, x, 0.0), np.eye(5)[0])
    exact = [expm(A * t)[:, 0] for t in (0, 1, 30)]
    assert_allclose(path(model, [0, 1, 30]).mean, exact, rtol=1e-4, atol=1e-100)


@pytest.mark.thorough
def test_a_dead_time_is_fitted_and_tracked():
    def f(t, x, u, p):
        return jnp.where(t > p["lag"], 2.0, 0.0) - x

    t = np.arange(8.0)
    data = kj.Data(2 * -np.expm1(-np.maximum(t - 2.4, 0)), t)
    model = model_of(f, 0.0, R=1e-4, params={"lag": 1.0})
    assert_allclose(kj.least_squares(model, data).values["lag"], 2.4, rtol=1e-6)
    joint = kj.Joint(kj.EKF(), {"lag": kj.RandomWalk(0.04)})
    tracked = kj.filter(model.replace(params={"lag": 2.3}), data, joint).params["lag"]
    assert_allclose(tracked.mean[-1], 2.4, atol=0.02)


def test_float32_finds_them_too():
    with jax.enable_x64(False):
        pulses = model_of(lambda t, x, u, p: jnp.where(t % 1 < 0.01, 100.0, 0.0), 0.0)
        assert_allclose(path(pulses, np.arange(11)).mean[:, 0], np.arange(11), rtol=2e-4)
        assert_allclose(path(model_of(slowing, 2.0, 1e-4), [0, 0.5, 1]).std[-1], 0.005, rtol=1e-5)


def test_a_sliding_mode_ends_at_once_by_name():
    model = model_of(lambda t, x, u, p: -jnp.sign(x), 1.0, max_steps=2**30)
    with pytest.raises(kj.EstimationError, match=r"CHATTERING at row 2.*sliding mode"):
        path(model, [0, 0.5, 2])


def test_a_level_that_jumps_is_named():
    model = model_of(lambda t, x, u, p: 1.0 * (jnp.arctan2(0.5 - t, -1.0) > 0), 0.0)
    assert path(model, [0, 1], throw=False).status == kj.Status.SWITCH_NOT_LOCATED


@pytest.mark.parametrize(
    ("f", "settings", "cause"),
    [
        (slowing, {"steps": 4}, "gt.*leave out steps="),
        (slowing, {"controller": diffrax.PIDController(1e-6, 1e-6)}, "leave out controller="),
        (lambda t, x, u, p: 1.0 * jnp.argmax(jnp.r_[x, t]), {}, "argmax"),
        (
            lambda t, x, u, p: lax.fori_loop(0, 100, lambda i, y: y + (t > i), 0.0),
            {},
            "gt inside a loop",
        ),
    ],
)
def test_a_switch_that_is_not_stopped_at_is_warned_of(f, settings, cause, recwarn):
    def trace(**more):
        jax.eval_shape(lambda: path(model_of(f, 2.0, **settings, **more), [0, 1]).mean)

    with pytest.warns(UserWarning, match=cause):
        trace()
    trace(switches=False)
    assert not recwarn


def test_comparisons_of_inputs_and_parameters_are_no_switches(recwarn):
    def f(t, x, u, p):
        return jnp.where((u[0] > 0) & (p["a"] < 1), -jnp.abs(x), 0.0)

    model = model_of(f, 1.0, params={"a": 0.0}, steps=20)
    states = kj.simulate(model, np.arange(3.0), u=np.array([1.0, 0, 0]), key=KEY)[0]
    assert_allclose(states[-1], np.exp(-1))
    assert not recwarn
