"""Named blocks give the numbers of the same model written on one vector."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj

T, KEY = np.arange(25) * 0.4, jax.random.key(3)
STATES = kj.States(place=2, heading=kj.Angle(), speed=kj.Positive(), drift=())
NAMES = ("place[0]", "place[1]", "heading", "speed", "drift")


def drive(t, x, u, p):
    along = jnp.array([jnp.cos(x["heading"]), jnp.sin(x["heading"])])
    rates = {"heading": p["turn"] + x["drift"], "speed": -0.05 * x["speed"], "drift": 0.0}
    return rates | {"place": x["speed"] * along}


def drive_flat(t, x, u, p):
    blocks = drive(t, {"heading": x[2], "speed": x[3], "drift": x[4]}, u, p)
    return jnp.hstack([blocks[name] for name in STATES])


def step(t, x, u, p):
    return {name: x[name] + 0.4 * rate for name, rate in drive(t, x, u, p).items()}


def step_flat(t, x, u, p):
    return x + 0.4 * drive_flat(t, x, u, p)


def see(t, x, u, p):
    return jnp.append(x["place"], x["heading"])


def see_flat(t, x, u, p):
    return x[:3]


SHARED = {"R": 0.01, "params": {"turn": 0.9}, "outputs": ("east", "north", "bearing")}
NAMED = kj.Model(
    kj.Discrete(step),
    see,
    Q={"place": [[2e-3, 1e-3], [1e-3, 3e-3]], "heading": 4e-3, "speed": 1e-3, "drift": 1e-4},
    prior=kj.Gaussian(
        {"drift": 0.0, "speed": 2.0, "heading": 2.5, "place": [1.0, -1.0]},
        {"place": 0.1, "heading": 0.05, "speed": 0.04, "drift": 0.01},
    ),
    states=STATES,
    periodic={"bearing": 2 * np.pi},
    **SHARED,
)
FLAT = kj.Model(
    kj.Discrete(step_flat),
    see_flat,
    Q=np.diag([2e-3, 3e-3, 4e-3, 1e-3, 1e-4]) + 1e-3 * np.pad([[0, 1], [1, 0]], (0, 3)),
    prior=kj.Gaussian([1.0, -1.0, 2.5, 2.0, 0.0], [0.1, 0.1, 0.05, 0.04, 0.01]),
    states=NAMES,
    periodic={"heading": 2 * np.pi, "bearing": 2 * np.pi},
    log_states=["speed"],
    **SHARED,
)


@pytest.fixture(scope="module")
def data():
    y = np.array(kj.simulate(FLAT, T, key=KEY)[1].y)
    y[:, 2] = (y[:, 2] + np.pi) % (2 * np.pi) - np.pi
    y[5], y[9, 1] = np.nan, np.nan
    return kj.Data(y, T)


def assert_same(named, flat):
    assert_allclose(named.mean, flat.mean, rtol=1e-8, atol=1e-10)
    assert_allclose(named.interval(), flat.interval(), rtol=1e-7, atol=1e-9)
    assert_allclose(named.log_likelihood, flat.log_likelihood, rtol=1e-9)
    # The tangent of a positive block is its logarithm, where `log_states` reports natural units.
    assert_allclose(named.std.at[:, 3].multiply(named.mean[:, 3]), flat.std, rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("verb", "method"),
    [
        (kj.smooth, kj.EKF()),
        (kj.filter, kj.Joint(kj.UKF(), {"turn": kj.RandomWalk(0.01)})),
        *(
            pytest.param(kj.filter, method, marks=pytest.mark.slow)
            for method in (
                kj.Constrained(kj.EKF(), lower={"speed": 1.7}),
                kj.MHE(2, upper={"speed": 1.9}),
                kj.GaussianSum(2),
                kj.EKF(order=2),
            )
        ),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_blocks_equal_a_vector(data, verb, method):
    assert_same(verb(NAMED, data, method), verb(FLAT, data, method))


@pytest.mark.parametrize(
    "method",
    [
        kj.ParticleFilter(200),
        pytest.param(kj.EnKF(30), marks=pytest.mark.slow),
        pytest.param(kj.RBPF(20, "heading"), marks=pytest.mark.slow),
    ],
    ids=lambda x: type(x).__name__,
)
def test_sampling_methods_take_blocks(data, method):
    diagonal = [2e-3, 3e-3, 4e-3, 1e-3, 1e-4]
    named, flat = (kj.filter(x.replace(Q=diagonal), data, method, key=KEY) for x in (NAMED, FLAT))
    assert_same(named, flat)


@pytest.mark.slow
def test_an_ode_gives_its_rates_in_natural_units(data):
    named, flat = NAMED.replace(dynamics=kj.ODE(drive)), FLAT.replace(dynamics=kj.ODE(drive_flat))
    assert_same(kj.filter(named, data), kj.filter(flat, data))
    ahead = kj.forecast(named, data, t=[T[-1], T[-1] + 10]).states["speed"].mean
    assert_allclose(ahead[1] / ahead[0], np.exp(-0.5), rtol=1e-6)


def test_results_by_block(data):
    est = kj.smooth(NAMED, data)
    place, speed = est.states["place"], est.states["speed"]
    assert list(est.states) == list(STATES) and est.state_names == NAMES
    assert (place.mean.shape, place.cov.shape, speed.mean.shape) == ((25, 2), (25, 2, 2), (25,))
    assert_allclose(place.cov, est.cov[:, :2, :2])
    assert_allclose(speed.interval(0.95)[1], speed.mean * np.exp(1.959964 * speed.std), rtol=1e-6)
    assert_allclose(est.to_dataframe()["speed_std"], speed.mean * speed.std)
    assert_allclose(kj.smooth(FLAT, data).states["speed"].mean, speed.mean, rtol=1e-8)
    assert "Positive" in repr(NAMED) and "place[1]" in repr(est)


def test_a_batch_and_a_stream_keep_their_blocks(data, tmp_path):
    whole = kj.filter(NAMED, data).states["place"].mean
    batch = jax.vmap(lambda y: kj.filter(NAMED, kj.Data(y, T)).states)(
        jnp.stack([data.y, data.y + 1])
    )
    assert_allclose(batch["place"].mean[0], whole, rtol=1e-9)
    stream = kj.start(NAMED)
    for row in range(4):
        stream.save(tmp_path / "stream")
        stream, est = kj.step(NAMED, kj.resume(tmp_path / "stream", NAMED), data.y[row], T[row])
    assert_allclose(est.states["place"].mean, whole[3], rtol=1e-9)


def test_a_fit_keeps_the_blocks_of_q(data, tmp_path):
    calm = NAMED.replace(Q={"place": 2e-3, "heading": 4e-3, "speed": 0.0, "drift": 0.0})
    fit = kj.fit(calm, data, free=["Q"])
    assert fit.converged and fit.names == ("Q[heading]", "Q[place]")
    place, heading = fit.values["Q"]["place"], fit.values["Q"]["heading"]

    def flat(scale):
        Q = scale * np.array([place, place, heading, 0, 0])
        return kj.log_likelihood(FLAT.replace(Q=Q), data)

    assert_allclose(flat(1), fit.log_likelihood, rtol=1e-9)
    assert flat(0.9) < flat(1) > flat(1.1)
    fit.save(tmp_path / "fit.json")
    assert kj.load_fit(tmp_path / "fit.json", calm).model.Q == fit.model.Q


def stay(t, x, u, p):
    return x


def test_a_positive_output_is_log_normal():
    level, y = kj.States(level=kj.Positive()), np.array([2.5, np.nan, 1.5, 3.0])
    prior = kj.Gaussian({"level": 2.0}, 0.3)
    model = kj.Model(kj.Discrete(stay), stay, 0.0, 0.1, prior, states=level, outputs=level)
    logs = np.log(y[[0, 2, 3]])
    density = stats.multivariate_normal(np.full(3, np.log(2)), 0.3 + 0.1 * np.eye(3)).logpdf(logs)
    est = kj.filter(model, kj.read_data(pd.DataFrame({"level": y}), model))
    assert_allclose(est.log_likelihood, density - logs.sum())
    assert_allclose(np.log(est.mean[-1, 0]), (np.log(2) / 0.3 + logs.sum() / 0.1) / (1 / 0.3 + 30))
    with pytest.raises(ValueError, match=r"'level' is kj.Positive\(\), but y is -1.0 at row 1"):
        kj.filter(model, kj.Data([1.0, -1.0]))


def with_mean(**changes):
    return NAMED.replace(prior=kj.Gaussian(NAMED.prior.mean | changes, 1.0))


def with_step(f):
    return NAMED.replace(dynamics=kj.Discrete(lambda t, x, u, p: f(step(t, x, u, p))))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.States(), "at least one block"),
        (lambda: kj.States(a=0), "block 'a' must be at least 1"),
        (lambda: kj.States(a=kj.Positive), "must be a length, .* or a space"),
        (lambda: kj.Angle(-1), "period must be positive"),
        (lambda: with_mean(sped=1.0), "Did you mean 'speed'"),
        (lambda: with_mean(speed=-1.0), "speed is kj.Positive.* must be positive"),
        (lambda: with_mean(place=[1.0, 2, 3]), r"shape \(3,\) for 'place'"),
        (lambda: NAMED.replace(prior=FLAT.prior), "must be a dict with the blocks"),
        (lambda: FLAT.replace(prior=NAMED.prior), r"needs states=kj.States"),
        (lambda: NAMED.replace(Q={"place": 1.0}), r"Q lacks the blocks \['heading'"),
        (lambda: NAMED.replace(Q=[1.0, 2.0]), "there are 5 states"),
        (lambda: NAMED.replace(Q=NAMED.Q | {"place": np.ones(3)}), r"Q\['place'\] has shape"),
        (lambda: FLAT.replace(Q=NAMED.Q), "states have no blocks"),
        (lambda: NAMED.replace(log_states=["speed"]), r"kj.Positive\(\) in place of log_states"),
        (lambda: NAMED.replace(periodic={"heading": 360}), "make it kj.Angle"),
        (lambda: with_step(lambda x: x["place"]), "dynamics returns must be a dict"),
        (lambda: with_step(lambda x: {"place": x["place"]}), "lacks the blocks"),
        (lambda: with_step(lambda x: x | {"drift": x["place"]}), r"shape \(2,\) for 'drift'"),
        (lambda: NAMED.replace(observation=lambda t, x, u, p: x["plac"]), "reads 'plac', but x is"),
        (lambda: NAMED.replace(observation=see_flat), "x is a dict"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kj.filter(make(), kj.Data(np.ones((2, 3))))
