"""Random linear models, and their exact answers by conditioning one dense Gaussian."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.stats import multivariate_normal

import kalmanjax as kj


class LinearProblem(NamedTuple):
    """x' = A x + B u + N(0, Q) and y = H x + D u + N(0, R), from N(mean, cov)."""

    A: np.ndarray
    B: np.ndarray
    H: np.ndarray
    D: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    y: np.ndarray
    u: np.ndarray

    def data(self):
        return kj.Data(self.y, u=self.u)

    def model(self, declared=True, **options):
        """With `declared` false, the functions are opaque, so each rule does its own work."""
        dynamics, observation = kj.Linear(self.A, self.B), kj.Linear(self.H, self.D)
        if not declared:
            dynamics, observation = kj.Discrete(_dynamics), _observation
            options["params"] = {"A": self.A, "B": self.B, "H": self.H, "D": self.D}
        prior = kj.Gaussian(self.mean, self.cov)
        return kj.Model(dynamics, observation, self.Q, self.R, prior, **options)


def _dynamics(t, x, u, p):
    return p["A"] @ x + p["B"] @ u


def _observation(t, x, u, p):
    return p["H"] @ x + p["D"] @ u


def random_covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 2 if rank is None else rank))
    return root @ root.T / size


def random_problem(seed, states=3, outputs=2, rows=8, missing=0.3):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(rows, outputs))
    y[rng.random(y.shape) < missing] = np.nan
    return LinearProblem(
        A=0.8 * rng.normal(size=(states, states)) / np.sqrt(states),
        B=rng.normal(size=(states, 1)),
        H=rng.normal(size=(outputs, states)),
        D=rng.normal(size=(outputs, 1)),
        Q=random_covariance(rng, states),
        R=random_covariance(rng, outputs),
        mean=rng.normal(size=states),
        cov=random_covariance(rng, states),
        y=y,
        u=rng.normal(size=(rows, 1)),
    )


class Exact(NamedTuple):
    mean: np.ndarray
    cov: np.ndarray
    log_likelihood: float


def joint_law(problem, xp=np):
    """The mean and covariance of all states, and of all outputs, and the cross covariance."""
    rows, n = len(problem.y), len(problem.mean)
    means, effects = [problem.mean], [xp.eye(n, n * rows)]
    for k in range(1, rows):
        means.append(problem.A @ means[-1] + problem.B @ problem.u[k - 1])
        effects.append(problem.A @ effects[-1] + xp.eye(n, n * rows, n * k))
    first = np.diag(np.arange(rows) == 0).astype(float)
    sources = xp.kron(first, problem.cov) + xp.kron(np.eye(rows) - first, problem.Q)
    mean, effect = xp.concatenate(means), xp.concatenate(effects)
    cov, H = effect @ sources @ effect.T, xp.kron(np.eye(rows), problem.H)
    output_mean = H @ mean + (problem.u @ problem.D.T).ravel()
    return mean, cov, output_mean, H @ cov @ H.T + xp.kron(np.eye(rows), problem.R), cov @ H.T


def smoothed(problem, up_to=None):
    """Every state given the rows before `up_to`."""
    (rows, m), n = problem.y.shape, len(problem.mean)
    mean, cov, output_mean, output_cov, cross = joint_law(problem)
    seen = ~np.isnan(problem.y).ravel() & (np.arange(rows * m) < m * (up_to or rows))
    residual, S = problem.y.ravel()[seen] - output_mean[seen], output_cov[np.ix_(seen, seen)]
    gain = np.linalg.solve(S, cross[:, seen].T).T
    mean, cov = mean + gain @ residual, cov - gain @ cross[:, seen].T
    blocks = np.stack([cov[k * n : (k + 1) * n, k * n : (k + 1) * n] for k in range(rows)])
    log_likelihood = multivariate_normal(cov=S).logpdf(residual) if seen.any() else 0.0
    return Exact(mean.reshape(rows, n), blocks, log_likelihood)


def filtered(problem):
    each = [smoothed(problem, k + 1) for k in range(len(problem.y))]
    return Exact(
        np.stack([exact.mean[k] for k, exact in enumerate(each)]),
        np.stack([exact.cov[k] for k, exact in enumerate(each)]),
        each[-1].log_likelihood,
    )


def dense_log_likelihood(problem):
    """The same likelihood in JAX. It is smooth at zero variances, as long as R is not singular."""
    _, _, mean, cov, _ = joint_law(problem, jnp)
    seen = np.flatnonzero(~np.isnan(problem.y))
    residual, S = problem.y.ravel()[seen] - mean[seen], cov[np.ix_(seen, seen)]
    squares = residual @ jnp.linalg.solve(S, residual)
    return -0.5 * (squares + jnp.linalg.slogdet(2 * np.pi * S)[1])


def assert_matches(estimate, exact, tolerance=1e-9):
    for name in Exact._fields:
        np.testing.assert_allclose(
            getattr(estimate, name),
            getattr(exact, name),
            rtol=tolerance,
            atol=tolerance,
            err_msg=name,
        )


def assert_drawn_from(draws, mean, cov):
    """The sample mean and covariance are within five standard errors in every entry."""
    variances, size = np.diag(cov), len(draws)
    errors = np.mean(draws, axis=0) - mean, np.cov(draws.T) - cov
    for error, spread in zip(
        errors, (variances, np.outer(variances, variances) + cov**2), strict=True
    ):
        np.testing.assert_array_less(np.abs(error), 5 * np.sqrt(spread / size) + 1e-12)


def mixed_over_gaussian(given, mean, variance, near):
    """The mean of `given(x)` for a Gaussian `x`, where it may change sharply `near` a point."""
    from scipy import integrate, stats

    if variance == 0:
        return given(mean)
    law = stats.norm(mean, variance**0.5)
    ends = mean + 9 * law.std() * np.array([-1, 1])
    points = np.clip(near + np.array([-1, -0.03, 0, 0.03, 1]), *ends)
    return integrate.quad(lambda x: law.pdf(x) * given(x), *ends, points=points, limit=200)[0]
