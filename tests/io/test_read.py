import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from kalmanjax.io.read import read_data
from kalmanjax.model import Discrete, Gaussian, Model


def test_only_tables_load_pandas():
    code = "import sys; from kalmanjax import filter, fit, step; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_frame_keeps_its_index_and_is_not_changed(read):
    frame = pd.DataFrame(
        {"time": [2, 1], "hare": pd.array([None, 3], dtype="Int64"), "lynx": ["1.5", None]},
        index=["b", "a"],
    ).assign(rain=[True, False], dose=[np.nan, -9.0], other=[{}, []])
    before = frame.copy()
    data = read(frame, inputs=("rain", "dose"), fill_inputs=0, missing=-9)
    assert_array_equal(data.y, [[3, np.nan], [np.nan, 1.5]])
    assert_array_equal(data.u, [[0, 0], [1, 0]])
    assert list(data.index) == ["a", "b"]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("cell", [np.inf, True, "x", 1j, pd.Timestamp(0), [1], 10**400])
def test_a_frames_bad_cell_is_named_by_its_index(read, cell):
    with pytest.raises(ValueError, match="index a, column 'y'"):
        read(pd.DataFrame({"y": pd.Series([cell], ["a"], object)}), 1)


def test_names_that_differ_only_in_case(read):
    assert_array_equal(read("t,V,v\n0,1,2\n", ("v", "V")).y, [[2, 1]])
    assert_array_equal(read("t,ab,AB\n0,1,2\n", ("AB", "ab")).y, [[2, 1]])
    assert_array_equal(read("t,ab,AB\n0,1,2\n", ("ab",), columns={"ab": "ab"}).y, [[1]])
    with pytest.raises(ValueError, match="no column 'V'"):
        read("t,v\n0,1\n", ("v", "V"))


def test_a_model_without_names(read):
    assert_array_equal(read("year,flow,note\n1871,1120,high\n", 1).y, [[1120]])
    assert_array_equal(read("t,x0,y1,y0\n0,1,2,3\n", 2).y, [[3, 2]])
    assert_array_equal(read("t,u,y,z\n0,1,2,3\n", 1).u, [[1]])
    data = read("t,a,b\n0,1,2\n", 1, columns={"y0": "b", "u0": "a"})
    assert (data.y[0, 0], data.u[0, 0]) == (2, 1)
    with pytest.raises(ValueError, match=r"columns=\{'y0': "):
        read("t,a,b\n0,1,2\n", 1)


