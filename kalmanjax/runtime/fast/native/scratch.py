"""Share out a call's working memory among its arrays."""

import contextlib
from collections.abc import Iterator

from .blocks import ALIGNMENT
from .instructions import Assembly


class Space:
    """The scratch space. An array that is no longer needed makes way for one of its size."""

    def __init__(self) -> None:
        self.size, self._free = 0, {}
        self.taken: dict[str, tuple[int, int]] = {}  # By pointer: its start and its length.

    def take(self, code: Assembly, length: int) -> str:
        length += -length % ALIGNMENT
        if not self._free.get(length):
            self._free[length], self.size = [self.size], self.size + length
        start = self._free[length].pop()
        pointer = code.new(f"getelementptr i8, ptr %own, i64 {start}")
        self.taken[pointer] = start, length
        return pointer

    def release(self, pointer: str) -> None:
        if pointer in self.taken:
            start, length = self.taken.pop(pointer)
            self._free[length].append(start)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Releases what is taken within it."""
        before = set(self.taken)
        yield
        for pointer in [x for x in self.taken if x not in before]:
            self.release(pointer)
