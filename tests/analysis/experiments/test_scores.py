"""Scores against the same runs made one by one, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import kalmanjax as kj
from kalmanjax.analysis.experiments import engine
from kalmanjax.analysis.experiments.bound import bound_variances, bound_with_error

KEY, T = jax.random.key(0), np.arange(30)
LINEAR = kj.Model(
    kj.Linear([[1.0, 0.1], [0.0, 0.9]]),
    kj.Linear([[1.0, 0.0], [1.0, 1.0]]),
    Q=[0.01, 0.1],
    R=[[0.5, 0.2], [0.2, 1.0]],
    prior=kj.Gaussian([0.0, 1.0], 1.0),
    states=("x", "v"),
)
R = np.asarray(LINEAR.R)
OBSERVED = np.random.default_rng(0).random((len(T), 2)) < 0.7
METHODS = {
    "right": kj.KF(),
    "small R": (LINEAR.replace(R=R / 10), kj.KF()),
    "large R": (LINEAR.replace(R=R * 10), kj.KF()),
}


def one_by_one(truth, model, t, method, runs, observed=True, verb=kj.filter, key=KEY):
    def run(i):
        own = jax.random.fold_in(key, i)
        states, data = kj.simulate(truth, t, key=own)
        data = kj.Data(jnp.where(observed, data.y, jnp.nan), t)
        return states, data.y, verb(model, data, method, key=own)

    return jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(runs)))


def crps_by_quadrature(law, x):
    below = integrate.quad(lambda z: law.cdf(z) ** 2, law.ppf(1e-12), x)[0]
    return below + integrate.quad(lambda z: law.sf(z) ** 2, x, law.isf(1e-12))[0]


@pytest.fixture(scope="module")
def linear():
    return kj.monte_carlo(LINEAR, T, METHODS, runs=1500, key=KEY, observed=OBSERVED, burn_in=5)


@pytest.fixture(scope="module")
def by_hand():
    return one_by_one(LINEAR, LINEAR, T, kj.KF(), 1500, OBSERVED)


@pytest.mark.thorough
def test_the_right_filter_is_calibrated_and_meets_the_bound(linear, by_hand):
    row = linear.to_dataframe().loc["right"]
    for name, value in {"nees": 2, "nis": 2, "coverage": 0.95, "rmse": row["bound"]}.items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_se"] < 0.04 * value, name
    variance = by_hand[2].std[0] ** 2
    np.testing.assert_allclose(row["bound"], np.sqrt(variance[5:].mean()))
    np.testing.assert_allclose(linear.by_state().loc["right", "bound"], variance[5:].mean(0) ** 0.5)
    np.testing.assert_allclose(linear.over_time().loc["right", "bound"], variance.mean(1) ** 0.5)


def test_a_wrong_noise_level_is_flagged(linear):
    table = linear.to_dataframe()
    assert table["overconfident"].tolist() == [False, True, False]
    assert table["underconfident"].tolist() == [False, False, True]
    assert linear.summary().splitlines()[4].endswith("overconfident")


def test_scores_equal_those_of_separate_runs(linear, by_hand):
    states, y, estimate = by_hand
    error, cov = np.asarray(estimate.mean - states), np.asarray(estimate.cov)
    nees = np.einsum("rti,rtij,rtj->rt", error, np.linalg.inv(cov), error)
    nis = 0
    for k in range(5, len(T)):
        seen = OBSERVED[k]
        v, S = estimate.innovation[:, k, seen], estimate.innovation_cov[0, k][np.ix_(seen, seen)]
        nis += np.einsum("ri,ij,rj->r", v, np.linalg.inv(S), v)
    lower, upper = estimate.interval(0.95)
    expected = {
        "rmse": np.sqrt(np.mean(error[:, 5:] ** 2, axis=(1, 2))),
        "mean_error": np.sqrt(np.mean(error[:, 5:] ** 2, axis=2)).mean(axis=1),
        "sst": np.sum(error[:, 5:] ** 2, axis=(1, 2)),
        "ssr": np.nansum((y - estimate.mean @ np.array([[1, 1], [0, 1]]))[:, 5:] ** 2, axis=(1, 2)),
        "nees": nees[:, 5:].mean(axis=1),
        "nis": 2 * nis / OBSERVED[5:].sum(),
        "coverage": np.mean(np.asarray((lower <= states) & (states <= upper))[:, 5:], axis=(1, 2)),
        "log_likelihood": estimate.log_likelihood,
    }
    runs, row = linear.by_run().loc["right"], linear.to_dataframe().loc["right"]
    for name, values in expected.items():
        np.testing.assert_allclose(runs[name], values, rtol=1e-9, err_msg=name)
        if name != "rmse":
            assert (row[name], row[f"{name}_se"]) == pytest.approx(
                (values.mean(), stats.sem(values))
            )
    assert row["rmse"] == pytest.approx(np.sqrt(np.mean(error[:, 5:] ** 2)))
    over_time, by_state = linear.over_time().loc["right"], linear.by_state().loc["right"]
    np.testing.assert_allclose(over_time["rmse"], np.sqrt(np.mean(error**2, axis=(0, 2))))
    np.testing.assert_allclose(over_time["nees_se"], stats.sem(nees))
    np.testing.assert_array_equal(over_time["nis"].isna(), ~OBSERVED.any(axis=1))
    np.testing.assert_allclose(by_state["rmse"], np.sqrt(np.mean(error[:, 5:] ** 2, axis=(0, 1))))
    # A calibrated Gaussian forecast has an expected CRPS of its standard deviation over root pi.
    expected = np.mean(estimate.std[0, 5:], axis=0) / np.sqrt(np.pi)
    assert np.all(np.abs(by_state["crps"] - expected) < 3.5 * by_state["crps_se"])


def test_errors_of_rmse_and_of_differences_match_a_bootstrap(linear):
    squares = linear.by_run()["rmse"].to_numpy().reshape(3, -1) ** 2
    draws = np.random.default_rng(0).integers(1500, size=(2000, 1500))
    rmse = np.sqrt(squares[:, draws].mean(axis=2))
    table, paired = linear.to_dataframe(), linear.compare()
    np.testing.assert_allclose(table["rmse_se"], rmse.std(axis=1), rtol=0.06)
    np.testing.assert_allclose(paired["rmse_se"], (rmse - rmse[0]).std(axis=1), rtol=0.06)
    np.testing.assert_allclose(paired["rmse"], table["rmse"] - table.loc["right", "rmse"])
    assert linear.compare("large R").loc["right", "rmse"] == -paired.loc["large R", "rmse"]


def _grow(t, x, u, p):
    return jnp.array([p["r"] * x[0] ** 0.5, x[1] + 100.0])


def _same(t, x, u, p):
    return x


@pytest.mark.slow
def test_log_states_angles_tracked_parameters_and_own_scores():
    truth = kj.Model(
        kj.Discrete(_grow),
        _same,
        Q=[0.1, 4.0],
        R=[0.2, 9.0],
        prior=kj.Gaussian([4.0, 170.0], [0.1, 4.0]),
        params={"r": kj.Param(2.0, lower=0)},
        states=("size", "angle"),
        log_states=("size",),
        periodic={"angle": 360},
    )
    # A whole turn away is the same angle.
    model = truth.replace(params={"r": 3.0}, prior=kj.Gaussian([4.0, -190.0], [0.1, 4.0]))
    method, t = kj.Joint(kj.EKF(), {"r": kj.RandomWalk(0.2)}), np.arange(4)
    own = {"last_r": lambda states, data, estimate: estimate.params["r"].mean[-1]}
    runs = kj.monte_carlo(
        model, t, method, runs=3, key=KEY, truth=truth, scores=own, bound=False
    ).by_run()
    states, y, estimate = one_by_one(truth, model, t, method, 3)
    mean, std, r = (
        estimate.mean + np.array([0, 360]),
        np.asarray(estimate.std),
        estimate.params["r"].mean,
    )
    free = np.stack([np.log(mean[..., 0] / states[..., 0]), (mean - states)[..., 1]], axis=-1)
    np.testing.assert_allclose(runs["rmse"], np.sqrt(np.mean((mean - states) ** 2, axis=(1, 2))))
    np.testing.assert_allclose(runs["sst"], np.sum(free**2, axis=(1, 2)))
    np.testing.assert_allclose(runs["ssr"], np.sum((y - mean) ** 2, axis=(1, 2)))
    np.testing.assert_allclose(runs["ssp"], np.log(r[:, -1] / 2) ** 2)
    np.testing.assert_allclose(runs["last_r"], r[:, -1])
    crps = [
        crps_by_quadrature(law, x)
        for m, s, true in zip(mean[0], std[0], states[0], strict=True)
        for law, x in [
            (stats.lognorm(s[0] / m[0], scale=m[0]), true[0]),
            (stats.norm(m[1], s[1]), true[1]),
        ]
    ]
    assert runs["crps"].iloc[0] == pytest.approx(np.mean(crps), rel=1e-6)


class Centred(kj.Estimator):
    """A user's method: random, with no covariance or likelihood, and with the hook of 0.1."""

    gain: float
    limit: float = np.inf
    centre: jax.Array | None = None
    is_random = property(lambda self: True)
    has_likelihood = property(lambda self: False)

    def for_record(self, system, rows):
        return Centred(self.gain, self.limit, rows.y.mean(axis=0))

    def init(self, system, key):
        return self.centre

    def predict(self, system, state, step, key):
        return state, 0

    def update(self, system, state, row, key):
        x = self.centre + self.gain * (row.y - self.centre) + jax.random.normal(key, state.shape)
        x = jnp.where(row.y > self.limit, jnp.nan, x)
        return x, kj.Report(jnp.zeros(()), state, None)

    def moments(self, system, state):
        return kj.Moments(state, None)


