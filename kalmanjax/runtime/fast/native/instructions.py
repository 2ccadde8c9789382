"""Scalar operations as LLVM's instructions, on one value or on one for each vector lane."""

import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

# For floats, signed integers, and unsigned integers or booleans.
_ARITHMETIC = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": (None, "srem", "urem"),
    "and": (None, "and", "and"),
    "or": (None, "or", "or"),
    "xor": (None, "xor", "xor"),
    "shift_left": (None, "shl", "shl"),
    "shift_right_logical": (None, "lshr", "lshr"),
    "shift_right_arithmetic": (None, "ashr", "ashr"),
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    **{x: (f"fcmp o{x}", f"icmp s{x}", f"icmp u{x}") for x in ("lt", "le", "gt", "ge")},
}
_EXTREMES = {"max": ("maximum", "smax", "umax"), "min": ("minimum", "smin", "umin")}
_INTRINSICS = ("ceil", "floor", "round", "roundeven", "sqrt")
C_FUNCTIONS = tuple(
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 fmod lgamma "  # noqa: SIM905
    "log log1p log2 nextafter pow sin sinh tan tanh".split()
)
_CONVERSIONS = ("bitcast_convert_type", "convert_element_type")
_OWN_RULE = (*_CONVERSIONS, "abs", "is_finite", "neg", "not", "select_n")
OPERATIONS = frozenset(
    (*_ARITHMETIC, *_COMPARISONS, *_EXTREMES, *_INTRINSICS, *C_FUNCTIONS, *_OWN_RULE)
)

BOOL, INT64 = np.dtype(bool), np.dtype(np.int64)


