"""Discrete models over uneven times, and the variances that sensors report."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

KEY, NOTHING = jax.random.key(0), np.full(4, np.nan)
TIMES = np.array([0, 1, 2, 5, 6, 10, 11, 13.0])
Y = np.array([0.3, 0.1, np.nan, 0.9, 0.4, -0.5, -0.2, 0.6])
U = np.cos(TIMES)


def walk(dynamics):
    return kj.Model(dynamics, kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))


@pytest.mark.parametrize("how", [{"gap": True}, {"period": 1.0}])
def test_a_gap_adds_its_noise(how):
    model = walk(kj.Discrete(kj.Linear(1.0), **how))
    assert_allclose(kj.filter(model, kj.Data(NOTHING, [0, 1, 2, 10])).cov[:, 0, 0], [1, 2, 3, 11])
    assert_allclose(kj.forecast(model, kj.Data(NOTHING[:3]), t=[12]).cov[0], 13)
    assert_allclose(kj.filter(model, kj.Data(NOTHING, [0, 1, 1, 2])).cov[:, 0, 0], [1, 2, 2, 3])


def test_uneven_rows_warn_in_every_verb():
    model, uneven = walk(kj.Linear(1.0)), kj.Data(Y, TIMES)
    stream = kj.step(model, kj.step(model, kj.start(model), 0.0, 0.0)[0], 0.0, 1.0)[0]
    for verb in (
        lambda: kj.filter(model, uneven),
        lambda: kj.log_likelihood(model, [kj.Data(Y), uneven]),
        lambda: kj.forecast(model, kj.Data(Y[:3]), t=[12]),
        lambda: kj.forecast(model, [kj.Data(Y[:3])], t=[12]),
        lambda: kj.simulate(model, TIMES, key=KEY),
        lambda: kj.objective(model, uneven),
        lambda: kj.filter_each(model, [uneven]),
        lambda: kj.step(model, stream, 0.0, 5.0),
    ):
        with pytest.warns(UserWarning, match="uneven.*period=.*gap=True"):
            verb()


@pytest.mark.parametrize(
    "t", [np.arange(8) * 0.1, 1.7e9 + np.arange(8) / 100, np.float32(2000 + np.arange(8) / 365)]
)
def test_rounding_is_not_unevenness(t):
    with warnings.catch_warnings(action="error"):
        kj.filter(walk(kj.Linear(1.0)), kj.Data(Y, t).padded(10))


def drift(t, u, p, dt):
    return jnp.array([[1, dt], [0, 1]])


def white_acceleration(t, x, u, p, dt):
    return p["q"] * jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kj.KF(),
        kj.UKF(),
        kj.SteadyKF(),
        kj.Parallel(kj.KF()),
        kj.Joint(kj.EKF(), {"b": kj.RandomWalk(0.1, 0.2)}),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_step_of_any_length_equals_the_ode(method):
    seen = kj.Linear([1.0, 0.0])
    if isinstance(method, kj.Joint):
        seen = lambda t, x, u, p: x[0] + p["b"]  # noqa: E731
    rest = {"R": 0.1, "prior": kj.Gaussian([0.0, 0.0], 1.0), "params": {"q": 0.3, "b": 0.0}}
    rest["coloured"] = kj.Coloured(0.2, time=1.5, output="y0")
    ours = kj.Model(kj.Discrete(kj.Linear(drift), gap=True), seen, white_acceleration, **rest)
    ode = kj.Model(kj.ODE(kj.Linear([[0, 1], [0, 0]])), seen, [0, 0.3], **rest)
    data = kj.Data(np.r_[np.zeros(60), Y], np.r_[np.arange(-60, 0), TIMES] * 0.7)
    ours, theirs = kj.smooth(ours, data, method), kj.smooth(ode, data, method)
    assert_allclose(ours.mean, theirs.mean, atol=1e-6)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-7)


def test_non_additive_noise_comes_after_the_gap():
    model = walk(kj.Discrete(kj.NonAdditive(lambda t, x, u, p, dt, w: x + dt + 2 * w), gap=True))
    est = kj.filter(model, kj.Data(NOTHING[:2], [0, 3]), kj.UKF())
    assert_allclose([est.mean[1, 0], est.cov[1, 0, 0]], [3, 13])


def swing(t, x, u, p):
    return jnp.array([x[0] + 0.3 * x[1], p["a"] * x[1] - 0.3 * jnp.sin(x[0] + t) + 0.1 * u[0]])


def pendulum(f=swing, **how):
    prior = kj.Gaussian([0.2, 0.0], [0.2, 0.1])
    return kj.Model(
        kj.Discrete(f, **how), kj.Linear([1.0, 0.0]), [0.01, 0.02], 0.1, prior, {"a": 0.8}
    )


def on_every_step():
    rows, y = TIMES.astype(int), np.full(14, np.nan)
    y[rows] = Y
    return rows, kj.Data(y, u=U[np.searchsorted(TIMES, np.arange(14), "right") - 1])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "changes"),
    [
        (kj.EKF(), {}),
        (kj.UKF(), {}),
        (kj.EKF(order=2), {}),
        (kj.Joint(kj.UKF(), {"a": kj.RandomWalk(0.01, 1e-3)}), {}),
        (kj.EKF(), {"prior": kj.Gaussian([0.0, 0.0], np.inf)}),
        (kj.CKF(), {"cross_cov": [0.01, 0.02]}),
        (kj.EKF(), {"coloured": kj.Coloured(0.1, time=2.0, state="x1")}),
    ],
    ids=["EKF", "UKF", "second", "Joint", "diffuse", "correlated", "coloured"],
)
def test_periods_equal_rows_without_measurements(method, changes):
    rows, filled = on_every_step()
    ours = kj.smooth(pendulum(period=1.0).replace(**changes), kj.Data(Y, TIMES, U), method)
    theirs = kj.smooth(pendulum().replace(**changes), filled, method)
    assert_allclose(ours.mean, theirs.mean[rows], atol=1e-11)
    assert_allclose(ours.cov, theirs.cov[rows], atol=1e-11)
    assert_allclose(ours.log_likelihood, theirs.log_likelihood, rtol=1e-12)


@pytest.mark.thorough
def test_periods_have_the_derivatives_of_those_rows(both_paths):
    def slopes(model, data):
        def score(z, data):
            return kj.log_likelihood(model.replace(params={"a": z[0]}, Q=z[1:]), data)

        return jax.jit(jax.grad(score))(jnp.array([0.8, 0.0, 0.02]), data)

    theirs = slopes(pendulum(), on_every_step()[1])
    assert_allclose(slopes(pendulum(period=1.0), kj.Data(Y, TIMES, U)), theirs, rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kj.EnKF(20_000), kj.ParticleFilter(20_000)], ids=["EnKF", "PF"])
def test_members_take_every_step(method):
    model, data = walk(kj.Discrete(kj.Linear(0.9), period=0.5)), kj.Data(Y, TIMES / 2)
    ours, exact = kj.filter(model, data, method, key=KEY), kj.filter(model, data)
    assert_allclose(ours.mean, exact.mean, atol=0.04)
    assert_allclose(ours.std, exact.std, rtol=0.04)


def test_a_simulation_takes_every_step():
    model = walk(kj.Discrete(kj.Linear(0.9), period=0.5))
    states = kj.simulate(model, [0, 3.0], key=KEY, size=4000)[0]
    assert_allclose(states[:, 1].var(), (1 - 0.81**7) / 0.19, rtol=0.07)


def test_a_time_off_the_grid_is_an_error():
    model, data = walk(kj.Discrete(kj.Linear(1.0), period=2.0)), kj.Data(Y[:3], [1, 3, 6])
    with pytest.raises(ValueError, match=r"t = 6 is off the grid of period=2: it lies 2.5 periods"):
        kj.filter(model, data)
    with pytest.raises(ValueError, match="t = 4 is off the grid"):
        kj.forecast(model, data[:2], t=[4])
    with pytest.raises(ValueError, match="off the grid"):
        kj.step(model, kj.step(model, kj.start(model), 0.0, 1.0)[0], 0.0, 2.0)
    with pytest.raises(ValueError, match="past the limit of 65,536"):
        kj.filter(model, kj.Data(Y[:2], [0, 2e9]))
    traced = jax.jit(kj.filter)(model, data)
    assert (traced.status, traced.failed_at) == (kj.Status.OFF_THE_GRID, 2)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: kj.Discrete(swing, gap=True), r"function of \(t, x, u, p, dt\)"),
        (lambda: kj.Discrete(kj.Linear(drift)), r"function of \(t, u, p\)"),
        (lambda: kj.Discrete(swing, gap=0.1), "True or False.*period="),
        (lambda: kj.Discrete(swing, period=0), "positive"),
        (lambda: kj.Discrete(swing, gap=True, period=1), "not both"),
        (lambda: walk(kj.Discrete(kj.Linear(1.0), gap=True)).replace(Q=swing), r"Q must .* dt\)"),
        (lambda: pendulum().replace(Q=white_acceleration), r"Q must .* p\)"),
        (lambda: kj.Data(Y, variance=Y[:3]), "has 3 rows"),
        (lambda: kj.Data(Y, variance=np.ones((8, 2))), "expected that of y"),
        (lambda: kj.Data(Y, variance=Y), r"not negative.*row 5"),
        (lambda: kj.Data(Y, variance=Y[::-1] ** 2), r"finite.*row 5"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def two_sensors(R):
    return kj.Model(kj.Linear(0.9), kj.Linear([[1.0], [2.0]]), 0.3, R, kj.Gaussian(0.0, 1.0))


@pytest.mark.thorough
@pytest.mark.parametrize("R", [np.diag([0.0, 0.2]), np.array([[0.3, 0.1], [0.1, 0.2]])])
@pytest.mark.parametrize(
    "method",
    [kj.KF(), kj.UKF(), kj.Parallel(kj.KF()), kj.EnKF(20), kj.ParticleFilter(50), kj.MHE(2)],
    ids=lambda method: type(method).__name__,
)
def test_a_reported_variance_adds_to_the_diagonal(R, method):
    y = np.c_[Y, Y[::-1]]
    variance = 0.1 + y**2
    ours = kj.filter(two_sensors(R), kj.Data(y, variance=variance), method, key=KEY)
    by_input = two_sensors(lambda t, x, u, p: R + jnp.diag(u))
    theirs = kj.filter(by_input, kj.Data(y, u=np.nan_to_num(variance)), method, key=KEY)
    if isinstance(method, kj.EnKF):  # Its draws follow the columns of the covariance.
        assert_allclose(ours.innovation_cov[0], theirs.innovation_cov[0], rtol=1e-10)
    else:
        assert_allclose(ours.mean, theirs.mean, atol=1e-10)
        assert_allclose(ours.row_log_likelihood, theirs.row_log_likelihood, atol=1e-10)


def test_reported_variances_reach_every_verb():
    model = walk(kj.ODE(kj.Linear(0.0))).replace(Q=0.0, R=0.0, prior=kj.Gaussian(0.0, np.inf))
    y, variance = np.array([1.0, 2.0, 4.0]), np.array([1.0, 0.5, 0.25])
    data, best = kj.Data(y, variance=variance), np.average(y, weights=1 / variance)
    assert_allclose(kj.smooth(model, data, at=[0.5]).mean, best)
    assert_allclose(kj.forecast(model, data, t=[5]).cov, 1 / 7)
    assert_allclose(kj.filter(model, data[1:]).mean[-1], 10 / 3)
    noisy = model.replace(R=1.0)
    both = kj.filter_each(noisy, [data, kj.Data(y[:2])])
    assert_allclose([x.cov[-1, 0, 0] for x in both], [1 / np.sum(1 / (1 + variance)), 0.5])
    stream = kj.start(model)
    for row in zip(y, variance, strict=True):
        stream, est = kj.step(model, stream, row[0], variance=row[1])
    assert_allclose(est.mean, best)
    known = model.replace(prior=kj.Gaussian(0.0, 0.0))
    drawn = kj.simulate(known, data.t, variance=variance, key=KEY, size=3000)[1]
    assert_allclose(np.var([one.y[:, 0] for one in drawn], axis=0), variance, rtol=0.08)
    assert_allclose(drawn[0].variance[:, 0], variance)


def test_a_rotations_variances_stand_under_x_y_and_z():
    prior, states = kj.Gaussian({"pose": [0, 0, 0, 1.0, 0, 0, 0]}, 1.0), kj.States(pose=kj.SE3())
    same = lambda t, x, u, p: x  # noqa: E731
    model = kj.Model(kj.Discrete(same), same, 0.0, 0.0, prior, states=states, outputs=states)
    est = kj.filter(model, kj.Data(prior.mean["pose"][None], variance=[[1, 2, 3, 99, 4, 5, 6]]))
    assert_allclose(est.innovation_std[0] ** 2, 1 + np.arange(1, 7))


def test_what_cannot_take_a_reported_variance_says_so():
    data, model = kj.Data([1.0, 2.0], variance=[1.0, 1.0]), walk(kj.Linear(1.0))
    with pytest.raises(TypeError, match="SteadyKF needs a constant R"):
        kj.filter(model, data, kj.SteadyKF())
    with pytest.raises(ValueError, match="which Poisson does not read"):
        kj.filter(model.replace(family=kj.Poisson()), data)
    with pytest.raises(TypeError, match="NonAdditive observation"):
        kj.filter(model.replace(observation=kj.NonAdditive(lambda t, x, u, p, w: x * w)), data)


@pytest.mark.parametrize("still", [kj.Linear(1.0), kj.Discrete(lambda t, x, u, p: x)])
def test_a_regression_needs_no_even_times(still):
    with warnings.catch_warnings(action="error"):
        kj.filter(walk(still).replace(Q=0.0), kj.Data(Y, TIMES))
    with pytest.warns(UserWarning, match="uneven"):
        kj.filter(walk(kj.Linear(0.9)).replace(Q=0.0), kj.Data(Y, TIMES))
