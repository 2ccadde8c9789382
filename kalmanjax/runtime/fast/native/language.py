"""Write a loop over arrays with Python's own operators, as a function of the assembly.

A number is one entry of every lane, or a few neighbouring entries of every lane, as one vector.
So the same routine serves a lone run, vectorised along its rows, and a batch.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .blocks import Blocks, Memory
from .instructions import BOOL, INT64, Register, constant, type_of


def vector_width(length: int, most: int) -> int:
    """The power of two that covers `length` with least waste. LLVM takes other vectors apart."""
    widths = [width for width in (16, 8, 4, 2, 1) if width <= min(length, most)]
    return min(widths[:2], key=lambda width: -(-length // width) * (width + 1))


def _operator(name: str, is_reflected: bool = False) -> Callable[["Number", Any], "Number"]:
    def apply(self: "Number", other: Any) -> "Number":
        pair = self, self.code.number(other, self.dtype)
        return self.code.compute(name, *(pair[::-1] if is_reflected else pair))

    return apply


class Number:
    """A register with operators."""

    def __init__(self, code: "Routine", register: Register) -> None:
        self.code, self.register, self.dtype = code, register, register.dtype

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__ = _operator("and"), _operator("or")
    __lshift__, __rshift__ = _operator("shift_left"), _operator("shift_right_arithmetic")
    __lt__, __gt__, __le__, __ge__ = map(_operator, ("lt", "gt", "le", "ge"))
    equals, at_least, at_most = _operator("eq"), _operator("max"), _operator("min")

    def __abs__(self) -> "Number":
        return self.code.compute("abs", self)

    def __neg__(self) -> "Number":
        return self.code.compute("neg", self)

    def __invert__(self) -> "Number":
        return self.code.compute("not", self)

    def choose(self, when_true: Any, when_false: Any) -> "Number":
        like = when_true if isinstance(when_true, Number) else when_false
        pair = (self.code.number(x, like.dtype) for x in (when_false, when_true))
        return self.code.compute("select_n", self, *pair)

    def spread(self, width: int) -> "Number":
        return Number(self.code, self.code.spread(self.register, width * self.code.lanes))

    def astype(self, dtype: Any) -> "Number":
        return self.code.compute("convert_element_type", self, dtype=np.dtype(dtype))

    def view(self, dtype: Any) -> "Number":
        return self.code.compute("bitcast_convert_type", self, dtype=np.dtype(dtype))


class Array:
    """Memory that is read and written `width` entries at a time. Adding to it moves its start."""

    def __init__(self, code: "Routine", memory: Memory, width: int = 1) -> None:
        self.code, self.memory, self.width = code, memory, width

    def wide(self, width: int) -> "Array":
        return Array(self.code, self.memory, width)

    def __add__(self, offset: Any) -> "Array":
        pointer = self.memory.pointer_at(self.code, self.code.number(offset, INT64).register)
        return Array(self.code, self.memory._replace(pointer=pointer), self.width)

    def __getitem__(self, index: Any) -> Number:
        code, memory = self.code, (self + index).memory
        value = Register("", memory.stored, self.width * memory.lanes)
        text = code.new(f"load {value.type}, ptr {memory.pointer}, align {value.dtype.itemsize}")
        value = value._replace(text=text)
        if self.width > 1 and memory.lanes < code.lanes:
            value = code.shuffled(value, np.repeat(range(self.width), code.lanes))
        return Number(code, value).astype(memory.dtype)

    def __setitem__(self, index: Any, value: Any) -> None:
        code, memory = self.code, (self + index).memory
        value = code.number(value, memory.dtype).astype(memory.stored).register
        value = code.spread(value, self.width * memory.lanes)
        code.lines.append(f"store {value}, ptr {memory.pointer}, align {value.dtype.itemsize}")


class Variable:
    """A number that a loop or a branch may change."""

    def __init__(self, code: "Routine", first: Number, lanes: int) -> None:
        self._code, self._like = code, Register("", first.dtype, lanes)
        self._name = f"%variable{len(code.variables)}"
        code.variables.append(f"{self._name} = alloca {self._like.type}")
        self.now = first

    @property
    def now(self) -> Number:
        text = self._code.new(f"load {self._like.type}, ptr {self._name}")
        return Number(self._code, self._like._replace(text=text))

    @now.setter
    def now(self, value: Number) -> None:
        spread = self._code.spread(value.register, self._like.lanes)
        self._code.lines.append(f"store {spread}, ptr {self._name}")


class Routine(Blocks):
    """A function that `caller` calls once it is `done`. Those with the same text are one."""

    def __init__(self, caller: Blocks, lanes: int) -> None:
        super().__init__()
        self.caller, self.lanes, self.declarations = caller, lanes, caller.declarations
        self.variables: list[str] = []
        self._parameters: list[str] = []
        self._arguments: list[str] = []

    def _parameter(self, kind: str, argument: str) -> str:
        name = f"%given{len(self._parameters)}"
        self._parameters.append(f"{kind} {name}")
        self._arguments.append(f"{kind} {argument}")
        return name

    def array(self, memory: Memory | np.ndarray, offset: int = 0) -> Array:
        """Take one of the caller's arrays, or a constant one."""
        memory = memory if isinstance(memory, Memory) else self.caller.table(memory)
        pointer = memory.pointer_at(self.caller, constant(offset, INT64))
        return Array(
            self, Memory(self._parameter("ptr", pointer), memory.dtype, lanes=memory.lanes)
        )

    def given(self, value: Register | int) -> Number:
        """Take one of the caller's numbers."""
        value = value if isinstance(value, Register) else constant(value, INT64)
        return Number(self, value._replace(text=self._parameter(value.type, value.text)))

    def done(self, result: Number | None = None) -> Register:
        value = Register("", INT64) if result is None else result.register
        kind, end = ("void", "ret void") if result is None else (value.type, f"ret {value}")
        body = "\n".join(["body:", *self.variables, *self.lines, end])
        text = f"({', '.join(self._parameters)}) noinline nounwind {{\n{body}\n}}"
        name = "@routine" + hashlib.sha256(text.encode()).hexdigest()[:16]
        self.declarations[f"define private fastcc {kind} {name}{text}"] = None
        call = f"call fastcc {kind} {name}({', '.join(self._arguments)})"
        if result is None:
            self.caller.lines.append(call)
            return value
        return value._replace(text=self.caller.new(call))

    def number(self, value: Any, dtype: Any) -> Number:
        if isinstance(value, Number):
            return value
        return Number(self, constant(np.dtype(dtype).type(value), dtype))

    def compute(self, name: str, *operands: Number, dtype: Any = None) -> Number:
        return Number(self, self.apply(name, *(x.register for x in operands), dtype=dtype))

    def variable(self, first: Any, dtype: Any, width: int = 1) -> Variable:
        return Variable(self, self.number(first, dtype), width * self.lanes)

    def counting(self, width: int) -> Number:
        """Each entry's place among `width`."""
        places = np.repeat(range(width), self.lanes) if width > 1 else [0]
        listed = ", ".join(f"{type_of(INT64)} {place}" for place in places)
        return Number(self, Register(f"<{listed}>" if width > 1 else "0", INT64, len(places)))

    def loop(self, start: Any, stop: Any, step: int = 1) -> Iterator[Number]:
        """As `range`, with a body that is written once."""
        start, stop = self.number(start, INT64), self.number(stop, INT64)
        counter, (body, end) = Variable(self, start, 1), self.labels(2)
        self.go(body, (start < stop if step > 0 else start > stop).register, end)
        yield (now := counter.now)
        counter.now = now = now + step
        self.go(end, (now >= stop if step > 0 else now <= stop).register, body)

    @contextlib.contextmanager
    def if_any(self, condition: Number) -> Iterator[None]:
        """A block that runs, in all lanes, if the condition holds in one."""
        assert condition.dtype == BOOL
        taken, end = self.labels(2)
        self.go(taken, self.any(condition.register), end)
        yield
        self.go(end)
