"""Runs a program on entries, through its calls, branches and loops, to build its graph."""

import math
import operator
from collections.abc import Callable, Hashable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..programs import Program, equations
from ..substitutes import OPAQUE
from . import indexing
from .algebra import combined, position
from .arrays import Value, apply, as_entries, each, entries, is_entries, whole
from .control import MOST_OPERATIONS, Branches, Loop, closed
from .definitions import definition
from .graph import INDEX, Function, Graph, Node, Term, Unsuitable, storage
from .likeness import CALLS, UNCHANGED
from .loops import is_worth_a_loop
from .passing import Form
from .routines import ROUTINES
from .survey import avals, is_implicit, is_long_scan, needed, rolling
from .tables import PLACE, Table, stored, table

# Operations on larger arrays are left to XLA, which has threads for them.
LARGEST_ARRAY, _LARGEST_FACTOR = 2**16, 2**23
# Smaller arrays are entries, and so are slightly larger ones that no loop has made.
_FEWEST_IN_MEMORY, _MOST_AS_ENTRIES = 20, 64
_MOST_UNROLLED_STEPS, _MOST_UNROLLED_ENTRIES = 32, 300

_HOLD_A_PROGRAM = (*OPAQUE, "single_kernel")


def expanded(
    program: Program, rows: int | None, is_large_batch: bool = False, platform: str = "cpu"
) -> Function:
    """The program as a graph. An operation outside all loops may be left to XLA, as `foreign`.

    So is any on an array of the length `rows`, which is a series and is never taken apart.
    """
    most = MOST_OPERATIONS * (2 if is_implicit(program) else 1)
    expander = _Expander(Graph(4 * most, rolling(program, is_large_batch)), rows, platform)
    operands = [expander.graph.placeholder(storage(x), x.shape) for x in program.in_avals]
    with np.errstate(all="ignore"):
        results = expander.wholes(expander.run(program, operands), program.out_avals)
    return closed(operands, results, expander.implicit_loops)


def _is_small(like: Any, most: int = LARGEST_ARRAY) -> bool:
    return like.size <= most and storage(like) is not None


