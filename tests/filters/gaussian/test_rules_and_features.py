"""Every Gaussian rule with every model feature, on models whose exact answer is known."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov

import kalmanjax as kj
from tests import reference
from tests.filters.gaussian.test_diffuse import flat_prior_answer

RULES = {
    "second-order": kj.EKF(order=2),
    "iterated-EKF": kj.EKF(iterations=3),
    "iterated-UKF": kj.UKF(iterations=3),
    "adaptive": kj.AdaptiveUKF(),
    "CDKF": kj.CDKF(),
    "CKF5": kj.CKF(degree=5),
    "GHKF": kj.GHKF(),
    "sparse": kj.GHKF(sparse=True),
    "simplex": kj.SimplexUKF(0.3),
    "UKF": kj.UKF(),
    "EKF": kj.EKF(),
}
PERIOD = 60.0


def problem_of(seed=0):
    return reference.random_problem(seed, states=2, outputs=2, rows=6)


def linear(p, names, x, u):
    return p[names[0]] @ x + p[names[1]] @ u


def assert_smooths(model, problem, method, data=None, tolerance=1e-9):
    est = kj.smooth(model, problem.data() if data is None else data, method)
    reference.assert_matches(est, reference.smoothed(problem), tolerance)


def plain(method):
    problem, rng = problem_of(), np.random.default_rng(0)
    singular = {name: reference.random_covariance(rng, 2, 1) for name in ("Q", "cov")}
    for each in (problem, problem_of(1), problem._replace(**singular)):
        assert_smooths(each.model(declared=False), each, method)

    useless = problem._replace(R=1e24 * problem.R)
    est = kj.smooth(useless.model(declared=False), useless.data(), method)
    assert_allclose(est.mean[0], problem.mean, atol=1e-10)
    assert_allclose(est.cov[0], problem.cov, atol=1e-10)

    x, y, exact = np.array([1e-9, 1e7]), np.array([1e5, 1e-8]), reference.smoothed(problem)
    scaled = problem._replace(
        A=problem.A * np.outer(x, 1 / x),
        B=problem.B * x[:, None],
        H=problem.H * np.outer(y, 1 / x),
        D=problem.D * y[:, None],
        Q=problem.Q * np.outer(x, x),
        R=problem.R * np.outer(y, y),
        mean=problem.mean * x,
        cov=problem.cov * np.outer(x, x),
        y=problem.y * y,
    )
    est = kj.smooth(scaled.model(declared=False), scaled.data(), method)
    jacobian = np.sum(~np.isnan(problem.y) * np.log(y))
    unscaled = est.mean / x, est.cov / np.outer(x, x), est.log_likelihood + jacobian
    reference.assert_matches(reference.Exact(*unscaled), exact)


def non_additive(method):
    problem, G = problem_of(), np.array([[1.0], [-2]])
    model = problem.model(declared=False).replace(
        dynamics=kj.NonAdditive(lambda t, x, u, p, w: linear(p, "AB", x, u) + G @ w),
        observation=kj.NonAdditive(lambda t, x, u, p, v: linear(p, "HD", x, u) + 2 * v),
        Q=[0.3],
        R=problem.R / 4,
    )
    assert_smooths(model, problem._replace(Q=0.3 * G @ G.T), method)


def diffuse(method):
    problem = problem_of()
    problem.y[:2] = [[np.nan, np.nan], [0.7, np.nan]]
    for variances in ([np.inf, np.inf], [0.5, np.inf]):
        model = problem._replace(cov=variances).model(declared=False)
        exact = flat_prior_answer(problem, variances)
        reference.assert_matches(kj.smooth(model, problem.data(), method), exact)


def log_states(method):
    def free(x):
        return x.at[0].set(jnp.log(x[0]))

    def dynamics(t, x, u, p):
        z = linear(p, "AB", free(x), u)
        return [jnp.exp(z[0]), z[1]]

    problem = problem_of()
    model = problem.model(declared=False).replace(
        dynamics=kj.Discrete(dynamics),
        observation=lambda t, x, u, p: linear(p, "HD", free(x), u),
        prior=kj.Gaussian([np.exp(problem.mean[0]), problem.mean[1]], problem.cov),
        log_states=("x0",),
    )
    est, exact = kj.smooth(model, problem.data(), method), reference.smoothed(problem)
    assert_allclose(np.log(est.mean[:, 0]), exact.mean[:, 0], atol=1e-9)
    assert_allclose(est.std[:, 0] / est.mean[:, 0], exact.cov[:, 0, 0] ** 0.5)
    assert_allclose(est.log_likelihood, exact.log_likelihood)


def periodic(method):
    """Both functions and the data wrap at zero, which the states keep crossing."""
    problem = problem_of()
    model = problem.model(declared=False).replace(
        dynamics=kj.Discrete(lambda t, x, u, p: linear(p, "AB", x, u) % PERIOD),
        observation=lambda t, x, u, p: linear(p, "HD", x, u) % PERIOD,
        periodic=dict.fromkeys(("x0", "x1", "y0", "y1"), PERIOD),
    )
    assert_smooths(model, problem, method, kj.Data(problem.y % PERIOD, u=problem.u))


def discretised(problem, drift, intensity):
    A, steady = expm(drift), solve_continuous_lyapunov(drift, -intensity)
    B = np.linalg.solve(drift, (A - np.eye(len(A))) @ problem.B)
    return problem._replace(A=A, B=B, Q=steady - A @ steady @ A.T)


def ode(method):
    problem = problem_of()
    problem = problem._replace(A=problem.A - np.eye(2))
    dynamics = kj.ODE(lambda t, x, u, p: linear(p, "AB", x, u), rtol=1e-10)
    model = problem.model(declared=False).replace(dynamics=dynamics)
    assert_smooths(model, discretised(problem, problem.A, problem.Q), method, tolerance=1e-8)


def with_two_noise_states(problem, own, white):
    """The first pushes state 1 and has variance 0.4; the second is in output 0, with 0.7."""
    return problem._replace(
        A=np.block([[problem.A, np.array([[0, 0], [1, 0]])], [np.zeros((2, 2)), np.diag(own)]]),
        B=np.pad(problem.B, [(0, 2), (0, 0)]),
        H=np.hstack([problem.H, [[0, 1], [0, 0]]]),
        Q=block_diag(problem.Q, np.diag(white * np.array([0.4, 0.7]))),
        mean=np.pad(problem.mean, (0, 2)),
        cov=block_diag(problem.cov, 0.4, 0.7),
    )


def coloured(method, declared=False):
    problem, kept = problem_of(), np.array([-0.6, np.exp(-1 / 3)])
    noises = [kj.Coloured(0.4, correlation=-0.6, state="x1"), kj.Coloured(0.7, time=3, output="y0")]
    exact = with_two_noise_states(problem, kept, 1 - kept**2)
    assert_smooths(problem.model(declared, coloured=noises), exact, method)


def correlated_problem():
    """The same law, with each row's two noises as states."""
    problem, both = problem_of(), reference.random_covariance(np.random.default_rng(5), 4)
    problem = problem._replace(Q=both[:2, :2], R=both[2:, 2:])
    stacked = problem._replace(
        A=np.pad(np.hstack([problem.A, np.eye(2)]), [(0, 4), (0, 2)]),
        B=np.pad(problem.B, [(0, 4), (0, 0)]),
        H=np.hstack([problem.H, np.zeros((2, 2)), np.eye(2)]),
        Q=block_diag(np.zeros((2, 2)), both),
        R=np.zeros((2, 2)),
        mean=np.pad(problem.mean, (0, 4)),
        cov=block_diag(problem.cov, both),
    )
    mean, cov, log_likelihood = reference.smoothed(stacked)
    return problem, both[:2, 2:], reference.Exact(mean[:, :2], cov[:, :2, :2], log_likelihood)


