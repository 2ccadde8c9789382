"""The table of capabilities is current, no cell is lost, and a seeded sample of them runs."""

import inspect
import json
import random

import pytest

import kalmanjax as kj
from benchmarks.grid import cells, page, problems
from benchmarks.grid.methods import METHODS
from benchmarks.grid.record import MODELS, OK, Record
from tests.release.recorded import FOLDER

RECORD, STALE = Record.load(), "run python -m benchmarks.grid"
RUNS = random.Random(0).sample(
    [run for run in RECORD.runs if "| filter |" in run and run.endswith("jit")], 6
)


def test_every_exported_method_is_listed():
    exported = [getattr(kj, name) for name in kj.__all__]
    methods = {x for x in exported if inspect.isclass(x) and issubclass(x, kj.Estimator)}
    assert methods - set(map(type, METHODS.values())) == {kj.Estimator}
    assert list(RECORD.refusals) == list(METHODS), STALE


def test_the_page_is_current_and_no_run_failed():
    assert page.PATH.read_text(encoding="utf-8") == page.text(RECORD), STALE
    assert set(RECORD.runs.values()) == {OK}


def refused(record, name):
    return {key for keys in record.refusals[name].values() for key in keys.split("; ")}


@pytest.mark.parametrize(("dynamics", "feature"), MODELS)
def test_refused_models(dynamics, feature):
    expected = {name for name in METHODS if RECORD.refusal(name, dynamics, feature)}
    assert set(cells.model_refusals(METHODS, dynamics, [feature])) == expected, STALE


@pytest.mark.thorough
@pytest.mark.parametrize("name", METHODS)
def test_refused_verbs(name):
    for verb in cells.VERBS:
        assert bool(cells.verb_refusal(name, verb)) == bool(RECORD.refusal(name, verb)), STALE


def lost_cells(record):
    """What the release took and `record` refuses. Making the table again cannot hide these."""
    released = json.loads((FOLDER / "refusals.json").read_text(encoding="utf-8"))
    keys = set(released.pop("all cells").split("; "))
    lost = {name: refused(record, name) & keys - set(x.split("; ")) for name, x in released.items()}
    return {name: each for name, each in lost.items() if each}


def test_no_released_cell_is_lost():
    assert lost_cells(RECORD) == {}
    worse = Record(RECORD.refusals | {"EKF": {"It refuses.": "smooth"}})
    assert lost_cells(worse) == {"EKF": {"smooth"}}


@pytest.mark.thorough
@pytest.mark.parametrize(
    "run", RUNS[:2] + [pytest.param(run, marks=pytest.mark.slow) for run in RUNS[2:]]
)
def test_runs(run):
    cells.run(cells.Cell.parse(run))


def test_a_method_that_ignores_the_data_is_noticed(monkeypatch):
    monkeypatch.setitem(METHODS, "deaf", kj.SlidingMode(1e-6))
    with pytest.raises(AssertionError, match="off by"):
        cells.run(cells.Cell("deaf", "filter", "linear", (problems.PLAIN,), "jit"))
