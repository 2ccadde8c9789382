"""Beside a JAX or an LLVM that the fast path does not know, results are right, and it says so."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.runtime.fast import native

PROGRAM = """
import json, warnings, jax, numpy as np, llvmlite.binding, diffrax, optax
jax.config.update("jax_enable_x64", True)
{pretence}
import kalmanjax as kj

def model(rate):
    decay = kj.ODE(lambda t, x, u, p: -p["rate"] * x)
    return kj.Model(decay, lambda t, x, u, p: x, 0.0, 1.0, kj.Gaussian(2.0, 0.0), {{"rate": rate}})

with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    data = kj.Data([2.0, 1.0], t=[0.0, 1.0])
    slope = jax.grad(lambda rate: kj.log_likelihood(model(rate), data))(1.0)
    stream, _ = kj.step(one := model(1.0), kj.start(one), 2.0, t=0.0)
    last = [kj.smooth(one, data).mean[1, 0], kj.step(one, stream, 1.0, t=1.0)[1].mean[0]]
said = [str(x.message) for x in said if x.category is UserWarning]
print(json.dumps([[float(x) for x in (slope, *last)], said]))
"""
LATER_JAX = "jax.__version__, jax.__version_info__ = '0.99.0', (0, 99, 0)"
OLDER_LLVM = "llvmlite.binding.llvm_version_info = (15, 0, 7)" if native.HAS_RECENT_LLVM else ""


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("pretence", "words"),
    [(LATER_JAX, "this is JAX 0.99.0.*ordinary path"), (OLDER_LLVM, "needs llvmlite 0.45")],
    ids=["jax", "llvm"],
)
def test_it_works_and_says_so_once(pretence, words):
    command = [sys.executable, "-c", PROGRAM.format(pretence=pretence)]
    numbers, said = json.loads(subprocess.check_output(command))
    x = 2 / np.e
    np.testing.assert_allclose(numbers, [-(1 - x) * x, x, x], rtol=1e-5)
    assert len(said) == 1 and re.search(words, said[0])


def test_only_the_gate_reaches_into_jax():
    files = Path(kj.__file__).parent.rglob("*.py")
    assert [x.name for x in files if "jax._src" in x.read_text(encoding="utf-8")] == ["versions.py"]
