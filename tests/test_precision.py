"""A worker process says when it has lost its parent's float64."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings

import jax
import pytest

import kalmanjax as kj

PROGRAM = """
import multiprocessing, os, sys, warnings
import jax, joblib, kalmanjax as kj

def work(_):
    model = kj.Model(kj.Linear(1.0), kj.Linear(1.0), 1.0, 1.0, kj.Gaussian(0.0, 1.0))
    with warnings.catch_warnings(record=True) as said:
        found = jax.eval_shape(lambda: kj.log_likelihood(model, kj.Data([1.0])))
    return f"{found.dtype} {any('this worker computes in float32' in str(x) for x in said)}"

if __name__ == "__main__":
    pool, precision = sys.argv[1:]
    jax.config.update("jax_enable_x64", precision != "single")
    if precision == "handed on":
        os.environ["JAX_ENABLE_X64"] = "1"
    if pool == "joblib":
        print(*joblib.Parallel(2)([joblib.delayed(work)(0)]))
    else:
        with multiprocessing.get_context(pool).Pool(1) as workers:
            print(*workers.map(work, [0]))
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("pool", "precision", "expected"),
    [
        ("joblib", "double", "float32 True"),
        ("spawn", "double", "float32 True"),
        ("spawn", "single", "float32 False"),
        ("joblib", "handed on", "float64 False"),
        pytest.param("forkserver", "double", "float32 True", marks=pytest.mark.slow),
    ],
)
def test_a_worker_warns_only_if_it_differs_from_its_parent(pool, precision, expected, tmp_path):
    if pool not in ("joblib", *multiprocessing.get_all_start_methods()):
        pytest.skip(f"this platform has no {pool}")
    (script := tmp_path / "job.py").write_text(PROGRAM)
    environment = {name: x for name, x in os.environ.items() if name != "JAX_ENABLE_X64"}
    command = [sys.executable, script, pool, precision]
    assert subprocess.check_output(command, env=environment, text=True).strip() == expected


def test_a_model_that_is_rounded_on_unpickling_warns():
    def pickled():
        prior = kj.Gaussian(0.0, 1.0)
        return pickle.dumps(kj.Model(kj.Linear(1.0), kj.Linear(1.0), 0.1, 1.0, prior))

    double = pickled()
    with warnings.catch_warnings(action="error"):
        assert pickle.loads(double).Q == 0.1
        with jax.enable_x64(False):
            pickle.loads(pickled())
    with jax.enable_x64(False), pytest.warns(UserWarning, match="rounded to float32"):
        pickle.loads(double)
