import io

import numpy as np
import pandas as pd
import pytest

import kalmanjax as kj

NAN = np.nan


def model_of(outputs=("blood",), **more):
    """Nothing leaves a state, so each sample is the sum of the doses that it has seen."""
    parts = kj.ODE(kj.Linear(0.0)), kj.Linear(np.eye(2)[: len(outputs)]), 0.0, 1.0
    route = {"blood": kj.Route(rate=4.0, duration=5.0)}
    prior, states = kj.Gaussian([0.0, 0.0], 0.0), ["blood", "urine"]
    return kj.Model(*parts, prior, states=states, outputs=outputs, routes=route, **more)


MODEL = model_of()
CLEAN = "ID,TIME,AMT,DV\n1,0,10,0\n1,2,0,7.5\n1,4,5,0\n1,6,0,9\n2,0,20,0\n2,1,0,3\n"


def read(text, model=MODEL, **options):
    return kj.read_data(io.StringIO(text), model, layout="nonmem", **options)


def seen(text, model=MODEL):
    return kj.filter(model, read(text, model)[0]).mean.tolist()


def assert_clean(subjects):
    assert subjects.labels == (1, 2)
    assert [x.y[:, 0].tolist() for x in subjects] == [[7.5, 9], [3]]
    assert [x.t.tolist() for x in subjects] == [[2, 6], [1]]
    assert [x.doses.t.tolist() for x in subjects] == [[0, 4], [0]]
    assert [x.doses.amount.tolist() for x in subjects] == [[10, 5], [20]]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.lower(),
        CLEAN.replace(",0\n", ",.\n").replace(",0,7", ",.,7"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        CLEAN.replace("DV", "blood"),
        "# study 12\n#" + CLEAN + "#2,3,0,99\nC a note\n@ another, with a comma\n; a third\n",
        CLEAN + "C2,3,0,99\n",
        "C," + CLEAN.replace("\n", "\n.,")[:-2] + "C,2,3,0,99\n",
        "ID,TIME,AMT,DV\n1,0,10,.\n1,4,5,.\n2,0,20,.\n1,6,.,9\n1,2,.,7.5\n2,1,.,3\n",
        "ID,TIME,AMT,DV,EVID,MDV,PCMT\n1,0,10,0,1,1,0\n1,2,0,7.5,0,0,.\n1,4,5,dose,1,1,0\n"
        "1,6,0,9,0,0,0\n2,0,20,0,1,1,0\n2,1,0,3,.,.,0\n",
    ],
)
def test_a_file_as_people_save_it(text):
    assert_clean(read(text))


