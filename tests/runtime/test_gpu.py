"""The GPU's kernels, without a GPU: emulated on the CPU, and assembled for an H100."""

import importlib.util
import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmanjax as kj
from benchmarks.gpu import agreement
from kalmanjax.runtime.fast.native import ptx
from kalmanjax.runtime.kernel import single_kernel
from tests.runtime import test_native, test_random_programs
from tests.runtime.emulator import emulated_gpu
from tests.runtime.test_kernel import assert_same

QUICK = ("EKF", "UKF", "EKF gradient", "ODE gradient", "ParticleFilter")
CASES = [
    *QUICK,
    *(pytest.param(x, marks=pytest.mark.slow) for x in agreement.CASES if x not in QUICK),
]


@pytest.fixture(scope="module")
def _emulator():
    with emulated_gpu() as made:
        yield made


@pytest.fixture
def kernels(_emulator):
    _emulator.clear()
    return _emulator


def assembled(kernels, folder):
    """Raise unless NVIDIA's assembler takes each of these for an H100."""
    package = importlib.util.find_spec("nvidia")
    places = [f"{x}/cu13/bin" for x in package.submodule_search_locations] if package else []
    assembler = shutil.which("ptxas", path=":".join(places)) or shutil.which("ptxas")
    if assembler is None:
        pytest.skip("NVIDIA has no ptxas for this platform")
    for kernel in kernels:
        Path(source := folder / "kernel.ptx").write_text(ptx.kernel(*kernel)[1])
        subprocess.run([assembler, "-arch=sm_90", "-O1", source, "-o", folder / "out"], check=True)


@pytest.mark.thorough
@pytest.mark.parametrize("name", CASES)
def test_a_batch_on_threads_equals_ordinary_jax(name, kernels, tmp_path):
    found = agreement.batch(name)(agreement.SCALES)
    assert kernels or name not in QUICK
    with kj.fast_path(False):
        expected = agreement.batch(name)(agreement.SCALES)
    assert agreement.difference(name, found, expected) < agreement.TOLERANCES[True]
    assembled(kernels, tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "test",
    [
        test_native.test_functions_of_floats_at_their_edges,
        test_native.test_integers_where_the_processor_would_trap,
        test_native.test_moving_and_reducing,
        partial(test_random_programs.test_exact_programs_on_edge_values, 3),
        partial(test_random_programs.test_smooth_programs_and_their_gradients, 3),
    ],
)
def test_operations_on_threads(test, kernels, tmp_path):
    test()
    assert kernels
    assembled(kernels, tmp_path)


def test_nested_batches_with_keys_and_shared_operands(kernels):
    def walk(key, steps, start):
        def step(x, size):
            x = jnp.sin(x) + size * jax.random.normal(key, x.shape)
            return x, (x, x > 0)

        return single_kernel(lambda: (lax.scan(step, start, steps), jax.random.split(key, 3)))

    nested = jax.vmap(jax.vmap(jax.vmap(walk, (0, None, 0)), (None, 0, None)), (0, 0, None))
    generator, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), (2, 5))
    arguments = keys, generator.normal(size=(2, 3, 40)), generator.normal(size=(5, 4))
    with kj.fast_path(False):
        expected = jax.jit(nested)(*arguments)
    assert_same(jax.jit(nested)(*arguments), expected)
    assert [runs for _, _, runs in kernels] == [30]


def test_series_that_a_kernel_keeps_for_itself_do_not_mix_the_runs(kernels):
    def there_and_back(y):
        stacked = lax.scan(lambda x, y: (x * 0.9 + y, (x, jnp.cos(x))), jnp.zeros(3), y)[1]
        return lax.scan(lambda x, y: (x * y[1] + y[0], None), y[0], stacked, reverse=True)[0]

    y = np.random.default_rng(0).normal(size=(7, 500, 3))
    found = jax.jit(jax.vmap(lambda y: single_kernel(lambda: there_and_back(y))))(y)
    assert_same(found, jax.vmap(there_and_back)(y))
    assert re.search(r"ptr %scratch, i64 [1-9]", kernels[0][0].body)


@pytest.mark.parametrize(("size", "count"), [(100, 1), (5000, 0)])
def test_work_too_large_for_a_thread_runs_the_ordinary_way(size, count, kernels):
    def mixed(x):
        return lax.scan(lambda x, _: (jnp.sin(x) + x[::-1] / 2, None), x, length=20)[0]

    x = np.random.default_rng(0).normal(size=(3, size))
    found = jax.jit(jax.vmap(lambda x: single_kernel(lambda: mixed(x))))(x)
    assert_same(found, jax.vmap(mixed)(x))
    assert len(kernels) == count
