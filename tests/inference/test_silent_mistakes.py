"""Mistakes that could give a plausible wrong answer. Each is right, or its cause is named."""

import types
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kalmanjax as kj

KEY = jax.random.key(0)


def walk(**changes):
    prior = kj.Gaussian(0.0, 1.0)
    parts = {"dynamics": kj.Linear(1.0), "observation": kj.Linear(1.0), "Q": 1.0, "R": 1.0}
    return kj.Model(**parts | {"prior": prior} | changes)


def streamed(model, data):
    stream = kj.start(model)
    for y, t in zip(np.asarray(data.y), data.t, strict=True):
        stream, _ = kj.step(model, stream, y, t=t)


def ahead(model, data):
    return kj.forecast(model, data, t=data.t[-1] + data.gaps[-1])


VERBS = {
    "filter": kj.filter,
    "smooth": kj.smooth,
    "forecast": ahead,
    "log_likelihood": kj.log_likelihood,
    "objective": kj.objective,
    "filter_each": lambda model, data: kj.filter_each(model, [data]),
}


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def silence():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def _dosed(t, x, u, p):
    return x + p["dose"]


@pytest.mark.parametrize("verb", [*VERBS, "simulate"])
def test_a_misspelt_known_value_is_named(verb):
    model = walk(observation=_dosed, params={"dose": 1.0})
    with pytest.warns(UserWarning, match=r"params\['Dose'\].*Did you mean 'dose'"):
        if verb == "simulate":
            kj.simulate(model, [0.0, 1.0], key=KEY, params={"Dose": 2.0})
        else:
            VERBS[verb](model, kj.Data([1.0, 2.0], params={"Dose": 2.0}))


@pytest.mark.parametrize(
    "changes",
    [
        {"observation": _dosed},
        {"observation": lambda t, x, u, p: x + p.get("dose", 0.0)},
        {"observation": lambda t, x, u, p: x + sum(p.values())},
        {"prior": lambda p: kj.Gaussian(p["dose"], 1.0)},
        {"family": kj.StudentT("dose")},
    ],
)
def test_a_known_value_that_only_the_series_has_is_taken(changes, silence):
    jax.eval_shape(lambda: kj.filter(walk(**changes), kj.Data([1.0], params={"dose": 3.0})))


def test_and_one_beside_it_that_nothing_reads_is_named():
    with pytest.warns(UserWarning, match=r"params\['age'\].*no effect.$") as said:
        kj.objective(walk(observation=_dosed), kj.Data([1.0], params={"dose": 3.0, "age": 9.0}))
    assert not any("dose" in str(x.message) for x in said)


GAIN, TABLE, SETTINGS, OPTIONS = 1.0, np.ones(1), {"gain": 1.0}, types.SimpleNamespace(gain=1.0)


@jax.jit
def _compiled_gain(x):
    return GAIN * x


def _helper(options):
    return options.gain


class Sensor:
    def read(self, t, x, u, p):
        return self.gain * x

    @property
    def gain(self):
        return GAIN


READERS = {
    "number": lambda t, x, u, p: GAIN * x,
    "array": lambda t, x, u, p: TABLE * x,
    "dict": lambda t, x, u, p: SETTINGS["gain"] * x,
    "attribute": lambda t, x, u, p: _helper(OPTIONS) * x,
    "jit": lambda t, x, u, p: _compiled_gain(x),
    "method": Sensor().read,
    "matrix": kj.Linear(lambda t, u, p: GAIN),
}


@pytest.fixture
def set_gain(monkeypatch):
    def change(value):
        monkeypatch.setitem(globals(), "GAIN", value)
        TABLE[0] = SETTINGS["gain"] = OPTIONS.gain = value

    change(1.0)
    return change


@pytest.mark.parametrize("name", READERS)
def test_a_new_model_sees_the_present_globals(name, set_gain, silence):
    for gain in (1.0, 2.0, 1.0):
        set_gain(gain)
        model, expected = walk(observation=READERS[name]), 2 * gain / (gain**2 + 1)
        assert_allclose(kj.filter(model, kj.Data([2.0])).mean[0], expected)
        if name == "number":
            assert_allclose(kj.step(model, kj.start(model), 2.0)[1].mean, expected)


def test_so_does_a_copy_with_other_values(set_gain, silence):
    model = walk(observation=READERS["number"])
    assert_allclose(kj.filter(model.replace(R=1.0), kj.Data([2.0])).mean[0], 1.0)
    set_gain(2.0)
    assert_allclose(kj.filter(model.replace(R=1.0), kj.Data([2.0])).mean[0], 0.8)


