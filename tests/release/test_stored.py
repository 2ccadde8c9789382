"""What the release wrote opens whole, and goes on as it would have there."""

import shutil

import numpy as np
import pytest

import kalmanjax as kj

from . import cases
from .recorded import FOLDER, RESULTS, assert_as_released


def resumed(path, name):
    model, method = cases.STREAMS[name]
    return kj.resume(path, cases.model(model), method)


@pytest.mark.parametrize("name", cases.STREAMS)
def test_a_stream_of_each_kind_of_method(name):
    stream = resumed(FOLDER / "streams" / f"{name}.npz", name)
    assert_as_released(f"stream/{name}", cases.last_rows(name, stream))


@pytest.mark.parametrize(
    ("file", "model", "case", "start"),
    [("fit.json", "map", "fit", "0."), ("pooled_fit.json", "linear", "fit/pooled", "")],
)
def test_a_fit(file, model, case, start):
    fit = kj.load_fit(FOLDER / file, cases.model(model))
    for path, found in cases.flat(cases.fitted(fit)).items():
        np.testing.assert_allclose(found, RESULTS[case][start + path], 1e-12, err_msg=path)


def test_a_checkpoint_is_completed(tmp_path):
    folder = shutil.copytree(FOLDER / "experiment", tmp_path / "copy")
    *kept, last = sorted(folder.glob("runs-*"))
    last.unlink()
    assert_as_released("monte_carlo", cases.tables(cases.experiment(checkpoint=folder)))
    made = [np.load(path)["each/run"] for path in set(folder.glob("runs-*")) - set(kept)]
    assert (
        np.concatenate(made).tolist()
        == np.load(FOLDER / "experiment" / last.name)["each/run"].tolist()
    )
