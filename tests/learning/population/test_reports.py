"""What a fit with random effects goes on to say. A balanced one-way layout has closed forms."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import kalmanjax as kj
from kalmanjax.learning.population import predictions

COUNT, ROWS, KEY = 24, 5, jax.random.key(0)


def level(t, x, u, p):
    return p["a"] + p["b"] * t


MODEL = kj.Model(
    kj.ODE(kj.Linear(0.0)), level, 0.0, 2.0, kj.Gaussian([0.0], 0.0), {"a": 0.0, "b": 0.0}
)
RNG = np.random.default_rng(3)
Y = 3 + 1.5 * RNG.normal(size=(COUNT, 1)) + RNG.normal(size=(COUNT, ROWS))
SUBJECTS = kj.DataList(map(kj.Data, Y), [f"s{i}" for i in range(COUNT)])
HOW = {"random": {"a": 1.0}, "free": ["a", "R"]}


def estimates(y):
    within = y.var(axis=1, ddof=1).mean()
    return y.mean(), within, y.mean(axis=1).var() - within / ROWS


MEAN, WITHIN, BETWEEN = estimates(Y)
TOTAL = BETWEEN + WITHIN / ROWS


def height(mean, within, between):
    return stats.multivariate_normal.logpdf(Y - mean, cov=between + within * np.eye(ROWS)).sum()


@pytest.fixture(scope="module")
def fit():
    return kj.fit(MODEL, SUBJECTS, **HOW)


def test_estimates_errors_effects_and_shrinkage(fit):
    assert fit.names == ("a", "R", "var(a)")
    np.testing.assert_allclose(list(fit.values.values()), [MEAN, WITHIN, BETWEEN], rtol=1e-6)
    of_within = 2 * WITHIN**2 / (COUNT * (ROWS - 1))
    variances = TOTAL / COUNT, of_within, 2 * TOTAL**2 / COUNT + of_within / ROWS**2
    np.testing.assert_allclose(list(fit.stderr.values()), np.sqrt(variances), rtol=1e-3)
    effects = BETWEEN / TOTAL * (Y.mean(axis=1) - MEAN)
    np.testing.assert_allclose(fit.effects[:, 0], effects, atol=1e-6)
    np.testing.assert_allclose([x.params["a"] for x in fit.models], MEAN + effects, atol=1e-6)
    np.testing.assert_allclose(fit.between, [[BETWEEN]], rtol=1e-6)
    assert fit.shrinkage["a"] == pytest.approx(1 - effects.std(ddof=1) / BETWEEN**0.5, abs=1e-6)
    assert fit.model.params["a"] == pytest.approx(MEAN)
    assert isinstance(fit.method, kj.EKF)


def test_the_objective_is_the_fits(fit):
    pure = kj.objective(MODEL, SUBJECTS, **HOW)
    assert pure.names == fit.names
    assert -pure(pure.start) == pytest.approx(height(0, 2, 1))
    z = np.array([MEAN, np.log(WITHIN), np.log(BETWEEN)])
    np.testing.assert_allclose(jax.grad(pure)(z), 0, atol=1e-7)
    np.testing.assert_allclose(pure.between(z), [[BETWEEN]])


def test_a_held_variance_stays():
    fit = kj.fit(MODEL, SUBJECTS, **HOW, held=["a"])
    assert fit.names == ("a", "R")
    assert fit.between == [[1.0]]
    best = optimize.minimize_scalar(lambda x: -height(MEAN, x, 1), bounds=(0.1, 5))
    assert fit.log_likelihood == pytest.approx(-best.fun)


def test_a_variance_that_goes_to_zero_is_named_and_its_test_allows_for_that(fit):
    level_means = list(map(kj.Data, Y - 0.9 * Y.mean(axis=1, keepdims=True)))
    flat = kj.fit(MODEL, level_means, **HOW)
    assert flat.converged
    assert flat.at_bound == ("var(a)",)
    assert "var(a) is at its bound, 0" in flat.summary()
    table = kj.compare({"pooled": kj.fit(MODEL, SUBJECTS, free=["a", "R"]), "random": fit})
    gain = height(MEAN, WITHIN, BETWEEN) - height(MEAN, Y.var(), 0)
    assert table["p"].iloc[1] == pytest.approx(stats.chi2.sf(2 * gain, 1) / 2, rel=1e-4, abs=0)


def test_profile_and_derive(fit):
    found = fit.profile("var(a)")
    for end in (found.lower, found.upper):
        best = optimize.minimize_scalar(lambda x, end=end: -height(MEAN, x, end), bounds=(0.1, 5))
        assert fit.log_likelihood + best.fun == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=2e-3)
    std = fit.derive(lambda values: values["var(a)"] ** 0.5)
    assert std.stderr == pytest.approx(fit.stderr["var(a)"] / 2 / BETWEEN**0.5, rel=1e-4)


def test_the_bootstrap_draws_whole_subjects(fit):
    found = fit.bootstrap(6, key=KEY)
    picks = [jax.random.randint(jax.random.fold_in(KEY, i), (COUNT,), 0, COUNT) for i in range(6)]
    np.testing.assert_allclose(found.samples, [estimates(Y[np.asarray(x)]) for x in picks], 1e-5)


@pytest.mark.thorough
def test_a_new_subject_gets_its_parameters_and_forecast_with_their_spread(fit):
    new = kj.Data([6.0, 7.0])
    variance = 1 / (1 / BETWEEN + 2 / WITHIN)
    mean = MEAN + variance * 2 * (6.5 - MEAN) / WITHIN
    found = fit.individual(new)
    assert found.values["a"] == pytest.approx(mean)
    ends = [side["a"] for side in found.interval(0.9)]
    np.testing.assert_allclose(ends, stats.norm.interval(0.9, mean, variance**0.5), rtol=1e-6)
    for estimate in (kj.forecast(fit, new, t=[5.0]), kj.smooth(fit, new, at=[0.5])):
        np.testing.assert_allclose(estimate.output_mean, [[mean]], rtol=1e-6)
        np.testing.assert_allclose(estimate.output_std**2, [[variance + WITHIN]], rtol=1e-6)
    # The typical value's own error reaches this subject in the share that its data leaves.
    wider = fit.forecast(new, t=[5.0]).output_std[0, 0] ** 2 - variance - WITHIN
    assert wider > (variance / BETWEEN) ** 2 * TOTAL / COUNT
    assert wider < 0.1 * WITHIN


def test_lists_of_subjects_of_other_lengths(fit):
    some = [SUBJECTS[3], SUBJECTS[5][:2]]
    past, future = kj.smooth(fit, some), kj.forecast(fit, some, t=[[9.0], [3.0, 4.0]])
    assert [len(x.t) for x in (*past, *future)] == [5, 2, 1, 2]
    own = [fit.models[3].params["a"], fit.individual(some[1]).values["a"]]
    for estimates in (past, future):
        np.testing.assert_allclose([x.output_mean[-1, 0] for x in estimates], own)
    by_models = kj.smooth(fit.models, SUBJECTS)
    np.testing.assert_allclose(by_models[3].output_mean, past[0].output_mean)
    with pytest.raises(ValueError, match="t has 3 entries, but there are 2 series"):
        kj.forecast(fit, some, t=[[9.0]] * 3)


@pytest.mark.parametrize("is_long", [False, True])
def test_the_table_of_predictions(fit, is_long, monkeypatch):
    if is_long:
        monkeypatch.setattr(predictions, "_MOST_FOR_A_SYMMETRIC_ROOT", 2)
    table = fit.predictions().query("series == 's7'")
    cov = BETWEEN + WITHIN * np.eye(ROWS)
    values, vectors = np.linalg.eigh(cov)
    root = np.linalg.cholesky(cov) if is_long else vectors * values**0.5 @ vectors.T
    np.testing.assert_allclose(table["CWRES"], np.linalg.solve(root, Y[7] - MEAN), atol=1e-5)
    np.testing.assert_allclose(table["PRED"], MEAN)
    np.testing.assert_allclose(table["IWRES"] * WITHIN**0.5, Y[7] - MEAN - fit.effects[7], 1e-5)


def test_new_subjects_have_the_populations_covariance(fit):
    y = np.array([x.y[:, 0] for x in kj.simulate(fit, [0.0, 1.0], key=KEY, size=4000)[1]])
    cov = BETWEEN + WITHIN * np.eye(2)
    np.testing.assert_allclose(np.cov(y.T), cov, atol=4 * cov[0, 0] * (2 / 4000) ** 0.5)
    assert abs(y.mean() - MEAN) < 4 * (cov[0, 0] / 4000) ** 0.5
    one = kj.simulate(fit.model, [0.0, 1.0], key=KEY, random={"a": BETWEEN})[1]
    np.testing.assert_allclose(one.y, kj.simulate(fit, [0.0, 1.0], key=KEY)[1].y, rtol=1e-6)


def test_values_of_each_series_go_with_effects_and_come_last_in_the_summary():
    fit = kj.fit(MODEL, kj.DataList(SUBJECTS[:8], SUBJECTS.labels[:8]), **HOW, per_series=["b"])
    assert fit.converged
    for i, model in enumerate(fit.models):
        # Given a subject's level, its own slope is that of least squares.
        t = SUBJECTS[i].t
        assert model.params["b"] == pytest.approx(
            t @ (Y[i] - float(model.params["a"])) / (t @ t), abs=1e-5
        )
    names = [line.split()[0] for line in fit.summary().splitlines()[4:11]]
    assert names == ["a", "R", "var(a)", "b@s0", "b@s1", "b@s2", "and"]
    with pytest.raises(ValueError, match="must know which these are"):
        kj.smooth(fit, kj.Data(Y[2]))
    again = fit.individual(kj.Data(Y[2]), series="s2")
    np.testing.assert_allclose(again.effects, fit.effects[2], atol=1e-6)


def assert_is_the_fit(loaded):
    np.testing.assert_allclose(list(loaded.values.values()), [MEAN, WITHIN, BETWEEN], rtol=1e-6)
    effects = BETWEEN / TOTAL * (Y.mean(axis=1) - MEAN)
    np.testing.assert_allclose(loaded.effects[:, 0], effects, atol=1e-6)
    assert loaded.models[4].params["a"] == pytest.approx(MEAN + effects[4])
    np.testing.assert_allclose(loaded.individual(kj.Data(Y[4])).effects, effects[4], atol=1e-6)


def test_saved_fits(fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert_is_the_fit(loaded := kj.load_fit(path, MODEL))
    assert loaded.summary() == fit.summary()
    assert_is_the_fit(kj.load_fit(Path(__file__).with_name("fit_v2.json"), MODEL))
    with pytest.raises(ValueError, match="a saved fit does not hold"):
        loaded.predictions()
    document = json.loads(path.read_text())
    for key, value in {
        "random": [["c"]],
        "effects": [[1.0]],
        "approximation": "saem",
        "nodes": 0,
        "effects_covariance": None,
    }.items():
        path.write_text(json.dumps(document | {key: value}))
        with pytest.raises(ValueError, match="cannot load the fit"):
            kj.load_fit(path, MODEL)


def test_plots_have_one_legend_and_show_the_numbers(fit):
    figure = kj.plot.individuals(fit, series=["s2", "s9", "s4"])
    assert [axis.get_title("left") for axis in figure.axes] == ["s2", "s9", "s4"]
    own, dots, typical = figure.axes[1].lines
    np.testing.assert_allclose(own.get_ydata(), MEAN + fit.effects[9, 0], rtol=1e-6)
    np.testing.assert_allclose(typical.get_ydata(), MEAN, rtol=1e-6)
    np.testing.assert_array_equal(dots.get_ydata(), Y[9])
    future = kj.forecast(fit, SUBJECTS[2:5], t=[6.0, 7.0])
    for each in (figure, kj.plot.states(fit, data=SUBJECTS[2:5]), kj.plot.forecast(future)):
        assert len(each.legends) == 1
        assert not any(axis.get_legend() for axis in each.axes)
        assert each.axes[0].get_title("left") == "s2"
    shown = kj.plot.goodness_of_fit(fit).axes[2].lines[0].get_xydata()
    np.testing.assert_allclose(shown, fit.predictions()[["t", "CWRES"]])


def test_the_predictive_check_bands_the_percentiles(fit):
    axis = kj.plot.predictive_check(fit, key=KEY, runs=1000).axes[0]
    for line, percentile in zip(axis.lines[1:], (5, 50, 95), strict=True):
        np.testing.assert_allclose(line.get_ydata(), np.percentile(Y, percentile, axis=0))
    drawn = MEAN + (BETWEEN + WITHIN) ** 0.5 * np.random.default_rng(0).normal(size=(10**5, COUNT))
    ends = np.quantile(np.median(drawn, axis=1), [0.025, 0.975])
    heights = axis.collections[1].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.abs(heights - MEAN), np.ptp(ends) / 2, rtol=0.2)