def test_so_do_dynamics_that_were_built_before(set_gain):
    decay = kj.ODE(lambda t, x, u, p: -GAIN * x)
    for gain in (1.0, 2.0):
        set_gain(gain)
        model = walk(dynamics=decay, prior=kj.Gaussian(1.0, 1.0))
        assert_allclose(kj.filter(model, kj.Data([np.nan] * 2)).mean[1], np.exp(-gain), rtol=1e-5)


def test_an_old_model_that_meets_a_new_value_says_so_and_misleads_no_other(set_gain):
    def observe(t, x, u, p):
        return GAIN * x

    model = walk(observation=observe)
    set_gain(2.0)
    with pytest.warns(UserWarning, match="GAIN has changed since the model was built"):
        assert_allclose(kj.filter(model, kj.Data([2.0])).mean[0], 0.8)
    set_gain(1.0)
    assert_allclose(kj.filter(walk(observation=observe), kj.Data([2.0])).mean[0], 1.0)


def test_what_a_function_changes_itself_compiles_nothing(silence):
    calls, count = [], 0

    def observe(t, x, u, p):
        nonlocal count
        count += 1
        calls.append(1)
        return x

    kj.filter(walk(observation=observe), kj.Data([2.0]))
    calls.clear()
    kj.filter(walk(observation=observe, R=3.0), kj.Data([2.0]))
    assert count and not calls


def _far(**changes):
    return walk(Q=1e-4, R=0.01, prior=kj.Gaussian(5.4e6, 1.0), **changes)


@pytest.mark.parametrize("verb", VERBS)
def test_float32_says_that_measurements_are_rounded_beyond_their_noise(verb, single):
    data = kj.Data(5.4e6 + 10.0 * np.arange(20))
    with pytest.warns(UserWarning) as said:
        VERBS[verb](_far(), data)
    assert "float32 rounds y[:, 0] to multiples of 0.5" in str(said[0].message)


@pytest.mark.parametrize("verb", [kj.filter, kj.smooth, ahead, VERBS["filter_each"], streamed])
def test_float32_says_that_a_state_cannot_move(verb, single):
    model = _far(observation=lambda t, x, u, p: x - 5.4e6)
    with pytest.warns(UserWarning, match="float32 rounds 'x0' to multiples of 0.5"):
        verb(model, kj.Data(0.01 * np.arange(20)))


def test_float32_says_that_a_column_is_blurred_before_any_transform(single):
    with pytest.warns(UserWarning, match="varies by 0.19 near 5400000.*float64"):
        kj.Data(5.4e6 + 0.01 * np.arange(20))


def test_in_float64_the_same_estimate_follows(silence):
    k = np.arange(100)
    far, near = (
        kj.filter(_far().replace(prior=kj.Gaussian(x, 1.0)), kj.Data(x + 0.01 * k)).mean - x
        for x in (5.4e6, 0.0)
    )
    assert_allclose(far, near, atol=1e-7)


def test_a_state_that_is_known_needs_no_precision(single, silence):
    settling = walk(dynamics=kj.Discrete(lambda t, x, u, p: 0.5 * x + 50), Q=0.0)
    assert kj.filter(settling, kj.Data(np.full(60, 100.0))).std[-1, 0] < 1e-12
    assert kj.filter(walk(R=0.0), kj.Data([100.0, 101.0])).std[-1, 0] == 0


@pytest.mark.parametrize("verb", [*VERBS.values(), streamed])
def test_float32_says_that_a_time_which_is_read_is_rounded(verb, single):
    data = kj.Data([0.0, 0.0], t=1.7e9 + np.array([0.0, 15.0]))
    with pytest.warns(UserWarning, match="reads t, which float32 rounds by up to"):
        verb(walk(observation=lambda t, x, u, p: x + jnp.sin(t)), data)


def test_epoch_times_that_nothing_reads_are_exact(single, silence):
    data = kj.Data([np.nan] * 2, t=1.7e9 + np.array([0.0, 15.0]))
    assert_allclose(kj.filter(walk(dynamics=kj.ODE(kj.Linear(0.0))), data).cov[1], 16, rtol=1e-6)


def _regression():
    def line(t, x, u, p):
        return x[0] + x[1] * u[0]

    return walk(observation=line, Q=0.0, prior=kj.Gaussian([0.0, 0.0], np.inf))


