import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference
from tests.inference.test_dense_conditioning import degenerate


@pytest.mark.thorough
def test_equals_dense_conditioning():
    for seed in range(10):
        base = reference.random_problem(seed)
        noiseless = base._replace(Q=0 * base.Q)
        exact_sensor = base._replace(Q=np.diag([0.0, 0, 1]), R=np.diag([0.0, 1]), H=np.eye(2, 3))
        for problem in (base, degenerate(base, seed), noiseless, exact_sensor):
            est = kj.smooth(problem.model(), problem.data(), kj.Parallel())
            reference.assert_matches(est, reference.smoothed(problem), 1e-8)


def tracking(rows, Q, prior=1e12, R=1e-6):
    model = kj.Model(
        kj.Linear([[1.0, 1], [0, 1]]), kj.Linear([1.0, 0]), Q, R, kj.Gaussian([0.0, 0], prior)
    )
    return model, kj.Data(
        5 + 0.3 * np.arange(rows) + 1e-3 * np.random.default_rng(0).normal(size=rows)
    )


@mpmath.workdps(80)
def precise(y, Q):
    """The textbook filter and smoother of `tracking`, in 80 digits."""
    A, m, P = mpmath.matrix([[1, 1], [0, 1]]), mpmath.zeros(2, 1), mpmath.eye(2) * 10**12
    filtered, total = [], 0
    for value in map(float, y):
        S, e = P[0, 0] + 1e-6, value - m[0]
        total -= (e**2 / S + mpmath.log(2 * mpmath.pi * S)) / 2
        m, P = m + P[:, 0] * e / S, P - P[:, 0] * P[0, :] / S
        filtered.append((m, P))
        m, P = A * m, A * P * A.T + mpmath.eye(2) * Q
    smoothed = [filtered[-1]]
    for m, P in filtered[-2::-1]:
        ahead = A * P * A.T + mpmath.eye(2) * Q
        G, (later, spread) = P * A.T * ahead**-1, smoothed[0]
        smoothed.insert(0, (m + G * (later - A * m), P + G * (spread - ahead) * G.T))

    def table(states):
        return np.array([[[m[i], mpmath.sqrt(P[i, i])] for i in (0, 1)] for m, P in states], float)

    return table(filtered), table(smoothed), float(total)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [7, 500])
def test_a_prior_variance_of_1e12_against_80_digits(rows):
    for Q in (0.0, 1e-10, 1e-4, 1.0):
        model, data = tracking(rows, Q)
        *tables, log_likelihood = precise(data.y[:, 0], Q)
        for verb, table in zip((kj.filter, kj.smooth), tables, strict=True):
            est, mean, std = verb(model, data, kj.Parallel()), table[..., 0], table[..., 1]
            assert np.max(np.abs(est.mean - mean) / std) < 1e-7
            assert_allclose(est.std, std, rtol=1e-9)
            assert_allclose(est.log_likelihood, log_likelihood, atol=1e-6)


@pytest.mark.slow
def test_a_long_series_in_float32():
    y = np.cumsum(np.random.default_rng(0).normal(size=1000))
    model = tracking(1, 0.01, prior=1e6, R=1.0)[0]
    expected = kj.filter(model, kj.Data(y), kj.KF())
    with jax.enable_x64(False):
        est = kj.filter(model, kj.Data(y), kj.Parallel())
    reference.assert_matches(est, expected, 1e-4)


def test_overflow_is_refused():
    model = kj.Model(kj.Linear(1e90), kj.Linear(1.0), 0.0, 1.0, kj.Gaussian(0.0, 0.0))
    data = kj.Data(np.ones(8))
    assert kj.filter(model, data, kj.KF()).ok
    est = kj.filter(model, data, kj.Parallel(), throw=False)
    assert est.status == kj.Status.PRECISION_LOST
    assert (
        np.isfinite(est.mean[: est.failed_at]).all() and np.isnan(est.mean[est.failed_at :]).all()
    )


@pytest.mark.slow
def test_diffuse_prior_uneven_times_and_padding():
    model = kj.Model(kj.ODE(kj.Linear(-1.0)), kj.Linear(1.0), 2.0, 1.0, kj.Gaussian(0.0, np.inf))
    data = kj.Data([np.nan, 0, 0.5, -1], [0, 0.5, 0.5, 2.5]).padded(5)
    reference.assert_matches(kj.smooth(model, data, kj.Parallel()), kj.smooth(model, data, kj.KF()))


@pytest.mark.slow
def test_transforms_also_where_the_information_changes_rank():
    base = reference.random_problem(0, states=2, outputs=1, rows=3, missing=0)

    def ours(H):
        problem = base._replace(H=H)
        return kj.log_likelihood(problem.model(), problem.data(), kj.Parallel())

    def exact(H):
        return reference.dense_log_likelihood(base._replace(H=H))

    batch = jnp.array([[[0.0, 1]], [[1, 2]]])
    found, expected = (jax.jit(jax.vmap(jax.value_and_grad(f)))(batch) for f in (ours, exact))
    for value, right in zip(found, expected, strict=True):
        assert_allclose(value, right, rtol=1e-9)


@pytest.mark.slow
def test_the_compiled_program_has_no_loop():
    run = jax.jit(lambda model, data: kj.smooth(model, data, kj.Parallel()).mean)
    assert " while(" not in run.lower(*tracking(3, 1.0)).compile().as_text()


def test_refusals():
    model, data = tracking(3, lambda t, x, u, p: x**2)
    with pytest.raises(TypeError, match="depends on the"):
        kj.filter(model, data, kj.Parallel())
    with pytest.raises(TypeError, match="IteratedSmoother"):
        kj.Parallel(kj.EKF())
