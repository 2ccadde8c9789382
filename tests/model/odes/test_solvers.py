"""Any diffrax solver does here what it does in diffrax, and ours does there what it does here."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

from .small import KEY, at_end, model_of, path

slow = pytest.mark.slow
START, TIGHT = jnp.array([1.0, 0.5]), diffrax.PIDController(1e-10, 1e-12)


def swing(t, x, k):
    return jnp.stack([x[1], jnp.cos(2 * t) - k * jnp.sin(x[0]) - 0.3 * x[1]])


def swinging(variance=0.0, Q=0.0, **settings):
    def f(t, x, u, p):
        return swing(t, x, p["k"])

    return model_of(f, START, variance, Q, params={"k": 2.0}, **settings)


def by_diffrax(solver, dt0, f=swing, t=(1.0, 2.0), y0=START, k=2.0, **settings):
    return diffrax.diffeqsolve(diffrax.ODETerm(f), solver, *t, dt0, y0, k, **settings)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.LeapfrogMidpoint(),
        diffrax.ReversibleHeun(),
        kj.Rosenbrock(),
        *(
            pytest.param(solver, marks=slow)
            for solver in (diffrax.Euler(), diffrax.Dopri8(), diffrax.HalfSolver(diffrax.Heun()))
        ),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_fixed_steps_equal_diffeqsolve(solver):
    expected = by_diffrax(solver, 1 / 8).ys[0]
    assert_allclose(path(swinging(solver=solver, steps=8), [1, 2]).mean[-1], expected, rtol=1e-12)


@slow
@pytest.mark.parametrize(
    "solver",
    [
        *(diffrax.Bosh3(), diffrax.Kvaerno3(), diffrax.KenCarp4(), diffrax.ReversibleHeun()),
        *(diffrax.HalfSolver(diffrax.Ralston()), kj.Rosenbrock()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_adaptive_steps_reach_what_diffeqsolve_does(solver):
    expected = by_diffrax(diffrax.Tsit5(), None, stepsize_controller=TIGHT).ys[0]
    assert_allclose(path(swinging(solver=solver), [1, 2]).mean[-1], expected, rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "adjoint",
    [
        None,
        *(pytest.param(x(), marks=slow) for x in (diffrax.BacksolveAdjoint, diffrax.DirectAdjoint)),
    ],
)
def test_our_loop_agrees_with_the_route_through_diffeqsolve(adjoint):
    data = kj.Data([[1.0, 0.4], [0.7, -1.0], [0.6, np.nan], [-0.2, 0.1]], [1, 1.7, 1.7, 3])

    def score(**settings):
        model = swinging(0.1, 0.2, **settings)
        return jax.value_and_grad(
            lambda k: kj.log_likelihood(model.replace(params={"k": k}), data)
        )(2.0)

    assert_allclose(score(), score(controller=TIGHT, adjoint=adjoint), rtol=1e-6)


@pytest.mark.thorough
def test_the_controller_works_in_the_users_time_and_failures_are_named():
    controller = diffrax.ClipStepSizeController(TIGHT, jump_ts=jnp.array([10.4, 10.41]))

    def pulse(t, x, u, p):
        return 100.0 * ((t > 10.4) & (t < 10.41))

    model = model_of(pulse, 0.0, controller=controller, switches=False)
    assert_allclose(path(model, [10, 12]).mean[-1], 1, rtol=1e-7)
    short = swinging(controller=TIGHT, max_steps=3)
    assert path(short, [0, 5], throw=False).status == kj.Status.SOLVER_OUT_OF_STEPS


@slow
def test_the_route_serves_stiff_models_forward_mode_and_simulation():
    settings = {"solver": kj.Rosenbrock(), "controller": TIGHT, "adjoint": diffrax.ForwardMode()}
    model = model_of(
        lambda t, x, u, p: p["k"] * (1 - x), 0.0, 1.0, 2.0, params={"k": 1e5}, **settings
    )
    end = at_end(model, [0, 1])
    assert_allclose(jax.jvp(lambda k: end({"k": k})[1][0, 0], (1e5,), (1e5,)), [1e-5, -1e-5], 1e-6)
    assert_allclose(kj.simulate(model.replace(Q=0.0), np.arange(2.0), key=KEY)[0][-1], 1)


def test_rosenbrock_has_order_five_and_an_interpolant_of_order_four():
    def f(t, y, _):
        return {"a": -2 * t * y["a"] ** 2}

    @jax.jit
    def errors(h):
        saves = diffrax.SaveAt(ts=1 + h * jnp.array([0.4, 1]))
        found = by_diffrax(kj.Rosenbrock(), h, f, (1.0, 1 + h), {"a": 0.5}, saveat=saves)
        return jnp.abs(found.ys["a"] - 1 / (1 + found.ts**2))

    inside, at_the_end = np.log2(errors(0.04) / errors(0.02))
    assert inside > 4.7
    assert_allclose(at_the_end, 6, atol=0.3)


def test_rosenbrock_in_diffeqsolve_backwards_and_with_its_gradient():
    def f(t, y, k):
        return k * (y - jnp.sin(t)) + jnp.cos(t)

    def end(k, **settings):
        return by_diffrax(kj.Rosenbrock(), None, f, k=k, stepsize_controller=TIGHT, **settings)

    stiff = end(1e8, t=(2.0, 0.5), y0=0.0)
    assert_allclose(stiff.ys[0], np.sin(0.5), rtol=1e-9)
    assert stiff.stats["num_steps"] < 400
    slope = jax.grad(lambda k: end(k, t=(0.0, 1.0), y0=1.0).ys[0])(-2.0)
    assert_allclose(slope, np.exp(-2), rtol=1e-8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"controller": 1e-6}, "must be like diffrax.PIDController"),
        ({"controller": TIGHT, "rtol": 1e-3}, "takes no rtol="),
        ({"controller": TIGHT, "events": kj.Event(lambda t, x, u, p: x, at=1)}, "events need"),
        ({"adjoint": diffrax.ForwardMode()}, "needs to know its steps"),
        ({"steps": 2, "max_step": 0.1}, "give one"),
        ({"max_step": 0}, "positive"),
        ({"switches": "no"}, "True or False"),
    ],
)
def test_settings_that_clash_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        swinging(**settings)
