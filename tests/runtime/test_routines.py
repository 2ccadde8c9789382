"""The rolled routines and vector functions against their definitions, LAPACK and NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.linalg import exact_matmul
from kalmanjax.linalg.conditioning import condition_serially_p
from kalmanjax.linalg.root import symmetric_root
from kalmanjax.linalg.triangle import orthogonalise_p
from kalmanjax.runtime.fast.native import batch, stages
from kalmanjax.runtime.fast.native.routines import product
from kalmanjax.runtime.kernel import single_kernel
from tests.runtime.test_native import _no_falling_back, check  # noqa: F401

RNG = np.random.default_rng(0)
SIZES = [(7, float), (9, np.float32), (17, float), (117, float)]


def close(dtype):
    tolerance = 1e-10 if dtype is float else 2e-3
    return partial(jax.tree.map, partial(assert_allclose, rtol=tolerance, atol=tolerance))


def against_definition(primitive, dtype, *operands, **params):
    operands = [x.astype(dtype) for x in operands]
    expected = jax.jit(primitive.impl)(*operands)

    def compare(found, _):
        is_batch = found[0].ndim > expected[0].ndim
        own = [x[:, 0] if is_batch else x for x in found]
        close(dtype)(own, [x if is_batch else x[:1] for x in expected])

    check(partial(primitive.bind, **params), *operands, compare=compare)
    return expected


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "dtype"), SIZES)
def test_gram_schmidt_with_singular_and_regular_runs_side_by_side(size, dtype):
    columns, weights = RNG.normal(size=(18, size, size + 4)), RNG.uniform(1, 2, (18, size + 4))
    columns[::3, 4], weights[1::3, 2:8] = 2 * columns[::3, 1], 0
    columns[2::3] = np.tril(columns[2::3], 4) / size + np.eye(size, size + 4)
    operands = columns, np.zeros((18, size)), weights
    pivots = against_definition(orthogonalise_p, dtype, *operands, turning=size)[1]
    assert np.all(pivots[::3, 4] == 0) and np.all(pivots[2::3] > 0)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "dtype"), SIZES)
def test_the_serial_update_with_exact_and_missing_sensors(size, dtype):
    jacobian, noise = RNG.normal(size=(18, 5, size)), RNG.uniform(1, 2, (18, 5))
    lower = np.tril(RNG.normal(size=(18, size, size)), -1) / size + np.eye(size)
    noise[::2, 1], jacobian[::4, 1], jacobian[::3, :2, 4:] = 0, 0, 0
    operands = jacobian, noise, 0 * noise, lower, RNG.uniform(1, 2, (18, size))
    against_definition(condition_serially_p, dtype, *operands, held=False)


@pytest.mark.parametrize(("size", "dtype"), [(10, float), (13, np.float32), (41, float)])
def test_cholesky_and_its_failure(size, dtype):
    factors = RNG.normal(size=(18, size, 2 * size))
    matrices = (factors @ factors.transpose(0, 2, 1)).astype(dtype)
    matrices[3, -2, -2] = -1
    check(jnp.linalg.cholesky, matrices, compare=close(dtype))


@pytest.mark.parametrize("register", [4, 8])
@pytest.mark.parametrize("size", [11, 23, 70])
def test_a_product_of_factors_whose_zeros_show_only_as_it_runs(size, register, monkeypatch):
    monkeypatch.setattr(product, "register_width", lambda: register)
    monkeypatch.setattr(stages, "_known", {})
    a, b = np.tril(RNG.normal(size=(2, size - 3, size))), np.tril(RNG.normal(size=(2, size, size)))
    a[0, 4:9], b[1] = 0, np.eye(size)
    found = jax.jit(jax.vmap(lambda *pair: single_kernel(lambda: exact_matmul(*pair))))(a, b)
    assert_allclose(found, a @ b, atol=1e-13)


def test_vector_functions_are_within_a_few_roundings():
    x = np.r_[10.0 ** np.linspace(-300, 300, 400), np.linspace(0, 709.7, 400), np.inf, np.nan]
    x, names = np.r_[x, -x, RNG.normal(size=800)], ("exp", "expm1", "log", "log1p", "tanh")
    found = jax.jit(lambda x: single_kernel(lambda: [getattr(jnp, name)(x) for name in names]))(x)
    with np.errstate(all="ignore"):
        for name, values in zip(names, found, strict=True):
            assert_allclose(values, getattr(np, name)(x), 1e-15, 1e-307, err_msg=name)


@pytest.mark.parametrize("size", [1, 2, 7, 300])
def test_sorting_is_stable_and_puts_nans_last(size):
    values = RNG.choice([-0.0, 0, 1, -2.5, np.inf, -np.inf, np.nan, -np.nan], (3, size, 2))
    check(lambda x: (jnp.argsort(x, axis=0), jnp.sort(x[:, 0] > 0)), values)


def test_incomplete_gamma_and_beta_functions():
    def tails(a, x):
        return special.gammainc(a, x), special.gammaincc(a, x), special.betainc(a, 2.0, x / 30)

    check(tails, *RNG.uniform(0.1, 30, (2, 5, 2)), compare=close(float))


@pytest.mark.parametrize(("largest", "most"), [(1, 6), (3, 6), (1e4, 6), (1e8, 6), (1e4, 5)])
def test_the_symmetric_root_and_its_derivatives(largest, most, monkeypatch):
    monkeypatch.setattr("kalmanjax.linalg.root._MOST_FOR_PRODUCTS", most)
    basis = np.linalg.qr(RNG.normal(size=(6, 6)))[0]
    values = np.array([1, 1, 1, largest**0.5, largest, largest])
    matrix = basis * values @ basis.T
    assert_allclose(symmetric_root(matrix), basis * values**0.5 @ basis.T, atol=1e-15 * 9 * largest)
    # The root of s^2 A is s times that of A.
    slope = jax.jacrev(lambda s: symmetric_root(s**2 * matrix))
    first, second = jax.jit(lambda s: jax.jvp(slope, (s,), (1.0,)))(1.5)
    assert_allclose(first, symmetric_root(matrix), atol=1e-13 * largest)
    assert_allclose(second, 0, atol=1e-13 * largest)


def test_a_batch_is_the_same_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(batch, "_LEAST_WORK_FOR_A_THREAD", 1)

    def sums(threads):
        monkeypatch.setenv("KALMANJAX_THREADS", threads)

        def run(x):
            return single_kernel(lambda: lax.scan(lambda a, b: (a + b,) * 2, 0.0, x)[1])

        return jax.jit(jax.vmap(run))(rows)

    rows = RNG.normal(size=(37, 50))
    for threads in "137":
        assert_allclose(sums(threads), np.cumsum(rows, axis=1), rtol=1e-13)


@pytest.mark.parametrize("method", [kj.EKF(), pytest.param(kj.UKF(), marks=pytest.mark.slow)])
def test_two_orders_of_derivative_of_a_large_filter_equal_those_of_the_covariance_form(method):
    A, H, y = RNG.normal(size=(8, 8)) / 3, RNG.normal(size=(3, 8)), RNG.normal(size=(6, 3))

    def ours(p):
        Q, prior = p[1] * np.arange(8) / 8, kj.Gaussian(np.ones(8), 2.0)
        model = kj.Model(kj.Linear(p[0] * A), kj.Linear(H), Q, p[2], prior)
        return kj.log_likelihood(model, kj.Data(y), method)

    def textbook(p):
        def step(state, values):
            (mean, P), F = state, p[0] * A
            S = H @ P @ H.T + p[2] * np.eye(3)
            K, term = P @ H.T @ jnp.linalg.inv(S), density(values, H @ mean, S)
            mean, P = mean + K @ (values - H @ mean), P - K @ S @ K.T
            return (F @ mean, F @ P @ F.T + p[1] * np.diag(np.arange(8) / 8)), term

        return lax.scan(step, (np.ones(8), 2 * np.eye(8)), y)[1].sum()

    density, p = jax.scipy.stats.multivariate_normal.logpdf, np.array([0.9, 0.5, 0.3])
    found, expected = (
        jax.jit(partial(jax.jvp, jax.grad(f)))((p,), (np.ones(3),)) for f in (ours, textbook)
    )
    assert_allclose(found, expected, rtol=1e-9)
