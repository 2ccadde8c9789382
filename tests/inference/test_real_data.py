"""Likelihoods that other programs have computed."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

pytestmark = pytest.mark.usefixtures("both_paths")


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def predator_prey(t, x, u, p):
    hare, lynx = jnp.exp(x)
    return jnp.array([p["a"] - p["b"] * lynx, p["d"] * hare - p["g"]])


def test_lynx_and_hare(measurements):
    pelts = table(measurements / "lynx_hare.csv")
    prior, params = kj.Gaussian(np.log([30, 4]), 1.0), {"a": 1.0, "b": 0.05, "g": 1.0, "d": 0.05}
    model = kj.Model(kj.ODE(predator_prey), lambda t, x, u, p: x, 0.01, 0.05, prior, params)
    data = kj.Data(np.log([pelts["hare"], pelts["lynx"]]).T, pelts["year"])
    assert_allclose(kj.log_likelihood(model, data), -90.452942, atol=1e-5)


def test_macro_series_with_gaps(measurements):
    macro = table(measurements / "macro.csv")
    model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(np.zeros(3), 1e6))
    data = kj.Data(np.column_stack([macro[name] for name in ("d_gdp", "d_cons", "d_inv")]))
    assert_allclose(kj.log_likelihood(model, data, kj.KF()), -205310.976745, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("hold", "expected", "accuracy"), [("linear", 331.057569, 3e-5), ("zero", 115.3, 0.1)]
)
def test_armadillo_building(measurements, hold, expected, accuracy):
    house = table(measurements / "armadillo.csv")[:-1]
    Ro, Ri, Cw, Ci = 0.017593, 0.001984, 169.597112, 18.946350
    A = [[-(1 / Ro + 1 / Ri) / Cw, 1 / (Ri * Cw)], [1 / (Ri * Ci), -1 / (Ri * Ci)]]
    ode = kj.ODE(kj.Linear(A, np.diag([1 / (Ro * Cw), 1 / Ci])), hold=hold)
    prior = kj.Gaussian([26.594539, 26.7], 0.01)
    model = kj.Model(ode, kj.Linear([0.0, 1]), [0.521344**2, 0], 0.034325**2, prior)
    inputs = np.column_stack([house["T_ext"], house["P_hea"]])
    data = kj.Data(house["T_int"], house["time_s"] / 86400, inputs)
    assert_allclose(kj.log_likelihood(model, data, kj.KF()), expected, rtol=0, atol=accuracy)
