"""What must hold for any model and any pattern of gaps. Shapes are fixed, so little recompiles."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import kalmanjax as kj
from tests import reference

STATES, OUTPUTS, ROWS, KEY = 3, 2, 6, jax.random.key(0)
METHODS = {
    "EKF": kj.EKF(),
    "UKF": kj.UKF(),
    "ETKF": kj.ETKF(8),
    "iterated EKF": kj.EKF(order=2, iterations=3),
    "CKF": kj.CKF(degree=5),
    "GHKF": kj.GHKF(),
    "CDKF": kj.CDKF(),
    "IMM": kj.IMM({"one": {}, "same": {}}, [[0.9, 0.1], [0.2, 0.8]]),
    "EnKF": kj.EnKF(8),
    "ParticleFilter": kj.ParticleFilter(200),
}
RANDOM = [name for name, method in METHODS.items() if method.is_random]
EXACT = [name for name in METHODS if name not in RANDOM]
quickly = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def over(names, by_default=("EKF", "UKF", "ETKF")):
    slow = pytest.mark.slow
    return pytest.mark.parametrize(
        "name", [pytest.param(n, marks=() if n in by_default else slow) for n in names]
    )


@st.composite
def problems(draw, singular=True):
    """Any gaps, noise from small to large, and perhaps a Q and a prior of lower rank."""
    seed = draw(st.integers(0, 2**32 - 1))
    problem = reference.random_problem(seed, STATES, OUTPUTS, ROWS, missing=0)
    rng, ranks = (
        np.random.default_rng([seed, 1]),
        st.sampled_from([None, 2, 1, 0][: 1 + 3 * singular]),
    )
    Q, cov = (
        reference.random_covariance(rng, STATES, draw(ranks)) * 10.0 ** draw(st.integers(-2, 1))
        for _ in range(2)
    )
    gaps = draw(arrays(bool, (ROWS, OUTPUTS)))
    return problem._replace(Q=Q, cov=cov, y=np.where(gaps, np.nan, problem.y))


def _bent(x, p):
    """Each state bends on the scale of its own unit."""
    return x + p["bend"] * p["unit"] * jnp.sin(x / p["unit"])


def _dynamics(t, x, u, p):
    return p["A"] @ _bent(x, p) + p["B"] @ u


def _observation(t, x, u, p):
    return p["H"] @ _bent(x, p) + p["D"] @ u


def model_of(problem, bend=0.2, unit=(1.0,) * STATES):
    params = {name: getattr(problem, name) for name in "ABHD"}
    params |= {"bend": bend, "unit": jnp.asarray(unit)}
    prior = kj.Gaussian(problem.mean, problem.cov)
    return kj.Model(kj.Discrete(_dynamics), _observation, problem.Q, problem.R, prior, params)


def run(verb, name, problem, **options):
    est = verb(model_of(problem, **options), problem.data(), METHODS[name], key=KEY, throw=False)
    # The data is not drawn from the model, so now and then particles rightly give up.
    assume(name != "ParticleFilter" or est.status != kj.Status.WEIGHTS_COLLAPSED)
    assert est.ok, est
    return est


def transformed(problem, S, T):
    """The same problem for the states `S x` and outputs `T y`. Both only permute and scale."""
    A, B, H, D, Q, R, mean, cov, y, u = problem
    back, source = np.linalg.inv(S), np.argmax(T != 0, axis=1)
    return reference.LinearProblem(
        *(S @ A @ back, S @ B, T @ H @ back, T @ D, S @ Q @ S.T, T @ R @ T.T),
        *(S @ mean, S @ cov @ S.T, y[:, source] * T.sum(axis=1), u),
    )


def assert_same_in_other_terms(name, problem, S, T, bend):
    back, other = np.linalg.inv(S), transformed(problem, S, T)
    stretch = np.sum(~np.isnan(other.y) * np.log(T.sum(axis=1)))
    for verb in (kj.filter, kj.smooth):
        est = run(verb, name, other, bend=bend, unit=S.sum(axis=1))
        found = np.asarray(est.mean) @ back.T, back @ np.asarray(est.cov) @ back.T
        restored = reference.Exact(*found, est.log_likelihood + stretch)
        reference.assert_matches(restored, run(verb, name, problem, bend=bend), 1e-7)


@pytest.mark.thorough
@over(EXACT)
@quickly
@given(problems())
def test_a_linear_model_agrees_with_dense_conditioning(name, problem):
    for verb, exact in ((kj.filter, reference.filtered), (kj.smooth, reference.smoothed)):
        if name != "IMM" or verb is kj.filter:
            reference.assert_matches(run(verb, name, problem, bend=0.0), exact(problem), 1e-8)


@over(METHODS)
@quickly
@given(problems())
def test_covariances_are_symmetric_and_positive_semidefinite(name, problem):
    est = run(kj.filter, name, problem)
    for cov in map(np.asarray, (est.cov, est.innovation_cov)):
        rounding = 1e-12 * np.abs(cov).max()
        assert_allclose(cov, cov.mT, rtol=0, atol=rounding)
        assert np.linalg.eigvalsh(cov).min() >= -rounding


SMOOTHERS = [name for name in EXACT if name != "IMM"]


@over(SMOOTHERS)
@quickly
@given(problems())
def test_smoothing_never_adds_variance(name, problem):
    before, after = (np.asarray(run(verb, name, problem).cov) for verb in (kj.filter, kj.smooth))
    rounding = 1e-10 * before.max()
    assert np.linalg.eigvalsh(after).min() >= -rounding
    assert np.linalg.eigvalsh(before - after).min() >= -rounding
    assert_allclose(after[-1], before[-1], rtol=0, atol=rounding)


@over([*SMOOTHERS, "ETKF"])
@quickly
@given(st.data(), arrays(int, STATES + OUTPUTS, elements=st.integers(-9, 9), fill=st.nothing()))
def test_units_do_not_matter(name, choice, powers):
    problem = choice.draw(problems(singular=name not in RANDOM))
    S, T = (np.diag(10.0**part) for part in np.split(powers, [STATES]))
    assert_same_in_other_terms(name, problem, S, T, bend=0.2)


@over(SMOOTHERS)
@quickly
@given(problems(), st.permutations(range(STATES)), st.permutations(range(OUTPUTS)))
def test_the_order_of_states_and_outputs_does_not_matter(name, problem, states, outputs):
    S, T = np.eye(STATES)[states], np.eye(OUTPUTS)[outputs]
    assert_same_in_other_terms(name, problem, np.eye(STATES), T, bend=0.2)
    # Sigma points lie along a triangular root, which depends on the order of the states.
    assert_same_in_other_terms(name, problem, S, T, bend=0.2 * isinstance(METHODS[name], kj.EKF))


@over([*EXACT, "ETKF", "ParticleFilter"], by_default=["UKF"])
@quickly
@given(problems(), st.integers(0, OUTPUTS - 1))
def test_a_channel_of_nan_equals_a_deleted_one(name, problem, lost):
    kept = np.arange(OUTPUTS) != lost
    blank = problem._replace(y=np.where(kept, problem.y, np.nan))
    deleted = problem._replace(
        H=problem.H[kept], D=problem.D[kept], R=problem.R[kept][:, kept], y=problem.y[:, kept]
    )
    reference.assert_matches(run(kj.filter, name, blank), run(kj.filter, name, deleted))


@over(METHODS, by_default=["EKF", "ETKF"])
@quickly
@given(problems())
def test_streaming_equals_the_batch(name, problem):
    model, whole = model_of(problem), run(kj.filter, name, problem)
    stream, rows = kj.start(model, METHODS[name], key=KEY), []
    for y, u in zip(problem.y, problem.u, strict=True):
        stream, row = kj.step(model, stream, y, u=u)
        rows.append(row)
    found = [row.mean for row in rows], [row.cov for row in rows], rows[-1].log_likelihood
    reference.assert_matches(reference.Exact(*found), whole, 1e-7)


@functools.cache
def compiled(transform, verb):
    return jax.jit(transform(lambda model, data, method: verb(model, data, method, key=KEY)))


def _over_runs(function):
    return jax.vmap(function, (0, 0, None))


@over(METHODS, by_default=["UKF"])
@settings(quickly, max_examples=10)
@given(st.lists(problems(), min_size=3, max_size=3))
def test_a_vmap_equals_a_loop(name, batch):
    runs = [(model_of(problem), problem.data()) for problem in batch]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    together = compiled(_over_runs, kj.filter)(*stacked, METHODS[name])
    each = [run(kj.filter, name, problem) for problem in batch]
    fields = ([getattr(est, field) for est in each] for field in reference.Exact._fields)
    reference.assert_matches(together, reference.Exact(*fields), 1e-7)


@over([*EXACT, "ETKF", "EnKF"], by_default=["EKF"])
@quickly
@given(problems(singular=False), st.integers(0, 2**32 - 1))
def test_gradients_match_finite_differences(name, problem, seed):
    """Along a random direction in every number of the model at once."""
    model, data, method = model_of(problem), problem.data(), METHODS[name]
    rng = np.random.default_rng(seed)

    def direction(leaf):
        change = rng.normal(size=leaf.shape)
        is_square = leaf.ndim == 2 and leaf.shape[0] == leaf.shape[1]
        return np.asarray(leaf) * (change + change.T if is_square else change)

    def moved(step):
        changed = jax.tree.map(lambda x, dx: np.asarray(x) + step * dx, model, along)
        return compiled(jax.value_and_grad, kj.log_likelihood)(changed, data, method)

    along = jax.tree.map(direction, model)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, moved(0)[1], along)))
    assert_allclose(slope, (moved(1e-6)[0] - moved(-1e-6)[0]) / 2e-6, rtol=1e-5, atol=1e-6)
