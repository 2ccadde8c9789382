"""Events, through every kind of method and verb."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from benchmarks.grid.methods import METHODS
from benchmarks.grid.record import Record

from .small import KEY, at_end, empty, model_of, path

slow = pytest.mark.slow


def fall(t, x, u, p):
    return jnp.stack([x[1], -2.0])


def bounce(t, x, u, p):
    return x * jnp.stack([1.0, -p["e"]])


def ball(variance=0.0, direction=0, **settings):
    floor = kj.Event(bounce, when=lambda t, x, u, p: x[0], direction=direction)
    return model_of(fall, [1.0, 0.0], variance, params={"e": 0.5}, events=[floor], **settings)


def after_one_bounce(x, e=0.5, t=1.5):
    speed = jnp.sqrt(x[1] ** 2 + 4 * x[0])
    since = t - (x[1] + speed) / 2
    return jnp.stack([e * speed * since - since**2, e * speed - 2 * since])


SLOPE = np.array(jax.jacfwd(after_one_bounce)(jnp.array([1.0, 0.0])))


def clock(*events, **settings):
    return model_of(lambda t, x, u, p: 1.0, 0.0, events=events, **settings)


def reset(t, x, u, p):
    return 0 * x


def add(t, x, u, p):
    return x + 100


@pytest.mark.thorough
@pytest.mark.parametrize("settings", [{}, pytest.param({"steps": 3}, marks=slow)])
def test_a_ball_bounces_once_wherever_the_rows_lie(settings):
    model = ball([1e-4, 4e-4], **settings)
    for middle in (0.4, 1.0, 1.2):
        estimate = path(model, [0, middle, 1.5])
        assert_allclose(estimate.mean[-1], [0.25, 0], atol=1e-9)
        assert_allclose(estimate.cov[-1], SLOPE @ np.diag([1e-4, 4e-4]) @ SLOPE.T, rtol=1e-9)
    end = at_end(model, [0, 1, 1.5])
    assert_allclose(jax.grad(lambda e: end({"e": e})[0][0])(0.5), 1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kj.UKF(),
        kj.ETKF(400),
        *(pytest.param(x, marks=slow) for x in (kj.ParticleFilter(400), kj.CKF(), kj.EnKF(400))),
    ],
    ids=lambda method: type(method).__name__,
)
def test_each_point_bounces_at_its_own_time(method):
    estimate, error = path(ball(1e-6), [0, 1.5], method), 4 / 20 if method.is_random else 1e-3
    std = 1e-3 * np.linalg.norm(SLOPE, axis=1)
    assert np.all(np.abs(estimate.mean[-1] - np.array([0.25, 0])) < max(error, 0.01) * std)
    assert_allclose(estimate.std[-1], std, rtol=error)


RECORD = Record.load()


@pytest.mark.thorough
@pytest.mark.parametrize("name", [x for x in METHODS if not RECORD.refusal(x, "ODE", "plain")])
@pytest.mark.parametrize("verb", ["filter", pytest.param("smooth", marks=slow)])
def test_every_method_for_odes_takes_an_event(name, verb):
    if RECORD.refusal(name, verb):
        pytest.skip(f"{name} cannot {verb}")
    events = [kj.Event(reset, every=3.0)]
    model = model_of(
        lambda t, x, u, p: p["a"] - x, [0.0, 0], 1, 1, params={"a": 1.0}, events=events
    )
    run, data = getattr(kj, verb), kj.Data(np.ones((12, 2)))
    assert jax.eval_shape(lambda: run(model, data, METHODS[name], key=KEY).mean).shape[0] == 12


@pytest.mark.thorough
def test_the_smoother_forecast_and_stream_pass_through():
    model, y = ball(1e-4).replace(R=1e-4), np.array([[np.nan] * 2, [0.26, 0.01]])
    data, gain = kj.Data(y, [0, 1.5]), SLOPE.T @ np.linalg.inv(SLOPE @ SLOPE.T + np.eye(2))
    assert_allclose(kj.smooth(model, data).mean[0], [1, 0] + gain @ [0.01, 0.01], rtol=1e-8)
    assert_allclose(kj.forecast(model, data[:1], t=[1.5]).mean[0], [0.25, 0], atol=1e-9)
    stream = kj.step(model, kj.start(model), y[0], 0.0)[0]
    assert_allclose(kj.step(model, stream, y[1], 1.5)[1].mean, kj.filter(model, data).mean[1])


def test_bounces_that_pile_up_end_by_name():
    model = ball(max_steps=2**20)
    assert_allclose(path(model, [0, 2.875 + 1 / 32]).mean[-1], [1 / 1024, 0], atol=1e-9)
    with pytest.raises(kj.EstimationError, match=r"CHATTERING.*Zeno"):
        path(model, [0, 4])
    assert (
        path(model.replace(params={"e": 0.0}), [0, 2], throw=False).status == kj.Status.CHATTERING
    )


@pytest.mark.thorough
@pytest.mark.parametrize("x64", [True, False])
def test_no_ball_falls_through_its_floor(x64):
    def status(e, level):
        floor = kj.Event(bounce, when=lambda t, x, u, p: x[0] - level)
        model = model_of(fall, jnp.stack([level + 1, 0]), params={"e": e}, events=floor)
        return path(model, [0, 50]).status

    with jax.enable_x64(x64):
        found = jax.vmap(status)(np.tile(np.linspace(0, 0.9, 10), 3), np.repeat([0.0, 1, 30], 10))
    assert set(found.tolist()) == {kj.Status.CHATTERING}


@slow
def test_a_direction_and_a_start_on_the_threshold():
    def count(direction):
        event = kj.Event(add, when=lambda t, x, u, p: jnp.sin(x[0] % 100), direction=direction)
        return path(clock(event), [0, 10]).mean[-1, 0] // 100

    assert [count(direction) for direction in (-1, 0, 1)] == [2, 3, 1]


def test_a_weekly_count_is_the_same_whichever_rows_lie_between():
    model = clock(kj.Event(reset, every=7))
    assert_allclose(path(model, [0, 3, 7, 8, 21]).mean[:, 0], [0, 3, 7, 1, 7])
    assert_allclose(path(model, [0, 7, 7, 20, 21]).mean[:, 0], [0, 7, 7, 6, 7])


@pytest.mark.parametrize("x64", [True, False])
def test_an_event_at_a_row_follows_it_once_however_times_are_rounded(x64):
    with jax.enable_x64(x64):
        t = np.round(0.1 * np.arange(200), 1)
        ends = path(clock(kj.Event(add, every=0.1)), t).mean[:, 0]
    assert_allclose(ends, t + 100 * np.arange(200), rtol=1e-5)


def test_given_times_in_any_order_and_the_order_of_the_list():
    model = clock(kj.Event(reset, at=2.0), kj.Event(add, at=[2.0, 0.5, 2.0, -1.0, 0.0]))
    assert_allclose(path(model, [0, 1, 2, 3]).mean[:, 0], [0, 201, 202, 201])
    assert_allclose(path(model, [0, 1, 1.5, 3]).mean[-1, 0], 201)


@slow
def test_thousands_of_times_and_the_gradient_by_given_ones():
    times = np.linspace(0, 100, 5001)[:-1] + 0.005
    assert_allclose(path(clock(kj.Event(add, at=times)), np.arange(101)).mean[-1], 100 + 5e5)

    def end(at):
        return path(model_of(lambda t, x, u, p: -x, 0.0, events=kj.Event(add, at=at)), [0, 1]).mean

    at = jnp.array([0.8, 0.1])
    assert_allclose(jax.jacrev(end)(at)[-1, 0], 100 * np.exp(at - 1), rtol=1e-6)


@slow
def test_one_event_sets_off_another():
    limit = kj.Event(lambda t, x, u, p: x / 2, when=lambda t, x, u, p: x - 50, direction=1)
    model = model_of(lambda t, x, u, p: x, 1.0, 1.0, events=[limit, kj.Event(add, at=0.5)])
    estimate = path(model, [0, 1])
    assert_allclose(estimate.mean[-1], (np.e + 100 * np.exp(0.5)) / 2, rtol=1e-6)
    assert_allclose(estimate.std[-1], np.e / 2, rtol=1e-6)


def test_a_time_a_period_and_a_size_are_fitted():
    def dose(t, x, u, p):
        return x + p["size"]

    events = [kj.Event(dose, at=lambda p: p["when"]), kj.Event(dose, every=lambda p: p["period"])]
    params = {"size": 1.0, "when": 1.2, "period": 3.2}
    model, t = model_of(lambda t, x, u, p: -x, 0.0, params=params, events=events), np.arange(6.0)
    y = sum(np.where(t > at, 2 * np.exp(at - t), 0) for at in (0, 1.6, 3.7))
    values = kj.least_squares(model, kj.Data(y, t)).values
    assert_allclose([values[name] for name in params], [2, 1.6, 3.7], rtol=1e-5)


@slow
def test_noise_before_a_reset_is_forgotten():
    model = clock(kj.Event(reset, at=0.75), Q=2.0)
    assert_allclose(path(model, [0, 1]).cov[-1], 0.5)
    keys = jax.random.split(KEY, 2000)
    ends = jax.vmap(lambda key: kj.simulate(model, np.arange(2.0), key=key)[0][-1, 0])(keys)
    assert abs(ends.mean() - 0.25) < 4 * np.sqrt(0.5 / 2000)
    assert_allclose(ends.var(), 0.5, rtol=4 * np.sqrt(2 / 2000))


@slow
def test_events_take_blocks_logarithms_and_tracked_parameters():
    def halve(t, x, u, p):
        return {"size": x["size"] * p["share"], "age": 0.0}

    division = kj.Event(halve, when=lambda t, x, u, p: x["size"] - 2, direction=1)
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: {"size": x["size"], "age": 1.0}, events=division),
        lambda t, x, u, p: x["size"],
        0.0,
        1.0,
        kj.Gaussian({"size": 1.0, "age": 0.0}, 0.0),
        {"share": 0.5},
        states=kj.States(size=kj.Positive(), age=()),
    )
    estimate = kj.filter(
        model, kj.Data([np.nan] * 2), kj.Joint(kj.EKF(), {"share": kj.RandomWalk(1e-4)})
    )
    assert_allclose(estimate.mean[-1], [np.e / 2, 1 - np.log(2)], rtol=1e-6)
    assert_allclose(estimate.std[-1], [0.02, 0], atol=1e-8)


@slow
def test_a_linear_model_with_linear_events_takes_the_kalman_filter():
    ode = kj.ODE(kj.Linear(-1.0), events=[kj.Event(kj.Linear(3.0), at=0.5)])
    model = kj.Model(ode, kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(1.0, 4.0))
    estimate = kj.smooth(model, empty(model, [0, 1]), kj.KF(), at=[0.5, 1])
    assert_allclose(estimate.std[:, 0], [2 * np.exp(-0.5), 6 * np.exp(-1)], rtol=1e-6)
    with pytest.raises(TypeError, match="SteadyKF takes no events"):
        path(model, [0, 1], kj.SteadyKF())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.Event(add), "exactly one of"),
        (lambda: kj.Event(add, at=1, every=1), "exactly one of"),
        (lambda: kj.Event(add, every=0), "every must be one number"),
        (lambda: kj.Event(add, at=[1, np.nan]), "must be finite"),
        (lambda: kj.Event(add, at=add), r"function of \(p\)"),
        (lambda: kj.Event(add, at=1, direction=1), "direction needs when="),
        (lambda: kj.Event(add, when=add, direction=2), "-1, 0 or 1"),
        (lambda: kj.ODE(add, events=[add]), "list of kj.Event"),
        (lambda: clock(kj.Event(add, when=lambda t, x, u, p: x > 1)), "True or False"),
        (lambda: clock(kj.Event(add, when=lambda t, x, u, p: jnp.r_[x, x])), "one number"),
        (lambda: clock(kj.Event(lambda t, x, u, p: jnp.r_[x, x], at=1)), "then returned shape"),
        (lambda: clock(kj.Event(add, at=lambda p: p["lag"])), r"reads p\['lag'\]"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        path(make(), [0, 1])
