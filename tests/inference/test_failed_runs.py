"""A run that fails leaves the gradient of the rest of its batch alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj


def _root(t, x, u, p):
    return p["gain"] * jnp.sqrt(x + u)


MODEL = kj.Model(
    kj.Discrete(_root), kj.Linear(1.0), 0.01, 0.1, kj.Gaussian(4.0, 0.1), {"gain": 2.0}
)
Y = np.array([4.1, 3.9, 4.2, 4.0])
INPUTS = np.array([np.zeros(4), [0, -99, 0, 0]])


def _estimated(verb, **more):
    def run(model, u):
        estimate = verb(model, kj.Data(Y, u=u), throw=False, **more)
        return estimate.mean, estimate.ok

    return run


def _simulated(model, u):
    states, _ = kj.simulate(model, np.arange(4.0), u=u, key=jax.random.key(0), throw=False)
    return states, jnp.isfinite(states).all()


RUNS = {
    "filter": _estimated(kj.filter),
    "smooth": _estimated(kj.smooth),
    "forecast": _estimated(kj.forecast, t=[4.0], u=[0.0]),
    "simulate": _simulated,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "filter")) for x in RUNS]
)
def test_the_gradient_is_that_of_the_other_series(name):
    def squares(gain, u):
        states, ok = RUNS[name](MODEL.replace(params={"gain": gain}), u)
        return jnp.where(ok, jnp.sum(states**2), 0)

    def loss(gain):
        return jax.vmap(squares, (None, 0))(gain, INPUTS).sum()

    assert squares(2.0, INPUTS[1]) == 0
    slope = (squares(2 + 1e-6, INPUTS[0]) - squares(2 - 1e-6, INPUTS[0])) / 2e-6
    assert_allclose([jax.grad(loss)(2.0), jax.jacfwd(loss)(2.0)], slope, rtol=1e-6)
