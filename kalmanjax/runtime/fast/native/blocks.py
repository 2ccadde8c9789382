"""Loops, branches and whole arrays in the assembly."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .graph import Unsuitable
from .instructions import BOOL, INT64, Assembly, Register, constant, suffix, type_of

ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)
# A constant passes through the assembly as text, and is never freed.
_MOST_TABLE_BYTES = 2**24


class Code(NamedTuple):
    """The body of a function, which finds its buffers as %in0, ..., %out0, ... and so on."""

    body: str
    declarations: str
    scratch_bytes: int
    bytes_per_row: int  # The further scratch space for each row of a series.
    lanes: int = 1
    work: float = 0.0  # Roughly the operations of a run, or of one of its rows.


class Blocks(Assembly):
    """Assembly with jumps."""

    def __init__(self, has_c_library: bool = True) -> None:
        super().__init__(has_c_library)
        self._labels, self._block = 0, "body"

    def index(self, value: int) -> Register:
        return constant(value, INT64)

    def table(self, values: np.ndarray) -> "Memory":
        if values.nbytes > _MOST_TABLE_BYTES:
            raise Unsuitable(f"a constant of shape {values.shape}")
        content = values.tobytes()
        name = "@table" + hashlib.sha256(content).hexdigest()[:16]
        text = "\\" + content.hex("\\") if content else ""
        self.declarations[f'{name} = private constant [{len(content)} x i8] c"{text}", align 8'] = (
            None
        )
        return Memory(name, values.dtype)

    def labels(self, count: int) -> list[str]:
        self._labels += count
        return [f"block{self._labels - i}" for i in range(count)]

    def go(self, label: str, condition: Register | None = None, otherwise: str = "") -> str:
        """Ends the block with a jump, begins the block `label`, and returns the one that ended."""
        jump = f"label %{label}"
        jump = jump if condition is None else f"{condition}, {jump}, label %{otherwise}"
        self.lines += [f"br {jump}", f"{label}:"]
        ended, self._block = self._block, label
        return ended

    def repeat(
        self,
        first: list[Register],
        test: Callable[[list[Register]], Register],
        step: Callable[[list[Register]], list[Register]],
    ) -> list[Register]:
        head, body, end = self.labels(3)
        lines, before = self.lines, self.go(head)
        place = len(lines)
        now = [x._replace(text=self.new("")) for x in first]
        self.go(body, test(now), end)
        following = step(now)
        for i, (a, b) in enumerate(zip(first, following, strict=True)):
            lines[place + i] += f"phi {a.type} [{a.text}, %{before}], [{b.text}, %{self._block}]"
        lines += [f"br label %{head}", f"{end}:"]
        self._block = end
        return now

    def count(
        self,
        length: Register,
        first: list[Register],
        step: Callable[[Register, list[Register]], list[Register]],
    ) -> list[Register]:
        """Repeats `step(counter, carry)`."""

        def advance(now: list[Register]) -> list[Register]:
            carry = step(now[0], now[1:])
            return [self.apply("add", now[0], constant(1, length.dtype)), *carry]

        start = [constant(0, length.dtype), *first]
        return self.repeat(start, lambda now: self.apply("lt", now[0], length), advance)[1:]

    def when(
        self, condition: Register, old: list[Register], change: Callable[[], list[Register]]
    ) -> list[Register]:
        """`change()` if `condition` holds, and else `old`."""
        taken, end = self.labels(2)
        skipped = self.go(taken, condition, end)
        new, done = change(), self.go(end)
        return [
            a._replace(text=self.new(f"phi {a.type} [{a.text}, %{skipped}], [{b.text}, %{done}]"))
            for a, b in zip(old, new, strict=True)
        ]


class Memory(NamedTuple):
    """An array of each run."""

    pointer: str
    dtype: np.dtype
    # Where in the buffer the array begins, for all lanes or for each.
    start: Register = constant(0, INT64)
    lanes: int = 1  # If more than one, the buffer holds each entry of all the lanes side by side.
    pitch: int = 1  # If more than one, it holds each entry of so many threads side by side.

    @property
    def stored(self) -> np.dtype:
        return _BYTE if self.dtype == BOOL else self.dtype

    @property
    def is_plain(self) -> bool:
        """Whether one pointer serves all lanes, and the entries follow on from it."""
        return self.start.lanes == self.pitch == 1

    def shifted(self, code: Assembly, offset: Register) -> "Memory":
        offset = code.apply("convert_element_type", offset, dtype=INT64)
        return self._replace(start=code.apply("add", self.start, offset))

    def pointer_at(self, code: Assembly, index: Register) -> str:
        return self._address(code, index, 0)[0].removeprefix("ptr ")

    def load(self, code: Assembly, index: Register, offset: int = 0) -> Register:
        address, lanes, is_scattered = self._address(code, index, offset)
        value, size = Register("poison", self.stored, lanes), self.stored.itemsize
        if is_scattered:
            name = f"llvm.masked.gather.{suffix(value)}.v{lanes}p0"
            text = code.call(name, value.type, address, f"i32 {size}", _all(lanes), str(value))
        else:
            text = code.new(f"load {value.type}, {address}, align {size}")
        return code.apply("convert_element_type", value._replace(text=text), dtype=self.dtype)

    def store(self, code: Assembly, value: Register, index: Register, offset: int = 0) -> None:
        address, lanes, is_scattered = self._address(code, index, offset)
        value = code.spread(code.apply("convert_element_type", value, dtype=self.stored), lanes)
        size = self.stored.itemsize
        if is_scattered:
            name = f"llvm.masked.scatter.{suffix(value)}.v{lanes}p0"
            code.call(name, "void", str(value), address, f"i32 {size}", _all(lanes))
        else:
            code.lines.append(f"store {value}, {address}, align {size}")

    def _address(self, code: Assembly, index: Register, offset: int) -> tuple[str, int, bool]:
        """A pointer or one for each lane, the lanes that it serves, and which of the two it is."""
        index, kind = code.apply("convert_element_type", index, dtype=INT64), type_of(self.stored)
        entry = f"[{self.lanes * self.pitch} x {kind}]"
        pointer = f"ptr {self.pointer}"
        steps = [(entry, constant(offset, INT64)), (entry, index), (entry, self.start)]
        if self.lanes > 1 and max(index.lanes, self.start.lanes) > 1:
            steps.append((kind, lane_numbers(self.lanes)))
        lanes = 1
        for unit, count in steps:
            if count.text != "0":
                lanes = max(lanes, count.lanes)
                text = code.new(f"getelementptr {unit}, {pointer}, {count}")
                pointer = f"ptr {text}" if lanes == 1 else f"<{lanes} x ptr> {text}"
        return pointer, max(lanes, self.lanes), lanes > 1


def lane_numbers(lanes: int, dtype: np.dtype = INT64) -> Register:
    listed = ", ".join(str(constant(lane, dtype)) for lane in range(lanes))
    return Register(f"<{listed}>" if lanes > 1 else "0", dtype, lanes)


def _all(lanes: int) -> str:
    return f"<{lanes} x i1> splat (i1 true)"
