import gc
import logging
import os
import signal
from importlib.metadata import version
from pathlib import Path

# The suite's time is nearly all compilation, and unoptimised code gives the same numbers.
_FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

import kalmanjax as kj

jax.config.update("jax_enable_x64", True)
# Tracing makes millions of objects, and the default collects far too often for that.
gc.set_threshold(200_000, 10, 100)
# A shell starts a background job with Ctrl-C ignored, which the tests of it would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


class _NoSlips(logging.Handler):
    """The compiler may refuse a program. Any other error would only show as slowness."""

    def emit(self, record):
        if record.args and isinstance(error := record.args[0], Exception):
            assert type(error).__name__ == "Unsuitable", f"the compiler slipped: {error!r}"


logging.getLogger("kalmanjax").addHandler(_NoSlips())
logging.getLogger("kalmanjax").setLevel(logging.DEBUG)


@pytest.fixture(scope="session")
def measurements():
    """The folder of real data sets, which the repository does not hold."""
    folder = os.environ.get("KALMANJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set KALMANJAX_DATA to the folder of real measurements")
    return Path(folder)


@pytest.fixture(params=[True, False], ids=["fast", "ordinary"])
def both_paths(request):
    """Holds the compiler and XLA each to an oracle, and not only to one another."""
    with kj.fast_path(request.param):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    """Thousands of live executables would exhaust the process's memory maps."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 15_000:
        jax.clear_caches()
        gc.collect()
