"""Logs on their own clocks, and columns that are matched by name."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj

NAN = np.nan


def tank(hold="zero"):
    dynamics = kj.ODE(kj.Linear(-0.5, [[1.0, 0.3]]), hold=hold)
    names = {"outputs": ("level", "weight"), "inputs": ("pump", "rain")}
    return kj.Model(
        dynamics, kj.Linear([[1.0], [2.0]]), 0.1, [0.1, 0.4], kj.Gaussian(0.0, 1.0), **names
    )


def logs():
    scale = kj.Data(
        {"weight": [1.0, 2.0, 3.0]}, [0, 1.5, 4], {"rain": [0.0, 3.0, 8.0]}, variance=[1, 2, 3]
    )
    gauge = kj.Data(pd.DataFrame({"level": [0.5, 0.7]}), [1, 4], censored=[0, -1])
    return scale, gauge, kj.Data(None, [0, 2, 3], {"pump": [1.0, 5.0, 2.0]})


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("hold", "u"),
    [
        ("zero", [[1, 1, 1, 5, 2, 2], [0, 0, 3, 3, 3, 8]]),
        ("linear", [[1, 3, 4, 5, 2, 2], [0, 2, 3, 4, 6, 8]]),
    ],
)
def test_logs_become_the_record_that_one_would_write(hold, u):
    y = np.transpose([[NAN, 0.5, NAN, NAN, NAN, 0.7], [1, NAN, 2, NAN, NAN, 3]])
    flags, variance = -1 * (y == 0.7), np.nan_to_num(y * [0, 1])
    by_hand = kj.Data(y, [0, 1, 1.5, 2, 3, 4], np.transpose(u), censored=flags, variance=variance)
    model, (a, b, c) = tank(hold), logs()
    expected = kj.smooth(model, by_hand)
    for merged in (kj.Data.merge(a, b, c), kj.Data.merge(c, kj.Data.merge(b, a))):
        assert_allclose(kj.smooth(model, merged).mean, expected.mean, rtol=1e-12)
        assert_allclose(jax.jit(kj.log_likelihood)(model, merged), expected.log_likelihood)
        assert_allclose(kj.log_likelihood(model, [merged, by_hand]), 2 * expected.log_likelihood)
    ahead = [kj.forecast(model, x, t=[5], u=[[1, 2]]).mean for x in (merged, by_hand)]
    assert_allclose(*ahead)


def test_a_fit_knows_its_merged_series():
    merged = kj.Data.merge(*logs())
    fit = kj.fit(tank(), [merged, merged[:5]], free=["Q"], per_series=["Q"], max_steps=2)
    assert_allclose(kj.smooth(fit, merged).mean, kj.smooth(fit.models[0], merged).mean)


def test_nanosecond_stamps_stay_exact():
    start = 1_700_000_000_123_456_789
    a, b = (
        kj.Data({"a": [1.0, 2.0]}, [start, start + 100]),
        kj.Data({"b": [3.0, 4.0]}, [start + 1, start + 100]),
    )
    assert_array_equal(a.gaps, [0, 100])
    merged = kj.Data.merge(a, b)
    assert_array_equal(merged.gaps, [0, 1, 99])
    assert_array_equal(merged.y, [[1, NAN], [NAN, 3], [2, 4]])
    assert_array_equal(kj.Data.merge(a[1:], b).gaps, [0, 99])


times = st.lists(st.integers(0, 6), min_size=1, max_size=6).map(sorted)


@pytest.mark.thorough
@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from("ab"), times), min_size=1, max_size=4))
def test_no_reading_is_lost_or_moved(sensors):
    count, readings = iter(range(100)), {"a": [], "b": []}
    parts = [kj.Data({name: [next(count) for _ in t]}, t) for name, t in sensors]
    for (name, t), part in zip(sensors, parts, strict=True):
        readings[name] += zip(t, np.ravel(part.y), strict=True)
    merged = kj.Data.merge(*parts)
    for name, column in zip(dict(sensors), np.transpose(merged.y), strict=True):
        seen = ~np.isnan(column)
        assert list(zip(merged.t[seen], column[seen], strict=True)) == sorted(readings[name])


def test_unnamed_logs_are_matched_by_place():
    a, b = kj.Data([[1, NAN], [2, NAN]], [0, 2], u=[5, 6]), kj.Data([[NAN, 3]], [1])
    merged = kj.Data.merge(a, b)
    assert_array_equal(merged.y, [[1, NAN], [NAN, 3], [2, NAN]])
    assert_array_equal(merged.u[:, 0], [5, 5, 6])


def test_a_dataframes_columns_count_by_name():
    frame = pd.DataFrame(
        {"weight": [1.0, 2.0], "level": [0.4, 0.9], "rain": 1.0, "pump": [2.0, 3.0]}
    )
    expected = kj.filter(
        tank(), kj.Data(frame.to_numpy()[:, [1, 0]], u=frame.to_numpy()[:, [3, 2]])
    )
    swapped = kj.Data(frame[["weight", "level"]], u=frame[["rain", "pump"]])
    assert_allclose(kj.filter(tank(), swapped).mean, expected.mean)
    foreign = kj.Data(frame[["level", "weight"]].add_prefix("x"), u=frame[["pump", "rain"]])
    assert_allclose(kj.filter(tank(), foreign).mean, expected.mean)
    with pytest.warns(UserWarning, match="taken in that order"):
        kj.filter(tank(), kj.Data(frame[["weight", "rain"]], u=frame[["pump", "rain"]]))


def dated(start, name):
    index = pd.date_range(start, periods=2, freq="s")
    return kj.Data(pd.DataFrame({name: [1.0, 2.0]}, index))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: kj.Data.merge(logs()), "one or more kj.Data"),
        (lambda: kj.Data.merge(logs()[0], kj.Data([1.0])), "cannot be matched: name them all"),
        (lambda: kj.Data.merge(logs()[2], kj.Data(None, [2], {"pump": [4.0]})), "'pump' different"),
        (lambda: kj.Data.merge(dated("2024-01-01", "a"), dated("2024-01-02", "b")), "one origin"),
        (
            lambda: kj.filter(tank(), kj.Data.merge(*logs()[:2])),
            r"lacks the model's inputs \['pump'\]",
        ),
        (lambda: kj.filter(tank(), kj.Data({"levle": [1.0]}, u=[[0, 0]])), "Did you mean 'level'"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_inputs_that_are_made_up_get_a_warning():
    with pytest.warns(UserWarning, match=r"\['pump'\] start 10 after the first row"):
        kj.Data.merge(kj.Data({"level": [1.0]}, [-10]), logs()[2])
    model = tank().replace(dynamics=kj.ODE(kj.Linear(-0.5), jump=lambda t, x, u, p: x + u[0]))
    with pytest.warns(UserWarning, match="jump acts again"):
        kj.filter(model, kj.Data.merge(*logs()))
