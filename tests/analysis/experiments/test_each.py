import jax
import numpy as np
import pandas as pd
import pytest

import kalmanjax as kj
from kalmanjax.learning import batch
from tests import reference
from tests.learning.systems import compilations


def test_series_of_any_length_match_dense_conditioning():
    problems = [reference.random_problem(i, 2, 2, rows) for i, rows in enumerate([5, 1, 8, 3, 6])]
    models, series = [p.model() for p in problems], [p.data() for p in problems]
    for call, exact in ((kj.filter_each, reference.filtered), (kj.smooth_each, reference.smoothed)):
        for estimate, one in zip(call(models, series), problems, strict=True):
            reference.assert_matches(estimate, exact(one))


def _drift(t, x, u, p):
    return jax.numpy.sqrt(p["scale"]) * x


MODEL = kj.Model(
    kj.Discrete(_drift), kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(0.0, np.inf), {"scale": 1.0}
)


def test_labels_own_params_and_failures():
    dated = pd.Series([1.0, 3.0], pd.date_range("2020-01-01", periods=2))
    series = [kj.Data(dated), kj.Data([1.0, 2, 3], params={"scale": -1.0}), kj.Data([2.0, 4, 9])]
    first, bad, last = kj.filter_each(MODEL, series, throw=False)
    assert first.to_dataframe().index.equals(dated.index)
    np.testing.assert_allclose(last.mean[:, 0], [2, 3, 5])
    assert (bool(bad.ok), int(bad.failed_at)) == (False, 1)
    with pytest.raises(kj.EstimationError, match="series 'b'"):
        kj.filter_each(MODEL, kj.DataList(series, "abc"))
    with pytest.raises(ValueError, match="2 models, but 3 series"):
        kj.filter_each([MODEL, MODEL], series)
    with pytest.raises(ValueError, match="model 1 differs"):
        kj.filter_each([MODEL, MODEL.replace(Q=[0.0])], series[:2])


def test_separate_fits_give_the_sample_variances_and_share_a_compilation():
    samples = [np.random.default_rng(rows).normal(size=rows) for rows in (7, 20, 12)]
    series = [kj.Data(y) for y in (*samples, [np.nan])]
    with compilations() as compiled, pytest.warns(UserWarning, match="series 3 has no fit"):
        *fits, empty = kj.fit_each(MODEL, series, free=["R"], throw=False)
    assert empty is None
    assert compiled.count("jit(sensitivities)") == 1
    for fit, y in zip(fits, samples, strict=True):
        assert fit.observations == len(y)
        assert float(fit.values["R"]) == pytest.approx(np.var(y, ddof=1), rel=1e-4)


@pytest.mark.slow
def test_many_fits_are_compiled_as_a_batch(monkeypatch):
    monkeypatch.setattr(batch, "on_the_host", None)
    samples = np.random.default_rng(0).normal(size=(1000, 20))
    fits = kj.fit_each(MODEL, list(map(kj.Data, samples)), free=["R"])
    assert all(fit.converged for fit in fits)
    variances = samples.var(axis=1, ddof=1)
    assert [fit.values["R"] for fit in fits] == pytest.approx(variances, rel=1e-4)
    assert [fit.stderr["R"] for fit in fits] == pytest.approx(variances * (2 / 19) ** 0.5, rel=1e-2)


def test_a_memory_budget_and_an_rbg_key_change_no_result():
    model = kj.Model(kj.Linear(0.9), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))
    series = [kj.Data(y) for y in np.random.default_rng(0).normal(size=(12, 50))]
    how = {"method": kj.EnKF(8), "key": jax.random.key(0, impl="rbg")}
    whole, small = (kj.filter_each(model, series, memory=x, **how) for x in (None, "20 kB"))
    np.testing.assert_allclose([x.mean for x in small], [x.mean for x in whole], atol=1e-12)
    with pytest.raises(ValueError, match="one run on each device needs"):
        kj.filter_each(model, series, memory=100, **how)
