"""Each model against values from an order-8 Runge-Kutta solve, computed apart from this code."""

import diffrax
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax import catalog


def path(model, t, start=None, exact=True, u=None):
    """The noise-free states at the times `t`, from time 0."""
    prior = kj.Gaussian(model.prior.mean if start is None else start, 0.0)
    model = model.replace(Q=0.0, prior=prior)
    if exact:
        ode = kj.ODE(model.dynamics.f, diffrax.Dopri8(), rtol=1e-12, noise="step")
        model = model.replace(dynamics=ode)
    return kj.simulate(model, [0, *t], key=jax.random.key(0), u=u)[0][1:]


MOTOR = [166.45, 0, 0, 0, 0]
FLOWS = {
    "lorenz63": (
        catalog.lorenz63(),
        None,
        {1: [-9.4525364, -8.4709934, 29.406447], 10: [-4.9987154, -3.4190285, 25.397986]},
    ),
    "lorenz63 of Miller": (
        catalog.lorenz63(),
        [1.508870, -1.531271, 25.46091],
        {1: [2.7005369, 4.3887167, 16.698045], 5: [0.52161879, 0.9574207, 9.3936617]},
    ),
    "lorenz1960": (
        catalog.lorenz1960(),
        None,
        {10: [0.12364511, 0.20830309, -0.12907693], 250: [0.13095314, -0.11670641, -0.17497269]},
    ),
    "hiv": (
        catalog.hiv(),
        None,
        {
            5: 10 ** np.array([2.9127264, 2.1566595, 2.8154133]),
            50: 10 ** np.array([2.1872671, 1.5986351, 2.330784]),
        },
    ),
    "autoregulation": (
        catalog.autoregulation(),
        None,
        {10: [5.1326804, 0.1656527], 40: [5.4545265, 0.21302624], 120: [5.8792454, 0.16852684]},
    ),
    "van_der_pol": (
        catalog.van_der_pol(),
        None,
        {1: [1.5081442, -0.78021807], 5: [-0.83707745, 1.3070889]},
    ),
    "s_system": (
        catalog.s_system(),
        None,
        {
            0.1: [3.0513969, 2.0739149, 2.3817037, 2.7918203],
            5: [0.6424249, 2.7628259, 3.1452292, 0.19262119],
        },
    ),
    "ultradian": (
        catalog.ultradian(),
        None,
        {100: [54.578425, 177.28915, 10855.209], 1200: [59.635655, 178.32688, 11188.906]},
    ),
    "ultradian with meals": (
        catalog.ultradian(meals=True),
        None,
        {650: [48.051584, 144.30994, 10180.1], 1800: [49.599137, 118.16173, 10637.838]},
    ),
    "logistic": (catalog.logistic(), None, {10: [9.3293654573], 80: [499.99620015]}),
    "induction_motor": (
        catalog.induction_motor(),
        MOTOR,
        {0.1: [-88.905897, -93.855923, -0.51837781, 0.24006956, 224.63779]},
    ),
    "induction_motor as printed": (
        catalog.induction_motor(printed_input=True),
        MOTOR,
        {0.1: [-123.15693, 87.498739, 0.59377461, -0.074551096, -2.6741473]},
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", FLOWS)
def test_flow(name):
    model, start, values = FLOWS[name]
    expected = np.array(list(values.values()))
    assert_allclose(path(model, values, start)[:, : expected.shape[1]], expected, rtol=1e-6)


def test_the_shift():
    states = path(catalog.lorenz63_shift(), [10, 11], u=[0, 1, 1])
    assert_allclose(states[-1], [-5.022687, -7.7039192, 14.527776], rtol=1e-6)


def test_the_rk4_maps():
    states = path(catalog.lorenz63(steps=25), [0.25, 0.5, 0.75, 1], exact=False)
    assert_allclose(states[-1], [-9.452583738, -8.47102579, 29.40652268], rtol=1e-8)
    x = path(catalog.lorenz96(), 0.05 * np.arange(1, 21), exact=False)[-1]
    expected = [4.392542749, 5.893166492, 3.848752658, 200.6045672]
    assert_allclose([x[0], x[1], x[-1], x.sum()], expected, rtol=1e-8)


def test_the_basal_state_of_autoregulation_is_an_equilibrium():
    model = catalog.autoregulation(measured_pressure=True)
    arguments = (0.0, np.array([9.5, 0.146484375]), np.array([101.66, 0.0]), model.params)
    assert_allclose(model.dynamics.f(*arguments), 0, atol=1e-8)
    assert_allclose(model.observation(*arguments), 60.456, rtol=1e-7)


def test_the_sparse_lorenz63():
    states = path(catalog.lorenz63_sparse(), [0.25, 0.5, 0.75, 1], exact=False)
    assert_allclose(states[0], [-1.507338095, -2.609792391, 13.24830265], rtol=1e-8)
    assert_allclose(states[3], [2.70114068, 4.389558184, 16.6999707], rtol=1e-8)


def test_the_original_autoregulation_holds_its_flow_until_it_saturates():
    model = catalog.autoregulation(measured_pressure=True, original=True)
    for pressure, flow in {80: 11.93, 120: 13.25, 140: 19.73, 100: 12.501997}.items():
        u = np.array([[pressure, 0.0]] * 2)
        state = path(model, [2e4], [9.5, 0.15], u=u)[0]
        assert_allclose(model.observation(0.0, state, u[0], model.params) / 4, flow, atol=0.005)
    assert_allclose(state, [9.4281316, 0.14976038], rtol=1e-6)


def test_the_noisy_logistic_has_its_flow_and_its_intensities():
    model, rows = catalog.logistic_noisy(), np.arange(1, 200)
    assert_allclose(path(model, rows, exact=False)[-1], [499.99620015, 0.225, 500], rtol=1e-8)
    # With no growth to speak of, and far from zero, each state only diffuses.
    resting = model.replace(params={"spacing": 1e-4}, prior=kj.Gaussian([500, 0.225, 500], 0.0))
    states, _ = kj.simulate(resting, np.arange(4000), key=jax.random.key(0))
    assert_allclose(np.diff(states, axis=0).var(axis=0) / 1e-4, [15, 0.001, 10], rtol=0.1)
    assert np.all(kj.simulate(model, np.arange(4000), key=jax.random.key(0))[0] >= 0)


def test_the_scalar_exercise():
    assert_allclose(path(catalog.scalar_decay(), [1, 2], exact=False)[:, 0], [0.95, 0.95**2])


def test_the_linear_example():
    est = kj.filter(catalog.unstable_linear(), kj.Data([np.nan, 1.0, 1.5]), kj.KF())
    assert_allclose(est.mean[-1], [1.387087847, 1.326498896], rtol=1e-8)
    assert_allclose(
        est.cov[-1][np.triu_indices(2)], [0.369374665, -0.18759989, 0.4928836], rtol=1e-7
    )
    assert_allclose(est.log_likelihood, -1.947354297, rtol=1e-8)


def test_the_nile_under_the_local_level():
    value = kj.log_likelihood(catalog.local_level(), catalog.nile_data(), kj.KF())
    assert_allclose(value, -641.5855784594, rtol=1e-12)


@pytest.mark.parametrize("name", catalog.models())
def test_a_model_built_twice_shares_its_compiled_code(name):
    build = catalog.models()[name]
    assert jax.tree.structure(build()) == jax.tree.structure(build())
