"""Threads that work through a batch, and leave Ctrl-C prompt."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from .kernel import fast_path, fast_path_enabled

Result = TypeVar("Result")


class Workers(ThreadPoolExecutor):
    """Threads that are not waited for on leaving the block, so that Ctrl-C is prompt."""

    def __init__(self, count: int) -> None:
        super().__init__(count, thread_name_prefix="kalmanjax")
        self.count, self._stopped = count, False

    def __exit__(self, *_: Any) -> None:
        self._stopped = True
        self.shutdown(wait=False, cancel_futures=True)

    def raise_if_stopped(self) -> None:
        """For a task of several steps, which gives up once the block is left."""
        if self._stopped:
            raise CancelledError

    def in_order(self, task: Callable[[Any], Result], items: Iterable[Any]) -> Iterator[Result]:
        """As `map`, but only a few results ahead of their reader."""
        pending: collections.deque[Future[Result]] = collections.deque()
        precision, is_fast = jax.config.values["jax_enable_x64"], fast_path_enabled()

        def as_in_this_thread(item: Any) -> Result:
            with jax.enable_x64(precision), fast_path(is_fast):
                return task(item)

        for item in items:
            pending.append(self.submit(as_in_this_thread, item))
            if len(pending) > 2 * self.count:
                yield result_of(pending.popleft())
        while pending:
            yield result_of(pending.popleft())


def result_of(future: Future[Result]) -> Result:
    # Python takes a signal that another thread received only when the wait ends.
    while not future.done():
        wait([future], timeout=0.1)
    return future.result()