WALK = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))


def test_a_users_method_on_a_grid_with_failures():
    def experiment(gains):
        grid = {"gain": gains, "limit": [4.0, np.inf]}
        return kj.monte_carlo(
            WALK, T, {"own": Centred(0.1)}, runs=50, key=KEY, grid=grid, bound=False
        )

    found = experiment([0.2, 0.5, 0.8])
    states, _, estimate = one_by_one(WALK, WALK, T, Centred(0.5, 4.0), 50)
    ok, row = np.asarray(estimate.ok), found.to_dataframe().loc["own", 0.5, 4.0]
    squares = np.asarray(estimate.mean - states)[ok] ** 2
    assert 0 < row["failed"] == np.mean(~ok) < 1
    assert row["rmse"] == pytest.approx(np.sqrt(squares.mean()))
    assert row[["nees", "nis", "coverage", "crps", "log_likelihood"]].isna().all()
    curve = found.over_time().loc["own", 0.5, 4.0]["rmse"]
    np.testing.assert_allclose(curve, np.sqrt(squares.mean(axis=(0, 2))))
    failures = found.failures().loc["own", 0.5, 4.0]
    np.testing.assert_array_equal(failures.index, np.flatnonzero(~ok))
    np.testing.assert_array_equal(failures["failed_at"], estimate.failed_at[~ok])
    paired = found.compare(("own", 0.5, np.inf)).loc["own", 0.5, 4.0]
    assert (paired["rmse"], paired["runs"], paired["failed"]) == (0, ok.sum(), row["failed"])

    compilations = []

    def listener(event, *_, **__):
        compilations.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        experiment([0.3, 0.4, 0.6])
        assert not compilations
        jax.jit(lambda x: x + 1)(0)
        assert compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_a_large_grid_goes_in_blocks_and_leaves_the_truth_alone(monkeypatch):
    monkeypatch.setattr(engine.chunks, "runs_per_call", lambda *_: 16)
    grid = {"Q": [0.1, 1.0, 3.0], "R": [0.5, 1.0, 2.0]}
    table = kj.monte_carlo(
        WALK, T, [kj.KF()], runs=50, key=KEY, grid=grid, bound=False
    ).to_dataframe()
    states, y, _ = one_by_one(WALK, WALK, T, Centred(0.5), 50)
    for (_, Q, R), rmse in table["rmse"].items():
        mean, variance, total = 0, 1 - Q, 0
        for k in T:
            gain = (variance + Q) / (variance + Q + R)
            mean, variance = mean + gain * (y[:, k] - mean), gain * R
            total += np.mean((mean - states[:, k]) ** 2)
        assert rmse == pytest.approx(np.sqrt(total / len(T)))


