import re
from pathlib import Path

import pytest

import kalmanjax as kj
from kalmanjax.cli.choices import named_method

WALK = "filter models.py:walk walk.csv"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter lorenz36 walk.csv", "Did you mean 'lorenz"),
        ("filter absent.py:model walk.csv", "absent.py: No such file"),
        ("filter models.py:wlak walk.csv", "has no 'wlak'. Its objects of type kj.Model are"),
        ("filter models.py walk.csv", "needs a name, as in models.py:name"),
        ("filter models.py:drain walk.csv", "must be a kj.Model"),
        ("filter models.py:broken walk.csv", "models.py, line 18: NameError"),
        ("filter models.py:walk absent.csv", "absent.csv"),
        ("filter models.py:tank walk.csv", "--column gauge=COLUMN"),
        (f"{WALK} -m ufk", "--method names 'ufk'"),
        (f"{WALK} -m ukf:alfa=1", "Did you mean 'alpha'?"),
        (f"{WALK} -m ukf:alpha=-1", "must be positive"),
        (f"{WALK} -m joint", "joint needs method and track"),
        (f"{WALK} --set q=1", "--set names 'q'"),
        (f"{WALK} --set R", "--set needs NAME=VALUE"),
        (f"{WALK} --set R=high", "needs a number"),
        (f"{WALK} --set R=1 --set R=2", "gives 'R' twice"),
        ("filter models.py:tank walk.csv --set keep=0,5", "has shape (2,), but the model's has ()"),
        (f"{WALK} --track a=1", "'a'"),
        (f"{WALK} --fit walk.csv", "cannot load the fit"),
        (f"{WALK} --out walk.csv", "would replace walk.csv"),
        (f"{WALK} --out ./nowhere/r.csv", "there is no folder nowhere"),
        (f"{WALK} --out r.xlsx", "name the file r.csv"),
        (f"{WALK} --out r.csv --plot r.bmp", "--plot needs a name that ends in .png"),
        (f"{WALK} --skip-rows one", "needs row numbers"),
        ("forecast models.py:walk walk.csv --dt -1", "--dt must be a positive number"),
        ("simulate models.py:tank", "--inputs FILE"),
        ("compare models.py:walk walk.csv --runs 5", "for simulated series"),
        ("fit models.py:walk walk.csv --least-squares -m ukf", "runs no filter"),
        ("fit models.py:walk walk.csv --loss huber", "needs --least-squares"),
    ],
)
def test_a_mistake_gives_one_message_and_no_file(run, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    result = run(line, status=1)
    (error,) = [text for text in result.stderr.splitlines() if text != "loading"]
    assert error.startswith("Error: ")
    assert message in error
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("text", "advice", "flags"),
    [
        ('t,y\n0,"1,234"\n', "Pass --decimal ','", "--decimal ,"),
        ("date,y\n01/02/2024,1.234\n", "Pass --day-first if", "--day-first --time-unit day"),
        ("date,y\n2024-02-01,1.234\n", "Pass --time-unit, one of", "--time-unit day"),
        ("t,y\n0,1.234\n1,-\n", "pass --missing '-'", "--missing -"),
        ("t,y\n0,1.234\n1,2,3\n", "pass --skip-rows 3.", "--skip-rows 3"),
        ("t,a,b\n0,1.234,5\n", "pass --column y0=COLUMN", "--column y0=a"),
    ],
)
def test_an_unclear_file_names_the_flag_that_settles_it(run, text, advice, flags):
    Path("d.csv").write_text(text)
    assert advice in run("filter models.py:walk d.csv", status=1).stderr
    assert run(f"filter models.py:walk d.csv {flags}").table["'=x"][0] == pytest.approx(0.617)


def test_every_method_is_built_or_says_what_it_needs():
    for public in kj.__all__:
        kind = getattr(kj, public)
        if isinstance(kind, type) and issubclass(kind, kj.Estimator) and kind is not kj.Estimator:
            try:
                assert type(named_method(public.lower())) is kind
            except ValueError as error:
                assert re.search("needs|give|pass", str(error)), public


def test_a_failed_run_keeps_the_old_result(run):
    Path("r.csv").write_text("old")
    result = run(f"{WALK} --set Q=0 --set R=0 --out r.csv", status=1)
    assert "IMPOSSIBLE_OBSERVATION at row 1" in result.stderr
    assert Path("r.csv").read_text() == "old"
