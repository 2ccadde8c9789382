"""The joint filter equals the same filter on a model that is augmented by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference

WALK = kj.RandomWalk(0.7, 0.05)


def forced_problem():
    """A linear problem whose two parameters enter linearly, and the same with them as states."""
    whole = reference.random_problem(4, states=4, rows=6)
    whole.A[2:], whole.B[2:] = np.eye(4)[2:], 0
    for matrix in (whole.Q, whole.cov):
        matrix[:2, 2:] = matrix[2:, :2] = 0
    blocks = {"A": whole.A[:2], "B": whole.B[:2], "H": whole.H, "D": whole.D}
    model = kj.Model(
        kj.Discrete(_forced_step),
        _forced_output,
        whole.Q[:2, :2],
        whole.R,
        kj.Gaussian(whole.mean[:2], whole.cov[:2, :2]),
        params={"b": whole.mean[2:], **blocks},
    )
    return whole, model, {"b": kj.RandomWalk(whole.cov[2:, 2:], whole.Q[2:, 2:])}


def _forced_step(t, x, u, p):
    return p["A"] @ jnp.concatenate([x, p["b"]]) + p["B"] @ u


def _forced_output(t, x, u, p):
    return p["H"] @ jnp.concatenate([x, p["b"]]) + p["D"] @ u


def assert_splits(est, exact, name, states, tolerance=1e-9):
    std = np.sqrt(np.diagonal(exact.cov, axis1=1, axis2=2))
    rows = len(std)
    assert_allclose(est.mean, exact.mean[:, :states], atol=tolerance)
    assert_allclose(est.cov, exact.cov[:, :states, :states], atol=tolerance)
    assert_allclose(est.params[name].mean.reshape(rows, -1), exact.mean[:, states:], atol=tolerance)
    assert_allclose(est.params[name].std.reshape(rows, -1), std[:, states:], atol=tolerance)
    assert_allclose(est.log_likelihood, exact.log_likelihood, atol=tolerance)


def test_filter_and_smoother_equal_dense_conditioning():
    whole, model, track = forced_problem()
    est = kj.filter(model, whole.data(), kj.Joint(kj.EKF(), track))
    assert_splits(est, reference.filtered(whole), "b", 2)
    est = kj.smooth(model, whole.data(), kj.Joint(kj.UKF(), track))
    assert_splits(est, reference.smoothed(whole), "b", 2)
    lower, upper = est.params["b"].interval(0.95)
    assert_allclose(upper - lower, 2 * 1.959963985 * est.params["b"].std)


def growth_model(**changes):
    model = kj.Model(
        kj.Discrete(_grow), kj.Linear(1.0), 0.0, 0.01, kj.Gaussian(1.0, 0.1), params={"a": 0.8}
    )
    return model.replace(**changes)


def _grow(t, x, u, p):
    return p["a"] * x


GROWTH = kj.Data(1.1 ** np.arange(12))


def test_a_constant_is_learnt_unless_its_first_variance_is_zero():
    def final(variance):
        method = kj.Joint(kj.EKF(), {"a": kj.RandomWalk(variance, 0)})
        return kj.filter(growth_model(), GROWTH, method).params["a"].mean

    means = jax.vmap(final)(jnp.array([0.0, 0.5]))
    assert np.all(means[0] == 0.8)
    assert abs(means[1, -1] - 1.1) < 0.01


@pytest.mark.slow
def test_the_gradient_by_the_walk_matches_dense_conditioning():
    whole, model, track = forced_problem()
    method = kj.Joint(kj.EKF(), track)
    assert list(method.tunables()) == ["b.Q", "b.variance"]
    slopes = jax.grad(lambda v: kj.log_likelihood(model, whole.data(), method.with_tunables(v)))(
        method.tunables()
    )
    exact = jax.jit(jax.grad(lambda v: reference.dense_log_likelihood(whole._replace(**v))))(
        {"Q": whole.Q, "cov": whole.cov}
    )
    for ours, theirs in (("b.Q", "Q"), ("b.variance", "cov")):
        assert_allclose(slopes[ours], (exact[theirs] + exact[theirs].T)[2:, 2:] / 2, atol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("noise", ["rate", "step"])
def test_an_ode_with_a_jump_a_bound_a_log_state_and_dependent_noise_and_prior(noise):
    def ode(f, jump):
        return kj.ODE(f, kj.RK4(), steps=2, noise=noise, jump=jump)

    model = kj.Model(
        ode(lambda t, x, u, p: -p["k"] * x, lambda t, x, u, p: x + p["k"] * u),
        lambda t, x, u, p: x * p["k"],
        lambda t, x, u, p: 0.01 * p["k"],
        lambda t, x, u, p: 0.1 * p["k"] ** 2,
        lambda p: kj.Gaussian(2 * p["k"] ** 3, 0.2),
        params={"k": kj.Param(0.5, lower=0)},
        log_states=("x0",),
    )
    by_hand = kj.Model(
        ode(
            lambda t, z, u, p: jnp.array([-jnp.exp(z[1]), 0]),
            lambda t, z, u, p: z.at[0].set(jnp.log(jnp.exp(z[0]) + jnp.exp(z[1]) * u[0])),
        ),
        lambda t, z, u, p: jnp.exp(z[0] + z[1]),
        lambda t, z, u, p: jnp.array([0.01 * jnp.exp(z[1]), 0.05]),
        lambda t, z, u, p: 0.1 * jnp.exp(2 * z[1]),
        kj.Gaussian(np.log([0.25, 0.5]), 0.7 * np.outer([3, 1], [3, 1]) + np.diag([0.2, 0])),
    )
    data = kj.Data([0.2, 0.5, np.nan, 0.4], t=[0, 0.3, 0.3, 1.5], u=[1, 0, 0.5, 0])
    est, exact = kj.filter(model, data, kj.Joint(kj.EKF(), {"k": WALK})), kj.filter(by_hand, data)
    k = est.params["k"]
    assert_allclose(np.column_stack([est.mean, k.mean]), np.exp(exact.mean))
    assert_allclose(np.column_stack([est.std, k.std]), np.exp(exact.mean) * exact.std)
    assert_allclose(k.interval(0.9), np.exp(exact.interval(0.9))[..., 1])
    assert_allclose(est.log_likelihood, exact.log_likelihood)


def test_non_additive_noise_and_an_angle():
    def turn(t, x, u, p, w):
        return (x + p["rate"] * (1 + w[0]) + w[1]) % 360

    def both(t, z, u, p, w):
        return jnp.concatenate([turn(t, z[:1], u, {"rate": z[1]}, w), z[1:] + w[2]])

    def model(f, Q, prior, **options):
        return kj.Model(
            kj.Discrete(kj.NonAdditive(f)),
            lambda t, x, u, p: x[0],
            Q,
            4.0,
            prior,
            outputs=("seen",),
            periodic={"x0": 360, "seen": 360},
            **options,
        )

    data = kj.Data([350.0, 358, 7, 14])
    ours = model(turn, [0.01, 1], kj.Gaussian(349, 4), params={"rate": 7})
    exact = kj.filter(model(both, [0.01, 1, 0.05], kj.Gaussian([349, 7], [4, 0.7])), data)
    assert_splits(kj.filter(ours, data, kj.Joint(kj.EKF(), {"rate": WALK})), exact, "rate", 1)
    assert exact.mean[-1, 0] > 360


def test_the_weights_of_a_network_with_a_diffuse_start_are_least_squares():
    rng = np.random.default_rng(0)
    u, y = rng.normal(size=(12, 2)), rng.normal(size=12)
    network = eqx.nn.MLP(2, 1, 1, 0, key=jax.random.key(0))
    model = kj.Model(
        kj.Linear(1.0),
        lambda t, x, u, p: p["net"](u),
        0.0,
        1.0,
        kj.Gaussian(0, 1),
        params={"net": network},
    )
    est = kj.filter(model, kj.Data(y, u=u), kj.Joint(kj.EKF(), {"net": kj.RandomWalk(np.inf)}))
    layer = est.params["net"].mean.layers[0]
    exact = np.linalg.lstsq(np.column_stack([u, np.ones(12)]), y)[0]
    assert_allclose(np.append(layer.weight[-1], layer.bias[-1]), exact)
    assert est.params["net"].interval()[0].layers[0].weight.shape == (12, 1, 2)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: kj.RandomWalk(-1), ValueError, "variance"),
        (lambda: kj.RandomWalk(1, np.inf), ValueError, "Q must be finite"),
        (lambda: kj.Joint(kj.EKF, {"a": WALK}), TypeError, "estimator"),
        (lambda: kj.Joint(kj.EKF(), ["a"]), TypeError, "RandomWalk"),
        (lambda: kj.Joint(kj.EKF(), {}), ValueError, "at least one"),
        (lambda: kj.Joint(kj.EKF(), {"aa": WALK}), ValueError, "Did you mean 'a'"),
        (lambda: kj.Joint(kj.EKF(), {"a": kj.RandomWalk([1, 1])}), ValueError, "params..a"),
        (lambda: kj.Joint(kj.KF(), {"a": WALK}), TypeError, "kj.EKF"),
        (lambda: kj.Joint(kj.EKF(), {"a": WALK}).with_tunables({"Q": 1}), ValueError, "a.Q"),
    ],
)
def test_bad_arguments(build, error, words):
    with pytest.raises(error, match=words):
        kj.filter(growth_model(), GROWTH, build())


def test_a_start_on_a_bound_is_refused():
    model = growth_model(params={"a": kj.Param(0.0, lower=0)})
    with pytest.raises(ValueError, match="on its bound"):
        kj.filter(model, GROWTH, kj.Joint(kj.EKF(), {"a": WALK}))
