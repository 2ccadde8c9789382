"""Narrow work stays on the CPU of a machine that has a GPU."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmanjax as kj
from kalmanjax.runtime import placement


@pytest.mark.parametrize(("runs", "is_on_the_cpu"), [(1, True), (10_000, False)])
def test_only_a_wide_batch_goes_to_the_gpu(runs, is_on_the_cpu, monkeypatch):
    inside = []

    @contextlib.contextmanager
    def on_the_cpu():
        inside.append(True)
        yield
        inside.pop()

    class Watched:
        trace = jax.jit(lambda y: lax.scan(lambda x, y: (jnp.sin(x) + y, x), y[0], y)[0]).trace

        def __call__(self, y):
            return bool(inside)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(placement, "on_the_cpu", on_the_cpu)
    with kj.fast_path(True):
        assert placement.placed(Watched(), np.zeros((100, runs, 3)))() is is_on_the_cpu