def test_a_smoother_with_a_diffuse_prior_and_an_extra_state():
    truth = WALK.replace(states=("level",))
    model = kj.Model(
        kj.Linear(np.eye(2)),
        kj.Linear([[1.0, 1.0]]),
        [0.0, 1.0],
        1.0,
        kj.Gaussian([0.0, 0.0], [0.0, np.inf]),
        states=("offset", "level"),
    )
    found = kj.monte_carlo(model, T, kj.KF(), runs=1000, key=KEY, truth=truth, smooth=True)
    row = found.to_dataframe().loc["KF"]
    assert found.by_state().loc["KF"].index.tolist() == ["level"]
    assert np.isnan(row["bound"])
    # The smoother's steady variance for Q = R = 1.
    middle = found.over_time().loc["KF", 15.0]
    assert abs(middle["rmse"] - 5**-0.25) < 3.5 * middle["rmse_se"]
    assert abs(row["nees"] - 1) < 3.5 * row["nees_se"] and abs(row["nis"] - 1) < 3.5 * row["nis_se"]


def _sine(t, x, u, p):
    return 0.5 * x + jnp.sin(x)


def _square(t, x, u, p):
    return x + x**2 / 4


def test_the_bound_of_a_nonlinear_model_is_tichavskys():
    model, t = kj.Model(kj.Discrete(_sine), _square, 0.5, 0.4, kj.Gaussian(1.0, 0.3)), np.arange(8)
    found = kj.monte_carlo(model, t, runs=256, key=KEY)
    simulate = jax.vmap(lambda i: kj.simulate(model, t, key=jax.random.fold_in(KEY, i))[0])
    x = np.asarray(simulate(jnp.arange(256)))[..., 0]
    F, measured = 0.5 + np.cos(x), np.mean((1 + x / 2) ** 2, axis=0) / 0.4
    J = [1 / 0.3 + measured[0]]
    for k in t[:-1]:
        D11, D12 = np.mean(F[:, k] ** 2) / 0.5, np.mean(F[:, k]) / 0.5
        J.append(1 / 0.5 + measured[k + 1] - D12**2 / (J[-1] + D11))
    np.testing.assert_allclose(found.over_time()["bound"], np.array(J) ** -0.5, rtol=1e-8)
    row = found.to_dataframe().loc["EKF"]
    assert 0 < row["bound_se"] < 0.05 * row["bound"] < 0.05 * row["rmse"]