def test_frames_workbooks_and_other_names(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    frame.to_excel(tmp_path / "study.xlsx", index=False)
    for source in (frame, frame.set_index(["ID", "TIME"]), tmp_path / "study.xlsx"):
        assert_clean(kj.read_data(source, MODEL, layout="nonmem"))
    text = CLEAN.replace("ID,TIME,AMT,DV", "who,hours,dose,conc")
    assert_clean(read(text, series="who", time="hours", columns={"amt": "dose", "blood": "conc"}))
    assert_clean(read(text, columns={"ID": "who", "TIME": "hours", "AMT": "dose", "DV": "conc"}))


def test_ids_that_start_with_c_are_no_comments():
    assert read("ID,TIME,DV\nA1,0,1\nC1,0,2\n").labels == ("A1", "C1")
    assert read("ID,TIME,DV\nC1,0,1\nC2,0,2\n").labels == ("C1", "C2")


def test_at_equal_times_the_files_order_holds():
    rows = ["0,1,.", "0,.,1", "2,.,1", "2,.,1", "2,10,.", "2,.,1", "2,100,.", "2,.,1", "3,.,1"]
    found = seen("ID,TIME,AMT,DV\n" + "".join(f"1,{row}\n" for row in rows))
    assert [x[0] for x in found] == [1, 1, 1, 11, 111, 111]


def test_compartments_rates_and_repeats():
    head = "ID,TIME,AMT,DV,CMT,RATE,II,ADDL\n"
    sample = "1,2,.,1,1,.,.,.\n"
    assert seen(head + "1,0,10,.,2,3,.,.\n" + sample) == [[0, 6]]
    assert seen(head + "1,0,10,.,urine,.,1,5\n" + sample) == [[0, 20]]
    assert seen(head + "1,0,10,.,.,-1,.,.\n" + sample) == [[8, 0]]
    assert seen(head + "1,0,10,.,1,-2,.,.\n" + sample) == [[4, 0]]


def test_a_reset_may_start_the_clock_again():
    text = "ID,TIME,AMT,DV,EVID\n1,0,10,.,1\n1,8,.,1,0\n1,0,3,.,4\n1,0,.,2,0\n1,5,.,3,0\n"
    data = read(text)[0]
    assert (data.t.tolist(), data.index.tolist()) == ([8, 8, 13], [8, 0, 5])
    assert [x[0] for x in seen(text)] == [10, 3, 3]


@pytest.mark.parametrize(
    ("item", "first", "second"), [("DVID", 1, 2), ("dvid", "Blood", "urine"), ("CMT", 1, 2)]
)
def test_outputs_at_one_time_share_a_row(item, first, second):
    rows = [(1, 5, second), (1, 4, first), (1, 4.5, first), (2, 6, second)]
    text = f"ID,TIME,DV,{item}\n" + "".join(f"1,{t},{y},{kind}\n" for t, y, kind in rows)
    found = read(text, model_of(("blood", "urine")))[0].y
    np.testing.assert_array_equal(found, [[4, 5], [4.5, NAN], [NAN, 6]])


def test_censoring_and_unmeasured_samples():
    text = "ID,TIME,DV,MDV,CENS\n1,1,0.5,0,1\n1,2,BLQ,1,0\n1,3,90,0,-1\n1,4,7,0,.\n"
    data = read(text)[0]
    np.testing.assert_array_equal(data.y[:, 0], [0.5, NAN, 90, 7])
    assert data.censored[:, 0].tolist() == [-1, 0, 1, 0]
    assert read("ID,TIME,DV,CENS\n1,1,.,1\n", censored_limit=0.25)[0].y.tolist() == [[0.25]]


def test_a_limit_of_one_output_does_not_serve_another():
    text, model = "ID,TIME,DV,DVID,CENS\n1,1,.,2,1\n", model_of(("blood", "urine"))
    with pytest.raises(ValueError, match="holds no limit"):
        read(text, model, censored_limit={"blood": 0.5})
    data = read(text, model, censored_limit={"urine": 0.5})[0]
    np.testing.assert_array_equal([data.y[0], data.censored[0]], [[NAN, 0.5], [0, -1]])


def test_a_covariate_that_changes_on_a_doses_record_acts_from_there():
    model = model_of(inputs=["CRCL"]).replace(dynamics=kj.ODE(kj.Linear(0.0, [0.0, 1.0])))
    text = "ID,TIME,AMT,DV,WT,CRCL\n1,0,1,.,70,2\n1,1,1,.,.,2\n1,3,1,.,.,5\n1,4,.,1,70,.\n"
    data = read(text, model, params="WT", fill_inputs="hold")[0]
    assert data.params == {"WT": 70}
    np.testing.assert_allclose(kj.filter(model, data).mean[-1], [3, 3 * 2 + 5])


def test_a_subject_without_samples_or_without_doses():
    first, second = read("ID,TIME,AMT,DV\n1,0,10,.\n2,1,.,3\n")
    assert np.isnan(first.y).all()
    assert (first.doses.amount.tolist(), second.doses) == ([10], None)


@pytest.mark.parametrize(
    ("items", "values", "message"),
    [
        ("EVID", "5", "column 'EVID': '5' is not supported"),
        ("EVID", "0", "is a dose, but EVID is not 1 or 4"),
        ("SS,II", "3,12", "column 'SS': '3' is not supported"),
        ("RATE", "-3", "column 'RATE': '-3' is not supported"),
        ("CMT", "3", "column 'CMT': '3' is none of the model's states"),
        ("CMT", "-2", "column 'CMT': '-2' is none"),
        ("ADDL", "2", "has no column II"),
        ("ADDL,II", "2,0", "column 'II': '0' must be positive"),
        ("ADDL,II", "2.5,12", "is not a whole number"),
        ("ADDL,II", "1e9,12", "past the limit"),
        ("MDV", "0", "says that the record is measured"),
        *[
            (item, "1", f"'{item}': '1' is an item that is not")
            for item in ("PCMT", "L2", "dur", "LIMIT")
        ],
    ],
)
def test_what_is_not_supported_is_refused_by_name(items, values, message):
    with pytest.raises(ValueError, match=message):
        read(f"ID,TIME,AMT,DV,{items}\n1,0,10,4,{values}\n")


@pytest.mark.parametrize(
    ("text", "outputs", "message"),
    [
        ("TIME,DV\n0,1\n", 1, "no column 'ID'"),
        ("ID,DV\n1,1\n", 1, "no column 'TIME'"),
        ("ID,TIME,CONC\n1,0,1\n", 1, "no column 'DV'"),
        ("ID,TIME,DV\n1,0,1\n", 2, "no column DVID"),
        ("ID,TIME,DV,DVID\n1,0,1,1\n1,0,1,2\n", 1, "'DVID': '2' is none of the model's outputs"),
        ("ID,TIME,DV,CMT\n1,0,1,1\n1,0,1,2\n", 1, "no column DVID"),
        ("ID,TIME,DV,CENS\n1,0,.,1\n", 1, "holds no limit"),
        ("ID,TIME,blood,urine,CENS\n1,0,1,2,1\n", 2, "which output it is about"),
        (CLEAN + "1,0,10,0\n1,1,0,2\n", 1, "an ID of its own"),
    ],
)
def test_ambiguous_tables(text, outputs, message):
    with pytest.raises(ValueError, match=message):
        read(text, model_of(("blood", "urine")[:outputs]))


def test_without_the_layout_a_doses_row_is_no_measurement():
    text, model = "TIME,AMT,DV,EVID,MDV\n0,10,0,1,1\n1,0,5,0,0\n2,0,0,0,1\n", model_of(("DV",))
    with pytest.warns(UserWarning, match="doses in its column AMT, which are not read"):
        np.testing.assert_array_equal(kj.read_data(io.StringIO(text), model).y[:, 0], [NAN, 5, NAN])
    data = kj.read_data(io.StringIO(text), model_of(("DV",), inputs=["AMT"]))
    np.testing.assert_array_equal(np.hstack([data.y, data.u]), [[NAN, 10], [5, 0], [NAN, 0]])
    with pytest.warns(UserWarning, match="zeros on their rows count as measurements"):
        kj.read_data(io.StringIO(CLEAN), model, series="ID")


def test_a_column_that_only_shares_an_items_name_changes_nothing():
    data = kj.read_data(io.StringIO("time,blood,MDV\n0,1,515\n1,2,521\n"), MODEL)
    assert data.y[:, 0].tolist() == [1, 2]
