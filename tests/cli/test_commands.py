import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj

NILE = Path(kj.__file__).parent / "catalog" / "data" / "nile.csv"
# By hand, for walk.csv: a random walk with Q = R = 1 from N(0, 1), measured as 1, 2 and nothing.
FILTERED = {"'=x": [0.5, 1.4, 1.4], "'=x_std": np.sqrt([0.5, 0.6, 1.6])}
LOG_LIKELIHOOD = stats.norm.logpdf([1, 1.5], scale=np.sqrt([2, 2.5])).sum()


def is_picture(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def python(*arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(kj.__file__).parents[1])} | variables
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True, env=environment)


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_help_loads_no_numerical_library(command):
    result = python("-X", "importtime", "-m", "kalmanjax", *command, "--help")
    assert "fit" in result.stdout
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy", "pandas", "matplotlib"}


@pytest.mark.thorough
def test_a_fresh_process_uses_float64_and_fills_the_cache(run, tmp_path):
    line = "-m kalmanjax filter models.py:walk walk.csv"
    result = python(*line.split(), XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert float(result.stdout.splitlines()[2].split(",")[1]) == pytest.approx(1.4, abs=1e-14)
    assert list((tmp_path / "cache" / "kalmanjax").iterdir())


@pytest.mark.parametrize("model", ["walk", "built"])
def test_filter_pipes_csv_and_nothing_else(run, model):
    result = run(f"filter models.py:{model} -", input=Path("walk.csv").read_bytes())
    assert list(result.table) == ["t", *FILTERED]
    assert_allclose(result.table[list(FILTERED)].T, list(FILTERED.values()))
    assert "loading" in result.stderr
    assert f"{LOG_LIKELIHOOD:.6f}" in result.stderr


def test_smooth_writes_its_files(run):
    result = run("smooth models.py:walk walk.csv --method UKF:alpha=0.5 --out r.csv --plot r.png")
    assert result.stdout == ""
    assert_allclose(pd.read_csv("r.csv")["'=x"], [0.8, 1.4, 1.4])
    assert is_picture("r.png")


def test_set_and_log(run):
    Path("raw.csv").write_text(f"t,y\n0,{np.e}\n1,{np.e**2}\n2,\n")
    table = run("filter models.py:walk raw.csv --log y0 --set R=3 --set Q=0").table
    assert_allclose(table["'=x"], [1 / 4, 3 / 5, 3 / 5])


def test_series_of_different_lengths_keep_their_rows(run):
    Path("two.csv").write_text("site;t;y\nb;0;1\na;5;4,5\nb;1;2\nb;2;NA\n")
    table = run("smooth models.py:walk two.csv --series site --plot two.png").table
    assert table[["site", "t"]].values.tolist() == [["b", 0], ["b", 1], ["b", 2], ["a", 5]]
    assert_allclose(table["'=x"], [0.8, 1.4, 1.4, 2.25])
    assert is_picture("two.png")


def test_a_forecast_goes_on_in_dates(run):
    Path("d.csv").write_text("date,y\n2023-11-30,1\n2023-12-31,2\n2024-01-31,\n")
    table = run("forecast models.py:walk d.csv --time-unit month --rows 2 --plot f.png").table
    assert table["date"].tolist() == ["2024-02-29", "2024-03-31"]
    assert_allclose(table["predicted_y0"], 1.4)
    assert_allclose(table["predicted_y0_std"] ** 2, [3.6, 4.6])
    assert_allclose(table["predicted_y0_upper"], 1.4 + 1.959964 * np.sqrt([3.6, 4.6]))
    assert is_picture("f.png")


def test_a_backtest_starts_after_the_rows_of_a_saved_fit(run):
    y = np.random.default_rng(0).normal(size=30).cumsum().round(2)
    for name, rows in (("first.csv", y[:20]), ("all.csv", y)):
        Path(name).write_text("t,y\n" + "".join(f"{t},{value}\n" for t, value in enumerate(rows)))
    run("fit models.py:walk first.csv --free Q --out fit.json")
    line = "backtest models.py:walk all.csv --fit fit.json --steps 2"
    later = run(f"{line} --plot b.png")
    assert later.table["count"].tolist() == [10, 9] and "fitted" not in later.stderr
    assert_allclose(later.table["no_change_rmse"][0], np.sqrt(np.mean(np.diff(y[19:]) ** 2)))
    assert "Pass --start 20" in run(f"{line} --start 5").stderr
    assert is_picture("b.png")


@pytest.mark.thorough
@pytest.mark.parametrize("command", ["filter", "forecast", "backtest"])
def test_a_rotation_is_drawn(run, command):
    Path("turn.py").write_text(
        "import kalmanjax as kj\n"
        "turn, same = kj.States(q=kj.SO3()), lambda t, x, u, p: x\n"
        "prior = kj.Gaussian({'q': [1.0, 0, 0, 0]}, 0.01)\n"
        "model = kj.Model(kj.Discrete(same), same, 0.01, 0.01, prior, states=turn, outputs=turn)\n"
    )
    run("simulate turn.py --rows 10 --out d.csv")
    run(f"{command} turn.py d.csv --plot p.png")
    assert is_picture("p.png")


def test_a_forecast_reads_its_inputs_on_the_clock_of_the_data(run):
    Path("d.csv").write_text("date,gauge,pump\n2024-01-01,10,1\n")
    Path("next.csv").write_text("date,pump\n2024-01-02,5\n2024-01-03,0\n")
    table = run("forecast models.py:tank d.csv --time-unit day --inputs next.csv").table
    assert_allclose(table["level"], [10, 14])
    assert len(table) == 2


def test_a_simulation_can_be_read_back(run):
    Path("plan.csv").write_text("t,pump\n0,1\n1,2\n2,0\n")
    line = "simulate models.py:tank --inputs plan.csv --set Q=0"
    table = run(f"{line} --plot s.png").table
    assert_allclose(table["true_level"][1:], 0.9 * table["true_level"][:2].values + [1, 2])
    assert not table.equals(run(f"{line} --seed 1").table)
    run(f"{line} --out s.csv")
    assert_allclose(run("filter models.py:tank s.csv --set R=0").table["level"], table["gauge"])


def test_a_saved_fit_serves_other_commands(run):
    nile = f"local_level {NILE} --time year"
    result = run(f"fit {nile} --set Q=100 --out fit.json")
    assert_allclose(result.table["value"], [1468.50, 15099.69], rtol=1e-4)
    assert "converged" in result.stderr
    assert "-641.5855" in run(f"filter {nile} --fit fit.json").stderr
    assert "NOT CONVERGED" in run(f"fit {nile} --set Q=100 --max-steps 0", status=3).stderr


def test_least_squares(run):
    Path("d.csv").write_text("t,gauge,pump\n0,10.1,0\n1,5,0\n2,2.5,0\n")
    table = run("fit models.py:tank d.csv --least-squares --plot c.png").table
    assert table.set_index("name")["value"]["keep"] == pytest.approx(0.5)
    assert is_picture("c.png")
    assert "Robust (huber)" in run("fit models.py:tank d.csv --least-squares --loss huber").stderr


def test_a_model_far_from_its_data_is_pointed_out(run):
    nile = f"local_level {NILE} --time year --set Q=1 --set R=1"
    assert "standard deviations from its prediction" in run(f"filter {nile}").stderr
    result = run(f"diagnose {nile} --plot d.png")
    assert not result.table.set_index("check")["ok"]["nis"]
    assert "kalmanjax fit --free Q,R" in " ".join(result.stderr.split())


def test_compare_on_data(run):
    table = run("compare models.py:walk walk.csv -m ekf,ukf:alpha=0.5,beta=2 --plot c.png").table
    assert table["method"].tolist() == ["ekf", "ukf:alpha=0.5,beta=2"]
    assert_allclose(table["log_likelihood"], LOG_LIKELIHOOD)
    assert_allclose(table["nis"], (1 / 2 + 1.5**2 / 2.5) / 2)
    assert_allclose(table["rmse_y0"], np.sqrt((1 + 1.5**2) / 2))


@pytest.mark.slow
def test_compare_on_simulations(run):
    table = run("compare models.py:walk -m kf -m enkf:size=200 --rows 20 --plot c.png").table
    assert table["method"].tolist() == ["kf", "enkf:size=200"]
    # The steady variance of this walk is the golden ratio's inverse.
    assert_allclose(table["rmse"], np.sqrt(0.618), rtol=0.06)
    assert is_picture("c.png")


def test_a_random_method_follows_its_seed(run):
    first, again, other = (
        run(f"filter models.py:walk walk.csv -m particle --seed {seed}").table["'=x"]
        for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)
    assert_allclose(first, FILTERED["'=x"], atol=0.2)


@pytest.mark.slow
def test_series_keep_their_own_estimates(run):
    sites = {"a": 0.5, "b": 0.8}
    rows = [f"{site},{t},{10 * keep**t},0" for site, keep in sites.items() for t in range(3)]
    Path("d.csv").write_text("\n".join(["site,t,gauge,pump", *rows]))
    line = "models.py:tank d.csv --series site"
    run(f"fit {line} --set Q=0 --set R=1e-6 --free keep --per-series keep --out fit.json")
    table = run(f"filter {line} --fit fit.json").table
    assert_allclose(table["level"], [10, 5, 2.5, 10, 8, 6.4], rtol=1e-4)


@pytest.mark.slow
def test_a_tracked_parameter_gets_columns(run):
    Path("d.csv").write_text("t,gauge,pump\n0,10,0\n1,5,0\n2,2.5,0\n")
    line = "filter models.py:tank d.csv --track keep=1 --set Q=0 --set R=1e-6 --plot k.png"
    table = run(line).table
    assert table["keep"].iloc[-1] == pytest.approx(0.5, rel=1e-4)


def test_models(run):
    assert run("models").table["model"].tolist() == list(kj.catalog.models())
    assert "x0, x1, x2, x3, x4\n" in run("models lorenz96:size=5").stdout


def test_a_terminal_gets_a_short_table_of_plain_text(capsys, monkeypatch):
    from kalmanjax.cli.writing import write_table

    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    times = pd.Index(1.7e9 + np.arange(100), name="t")
    write_table(pd.DataFrame({"[red]x\x1b[2J": np.arange(100) / 3}, times), None)
    shown = capsys.readouterr()
    assert "[red]x\\x1b[2J" in shown.out
    assert "1700000099" in shown.out
    assert "40 of 100 rows" in shown.err


@pytest.mark.slow
def test_info_says_what_a_bug_report_needs():
    def info(**environment):
        command = [sys.executable, "-m", "kalmanjax", "--info"]
        lines = subprocess.check_output(command, env=os.environ | environment, text=True)
        return dict(map(str.strip, line.split(":", 1)) for line in lines.splitlines())

    usual = info(JAX_ENABLE_X64="0", JAX_PLATFORMS="cpu")
    assert usual["jax"] == jax.__version__ and usual["pandas"] == pd.__version__
    assert usual["fast path"] == "on" and usual["precision"].startswith("float32")
    assert usual["devices"].startswith("1 x cpu")
    other = info(JAX_ENABLE_X64="1", KALMANJAX_FAST_PATH="0", JAX_PLATFORMS="absent")
    assert other["fast path"].startswith("off") and other["precision"].startswith("float64")
    assert "cannot start" in other["devices"] and other["JAX_PLATFORMS"] == "absent"


def test_demo(run):
    assert "converged\nlog-likelihood 7.859" in run("demo").stdout
    assert is_picture("kalmanjax-demo.png")


def test_stamps_and_a_reported_accuracy_are_read(run):
    Path("log.csv").write_text("time,y,sd\n1700000000000000000,1,1\n1700000001000000000,2,3\n")
    table = run("filter models.py:walk log.csv --stamp-unit ns --time-unit s --std sd").table
    assert_allclose(table["'=x_std"] ** 2, [2 / 3, 10 / 7])


def test_outputs_are_shown_against_the_data(run, tmp_path):
    table = run("smooth models.py:walk walk.csv --outputs --plot outputs.svg").table
    # Given y = (1, 2), the walk's first state is 4/5 and its second 7/5.
    np.testing.assert_allclose(table["predicted_y0"], [0.8, 1.4, 1.4])
    np.testing.assert_allclose(table["measured_y0"], [1, 2, np.nan])
    run("fit models.py:walk walk.csv --free R --outputs --plot fitted.svg")
    for name in ("outputs.svg", "fitted.svg"):
        assert "<!-- y0 -->" in (picture := (tmp_path / name).read_text())
        assert "<!-- data -->" in picture


def test_logs_are_merged_and_dates_joined(run, tmp_path):
    (tmp_path / "gauge.csv").write_text("year,month,gauge\n2023,12,10\n2024,2,11\n")
    (tmp_path / "pump.csv").write_text("year,month,pump\n2023,12,1\n2024,1,0\n")
    line = "filter models.py:tank gauge.csv --merge pump.csv --time year+month --time-unit month"
    assert run(line).table["date"].tolist() == ["2023-12-01", "2024-01-01", "2024-02-01"]
    assert "would replace" in run(f"{line} --out pump.csv", 1).stderr
    (tmp_path / "back.csv").write_text("year,month,y\n2024,2,1\n2024,1,2\n")
    assert "--time year+month with --time-unit" in run("filter models.py:walk back.csv", 1).stderr
