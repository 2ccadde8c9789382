"""Runs a program on entries, through its calls, branches and loops, to build its graph."""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..programs import Program, equations, merge
from ..substitutes import OPAQUE
from . import indexing
from .algebra import combined, load, position
from .arrays import Value, apply, as_entries, each, entries, is_entries, whole
from .control import MOST_OPERATIONS, Branches, Loop, closed
from .definitions import definition
from .graph import INDEX, Function, Graph, Node, Term, Unsuitable, identity, storage
from .instructions import OPERATIONS

# Larger arrays stay whole. Outside loops, so do shorter ones: they may be a series' rows.
MOST_ENTRIES, _MOST_ENTRIES_OUTSIDE_LOOPS = 4096, 16
_MOST_UNROLLED_STEPS = 32

_CALLS = ("closed_call", "custom_jvp_call", "eval_jaxpr", "jit", "remat2")
_HOLD_A_PROGRAM = (*OPAQUE, "single_kernel")
# Machine code is made for one device, so shardings say nothing.
_SHARDINGS = ("reshard", "sharding_constraint")
_ANNOTATIONS = ("name", "nonbatchable", "stop_gradient", "with_derivative_of")
_UNCHANGED = ("copy", "random_clone", *_ANNOTATIONS, *_SHARDINGS)


def expanded(program: Program) -> Function:
    """The program as a graph. An operation outside all loops may be left to XLA, as `foreign`."""
    every = [each for each, _ in equations(program)]
    repeated = [each for each, is_in_loop in equations(program) if is_in_loop]
    arithmetic = _avals(
        [each.outvars[0] for each in repeated or every if each.primitive.name in OPERATIONS]
    )
    most = MOST_OPERATIONS * (2 if _is_implicit(program) else 1)
    if sum(like.size for like in arithmetic) > 2 * most:
        raise Unsuitable("too many operations")
    expander = _Expander(Graph(4 * most), bool(repeated))
    operands = [expander.graph.placeholder(storage(x), x.shape) for x in program.in_avals]
    with np.errstate(all="ignore"):
        results = expander.wholes(expander.run(program, operands), program.out_avals)
    return closed(operands, results, expander.implicit_loops)


def _is_implicit(program: Program) -> bool:
    return any(each.primitive.name == "custom_linear_solve" for each, _ in equations(program))


def _is_small(like: Any, most: int = MOST_ENTRIES) -> bool:
    return like.size <= most and storage(like) is not None


def _avals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def _scalars(terms: Sequence[Term]) -> list[tuple]:
    return [(term.dtype, ()) for term in terms]


def _shaped(terms: Sequence[Term], likes: Sequence[Any]) -> list[Value]:
    rest = iter(terms)
    return [as_entries([next(rest) for _ in range(x.size)], x.shape) for x in likes]


