"""What the release wrote opens whole, and goes on as it would have there."""

import os
import shutil

import equinox as eqx
import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.analysis.experiments.engine import Engine
from kalmanjax.inference.streaming import files

from . import cases
from .recorded import FOLDER, RESULTS, assert_as_released

VERSION_2 = FOLDER.with_name("version-2")


def resumed(path, name):
    model, method = cases.STREAMS[name]
    return kj.resume(path, cases.model(model), method)


def is_repeat(name):
    """Whether a kind only varies or combines the others."""
    return name in ("CKF", "GHKF", "CDKF", "SimplexUKF") or ("-" in name and name != "Joint-Joint")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * is_repeat(x)) for x in cases.STREAMS]
)
def test_a_stream_of_each_kind_of_method(name):
    stream, later = (resumed(x / "streams" / f"{name}.npz", name) for x in (FOLDER, VERSION_2))
    assert eqx.tree_equal(*jax.tree.map(as_bytes, (stream, later)))
    assert_as_released(f"stream/{name}", cases.last_rows(name, stream))


def as_bytes(leaf):
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes()


def test_a_stream_is_named_by_the_format_and_not_by_the_code(tmp_path, monkeypatch):
    monkeypatch.setitem(files.NAMES, "GaussianState", ("first second third fourth",) * 2)
    kj.start(cases.model("map")).save(tmp_path / "renamed.npz")
    assert "state.second.cross_terms" in np.load(tmp_path / "renamed.npz")


@pytest.mark.parametrize(
    ("file", "model", "case", "start"),
    [("fit.json", "map", "fit", "0."), ("pooled_fit.json", "linear", "fit/pooled", "")],
)
def test_a_fit(file, model, case, start):
    fit = kj.load_fit(FOLDER / file, cases.model(model))
    for path, found in cases.flat(cases.fitted(fit)).items():
        np.testing.assert_allclose(found, RESULTS[case][start + path], 1e-12, err_msg=path)


@pytest.fixture
def made(monkeypatch):
    """The numbers of the runs that are computed."""
    numbers, run = [], Engine.run

    def watched(self, runs, workers):
        numbers.extend(runs.tolist())
        return run(self, runs, workers)

    monkeypatch.setattr(Engine, "run", watched)
    return numbers


@pytest.mark.thorough
def test_a_checkpoint_is_confirmed_by_one_run_and_completed(tmp_path, made):
    folder = shutil.copytree(FOLDER / "experiment", tmp_path / "copy")
    last = max(folder.glob("runs-*"))
    lost = np.load(last)["each/run"].tolist()
    last.unlink()
    assert_as_released("monte_carlo", cases.tables(cases.experiment(checkpoint=folder)))
    assert made[0] not in lost and sorted(made[1:]) == lost


def test_a_checkpoint_outlives_an_upgrade(tmp_path, made, monkeypatch):
    folder = shutil.copytree(VERSION_2 / "experiment", tmp_path / "copy")
    monkeypatch.setattr(jax, "__version__", "9.0.0")
    assert_as_released("monte_carlo", cases.tables(cases.experiment(checkpoint=folder)))
    assert len(made) == 1


@pytest.mark.parametrize("sample", [FOLDER, VERSION_2], ids=["version 1", "version 2"])
def test_an_upgrade_lets_no_other_experiment_in(tmp_path, monkeypatch, sample):
    folder = shutil.copytree(sample / "experiment", tmp_path / "copy")
    monkeypatch.setattr(jax, "__version__", "9.0.0")
    for change in ({"grid": {"R": [0.05, 0.101]}}, {"key": jax.random.key(99)}, {"runs": 7}):
        with pytest.raises(ValueError, match="different experiment"):
            cases.experiment(checkpoint=folder, **change)
    assert sorted(os.listdir(folder)) == sorted(os.listdir(sample / "experiment"))


def test_a_stream_with_a_history():
    """It was saved after the rows at 0, 2 and 3, and takes the one at 1 late."""
    walk = kj.Model(
        kj.Discrete(kj.Linear(1.0), gap=True), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0)
    )
    stream = kj.resume(VERSION_2 / "streams" / "history.npz", walk)
    last = kj.step(walk, stream, 1.0, 1.0, variance=0.5)[1]
    ordered = kj.filter(walk, kj.Data([0.0, 1, 2, 3], variance=[0.5] * 4))
    np.testing.assert_allclose(last.mean, ordered.mean[-1], 1e-12)
    np.testing.assert_allclose(last.log_likelihood, ordered.log_likelihood, 1e-12)
