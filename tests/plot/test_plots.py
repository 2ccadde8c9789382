import dataclasses
import io
from types import SimpleNamespace

import jax
import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

# Either name is an error as mathtext, and a legend drops a label that starts with an underscore.
PLACE, SPEED = r"$\nope$", r"_$\speed$"


def glide(t, x, u, p):
    return [x[1], -p["k"] * x[0]]


MODEL = kj.Model(
    kj.ODE(glide, kj.RK4(), steps=1),
    kj.Linear([[1.0, 0.0]]),
    Q=0.01,
    R=0.1,
    prior=kj.Gaussian([0.0, 0.0], [1e6, 1.0]),
    params={"k": 0.1},
    states=(PLACE, SPEED),
    outputs=(PLACE,),
)
DATES = pd.date_range("2024-01-01", periods=30, name="day")
Y = 3 * np.sin(np.arange(30) / 3) + np.random.default_rng(0).normal(0, 0.3, 30)
DATA = kj.Data(pd.Series(Y, DATES))


@pytest.fixture(scope="module")
def past():
    return kj.filter(MODEL, DATA)


@pytest.fixture(autouse=True)
def _every_figure_renders():
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=20)
    plt.close("all")


def dots(axis):
    return [line for line in axis.lines if line.get_linestyle() == "None"]


def band(axis, which=0):
    heights = axis.collections[which].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


def legend(axis):
    return [text.get_text() for text in axis.get_legend().get_texts()]


def test_states_have_their_names_bands_and_data(past):
    place, speed = kj.plot.states(past, level=0.6827).axes
    assert (place.get_ylabel(), speed.get_ylabel(), speed.get_xlabel()) == (PLACE, SPEED, "day")
    assert_allclose(speed.lines[0].get_ydata(), past.mean[:, 1])
    ends = np.min(past.mean[:, 1] - past.std[:, 1]), np.max(past.mean[:, 1] + past.std[:, 1])
    assert_allclose(band(speed), ends, rtol=1e-3)
    assert_allclose(dots(place)[0].get_ydata(), Y)
    assert not dots(speed)


def test_the_model_tells_which_state_is_measured():
    model = MODEL.replace(outputs=("gauge",))
    estimate = kj.filter(model, DATA)
    assert not dots(kj.plot.states(estimate).axes[0])
    assert_allclose(dots(kj.plot.states(estimate, model=model).axes[0])[0].get_ydata(), Y)
    doubled = model.replace(observation=kj.Linear([[2.0, 0.0]]))
    assert not dots(kj.plot.states(estimate, model=doubled).axes[0])


def test_a_vague_prior_does_not_flatten_the_data(past):
    (axis,) = kj.plot.outputs(past).axes
    low, high = axis.get_ylim()
    assert band(axis)[1] > 1000
    assert -10 < low < Y.min() < Y.max() < high < 10


@pytest.mark.parametrize("show", ["outputs", "states"])
def test_a_forecast_follows_the_data_in_dates(past, show):
    future = kj.forecast(MODEL, DATA, t=[30, 31, 40])
    axis = kj.plot.forecast(future, past, show=show).axes[0]
    assert_allclose(dots(axis)[0].get_ydata(), Y)
    assert axis.lines[-1].get_xdata()[-1] == np.datetime64("2024-02-10")
    assert axis.get_xlim()[0] > mdates.date2num(np.datetime64("2023-12-01"))
    assert legend(axis)[1:] == ["data", "forecast, 95% band"]
    with pytest.raises(ValueError, match="the order is"):
        kj.plot.forecast(past, future)


def test_a_curve_between_the_rows_shows_the_data():
    curve = kj.smooth(MODEL, DATA, at=[2.5, 0.5, 1.5])
    for plot in (kj.plot.states, kj.plot.outputs):
        axis = plot(curve, data=DATA).axes[0]
        assert_allclose(axis.lines[0].get_ydata(), np.asarray(curve.mean)[[1, 2, 0], 0])
        assert_allclose(dots(axis)[0].get_ydata(), Y)


def test_censored_values_are_marked(past):
    data = kj.Data(pd.Series(Y.clip(-2), DATES), censored=-1 * (Y < -2))
    measured, limits = dots(kj.plot.states(past, data=data).axes[0])
    assert limits.get_marker() == "v"
    assert_allclose(limits.get_ydata(), np.where(Y < -2, -2, np.nan))
    assert_allclose(measured.get_ydata(), np.where(Y < -2, np.nan, Y))


