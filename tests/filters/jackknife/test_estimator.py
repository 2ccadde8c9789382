"""The jackknife against linear regression, and on the logistic example of its paper."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

KEY, ROWS = jax.random.key(0), 80
LINE = kj.Model(
    kj.Discrete(lambda t, x, u, p: x + p["slope"]),
    lambda t, x, u, p: x,
    0.0,
    123.0,
    kj.Gaussian(0.0, 1.0),
    params={"slope": 0.0},
)


def line_data():
    y = 3 + 0.5 * np.arange(ROWS) + 2 * np.random.default_rng(0).normal(size=ROWS)
    y[[2, 40, 41]] = np.nan
    return y


def regression(y):
    """The last state and the slope, their standard errors, and the residual variance."""
    seen = ~np.isnan(y)
    X = np.column_stack([np.ones(len(y)), np.arange(len(y)) - len(y) + 1])[seen]
    best, squares = np.linalg.lstsq(X, y[seen])[:2]
    variance = squares[0] / (len(X) - 2)
    return best, np.sqrt(variance * np.diag(np.linalg.inv(X.T @ X))), variance


def last(est):
    slope = est.params["slope"]
    return np.array([[est.mean[-1, 0], slope.mean[-1]], [est.std[-1, 0], slope.std[-1]]])


@pytest.mark.thorough
@pytest.mark.parametrize("adaptive", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_line_agrees_with_regression_in_any_units(adaptive):
    y, method = line_data(), kj.Jackknife(30, subset_size=25, subsets=200, adaptive=adaptive)
    est = kj.filter(LINE, kj.Data(y), method, key=KEY)
    (mean, std), (best, error, variance) = last(est), regression(y)
    # The mean of 200 fits errs by about 0.1 standard errors. The jackknife's error is of the
    # sandwich kind, which differs from the classical one by about 10% here.
    assert np.all(np.abs(mean - best) < 0.4 * error)
    assert_allclose(std, error, rtol=0.25)
    assert_allclose(est.R[-1, 0, 0], variance, rtol=0.1)
    assert np.all(np.isinf(est.std[:30])) and np.all(np.isfinite(est.std[30:]))
    assert np.all(np.isnan(est.R[:30])) and np.all(est.Q[30:] >= 0)
    assert_allclose(est.mean[41], est.mean[39] + 2 * est.params["slope"].mean[39])
    tiny = kj.filter(LINE, kj.Data(1e-9 * y), method, key=KEY)
    assert_allclose(last(tiny), 1e-9 * last(est), rtol=1e-6)


@pytest.mark.slow
def test_after_the_hand_over_it_is_a_kalman_filter_from_the_jackknifes_estimate():
    y, walk = line_data(), {"slope": kj.RandomWalk(1.0, Q=1e-3)}
    method = kj.Jackknife(30, hand_over=kj.Joint(kj.EKF(), walk), patience=5)
    est = kj.filter(LINE.replace(Q=0.1), kj.Data(y), method, key=KEY)
    k = int(np.argmax(est.handed_over))
    assert 35 <= k < 60 and np.all(est.handed_over[k:])
    # The variance of x + slope, which the innovation holds, gives their covariance.
    x, slope, R = est.std[k - 1, 0] ** 2, est.params["slope"].std[k - 1] ** 2, est.R[k, 0, 0]
    ahead = est.innovation_cov[k, 0, 0] - R
    cross, rate = (ahead - x - slope) / 2 + slope, est.params["slope"].mean[k - 1]
    prior = kj.Gaussian([est.mean[k - 1, 0] + rate, rate], [[ahead, cross], [cross, slope]])
    exact = kj.filter(
        kj.Model(kj.Linear([[1, 1], [0, 1]]), kj.Linear([1, 0]), [0.1, 1e-3], R, prior),
        kj.Data(y[k:] - est.bias[k, 0]),
    )
    assert_allclose(last(est), [exact.mean[-1], exact.std[-1]])
    assert_allclose(est.innovation[k:], exact.innovation)


@pytest.mark.slow
def test_what_the_data_cannot_determine_has_no_finite_error():
    model = LINE.replace(
        dynamics=kj.Discrete(lambda t, x, u, p: x + p["slope"] * p["b"]),
        params={"slope": 1.0, "b": kj.Param(1.0), "unused": kj.Param(1.0)},
    )
    with jax.enable_x64(False):
        est = kj.filter(model, kj.Data(line_data()), kj.Jackknife(77, subsets=400), key=KEY)
    assert all(np.isinf(track.std[-1]) for track in est.params.values())
    best, error, _ = regression(line_data())
    assert_allclose(est.mean[-1, 0], best[0], atol=error[0] / 2)
    assert_allclose(est.std[-1, 0], error[0], rtol=0.25)


@pytest.mark.slow
def test_the_gradient_matches_differences():
    y = line_data()[:12]

    def final(shift):
        data = kj.Data(y + shift * np.cos(np.arange(12)))
        est = kj.filter(LINE, data, kj.Jackknife(8, subset_size=6, subsets=5), key=KEY)
        return est.mean[-1, 0] + est.R[-1, 0, 0] + est.params["slope"].std[-1]

    values, slopes = jax.vmap(jax.value_and_grad(final))(jnp.array([-1e-5, 0, 1e-5]))
    assert_allclose(slopes[1], (values[2] - values[0]) / 2e-5, rtol=1e-5)


def _logistic_step(t, x, u, p):
    return p["N"] * x / (x + (p["N"] - x) * jnp.exp(-p["beta"] * 80 / 199))


@pytest.mark.slow
def test_the_logistic_example_gives_R_near_one_and_honest_intervals():
    t, runs = np.linspace(0, 80, 200), 100
    x = 500 / (1 + 499 * np.exp(-0.225 * t))
    model = kj.catalog.logistic().replace(
        dynamics=kj.Discrete(_logistic_step),
        R=10.0,
        prior=kj.Gaussian(2.0, 1.0),
        params={"beta": 0.1, "N": kj.Param(300.0, lower=0, upper=1e4)},
        log_states=("x",),
    )
    noise, hits, R = np.random.default_rng(0).normal(size=(runs, 200)), [], []
    for i in range(runs):
        est = kj.filter(model, kj.Data(x + noise[i]), kj.Jackknife(), key=jax.random.key(i))
        ends = [np.squeeze(each.interval()) for each in (est, est.params["beta"], est.params["N"])]
        pairs = zip(ends, (x, 0.225, 500), strict=True)
        hits.append([(low <= truth) & (truth <= high) for (low, high), truth in pairs])
        R.append(est.R[:, 0, 0])
    coverage = np.mean(hits, axis=0)[:, [49, 99, 199]]
    assert np.all((coverage >= 0.90) & (coverage <= 0.98))
    assert_allclose(np.median(R, axis=0)[[99, 199]], 1, atol=0.06)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: kj.Jackknife(10, subset_size=10), ValueError, "less than its burn_in"),
        (lambda: kj.Jackknife(100), ValueError, "has 80 rows"),
        (lambda: kj.Jackknife(10, subset_size=2), ValueError, "too few"),
        (lambda: kj.Jackknife(free="slop"), ValueError, "Did you mean 'slope'"),
        (lambda: kj.Jackknife(hand_over="UKF"), TypeError, "estimator"),
        (lambda: kj.Jackknife(tolerance=0), ValueError, "positive"),
    ],
)
def test_bad_arguments(build, error, words):
    with pytest.raises(error, match=words):
        kj.filter(LINE, kj.Data(line_data()), build(), key=KEY)


def test_it_cannot_stream():
    with pytest.raises(TypeError, match="cannot stream"):
        kj.start(LINE, kj.Jackknife(), key=KEY)
