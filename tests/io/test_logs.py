"""Several files as one record."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj

NAN = np.nan
IMU = "time,push\n1700000000123456789,1\n1700000000123456889,2\n1700000000123456989,4\n"
GPS = "stamp;E;N;accuracy\n1700000000123456839;1,5;2;0,5\n1700000000123456989;3;4;2\n"
NAMES = {"time": ["time", "stamp"], "columns": {"position": ["E", "N"]}}


def cart(hold="zero"):
    return kj.Model(
        kj.ODE(lambda t, x, u, p: u[0] + 0 * x, hold=hold),
        lambda t, x, u, p: {"position": x},
        0.1,
        0.1,
        kj.Gaussian([0.0, 0.0], 1.0),
        outputs=kj.States(position=2),
        inputs=("push",),
    )


def read(*texts, model=None, **how):
    return kj.read_data([io.BytesIO(text.encode()) for text in texts], model or cart(), **how)


@pytest.mark.parametrize(("hold", "between"), [("zero", 1), ("linear", 1.5)])
def test_two_logs_keep_their_nanoseconds(hold, between):
    data = read(IMU, GPS, model=cart(hold), std="accuracy", **NAMES)
    assert_array_equal(data.gaps, [0, 50, 50, 100])
    assert_array_equal(data.y, [[NAN, NAN], [1.5, 2], [NAN, NAN], [3, 4]])
    assert_array_equal(data.u[:, 0], [1, between, 2, 4])
    assert_array_equal(data.variance[:, 1], [0, 0.25, 0, 4])
    assert data.index[1] == 1700000000123456839


def test_stamps_in_other_units_and_dates_share_one_origin():
    fixes = "time,position[0],position[1]\n{},1,2\n"
    for fix, unit in (("1700000000.123456839", "s"), ("2023-11-14T23:13:20.123456839+01:00", None)):
        data = read(IMU, fixes.format(fix), stamp_unit=["ns", unit], time_unit="us")
        assert_allclose(data.t, [0, 0.05, 0.1, 0.2], rtol=1e-14)
        assert data.index[1] == pd.Timestamp(1700000000123456839, tz="UTC")
    data = read(
        "time,push\n5000,1\n7000,2\n", fixes.format(6), stamp_unit=["us", "ms"], time_unit="s"
    )
    assert_allclose(data.t, [0.005, 0.006, 0.007])


def test_one_file_keeps_its_nanoseconds_too():
    model = kj.Model(
        kj.ODE(kj.Linear(0.0)), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0), outputs=["push"]
    )
    for source in (io.BytesIO(IMU.encode()), pd.read_csv(io.StringIO(IMU))[::-1]):
        assert_array_equal(kj.read_data(source, model).gaps, [0, 100, 100])


def test_series_are_merged_by_label():
    pushes = pd.DataFrame({"run": list("abab"), "t": [0, 0, 2, 2], "push": [1, 2, 3, 4]})
    fixes = pd.DataFrame({"run": list("ba"), "t": [1, 2], "position[0]": [5, 6], "position[1]": 0})
    runs = kj.read_data([pushes, fixes], cart(), series="run").by_label()
    assert_array_equal(runs["a"].y[:, 0], [NAN, 6])
    assert_array_equal(runs["b"].u[:, 0], [2, 2, 4])


@pytest.mark.parametrize(
    ("texts", "how", "message"),
    [
        ((IMU,), {}, r"None of the logs has a column for \['position\[0\]'"),
        ((IMU, GPS), {}, "has none of .*columns="),
        ((IMU, GPS), {"columns": NAMES["columns"]}, "no column named t, time or date"),
        ((IMU, GPS), NAMES | {"time": ["time"]}, "1 values for 2 logs"),
        ((IMU, GPS), NAMES | {"columns": {"position": ["E"]}}, "lists 1 for 'position'"),
        ((IMU, GPS), NAMES | {"stamp_unit": "ms", "time_unit": "s"}, "over 292 years"),
        ((IMU, GPS), NAMES | {"stamp_unit": "ns"}, "needs the model's time_unit"),
        ((IMU, GPS.replace("0,5", "-1")), NAMES | {"std": "accuracy"}, "row 2.*not negative"),
    ],
)
def test_mistakes_are_named(texts, how, message):
    with pytest.raises(ValueError, match=message):
        read(*texts, **how)


def test_dates_are_not_merged_with_plain_numbers():
    fixes = "time,position[0],position[1]\n2024-01-01 10:00,1,2\n"
    with pytest.raises(ValueError, match="cannot be compared"), pytest.warns(UserWarning):
        read("time,push\n0,1\n", fixes, time_unit="s")