class _Expander:
    def __init__(self, graph: Graph, rows: int | None, platform: str) -> None:
        self.graph, self._rows, self._platform, self._branches = graph, rows, platform, 0
        self._definitions: dict[Hashable, Program | None] = {}
        # An outer loop runs its body again, in which an inner one need not start afresh.
        self._forms: dict[int, list[Form]] = {}
        self._needed: dict[int, list[tuple[JaxprEqn, Sequence[Any]]]] = {}
        self.implicit_loops: list[range] = []  # The orders of their nodes.

    def run(self, program: Program, operands: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(program, "jaxpr", program)
        values = dict(zip(jaxpr.invars, operands, strict=True))
        dtypes = [like.dtype for like in avals(jaxpr.constvars)]
        constants = map(np.asarray, getattr(program, "consts", ()), dtypes)
        values.update(zip(jaxpr.constvars, constants, strict=True))

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [
                np.asarray(x.val, avals([x])[0].dtype) if isinstance(x, Literal) else values[x]
                for x in atoms
            ]

        if id(jaxpr) not in self._needed:
            self._needed[id(jaxpr)] = needed(jaxpr)
        for equation, atoms in self._needed[id(jaxpr)]:
            results = self._equation(equation, read(atoms))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def wholes(self, values: Sequence[Value], likes: Sequence[Any]) -> list[Term]:
        return [whole(self.graph, x, storage(like)) for x, like in zip(values, likes, strict=True)]

    def _equation(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        name, params = equation.primitive.name, equation.params
        made = avals(equation.outvars)
        if name in UNCHANGED or (name == "reduce_precision" and _keeps_all(made[0], **params)):
            return operands[:1]
        if name == "optimization_barrier":
            return operands
        if name == "convert_element_type" and avals(equation.invars)[0].dtype == made[0].dtype:
            return operands
        if name in CALLS or (name == "single_kernel" and not params["sizes"]):
            (inner,) = (value for value in params.values() if hasattr(value, "eqns"))
            return self.run(inner, operands)
        if name == "platform_index":
            branches = enumerate(params["platforms"])
            ours = (i for i, names in branches if names is None or self._platform in names)
            return [np.array(next(ours), np.int32)]
        if name in ("cond", "scan", "while"):
            return getattr(self, f"_{name}")(equation, operands)
        if name == "iota" and made[0].ndim == 1 and not self._fits(made[0]):
            return [self.graph.node("iota", [], made[0].dtype, made[0].shape)]
        results = self._on_entries(equation, operands)
        if results is not None:
            return results
        if self.graph.depth or self._branches:
            raise Unsuitable(f"{name} on {avals(equation.invars)}")
        operands = self.wholes(operands, avals(equation.invars))
        types = [(storage(like), like.shape) for like in made]
        return self.graph.several("foreign", equation, operands, types)

    def _fits(self, like: Any) -> bool:
        is_inside = bool(self.graph.depth or self._branches)
        return _is_small(like) and (is_inside or self._rows not in like.shape)

    def _on_entries(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        name, params, graph = equation.primitive.name, equation.params, self.graph
        given, made = avals(equation.invars), avals(equation.outvars)
        if name in indexing.READS and (name != "slice" or not self._fits(given[0])):
            if storage(given[0]) is None or not all(map(self._fits, given[1:] + made)):
                return None
            result = indexing.read(graph, name, operands, made[0], params, self._fits(given[0]))
            return None if result is None else [_settled(graph, result)]
        fits = all(map(self._fits, given + made))
        if name in _HOLD_A_PROGRAM and name in ROUTINES and given[0].ndim == 2:
            fits = all(_is_small(like, _LARGEST_FACTOR) for like in given + made)
        if name in _HOLD_A_PROGRAM and not (fits and name in ROUTINES):
            return self._defined(equation, operands)
        if not fits or (name == "scatter" and params["update_jaxpr"] is not None):
            return None  # That scatter comes from `x.at[i].apply(f)`.
        if not any(like.size for like in made):
            return [as_entries([], like.shape) for like in made]
        is_large = any(map(_is_in_memory, operands))
        is_large |= max(like.size for like in given + made) > _MOST_AS_ENTRIES
        if (
            name in ROUTINES
            and all(x.size for x in given)
            and max(x.size for x in given) >= _FEWEST_IN_MEMORY
        ):
            tables = [
                each(graph, "convert_element_type", [x], made[0].dtype)
                for x in map(table, repeat(graph), operands, map(storage, given))
            ]
            if results := ROUTINES[name](*tables, dtype=made[0].dtype, **params):
                pairs = zip(results, made, strict=True)
                return [_settled(graph, x.having(x.ids.reshape(like.shape))) for x, like in pairs]
        parts = self._tables(operands, given) if is_large else [entries(graph, x) for x in operands]
        if name in indexing.WRITES:
            results = indexing.write(graph, name, parts, params)
        else:
            results = apply(graph, name, parts, made[0], params)
        if results is None:
            return self._defined(equation, operands)
        return [_settled(graph, x) for x in (results if type(results) is list else [results])]

    def _defined(self, equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
        name = equation.primitive.name
        details = id(equation) if name in _HOLD_A_PROGRAM else repr(equation.params)
        key = (name, details, *avals(equation.invars))
        if key not in self._definitions:
            self._definitions[key] = definition(equation)
        program = self._definitions[key]
        return None if program is None else self.run(program, operands)

    def _tables(self, values: Sequence[Value], likes: Sequence[Any]) -> list[Table]:
        if not all(map(_is_small, likes)):
            raise Unsuitable(f"a loop or branch passes on {likes}")
        return [table(self.graph, x, storage(like)) for x, like in zip(values, likes, strict=True)]

    def _values(self, forms: Sequence[Form], terms: Sequence[Term]) -> list[Value]:
        rest = iter(terms)
        return [_settled(self.graph, form.value(rest)) for form in forms]

    def _cond(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        index, branches = entries(self.graph, operands[0])[()], equation.params["branches"]
        if type(index) is not Node:
            return self.run(branches[int(index)], operands[1:])
        made, start = avals(equation.outvars), self.graph.size
        self._branches += 1
        ends = [self._tables(self.run(branch, operands[1:]), made) for branch in branches]
        self._branches -= 1
        forms = [
            Form(x[0], np.zeros(x[0].shape, bool)).allowing(x) for x in zip(*ends, strict=True)
        ]
        details = Branches(index, [_terms(forms, end) for end in ends], start)
        return self._values(forms, self.graph.several("cond", details, [], _types(forms)))

    def _loop(
        self,
        equation: JaxprEqn,
        start: list[Value],
        step: Callable[[list[Value]], tuple[list[Value], dict[str, Any]]],
    ) -> list[Value]:
        """The results of a loop. `step` gives the next carry, and the other details of `Loop`."""
        graph, likes = self.graph, avals(equation.outvars)
        carried, stacked = likes[: len(start)], likes[len(start) :]
        first = self._tables(start, carried)
        # A constant is taken to stay so, until a step shows that it does not. Counters and sums
        # never do, and would cost every loop a second pass. Over a solver that pass never pays.
        is_long = is_long_scan(equation)
        forms = [Form(x, (x.known == 0) | (x.ndim < 2) | is_long) for x in first]
        for i, before in enumerate(self._forms.get(id(equation), ())):
            forms[i] = Form(first[i], forms[i].varies | before.varies, before.order)
        forms = [form.allowing([form.fixed]) for form in forms]
        graph.depth += 1
        while True:
            carry = [graph.placeholder(*kind) for kind in _types(forms)]
            following, details = step(self._values(forms, carry))
            last, tried = self._tables(following, carried), forms
            forms = [form.allowing([x]) for form, x in zip(tried, last, strict=True)]
            if all(map(operator.is_, forms, tried)):
                break
        graph.depth -= 1
        self._forms[id(equation)] = forms
        loop = Loop(carry, _terms(forms, first), _terms(forms, last), **details)
        types = _types(forms) + [(storage(like), like.shape) for like in stacked]
        results = graph.several("loop", loop, [], types)
        return self._values(forms, results) + results[len(carry) :]

    def _while(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params, graph = equation.params, self.graph
        tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def step(now: list[Value]) -> tuple[list[Value], dict[str, Any]]:
            goes_on = entries(graph, self.run(params["cond_jaxpr"], [*operands[:tests], *now])[0])
            following = self.run(params["body_jaxpr"], [*operands[tests:constants], *now])
            if goes_on.ndim:
                # A batch of loops, of which those that have ended wait for the rest.
                likes = avals(equation.outvars)
                flags = table(graph, goes_on, bool).T
                pairs = zip(self._tables(now, likes), self._tables(following, likes), strict=True)
                following = [each(graph, "select_n", [flags, old.T, new.T]).T for old, new in pairs]
            return following, {"test": combined(graph, "or", list(goes_on.flat))}

        first, results = graph.size, self._loop(equation, operands[constants:], step)
        if is_implicit(params["body_jaxpr"]):
            self.implicit_loops.append(range(first, graph.size))
        return results

    def _scan(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        params, given, made = equation.params, avals(equation.invars), avals(equation.outvars)
        program, length, graph = params["jaxpr"], params["length"], self.graph
        # Scanned operands and stacked results are those with one more axis than the body's.
        fixed = sum(a.ndim == b.ndim for a, b in zip(given, program.in_avals, strict=True))
        carried = sum(a.ndim == b.ndim for a, b in zip(made, program.out_avals, strict=True))
        constants, start = operands[: fixed - carried], operands[fixed - carried : fixed]
        if self._unrolls(equation, start, operands[fixed:]):
            return self._unrolled(equation, constants, start, operands[fixed:])
        rows, row_types = self.wholes(operands[fixed:], given[fixed:]), program.in_avals[fixed:]
        if not all(map(_is_small, row_types)) or any(
            storage(x) is None for x in given[fixed:] + made
        ):
            raise Unsuitable(f"a scan over {given[fixed:]}")

        def step(now: list[Value]) -> tuple[list[Value], dict[str, Any]]:
            counter = graph.placeholder(np.dtype(INDEX))
            row = [
                indexing.window(
                    graph, array, position(graph, counter, x.size, INDEX(0)), _places(x)
                )
                for array, x in zip(rows, row_types, strict=True)
            ]
            results = self.run(program, [*constants, *now, *row])
            made = self._tables(results[carried:], program.out_avals[carried:])
            stacks = [[stored(x)] if is_worth_a_loop(x.size, [x]) else x.terms() for x in made]
            order = {"length": length, "reverse": params["reverse"]}
            return results[:carried], {"counter": counter, "stacks": stacks, **order}

        return self._loop(equation, start, step)

    def _unrolls(self, equation: JaxprEqn, start: list[Value], scanned: list[Value]) -> bool:
        """Whether this is a short loop that asks for it, or that indexes by its constants."""
        length, program = equation.params["length"], equation.params["jaxpr"]
        if not 0 < length <= _MOST_UNROLLED_STEPS or any(type(x) is Node for x in scanned):
            return False
        if (length == self._rows and not self.graph.depth) or any(
            _computed(self.graph, x) for x in scanned
        ):
            return False
        if sum(_computed(self.graph, x) for x in start) > _MOST_UNROLLED_ENTRIES:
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


def _types(forms: Sequence[Form]) -> list[tuple]:
    return [kind for form in forms for kind in form.types]


def _terms(forms: Sequence[Form], values: Sequence[Table]) -> list[Term]:
    return [term for form, x in zip(forms, values, strict=True) for term in form.terms(x)]


def _places(like: Any) -> np.ndarray:
    return np.arange(like.size).reshape(like.shape)


def _is_in_memory(value: Value) -> bool:
    return isinstance(value, Table) or (
        type(value) is Node and math.prod(value.shape) >= _FEWEST_IN_MEMORY
    )


def _settled(graph: Graph, value: Value) -> Value:
    """A small table as entries, on which operations are quicker to work out."""
    if not isinstance(value, Table) or value.size > _MOST_AS_ENTRIES:
        return value
    is_small = value.size < _FEWEST_IN_MEMORY or (value.ids < PLACE).all()
    return entries(graph, value) if is_small else value


def _computed(graph: Graph, value: Value) -> int:
    """How many entries are not constants."""
    if type(value) is Node or isinstance(value, Table):
        return int(np.sum(table(graph, value, value.dtype).known == 0))
    return sum(type(term) is Node for term in value.flat) if is_entries(value) else 0


def _keeps_all(like: Any, *, exponent_bits: int, mantissa_bits: int) -> bool:
    limits = np.finfo(like.dtype)
    return exponent_bits >= limits.nexp and mantissa_bits >= limits.nmant
