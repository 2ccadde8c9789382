"""The wait for a compile: shorten it, and say what it is for at a terminal or in a notebook."""

import contextlib
import gc
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

_PATIENCE = 2.0
# JAX's steps belong to one wait unless this many seconds pass between them.
_PAUSE = 0.5
_STEPS = {
    "/jax/core/compile/jaxpr_trace_duration": "tracing",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "writing code for",
    "/jax/core/compile/backend_compile_duration": "compiling",
}


class _Wait:
    """The present run of JAX's steps, in the main thread."""

    steps: tuple[str, ...] = ()
    began = ended = 0.0
    subject: str | None = None
    is_told = False
    timer: threading.Timer | None = None


def _is_watched() -> bool:
    is_there = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    return is_there and os.environ.get("KALMANJAX_QUIET", "0") in ("", "0")


def _tell() -> None:
    steps, is_late = _Wait.steps, time.monotonic() - _Wait.began >= _PATIENCE
    if steps and is_late and _Wait.subject and not _Wait.is_told and _is_watched():
        _Wait.is_told = True
        print(
            f"kalmanjax is {steps[0]} {_Wait.subject}. Further calls of this kind reuse the code.",
            file=sys.stderr,
            flush=True,
        )


def _begins(event: str, *_: Any, **__: Any) -> None:
    if event in _STEPS and threading.current_thread() is threading.main_thread():
        if not _Wait.steps and time.monotonic() - _Wait.ended > _PAUSE:
            _Wait.began, _Wait.subject, _Wait.is_told = time.monotonic(), None, False
        _Wait.steps += (_STEPS[event],)
        if len(_Wait.steps) == 1:
            _watch()


def _ends(event: str, *_: Any, **__: Any) -> None:
    if event in _STEPS and threading.current_thread() is threading.main_thread():
        _Wait.steps, _Wait.ended = _Wait.steps[:-1], time.monotonic()
        if not _Wait.steps and _Wait.timer is not None:
            _Wait.timer.cancel()
            _Wait.timer = None


def _watch() -> None:
    if (
        _Wait.steps
        and _Wait.subject
        and not _Wait.is_told
        and _Wait.timer is None
        and _is_watched()
    ):
        _Wait.timer = threading.Timer(_Wait.began + _PATIENCE - time.monotonic() + 0.01, _tell)
        _Wait.timer.daemon = True
        _Wait.timer.start()


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """A program's many small objects would set off passes over the whole heap."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def working_on(subject: str | None = None) -> None:
    """Note that the present wait is ours, and what it is for if that is known."""
    if threading.current_thread() is threading.main_thread():
        _Wait.subject = subject or _Wait.subject or "a filter"
        _watch()


jax.monitoring.register_scalar_listener(_begins)
jax.monitoring.register_event_duration_secs_listener(_ends)
