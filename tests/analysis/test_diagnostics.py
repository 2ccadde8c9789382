import numpy as np
import pytest
from scipy import stats

import kalmanjax as kj
from kalmanjax.analysis.diagnostics import statistics

ROWS = 400
MODEL = kj.Model(
    kj.Linear([[0.9, 0.2], [-0.1, 0.8]], [[0.0], [0.0]]),
    kj.Linear(np.eye(2)),
    Q=[0.3, 0.2],
    R=[[1.0, 0.4], [0.4, 0.8]],
    prior=kj.Gaussian([0, 0], 1.0),
    outputs=("level", "flow"),
    inputs=("valve",),
)


def measured(seed, push=lambda k, u: 0.0):
    """Data from MODEL, drawn without the library, with a term that MODEL lacks."""
    rng = np.random.default_rng(seed)
    x, u, y = rng.normal(size=2), rng.normal(size=ROWS), []
    A, Q = np.asarray(MODEL.dynamics.f.A), np.asarray(MODEL.Q)
    for k, noise in enumerate(rng.multivariate_normal([0, 0], MODEL.R, ROWS)):
        y.append(x + noise)
        x = A @ x + push(k, u[k]) + np.sqrt(Q) * rng.normal(size=2)
    return np.where(rng.random((ROWS, 2)) < 0.1, np.nan, y), u


def diagnose(model, y, u, **options):
    return kj.diagnose(model, kj.Data(y, u=u), **options)


@pytest.mark.slow
def test_false_alarms_come_as_often_as_the_level_says():
    runs = 200
    alarms = sum(not diagnose(MODEL, *measured(seed), level=0.9).ok for seed in range(runs))
    assert stats.binomtest(alarms, runs, 0.1).pvalue > 0.01


@pytest.mark.parametrize(("name", "multiple"), [("R", 4), ("Q", 10), ("R", 0.2)])
def test_wrong_noise_is_named_with_its_factor(name, multiple):
    model = MODEL.replace(**{name: getattr(MODEL, name) / multiple})
    found = [diagnose(model, *measured(seed)) for seed in range(5)]
    assert not any(each.ok for each in found)
    named = [each for each in found if list(each.noise_multiples) == [name]]
    assert len(named) >= 4
    assert np.median([each.noise_multiples[name] for each in named]) == pytest.approx(multiple, 0.3)
    assert f"{name} is about" in named[0].summary()
    assert f"times too {'small' if multiple > 1 else 'large'}" in named[0].summary()


@pytest.mark.parametrize(
    ("push", "check"),
    [
        (lambda k, u: 0.4, "bias"),
        (lambda k, u: 2 * np.sin(k / 2), "whiteness"),
        (lambda k, u: 0.7 * u, "inputs"),
    ],
)
def test_a_missing_term_is_named(push, check):
    found = diagnose(MODEL, *measured(0, push))
    assert not found.checks[check].ok
    assert "missing" in found.checks[check].advice


def test_outliers_are_listed():
    y, u = measured(0)
    y[[50, 300]] = 15
    found = diagnose(MODEL, y, u)
    assert {50, 300} <= set(found.outliers) <= {50, 51, 300, 301}
    assert not found.checks["normality"].ok
    assert "StudentT" in found.checks["outliers"].advice


def test_nis_is_the_quadratic_form_of_the_observed_entries():
    y, u = measured(1)
    found = diagnose(MODEL, y, u)
    innovations, covs = (
        np.asarray(found.estimate.innovation),
        np.asarray(found.estimate.innovation_cov),
    )
    for nis, e, S in zip(found.nis, innovations, covs, strict=True):
        seen = ~np.isnan(e)
        expected = (
            e[seen] @ np.linalg.solve(S[np.ix_(seen, seen)], e[seen]) if seen.any() else np.nan
        )
        np.testing.assert_allclose(nis, expected)


@pytest.mark.parametrize(
    ("A", "H", "hidden"),
    [
        ([[1, 1e-9], [0, 1]], [[1, 0], [2, 0]], None),
        ([[0.9, 0], [1, 0.5]], [[1, 0], [2, 0]], "'x1'."),
        ([[0.9, 0], [0, 0.9]], [[1, 1], [2, 2]], "'x0', 'x1'."),
    ],
)
def test_observability(A, H, hidden):
    model = MODEL.replace(dynamics=kj.Linear(A, [[0.0], [0.0]]), observation=kj.Linear(H))
    check = diagnose(model, *measured(0)).checks["observability"]
    assert check.ok == (hidden is None)
    assert check.verdict.endswith(hidden or "every state.")


def test_names_stay_text_in_a_notebook():
    y, u = measured(0)
    page = diagnose(MODEL.replace(outputs=("<b>", "<b>2")), 3 * y, u)._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


@pytest.mark.slow
def test_short_series_are_tested_together():
    y, u = zip(*(measured(seed) for seed in range(60)), strict=True)
    series = [kj.Data(y[i][: 5 + i % 2], u=u[i][: 5 + i % 2]) for i in range(60)]
    found = kj.diagnose(MODEL, series)
    assert found.ok and np.isfinite(found.checks["whiteness"].p_value)
    alone = [kj.diagnose(MODEL, one.padded(6)) for one in series]
    rows = [a.standardised[: len(one)] for a, one in zip(alone, series, strict=True)]
    np.testing.assert_allclose(found.standardised, np.concatenate(rows))
    assert found.estimate.log_likelihood == pytest.approx(
        sum(a.estimate.log_likelihood for a in alone)
    )
    wrong = kj.diagnose([MODEL.replace(R=MODEL.R / 5)] * 60, series)
    assert not wrong.checks["nis"].ok
    assert wrong.noise_multiples["R"] == pytest.approx(5, 0.3)
    with pytest.raises(ValueError, match="2 models, but 60 series"):
        kj.diagnose([MODEL] * 2, series)


@pytest.mark.parametrize("size", [8, 11, 12, 300, 5000])
def test_the_statistics_equal_those_of_scipy(size):
    e, u = np.random.default_rng(size).standard_t(9, (2, size, 1))
    assert statistics.normality(e).p_value == pytest.approx(stats.shapiro(e).pvalue, rel=1e-5)
    assert statistics.normality(e).size == pytest.approx(stats.kurtosis(e[:, 0], fisher=False))
    assert statistics.bias(e).p_value == pytest.approx(stats.ttest_1samp(e[:, 0], 0).pvalue)
    least = min(stats.pearsonr(x, e[:, 0]).pvalue for x in (u[:, 0], np.r_[u[0], u[:-1, 0]]))
    assert statistics.input_effect(e, u).p_value == pytest.approx(1 - (1 - least) ** 2)


def test_a_model_that_was_fitted_is_not_sent_to_be_fitted(tmp_path):
    t = np.arange(60.0)
    data = kj.Data(np.sin(t / 4) + 0.1 * np.random.default_rng(0).normal(size=60))
    model = kj.Model(
        kj.Linear(1.0),
        lambda t, x, u, p: x + p["a"] + p["b"] * t,
        0.0,
        1.0,
        kj.Gaussian(0.0, 0.0),
        {"a": 0.0, "b": 0.0},
    )
    assert "with kj.fit" in kj.diagnose(model, data).checks["whiteness"].advice
    (fit := kj.fit(model, data, free=["a", "R"])).save(tmp_path / "fit.json")
    for fitted in (fit.model, kj.load_fit(tmp_path / "fit.json", model).model):
        advice = kj.diagnose(fitted, data).checks["whiteness"].advice
        assert "kj.fit" not in advice and "the fit has left it" in advice
        assert advice.endswith("given values: b.")
