"""The triangular form and its derivatives must give back those of the matrix that it stands for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.linalg import Diagonal, Factor, condition, dense, exact_matmul, triangularise
from kalmanjax.linalg.conditioning import condition_triangle


def family(size, singular):
    """Factors that move with a scalar. If `singular`, rows repeat and weights vanish at zero."""
    rng = np.random.default_rng(size)
    columns, turn = rng.normal(size=(2, size, size + 3))
    weights, growth = rng.uniform(1, 2, size=(2, size + 3))
    if singular:
        weights[size - 1 :], columns[1, : size - 1] = 0, 3 * columns[0, : size - 1]
    return lambda s: Factor(columns + jnp.sin(s) * turn, weights + growth * jnp.expm1(s))


def derivatives(function, orders):
    """At zero, in forward mode."""
    if orders == 0:
        return [function(0.0)]
    pairs = derivatives(lambda s: jax.jvp(function, (s,), (1.0,)), orders - 1)
    return [pairs[0][0], *(pair[1] for pair in pairs)]


@pytest.mark.parametrize(
    ("size", "singular", "orders"), [(3, False, 3), (4, True, 2), (30, True, 2)]
)
def test_derivatives_are_those_of_the_product(size, singular, orders):
    given = family(size, singular)

    def product(s):
        return given(s).columns * given(s).weights @ given(s).columns.T

    def twice(s):
        once = triangularise(given(s))
        return dense(triangularise(once.with_columns(once.columns[::-1])))[::-1, ::-1]

    ours, exact = (jax.jit(lambda f=f: derivatives(f, orders))() for f in (twice, product))
    assert_allclose(ours, exact, atol=1e-8 * size)
    assert_allclose(jax.jit(jax.grad(lambda s: twice(s).sum()))(0.0), exact[1].sum(), rtol=1e-9)


@pytest.mark.parametrize(("size", "double"), [(2, True), (23, True), (23, False), (110, True)])
def test_the_vectorised_routines_equal_the_ordinary_ones(size, double):
    def results(s):
        factor = family(size, singular=True)(s)
        repeated = factor.columns[:2, : size - 1]
        cancelled = exact_matmul(jnp.tile(jnp.array([1, -1 / 3]), (300, 1)), repeated)
        return triangularise(factor), cancelled, exact_matmul(factor.columns, factor.columns.T)

    with jax.enable_x64(double):
        fast = jax.jit(jax.vmap(results))(jnp.array([0.0, 0.5]))
        with kj.fast_path(False):
            ordinary = jax.jit(jax.vmap(results))(jnp.array([0.0, 0.5]))
    assert fast[0].weights[0, 1] == 0 and not fast[1][0].any()
    for ours, theirs in zip(*map(jax.tree.leaves, (fast, ordinary)), strict=True):
        assert_allclose(ours, theirs, atol=1e-9 if double else 2e-3)


@pytest.mark.parametrize("fast", [True, False])
@pytest.mark.parametrize(("size", "outputs"), [(4, 6), (21, 16)])
def test_serial_conditioning_equals_the_general_one(size, outputs, fast):
    """With a known state, a missing output, and an exact sensor that is there twice."""
    rng = np.random.default_rng(size)
    response, noise = rng.normal(size=(outputs, size)), rng.uniform(1, 2, outputs)
    response[1], response[4], noise[[1, 2, 4]] = 0, 3 * response[2], 0

    def both(s):
        cov = triangularise(family(size, singular=True)(s))
        arguments = cov, exact_matmul(jnp.array(response), cov.columns), Diagonal(noise * (1 + s))
        floors = jnp.where(noise == 0, 1e-22, 0)
        return condition_triangle(*arguments, floors), condition(*arguments, floors)

    with kj.fast_path(fast):
        ours, general = jax.jit(jax.vmap(both))(jnp.array([0.0, 0.5]))
    assert not ours.output.weights[:, [1, 4]].any()
    assert (ours.rest.weights == 0).sum(1).tolist() == [2, 1]
    for mine, theirs in zip(*map(jax.tree.leaves, (ours, general)), strict=True):
        assert_allclose(mine, theirs, atol=1e-9)
