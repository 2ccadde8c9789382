"""Tell when two programs need the same code: they differ at most in the rows of their series."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..programs import Program, equations, inner_jaxprs

CALLS = ("closed_call", "custom_jvp_call", "eval_jaxpr", "jit", "remat2")
# Machine code is made for one device, so shardings say nothing.
_SHARDINGS = ("reshard", "sharding_constraint")
_ANNOTATIONS = ("name", "nonbatchable", "stop_gradient", "with_derivative_of", "within_limit")
UNCHANGED = ("copy", "random_clone", *_ANNOTATIONS, *_SHARDINGS)


def _content(array: Any) -> Hashable:
    array = np.asarray(array)
    return array.dtype, array.shape, array.tobytes()


def main_length(program: Program) -> int | None:
    """The length of the loop that does the most in a step."""
    scans = [
        e for e, is_inside in equations(program) if e.primitive.name == "scan" and not is_inside
    ]
    main = max(scans, key=lambda e: sum(1 for _ in equations(e.params["jaxpr"])), default=None)
    return None if main is None else main.params["length"]


def free_rows(program: Program) -> int | None:
    """That length, if the same code would serve any other."""
    length = main_length(program) or 0
    return length if length > 1 and _is_only_scanned(program, length) else None


def _is_only_scanned(program: Program, rows: int) -> bool:
    """Whether this length is only that of outermost loops, and of the arrays they scan."""

    def shapes(atoms: Any) -> list[tuple]:
        return [shape for x in atoms if rows in (shape := getattr(x.aval, "shape", ()))]

    for equation, is_inside in equations(program):
        name, long = equation.primitive.name, shapes([*equation.invars, *equation.outvars])
        if any(rows in shape[1:] for shape in long):
            return False
        if name == "scan" and equation.params["length"] == rows:
            body = equation.params["jaxpr"].jaxpr
            if is_inside or shapes([*body.invars, *body.outvars]):
                return False
        elif (
            (
                long
                and (
                    is_inside
                    or not (name in CALLS or name in UNCHANGED or name in ("iota", "slice"))
                )
            )
            or (name == "slice" and shapes(equation.outvars))
            or (name == "iota" and long and long != [(rows,)])
        ):
            return False
        if any(shapes(x.constvars) for x in inner_jaxprs(equation)):
            return False
    return not any(rows in shape[1:] for shape in shapes(program.jaxpr.invars))


def likeness(program: Program, rows: int | None) -> Hashable:
    """Equal for programs that compute the same, whatever the length that stands for `rows`."""
    known: dict[int, Hashable] = {}

    def kind(aval: Any) -> Hashable:
        shape = getattr(aval, "shape", ())
        return getattr(aval, "dtype", aval), (None, *shape[1:]) if shape[:1] == (rows,) else shape

    def setting(value: Any) -> Hashable:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = whole(value)
            return known[id(value)]
        if type(value) in (tuple, list):
            return tuple(map(setting, value))
        return _content(value) if isinstance(value, np.ndarray) else (type(value), value)

    def settings(equation: JaxprEqn) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return tuple(setting(value) for value in params.values() if hasattr(value, "eqns"))
        if name == "scan" and params["length"] == rows:
            params = params | {"length": None}
        if name == "iota" and params["shape"] == (rows,):
            params = params | {"shape": None}
        return tuple((key, setting(value)) for key, value in params.items())

    def whole(program: Any) -> Hashable:
        jaxpr = getattr(program, "jaxpr", program)
        numbers = {x: i for i, x in enumerate((*jaxpr.constvars, *jaxpr.invars))}

        def literal(x: Any) -> Hashable:
            return _content(np.asarray(x.val, x.aval.dtype))

        def read(atoms: Any) -> tuple:
            return tuple(literal(x) if isinstance(x, Literal) else numbers[x] for x in atoms)

        parts: list[Hashable] = [_content(x) for x in getattr(program, "consts", ())]
        parts += [kind(x.aval) for x in numbers]
        for equation in jaxpr.eqns:
            parts.append((equation.primitive, read(equation.invars), settings(equation)))
            for x in equation.outvars:
                numbers[x] = len(numbers)
        return *parts, read(jaxpr.outvars)

    return whole(program)
