"""Small cases with closed forms, each standing for a kind of fault, for every basic filter."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

pytestmark = pytest.mark.usefixtures("both_paths")

NAN = np.nan
METHODS = {"KF": kj.KF(), "EKF": kj.EKF(), "UKF": kj.UKF(), "CKF": kj.CKF()}


def affine(t, x, u, p):
    return p["A"] @ x


def observed(t, x, u, p):
    return p["H"] @ x


class Case:
    """Builds linear models: declared for the KF, and opaque for the others."""

    def __init__(self, name):
        self.method, self.declared = METHODS[name], name == "KF"

    def model(self, A=1.0, H=None, Q=1.0, R=1.0, mean=0.0, cov=1.0, kind=kj.Discrete):
        size = np.size(mean)
        A, H = A * jnp.eye(size), np.eye(size) if H is None else np.array(H)
        f, h = (kj.Linear(A), kj.Linear(H)) if self.declared else (affine, observed)
        return kj.Model(kind(f), h, Q, R, kj.Gaussian(mean, cov), {"A": A, "H": H})

    def filter(self, y, **model):
        return kj.filter(self.model(**model), kj.Data(y), self.method)

    def log_likelihood(self, y, t=None, **model):
        return kj.log_likelihood(self.model(**model), kj.Data(y, t), self.method)

    def noise_gradient(self, y, Q=1.0, R=1.0, **model):
        def function(Q, R):
            return self.log_likelihood(y, Q=Q, R=R, **model)

        value, gradient = jax.value_and_grad(function, (0, 1))(Q, R)
        return value, *gradient


@pytest.fixture(params=METHODS)
def case(request):
    return Case(request.param)


def close(actual, expected):
    """The expected values have six decimals."""
    assert_allclose(np.hstack([np.ravel(x) for x in actual]), expected, rtol=0, atol=1e-6)


def test_the_first_step_is_an_update(case):
    est = case.filter([2.0], A=0.5, mean=1.0)
    close((est.mean, est.cov, est.log_likelihood), [1.5, 0.5, -1.515512])


def test_the_smoother_follows_inputs_and_time_varying_dynamics(case):
    linear = kj.Linear(lambda t, u, p: jnp.where(t == 0, 2.0, 0.5), 1.0)
    f = linear if case.declared else lambda t, x, u, p: linear(t, x, u, p)
    model = case.model().replace(
        dynamics=kj.Discrete(f), Q=lambda t, x, u, p: jnp.where(t == 0, 1.0, 4.0)
    )
    est = kj.smooth(model, kj.Data([1, 2, 0], u=[1, -3, 99]), case.method)
    means, variances = [91 / 166, 178 / 83, -32 / 83], [41 / 166, 60 / 83, 67 / 83]
    close((est.mean, est.cov, est.log_likelihood), [*means, *variances, -5.255204])


def test_the_update_sees_the_process_noise(case):
    est = case.filter([NAN, 3.0])
    close((est.mean[-1], est.cov[-1], est.log_likelihood), [2, 2 / 3, -2.968245])


@pytest.mark.parametrize(
    ("y", "expected"), [([3, NAN], [2, 1, -2.968245]), ([3, -1], [2, -2 / 13, -5.438049])]
)
def test_a_partly_missing_row_with_a_full_r(case, y, expected):
    est = case.filter([y], mean=[0, 0], cov=[[2, 1], [1, 2]], R=[[1, 0.5], [0.5, 2]])
    close((est.mean, est.log_likelihood), expected)


def test_gradients_through_missing_rows(case):
    close(case.noise_gradient([2, NAN, NAN]), [-2.265512, 0, 0.25])


def test_gradients_from_a_known_state(case):
    close(case.noise_gradient([1, 2], cov=0.0), [-3.684451, 0.25, 0.25])


def test_gradients_beside_a_known_constant(case):
    model = {"mean": [0, 5], "cov": 0.0, "H": [[1.0, 0.0]]}
    gradient = case.noise_gradient([1, 2], Q=jnp.array([1.0, 0.0]), **model)
    close(gradient, [-3.684451, 0.25, 0, 0.25])


def test_the_gradient_by_a_variance_that_is_zero(case):
    close(case.noise_gradient([1, 2], Q=0.0)[:2], [-3.387183, 1 / 6])


def test_an_exact_sensor(case):
    est = case.filter([2.0], R=0.0)
    assert (est.mean[0, 0], est.cov[0, 0, 0]) == (2, 0)
    # y = (2, 2.5) has density N(2; 0, 1 + R) N(0.5 + 2 R; 0, Q + 2 R), to first order in R.
    close(case.noise_gradient([2, 2.5], R=0.0)[1:], [-0.375, 1.5 - 0.75 - 1])


def test_nearly_collinear_sensors_in_float32(case):
    with jax.enable_x64(False):
        est = case.filter([[0, 0]], mean=[0, 0], H=[[1, 1], [1, 1.0001]], R=1e-8)
    assert est.cov.dtype == np.float32
    assert_allclose(est.cov[0], [[0.400024, -0.400004], [-0.400004, 0.399984]], rtol=0.01)


def test_no_scale_is_special(case):
    for s in 10.0 ** np.arange(-6, 7, 2):
        est = case.filter([2 * s], cov=s**2, R=s**2)
        close((est.mean / s, est.cov / s**2, est.log_likelihood + np.log(s)), [1, 0.5, -2.265512])


def test_uneven_and_equal_times(case):
    model = case.model(A=-1.0, Q=2.0, kind=kj.ODE)
    est = kj.smooth(model, kj.Data([1, 0, 0.5, -1], t=[0, 0.5, 0.5, 2.5]), case.method)
    means = [0.479593, 0.248351, 0.248351, -0.478418]
    variances = [0.429995, 0.309153, 0.309153, 0.496821]
    close((est.mean, est.cov, est.log_likelihood), [*means, *variances, -5.433534])


@pytest.mark.parametrize(
    "name", ["EKF", *(pytest.param(x, marks=pytest.mark.slow) for x in ("KF", "UKF", "CKF"))]
)
def test_derivatives_through_the_solver(name):
    def function(k):
        return Case(name).log_likelihood([NAN, 1], A=-k, Q=0.0, mean=1.0, kind=kj.ODE)

    (value, first), (_, second) = jax.jvp(jax.value_and_grad(function), (1.0,), (1.0,))
    close((value, first, second), [-1.158375, -0.127574, -0.158126])


def test_a_scalar_q_is_a_multiple_of_the_identity(case):
    est = case.filter([[NAN, NAN]] * 2, mean=[0, 0], Q=0.5)
    assert_allclose(est.cov[1], 1.5 * np.eye(2), atol=1e-12)
