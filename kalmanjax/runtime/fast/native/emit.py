"""Writes a function of the graph as LLVM's assembly, for every run of a batch."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ..programs import Mapped, Sizes
from .blocks import Blocks, Code, Memory, lane_numbers
from .control import Branches, Loop
from .graph import INDEX, Function, Node, Term, Unsuitable, identity
from .instructions import BOOL, INT64, Assembly, Register, constant

LANES = 8
_ALIGNMENT = 64
# A constant passes through the assembly as text, and is never freed.
_MOST_TABLE_BYTES = 2**24
_FIRST = constant(0, INDEX)


def emit(function: Function, sizes: Sizes, mapped: Mapped, lanes: int) -> Code:
    """The code for `function`, whose results have an axis for each of `sizes`."""
    emitter = _Emitter(lanes)
    code, runs = emitter.code, math.prod(sizes)

    def number(value: int) -> Register:
        return constant(value, INT64)

    def memory(name: str, term: Term, flags: Sequence[bool], run: Register) -> Memory:
        start, stride = number(0), math.prod(term.shape)
        for level in reversed(np.flatnonzero(flags)):
            index = code.apply("div", run, number(math.prod(sizes[level + 1 :])))
            index = code.apply("rem", index, number(sizes[level]))
            start = code.apply("add", start, code.apply("mul", index, number(stride)))
            stride *= sizes[level]
        return Memory(name, term.dtype, start)

    def take(block: Register, _: list[Register]) -> list[Register]:
        run = in_lanes(code, block, lanes, runs)
        inputs = [
            memory(f"%in{i}", node, flags, run)
            for i, (node, flags) in enumerate(zip(function.parameters, mapped, strict=True))
        ]
        everywhere = [True] * len(sizes)
        outputs = [memory(f"%out{i}", x, everywhere, run) for i, x in enumerate(function.results)]
        emitter.destinations = dict(zip(function.results, outputs, strict=True))
        arguments = [
            source if node.shape else source.load(code, _FIRST)
            for node, source in zip(function.parameters, inputs, strict=True)
        ]
        for value, output in zip(emitter.run(function, {}, arguments), outputs, strict=True):
            if isinstance(value, Register):
                output.store(code, value, _FIRST)
        return []

    code.count(number(-(-runs // lanes)), [], take)
    return code.finished(emitter.scratch_bytes)


def in_lanes(code: Assembly, block: Register, lanes: int, count: int) -> Register:
    """The numbers that a block of lanes takes, out of `count`. Spare lanes repeat the last."""
    first = code.apply("mul", block, constant(lanes, block.dtype))
    numbers = code.apply("add", first, lane_numbers(lanes, block.dtype))
    return code.apply("min", numbers, constant(count - 1, block.dtype))


class _Emitter:
    def __init__(self, lanes: int) -> None:
        self.code, self.lanes, self.scratch_bytes = Blocks(), lanes, 0
        self.destinations: dict[Node, Memory] = {}
        self._tables: dict[Hashable, str] = {}
        # The lanes that have taken every enclosing branch. The others must not keep a loop going.
        self._active = constant(True, BOOL)

    def run(self, function: Function, outer: dict[Node, Any], arguments: Sequence[Any]) -> list:
        values = {node: outer[node] for node in function.captured}
        values.update(zip(function.parameters, arguments, strict=True))
        stacks = {
            (node.arguments[0], node.details): self._array(node)
            for node in function.steps
            if node.name == "result" and node.shape
        }

        def read(terms: Sequence[Term]) -> list[Any]:
            return [values[x] if type(x) is Node else self._constant(x) for x in terms]

        for node in function.steps:
            operands = read(node.arguments)
            match node.name:
                case "result":
                    value = operands[0][node.details]
                case "load":
                    value = operands[0].load(self.code, operands[1], node.details)
                case "whole":
                    value = self._array(node)
                    for i, entry in enumerate(operands):
                        value.store(self.code, entry, _FIRST, i)
                case "cond":
                    value = self._cond(node.details, operands[0], values)
                case "loop" if node.details.test is not None:
                    value = self._while(node.details, operands, values)
                case "loop":
                    own = {i: stacks[node, i] for i in node.details.kept_stacks}
                    value = self._scan(node.details, operands, values, own)
                case _:
                    value = self.code.apply(node.name, *operands, dtype=node.dtype)
            values[node] = value
        return read(function.results)

    def _constant(self, value: Any) -> Register | Memory:
        if value.shape == ():
            return constant(value, value.dtype)
        if (key := identity(value)) not in self._tables:
            if value.nbytes > _MOST_TABLE_BYTES:
                raise Unsuitable(f"a constant of shape {value.shape}")
            name = self._tables[key] = f"@table{len(self._tables)}"
            text = "\\" + value.tobytes().hex("\\") if value.size else ""
            table = f'{name} = private constant [{value.nbytes} x i8] c"{text}", align 8'
            self.code.declarations[table] = None
        return Memory(self._tables[key], value.dtype)

    def _array(self, node: Node) -> Memory:
        """Where to put an array: in a result's buffer if it is one."""
        if node in self.destinations:
            return self.destinations[node]
        pointer = self.code.new(f"getelementptr i8, ptr %scratch, i64 {self.scratch_bytes}")
        size = math.prod(node.shape) * node.dtype.itemsize * self.lanes
        self.scratch_bytes += size + -size % _ALIGNMENT
        return Memory(pointer, node.dtype, lanes=self.lanes)

    def _in_all_lanes(self, values: Sequence[Register]) -> list[Register]:
        return [self.code.spread(x, self.lanes) for x in values]

    def _scan(self, loop: Loop, operands: list, outer: dict, stacks: dict[int, Memory]) -> dict:
        code, carried, (body,) = self.code, len(loop.kept), loop.functions
        # The steps of a loop without a carry can fill the lanes, if no batch does.
        fills_lanes = not carried and self.lanes == 1 and loop.length > 2
        lanes, width = self.lanes, LANES if fills_lanes else 1

        def step(counter: Register, carry: list[Register]) -> list[Register]:
            if fills_lanes:
                counter = in_lanes(code, counter, width, loop.length)
            elif loop.reverse:
                counter = code.apply("sub", constant(loop.length - 1, INDEX), counter)
            self.lanes = lanes * width
            results = self.run(body, outer, [counter, *carry])
            self.lanes, rest = lanes, iter(results[carried:])
            for i, memory in stacks.items():
                size = len(loop.stacks[i - len(loop.carry)])
                row = code.apply("mul", counter, constant(size, INDEX))
                for offset in range(size):
                    memory.store(code, next(rest), row, offset)
            return self._in_all_lanes(results[:carried])

        steps = constant(-(-loop.length // width), INDEX)
        last = code.count(steps, self._in_all_lanes(operands[:carried]), step)
        return dict(zip(loop.kept, last, strict=True)) | stacks

    def _for_lanes(
        self, active: Register, function: Function, outer: dict, arguments: list, old: list
    ) -> list[Register]:
        """The results of `function` in the active lanes, and `old` in the others."""
        before, self._active = self._active, active
        new = self.run(function, outer, arguments)
        self._active = before
        if active.lanes == 1:
            return self._in_all_lanes(new)
        return [self.code.apply("select_n", active, *pair) for pair in zip(old, new, strict=True)]

    def _while(self, loop: Loop, operands: list, outer: dict) -> dict[int, Register]:
        active, (body, test) = self._active, loop.functions

        def goes_on(now: list[Register]) -> Register:
            nonlocal active
            active = self.code.apply("and", self._active, self.run(test, outer, now)[0])
            return self.code.any(active)

        first = self._in_all_lanes(operands[: len(body.parameters)])
        last = self.code.repeat(
            first, goes_on, lambda now: self._for_lanes(active, body, outer, now, now)
        )
        return dict(zip(loop.kept, last, strict=True))

    def _cond(self, cond: Branches, index: Register, outer: dict) -> dict[int, Register]:
        code, branches = self.code, cond.functions
        results = self._in_all_lanes([constant(0, x.dtype) for x in branches[0].results])
        for i, branch in enumerate(branches):
            chosen = code.apply("eq", index, constant(i, index.dtype))
            active = code.apply("and", self._active, chosen)
            take = functools.partial(self._for_lanes, active, branch, outer, [], results)
            results = code.when(code.any(active), results, take)
        return dict(zip(cond.kept, results, strict=True))
