"""Several processes on `jax.distributed`: joining them, and passing results between them."""

import contextlib
import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from .launchers import launch_settings
from .versions import internal

_PIECE = 2**21
_POLL_MILLISECONDS = 500
# The coordinator's end aborts the others, and `mpirun` kills all a second after SIGTERM.
_GRACE_SECONDS = 0.5
# Every process makes the same calls, so they count alike.
_exchanges = itertools.count()


def join_cluster() -> int:
    """Join the other processes of this job, if there are any, and return this one's rank.

    Call it first in a script that is to run on one machine or many. It starts `jax.distributed`
    under `srun` or `mpirun`, or if `JAX_COORDINATOR_ADDRESS`, `JAX_NUM_PROCESSES` and
    `JAX_PROCESS_ID` are set. Otherwise it does nothing, and returns 0.
    """
    if not jax.distributed.is_initialized() and (settings := launch_settings(os.environ)):
        if "JAX_ENABLE_PREEMPTION_SERVICE" not in os.environ:
            # It catches SIGTERM, for programs that then ask whether one came.
            jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(**settings)
    return rank_and_count()[0]


def _state() -> Any:
    return internal("distributed").global_state


def rank_and_count() -> tuple[int, int]:
    if not jax.distributed.is_initialized():
        return 0, 1
    return _state().process_id, _state().num_processes


@contextlib.contextmanager
def before_termination(last_act: Callable[[], None]) -> Iterator[None]:
    """Within this, SIGTERM calls `last_act` before it ends the process.

    A handler of the user's own is left in place.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return

    def terminate(*_: Any) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            last_act()
        finally:
            if rank_and_count()[1] > 1:
                time.sleep(_GRACE_SECONDS)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def exchange(message: bytes) -> list[bytes]:
    """Every process's message, by rank. All processes must call this.

    It goes through the coordinator's store: a collective would time out while one machine waits
    for a slower one.
    """
    rank, count = rank_and_count()
    if count == 1:
        return [message]
    client, folder = _state().client, f"kalmanjax/{next(_exchanges)}"
    starts = range(0, len(message), _PIECE)
    for piece, start in enumerate(starts):
        client.key_value_set_bytes(f"{folder}/data/{rank}/{piece}", message[start : start + _PIECE])
    client.key_value_set_bytes(f"{folder}/data/{rank}/pieces", b"%8d" % len(starts))

    def received(sender: int) -> bytes:
        pieces = int(_awaited(f"{folder}/data/{sender}/pieces"))
        return b"".join(_awaited(f"{folder}/data/{sender}/{piece}") for piece in range(pieces))

    messages = [message if sender == rank else received(sender) for sender in range(count)]
    client.key_value_set_bytes(f"{folder}/read/{rank}", b"read")
    if rank == 0:
        for reader in range(count):
            _awaited(f"{folder}/read/{reader}")
        client.key_value_delete(f"{folder}/")
    return messages


def _awaited(key: str) -> bytes:
    """Waits without limit. If a process dies, `jax.distributed` ends the others."""
    wait = _POLL_MILLISECONDS
    while True:
        try:
            return _state().client.blocking_key_value_get_bytes(key, wait)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
            wait = min(2 * wait, 10 * _POLL_MILLISECONDS)