def test_one_axes_holds_every_state(past):
    figure, axis = plt.subplots()
    assert kj.plot.states(past, truth=np.zeros((30, 2)), ax=axis) is figure
    assert {PLACE, SPEED, "truth"} <= set(legend(axis))


def test_phase(past):
    (axis,) = kj.plot.phase(past, names=[SPEED, PLACE]).axes
    assert_allclose(axis.lines[0].get_xydata(), past.mean[:, ::-1])
    assert axis.get_xlabel() == SPEED


def test_innovations(past):
    over_time, by_lag, _ = kj.plot.innovations(past).axes
    white = np.asarray(past.innovation / past.innovation_std)[:, 0]
    assert_allclose(over_time.lines[0].get_ydata(), white)
    white = white - white.mean()
    assert by_lag.patches[0].get_height() == pytest.approx(white[1:] @ white[:-1] / (white @ white))


def test_parameters():
    estimate = kj.filter(MODEL, DATA, kj.Joint(kj.EKF(), {"k": kj.RandomWalk(0.01)}))
    (axis,) = kj.plot.parameters(estimate, truth={"k": 1 / 9}).axes
    assert_allclose(axis.lines[0].get_ydata(), estimate.params["k"].mean)
    assert_allclose(axis.lines[1].get_ydata(), 1 / 9)


def test_members_are_paths():
    estimate = kj.filter(MODEL, DATA, kj.EnKF(5, keep_members=True), key=jax.random.key(0))
    *members, mean = kj.plot.ensemble(estimate, names=SPEED, most=3).axes[0].lines
    assert_allclose([line.get_ydata() for line in members], estimate.members[:, :3, 1].T)
    assert_allclose(mean.get_ydata(), estimate.mean[:, 1])


def test_particles_are_drawn_by_their_weights(past):
    members = np.broadcast_to(np.arange(3.0)[:, None], (30, 3, 2))
    extras = {"members": members, "weights": np.tile([1 / 3, 0, 2 / 3], (30, 1))}
    axis = kj.plot.ensemble(dataclasses.replace(past, extras=extras)).axes[0]
    assert [line.get_ydata()[0] for line in dots(axis)] == [0, 2, 2]


def test_comparison_shows_failures():
    scores = {"rmse": [1.0, 2.0], "rmse_se": [0.1, 0.2], "failed": [0, 0.25]}
    (axis,) = kj.plot.comparison(pd.DataFrame(scores, [PLACE, "b"])).axes
    assert [text.get_text() for text in axis.get_yticklabels()] == [PLACE, "b (25.0% failed)"]
    assert_allclose(axis.collections[0].get_segments()[1][:, 0], [1.6, 2.4])


def test_a_profile_without_an_upper_end():
    curve = SimpleNamespace(
        name=PLACE, values=[1, 2, 3], log_likelihood=[-5, -1, -2], lower=1.5, upper=np.inf
    )
    (axis,) = kj.plot.profile(curve).axes
    assert legend(axis)[1] == "interval 1.5 to inf"
    assert axis.get_xlim()[1] < 4


def test_mistakes(past):
    batch = jax.tree.map(lambda x: x[None], past)
    for call, message in [
        (lambda: kj.plot.states(batch), "one run of a batch"),
        (lambda: kj.plot.states(past, names="height"), "not among"),
        (lambda: kj.plot.states(past, truth=Y), "truth has shape"),
        (lambda: kj.plot.outputs(past, level=95), "between 0 and 1"),
        (lambda: kj.plot.states(past, ax=plt.subplots(3)[1]), "or 2 of them"),
        (lambda: kj.plot.parameters(past), "kj.Joint"),
        (lambda: kj.plot.ensemble(past), "keep_members=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_bands_of_counts_are_whole_and_a_backtest_is_drawn_at_what_it_forecasts():
    rate, prior = (lambda t, x, u, p: jax.numpy.exp(x)), kj.Gaussian(np.log(1.5), 0.0)
    model = kj.Model(kj.Linear(1.0), rate, 0.0, None, prior, family=kj.Poisson(), outputs=(PLACE,))
    data = kj.Data(pd.Series([1.0, 0, 3, 2, 1], DATES[:5]))
    ahead = kj.plot.forecast(kj.forecast(model, data, t=[5, 6])).axes
    first, last = kj.plot.backtest(kj.backtest(model, data, steps=3)).axes
    for axis in (*ahead, first, last):
        assert set(axis.collections[0].get_paths()[0].vertices[:, 1]) == {0, 4}
    assert list(last.lines[0].get_xdata()) == list(DATES[3:5])
    assert last.get_ylabel() == f"{PLACE}\n3 steps ahead"
