"""Counts, censoring, random filters and networks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj
from kalmanjax.runtime.fast.programs import equations
from tests.learning.systems import curve, flat, level, straight

KEY = jax.random.key(0)


def constant(t, x, u, p):
    return p["mean"]


@pytest.mark.slow
def test_counts_need_no_R(tmp_path):
    y, prior = np.random.default_rng(0).poisson(4.0, 30), kj.Gaussian(0.0, 0.0)
    params = {"mean": kj.Param(1.0, lower=0)}
    model = kj.Model(kj.Linear(np.eye(1)), constant, 0.0, None, prior, params, family=kj.Poisson())
    fit, error = kj.fit(model, kj.Data(y)), np.sqrt(y.mean() / 30)
    assert fit.names == ("mean",)
    assert_allclose([fit.values["mean"], fit.stderr["mean"]], [y.mean(), error], rtol=1e-3)
    assert_allclose(kj.identifiability(fit.model, kj.Data(y)).stderr["mean"], error)
    fit.save(tmp_path / "fit.json")
    assert kj.load_fit(tmp_path / "fit.json", model).summary() == fit.summary()
    with pytest.raises(TypeError, match=r"kj\.fit"):
        kj.least_squares(model, kj.Data(y))
    with pytest.raises(ValueError, match="'R'"):
        kj.fit(model, kj.Data(y), free=["R"])


@pytest.mark.slow
def test_censored_values_give_the_tobit_estimate():
    y = np.maximum(np.random.default_rng(0).normal(1, 2, 100), 0)
    mean, std = stats.norm.fit(stats.CensoredData.left_censored(y, y == 0))
    data = kj.Data(y, censored=-1 * (y == 0))
    fit = kj.fit(straight(slope=0.0), data, free=["level", "R"])
    assert_allclose(flat(fit.values), [mean, std**2], rtol=1e-3)
    found = fit.bootstrap(100, key=KEY)
    assert_allclose(flat(found.stderr), flat(fit.stderr), rtol=0.25)
    assert abs(found.samples[:, 0].mean() - mean) < 0.4 * fit.stderr["level"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["EnKF", "ETKF", "ParticleFilter"])
def test_a_random_filter_ends_near_the_exact_maximum(name):
    model, data = level(variance=1e6), kj.catalog.nile_data()
    with pytest.raises(ValueError, match="key="):
        kj.fit(model, data, getattr(kj, name)(500))
    fit = kj.fit(model, data, getattr(kj, name)(500), key=KEY)
    best = kj.log_likelihood(level(1468.5, 15099.7, 1e6), data)
    assert kj.log_likelihood(fit.model, data) > best - 1 > kj.log_likelihood(model, data)
    assert fit.converged if name != "ParticleFilter" else "is random" in fit.summary()


def corrected(t, x, u, p):
    return u - 0.5 * x + p["net"](x)


def cubic(t, x, u, p):
    return u - 0.5 * x - x**3


def learner(width):
    net = eqx.nn.MLP(1, 1, width, 1, jnp.tanh, key=KEY)
    return kj.Model(
        kj.ODE(corrected), kj.Linear(np.eye(1)), 1e-3, 1e-3, kj.Gaussian(0.0, 0.01), {"net": net}
    )


@pytest.mark.slow
def test_adam_teaches_a_network_the_missing_term():
    t, model = 0.2 * np.arange(60), learner(40)
    data = kj.simulate(model.replace(dynamics=kj.ODE(cubic)), t, u=2 * np.sin(t), key=KEY)[1]
    fit = kj.fit(model, data, free=["net"], optimizer=optax.adam(0.03), max_steps=400)
    x = np.linspace(-1, 1, 9)[:, None]
    assert_allclose(jax.vmap(fit.model.params["net"])(x), -(x**3), atol=0.1)
    assert "121 weights" in fit.summary()


@pytest.mark.thorough
def test_a_networks_gradient_holds_no_jacobian_over_its_weights():
    def largest_array(width):
        gradient = eqx.filter_grad(kj.log_likelihood)
        program = jax.make_jaxpr(gradient)(learner(width), kj.Data(np.zeros(3), u=np.zeros(3)))
        return max(v.aval.size for equation, _ in equations(program) for v in equation.outvars)

    # A Jacobian in forward mode starts from an identity matrix of the number of weights.
    assert largest_array(3000) < 9001**2 / 20


def layer(t, x, u, p):
    return p["net"](t[None])


def test_a_linear_layer_is_trained_to_the_regression():
    t = np.linspace(-1, 1, 30)
    model = curve(layer, net=eqx.nn.Linear(1, 1, key=KEY))
    fit = kj.fit(model, kj.Data(2 * t - 1, t=t), free=["net"], optimizer=optax.adam(0.05))
    net = fit.model.params["net"]
    assert fit.converged and "no standard errors" in fit.summary()
    assert_allclose([net.weight[0, 0], net.bias[0]], [2, -1], atol=1e-3)
