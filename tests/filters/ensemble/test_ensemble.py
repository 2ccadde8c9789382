import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj
from kalmanjax.filters.ensemble import filters, smoother
from tests import reference

KEY = jax.random.key(0)
ONE = kj.Linear(1.0)


def walk(Q=1.0, R=1.0, mean=0.0, variance=1.0, **options):
    return kj.Model(ONE, ONE, Q, R, kj.Gaussian(mean, variance), **options)


def sample_problem(members, outputs, rows=1, seed=0):
    """A problem without process noise whose prior is the members' sample moments."""
    problem = reference.random_problem(seed, members.shape[1], outputs, rows)
    return problem._replace(mean=members.mean(0), cov=np.cov(members.T), Q=0 * problem.Q)


def test_three_members_get_the_kalman_spread():
    method = kj.ETKF(3, members=[-1, 0, 1], keep_members=True)
    estimate = kj.filter(walk(), kj.Data([2.0]), method, key=KEY)
    assert_allclose(estimate.members[0, :, 0], 1 + np.array([-1, 0, 1]) * 0.5**0.5)
    assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [1, 0.5])
    assert_allclose(estimate.log_likelihood, -2.265512, atol=1e-6)
    inflated = kj.ETKF(3, 1.5, members=[-1, 0, 1], keep_members=True)
    assert_allclose(kj.filter(walk(), kj.Data([2.0]), inflated, key=KEY).cov, 0.5 * 1.5**2)


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "states", "outputs"), [(9, 3, 2), (4, 6, 7)])
def test_etkf_is_the_symmetric_kalman_update_of_the_sample(size, states, outputs):
    members = np.random.default_rng(1).normal(size=(size, states))
    problem = sample_problem(members, outputs, rows=4)
    method = kj.ETKF(size, members=members, keep_members=True)
    estimate = kj.filter(problem.model(), problem.data(), method, key=KEY)
    reference.assert_matches(estimate, reference.filtered(problem))

    seen = ~np.isnan(problem.y[0])
    U = (members - problem.mean).T
    V = problem.H[seen] @ U
    g, X = np.linalg.eigh(V.T @ np.linalg.solve(problem.R[np.ix_(seen, seen)], V) / (size - 1))
    expected = estimate.mean[0] + (U @ X @ np.diag((1 + g) ** -0.5) @ X.T).T
    assert_allclose(estimate.members[0], expected, atol=1e-10)
    assert_allclose(estimate.innovation_cov[0], problem.H @ problem.cov @ problem.H.T + problem.R)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method", [kj.EnKF(6, perturbations="exact"), kj.ETKF(6, rotate=True)], ids=["exact", "rotated"]
)
def test_filter_and_smoother_are_exact_without_process_noise(method):
    problem = reference.random_problem(2, rows=5)
    problem = problem._replace(Q=0 * problem.Q)
    estimate = kj.filter(problem.model(), problem.data(), method, key=KEY)
    reference.assert_matches(estimate, reference.filtered(problem))
    if isinstance(method, kj.EnKF):
        return
    smoothed = kj.smooth(problem.model(), problem.data(), method, key=KEY)
    reference.assert_matches(smoothed, reference.smoothed(problem), 1e-7)


