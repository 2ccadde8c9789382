"""A population from NONMEM's table, through every command."""

from pathlib import Path

import numpy as np
import pytest

MODEL = """
import kalmanjax as kj

model = kj.Model(
    kj.ODE(kj.Linear(0.0)), lambda t, x, u, p: x + p["base"], Q=0.0, R=1.0,
    prior=kj.Gaussian(0.0, 0.0), params={"base": 0.0}, outputs=["level"],
)
"""
# Each level is the subject's own base, plus the dose of 10 that it keeps.
BASES = np.array([[1.0, 2.0], [4.0, 4.5], [-1.0, 0.5], [2.5, 2.0]])
READ = "drug.py study.csv --layout nonmem"


@pytest.mark.thorough
def test_a_population_is_fitted_saved_and_used(run):
    Path("drug.py").write_text(MODEL)
    records = [
        f"{i},0,10,.\n{i},1,.,{a + 10}\n{i},2,.,{b + 10}\n" for i, (a, b) in enumerate(BASES, 7)
    ]
    Path("study.csv").write_text("ID,TIME,AMT,DV\n" + "".join(records))
    Path("plan.csv").write_text(
        "ID,TIME,AMT\n" + "".join(f"{i},3,{i}\n{i},4,.\n" for i in range(7, 11))
    )
    means, within = BASES.mean(axis=1), BASES.var(axis=1, ddof=1).mean()
    between = means.var() - within / 2
    own = means.mean() + between / means.var() * (means - means.mean())

    fitted = run(f"fit {READ} --random base=1 --out fit.json --plot fit.png").table.set_index(
        "name"
    )
    np.testing.assert_allclose(
        fitted["value"][["base", "R", "var(base)"]], [means.mean(), within, between], 1e-5
    )
    assert Path("fit.png").stat().st_size

    table = run(f"diagnose {READ} --fit fit.json --plot goodness.png").table
    assert table["series"].tolist() == [7, 7, 8, 8, 9, 9, 10, 10]
    np.testing.assert_allclose(table["IPRED"], np.repeat(own + 10, 2), rtol=1e-5)
    np.testing.assert_allclose(run(f"smooth {READ} --fit fit.json --plot all.png").table["x0"], 10)

    future = run(f"forecast {READ} --fit fit.json --inputs plan.csv --plot next.png").table
    np.testing.assert_allclose(future["predicted_level"], own + 10 + future["ID"], rtol=1e-5)
    variance = within + 1 / (1 / between + 2 / within)
    np.testing.assert_allclose(future["predicted_level_std"], variance**0.5, rtol=1e-5)

    Path("one.csv").write_text("ID,TIME,AMT\n1,0,5\n1,1,.\n")
    drawn = run("simulate drug.py --fit fit.json --layout nonmem --inputs one.csv").table
    assert drawn["true_x0"].tolist() == [5]
    assert "--set cannot" in run(f"smooth {READ} --fit fit.json --set R=1", status=1).stderr
    assert "--random" in run(f"fit {READ} --held base", status=1).stderr
