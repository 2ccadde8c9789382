import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj
from tests import reference
from tests.inference.test_refinement import DATA, T, U, Y, decay

PROBLEM = reference.random_problem(0, states=2)
MODEL, KEY = PROBLEM.model(), jax.random.key(0)
WALK = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))
SAMPLE = Path(__file__).parent / "samples" / "stream-1.npz"


def streamed(model, stream, y, t, u):
    rows = []
    for row in zip(y, t, u, strict=True):
        stream, est = kj.step(model, stream, *row)
        rows.append(est)
    return stream, jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def assert_same_rows(rows, whole):
    for name in ("t", "mean", "cov", "innovation", "innovation_cov", "row_log_likelihood"):
        assert_allclose(getattr(rows, name), getattr(whole, name), 1e-11, 1e-13, err_msg=name)
    assert_allclose(rows.log_likelihood[-1], whole.log_likelihood)


@pytest.mark.thorough
@pytest.mark.parametrize("method", [kj.UKF(), kj.EnKF(5)], ids=lambda m: type(m).__name__)
def test_equals_the_filter_across_a_saved_file(method, tmp_path):
    model, columns = PROBLEM.model(declared=False), (PROBLEM.y, np.arange(8), PROBLEM.u)
    stream, early = streamed(model, kj.start(model, method, key=KEY), *(c[:3] for c in columns))
    stream.save(tmp_path / "stream")
    stream = kj.resume(tmp_path / "stream", model, method)
    assert (stream.rows, stream.t) == (3, 2)
    late = streamed(model, stream, *(c[3:] for c in columns))[1]
    rows = jax.tree.map(lambda *parts: np.concatenate(parts), early, late)
    assert_same_rows(rows, kj.filter(model, PROBLEM.data(), method, key=KEY))


def test_an_ode_with_jumps_at_epoch_seconds_in_float32(tmp_path):
    expected = kj.filter(decay("rate", "linear"), DATA)
    with jax.enable_x64(False):
        model, t = decay("rate", "linear"), T + 1.7e9
        streamed(model, kj.start(model), Y[:1], t[:1], U[:1])[0].save(tmp_path / "stream")
        stream = kj.resume(tmp_path / "stream", model)
        rows = streamed(model, stream, [None, *Y[2:]], t[1:], U[1:])[1]
    assert rows.mean.dtype == np.float32
    assert_array_equal(rows.t, t[1:])
    assert_allclose(rows.mean, expected.mean[1:], rtol=1e-5)
    with pytest.raises(ValueError, match="precision float32"):
        kj.resume(tmp_path / "stream", model)


def scanned(model, y):
    def take(stream, row):
        return kj.step(model, stream, row[0], u=row[1])

    return jax.lax.scan(take, kj.start(model), (y, PROBLEM.u))


def test_under_scan_vmap_and_jit_and_then_from_python():
    bad = PROBLEM.y.copy()
    bad[2, 0] = np.inf
    streams, rows = jax.jit(jax.vmap(scanned, (None, 0)))(MODEL, np.stack([PROBLEM.y, bad]))
    stream, good = jax.tree.map(lambda x: x[0], (streams, rows))
    assert_same_rows(good, kj.filter(MODEL, PROBLEM.data()))
    assert list(rows.failed_at[1]) == [-1] * 2 + [2] * 6
    ahead = kj.forecast(MODEL, PROBLEM.data(), t=[8], u=[1.0])
    assert_allclose(kj.step(MODEL, stream, None, u=1.0)[1].output_mean, ahead.output_mean[0])
    with pytest.raises(ValueError, match="batch"):
        streams.save("unwritten")


def test_gradient():
    def total(Q):
        model, stream = WALK.replace(Q=Q), kj.start(WALK)
        stream, _ = kj.step(model, stream, 1.0)
        return kj.step(model, stream, 2.0)[1].log_likelihood

    assert_allclose(jax.grad(total)(0.0), 1 / 6)


def test_the_model_may_change_and_a_refused_row_changes_nothing():
    stream, _ = kj.step(WALK, kj.start(WALK), 2.0, t=5.0)
    for row, message in [
        ({"y": np.inf, "t": 6}, "inf"),
        ({"y": [1, 2], "t": 6}, "shape"),
        ({"y": 1, "t": 4}, "never decrease"),
        ({"y": 1}, "needs t="),
        ({"y": 1, "t": 6, "u": 1.0}, "u has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            kj.step(WALK, stream, **row)
    assert_allclose(kj.step(WALK.replace(Q=3.0), stream, None, t=6)[1].cov, 3.5)
    with pytest.raises(ValueError, match="outputs"):
        kj.step(MODEL.replace(dynamics=kj.Linear(1.0), observation=kj.Linear(1.0)), stream, 1, 6)


def test_a_failure_is_raised_or_reported():
    exact = WALK.replace(Q=0.0, R=0.0)
    stream, _ = kj.step(exact, kj.start(exact), 1.0)
    with pytest.raises(kj.EstimationError, match="IMPOSSIBLE_OBSERVATION at row 1"):
        kj.step(exact, stream, 2.0)
    failed, _ = kj.step(exact, stream, 2.0, throw=False)
    est = kj.step(exact, failed, 1.0, throw=False)[1]
    assert est.failed_at == 1 and np.isnan(est.mean).all() and est.log_likelihood == -np.inf
    assert kj.step(exact, stream, 1.0)[1].ok


def test_the_first_version_of_the_format():
    """The sample is `WALK` after the measurements 1 and 0."""
    est = kj.step(WALK, kj.resume(SAMPLE, WALK), 2.0)[1]
    assert_allclose([est.t, est.mean[0], est.log_likelihood], [2, 17 / 13, -4.962367], atol=1e-6)


def test_a_file_for_something_else_is_refused(tmp_path):
    with pytest.raises(ValueError, match="method EKF, not UKF"):
        kj.resume(SAMPLE, WALK, kj.UKF())
    with pytest.raises(ValueError, match="does not fit"):
        kj.resume(SAMPLE, WALK.replace(prior=kj.Gaussian([0.0, 0], 1.0)))
    with zipfile.ZipFile(tmp_path / "later", "w") as archive:
        archive.writestr("header.json", json.dumps({"format": "kalmanjax stream", "version": 3}))
    with pytest.raises(ValueError, match="upgrade"):
        kj.resume(tmp_path / "later", WALK)


def test_damage_is_refused_or_harmless(tmp_path):
    content, path = SAMPLE.read_bytes(), tmp_path / "damaged"
    expected = jax.tree.leaves(kj.resume(SAMPLE, WALK))
    for place in range(0, len(content), 17):
        flipped = content[:place] + bytes([content[place] ^ 0x5B]) + content[place + 1 :]
        for damaged in (content[:place], flipped):
            path.write_bytes(damaged)
            try:
                stream = kj.resume(path, WALK)
            except ValueError:
                continue
            assert all(map(jnp.array_equal, jax.tree.leaves(stream), expected))
