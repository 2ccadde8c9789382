"""Writes a function of the graph as LLVM's assembly, for the runs that share the lanes."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import functions, sweeps
from .blocks import ALIGNMENT, Blocks, Code, Memory
from .control import Branches, Loop
from .copies import copy, move
from .graph import INDEX, Function, Node, Term
from .instructions import BOOL, Register, constant
from .lanes import in_lanes, lanes_for
from .scratch import Space

FIRST, ALL = constant(0, INDEX), constant(True, BOOL)


class Emitter:
    is_for_cpu = True

    def __init__(self, lanes: int, wanted: dict[Node, np.ndarray]) -> None:
        self.code, self.lanes = Blocks(self.is_for_cpu), lanes
        self.space, self._wanted = Space(), wanted
        self.destinations: dict[Node, Memory] = {}
        self._tables: dict[int, Memory] = {}
        # The lanes that have taken every enclosing branch. The others must not keep a loop going.
        self._active = ALL
        self._rows, self._bytes_per_row = None, 0

    def begin(self, start: Register, rows: int | None, actual: Register | None) -> None:
        """Take scratch space from `start`. A length of `rows` stands for the `actual` one."""
        self._rows, self._actual = rows, actual or self.code.index(0)
        self.code.lines.append(f"%own = getelementptr i8, ptr %scratch, {start}")

    def finished(self) -> Code:
        # Series come last in the scratch space, since their size is not known.
        body = "\n".join(self.code.lines).replace("%fixed", str(self.space.size))
        return Code(body, "\n".join(self.code.declarations), self.space.size, self._bytes_per_row)

    def size(self, like: Term) -> Register:
        if like.shape[:1] != (self._rows,):
            return self.code.index(math.prod(like.shape))
        return self.code.apply("mul", self._actual, self.code.index(math.prod(like.shape[1:])))

    def run_between(self, function: Function, inputs: list[Memory], outputs: list[Memory]) -> None:
        """Run `function` on these buffers, and leave its results in those."""
        self.destinations = dict(zip(function.results, outputs, strict=True))
        arguments = [
            source if node.shape else source.load(self.code, FIRST)
            for node, source in zip(function.parameters, inputs, strict=True)
        ]
        results = self.run(function, {}, arguments)
        for node, value, output in zip(function.results, results, outputs, strict=True):
            if isinstance(value, Register):
                output.store(self.code, value, FIRST)
            elif value is not output:
                copy(self.code, output, value, node.shape, ALL)

    def run(self, function: Function, outer: dict[Node, Any], arguments: Sequence[Any]) -> list:
        values = {node: outer[node] for node in function.captured}
        values.update(zip(function.parameters, arguments, strict=True))
        hosts, guests, last_uses = sweeps.fused(function), {}, {}
        stacks = {
            (node.arguments[0], node.details): node
            for node in function.steps
            if node.name == "result" and node.shape
        }
        for node in function.steps:
            host = hosts.get(node) or node
            guests.setdefault(host, []).append(node)
            for x in node.arguments:
                if type(x) is Node and x.shape and x not in values and x not in hosts:
                    last_uses[x] = max(last_uses.get(x, 0), host.order)
        for x in function.results:
            last_uses.pop(x if type(x) is Node else None, None)
        ending: dict[int, list[Node]] = {}
        for x, order in last_uses.items():
            ending.setdefault(order, []).append(x)

        def read(term: Term) -> Any:
            return values[term] if type(term) is Node else self._constant(term)

        for node in function.steps:
            if node in hosts:
                continue
            if node.name in sweeps.SWEEPS or node.name == "routine":
                values[node] = self._looped(guests[node], read)
            else:
                operands = [
                    values[x] if type(x) is Node else self._constant(x) for x in node.arguments
                ]
                values[node] = self._step(node, operands, values, stacks)
            for x in ending.get(node.order, ()):
                self.space.release(values[x].pointer)
        return list(map(read, function.results))

    def _step(self, node: Node, operands: list, values: dict, stacks: dict) -> Any:
        match node.name:
            case "result":
                return operands[0][node.details]
            case "load":
                return operands[0].load(self.code, operands[1], node.details)
            case "whole":
                return self._whole(node, operands)
            case "window" | "patch":
                return self._part(node, *operands)
            case "cond":
                return self._cond(node.details, operands[0], values)
            case "loop" if node.details.test is not None:
                return self._while(node.details, operands, values)
            case "loop":
                own = {i: self._stack(stacks[node, i]) for i in node.details.kept_stacks}
                return self._scan(node.details, operands, values, own)
        return functions.apply(self.code, node.name, *operands, dtype=node.dtype)

    def _constant(self, value: Any) -> Register | Memory:
        if value.shape == ():
            return constant(value, value.dtype)
        if id(value) not in self._tables:
            self._tables[id(value)] = self.code.table(value)
        return self._tables[id(value)]

    def _scratch(self, like: Any) -> Memory:
        length = math.prod(like.shape) * like.dtype.itemsize * self.lanes
        return Memory(self.space.take(self.code, length), like.dtype, lanes=self.lanes)

    def _stack(self, like: Node) -> Memory:
        """Where to put what a loop stacks."""
        if like in self.destinations or like.shape[0] != self._rows:
            return self._array(like)
        code, length = self.code, math.prod(like.shape) * like.dtype.itemsize * self.lanes
        rows = code.apply(
            "and",
            code.apply("add", self._actual, code.index(ALIGNMENT - 1)),
            code.index(-ALIGNMENT),
        )
        start = code.apply("mul", rows, code.index(self._bytes_per_row))
        self._bytes_per_row += length // like.shape[0]
        series = code.new("getelementptr i8, ptr %own, i64 %fixed")
        return Memory(
            code.new(f"getelementptr i8, ptr {series}, {start}"), like.dtype, lanes=self.lanes
        )

    def _array(self, node: Node) -> Memory:
        """Where to put an array: in a result's buffer if it is one."""
        return self.destinations.get(node) or self._scratch(node)

    def _looped(self, nodes: list[Node], read: Any) -> Memory:
        node = nodes[-1]
        result = self.destinations.get(node)
        if result is None or self.lanes > 1 or not result.is_plain:
            result = self._scratch(node)

        def side_by_side(term: Term) -> Any:
            value = read(term)
            if isinstance(value, Register) or value.is_plain:
                return value
            copy(self.code, own := self._scratch(term), value, term.shape, ALL)
            return own

        with self.space.scope():
            if node.name == "routine":
                given, (write, settings) = list(map(side_by_side, node.arguments)), node.details
                write(self.code, given, result, settings, self._wanted[node])
            else:
                sweeps.sweep(self.code, nodes, side_by_side, result)
        return result

    def _whole(self, node: Node, operands: list) -> Memory:
        result, layout, wanted = self._array(node), node.details, self._wanted[node]
        constants = [self.code.table(layout.constants)] if layout.constants.size else []
        for i, source in enumerate(operands + constants):
            to = np.flatnonzero(is_own := wanted & (layout.sources == i))
            if isinstance(source, Memory) and len(to) > 2:
                origins = np.where(is_own, layout.positions, -1).reshape(node.shape)
                move(self.code, self.lanes, result, source, origins)
                continue
            for place in to.tolist():
                is_array = isinstance(source, Memory)
                entry = (
                    source.load(self.code, FIRST, layout.positions[place]) if is_array else source
                )
                result.store(self.code, entry, FIRST, place)
        return result

    def _part(self, node: Node, array: Memory, first: Register, patch: Any = None) -> Memory:
        code, result, offsets = self.code, self._array(node), node.details.positions
        if patch is None:
            move(code, self.lanes, result, array.shifted(code, first), offsets)
        else:
            copy(code, result, array, node.shape, ALL)
            origins = np.full(offsets.max() + 1, -1)
            origins[offsets] = np.arange(len(offsets))
            move(code, self.lanes, result.shifted(code, first), patch, origins)
        return result

    def _slots(self, likes: Sequence[Term], first: Sequence[Any] | None = None) -> "_Slots":
        arrays = {i: self._scratch(x) for i, x in enumerate(likes) if x.shape}
        slots = _Slots(self, likes, arrays)
        zeros = [None if x.shape else constant(0, x.dtype) for x in likes]
        slots.first = slots.filled(zeros if first is None else first[: len(likes)], ALL, [])
        return slots

    def _scan(self, loop: Loop, operands: list, outer: dict, stacks: dict[int, Memory]) -> dict:
        code, carried, (body,) = self.code, len(loop.kept), loop.functions
        # The steps of a loop without a carry can fill the lanes, if no batch does.
        lanes = self.lanes
        is_free = self.is_for_cpu and not carried and lanes == 1
        width = lanes_for(body, loop.length) if is_free else 1
        slots, length = self._slots(body.parameters[1:], operands), constant(loop.length, INDEX)
        if loop.length == self._rows:
            length = code.apply("convert_element_type", self._actual, dtype=np.dtype(INDEX))
        final = code.apply("sub", length, constant(1, INDEX))

        def step(counter: Register, carry: list[Register]) -> list[Register]:
            if width > 1:
                counter = in_lanes(code, counter, width, length)
            elif loop.reverse:
                counter = code.apply("sub", final, counter)
            with self.space.scope():
                self.lanes = lanes * width
                results = self.run(body, outer, [counter, *slots.values(carry)])
                self.lanes, rest = lanes, iter(results[carried:])
                for i, memory in stacks.items():
                    terms = loop.stacks[i - len(loop.carry)]
                    size = sum(math.prod(term.shape) for term in terms)
                    row = code.apply("mul", counter, constant(size, INDEX))
                    for offset, (term, value) in enumerate(zip(terms, rest, strict=False)):
                        if term.shape:
                            copy(code, memory.shifted(code, row), value, term.shape, ALL)
                        else:
                            memory.store(code, value, row, offset)
                return slots.filled(results[:carried], ALL, carry)

        steps = code.apply(
            "add", code.apply("div", final, constant(width, INDEX)), constant(1, INDEX)
        )
        last = code.count(steps if loop.length else length, slots.first, step)
        return dict(zip(loop.kept, slots.values(last), strict=True)) | stacks

    def _for_lanes(
        self, active: Register, function: Function, outer: dict, slots: "_Slots", old: list
    ) -> list[Register]:
        """The results of `function` in the active lanes, and `old` in the others."""
        before, self._active = self._active, active
        with self.space.scope():
            new = self.run(function, outer, slots.values(old) if function.parameters else [])
            self._active = before
            return slots.filled(new, active, old)

    def _while(self, loop: Loop, operands: list, outer: dict) -> dict[int, Any]:
        active, (body, test) = self._active, loop.functions
        slots = self._slots(body.parameters, operands)

        def goes_on(now: list[Register]) -> Register:
            nonlocal active
            with self.space.scope():
                (flag,) = self.run(test, outer, slots.values(now))
            active = self.code.apply("and", self._active, flag)
            return self.code.any(active)

        last = self.code.repeat(
            slots.first, goes_on, lambda now: self._for_lanes(active, body, outer, slots, now)
        )
        return dict(zip(loop.kept, slots.values(last), strict=True))

    def _cond(self, cond: Branches, index: Register, outer: dict) -> dict[int, Any]:
        code, branches = self.code, cond.functions
        slots = self._slots(branches[0].results)
        results = slots.first
        for i, branch in enumerate(branches):
            chosen = code.apply("eq", index, constant(i, index.dtype))
            active = code.apply("and", self._active, chosen)
            take = functools.partial(self._for_lanes, active, branch, outer, slots, results)
            results = code.when(code.any(active), results, take)
        return dict(zip(cond.kept, slots.values(results), strict=True))


