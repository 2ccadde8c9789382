"""The versions of JAX whose internals this library knows, and the only way in to those."""

import functools
import importlib
from typing import Any

import jax

JAX_IS_TESTED = jax.__version_info__[:2] in ((0, 10), (0, 11), (0, 12))
UNTESTED_JAX = f"kalmanjax is tested with JAX 0.10 to 0.12, but this is JAX {jax.__version__}"


@functools.cache
def internal(module: str) -> Any:
    """A private module of JAX, which may mean something else in another version."""
    if not JAX_IS_TESTED:
        raise RuntimeError(f"{UNTESTED_JAX}, and this call needs a tested version")
    return importlib.import_module(f"jax._src.{module}")