def test_series_keep_their_labels_parameters_and_inputs_apart(read):
    text = "id,t,y,pump,dose\n10,1,2,,\n2,0,3,7,5\n10,0,1,6,4\n2,1,4,,5\n2,2,5,8,\n"
    options = {"series": "id", "params": ["dose"], "fill_inputs": "hold"}
    found = read(text, ("y",), ("pump",), **options)
    assert isinstance(found, list)
    assert found.labels == jax.tree.map(lambda leaf: leaf, found).labels == (10, 2)
    assert [data.params["dose"] for data in found] == [4, 5]
    assert_array_equal(found[0].y[:, 0], [1, 2])
    assert_array_equal(found.by_label()[2].u[:, 0], [7, 7, 8])
    for old, new, message in [
        ("3,7,5", "3,,5", "row 3, column 'pump'.*no earlier value"),
        ("3,7,5", "3,7,6", "row 5, column 'dose'.*differs"),
        ("6,4", "6,", "column 'dose'.*every row"),
        ("\n2,2", "\n,2", "row 6.*without a series"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(text.replace(old, new), ("y",), ("pump",), **options)
    with pytest.raises(ValueError, match=r"row 2, column 'pump'.*fill_inputs="):
        read(text, ("y",), ("pump",), series="id")


def test_labels_that_only_look_alike_stay_apart(read):
    labels = ("1.1", "1.10", "007", "7", "NA")
    assert read("id,y\n" + "".join(f"{x},1\n" for x in labels), 1, series="id").labels == labels


def test_series_and_dates_in_the_levels_of_an_index_share_one_origin(read):
    days = pd.date_range("2024-01-01", periods=2)
    frame = pd.DataFrame({"y": [1, 2], "site": ["a", "b"]}, days).set_index("site", append=True)
    assert [data.t[0] for data in read(frame, 1, series="site", time_unit="day")] == [0, 1]


def test_censored_cells(read):
    data = read("t;y\n0;<0,5\n1;2\n2;>= 10\n", 1, censored=True)
    assert_array_equal(data.y[:, 0], [0.5, 2, 10])
    assert_array_equal(data.censored[:, 0], [-1, 0, 1])


def test_censoring_flags(read):
    text = "t,hare,lynx,low\n0,,1,1\n1,3,2,0\n"
    with pytest.raises(ValueError, match=r"row 2, column 'low'.*censored_side="):
        read(text, censored={"hare": "low"})
    with pytest.raises(ValueError, match=r"row 2, column 'hare'.*censored_limit="):
        read(text, censored={"hare": "low"}, censored_side="below")
    data = read(text, censored={"hare": "low"}, censored_side="below", censored_limit=2)
    assert_array_equal(data.y, [[2, 1], [3, 2]])
    assert_array_equal(data.censored, [[-1, 0], [0, 0]])
    assert_array_equal(read("t,y,c\n0,1,-1\n1,9,1\n", 1, censored="c").censored[:, 0], [-1, 1])


@pytest.mark.parametrize(
    "options",
    [
        {"columns": {"fox": "hare"}},
        {"columns": ["hare"]},
        {"decimal": ";"},
        {"skip_rows": 2},
        {"time": True},
        {"fill_inputs": "linear"},
        {"censored_side": "below"},
        {"sheet": "A"},
        {"encoding": "morse"},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        read("t,hare,lynx,u\n0,1,2,3\n", **options)


@pytest.mark.parametrize(
    ("name", "time", "outputs", "inputs"),
    [
        ("nile", "year", ("flow",), ()),
        ("armadillo", "time_s", ("T_int",), ("T_ext", "P_hea")),
        ("car", "time_s", ("east", "north", "speed"), ("yaw_rate",)),
        ("glucose", "time_min", ("glucose",), ()),
        ("macro", None, ("d_gdp", "d_cons", "d_inv"), ()),
        ("tanks", None, ("y_est",), ("u_est",)),
    ],
)
def test_real_files_agree_with_pandas(read, measurements, name, time, outputs, inputs):
    frame = pd.read_csv(measurements / f"{name}.csv", float_precision="round_trip")
    data = read(measurements / f"{name}.csv", outputs, inputs or None, time=time)
    assert_array_equal(data.t, frame[time] if time else frame.index)
    assert_array_equal(data.y, frame[list(outputs)])
    assert_array_equal(data.u, frame[list(inputs)])


def test_real_files_that_need_options(read, measurements):
    fills = {"v": "hold", "omega": "hold", "landmark": 0}
    path = measurements / "robot.csv"
    robot = read(path, ("range", "bearing"), tuple(fills), time="time_s", fill_inputs=fills)
    frame = pd.read_csv(path)[list(fills)].fillna({"landmark": 0}).ffill()
    assert_array_equal(robot.u, frame)

    doses = read(measurements / "theophylline.csv", ("conc",), series="subject", params=["dose"])
    assert (len(doses), doses.by_label()[1].params["dose"]) == (12, 4.02)

    options = {"censored": "censored", "censored_side": "below", "censored_limit": 2}
    path = measurements / "hiv_actg315.csv"
    trial = read(path, ("log10_rna",), time="day", series="subject", **options)
    below = np.concatenate([np.asarray(data.y)[np.asarray(data.censored) == -1] for data in trial])
    assert (len(trial), below.tolist()) == (46, [2] * 40)


def test_states_name_the_outputs_and_unnamed_inputs_are_asked_for():
    model = Model(
        dynamics=Discrete(lambda t, x, u, p: x + u[0] * u[1]),
        observation=lambda t, x, u, p: x,
        Q=1.0,
        R=1.0,
        prior=Gaussian(np.zeros(2), 1.0),
        states=("hare", "lynx"),
    )
    frame = pd.DataFrame({"lynx": [1], "hare": [2], "u0": [3], "rain": [4]})
    with pytest.raises(ValueError, match="no column 'u1'"):
        read_data(frame, model)
    data = read_data(frame, model, columns={"u1": "rain"})
    assert_array_equal(np.hstack([data.y, data.u]), [[2, 1, 3, 4]])