class _Expander:
    def __init__(self, graph: Graph, has_loops: bool) -> None:
        self.graph, self._has_loops, self._branches = graph, has_loops, 0
        self._definitions: dict[Hashable, Program | None] = {}
        # An outer loop runs its body again, in which an inner one need not start afresh.
        self._varied: dict[int, list[bool]] = {}
        self.implicit_loops: list[range] = []  # The orders of their nodes.

    def run(self, program: Program, operands: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        dtypes = [like.dtype for like in _avals(jaxpr.constvars)]
        constants = map(np.asarray, getattr(program, "consts", ()), dtypes)
        values.update(zip(jaxpr.constvars, constants, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [
                np.asarray(x.val, _avals([x])[0].dtype) if isinstance(x, Literal) else values[x]
                for x in atoms
            ]

        for equation in jaxpr.eqns:
            results = self._equation(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def wholes(self, values: Sequence[Value], likes: Sequence[Any]) -> list[Term]:
        return [whole(self.graph, x, storage(like)) for x, like in zip(values, likes, strict=True)]

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        made = _avals(equation.outvars)
        if name in _UNCHANGED or (name == "reduce_precision" and _keeps_all(made[0], **params)):
            return operands[:1]
        if name == "optimization_barrier":
            return operands
        if name == "convert_element_type" and _avals(equation.invars)[0].dtype == made[0].dtype:
            return operands
        if name in _CALLS or (name == "single_kernel" and not params["sizes"]):
            (inner,) = (value for value in params.values() if hasattr(value, "eqns"))
            return self.run(inner, operands)
        if name == "platform_index":
            branches = enumerate(params["platforms"])
            return [np.array(next(i for i, p in branches if p is None or "cpu" in p), np.int32)]
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, operands)
        if name == "iota" and made[0].ndim == 1 and made[0].size > _MOST_UNROLLED_STEPS:
            return [self.graph.node("iota", [], made[0].dtype, made[0].shape)]
        results = (self._defined if name in _HOLD_A_PROGRAM else self._on_entries)(
            equation, operands
        )
        if results is not None:
            return results
        if self.graph.depth or self._branches:
            raise Unsuitable(f"{name} on {_avals(equation.invars)}")
        operands = self.wholes(operands, _avals(equation.invars))
        types = [(storage(like), like.shape) for like in made]
        return self.graph.several("foreign", equation, operands, types)

    def _on_entries(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        name, params, graph = equation.primitive.name, equation.params, self.graph
        given, made = _avals(equation.invars), _avals(equation.outvars)
        is_inside = graph.depth or self._branches or not self._has_loops
        is_inside = is_inside or any(map(_has_computed_entries, operands))
        most = MOST_ENTRIES if is_inside else _MOST_ENTRIES_OUTSIDE_LOOPS
        if name in indexing.READS and (name != "slice" or not is_entries(operands[0])):
            fits = storage(given[0]) is not None and all(
                _is_small(x, most) for x in given[1:] + made
            )
            return [indexing.read(graph, name, operands, made[0], params)] if fits else None
        is_constant = not any(type(x) is Node and x.shape for x in operands)
        if not all(
            _is_small(x, 256 if is_constant and not is_inside else most) for x in given + made
        ):
            return None
        operands = [entries(graph, x) for x in operands]
        if name == "scatter" and params["update_jaxpr"] is not None:
            return None  # It comes from `x.at[i].apply(f)`.
        if name in indexing.WRITES:
            return [indexing.write(graph, name, operands, params)]
        if not any(like.size for like in made):
            return [as_entries([], like.shape) for like in made]
        results = apply(graph, name, operands, made[0], params)
        if results is not None:
            return results if equation.primitive.multiple_results else [results]
        return self._defined(equation, operands)

    def _defined(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        name = equation.primitive.name
        details = id(equation) if name in _HOLD_A_PROGRAM else repr(equation.params)
        key = (name, details, *_avals(equation.invars))
        if key not in self._definitions:
            self._definitions[key] = definition(equation)
        program = self._definitions[key]
        return None if program is None else self.run(program, operands)

    def _flat(self, values: Sequence[Value], likes: Sequence[Any]) -> list[Term]:
        if not all(map(_is_small, likes)):
            raise Unsuitable(f"a loop or branch passes on {likes}")
        return [term for value in values for term in entries(self.graph, value).flat]

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        index, branches = entries(self.graph, operands[0])[()], equation.params["branches"]
        if type(index) is not Node:
            return self.run(branches[int(index)], operands[1:])
        made, start = _avals(equation.outvars), self.graph.size
        self._branches += 1
        ends = [self._flat(self.run(branch, operands[1:]), made) for branch in branches]
        self._branches -= 1
        differs = [len(set(map(identity, terms))) > 1 for terms in zip(*ends, strict=True)]
        details = Branches(index, [list(compress(end, differs)) for end in ends], start)
        results = self.graph.several("cond", details, [], _scalars(details.ends[0]))
        return _shaped(merge(differs, results, ends[0]), made)

    def _loop(
        self,
        equation: JaxprEqn,
        start: list[Value],
        step: Callable[[list[Value]], tuple[list[Value], dict[str, Any]]],
    ) -> list[Value]:
        """The results of a loop. `step` gives the next carry, and the other details of `Loop`."""
        graph, likes = self.graph, _avals(equation.outvars)
        carried, stacked = likes[: len(start)], likes[len(start) :]
        first = self._flat(start, carried)
        # A constant is taken to stay so, until a step shows that it does not.
        varies, found = None, [type(term) is Node for term in first]
        found = list(map(max, found, self._varied.get(id(equation), found)))
        graph.depth += 1
        while found != varies:
            varies = found
            carry = [graph.placeholder(term.dtype) for term in compress(first, varies)]
            given = merge(varies, carry, first)
            following, details = step(_shaped(given, carried))
            last = self._flat(following, carried)
            changes = (identity(a) != identity(b) for a, b in zip(given, last, strict=True))
            found = list(map(max, varies, changes))
        graph.depth -= 1
        self._varied[id(equation)] = found
        loop = Loop(carry, list(compress(first, found)), list(compress(last, found)), **details)  # pyright: ignore[reportPossiblyUnboundVariable]
        types = _scalars(loop.carry) + [(storage(like), like.shape) for like in stacked]
        results = graph.several("loop", loop, [], types)
        return _shaped(merge(found, results, first), carried) + results[len(loop.carry) :]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params, graph = equation.params, self.graph
        tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def step(now: list[Value]) -> tuple[list[Value], dict[str, Any]]:
            goes_on = entries(graph, self.run(params["cond_jaxpr"], [*operands[:tests], *now])[0])
            following = self.run(params["body_jaxpr"], [*operands[tests:constants], *now])
            if goes_on.ndim:
                # A batch of loops, of which those that have ended wait for the rest.
                following = [
                    each(graph, "select_n", [goes_on.T, old.T, entries(graph, new).T]).T
                    for old, new in zip(now, following, strict=True)
                ]
            return following, {"test": combined(graph, "or", list(goes_on.flat))}

        first, results = graph.size, self._loop(equation, operands[constants:], step)
        if _is_implicit(params["body_jaxpr"]):
            self.implicit_loops.append(range(first, graph.size))
        return results

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params, given, made = equation.params, _avals(equation.invars), _avals(equation.outvars)
        program, length, graph = params["jaxpr"], params["length"], self.graph
        # Scanned operands and stacked results are those with one more axis than the body's.
        fixed = sum(a.ndim == b.ndim for a, b in zip(given, program.in_avals, strict=True))
        carried = sum(a.ndim == b.ndim for a, b in zip(made, program.out_avals, strict=True))
        constants, start = operands[: fixed - carried], operands[fixed - carried : fixed]
        if self._unrolls(equation, operands[fixed:]):
            return self._unrolled(equation, constants, start, operands[fixed:])
        rows, row_types = self.wholes(operands[fixed:], given[fixed:]), program.in_avals[fixed:]
        if not all(map(_is_small, row_types)) or any(
            storage(x) is None for x in given[fixed:] + made
        ):
            raise Unsuitable(f"a scan over {given[fixed:]}")

        def step(now: list[Value]) -> tuple[list[Value], dict[str, Any]]:
            counter = graph.placeholder(np.dtype(INDEX))
            row = [
                load(graph, array, position(graph, counter, like.size, INDEX(i)))
                for array, like in zip(rows, row_types, strict=True)
                for i in range(like.size)
            ]
            results = self.run(program, [*constants, *now, *_shaped(row, row_types)])
            pairs = zip(results[carried:], program.out_avals[carried:], strict=True)
            stacks = [self._flat([value], [like]) for value, like in pairs]
            order = {"length": length, "reverse": params["reverse"]}
            return results[:carried], {"counter": counter, "stacks": stacks, **order}

        return self._loop(equation, start, step)

    def _unrolls(self, equation: JaxprEqn, scanned: list[Value]) -> bool:
        """Whether this is a short loop that asks for it, or that indexes by its constants."""
        length, program = equation.params["length"], equation.params["jaxpr"]
        if not 0 < length <= _MOST_UNROLLED_STEPS or any(type(x) is Node for x in scanned):
            return False
        if any(map(_has_computed_entries, scanned)):
            return False
        indexes = any(e.primitive.name.startswith("dynamic_") for e in program.jaxpr.eqns)
        is_asked = equation.params["unroll"] != 1
        return (indexes or is_asked) and not any(inner for _, inner in equations(program))

    def _unrolled(
        self, equation: JaxprEqn, constants: list[Value], carry: list[Value], scanned: list[Value]
    ) -> list[Value]:
        params, rows = equation.params, [entries(self.graph, x) for x in scanned]
        stacked: list[Any] = [None] * params["length"]
        for i in range(params["length"])[:: -1 if params["reverse"] else 1]:
            results = self.run(params["jaxpr"], [*constants, *carry, *(x[i, ...] for x in rows)])
            carry, stacked[i] = results[: len(carry)], results[len(carry) :]
        columns = zip(*stacked, strict=True)
        return carry + [np.stack([entries(self.graph, y) for y in ys]) for ys in columns]


def _has_computed_entries(value: Value) -> bool:
    return is_entries(value) and value.ndim > 0 and Node in map(type, value.flat)


def _keeps_all(like: Any, *, exponent_bits: int, mantissa_bits: int) -> bool:
    limits = np.finfo(like.dtype)
    return exponent_bits >= limits.nexp and mantissa_bits >= limits.nmant
