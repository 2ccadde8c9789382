"""The format's own test suite, and published problems with AMICI's log-likelihoods."""

import jax
import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import kalmanjax as kj

CASES = [f"v1.0.0/{i:04}" for i in range(1, 21)]
CASES += [f"v2.0.0/{i:04}" for i in range(1, 33) if i != 19]
# These have a pre-equilibration, periods, events or an equilibrium.
ALSO_AS_A_MODEL = ("v1.0.0/0017", "v2.0.0/0016", "v2.0.0/0030", "v2.0.0/0031")
PUBLISHED = {
    "Bachmann": 418.405733,
    "Boehm": -138.221997,
    "Borghans": 83.323719,
    "Brannmark": -141.889114,
    "Bruno": 46.688177,
    # AMICI's -190.965219 is its solver's error. SciPy's DOP853 at rtol=1e-13 gives this.
    "Crauste": -190.963978,
    "Fiedler": 58.583902,
    "Isensee": -3949.375967,
    "Lucarelli": -1681.605988,
    "Sneyd": 319.791778,
    "Zheng": 278.333533,
}


def published(measurements, name):
    return kj.read_petab(next((measurements / "petab/benchmark").glob(f"{name}*/*.yaml")))


@pytest.mark.thorough
@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_suite(case, measurements):
    folder = measurements / "petab/test_suite" / case
    solution = yaml.safe_load((folder / f"_{folder.name}_solution.yaml").read_text())
    expected = pd.read_csv(folder / "_simulations.tsv", sep="\t")
    problem = kj.read_petab(folder / f"_{folder.name}.yaml")
    table = problem.simulations()
    assert list(table.observableId) == list(expected.observableId)
    assert_allclose(table.simulation, expected.simulation, 0, solution["tol_simulations"])
    assert_allclose((table.residual**2).sum(), solution["chi2"], 0, solution["tol_chi2"])
    assert_allclose(problem.log_likelihood(), solution["llh"], 0, solution["tol_llh"])
    for name, density in solution.get("log_prior", {}).items():
        assert_allclose(problem.model.constraints[name].log_prior(problem.nominal[name]), density)
    if case in ALSO_AS_A_MODEL:
        total = kj.log_likelihood(problem.model, problem.data)
        assert_allclose(total, solution["llh"], 0, solution["tol_llh"])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name",
    [x if x in ("Boehm", "Bruno") else pytest.param(x, marks=pytest.mark.slow) for x in PUBLISHED],
)
def test_a_published_problem(name, measurements):
    problem = published(measurements, name)
    assert_allclose(problem.log_likelihood(), PUBLISHED[name], 0, 2e-4)
    assert_allclose(kj.log_likelihood(problem.model, problem.data), PUBLISHED[name], 0, 2e-4)
    # Away from the maximum, where the gradient is not zero. Crauste's model blows up 1e-6 away.
    away, generator = 1e-8 if name == "Crauste" else 0.05, np.random.default_rng(0)
    values = {k: x * np.exp(away * generator.normal()) for k, x in problem.model.params.items()}
    slopes = {k: x * values[k] for k, x in jax.grad(problem.log_likelihood)(values).items()}

    def difference(k):
        step = min(1e-6, 3e-7 / abs(slopes[k])) if name == "Crauste" else 1e-6
        ends = (problem.log_likelihood(values | {k: values[k] * np.exp(h)}) for h in (step, -step))
        return np.subtract(*ends) / (2 * step)

    expected = np.array(list(map(difference, slopes)))
    assert_allclose(list(slopes.values()), expected, 1e-3, 1e-6 * abs(expected).max())


@pytest.mark.slow
def test_random_starts_reach_the_published_maximum(measurements):
    fit = published(measurements, "Boehm").fit(starts=101, key=jax.random.key(0))
    # One of these starts there.
    assert np.sum(np.abs(fit.starts + 138.222) < 0.01) > 10