class Register(NamedTuple):
    """A value in the assembly. With more than one lane it is a vector."""

    text: str
    dtype: np.dtype
    lanes: int = 1

    @property
    def type(self) -> str:
        return type_of(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"


def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    if dtype.kind == "f":
        name = "double" if dtype.itemsize == 8 else "float"
    else:
        name = "i1" if dtype.kind == "b" else f"i{8 * dtype.itemsize}"
    return name if lanes == 1 else f"<{lanes} x {name}>"


def suffix(x: Register) -> str:
    name = f"f{8 * x.dtype.itemsize}" if x.dtype.kind == "f" else type_of(x.dtype)
    return name if x.lanes == 1 else f"v{x.lanes}{name}"


def constant(value: Any, dtype: Any) -> Register:
    dtype = np.dtype(dtype)
    text = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else str(int(value))
    return Register(text, dtype)


def _kind(x: Register) -> int:
    return {"f": 0, "i": 1}.get(x.dtype.kind, 2)


class Assembly:
    """The text of one function's body, and of what it needs declared."""

    def __init__(self, has_c_library: bool = True) -> None:
        self.has_c_library = has_c_library  # A GPU has only its mathematical functions.
        self.lines: list[str] = []
        self.declarations: dict[str, None] = {}

    def new(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def spread(self, x: Register, lanes: int) -> Register:
        """`x` repeated to fill these lanes."""
        if x.lanes == lanes:
            return x
        if x.lanes > 1:
            return self.shuffled(x, [*range(x.lanes)] * (lanes // x.lanes))
        if not x.text.startswith("%"):
            return Register(f"splat ({x})", x.dtype, lanes)
        vector = type_of(x.dtype, lanes)
        first = self.new(f"insertelement {vector} poison, {x}, i32 0")
        order = f"<{lanes} x i32> zeroinitializer"
        text = self.new(f"shufflevector {vector} {first}, {vector} poison, {order}")
        return Register(text, x.dtype, lanes)

    def shuffled(self, x: Register, lanes: Iterable[int], y: Register | None = None) -> Register:
        """These lanes of a vector, after which those of `y` count on."""
        order = [f"i32 {lane}" for lane in lanes]
        mask = f"<{len(order)} x i32> <{', '.join(order)}>"
        text = f"shufflevector {x}, {y or f'{x.type} poison'}, {mask}"
        text = text if len(order) > 1 else f"extractelement {x}, {order[0]}"
        return Register(self.new(text), x.dtype, len(order))

    def call(self, function: str, result: str, *arguments: str, flags: str = "") -> str:
        """Calls a function. Each argument is a type and a value."""
        types = [x[: x.index(">") + 1] if x[0] == "<" else x.split()[0] for x in arguments]
        self.declarations[f"declare {result} @{function}({', '.join(types)})"] = None
        instruction = f"call {flags} {result} @{function}({', '.join(arguments)})"
        if result != "void":
            return self.new(instruction)
        self.lines.append(instruction)
        return ""

    def any(self, flags: Register) -> Register:
        if flags.lanes == 1:
            return flags
        return Register(self.call(f"llvm.vector.reduce.or.{suffix(flags)}", "i1", str(flags)), BOOL)

    def apply(self, name: str, *operands: Register, dtype: Any = None) -> Register:
        """One of `OPERATIONS`. `dtype` is that of a conversion's result."""
        lanes = max([x.lanes for x in operands])
        if lanes > 1:
            operands = tuple(self.spread(x, lanes) for x in operands)
        x, last = operands[0], operands[-1]
        if name in _COMPARISONS:
            return Register(
                self.new(f"{_COMPARISONS[name][_kind(x)]} {x}, {last.text}"), BOOL, lanes
            )
        if name in _OWN_RULE:
            return getattr(self, f"_{name}")(*operands, dtype=dtype)
        if name == "rem" and x.dtype.kind == "f":  # A GPU's `frem` is not exact.
            name = "fmod"
        if name in C_FUNCTIONS:
            return self._in_each_lane(name if x.dtype.itemsize == 8 else f"{name}f", operands)
        if name not in _ARITHMETIC:
            return self._intrinsic(
                _EXTREMES[name][_kind(x)] if name in _EXTREMES else name, *operands
            )
        if x.dtype.kind != "f" and (name in ("div", "rem") or name.startswith("shift")):
            return self._guarded(name, x, last)
        return self._arithmetic(name, x, last)

    def _arithmetic(self, name: str, x: Register, y: Register) -> Register:
        y = self.spread(y, x.lanes)
        return Register(self.new(f"{_ARITHMETIC[name][_kind(x)]} {x}, {y.text}"), x.dtype, x.lanes)

    def _intrinsic(self, name: str, *operands: Register) -> Register:
        x = operands[0]
        # Ordering -0.0 before 0.0 would cost more than the comparison.
        flags = "nsz" if name in ("maximum", "minimum") else ""
        function = f"llvm.{name}.{suffix(x)}"
        return x._replace(text=self.call(function, x.type, *map(str, operands), flags=flags))

    def _guarded(self, name: str, x: Register, y: Register) -> Register:
        """XLA's result where the processor would trap, or LLVM leaves it undefined."""
        bits, number = 8 * x.dtype.itemsize, lambda value: constant(value, x.dtype)
        if name.startswith("shift"):
            unsigned = np.dtype(f"u{x.dtype.itemsize}")
            too_far = self.apply("ge", y._replace(dtype=unsigned), constant(bits, unsigned))
            shifted = self._arithmetic(
                name, x, self.apply("select_n", too_far, y, number(bits - 1))
            )
            signed = name == "shift_right_arithmetic"
            return shifted if signed else self.apply("select_n", too_far, shifted, number(0))
        by_zero = unsafe = self.apply("eq", y, number(0))
        if x.dtype.kind == "i":
            least = self.apply("eq", x, number(np.iinfo(x.dtype).min))
            unsafe = self.apply(
                "or", by_zero, self.apply("and", least, self.apply("eq", y, number(-1)))
            )
        result = self._arithmetic(name, x, self.apply("select_n", unsafe, y, number(1)))
        return self.apply("select_n", by_zero, result, number(-1) if name == "div" else x)

    def _in_each_lane(self, function: str, operands: tuple[Register, ...]) -> Register:
        x, result = operands[0], "poison"
        one = type_of(x.dtype)
        if x.lanes == 1:
            return x._replace(text=self.call(function, one, *map(str, operands)))
        for lane in range(x.lanes):
            own = [f"{one} " + self.new(f"extractelement {y}, i32 {lane}") for y in operands]
            value = self.call(function, one, *own)
            result = self.new(f"insertelement {x.type} {result}, {one} {value}, i32 {lane}")
        return x._replace(text=result)

    def _abs(self, x: Register, dtype: Any = None) -> Register:
        if x.dtype.kind == "f":
            return self._intrinsic("fabs", x)
        return self.apply("max", x, self._neg(x)) if x.dtype.kind == "i" else x

    def _neg(self, x: Register, dtype: Any = None) -> Register:
        if x.dtype.kind == "f":
            return x._replace(text=self.new(f"fneg {x}"))
        return self.apply("sub", constant(0, x.dtype), x)

    def _not(self, x: Register, dtype: Any) -> Register:
        return self.apply("xor", x, constant(1 if x.dtype == BOOL else -1, x.dtype))

    def _is_finite(self, x: Register, dtype: Any) -> Register:
        return self.apply("lt", self._abs(x), constant(np.inf, x.dtype))

    def _select_n(
        self, which: Register, result: Register, *others: Register, dtype: Any
    ) -> Register:
        for i, other in enumerate(others, start=1):
            chosen = (
                which if which.dtype == BOOL else self.apply("ge", which, constant(i, which.dtype))
            )
            result = result._replace(text=self.new(f"select {chosen}, {other}, {result}"))
        return result

    def _bitcast_convert_type(self, x: Register, dtype: np.dtype) -> Register:
        return Register(self.new(f"bitcast {x} to {type_of(dtype, x.lanes)}"), dtype, x.lanes)

    def _convert_element_type(self, x: Register, dtype: np.dtype) -> Register:
        result, signed = Register(x.text, dtype, x.lanes), x.dtype.kind == "i"
        if result.type == x.type:
            return result
        if dtype == BOOL:
            return self.apply("ne", x, constant(0, x.dtype))
        widens = x.dtype == BOOL or dtype.itemsize > x.dtype.itemsize
        if x.dtype.kind == "f" and dtype.kind != "f":
            name = (
                f"llvm.fpto{'si' if dtype.kind == 'i' else 'ui'}.sat.{suffix(result)}.{suffix(x)}"
            )
            return result._replace(text=self.call(name, result.type, str(x)))
        if x.dtype.kind == "f":
            cast = "fpext" if widens else "fptrunc"
        elif dtype.kind == "f":
            cast = "sitofp" if signed else "uitofp"
        else:
            cast = ("sext" if signed else "zext") if widens else "trunc"
        return result._replace(text=self.new(f"{cast} {x} to {result.type}"))
