"""Each study's conclusion. A slow one is costly, or has its reference tested elsewhere."""

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

from benchmarks.studies.real import (
    armadillo,
    car,
    cerebral,
    flu,
    glucose,
    hiv_trial,
    indomethacin,
    macro,
    nile,
    pelts,
    robot,
    tanks,
    theophylline,
)
from benchmarks.studies.real._findings import run

slow = pytest.mark.slow


def findings(module, folder):
    found = module.study(folder)
    plt.close(found.figure)
    assert all(fit.converged for fit in found.fits)
    return found


def assert_reference(values, rtol):
    ours, theirs = zip(*((v.ours, v.reference) for v in values if v.reference), strict=True)
    assert_allclose(ours, theirs, rtol=rtol)


def assert_wins(scores, factor=1.0):
    assert max(score.ours / score.theirs for score in scores) < factor, scores


def test_a_study_without_its_data_says_why_it_is_skipped(monkeypatch, capsys):
    monkeypatch.delenv("KALMANJAX_DATA", raising=False)
    run("nile", nile.study)
    assert "Skipped nile: set KALMANJAX_DATA" in capsys.readouterr().out


@slow
def test_tanks(measurements):
    found = findings(tanks, measurements)
    assert found.scores[0].ours < 0.3


@slow
def test_robot(measurements):
    found = findings(robot, measurements)
    assert_wins(found.scores, 0.5)
    assert not found.checks.checks["whiteness"].ok


@slow
def test_car(measurements):
    assert_wins(findings(car, measurements).scores)


def test_glucose(measurements):
    found = findings(glucose, measurements)
    assert_wins(found.scores[:1])
    assert_wins(found.scores[1:], 1.1)


@slow
def test_indomethacin(measurements):
    found = findings(indomethacin, measurements)
    assert_reference(found.values, 1e-3)
    assert_wins(found.scores[:1])


@slow
def test_macro(measurements):
    found = findings(macro, measurements)
    assert_reference(found.values[:3], 1e-3)
    assert_reference(found.values[3:], 1e-9)
    assert_wins(found.scores[:2])


@slow
def test_cerebral(measurements):
    found = findings(cerebral, measurements)
    assert 1 < found.values[0].ours < 1.5
    assert_wins(found.scores[:2])


@slow
def test_hiv(measurements):
    found = findings(hiv_trial, measurements)
    censored, halved, dropped = (fit.values["slow_rate"] for fit in found.fits[:3])
    assert censored > halved > dropped
    assert_wins(found.scores)


@slow
def test_flu(measurements):
    found = findings(flu, measurements)
    assert_reference(found.values, 1e-5)
    assert_wins(found.scores)


@slow
def test_theophylline(measurements):
    found = findings(theophylline, measurements)
    assert_reference(found.values, 1e-5)
    assert_wins(found.scores)


@slow
def test_pelts(measurements):
    found = findings(pelts, measurements)
    assert all(abs(v.ours - v.reference) < v.stderr for v in found.values)
    assert found.checks.ok
    assert_wins(found.scores)


@slow
def test_nile(measurements):
    found = findings(nile, measurements)
    assert_reference(found.values, 1e-4)
    assert found.checks.ok
    assert_wins(found.scores)


@slow
def test_armadillo(measurements):
    found = findings(armadillo, measurements)
    assert_reference(found.values, 2e-4)
    assert not found.checks.checks["whiteness"].ok
    assert_wins(found.scores)
