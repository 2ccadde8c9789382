"""Find the switches in a function of time and state, by reading its program.

A switch is a smooth *level* and a whole number, its *mode*, that changes when the level crosses
an edge: the sign of `a - b` for a comparison, or the result of `floor`. With its modes held still,
the function is smooth, also past the edges. A solver steps on that, and watches the levels.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array, Float, PyTree

from ...runtime.fast.programs import inner_jaxprs
from ...runtime.tracing import UNSEARCHED, evaluate_equation
from .singular import SINGULAR

_TIME, _STATE = 1, 2
_CALLS = ("closed_call", "jit", "remat2")
_COMPARISONS = {"lt": jnp.less, "le": jnp.less_equal, "gt": jnp.greater, "ge": jnp.greater_equal}
# The edges of the mode `k`, less `k`.
_STAIRS = {
    "floor": lambda k: (0, 1),
    "ceil": lambda k: (-1, 0),
    "round": lambda k: (-0.5, 0.5),
    "trunc": lambda k: (jnp.where(k > 0, 0, -1), jnp.where(k < 0, 0, 1)),
}
_KINKS = ("abs", "max", "min")
_JUMPS = {*_COMPARISONS, *_STAIRS, "sign", "rem", "argmax", "argmin", "lt_to", "le_to"}
_MOST_UNROLLED_STEPS = 64

Modes = Float[Array, " m"]


class Switches(NamedTuple):
    """Each level, the edges of its mode, and the size of the terms that were rounded into it."""

    level: Modes
    lower: Modes
    upper: Modes
    size: Modes
    modes: Modes


class _Value(NamedTuple):
    array: Any
    moves: int = 0  # Whether it follows the time or the state while the modes stand still.
    key: Hashable = None  # Equal for values that are computed alike.
    terms: "tuple[_Value, _Value] | None" = None  # If it is a difference.
    kinks: frozenset[int] = frozenset()  # The numbers of those that it is computed from.


class Switched:
    """A function of `(s, x)`, with its switches.

    Attributes:
        is_sign: For each switch, whether its modes are -1, 0 and 1, around one edge.
        on_state: Whether its level depends on the state.
        jumps: The operations that may make the function jump.
        hidden: Those of them that cannot be located.
        is_singular: Whether it takes a root, a power or a logarithm of something that moves.
        is_extended: Whether held modes give it values where it has none.
    """

    def __init__(self, function: Callable[[Array, Array], PyTree], x: Array) -> None:
        like = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        self._program, shapes = jax.make_jaxpr(function, return_shape=True)(*like)
        self._structure, self._kinks = jax.tree.structure(shapes), frozenset()
        while True:
            reader = _Reader(lambda live, z, *_: live(z), self._kinks)
            jax.eval_shape(functools.partial(self._read, reader), *like)
            if reader.kinks_in_levels <= self._kinks:
                break
            self._kinks |= reader.kinks_in_levels
        self.is_sign, self.on_state = np.array(reader.kinds, bool).reshape(-1, 2).T
        self.jumps, self.hidden = sorted(reader.jumps), sorted(reader.hidden)
        self.is_singular = reader.is_singular
        self.is_extended = reader.is_singular and len(reader.kinds) > 0
        # Each is traced once, however often a step calls it.
        self.live, self.held, self.settled = map(jax.jit, (self._live, self._held, self._settled))

    def _read(self, reader: "_Reader", s: Array, x: Array) -> tuple[PyTree, Switches]:
        results = reader.run(self._program, [_Value(s, _TIME, "s"), _Value(x, _STATE, "x")])
        columns = zip(*reader.found, strict=True) if reader.found else [[x[:0]]] * 5
        found = Switches(*(jnp.concatenate(list(column)) for column in columns))
        return self._structure.unflatten([each.array for each in results]), found

    def _live(self, s: Array, x: Array) -> PyTree:
        """The function as it was written."""
        return self._read(_Reader(None, self._kinks), s, x)[0]

    def _held(self, s: Array, x: Array, modes: Modes) -> tuple[PyTree, Switches]:
        """The function in these modes."""

        def choose(live: Callable, level: Array, _: Any, span: slice) -> Array:
            mode = modes[span].reshape(level.shape)
            # A level that began as 0 / 0 has yet to get a mode.
            return jnp.where(jnp.isnan(mode), live(level), mode) if live is jnp.sign else mode

        return self._read(_Reader(choose, self._kinks, self.is_extended), s, x)

    def _settled(
        self, s: Array, x: Array, modes: Modes, slack: Modes, offset: Modes
    ) -> tuple[PyTree, Switches]:
        """The function with each mode kept if it holds within `slack`, else found at `offset`."""

        def choose(live: Callable, level: Array, edges: Callable, span: slice) -> Array:
            mode, room, shift = (a[span].reshape(level.shape) for a in (modes, slack, offset))
            lower, upper = edges(mode)
            holds = (lower - room <= level) & (level <= upper + room) & ~jnp.isnan(mode)
            return jnp.where(holds, mode, live(level + shift))

        return self._read(_Reader(choose, self._kinks, self.is_extended), s, x)


def _is_real(value: _Value) -> bool:
    return jnp.issubdtype(jnp.result_type(value.array), jnp.floating)


def _names_within(equation: JaxprEqn) -> Iterator[str]:
    """The operations on real numbers inside an equation, less the test of a `while` loop."""
    is_while = equation.primitive.name == "while"
    for program in [equation.params["body_jaxpr"].jaxpr] if is_while else inner_jaxprs(equation):
        for inner in program.eqns:
            dtypes = [getattr(atom.aval, "dtype", bool) for atom in inner.invars]
            if any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
                yield inner.primitive.name
            if not inner.primitive.name.startswith("custom_"):
                yield from _names_within(inner)


class _Reader:
    """Evaluates a program, with `choose(live, level, edges, span)` for the mode of each switch.

    A kink, such as `max`, is a switch if it depends on time alone or is among `kinks`. Any other
    shows in the Jacobian, which the error control follows. But one that a level is computed from
    must be a switch, or the level could come to rest on its edge without crossing it.
    """

    def __init__(
        self, choose: Callable[..., Array] | None, kinks: frozenset[int], extends: bool = False
    ) -> None:
        self.choose, self.kinks, self.extends, self.is_singular = choose, kinks, extends, False
        self.kinks_in_levels, self._count = frozenset(), 0
        self.found: list[Switches] = []
        self.kinds: list[tuple[bool, bool]] = []
        self.jumps: set[str] = set()
        self.hidden: set[str] = set()
        self._keys: dict[Hashable, int] = {}
        self._modes: dict[Hashable, Array] = {}

    def run(self, program: Any, operands: list[_Value], searches: bool = True) -> list[_Value]:
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        given = [_Value(constant, 0, ("constant", id(constant))) for constant in constants]
        values = dict(zip(jaxpr.constvars + jaxpr.invars, given + operands, strict=True))

        def read(atom: Any) -> _Value:
            if not isinstance(atom, Literal):
                return values[atom]
            return _Value(atom.val, 0, (float(atom.val),) if np.ndim(atom.val) == 0 else object())

        for equation in jaxpr.eqns:
            inputs = [read(atom) for atom in equation.invars]
            here = searches and UNSEARCHED not in str(equation.source_info.name_stack)
            kinks = frozenset().union(*(x.kinks for x in inputs if x.moves))
            self._count += 1
            if equation.primitive.name in _KINKS and any(x.moves >= _STATE for x in inputs):
                kinks |= {self._count}
            results = self._equation(jaxpr, equation, inputs, here and self.choose is not None)
            if not any(True for _ in inner_jaxprs(equation)):
                results = [x._replace(kinks=kinks) for x in results]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(
        self, jaxpr: Any, equation: Any, inputs: list[_Value], searches: bool
    ) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        moves = functools.reduce(int.__or__, (x.moves for x in inputs if _is_real(x)), 0)
        settings = [id(x) if hasattr(x, "eqns") else repr(x) for x in params.values()]
        key = self._keys.setdefault((name, *settings, *(x.key for x in inputs)), len(self._keys))

        def plain(*arrays: Any) -> list[Any]:
            return evaluate_equation(jaxpr, equation, arrays or [x.array for x in inputs])

        if searches and moves and (found := self._switch(equation, inputs, moves, plain)):
            pairs = zip(found, equation.outvars, strict=True)
            cast = [(x, jnp.asarray(x.array, out.aval.dtype)) for x, out in pairs]
            return [_Value(array, x.moves, (key, i)) for i, (x, array) in enumerate(cast)]
        if moves and name in _CALLS:
            (inner,) = (x for x in params.values() if hasattr(x, "eqns"))
            return self.run(inner, inputs, searches)
        if moves and name in ("cond", "scan", "while"):
            within = set(_names_within(equation))
            wanted = (searches and within & _JUMPS) or within & SINGULAR.keys()
            if wanted and name == "cond":
                return self._branches(equation, inputs, searches)
            if wanted and name == "scan" and 0 < params["length"] <= _MOST_UNROLLED_STEPS:
                return self._unrolled(equation, inputs, searches)
            self.hidden |= {f"{x} inside a loop" for x in within & _JUMPS if searches}
        elif searches and moves and name in _JUMPS:
            self.hidden.add(name)
        if name in SINGULAR and inputs[0].moves and _is_real(inputs[0]):
            self.is_singular = True
            return [
                _Value(SINGULAR[name](plain, self.extends, *(x.array for x in inputs)), moves, key)
            ]
        results = [_Value(x, moves, (key, i)) for i, x in enumerate(plain())]
        if name == "convert_element_type" and _is_real(inputs[0]) and _is_real(results[0]):
            return [inputs[0]._replace(array=results[0].array)]
        return [results[0]._replace(terms=(inputs[0], inputs[1]))] if name == "sub" else results

    def _switch(
        self, equation: JaxprEqn, inputs: list[_Value], moves: int, plain: Callable
    ) -> list[_Value] | None:
        """The results of an operation that switches, or None for any other."""
        name = equation.params["name"] if equation.primitive.name == "jit" else ""
        is_known = name in ("remainder", "floor_divide", "divmod", "searchsorted", "signbit")
        name = name if is_known else equation.primitive.name
        a, b = [*inputs, _Value(0.0, 0, (0.0,))][:2]
        if name in _KINKS and (moves == _TIME or self._count in self.kinks):
            is_first = self._sign(a, b) * (-1 if name == "min" else 1) >= 0
            return [
                _Value(jnp.where(is_first, a.array, -a.array if name == "abs" else b.array), moves)
            ]
        if name in _COMPARISONS:
            results = [_Value(_COMPARISONS[name](self._sign(a, b), 0))]
        elif name in ("sign", "signbit"):
            results = [_Value(self._sign(a, b) if name == "sign" else self._sign(a, b) < 0)]
        elif name in _STAIRS:
            results = [_Value(self._stair(name, a, lambda level: plain(level)[0]))]
        elif name == "convert_element_type" and equation.params["new_dtype"].kind in "iu":
            results = [_Value(self._stair("trunc", a, jnp.trunc))]
        elif name in ("rem", "remainder", "floor_divide", "divmod"):
            kind = "trunc" if name == "rem" else "floor"
            ratio = _Value(jnp.divide(a.array, b.array), moves, (a.key, "/", b.key))
            whole = self._stair(kind, ratio, getattr(jnp, kind))
            results = [_Value(whole), _Value(a.array - whole * b.array, moves)]
            results = {"floor_divide": results[:1], "divmod": results}.get(name, results[1:])
        elif name == "searchsorted" and len(inputs) == 2 and not a.moves:
            level = b._replace(key=(a.key, b.key, id(equation.params["jaxpr"])))
            edges = functools.partial(_neighbours, jnp.asarray(a.array, b.array.dtype))
            results = [
                _Value(self._mode(level, lambda z: plain(a.array, z)[0].astype(z.dtype), edges))
            ]
        else:
            return None
        self.jumps.add(name)
        self.kinks_in_levels |= a.kinks | b.kinks
        return results

    def _sign(self, a: _Value, b: _Value) -> Array:
        """The mode of `a - b`, which every way of comparing the two shares."""
        if a.terms is not None and b.key == (0.0,):
            a, b = a.terms
        if (swapped := (b.key, "-", a.key)) in self._modes:
            return -self._modes[swapped]

        def edges(k: Array) -> tuple[Array, Array]:
            return jnp.where(k >= 0, 0, -jnp.inf), jnp.where(k <= 0, 0, jnp.inf)

        level = _Value(jnp.subtract(a.array, b.array), a.moves | b.moves, (a.key, "-", b.key))
        return self._mode(level, jnp.sign, edges, jnp.abs(a.array) + jnp.abs(b.array))

    def _stair(self, name: str, level: _Value, live: Callable) -> Array:
        named = level._replace(key=(name, level.key))
        return self._mode(named, live, lambda k: [k + side for side in _STAIRS[name](k)])

    def _mode(self, level: _Value, live: Callable, edges: Callable, size: Any = None) -> Array:
        if level.key not in self._modes:
            assert self.choose is not None
            z, first = level.array, len(self.kinds)
            mode = self.choose(live, lax.stop_gradient(z), edges, slice(first, first + z.size))
            columns = z, *edges(mode), 2 * jnp.abs(z) if size is None else size, mode
            self.found.append(Switches(*(jnp.ravel(x).astype(float) for x in columns)))
            self.kinds += [(live is jnp.sign, level.moves >= _STATE)] * z.size
            self._modes[level.key] = mode
        return self._modes[level.key]

    def _branches(self, equation: JaxprEqn, inputs: list[_Value], searches: bool) -> list[_Value]:
        ends = [self.run(branch, inputs[1:], searches) for branch in equation.params["branches"]]
        return [
            _joined(each, lambda x: lax.select_n(inputs[0].array, *x))
            for each in zip(*ends, strict=True)
        ]

    def _unrolled(self, equation: Any, inputs: list[_Value], searches: bool) -> list[_Value]:
        body, order = equation.params["jaxpr"], -1 if equation.params["reverse"] else 1
        # Scanned operands and stacked results have one more axis than the body's.
        fixed = sum(jnp.ndim(x.array) == y.ndim for x, y in zip(inputs, body.in_avals, strict=True))
        carried = sum(
            x.aval.ndim == y.ndim for x, y in zip(equation.outvars, body.out_avals, strict=True)
        )
        carry, rows = inputs[fixed - carried : fixed], []
        for i in range(equation.params["length"])[::order]:
            row = [_Value(x.array[i], x.moves, (x.key, "row", i)) for x in inputs[fixed:]]
            results = self.run(body, inputs[: fixed - carried] + carry + row, searches)
            carry, rows = results[:carried], [*rows, results[carried:]]
        return carry + [_joined(each, jnp.stack) for each in zip(*rows[::order], strict=True)]


def _neighbours(table: Array, place: Array) -> tuple[Array, Array]:
    """The entries of a sorted table on either side of a place in it."""
    before, after = (table[jnp.clip(place.astype(int) + i, 0, len(table) - 1)] for i in (-1, 0))
    return jnp.where(place > 0, before, -jnp.inf), jnp.where(place < len(table), after, jnp.inf)


def _joined(values: tuple[_Value, ...], join: Callable[[list[Array]], Array]) -> _Value:
    moves = functools.reduce(int.__or__, (x.moves for x in values))
    kinks = frozenset().union(*(x.kinks for x in values))
    return _Value(join([x.array for x in values]), moves, object(), kinks=kinks)