def test_stochastic_update_among_the_members_keeps_the_kalman_mean():
    members = np.random.default_rng(1).normal(size=(4, 6))
    problem = sample_problem(members, 7)
    estimate = kj.filter(problem.model(), problem.data(), kj.EnKF(4, members=members), key=KEY)
    exact = reference.filtered(problem)
    assert_allclose(estimate.mean, exact.mean, atol=1e-10)
    assert_allclose(estimate.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize("method", [kj.ETKF(5), kj.EnKF(5, perturbations="exact")], ids=type)
def test_exact_sensors_wide_priors_and_any_units(method):
    def run(R, variance, y):
        return kj.filter(walk(0.0, R, 0.0, variance), kj.Data(y), method, key=KEY, throw=False)

    exact = run(0.0, 1.0, [2.0, 2.0])
    assert_allclose(exact.mean, 2)
    assert_allclose(exact.std, 0, atol=1e-14)
    assert_allclose(exact.log_likelihood, -2 - 0.5 * np.log(2 * np.pi))
    assert run(0.0, 1.0, [2.0, 3.0]).status == kj.Status.IMPOSSIBLE_OBSERVATION
    wide = run(1.0, 1e16, [1e6, 1e6 + 3])
    assert_allclose([wide.mean[1, 0] - 1e6, wide.cov[1, 0, 0]], [1.5, 0.5], rtol=1e-6)
    for s in (1e-9, 1e9):
        scaled = run(s**2, s**2, [2 * s, np.nan])
        assert_allclose([scaled.mean[1, 0] / s, scaled.std[1, 0] / s], [1, 0.5**0.5])
        assert_allclose(scaled.log_likelihood, -2.265512 - np.log(s), atol=1e-6)


def test_nearly_equal_sharp_sensors_in_single_precision():
    with jax.enable_x64(False):
        H = kj.Linear([[1, 1], [1, 1.0001]])
        model = kj.Model(ONE, H, 0.0, 1e-8, kj.Gaussian([0, 0], 1.0))
        cov = kj.filter(model, kj.Data([[0.0, 0.0]]), kj.ETKF(8), key=KEY).cov[0]
    assert_allclose(cov, [[0.400024, -0.400004], [-0.400004, 0.399984]], rtol=0.01)


def test_angles_across_the_seam():
    def bearing(t, x, u, p):
        return (x + 180) % 360 - 180

    model = kj.Model(ONE, bearing, 0.0, 4.0, kj.Gaussian(179, 4), periodic={"y0": 360})
    estimate = kj.filter(model, kj.Data([-177.0]), kj.ETKF(20), key=KEY)
    assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [181, 2])


@pytest.mark.slow
@pytest.mark.parametrize(("size", "order"), [(4, 1), (8, 2)])
def test_etkf_derivatives_at_repeated_eigenvalues(size, order, outputs=5):
    def cost(v, method):
        H = kj.Linear(jnp.eye(outputs, 2) * v[1])
        model = kj.Model(ONE, H, 0.0, v[0], kj.Gaussian([0, 0], 1.0))
        y = np.sin(np.arange(3.0 * outputs)).reshape(3, -1)
        return kj.log_likelihood(model, kj.Data(y), method, key=KEY)

    v, both = jnp.array([0.7, 1.3]), jax.value_and_grad(cost)
    both = both if order == 1 else jax.jacfwd(both)
    for found, exact in zip(both(v, kj.ETKF(size)), both(v, kj.KF()), strict=True):
        assert_allclose(found, exact, rtol=1e-8)


def ring(size=12):
    members = np.random.default_rng(3).normal(size=(5, size))
    y = np.random.default_rng(4).normal(size=(1, size))
    y[0, 3] = np.nan
    return walk(0.0, np.linspace(0.5, 2, size), np.zeros(size)), members, y


def test_local_etkf_against_a_plain_loop():
    model, members, y = ring()
    local = kj.Localisation(1.0, np.arange(12), period=12)
    method = kj.ETKF(5, localisation=local, members=members, keep_members=True)
    found = kj.filter(model, kj.Data(y), method, key=KEY).members[0]
    mean = members.mean(0)
    U = (members - mean).T
    for i in range(12):
        r = np.abs((np.arange(12) - i + 6) % 12 - 6) / 1.82
        near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
        far = r**5 / 12 - r**4 / 2 + 5 / 8 * r**3 + 5 / 3 * r**2 - 5 * r + 4 - 2 / (3 * r + 1e-99)
        precision = np.select([np.isnan(y[0]), r <= 1, r < 2], [0, near, far]) / np.array(model.R)
        g, X = np.linalg.eigh(4 * np.eye(5) + U.T * precision @ U)
        shift = U[i] @ X / g @ X.T @ U.T @ (precision * np.nan_to_num(y[0] - mean))
        assert_allclose(found[:, i], mean[i] + shift + 2 * U[i] @ X / g**0.5 @ X.T, atol=1e-10)


@pytest.mark.slow
def test_local_enkf_with_an_endless_radius_is_the_global_one():
    model, members, y = ring()
    local, whole = (
        kj.filter(model, kj.Data(y), kj.EnKF(5, localisation=each, members=members), key=KEY)
        for each in (kj.Localisation(1e9, np.arange(12)), None)
    )
    assert_allclose(local.cov, whole.cov, atol=1e-10)
    assert_allclose(local.mean, whole.mean, atol=1e-10)


def largest_array(jaxpr):
    sizes = [v.aval.size for e in jaxpr.eqns for v in e.outvars if hasattr(v.aval, "size")]
    inner = [largest_array(sub) for sub in jax.extend.core.subjaxprs(jaxpr)]
    return max(sizes + inner, default=0)


