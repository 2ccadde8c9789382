import numpy as np
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests.io.test_petab import T, Y, decay


def test_a_problem_is_fitted_from_its_file(run, tmp_path):
    path = decay(tmp_path)
    result = run("fit problem.yaml --starts 3 --out fit.json --plot fit.png")
    fit = kj.load_fit(tmp_path / "fit.json", kj.read_petab(path).model)
    assert len(fit.starts) == 3 and "converged" in result.stderr
    assert_allclose(result.table.measurement, Y)
    assert_allclose(result.table.simulation, 2 * np.exp(-fit.values["k"] * T), rtol=1e-6)
    assert (tmp_path / "fit.png").stat().st_size > 5000


def test_what_does_not_apply_is_refused(run, tmp_path):
    decay(tmp_path)
    assert "leave out --free, DATA" in run("fit problem.yaml data.csv --free k", 1).stderr
    assert "DATA is missing" in run("fit models.py:tank", 1).stderr
