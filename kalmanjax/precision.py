"""Notice when float64 does not reach another process: `jax_enable_x64` is not handed on.

This loads with the package, before any worker can start, and so it does not import JAX.
"""

import multiprocessing
import os
import sys
from typing import Any

REMEDY = 'Set os.environ["JAX_ENABLE_X64"] = "1" before starting any worker'


class _IsDouble:
    """Pickles as whether JAX computes in float64 at that moment."""

    def __reduce__(self) -> tuple[Any, ...]:
        jax = sys.modules.get("jax")
        return bool, (jax is not None and jax.config.values["jax_enable_x64"],)


def _settings() -> dict[str, Any]:
    """A new process of multiprocessing, concurrent.futures or joblib gets a pickle of these.

    They are looked up each time: this module may load in a worker before those have arrived.
    """
    return getattr(multiprocessing.current_process(), "_config", {})


_settings().setdefault("kalmanjax_x64", _IsDouble())


def parent_is_double() -> bool:
    """Whether a process in float64 started this one, and the user chose no precision for it."""
    return _settings().get("kalmanjax_x64") is True and "JAX_ENABLE_X64" not in os.environ
