"""Stiff models with default settings, against SciPy and exact discretisation."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import kalmanjax as kj
from benchmarks.speed import stiff

from .small import KEY, at_end, empty, model_of, path

slow = pytest.mark.slow


def robertson(t, x, k):
    return stiff.robertson(0).field(t, x, k, jnp)


def hires(t, x, k):
    a, b, c, d, e, f, g, h = x
    return jnp.stack(
        [
            -k[0] * a + 0.43 * b + 8.32 * c + 0.0007,
            k[0] * a - 8.75 * b,
            -10.03 * c + 0.43 * d + 0.035 * e,
            8.32 * b + k[0] * c - 1.12 * d,
            -1.745 * e + 0.43 * f + 0.43 * g,
            -k[1] * f * h + 0.69 * d + k[0] * e - 0.43 * f + 0.69 * g,
            k[1] * f * h - 1.81 * g,
            -k[1] * f * h + 1.81 * g,
        ]
    )


def oregonator(t, x, k):
    a, b, c = x
    return jnp.stack(
        [k[0] * (b + a * (1 - 8.375e-6 * a - b)), (c - (1 + a) * b) / k[0], k[1] * (a - c)]
    )


def van_der_pol(t, x, k):
    return jnp.stack([x[1], k[0] * (1 - x[0] ** 2) * x[1] - x[0]])


CLASSICS = {
    "Robertson": (robertson, [1.0, 0, 0], [0.04, 3e7, 1e4], [0, 40, 4e5]),
    "HIRES": (hires, [1.0, 0, 0, 0, 0, 0, 0, 0.0057], [1.71, 280.0], [0, 5, 321.8122]),
    "Oregonator": (oregonator, [1.0, 2, 3], [77.27, 0.161], [0, 100, 360]),
    "Van der Pol": (van_der_pol, [2.0, 0], [1000.0], [0, 500, 2000]),
}


def by_scipy(field, start, t, atol=1e-13):
    field, jacobian = jax.jit(field), jax.jit(jax.jacfwd(field, 1))
    settings = {"method": "LSODA", "rtol": 1e-12, "atol": atol, "jac": jacobian}
    return solve_ivp(field, (t[0], t[-1]), start, t_eval=t, **settings).y.T


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x == "Robertson" else slow) for x in CLASSICS]
)
def test_the_classic_problems_and_their_gradients(name):
    f, x0, k, t = CLASSICS[name]
    n, k = len(x0), np.array(k)

    def with_sensitivities(t, z):
        x, by_logs = z[:n], z[n:].reshape(-1, n)
        along = jax.vmap(lambda *by: jax.jvp(lambda *at: f(t, *at), (x, k), by)[1])
        return jnp.concatenate([f(t, x, k), along(by_logs, np.diag(k)).ravel()])

    exact = by_scipy(with_sensitivities, np.pad(x0, (0, n * len(k))), t, 1e-16)
    # Within a jump, the oscillator's derivatives are a million times what is left of them after it.
    rtol = 1e-9 if name == "Van der Pol" else None
    model = model_of(lambda t, x, u, p: f(t, x, p["k"]), x0, params={"k": k}, rtol=rtol)
    assert_allclose(path(model, t).mean, exact[:, :n], rtol=1e-5)
    # The likelihood follows the mean alone. This one's gradient is that of the sum of logarithms.
    last, data = exact[-1, :n], empty(model, t)
    data = kj.Data(np.vstack([data.y[:-1], 2 * last]), data.t)
    model = model.replace(R=last**2)
    slope = jax.grad(lambda k: kj.log_likelihood(model.replace(params={"k": k}), data))(k)
    expected = exact[-1, n:].reshape(-1, n) @ (1 / last)
    assert_allclose(slope * k, expected, atol=1e-4 * np.abs(expected).max())


def test_boehm_at_its_published_fit(measurements):
    table = measurements / "petab/benchmark/Boehm_JProteomeRes2014"
    y = np.loadtxt(next(table.glob("measurementData*")), skiprows=1, usecols=3, delimiter="\t")
    problem = stiff.boehm(0)
    model = kj.Model(
        kj.ODE(lambda t, x, u, p: problem.field(t, x, problem.theta, jnp)),
        lambda t, x, u, p: problem.observe(x, jnp),
        0.0,
        problem.R,
        kj.Gaussian(problem.mean, 0.0),
    )
    data = kj.Data(y.reshape(3, -1).T, problem.times)
    assert_allclose(kj.log_likelihood(model, data), -138.221997, atol=2e-6)


A = np.array([[-1.0, 2e2, 0.0], [0.3, -1e3, 5e2], [1e5, 0.0, -1e6]])
Q = np.array([0.5, 30.0, 1e4])


def stiff_linear(**settings):
    return model_of(lambda t, x, u, p: A @ x, [1.0, -2, 3], [1.0, 0.1, 0], Q, **settings)


def exactly(gap, mean, cov):
    steady, F = solve_continuous_lyapunov(A, -np.diag(Q)), expm(A * gap)
    return F @ mean, steady + F @ (cov - steady) @ F.T


@pytest.mark.parametrize(
    ("solver", "method"),
    [
        (None, kj.EKF()),
        pytest.param(None, kj.UKF(), marks=slow),
        pytest.param(None, kj.EKF(order=2), marks=slow),
        pytest.param(kj.Rosenbrock(), kj.EKF(), marks=slow),
    ],
)
def test_process_noise_equals_the_exact_discretisation(solver, method, both_paths):
    t = [0, 1e-4, 0.3, 5]
    estimate = path(stiff_linear(solver=solver), t, method)
    for i, gap in enumerate(t):
        mean, cov = exactly(gap, np.array([1.0, -2, 3]), np.diag([1.0, 0.1, 0]))
        std = np.sqrt(np.diag(cov)) + 1e-9
        assert_allclose(estimate.mean[i] / std, mean / std, atol=1e-6)
        assert_allclose(*(x / np.outer(std, std) for x in (estimate.cov[i], cov)), atol=1e-6)


def test_no_implicit_solver_factorises_more_than_the_state():
    for solver in (None, diffrax.Kvaerno5()):
        model = stiff_linear(solver=solver)
        program = str(jax.make_jaxpr(lambda m=model: path(m, [0, 1]).cov)())
        assert "f64[21]" in program
        assert "21,21]" not in program


@pytest.mark.thorough
def test_the_covariance_of_a_nonlinear_model_and_its_gradient():
    def f(t, x, k):
        return jnp.stack([jnp.sin(3 * t) - x[0] * x[1], k * (1 + x[0] ** 2) * (x[0] - x[1] ** 3)])

    def riccati(t, z, k):
        J, P = jax.jacfwd(f, 1)(t, z[:2], k), z[2:].reshape(2, 2)
        return jnp.r_[f(t, z[:2], k), (J @ P + P @ J.T + jnp.diag(jnp.r_[0.1, 50])).ravel()]

    def reference(k):
        return by_scipy(lambda t, z: riccati(t, z, k), [2, 1, 0.01, 0, 0, 0.01], [0, 0.7])[-1, 2:]

    field = lambda t, x, u, p: f(t, x, p["k"])  # noqa: E731
    model = model_of(field, [2.0, 1], 0.01, [0.1, 50], params={"k": 1e4})
    cov = at_end(model, [0, 0.2, 0.7])
    assert_allclose(cov({"k": 1e4})[1].ravel(), reference(1e4), rtol=1e-5)
    slope = jax.grad(lambda k: cov({"k": k})[1][1, 1])(1e4)
    assert_allclose(slope, (reference(1.001e4) - reference(0.999e4))[3] / 20, rtol=1e-4)


@slow
def test_draws_have_the_exact_moments():
    model, keys = stiff_linear(), jax.random.split(KEY, 2000)
    ends = jax.vmap(lambda key: kj.simulate(model, np.array([0, 0.3]), key=key)[0][-1])(keys)
    mean, cov = exactly(0.3, np.array([1.0, -2, 3]), np.diag([1.0, 0.1, 0]))
    assert np.all(np.abs(ends.mean(0) - mean) < 4 * np.sqrt(np.diag(cov) / len(keys)))
    assert_allclose(ends.var(0), np.diag(cov), rtol=4 * np.sqrt(2 / len(keys)))


@pytest.mark.parametrize(
    "method",
    [kj.EnKF(4), *(pytest.param(x, marks=slow) for x in (kj.ParticleFilter(4), kj.CKF()))],
    ids=lambda method: type(method).__name__,
)
def test_other_methods_take_a_stiff_model(method):
    model = model_of(lambda t, x, u, p: robertson(t, x, [0.04, 3e7, 1e4]), [1.0, 0, 0])
    expected = [0.7158271, 9.185535e-6, 0.2841637]
    assert_allclose(path(model, [0, 40], method).mean[-1], expected, rtol=1e-6)


def test_float32_is_enough_for_robertson():
    with jax.enable_x64(False):
        model = model_of(lambda t, x, u, p: robertson(t, x, [0.04, 3e7, 1e4]), [1.0, 0, 0])
        end = path(model, [0, 40, 4e5]).mean[-1]
    assert_allclose(end, [4.938275e-3, 1.984994e-8, 0.9950617], rtol=1e-3)


def test_a_model_that_becomes_stiff_and_ceases_to_be_streams_as_it_filters(tmp_path):
    def f(t, x, u, p):
        return -1e7 * jnp.exp(-4 * (t - 3) ** 2) * (x - jnp.cos(t)) - jnp.sin(t)

    model, t = model_of(f, 1.0, 0.1, 0.01, max_steps=400), np.arange(7.0)
    estimate, stream = kj.filter(model, kj.Data(np.cos(t), t)), kj.start(model)
    assert_allclose(estimate.mean[:, 0], np.cos(t), atol=1e-6)
    for i in range(len(t)):
        stream, row = kj.step(model, stream, np.cos(t[i]), t[i])
        assert_allclose([row.mean, row.std], [estimate.mean[i], estimate.std[i]], rtol=1e-11)
        stream.save(tmp_path / "stream.npz")
        stream = kj.resume(tmp_path / "stream.npz", model)


@slow
def test_a_stream_may_change_its_kind_of_solver(tmp_path):
    models = [model_of(lambda t, x, u, p: -x, 1.0, 1.0, steps=steps) for steps in (None, 20)]
    for first, second in (models, models[::-1]):
        stream = kj.step(first, kj.step(first, kj.start(first))[0])[0]
        stream.save(tmp_path / "stream.npz")
        for each in (stream, kj.resume(tmp_path / "stream.npz", second)):
            assert_allclose(kj.step(second, each)[1].mean, np.exp(-2), rtol=1e-6)


@pytest.mark.thorough
def test_a_known_path_has_the_filters_likelihood_and_no_jacobian():
    def prior(p):
        return kj.Gaussian(p["start"] * jnp.arange(1.0, 8), 0.0)

    ode, counts = kj.ODE(lambda t, x, u, p: -x / jnp.arange(1, 8)), np.array([30.0, 17, np.nan, 8])
    h, params = lambda t, x, u, p: x.sum(), {"start": 1.0}
    model = kj.Model(ode, h, 0.0, prior=prior, params=params, family=kj.Poisson())
    data, method = kj.Data(counts), kj.EKF()
    expected = kj.filter(model, data).log_likelihood
    assert_allclose(kj.log_likelihood(model, data), expected, rtol=1e-7)
    objective = kj.objective(model, data, method, free=["start"])
    # A mean and its Jacobian would be 56 numbers.
    assert "f64[56]" in str(jax.make_jaxpr(lambda: kj.filter(model, data).mean)())
    assert "f64[56]" not in str(jax.make_jaxpr(objective)(objective.start))


def test_a_traced_zero_keeps_its_derivative():
    model, data = model_of(lambda t, x, u, p: 0 * x, 0.0), kj.Data([np.nan, 2.0])
    slope = jax.grad(lambda Q: kj.log_likelihood(model.replace(Q=Q), data))(0.0)
    assert_allclose(slope, (4 - 1) / 2)
