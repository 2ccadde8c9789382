"""The marginal likelihood against closed forms and plain numerical integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import kalmanjax as kj
from kalmanjax.learning.population import modes

KNOWN = kj.Gaussian([0.0], 0.0)
TIMES = [np.array([0.0, 1, 2, 4]), np.array([0.5, 3]), np.array([1.0]), np.array([0.0, 2, 5])]
NOISE = np.random.default_rng(1).normal(size=(4, 4))
LINES = [kj.Data(1 + 0.5 * t + e[: len(t)], t) for t, e in zip(TIMES, NOISE, strict=True)]


def line(t, x, u, p):
    return p["a"] + p["b"] * t + x


def wandering(v):
    """A line, plus Brownian motion from the first row."""
    return kj.Model(kj.ODE(kj.Linear(0.0)), line, v[2], v[3], KNOWN, {"a": v[0], "b": v[1]})


def between_of(v):
    return jnp.array([[v[4], v[5]], [v[5], v[6]]])


def exact(v):
    total = 0.0
    for data in LINES:
        t, design = data.t, np.column_stack([data.t**0, data.t])
        cov = design @ between_of(v) @ design.T + v[2] * (np.minimum.outer(t, t) - t[0])
        cov += v[3] * np.eye(len(t))
        total += jax.scipy.stats.multivariate_normal.logpdf(data.y[:, 0], design @ v[:2], cov)
    return total


def marginal(v, method=None, **how):
    return kj.log_likelihood(wandering(v), LINES, method, random={("a", "b"): between_of(v)}, **how)


AT = jnp.array([0.5, 0.8, 0.3, 0.6, 1.5, -0.4, 0.7])


@pytest.mark.thorough
@pytest.mark.parametrize("approximation", ["foce", "laplace", "quadrature"])
def test_a_linear_model_with_process_noise_is_exact_with_its_gradient(approximation):
    found = jax.jit(jax.value_and_grad(lambda v: marginal(v, approximation=approximation, nodes=3)))
    # The second has no variance of the slope, where the gradient must say what one would gain.
    for at in (AT, AT.at[5:].set(0)):
        value, gradient = found(at)
        np.testing.assert_allclose(value, exact(at), rtol=1e-8)
        np.testing.assert_allclose(gradient, jax.grad(exact)(at), rtol=1e-5)


@pytest.mark.thorough
def test_second_derivatives_are_exact():
    def along(function):
        return jax.hessian(lambda w: function(AT.at[jnp.array([0, 3, 4])].set(w)))(jnp.ones(3))

    np.testing.assert_allclose(along(marginal), along(exact), rtol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kj.UKF(), kj.CKF(), kj.EKF(iterations=2)], ids=repr)
def test_other_gaussian_filters(method):
    np.testing.assert_allclose(marginal(AT, method), exact(AT), rtol=1e-9)


@pytest.mark.thorough
def test_chunks_and_the_ordinary_path_change_nothing(monkeypatch):
    monkeypatch.setitem(modes._RUNS_AT_ONCE, "cpu", 7)
    with kj.fast_path(False):
        value, gradient = jax.value_and_grad(marginal)(AT)
    np.testing.assert_allclose(value, exact(AT), rtol=1e-10)
    np.testing.assert_allclose(gradient, jax.grad(exact)(AT), rtol=1e-7)


def test_a_list_without_effects_is_a_sum():
    np.testing.assert_allclose(kj.log_likelihood(wandering(AT), LINES), exact(AT.at[4:].set(0)))


def test_a_failure_is_minus_infinity_with_no_gradient():
    found = jax.jit(jax.value_and_grad(marginal))
    for at in (AT.at[3].set(-1), AT.at[5].set(9)):
        value, gradient = found(at)
        assert value == -np.inf
        assert not gradient.any()


def falling(t, x, u, p):
    return 10 * jnp.exp(-p["k"] * t)


def proportional(t, x, u, p):
    return 0.05 * falling(t, x, u, p) ** 2


def curve(**changes):
    parts = kj.Linear(1.0), falling, 0.0, proportional, KNOWN, {"k": kj.Param(0.4, lower=0)}
    return kj.Model(*parts).replace(**changes)


T = np.array([1.0, 2.0, 6.0])


def by_hand(density, k=0.4, variance=0.2, information=None):
    """Laplace's approximation, with the Hessian or with `information`, and the integral."""

    def mean(eta):
        return 10 * np.exp(-k * np.exp(eta) * T)

    def joint(eta):
        return np.sum(density(mean(eta))) + stats.norm.logpdf(eta, 0, variance**0.5)

    top = optimize.brentq(lambda x: joint(x + 1e-4) - joint(x - 1e-4), -2, 1.5, xtol=1e-13)
    bend = -(joint(top + 1e-3) - 2 * joint(top) + joint(top - 1e-3)) / 1e-6
    if information is not None:
        bend = information(top, mean) + 1 / variance
    whole = integrate.quad(lambda eta: np.exp(joint(eta)), -3, 2, points=[top], epsabs=0)[0]
    return joint(top) + np.log(2 * np.pi / bend) / 2, np.log(whole)


