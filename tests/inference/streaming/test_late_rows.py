"""Rows that come out of order."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj

KEY, ROWS, HISTORY = jax.random.key(0), 24, 3
rng = np.random.default_rng(0)
T, Y, U = np.cumsum(rng.uniform(0.1, 1, ROWS)), *rng.normal(size=(2, ROWS))
# Each group of four comes backwards, so its first row is three late. So is the very first.
ORDER = np.arange(ROWS).reshape(-1, HISTORY + 1)[:, ::-1].ravel()


def swing(t, x, u, p, dt):
    return x + dt * (u - p["k"] * jnp.sin(x))


MODEL = kj.Model(
    kj.Discrete(swing, gap=True),
    kj.Linear(1.0),
    0.2,
    0.5,
    kj.Gaussian(0.0, 1.0),
    {"k": 0.5},
    inputs=["push"],
)


def fed(stream, rows, model=MODEL):
    for i in rows:
        stream, est = kj.step(model, stream, Y[i], T[i], U[i])
    return stream, est


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method",
    [
        kj.EKF(),
        kj.Gated(kj.Joint(kj.UKF(), {"k": kj.RandomWalk(0.1)}), level=0.9, each=True),
        kj.ParticleFilter(5000),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_shuffled_stream_ends_as_the_ordered_filter(method, tmp_path):
    stream, middle = fed(kj.start(MODEL, method, key=KEY, history=HISTORY), ORDER[:10])
    stream.save(tmp_path / "stream.npz")
    last = fed(kj.resume(tmp_path / "stream.npz", MODEL, method), ORDER[10:])[1]
    for est, rows in ((middle, np.sort(ORDER[:10])), (last, slice(None))):
        ordered = kj.filter(MODEL, kj.Data(Y[rows], T[rows], U[rows]), method, key=KEY)
        assert est.t == ordered.t[-1]
        assert_allclose(est.mean, ordered.mean[-1], rtol=1e-10)
        assert_allclose(est.log_likelihood, ordered.log_likelihood, rtol=1e-10)


def test_a_row_that_is_too_late_leaves_the_stream_usable():
    stream = fed(kj.start(MODEL, history=HISTORY), [0, 2, 3, 4, 5])[0]
    for throw in (True, False):
        with pytest.raises(ValueError, match=r"more than history=3 rows late.*as it was"):
            kj.step(MODEL, stream, Y[1], T[1], U[1], throw=throw)
    same, est = jax.jit(kj.step)(MODEL, stream, Y[1], T[1], U[1])
    assert est.status == kj.Status.ROW_TOO_LATE and np.isnan(est.mean)
    jax.tree.map(assert_array_equal, same, stream)
    rows = [0, 2, 3, 4, 5, 6]
    assert_allclose(
        fed(same, [6])[1].mean, kj.filter(MODEL, kj.Data(Y[rows], T[rows], U[rows])).mean[-1]
    )
    with pytest.raises(ValueError, match="history="):
        fed(kj.start(MODEL), [1, 0])
    with pytest.raises(ValueError, match="up to 10,000"):
        kj.start(MODEL, history=10**9)


@pytest.mark.thorough
def test_late_rows_pass_through_scan_and_grad(both_paths):
    def streamed(k):
        model = MODEL.replace(params={"k": k})
        rows = Y[ORDER], T[ORDER], U[ORDER]
        take = lambda stream, row: kj.step(model, stream, *row)  # noqa: E731
        return jax.lax.scan(take, kj.start(model, history=HISTORY), rows)[1].log_likelihood[-1]

    def ordered(k):
        return kj.log_likelihood(MODEL.replace(params={"k": k}), kj.Data(Y, T, U))

    assert_allclose(jax.value_and_grad(streamed)(0.5), jax.value_and_grad(ordered)(0.5), rtol=1e-10)


def test_a_row_without_inputs_holds_those_before_it_in_time():
    stream = kj.start(MODEL, history=2, variance=True)
    with pytest.raises(ValueError, match="first row needs u="):
        kj.step(MODEL, stream, 1.0, 0.0)
    stream = kj.step(MODEL, stream, t=0.0, u=1.0)[0]
    stream = kj.step(MODEL, stream, 0.7, t=1.5, variance=0.3)[0]
    stream = kj.step(MODEL, stream, t=2.0, u=3.0)[0]
    est = kj.step(MODEL, stream, t=1.0, u=2.0)[1]
    merged = kj.Data.merge(
        kj.Data(None, [0, 1, 2], [1, 2, 3]), kj.Data([0.7], [1.5], variance=[0.3])
    )
    assert_allclose(est.mean, kj.filter(MODEL, merged).mean[-1])


@pytest.mark.parametrize("double", [True, False])
def test_nanosecond_stamps_are_put_in_order(double):
    with jax.enable_x64(double):
        walk = kj.Model(
            kj.Discrete(kj.Linear(1.0), gap=True), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 0.0)
        )
        stream = kj.start(walk, history=1)
        for late in (0, 30, 10):
            stream, est = kj.step(walk, stream, t=1_700_000_000_123_456_789 + late)
        assert_allclose(est.cov, 30)
