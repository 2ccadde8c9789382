"""Fits to real subjects, against NONMEM, lme4 and published values."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmanjax as kj
from benchmarks.populations.models import PHENOBARBITAL, ROUGH_VARIANCES, read_phenobarbital

EMPTY = kj.Gaussian([0.0], 0.0)


@pytest.fixture(scope="module")
def folder(measurements):
    return measurements / "population"


@pytest.mark.thorough
def test_phenobarbital_agrees_with_nonmem(folder):
    fit = kj.fit(PHENOBARBITAL, read_phenobarbital(folder), random=ROUGH_VARIANCES)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-435.573501, abs=1e-4)
    found = [fit.values[name] for name in ("cl", "v", "apgar", "s2")]
    np.testing.assert_allclose(found, [0.00469555, 0.984258, 0.158920, 0.0132410], rtol=5e-4)
    np.testing.assert_allclose(fit.between, np.diag([0.0293508, 0.0279060]), rtol=5e-4)
    own = pd.read_csv(folder / "pheno_nonmem_individuals.csv")
    np.testing.assert_allclose(fit.effects, own[["ETA(1)", "ETA(2)"]], atol=1e-4)
    cov = fit._found.effects.cov[:, [0, 1, 1], [0, 0, 1]]
    np.testing.assert_allclose(cov, own[["ETC(1,1)", "ETC(2,1)", "ETC(2,2)"]], atol=1e-5)
    table, theirs = (
        fit.predictions(),
        pd.read_csv(folder / "pheno_nonmem_table.csv").query("DV > 0"),
    )
    np.testing.assert_array_equal(table[["series", "t", "DV"]], theirs[["ID", "TIME", "DV"]])
    np.testing.assert_allclose(table[["PRED", "IPRED"]], theirs[["PRED", "CIPREDI"]], rtol=1e-4)
    np.testing.assert_allclose(table["CWRES"], theirs["CWRES"], atol=5e-4)


def falling(t, x, u, p):
    return 10 * jnp.exp(-p["k"] * t)


def proportional(t, x, u, p):
    return 0.1 * falling(t, x, u, p) ** 2


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("approximation", "expected"),
    [("foce", -38.107546), ("laplace", -37.992194), ("quadrature", -38.05617)],
)
def test_wang(folder, approximation, expected):
    params = {"k": kj.Param(0.5, lower=0)}
    model = kj.Model(kj.Linear(1.0), falling, 0.0, proportional, EMPTY, params, outputs=["Y"])
    subjects = kj.read_data(folder / "wang2007.csv", model, layout="nonmem")
    found = kj.log_likelihood(model, subjects, random={"k": 0.04}, approximation=approximation)
    assert found == pytest.approx(expected, abs=5e-6)


def line(t, x, u, p):
    return p["a"] + p["b"] * t


@pytest.mark.thorough
def test_the_sleep_study(folder):
    params = {"a": 200.0, "b": 0.0}
    model = kj.Model(kj.Linear(1.0), line, 0.0, 100.0, EMPTY, params, outputs=["reaction"])
    subjects = kj.read_data(folder / "sleepstudy.csv", model, series="subject", time="days")
    apart = kj.fit(model, subjects, random={"a": 1.0, "b": 1.0})
    table = kj.compare(
        {"apart": apart, "": kj.fit(model, subjects, random={"b": 1.0, "a": 1.0}, correlated=True)}
    )
    np.testing.assert_allclose(table["log_likelihood"], [-876.001628, -875.969672], atol=2e-6)
    assert table["p"].iloc[1] == pytest.approx(0.80042, abs=2e-5)


def logistic(t, x, u, p):
    return p["top"] / (1 + jnp.exp((p["middle"] - t) / p["scale"]))


def test_the_orange_trees(folder):
    params = {"top": 150.0, "middle": 600.0, "scale": 300.0}
    model = kj.Model(kj.Linear(1.0), logistic, 0.0, 100.0, EMPTY, params, outputs=["circumference"])
    trees = kj.read_data(folder / "orange.csv", model, series="tree", time="age")
    fit = kj.fit(model, trees, random={"top": 100.0})
    assert fit.log_likelihood == pytest.approx(-131.571885, abs=2e-6)


RATES = np.array([[-1.5, 0], [1.5, -1.1 / 20]])


def absorbed(t, x, u, p):
    return RATES @ x


@pytest.mark.thorough
@pytest.mark.parametrize("f", [kj.Linear(RATES), absorbed], ids=["exact", "solved"])
def test_nonmems_ways_of_dosing(folder, f):
    route, known = (
        kj.Route(lag="lagt", fraction="bioav", duration="dur2"),
        ["lagt", "bioav", "dur2"],
    )
    parts = kj.ODE(f), kj.Linear([0, 1000 / 20]), 0.0, 1.0, kj.Gaussian([0.0, 0.0], 0.0)
    model = kj.Model(*parts, states=["gut", "blood"], outputs=["cp"], routes={"blood": route})
    table = pd.read_csv(folder / "nmtest.csv").query("id <= 26")
    table[known] = table.groupby("id")[known].transform("first")
    subjects = kj.read_data(table, model, layout="nonmem", params=known)
    assert subjects.labels == tuple(range(1, 27))
    for data, found in zip(subjects, kj.filter_each(model, subjects), strict=True):
        np.testing.assert_allclose(found.output_mean, data.y, rtol=0, atol=1e-4 * data.y.max())


@pytest.mark.slow
def test_warfarin_has_a_lag_and_residuals_of_unit_spread(folder):
    from benchmarks.populations.models import WARFARIN, WARFARIN_VARIANCES

    subjects = kj.read_data(folder / "warfarin.csv", WARFARIN, layout="nonmem")
    fit = kj.fit(WARFARIN, subjects, random=WARFARIN_VARIANCES)
    assert fit.converged
    assert fit.observations == (pd.read_csv(folder / "warfarin.csv")["evid"] == 0).sum()
    # Every sample at half an hour is empty, and one at an hour is not.
    assert 0.5 < fit.values["lag"] < 1
    np.testing.assert_allclose(fit.predictions().groupby("output")["CWRES"].std(), 1, atol=0.15)
