"""Keep compiled code between processes, beside JAX's persistent cache if that is a local folder."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path
from typing import Any

import jax

from .atomic import atomic_write
from .versions import JAX_IS_TESTED, internal

_DIGEST_BYTES = 32


def folder() -> str | None:
    path = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not path or "://" in path or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    heal_jax_cache()
    return path


def _path(key: Any) -> Path | None:
    name, root = hashlib.sha256(repr(key).encode()).hexdigest(), folder()
    return None if root is None else Path(root, "kalmanjax", name)


def read(key: Any) -> bytes | None:
    """What was written under this key, unless it is missing or damaged."""
    if (path := _path(key)) is not None:
        with contextlib.suppress(OSError):
            stored = path.read_bytes()
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
    return None


def write(key: Any, content: bytes) -> None:
    """A folder that cannot be written to only costs time."""
    if (path := _path(key)) is not None:
        with contextlib.suppress(OSError):
            os.makedirs(path.parent, exist_ok=True)
            with atomic_write(path, binary=True) as file:
                file.write(hashlib.sha256(content).digest() + content)


@functools.cache
def heal_jax_cache() -> None:
    """JAX warns of an entry that it cannot read, but never replaces it. So remove such a one."""
    if not JAX_IS_TESTED:
        return
    compilation_cache = internal("compilation_cache")
    fetch = compilation_cache.get_executable_and_time

    @functools.wraps(fetch)
    def fetch_or_remove(key: str, *others: Any, **named: Any) -> Any:
        try:
            return fetch(key, *others, **named)
        except Exception:
            entry = Path(folder() or "", f"{key}-cache")
            if not entry.is_file():
                raise
            entry.unlink()
            return None, None

    compilation_cache.get_executable_and_time = fetch_or_remove