def fisher(eta, mean, rows=slice(None)):
    log_slope = (np.log(mean(eta + 1e-5)) - np.log(mean(eta - 1e-5)))[rows] / 2e-5
    return np.sum(log_slope**2 * (1 / 0.05 + 2))


def test_foce_with_interaction_and_its_gradient():
    y = np.array([5.0, 3.0, 0.4])

    def expected(k, variance):
        return by_hand(lambda m: stats.norm.logpdf(y, m, 0.05**0.5 * m), k, variance, fisher)[0]

    def found(k, variance):
        return kj.log_likelihood(curve(params={"k": k}), kj.Data(y, T), random={"k": variance})

    value, slopes = jax.value_and_grad(found, (0, 1))(0.4, 0.2)
    np.testing.assert_allclose(value, expected(0.4, 0.2), rtol=1e-7)
    changes = (
        expected(0.401, 0.2) - expected(0.399, 0.2),
        expected(0.4, 0.201) - expected(0.4, 0.199),
    )
    np.testing.assert_allclose(slopes, np.array(changes) / 0.002, rtol=1e-4)


@pytest.mark.thorough
def test_counts():
    y, model = np.array([4.0, 6.0, 0.0]), curve(family=kj.Poisson(), R=None)
    laplace, whole = by_hand(lambda m: stats.poisson.logpmf(y, m))
    for approximation, expected in (("foce", laplace), ("laplace", laplace), ("quadrature", whole)):
        how = {"random": {"k": 0.2}, "approximation": approximation, "nodes": 31}
        np.testing.assert_allclose(kj.log_likelihood(model, kj.Data(y, T), **how), expected, 1e-6)


@pytest.mark.thorough
def test_censored_values_add_their_own_curvature_to_the_information_of_the_rest():
    y = np.array([5.0, 3.0, 0.5])
    data = kj.Data(y, T, censored=[0, 0, -1])

    def density(m):
        z = (y - m) / (0.05**0.5 * m)
        return np.r_[stats.norm.logpdf(y, m, 0.05**0.5 * m)[:2], stats.norm.logcdf(z[2])]

    def information(eta, mean):
        tails = [density(mean(eta + step))[2] for step in (-1e-4, 0, 1e-4)]
        return fisher(eta, mean, slice(2)) - np.diff(tails, 2)[0] / 1e-8

    foce, whole = by_hand(density, information=information)
    np.testing.assert_allclose(kj.log_likelihood(curve(), data, random={"k": 0.2}), foce, 1e-6)
    found = kj.log_likelihood(
        curve(), data, random={"k": 0.2}, approximation="quadrature", nodes=61
    )
    np.testing.assert_allclose(found, whole, rtol=1e-5)