@pytest.mark.parametrize("origin", [1e9, 3e10])
def test_a_diffuse_regression_far_from_zero(origin, silence):
    k = np.arange(30.0)
    found = kj.filter(_regression(), kj.Data(y := k + np.sin(5 * k), u=origin + k))
    assert_allclose(found.mean[-1, 1], np.polyfit(k, y, 1)[0], rtol=1e-6)


@pytest.mark.parametrize(("origin", "is_double"), [(1e12, True), (2000.0, False)])
def test_one_that_is_too_far_is_named(origin, is_double):
    k = np.arange(30.0)
    with jax.enable_x64(is_double), pytest.warns(UserWarning, match=r"u\[:, 0\] changes by only 1"):
        kj.objective(_regression(), kj.Data(k, u=origin + k))


def _autoregression(R):
    dynamics = kj.Discrete(lambda t, x, u, p: p["a"] * x)
    return walk(dynamics=dynamics, R=R, params={"a": 0.2})


TRACK = {"a": kj.RandomWalk(1.0)}
LEVELS = np.array([1.0, 0.5, 1.2, 0.7, -0.4, -0.9, 0.1, 0.6])


@pytest.mark.parametrize("method", [kj.EKF(), kj.UKF()])
def test_a_dual_filter_with_an_exact_sensor_is_bayesian_regression(method):
    found = kj.filter(_autoregression(0.0), kj.Data(LEVELS), kj.Dual(method, method, TRACK))
    x, y = LEVELS[:-1], LEVELS[1:]
    assert_allclose(found.params["a"].mean[-1], (0.2 + x @ y) / (1 + x @ x))
    assert_allclose(found.params["a"].std[-1], (1 + x @ x) ** -0.5)


@pytest.mark.thorough
@pytest.mark.parametrize("inner", [kj.EnKF, kj.ParticleFilter])
@pytest.mark.parametrize("outer", [lambda *x: kj.Dual(kj.EKF(), *x), kj.ParameterFilter])
def test_a_parameter_filter_keeps_its_members(outer, inner):
    method = outer(inner(50, keep_members=True), TRACK)
    found = kj.filter(_autoregression(1.0), kj.Data(LEVELS), method, key=KEY)
    members, weights = found.param_members["a"], found.extras.get("param_weights")
    assert members.shape == (8, 50)
    assert_allclose(np.average(members, 1, weights), found.params["a"].mean)


@pytest.mark.parametrize(
    "mixture",
    [
        lambda x: kj.GaussianSum(1, method=x),
        lambda x: kj.IMM({"a": {}, "b": {}}, [[0.9, 0.1], [0.1, 0.9]], method=x),
    ],
)
def test_a_mixture_says_where_its_components_did_not_converge(mixture):
    model = walk(observation=lambda t, x, u, p: jnp.exp(x), R=1e-4, Q=1e-6)
    data, method = kj.Data([20.0, np.nan]), kj.EKF(iterations=2)
    assert kj.filter(model, data, method).converged.tolist() == [False, True]
    assert kj.filter(model, data, mixture(method)).converged.tolist() == [False, True]


def test_the_memory_limit_sees_a_vmap_inside_jit(monkeypatch):
    monkeypatch.setenv("KALMANJAX_MAX_BYTES", "1e6")
    model = walk(prior=kj.Gaussian(np.zeros(4), 1.0))

    def batch(read):
        each = jax.jit(lambda y: kj.filter(model, kj.Data(y)))
        return jax.jit(lambda y: read(jax.vmap(each)(y))).lower(jnp.zeros((200, 100, 4)))

    with pytest.raises(ValueError, match=r"shape \(200, 100, 4, 4\) would take 0.00256 GB"):
        batch(lambda found: found)
    # What nobody reads is never stored.
    batch(lambda found: (found.mean, found.log_likelihood))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "read",
    [lambda x: x.std, lambda x: x.cov[:, 0], lambda x: x.interval()[1]],
    ids=["std", "cov", "interval"],
)
def test_an_infinite_spread_at_an_earlier_row_spoils_no_gradient(read):
    def last(R):
        model = walk(R=R, prior=kj.Gaussian(2.0 * R, np.inf), states=["x"], log_states=["x"])
        return read(kj.filter(model, kj.Data([np.nan, 2.0, 2.5])))[-1, 0]

    assert_allclose(jax.grad(last)(1.0), (last(1.0001) - last(0.9999)) / 0.0002, rtol=1e-6)