@pytest.mark.parametrize("kind", [kj.EnKF, kj.ETKF])
@pytest.mark.parametrize("is_local", [False, True])
def test_large_states_form_no_square_matrix(kind, is_local):
    n = 10000
    model, data = kj.catalog.lorenz96(n).replace(Q=0.1), kj.Data(np.zeros((2, n)))
    method = kind(10, localisation=kj.Localisation(1, np.arange(n)) if is_local else None)
    program = jax.make_jaxpr(lambda: kj.filter(model, data, method, key=KEY).std)()
    assert n <= largest_array(program.jaxpr) < n * n / 20


@pytest.mark.slow
def test_a_huge_result_keeps_variances_and_says_so(monkeypatch):
    model, members, y = ring(11)
    kept = kj.filter(model, kj.Data(y), kj.EnKF(5, members=members, keep_members=True), key=KEY)
    monkeypatch.setattr(filters, "_MOST_STORED", 10)
    lean = kj.filter(model, kj.Data(y), kj.EnKF(5, members=members), key=KEY)
    assert_allclose(lean.std[0], np.std(kept.members[0], axis=0, ddof=1))
    assert_allclose(lean.output_std[0] ** 2, np.diag(kept.innovation_cov[0]))
    with pytest.raises(ValueError, match="keep_members=True"):
        _ = lean.cov


def test_process_noise_can_be_left_out():
    method = kj.ETKF(4, 2.0, process_noise=False)
    estimate = kj.filter(walk(), kj.Data([np.nan] * 3), method, key=KEY)
    assert_allclose(estimate.std, 1)


def test_smoother_does_not_compound_inflation():
    # Each inflation is noise of (1.2^2 - 1) times the variance after the update.
    y, method = np.array([1.0, 0.0, 2.0, 1.0]), kj.ETKF(20000, 1.2)
    estimate = kj.smooth(walk(0.0), kj.Data(y), method, key=KEY)
    means, variances, mean, variance = [], [], 0.0, 1.0
    for value in y:
        gain = variance / (variance + 1)
        mean, variance = mean + gain * (value - mean), gain * 1.44
        means, variances = [*means, mean], [*variances, variance]
    for k in (3, 2, 1):
        mean = means[k] + (mean - means[k]) / 1.44
        variance = variances[k] / 1.44 + (variance - variances[k]) / 1.44**2
    assert_allclose([estimate.mean[0, 0], estimate.cov[0, 0, 0]], [mean, variance], rtol=0.03)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: kj.EnKF(1), ValueError, "at least 2"),
        (lambda: kj.EnKF(10.0), TypeError, "whole number"),
        (lambda: kj.ETKF(5, 0.05), ValueError, "inflation"),
        (lambda: kj.EnKF(5, perturbations="none"), ValueError, "centred"),
        (lambda: kj.ETKF(5, localisation=4), TypeError, "kj.Localisation"),
        (lambda: kj.ETKF(5, members=np.zeros((2, 5))), ValueError, "a row for each"),
        (lambda: kj.ETKF(5, members=np.zeros((5, 3))), ValueError, "3 columns"),
        (lambda: kj.EnKF(2, perturbations="exact"), ValueError, "more members than outputs"),
        (lambda: kj.ETKF(5, localisation=kj.Localisation(1, [0, 1, 2])), ValueError, "places 3"),
        (lambda: kj.ETKF(5, localisation=kj.Localisation(1, [0, 1])), TypeError, "independent"),
        (lambda: kj.Localisation(0, [0, 1]), ValueError, "radius"),
        (lambda: kj.Localisation(1, [0, 1], [50, 60]), ValueError, "within reach"),
    ],
)
def test_bad_settings(make, error, words):
    model = walk(R=[[1, 0.5], [0.5, 1]], mean=[0, 0])
    with pytest.raises(error, match=words):
        kj.filter(model, kj.Data([[0.0, 0.0]]), make(), key=KEY)


@pytest.mark.parametrize("rank", [2, 4])
def test_the_smoother_regresses_as_a_pseudo_inverse_does(rank):
    generator = np.random.default_rng(0)
    mixing = generator.normal(size=(4, rank))
    rows, others = (mixing @ generator.normal(size=(rank, k)) for k in (9, 3))
    targets = generator.normal(size=(5, 9))
    expected = targets @ np.linalg.pinv(rows, rtol=1e-10) @ others
    np.testing.assert_allclose(smoother._regressed(targets, rows, others), expected, atol=1e-10)