def lagged(v):
    ode = kj.ODE(kj.Linear([[-1.0, 0], [1, 0]]))
    parts = ode, kj.Linear([0.0, 1.0]), 0.0, v[2], kj.Gaussian([0.0, 0.0], 0.0), {"lag": v[0]}
    return kj.Model(*parts, routes={"x0": kj.Route(lag="lag")})


@pytest.mark.thorough
def test_a_mode_that_a_sample_holds_a_lag_at_has_the_right_gradient():
    # The second sample asks for a lag below 1, and the first, which is negative, for none such.
    data = kj.Data([-0.6, 0.7], [1.0, 2.0], doses=kj.Doses(0.0, 1.0, "x0"))
    found = jax.jit(
        jax.value_and_grad(lambda v: kj.log_likelihood(lagged(v), data, random={"lag": v[1]}))
    )

    def expected(v):
        rises = -jnp.expm1(-jnp.array([0.0, 1.0]))
        height = jnp.sum(jax.scipy.stats.norm.logpdf(data.y[:, 0], rises, v[2] ** 0.5))
        information = (1 + jnp.exp(-2.0)) / v[2]
        return height - (1 - v[0]) ** 2 / v[1] / 2 - jnp.log1p(v[1] * information) / 2

    at = jnp.array([0.7, 0.09, 0.04])
    value, gradient = found(at)
    np.testing.assert_allclose(value, expected(at), atol=5e-3)
    np.testing.assert_allclose(gradient, jax.grad(expected)(at), rtol=1e-2)


def two_outputs(t, x, u, p):
    return p["m"] * jnp.array([1.0, 2.0])


def test_a_vector_of_effects_behind_correlated_outputs_with_gaps():
    R, between = np.array([[1.0, 0.4], [0.4, 0.5]]), np.array([[2.0, 0.5], [0.5, 1.0]])
    model = kj.Model(kj.Linear(1.0), two_outputs, 0.0, R, KNOWN, {"m": [1.0, -1.0]})
    y = np.array([[2.0, -1.0], [np.nan, 0.5], [1.5, -2.0]])
    design, seen = np.tile(np.diag([1.0, 2.0]), (3, 1)), ~np.isnan(y.ravel())
    cov = (design @ between @ design.T + np.kron(np.eye(3), R))[seen][:, seen]
    expected = stats.multivariate_normal.logpdf(y.ravel()[seen], (design @ [1, -1])[seen], cov)
    np.testing.assert_allclose(
        kj.log_likelihood(model, [kj.Data(y)], random={"m": between}), expected
    )


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"random": {"c": 1.0}}, "random names 'c'"),
        ({"random": ["a"]}, "dict of variances"),
        ({"random": {"a": -1.0}}, r"random\['a'\]"),
        ({"random": {"R": 1.0}}, "function that reads a parameter"),
        ({"random": {("a", "b"): np.eye(3)}}, r"shape \(2, 2\)"),
        ({"random": {("a", "b"): [[1, 2], [2, 1]]}}, r"random\[\('a', 'b'\)\]"),
        ({"random": {"a": 1.0, ("a", "b"): 1.0}}, "'a' twice"),
        ({"approximation": "saem"}, "approximation must be one of"),
        ({"approximation": "quadrature", "nodes": 101}, "at most 100 nodes"),
        ({"held": ["b"]}, "held names 'b'"),
        ({"per_series": ["a"]}, "both in random and in per_series"),
        ({"method": kj.EnKF(20), "key": jax.random.key(0)}, "use a Gaussian filter"),
        ({"random": None, "held": ["a"]}, "leave it out of free="),
        ({"data": [kj.Data([1.0], params={"a": 1.0})]}, "known value"),
    ],
)
def test_mistakes(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kj.fit(wandering(AT), **{"data": LINES, "random": {"a": 1.0}} | given)


def test_too_large_a_grid_is_refused():
    model = kj.Model(kj.Linear(1.0), falling, 0.0, 1.0, KNOWN, {"k": np.ones(6)})
    with pytest.raises(ValueError, match="531,441 points"):
        kj.log_likelihood(model, LINES, random={"k": 1.0}, approximation="quadrature")
