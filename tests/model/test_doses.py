"""Doses against closed forms, and against the same dosing written out another way."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kalmanjax as kj

K = 0.3
T = np.array([0.0, 0.5, 1.0, 2.5, 4.0, 6.0, 7.5, 12.0])


def decay(t, x, u, p):
    return -p["k"] * x


def itself(t, x, u, p):
    return x


def rate_of(t, u, p):
    return -p["k"]


def body(exact=True, **changes):
    params = {"k": K, "lag": 0.0, "f": 1.0, "length": 1.0, "speed": 1.0}
    route = kj.Route(lag="lag", fraction="f", duration="length", rate="speed")
    dynamics = kj.ODE(kj.Linear(rate_of) if exact else decay)
    parts = dynamics, kj.Linear(1.0), 0.0, 1.0, kj.Gaussian([0.0], 0.0), params
    return kj.Model(*parts, states=["blood"], routes={"blood": route}).replace(**changes)


def curve(model, doses, t=T, method=None):
    return kj.filter(model, kj.Data(np.nan * np.asarray(t), t, doses=doses), method).mean[:, 0]


def bolus(start, amount=1.0, t=T):
    return amount * (t > start) * np.exp(-K * (t - start))


def infusion(start, length, rate, t=T):
    on = np.clip(t - start, 0, length)
    return rate / K * -np.expm1(-K * on) * np.exp(-K * np.maximum(t - start - length, 0))


def for_ever(one, start, every, last):
    return sum(one(start + k * every) for k in range(-200, last + 1))


# Each table has an idle entry of every kind, so that they all compile once.
def table(t, amount, **given):
    size, idle = np.size(t), {"duration": None, "rate": None, "every": None, "repeats": 0}
    idle |= {"steady": False, "reset": False, "before": False}
    own = {
        name: list(np.broadcast_to(np.array(given.get(name, x), object), size))
        for name, x in idle.items()
    }
    late = [{"rate": "route"}, {"duration": "route", "steady": True, "every": 1.0, "reset": True}]
    late += [{}] * (3 - size)
    columns = {name: own[name] + [each.get(name, x) for each in late] for name, x in idle.items()}
    times = [*np.atleast_1d(t), *[99.0] * len(late)]
    return kj.Doses(times, [*np.broadcast_to(amount, size), *[1.0] * len(late)], "blood", **columns)


CASES = {
    "boluses": (table([0.2, 4.0], [2, 3]), {}, bolus(0.2, 2) + bolus(4, 3)),
    "before the sample": (table(4.0, 3, before=True), {}, bolus(4 - 1e-13, 3)),
    "before the first sample": (table(0.0, 3, before=True), {}, bolus(-1e-13, 3)),
    "before the first row": (table(-2.0, 3), {}, bolus(-2, 3)),
    "out of order": (table([4.0, 0.2], [3, 2]), {}, bolus(0.2, 2) + bolus(4, 3)),
    "repeats": (table(0.0, 1, every=2, repeats=3), {}, sum(bolus(x) for x in (0, 2, 4, 6))),
    "a lag onto a sample": (table(0.0, 2), {"lag": 1.0, "f": 0.5}, bolus(1 - 1e-13)),
    "overlapping infusions": (
        table([0.2, 1.0], [6, 2], duration=[3, None], rate=[None, 0.5]),
        {},
        infusion(0.2, 3, 2) + infusion(1, 4, 0.5),
    ),
    "a fraction of a rate": (table(0.2, 6, rate=2), {"f": 0.5}, infusion(0.2, 1.5, 2)),
    "a fraction of a duration": (table(0.2, 6, duration=3), {"f": 0.5}, infusion(0.2, 3, 1)),
    "the route's duration": (table(0.0, 6, duration="route"), {"length": 2.0}, infusion(0, 2, 3)),
    "the route's rate": (table(0.0, 6, rate="route"), {"speed": 2.0}, infusion(0, 3, 2)),
    "steady": (
        table([-1.0, 0.2], [9, 1], every=3, repeats=[5, 1], steady=[False, True]),
        {},
        np.where(T > 0.2, for_ever(bolus, 0.2, 3, 1), bolus(-1, 9)),
    ),
    "steady, lagged past its interval": (
        table(-0.1, 1, every=2, steady=True),
        {"lag": 4.7},
        for_ever(bolus, 4.6, 2, 0),
    ),
    "steady infusions that overlap": (
        table(-0.1, 5, duration=5, every=2, repeats=1, steady=True),
        {},
        for_ever(lambda start: infusion(start, 5, 1), -0.1, 2, 1),
    ),
    "steady, added": (
        table([-1.0, -0.5], [9, 1], every=3, steady=[False, "add"]),
        {},
        bolus(-1, 9) + for_ever(bolus, -0.5, 3, 0),
    ),
    "a constant infusion": (table(-1.0, 0, rate=2, steady=True), {}, bolus(-1, 2 / K)),
    "a reset ends what went before": (
        table([0.2, 3.0], [8, 1], duration=[4, None], every=5, repeats=[2, 0], reset=[False, True]),
        {},
        np.where(T > 3, bolus(3), infusion(0.2, 4, 2)),
    ),
}


@pytest.mark.parametrize("exact", [True, False], ids=["exact", "solved"])
@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name, exact):
    doses, params, expected = CASES[name]
    found = curve(body(exact, params=params), doses)
    np.testing.assert_allclose(found, expected, rtol=1e-11 if exact else 2e-6, atol=1e-13)


def test_the_ordinary_path_agrees():
    doses, params, expected = CASES["overlapping infusions"]
    with kj.fast_path(False):
        np.testing.assert_allclose(curve(body(params=params), doses), expected, rtol=1e-11)


@pytest.mark.thorough
@pytest.mark.parametrize("exact", [True, False], ids=["exact", "solved"])
def test_derivatives_by_the_route_and_the_table(exact):
    t = np.array([1.0, 4.0])

    def found(v):
        model = body(exact, params={"k": v[0], "lag": v[1], "f": v[2], "length": v[3]})
        doses = kj.Doses([0.0, v[4]], [v[5], 1.0], duration=["route", None])
        return kj.log_likelihood(model, kj.Data([1.0, 2.0], t, doses=doses))

    def expected(v):
        k, lag, f, length, second, amount = v
        on = jnp.minimum(t - lag, length)
        x = f * amount / length / k * -jnp.expm1(-k * on) * jnp.exp(-k * (t - lag - on))
        x += f * (t > 2) * jnp.exp(-k * (t - lag - second))
        return jnp.sum(jax.scipy.stats.norm.logpdf(jnp.array([1.0, 2.0]), x))

    at = jnp.array([0.3, 0.4, 0.8, 1.5, 2.0, 5.0])
    np.testing.assert_allclose(jax.grad(found)(at), jax.grad(expected)(at), rtol=1e-5)
    if exact:
        np.testing.assert_allclose(jax.hessian(found)(at), jax.hessian(expected)(at), rtol=1e-9)


def saturated(t, x, u, p):
    return [-x[0], x[0] - p["most"] * x[1] / (2 + x[1]), 0 * x[2]]


@pytest.mark.thorough
def test_a_nonlinear_steady_state_with_its_derivative_and_its_failure():
    prior = kj.Gaussian([0.0, 0.0, 7.0], 0.0)
    model = kj.Model(kj.ODE(saturated), itself, 0.0, 1.0, prior, {"most": 1.0})
    doses = kj.Doses(0.0, 5.0, "x0", every=6.0, steady=True)
    data = kj.Data(np.full((1, 3), np.nan), [6.0], doses=doses)

    def trough(most):
        return kj.filter(model.replace(params={"most": most}), data).mean[0]

    def by_scipy(most):
        x = np.array([0.0, 0.0, 7.0])
        for _ in range(250):
            field = lambda t, x: saturated(t, x, None, {"most": most})  # noqa: E731
            x = solve_ivp(field, (0, 6), x + np.array([5, 0, 0]), rtol=1e-10, atol=1e-12).y[:, -1]
        return x

    low, high = by_scipy(1.199), by_scipy(1.201)
    value, slope = jax.jvp(trough, (1.2,), (1.0,))
    np.testing.assert_allclose(value, (low + high) / 2, rtol=1e-4)
    np.testing.assert_allclose(slope, (high - low) / 0.002, rtol=1e-3, atol=1e-6)
    with pytest.raises(kj.EstimationError, match="DOSES_NOT_STEADY at row 0"):
        trough(0.8)


def test_a_state_that_only_accumulates_is_not_steady():
    prior = kj.Gaussian([0.0, 0.0], 0.0)
    model = kj.Model(kj.ODE(kj.Linear([[-1.0, 0], [1, 0]])), kj.Linear([1.0, 0]), 0.0, 1.0, prior)
    with pytest.raises(kj.EstimationError, match="area under the curve"):
        curve(model, kj.Doses(0.0, 1.0, "x0", every=2.0, steady=True))


def test_the_prior_and_the_noise_start_at_the_first_dose_and_again_at_a_reset():
    model = body(Q=0.5, prior=kj.Gaussian([2.0], 3.0))
    data = kj.Data([np.nan] * 2, [1.0, 5.0], doses=kj.Doses([-1.0, 4.0], 1.0, reset=[False, True]))
    left = np.exp(-K * np.array([2.0, 1.0]))
    variance = 3 * left**2 + 0.5 * (1 - left**2) / (2 * K)
    found = kj.filter(model, data)
    np.testing.assert_allclose(found.mean[:, 0], 3 * left, rtol=1e-12)
    np.testing.assert_allclose(found.cov[:, 0, 0], variance, rtol=1e-12)
    x = kj.simulate(model, data.t, key=jax.random.key(0), doses=data.doses, size=4000)[0][..., 0]
    assert np.all(np.abs(x.mean(axis=0) - 3 * left) < 4 * np.sqrt(variance / 4000))
    np.testing.assert_allclose(x.var(axis=0), variance, rtol=4 * np.sqrt(2 / 4000))


def dosed_by_input(t, x, u, p):
    return x + u


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kj.UKF(),
        kj.EKF(order=2),
        kj.Joint(kj.EKF(), {"k": kj.RandomWalk(0.01)}),
        kj.FixedLag(kj.EKF(), 2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_filters_treat_a_dose_as_a_jump_at_a_row_of_its_own(method):
    noisy = {"Q": 0.2, "prior": kj.Gaussian([1.0], 0.5), "routes": None}
    y, own = np.array([np.nan, 2.0, np.nan, 4.0, 1.0]), [1, 3, 4]
    t, amounts = np.array([0.0, 1.0, 1.5, 2.0, 4.0]), np.array([2.0, 0, 3, 0, 0])
    jumping = body(**noisy, dynamics=kj.ODE(decay, jump=dosed_by_input))
    verb = kj.filter if isinstance(method, kj.FixedLag) else kj.smooth
    expected = verb(jumping, kj.Data(y, t, amounts), method)
    found = verb(
        body(False, **noisy), kj.Data(y[own], t[own], doses=kj.Doses([0, 1.5], [2, 3])), method
    )
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, rtol=1e-6)
    np.testing.assert_allclose(found.mean, expected.mean[np.array(own)], rtol=1e-6)
    np.testing.assert_allclose(found.cov, expected.cov[np.array(own)], rtol=1e-5)


def test_a_tracked_fraction_is_followed_and_a_tracked_lag_is_refused():
    data = kj.Data([1.2], [2.0], doses=kj.Doses(0.0, 4.0))
    found = kj.filter(body(False), data, kj.Joint(kj.EKF(), {"f": kj.RandomWalk(0.5)}))
    slope = 4 * np.exp(-2 * K)
    expected = 1 + 0.5 * slope / (0.5 * slope**2 + 1) * (1.2 - slope)
    np.testing.assert_allclose(found.params["f"].mean, [expected], rtol=1e-6)
    with pytest.raises(TypeError, match="when a dose arrives"):
        kj.filter(body(False), data, kj.Joint(kj.EKF(), {"lag": kj.RandomWalk(0.5)}))


def blocks(t, x, u, p):
    return {"cells": 0.0, "drug": -K * x["drug"]}


def test_amounts_are_in_the_users_units_on_a_log_scale_and_in_a_block():
    states = kj.States(cells=(), drug=kj.Positive())
    prior = kj.Gaussian({"cells": 5.0, "drug": 1.0}, 0.0)
    model = kj.Model(kj.ODE(blocks), lambda t, x, u, p: x["drug"], 0.0, 1.0, prior, states=states)
    doses = kj.Doses([0.2, 1.0], [2.0, 6.0], "drug", duration=[None, 3.0])
    found = kj.filter(model, kj.Data(np.nan * T, T, doses=doses)).states["drug"].mean
    np.testing.assert_allclose(found, np.exp(-K * T) + bolus(0.2, 2) + infusion(1, 3, 2), rtol=1e-6)


def halved(t, x, u, p):
    return x / 2


def test_events_and_fixed_steps_go_with_doses():
    ode = kj.ODE(decay, steps=30, events=[kj.Event(halved, at=[1.7, 3.0])])
    found = curve(body(dynamics=ode), kj.Doses([0.2, 1.7], 1.0))
    share = np.where(T > 3, 0.25, np.where(T > 1.7, 0.5, 1))
    np.testing.assert_allclose(found, share * (bolus(0.2) + bolus(1.7)), rtol=1e-8)


def test_repeats_that_only_rounding_parts_from_a_sample_fall_on_it():
    t = np.round(0.1 * np.arange(40), 1)
    earlier = np.tri(40, k=-1) * np.exp(-K * (t[:, None] - t[None]))
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            found = curve(body(), kj.Doses(0.0, 1.0, every=0.1, repeats=50), t)
            np.testing.assert_allclose(found, earlier.sum(axis=1), rtol=1e-4)


def test_smoothing_reaches_back_to_the_first_dose():
    data = kj.Data([np.nan, np.nan], [3.0, 12.0], doses=kj.Doses([0.0, 4.0], [2.0, 3.0]))
    found = kj.smooth(body(), data, at=T[::-1]).mean[::-1, 0]
    np.testing.assert_allclose(found, bolus(0, 2) + bolus(4, 3), rtol=1e-12)
    with pytest.raises(ValueError, match=r"the data runs from 0\.0 to 12"):
        kj.smooth(body(), data, at=[-1.0])


def test_a_new_regimen_takes_over_at_its_first_dose():
    data = kj.Data([np.nan], [1.0], doses=kj.Doses(0.0, 1.0, every=2.0, repeats=9))
    planned = kj.forecast(body(), data, t=T[3:]).mean[:, 0]
    np.testing.assert_allclose(planned, sum(bolus(2 * k) for k in range(10))[3:], rtol=1e-12)
    changed = kj.forecast(body(), data, t=T[3:], doses=kj.Doses(4.0, 5.0, "blood")).mean[:, 0]
    np.testing.assert_allclose(changed, (bolus(0) + bolus(2) + bolus(4, 5))[3:], rtol=1e-12)
    with pytest.raises(ValueError, match="before the data's last time"):
        kj.forecast(body(), data, t=[5.0], doses=kj.Doses(0.5, 1.0))


def test_series_with_other_doses_or_none_run_as_one_batch():
    tables = [kj.Doses(0.2, 2.0), None, kj.Doses([1.0, 4.0], [6.0, 1.0], "blood", rate=[2.0, 0])]
    found = kj.filter_each(body(), [kj.Data(np.nan * T, T, doses=x) for x in tables])
    for each, expected in zip(
        found, (bolus(0.2, 2), 0 * T, infusion(1, 3, 2) + bolus(4)), strict=True
    ):
        np.testing.assert_allclose(each.mean[:, 0], expected, rtol=1e-12)


@pytest.mark.thorough
def test_a_fits_scores_and_bootstrap_start_from_the_state_at_the_first_dose():
    model = body(prior=kj.Gaussian([0.0], np.inf), R=0.01, routes=None)
    y, doses = bolus(-1, 5)[1:] + 0.1 * np.sin(3 * T[1:]), kj.Doses(-1.0, 4.0)
    own = kj.fit(model, kj.Data(y, T[1:], doses=doses), free=["k"])
    with_a_row = kj.fit(model, kj.Data([np.nan, *y], [-1, *T[1:]], doses=doses), free=["k"])
    assert own.aic == pytest.approx(with_a_row.aic)
    found = own.bootstrap(100, key=jax.random.key(0))
    assert found.stderr["k"] == pytest.approx(own.stderr["k"], rel=0.3)


def test_a_route_outside_its_range_is_named():
    with pytest.raises(kj.EstimationError, match="INVALID_DOSE at row 0"):
        curve(body(params={"lag": -1.0}), table(0.0, 1.0))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"t": [0, np.nan]}, r"t must be finite \(first at dose 1\)"),
        ({"t": [0, 1], "amount": [1, 2, 3]}, "one for each dose"),
        ({"duration": 1, "rate": 1}, "not both"),
        ({"duration": -1}, "duration must not be negative"),
        ({"duration": "d1"}, r"kj.Route\(duration=\)"),
        ({"repeats": 2}, "repeats needs every="),
        ({"repeats": 1.5, "every": 1}, "whole number"),
        ({"repeats": 10**9, "every": 1}, "at most 1,000,000"),
        ({"steady": True}, "steady needs every="),
        ({"steady": "yes"}, "steady must be one of"),
        ({"into": "blod"}, "Did you mean 'blood'"),
    ],
)
def test_mistakes_in_a_table(given, message):
    with pytest.raises(ValueError, match=message):
        curve(body(), kj.Doses(**{"t": 0.0, "amount": 1.0} | given))


@pytest.mark.parametrize(
    ("changes", "given", "message"),
    [
        ({"dynamics": kj.Linear(0.5)}, {}, "doses need a kj.ODE"),
        ({"dynamics": kj.ODE(decay, steps=2, adjoint=diffrax.ForwardMode())}, {}, "own loop"),
        ({"routes": None}, {"rate": "route"}, "takes its rate from the route"),
        ({"routes": {"gut": kj.Route()}}, {}, "routes names 'gut'"),
        ({"routes": {"blood": kj.Route(lag="tlag")}}, {}, r"lag reads p\['tlag'\]"),
        ({"prior": kj.Gaussian([0.0], np.inf)}, {"reset": True}, "cannot be diffuse"),
    ],
)
def test_models_that_cannot_take_a_table(changes, given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        curve(body(**changes), kj.Doses(0.0, 1.0, **given))


def test_times_too_coarse_for_doses_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="count time from the first dose"):
        kj.Data([1.0, 2.0], 1.7e9 + np.array([0.0, 60.0]), doses=kj.Doses(1.7e9, 1.0))
