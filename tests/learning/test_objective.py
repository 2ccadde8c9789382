"""The objective is pure, and is what `fit` minimises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import kalmanjax as kj


def shrink(t, x, u, p):
    return p["kept"] * x + p["inflow"]


def whole(t, x, u, p):
    return x


KEPT = kj.Param(0.5, lower=0, upper=1, prior=kj.Gaussian(0.6, 0.04))
MODEL = kj.Model(
    kj.Discrete(shrink), whole, 0.5, 0.3, kj.Gaussian(0.0, 1.0), {"kept": KEPT, "inflow": 0.2}
)
TRUTH = MODEL.replace(Q=1.0, R=0.2, params={"kept": 0.8, "inflow": -1.0})
SERIES = [kj.simulate(TRUTH, np.arange(80), key=jax.random.key(i))[1] for i in range(3)]


def dense_loss(y, kept, inflow, Q, R):
    """From the joint Gaussian of all the rows."""
    rows = np.arange(len(y))
    reach = np.tril(kept ** np.abs(rows[:, None] - rows[None]))
    cov = reach @ np.diag(np.where(rows, Q, 1)) @ reach.T + R * np.eye(len(y))
    fit = stats.multivariate_normal(reach @ np.where(rows, inflow, 0), cov).logpdf(y)
    return -fit - stats.norm(0.6, 0.2).logpdf(kept)


def natural(z):
    return 1 / (1 + np.exp(-z[0])), z[1], np.exp(z[2]), np.exp(z[3])


def test_value_gradient_and_scale():
    o, z, y = kj.objective(MODEL, SERIES[0]), np.array([0.7, -0.4, 0.1, -1.0]), SERIES[0].y[:, 0]
    assert o.names == ("kept", "inflow", "Q", "R")
    assert_allclose(natural(o.start), [0.5, 0.2, 0.5, 0.3])
    value, gradient = jax.jit(jax.value_and_grad(o))(z)
    assert_allclose(value, dense_loss(y, *natural(z)), rtol=1e-11)
    ends = [[dense_loss(y, *natural(z + s * d)) for d in np.eye(4)] for s in (1e-5, -1e-5)]
    assert_allclose(gradient, np.subtract(*ends) / 2e-5, rtol=1e-6)
    model = jax.jit(o.model)(z)
    assert_allclose([*model.params.values(), model.Q, model.R], natural(z))
    kept, _, Q, R = natural(z)
    assert_allclose(o.log_jacobian(z), np.log(kept * (1 - kept) * Q * R))


@pytest.mark.thorough
def test_the_jacobian_of_a_full_covariance():
    Q = np.array([[1.0, 0.3, 0.1], [0.3, 2.0, -0.4], [0.1, -0.4, 0.5]])
    model = kj.Model(kj.Linear(0.5), kj.Linear(1.0), Q, [1, 0, 2], kj.Gaussian(np.zeros(3), 1.0))
    o = kj.objective(model, kj.Data(np.ones((4, 3))))
    assert len(o.names) == 8 and "R[1]" not in o.names
    assert_allclose(o.model(o.start).Q, Q)

    def values(z):
        return jnp.append(o.model(z).Q[np.tril_indices(3)], o.model(z).R[::2])

    z = o.start + np.linspace(-1, 1, 8)
    assert_allclose(o.log_jacobian(z), np.linalg.slogdet(jax.jacfwd(values)(z))[1])


@pytest.mark.thorough
def test_a_batch_of_searches_ends_where_fit_does():
    def search(y):
        o = kj.objective(MODEL, kj.Data(y))
        z, converged = o.minimise()
        return z, converged, o(z)

    ends, converged, losses = jax.jit(jax.vmap(search))(jnp.stack([one.y for one in SERIES]))
    assert converged.all()
    for data, z, loss in zip(SERIES, ends, losses, strict=True):
        fit = kj.fit(MODEL, data)
        assert_allclose(loss, -fit.log_likelihood - fit.log_prior, atol=2e-5)
        assert_allclose(natural(z), list(fit.values.values()), atol=2e-3)


def test_values_of_each_series():
    o = kj.objective(MODEL, [SERIES[0], SERIES[1][:50]], free=["Q"], per_series=["inflow"])
    assert o.names == ("Q", "inflow@0", "inflow@1")
    z = np.array([0.2, -1.0, -0.5])
    first = dense_loss(SERIES[0].y[:, 0], 0.5, -1.0, np.exp(0.2), 0.3)
    second = dense_loss(SERIES[1].y[:50, 0], 0.5, -0.5, np.exp(0.2), 0.3)
    # `kept` is not free, so its prior is no part of the loss.
    expected = first + second + 2 * stats.norm(0.6, 0.2).logpdf(0.5)
    assert_allclose(jax.jit(lambda o, z: o(z))(o, z), expected, rtol=1e-11)
    assert o.model(z, series=1).params["inflow"] == -0.5


@pytest.mark.thorough
def test_a_failure_is_a_wall_and_no_minimum():
    o = kj.objective(MODEL.replace(Q=0.0, R=0.0), SERIES[0], free=["inflow"])
    value, gradient = jax.value_and_grad(o)(o.start)
    assert value == np.inf and gradient == 0 and not o.minimise()[1]


@pytest.mark.slow
def test_hard_searches():
    nile = kj.catalog.local_level().replace(Q=1.0, R=1.0), kj.catalog.nile_data()
    # The likelihood of a constant series grows without end as R falls.
    endless = kj.objective(MODEL.replace(Q=0.0), kj.Data(np.full(9, 0.4)), free=["R"])
    for problem in (nile, (kj.catalog.predator_prey(), kj.catalog.pelts_data())):
        o, fit = kj.objective(*problem), kj.fit(*problem)
        z, converged = o.minimise()
        assert converged and abs(o(z) + fit.log_likelihood) < 1e-4
    assert not endless.minimise()[1]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: kj.objective(MODEL, SERIES[0])(np.zeros(3)), "must be like start"),
        (lambda: kj.objective(MODEL, SERIES[0], free=["kep"]), "Did you mean 'kept'"),
        (lambda: kj.objective(MODEL, SERIES[0], kj.HInfinity(9.0)), "has no likelihood"),
        (lambda: kj.objective(MODEL, SERIES, per_series=["Q"]).model(np.ones(6), 3), "3 series"),
        (lambda: jax.jit(lambda m: kj.objective(m, SERIES[0]).start)(MODEL), "plain values"),
    ],
)
def test_mistakes(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


@pytest.mark.slow
def test_a_large_batch_gives_each_run_its_own_search():
    """Some variances end at zero, which takes more tries, and one run fails."""
    model = kj.catalog.local_level().replace(Q=0.1, R=1.0, prior=kj.Gaussian(0.0, 1.0))
    steps, noise = np.random.default_rng(0).normal(size=(2, 70, 30))
    y = 0.15 * steps.cumsum(axis=1) + noise
    y[3, 5] = np.inf

    def search(y):
        o = kj.objective(model, kj.Data(y))
        z, converged = o.minimise()
        return o(z), converged

    losses, converged = jax.jit(jax.vmap(search))(y)
    fits = [kj.fit(model, kj.Data(one)) for one in np.delete(y, 3, axis=0)]
    assert 5 < sum(bool(fit.at_bound) for fit in fits) < 60
    assert np.flatnonzero(~converged).tolist() == [3]
    assert_allclose(np.delete(losses, 3), [-fit.log_likelihood for fit in fits], atol=1e-7)