class _Slots:
    """What a loop carries or a branch gives: scalars in registers, arrays in their own space."""

    first: list[Register]

    def __init__(self, emitter: Emitter, likes: Sequence[Term], arrays: dict[int, Memory]) -> None:
        self._emitter, self._likes, self._arrays = emitter, likes, arrays

    def values(self, scalars: Sequence[Register]) -> list[Any]:
        rest = iter(scalars)
        return [self._arrays.get(i) or next(rest) for i in range(len(self._likes))]

    def filled(self, new: Sequence[Any], active: Register, old: list[Register]) -> list[Register]:
        """Copy the arrays among `new` into the active lanes, and return the scalars."""
        emitter, new = self._emitter, list(new)
        code, moved = (
            emitter.code,
            [i for i, own in self._arrays.items() if new[i] not in (own, None)],
        )
        for i in moved:
            if new[i] in self._arrays.values():  # It is about to be overwritten.
                new[i], source = emitter._scratch(self._likes[i]), new[i]
                copy(code, new[i], source, self._likes[i].shape, ALL)
        for i in moved:
            copy(code, self._arrays[i], new[i], self._likes[i].shape, active)
        scalars = [x for i, x in enumerate(new) if i not in self._arrays]
        if active.lanes > 1:
            return [
                code.apply("select_n", active, *pair) for pair in zip(old, scalars, strict=True)
            ]
        return [code.spread(x, emitter.lanes) for x in scalars]
