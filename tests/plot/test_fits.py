import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj
from tests.learning.systems import TIMES, points, regression, straight

Y = np.asarray(points().y)[:, 0]
(SLOPE, LEVEL), SQUARES, _ = regression(points())


@pytest.fixture(scope="module")
def fit():
    yield kj.fit(straight(), points(), starts=3)
    plt.close("all")


def test_the_curve_is_the_likelihood_and_the_fit_its_top(fit):
    (axis,) = kj.plot.tuning(fit, "R", ranges={"R": (0.01, 10)}).axes
    (values, heights), mark = axis.lines[0].get_data(), axis.lines[1].get_xydata()
    exact = [stats.norm.logpdf(Y, SLOPE * TIMES + LEVEL, each**0.5).sum() for each in values]
    assert_allclose(heights, exact, atol=1e-6)
    assert_allclose(mark, [[SQUARES / 30, fit.log_likelihood]], rtol=1e-5)
    assert axis.get_xscale() == "log" and (values[0], values[-1]) == (0.01, 10)


def test_the_dashed_contour_is_three_below_the_top(fit):
    axis = kj.plot.tuning(fit, ["slope", "R"]).axes[0]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("slope", "R")
    for slope, R in axis.collections[-1].get_paths()[0].vertices:
        height = stats.norm.logpdf(Y, slope * TIMES + LEVEL, R**0.5).sum()
        assert_allclose(fit.log_likelihood - height, 3, atol=0.2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"names": "slop"}, "Did you mean 'slope'"),
        ({"names": ["slope", "level", "R"]}, "one or two"),
        ({"names": "R", "ranges": {"R": (-1, 1)}}, "within its bounds"),
        ({"names": "R", "ranges": {"R": (2, 1)}}, "lowest, highest"),
        ({"names": "R", "ranges": {"Q": (1, 2)}}, "ranges"),
        ({"points": 10**6}, "more than"),
    ],
)
def test_mistakes(fit, arguments, message):
    with pytest.raises(ValueError, match=message):
        kj.plot.tuning(fit, **arguments)


def test_starts_are_drawn_in_order(fit):
    assert "3 of 3 starts reached the best value" in fit.summary()
    other = kj.fit(straight(), points(), starts=[{"slope": 9.0}, {"slope": 2.0}], max_steps=0)
    (axis,) = kj.plot.starts(other).axes
    falls = np.concatenate([line.get_ydata() for line in axis.lines])
    heights = [stats.norm.logpdf(Y, slope * TIMES + 1).sum() for slope in (2, 1, 9)]
    assert_allclose(falls, np.sort(max(heights) - np.array(heights)), atol=1e-6)