def _root(t, x, u, p):
    return jnp.sqrt(x)


def test_a_truth_that_fails_is_counted_and_named():
    truth = WALK.replace(dynamics=kj.Discrete(_root))
    with pytest.warns(UserWarning, match="truth could not be simulated"):
        found = kj.monte_carlo(WALK, [0, 1], runs=50, key=KEY, truth=truth, bound=False)
    row, failures = found.to_dataframe().iloc[0], found.failures()
    assert 0.2 < row["failed"] == len(failures) / 50 < 0.8 and np.isfinite(row["rmse"])
    assert failures["in_truth"].all() and set(failures["status"]) == {"PREDICTION_NOT_FINITE"}


def test_float32_holds_in_the_worker_threads():
    with jax.enable_x64(False):
        row = kj.monte_carlo(WALK, T, kj.KF(), runs=1000, key=KEY).to_dataframe().iloc[0]
    assert abs(row["rmse"] - row["bound"]) < 3.5 * row["rmse_se"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"key": None}, ValueError, "pass key="),
        ({"runs": 0}, ValueError, "runs must be at least 1"),
        ({"methods": {}}, ValueError, "methods is empty"),
        ({"methods": {"a": kj.EKF}}, TypeError, "must be an estimator"),
        ({"methods": [kj.UKF(), kj.UKF(0.5)]}, ValueError, "give each a name"),
        ({"grid": {"alpah": [1]}, "methods": kj.UKF()}, ValueError, "Did you mean 'alpha'"),
        ({"grid": {"alpha": [1, -1]}, "methods": kj.UKF()}, ValueError, "must be positive"),
        ({"grid": {"Q": [1, -1]}}, ValueError, "cannot be negative"),
        ({"grid": {"Q": [1, [1]]}}, ValueError, "one shape"),
        ({"grid": {"Q": 1}}, TypeError, "list of values"),
        ({"grid": {"Q": []}}, ValueError, "is empty"),
        ({"truth": LINEAR}, ValueError, "the truth has"),
        ({"truth": WALK.replace(prior=kj.Gaussian(0, np.inf))}, ValueError, "pass truth="),
        ({"observed": [1, 2]}, ValueError, "True and False"),
        ({"level": 95}, ValueError, "between 0 and 1"),
        ({"burn_in": 30}, ValueError, "leaves none"),
        ({"scores": {"rmse": _same}}, ValueError, "another name"),
        ({"bound": True, "smooth": True}, TypeError, "not smoothers"),
        ({"memory": "lots"}, ValueError, "'2 GB'"),
        ({"devices": 2}, ValueError, "local_devices"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        kj.monte_carlo(WALK, T, **{"key": KEY} | options)


def _rate(t, x, u, p):
    return jnp.exp(x)


def test_the_bound_for_counts_uses_their_fisher_information():
    model = WALK.replace(observation=_rate, prior=kj.Gaussian(1.0, 0.25), family=kj.Poisson())
    plan = kj.Data([0.0])
    least, error = bound_with_error(np.asarray(bound_variances(model, plan, KEY, paths=4096))[0])
    assert abs(least - (1 / 0.25 + np.exp(1.125)) ** -0.5) < 3.5 * error < 0.03 * least
