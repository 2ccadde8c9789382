"""The attitude filter on real trials, and both inertial models on a flight made with SciPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from benchmarks import flight
from benchmarks.studies.real import imu

FIELD, RATE = np.array([0.0, 17.0, -42.0]), 100


def tumbling(seconds=40):
    """Turns in place after three seconds of rest, with a biased gyroscope."""
    rng, t = np.random.default_rng(0), np.arange(seconds * RATE) / RATE
    moved = np.maximum(t - 3, 0)[:, None]
    angles = [0.3, -0.5, 2.0] + np.array([2.0, 1.0, 3.0]) * (1 - np.cos(moved * [0.7, 1.1, 0.4]))
    truth = flight.Rotation.from_euler("xyz", angles)
    gyr = np.r_[np.zeros((1, 3)), (truth[:-1].inv() * truth[1:]).as_rotvec() * RATE]
    exact = (
        gyr + np.array([0.01, -0.02, 0.005]),
        truth.inv().apply([0, 0, 9.81]),
        truth.inv().apply(FIELD),
    )
    noisy = [
        x + std * rng.normal(size=x.shape) for x, std in zip(exact, (1e-3, 0.03, 0.4), strict=True)
    ]
    return truth.as_quat(scalar_first=True), t, *noisy


def attitudes(t, gyr, acc, mag, verb=kj.filter):
    model = kj.catalog.attitude(acc[0], None if mag is None else mag[0])
    return verb(model, kj.catalog.attitude_data(t, gyr, acc, mag)).states["attitude"].mean


def degrees(a, b):
    return np.degrees(np.linalg.norm(kj.SO3.minus(a, b), axis=1))


def test_attitude_follows_a_tumbling_sensor_and_never_looks_ahead():
    truth, *log = tumbling()
    found = attitudes(*log)
    assert degrees(found, truth)[5 * RATE :].max() < 1
    assert_allclose(attitudes(*(x[:700] for x in log)), found[:700], atol=1e-12)
    assert_allclose(attitudes(*log[:3], log[3] * 1e-6), found, atol=1e-9)


def test_attitude_finds_itself_after_a_bad_start_and_a_dropout():
    truth, t, gyr, acc, mag = tumbling()
    kept, acc[1000], mag[1::3] = np.r_[1000:2000, 2150:4000], -acc[1000], np.nan
    mag[1000] = FIELD
    misses = degrees(attitudes(t[kept], gyr[kept], acc[kept], mag[kept]), truth[kept])
    assert max(misses[800:1000].max(), misses[-800:].max()) < 2


def test_a_passing_magnet_hardly_moves_the_heading():
    truth, t, gyr, acc, mag = tumbling()
    mag[1500:3000] += [20, -10, 15]
    assert degrees(attitudes(t, gyr, acc, mag), truth)[5 * RATE :].max() < 2


def test_without_a_magnetometer_the_tilt_holds():
    truth, t, gyr, acc, _ = tumbling()
    ours, true = (kj.SO3.to_matrix(q)[5 * RATE :, 2] for q in (attitudes(t, gyr, acc, None), truth))
    assert_allclose(ours, true, atol=np.radians(0.5))


def test_wrong_units_are_refused():
    _, t, gyr, acc, mag = tumbling()
    for log, message in (
        ((t * 1000, gyr, acc), "in seconds"),
        ((t, np.degrees(gyr), acc), "rad/s"),
        ((t, gyr, acc / 9.81), "with gravity"),
        ((t, gyr, acc, mag.T), "mag has shape"),
    ):
        with pytest.raises(ValueError, match=message):
            kj.catalog.attitude_data(*log)
    with pytest.raises(ValueError, match=r"one reading, such as acc\[0\]"):
        kj.catalog.attitude(acc)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("verb", "double", "vqf"),
    [(kj.filter, False, 2.82), pytest.param(kj.smooth, True, 2.39, marks=pytest.mark.slow)],
)
def test_attitude_beats_vqf_on_the_broad_trials(measurements, verb, double, vqf):
    with jax.enable_x64(double):
        trials = [imu.trial_of(np.load(path)) for path in (measurements / "imu").glob("*.npz")]
        assert len(trials) == 10
        assert np.mean([imu.score(trial, {}, verb) for trial in trials]) < vqf


@pytest.mark.thorough
def test_the_navigator_is_consistent_through_an_outage():
    assert pytest.approx(jax.tree.map(float, kj.catalog.navigator().prior.cov)) == flight.PRIOR
    means = flight.nees([kj.EKF(), kj.UKF()], 60, seconds=60).mean(axis=1)
    lower, upper = flight.bounds(60)
    assert np.all((lower < means.mean(axis=1)) & (means.mean(axis=1) < upper))
    assert means.max() < flight.bounds(60, 1 - 0.05 / 60)[1]


@pytest.mark.slow
def test_a_fit_recovers_the_navigators_noise():
    fit = flight.fitted(600)
    table = fit.to_dataframe()
    assert fit.converged
    for name, true in {"R": 2.25, "Q[attitude]": 4e-7, "Q[velocity]": 4e-4}.items():
        assert abs(table.value[name] - true) < 3 * table.stderr[name] < 2 * true
