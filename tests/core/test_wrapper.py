"""Wrappers lose nothing of the methods inside them."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.filters.smoothers import parallel


def shrink(t, x, u, p):
    return p["a"] * x + p["b"] + p["c"] * jnp.sin(t)


def whole(t, x, u, p):
    return x


PARAMS = {"a": kj.Param(0.7, lower=0, upper=1), "b": 0.3, "c": 0.5}
MODEL = kj.Model(kj.Discrete(shrink), whole, 0.1, 0.2, kj.Gaussian(1.0, 1.0), PARAMS)
DATA = kj.simulate(MODEL, np.arange(16), key=jax.random.key(0))[1]
A, B = {"a": kj.RandomWalk(0.1, 1e-3)}, {"b": kj.RandomWalk(0.2, 2e-3)}
INNER = kj.Joint(kj.EKF(), A)
NESTS = {
    "Joint": kj.Joint(INNER, B),
    "Dual, in the states": kj.Dual(INNER, kj.EKF(), B),
    "Dual, in the parameters": kj.Dual(kj.EKF(), INNER, B),
    "ParameterFilter": kj.ParameterFilter(INNER, B),
    "four deep": kj.FixedLag(kj.Gated(kj.Joint(kj.Gated(INNER), B)), 2),
    "Adaptive": kj.Adaptive(kj.Joint(INNER, B)),
}


@pytest.mark.parametrize("method", NESTS.values(), ids=NESTS)
def test_all_is_tracked_and_tuned(method):
    assert set(method.tracked) == {"a", "b"}
    values = {"a.Q": 1.0, "a.variance": 2.0, "b.Q": 3.0, "b.variance": 4.0}
    assert method.tunables().keys() == values.keys()
    assert method.with_tunables(values).tunables() == values
    assert kj.objective(MODEL, DATA, method).names == ("c", "Q", "R")
    assert set(jax.eval_shape(lambda: kj.filter(MODEL, DATA, method)).params) == {"a", "b"}
    with pytest.raises(ValueError, match=r"with_tunables names 'c\.Q'"):
        method.with_tunables({"c.Q": 1.0})


def test_two_joint_filters_are_one():
    nested, flat = (kj.smooth(MODEL, DATA, x) for x in (NESTS["Joint"], kj.Joint(kj.EKF(), A | B)))
    assert_allclose(nested.mean, flat.mean, rtol=1e-10)
    for name in "ab":
        assert_allclose(nested.params[name].interval(), flat.params[name].interval(), rtol=1e-9)


def test_an_inner_variance_reaches_the_likelihood():
    method = NESTS["Dual, in the states"]
    o, wider = kj.objective(MODEL, DATA, method, free=["a.Q"]), {"a": kj.RandomWalk(0.1, 0.5)}
    expected = kj.log_likelihood(MODEL, DATA, kj.Dual(kj.Joint(kj.EKF(), wider), kj.EKF(), B))
    assert_allclose(-o(np.log([0.5])), expected, rtol=1e-10)
    assert abs(o(o.start) + expected) > 1e-3


@pytest.fixture
def scans(monkeypatch):
    """The parallel scans that are traced."""
    seen, scan = [], parallel._scans
    monkeypatch.setattr(parallel, "_scans", lambda *given: seen.append(0) or scan(*given))
    return seen


def test_joint_keeps_parallel_parallel(scans):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        method = kj.Joint(kj.Parallel(kj.IteratedSmoother()), B)
        assert set(jax.eval_shape(lambda: kj.smooth(MODEL, DATA, method)).params) == {"b"}
    assert scans


@pytest.mark.parametrize("wrap", [kj.Gated, kj.Adaptive, lambda method: kj.FixedLag(method, 1)])
def test_a_wrapper_that_cannot_says_so(wrap, scans):
    model, data = kj.catalog.local_level(), kj.catalog.nile_data()[:7]
    with pytest.warns(UserWarning, match="Parallel runs in sequence") as caught:
        jax.eval_shape(lambda: kj.filter(model, data, wrap(kj.Parallel())))
    assert caught[0].filename == __file__ and not scans


def test_a_method_may_run_the_whole_record():
    class Stopping(kj.EKF):
        def run(self, system, task):
            return super().run(system, task._replace(length=jnp.int32(5)))

    stopped = kj.filter(MODEL, DATA, kj.Joint(Stopping(), A))
    assert_allclose(stopped.mean[:5], kj.filter(MODEL, DATA[:5], INNER).mean)
    assert np.isnan(stopped.mean[5:]).all()
