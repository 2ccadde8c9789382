"""Runs the GPU's kernels on the CPU: the same assembly and buffers, one thread after another."""

import contextlib
from unittest import mock

import jax
import numpy as np

import kalmanjax as kj
from kalmanjax.runtime.fast import lowering
from kalmanjax.runtime.fast.native import link, ptx, stages
from kalmanjax.runtime.fast.native.blocks import Blocks, Code


def _on_the_host(code, buffers, runs):
    loop, pointers = Blocks(), ", ".join(f"ptr {name}" for name in buffers)
    loop.count(
        loop.index(runs),
        [],
        lambda run, _: loop.lines.append(f"call void @run({pointers}, {run})") or [],
    )
    counts = [sum(name.startswith(kind) for name in buffers) for kind in ("%in", "%out")]
    name = link.handler(Code("\n".join(loop.lines), ptx.one_run(code, buffers), 0, 0), *counts)
    return lambda types, *given: jax.ffi.ffi_call(name, types)(*given, np.ones(1, np.int32))


@contextlib.contextmanager
def emulated_gpu():
    """Yields a list that gets the arguments of each kernel's `launcher`."""
    kernels = []

    def launcher(*arguments):
        kernels.append(arguments)
        return _on_the_host(*arguments)

    def as_for_a_gpu(context, *, program, sizes, mapped, **_):
        return stages.compiled(program, sizes, mapped, "cuda")

    jax.clear_caches()
    with (
        kj.fast_path(True),
        mock.patch.object(ptx, "launcher", launcher),
        mock.patch.object(lowering, "_kernel", as_for_a_gpu),
        mock.patch.object(stages, "_known", {}),
    ):
        yield kernels
    jax.clear_caches()