def correlated(method, declared=False):
    problem, cross, exact = correlated_problem()
    model = problem.model(declared, cross_cov=cross)
    reference.assert_matches(kj.smooth(model, problem.data(), method), exact)


def family_and_censoring(method):
    """A Student-t that is as good as Gaussian, and a limit so far off that it says nothing."""
    problem = problem_of()._replace(R=np.diag([0.5, 0.8]))
    model = problem.model(declared=False, family={"y0": kj.StudentT(1e12)})
    unseen = np.isnan(problem.y) & [False, True]
    data = kj.Data(np.where(unseen, 1e3, problem.y), u=problem.u, censored=-1 * unseen)
    assert unseen.any()
    assert_smooths(model, problem, method, data, 1e-7)


def gated_and_constrained(method):
    """An outlier is as good as missing, and an equality is an exact sensor."""
    problem = problem_of()
    problem.y[2] = 50
    guarded = kj.Gated(kj.Constrained(method, lower=-100, A_eq=[1, 2], b_eq=0.5), level=1 - 1e-12)
    est = kj.smooth(problem.model(declared=False), problem.data(), guarded)
    problem.y[2] = np.nan
    exact = reference.smoothed(
        problem._replace(
            H=np.vstack([problem.H, [1, 2]]),
            D=np.vstack([problem.D, 0]),
            R=block_diag(problem.R, 0),
            y=np.column_stack([problem.y, np.full(6, 0.5)]),
        )
    )
    assert list(np.flatnonzero(est.rejected)) == [2]
    assert_allclose(est.mean, exact.mean, atol=1e-9)
    assert_allclose(est.cov, exact.cov, atol=1e-9)


FEATURES = [plain, gated_and_constrained, periodic, non_additive, log_states, coloured]
FEATURES += [correlated, diffuse, plain, ode, family_and_censoring]
# Each rule and each feature runs once by default.
CELLS = [
    pytest.param(
        rule, feature, id=f"{name}-{feature.__name__}", marks=[pytest.mark.slow] * (feature != own)
    )
    for (name, rule), own in zip(RULES.items(), FEATURES, strict=True)
    for feature in dict.fromkeys(FEATURES)
]


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "feature"), CELLS)
def test_equals_the_kalman_smoother(method, feature):
    feature(method)


@pytest.mark.slow
@pytest.mark.parametrize("feature", [coloured, correlated])
def test_the_model_stays_linear(feature):
    feature(kj.KF(), declared=True)


@pytest.mark.slow
def test_coloured_noise_in_a_linear_ode():
    problem, rates = problem_of(), np.array([0.5, 1 / 3])
    problem = problem._replace(A=problem.A - np.eye(2))
    model = problem.model().replace(
        dynamics=kj.ODE(kj.Linear(problem.A, problem.B), jump=kj.Linear(1.0)),
        params={"memory": kj.Param(3.0, lower=0)},
        coloured=[
            kj.Coloured(0.4, correlation=np.exp(-0.5), state="x1"),
            kj.Coloured(0.7, time="memory", output="y0"),
        ],
    )
    assert model.state_names == ("x0", "x1", "x1_disturbance", "y0_error")
    exact = with_two_noise_states(problem, -rates, 2 * rates)
    assert_smooths(model, discretised(exact, exact.A, exact.Q), kj.KF())
