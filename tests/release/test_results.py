"""Every method and verb gives the numbers that the release gave, and its manual still runs."""

import pytest

from tests.test_docs import fresh_start, run_page  # noqa: F401

from . import cases
from .recorded import FOLDER, RESULTS, assert_as_released

# The stored streams run the other methods.
BY_DEFAULT = {
    "linear/Parallel/filter",
    "map/IteratedSmoother/smooth",
    "map/Gated-ParameterFilter/filter",
    "map/EKF/gradient",
    "ODE/Joint/smooth",
    "coloured/UKF/filter",
    "least_squares",
    "sample_paths",
    "simulate/adaptive",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in BY_DEFAULT else pytest.mark.slow)
        for name in cases.CASES
        if name in RESULTS
    ],
)
def test_results(name):
    assert_as_released(name, cases.CASES[name]())


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(FOLDER.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_released_manual(page, fresh_start, monkeypatch):  # noqa: F811
    run_page(page, monkeypatch)
