"""A picture shows what the result means."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kalmanjax as kj
from kalmanjax.plot.populations import _bins
from tests.learning.systems import points, straight

LEVEL = kj.Model(
    kj.Linear(1.0), kj.Linear(1.0), 0.1, 0.2, kj.Gaussian(1.0, 1.0), states=["c"], outputs=["c"]
)
DATA = kj.Data([1.2, 0.5, 0.5, 0.9, 2.0], censored=[0, -1, -1, 0, 1])


@pytest.fixture(autouse=True)
def _closed():
    yield
    plt.close("all")


def marked(figure, marker):
    lines = [x for x in figure.axes[0].lines if x.get_marker() == marker]
    return [value for x in lines for value in np.asarray(x.get_ydata()) if np.isfinite(value)]


@pytest.mark.parametrize(
    "plot",
    [
        lambda: kj.plot.states(kj.smooth(LEVEL, DATA)),
        lambda: kj.plot.outputs(jax.jit(kj.filter)(LEVEL, DATA)),
        lambda: kj.plot.outputs(kj.smooth_each(LEVEL, [DATA, DATA[:2]])),
        lambda: kj.plot.forecast(kj.forecast(LEVEL, DATA, t=[5]), kj.filter(LEVEL, DATA)),
        lambda: kj.plot.simulation(LEVEL, np.ones(5), DATA),
    ],
)
def test_a_limit_is_never_drawn_as_a_measurement(plot):
    figure = plot()
    assert_allclose(marked(figure, "v"), [0.5, 0.5])
    assert_allclose(marked(figure, "^"), [2.0])
    assert_allclose(marked(figure, "o")[:2], [1.2, 0.9])


def test_nor_as_an_innovation():
    (dots, *_) = kj.plot.innovations(kj.filter(LEVEL, DATA)).axes[0].lines
    assert_array_equal(np.isnan(dots.get_ydata()), DATA.censored[:, 0] != 0)


def test_a_constant_is_a_level_line():
    model = LEVEL.replace(dynamics=kj.Linear(1 - 1e-13), Q=0.0, prior=kj.Gaussian(5.0, 0.0))
    (axis,) = kj.plot.states(kj.filter(model, kj.Data(np.full(20, np.nan)))).axes
    low, high = axis.get_ylim()
    assert low < 4.8 and high > 5.2


@pytest.mark.parametrize("name", ["log-likelihood", "log posterior"])
def test_a_profile_says_what_it_shows_and_where_its_interval_ends(name):
    prior = kj.Gaussian(0.0, 1.0) if name == "log posterior" else None
    fit = kj.fit(straight().replace(params={"slope": kj.Param(0.0, prior=prior)}), points())
    curve = fit.profile("slope")
    (axis,) = kj.plot.profile(curve).axes
    assert axis.get_ylabel() == name
    cutoff = axis.lines[1].get_ydata()[0]
    ends = np.interp([curve.lower, curve.upper], curve.values, curve.log_likelihood)
    assert_allclose(ends, cutoff, atol=1e-2)
    assert_allclose(fit.log_likelihood + fit.log_prior - cutoff, stats.chi2.ppf(0.95, 1) / 2, 0.1)


def test_the_bins_of_a_predictive_check_follow_the_visits():
    rng, planned = np.random.default_rng(0), np.array([1.5, 3, 6, 12, 26, 36, 60, 84])
    t = np.ravel(planned + rng.uniform(-0.2, 0.2, (30, 8)))
    assert [set(at % 8) for at in _bins(t, None)] == [{visit} for visit in range(8)]
    assert [len(at) for at in _bins(rng.uniform(0, 100, 240), None)] == [20] * 12
    first_then_any = np.r_[t[::8], rng.uniform(20, 100, 100)]
    assert [len(at) for at in _bins(first_then_any, None)] == [30, *[20] * 5]
