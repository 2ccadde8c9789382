"""Tools for programs: jaxprs that close over nothing, so that every value is an operand."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from ..versions import JAX_IS_TESTED, internal

# JAX's class for this differs between the supported versions.
Program = Any
# The lengths of the enclosing `vmap`s, outermost first, and for each operand which of them map
# it. Mapped axes lead, in that order, and every output has them all.
Sizes = tuple[int, ...]
Mapped = tuple[tuple[bool, ...], ...]


def trace(function: Callable[..., Any], types: Sequence[Any]) -> tuple[Program, list[Any]]:
    """Traces `function`, and returns what it closed over: the program's leading operands."""
    return opened(jax.make_jaxpr(function)(*types))


def opened(closed: Program) -> tuple[Program, list[Any]]:
    program, captured = internal("interpreters.partial_eval").separate_consts(closed)
    return program, list(captured)


def evaluate(program: Program, *operands: Any) -> list[Any]:
    return jaxpr_as_fun(program)(*operands)


def lowered(program: Program) -> Program:
    """The program with JAX's high-level primitives, such as `searchsorted`, expanded."""
    if not getattr(program, "is_high", True):
        return program
    if JAX_IS_TESTED:
        return internal("interpreters.partial_eval").lower_jaxpr2(program)
    return jax.jit(partial(evaluate, program)).trace(*program.in_avals).lojax.jaxpr


def prune(program: Program, wanted: Sequence[bool]) -> tuple[Program, list[bool]]:
    """Keeps what the wanted outputs need, and says which operands that is."""
    partial_eval = internal("interpreters.partial_eval")
    jaxpr, used = partial_eval.dce_jaxpr(program.jaxpr, list(wanted))
    return partial_eval.close_jaxpr(jaxpr), used


def reached_by(program: Program, sources: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the operands flagged in `sources`."""
    reached = set(compress(program.jaxpr.invars, sources))

    def is_reached(atom: Any) -> bool:
        return not isinstance(atom, Literal) and atom in reached

    for equation in program.jaxpr.eqns:
        if any(map(is_reached, equation.invars)):
            reached.update(equation.outvars)
    return [is_reached(atom) for atom in program.jaxpr.outvars]


def passed_through(program: Program) -> list[int | None]:
    """For each output, the position of the operand that it merely repeats, if any."""
    positions = {id(variable): i for i, variable in enumerate(program.jaxpr.invars)}
    return [positions.get(id(atom)) for atom in program.jaxpr.outvars]


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Any]:
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if hasattr(item, "eqns"):
                yield getattr(item, "jaxpr", item)


def equations(program: Program) -> Iterator[tuple[JaxprEqn, bool]]:
    """Every equation at any depth, and whether it lies inside a loop."""
    pending, seen = [(program.jaxpr, False)], set()
    while pending:
        jaxpr, in_loop = pending.pop()
        if (id(jaxpr), in_loop) in seen:
            continue
        seen.add((id(jaxpr), in_loop))
        for equation in jaxpr.eqns:
            yield equation, in_loop
            loops = in_loop or equation.primitive.name in ("scan", "while")
            pending.extend((inner, loops) for inner in inner_jaxprs(equation))


def rewrite(program: Program, change: Callable[[JaxprEqn], JaxprEqn]) -> Program:
    """A copy with `change` applied to every equation at any depth. Unchanged parts are shared."""
    copies: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if type(value) is tuple:
            items = tuple(map(visit, value))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if not hasattr(value, "eqns"):
            return value
        if id(value) not in copies:
            copies[id(value)] = visit_jaxpr(value)
        return copies[id(value)]

    def visit_jaxpr(jaxpr: Any) -> Any:
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        if inner is not jaxpr:
            return jaxpr if visit(inner) is inner else jaxpr.replace(jaxpr=visit(inner))
        new = [visit_equation(equation) for equation in jaxpr.eqns]
        same = all(a is b for a, b in zip(new, jaxpr.eqns, strict=True))
        return jaxpr if same else jaxpr.replace(eqns=new)

    def visit_equation(equation: JaxprEqn) -> JaxprEqn:
        params = {name: visit(value) for name, value in equation.params.items()}
        same = all(params[name] is value for name, value in equation.params.items())
        return change(equation if same else equation.replace(params=params))

    return visit(program)


def merge(flags: Iterable[bool], flagged: Iterable[Any], others: Iterable[Any]) -> list[Any]:
    """Undoes `compress`: `flagged` has an item per true flag, `others` one per flag."""
    items = iter(flagged)
    return [next(items) if flag else other for flag, other in zip(flags, others, strict=True)]


def batched(
    function: Callable, sizes: Sizes, mapped: Mapped, over: Callable[..., list[Any]]
) -> Callable:
    for level in reversed(range(len(sizes))):
        function = partial(over, function, sizes[level], [flags[level] for flags in mapped])
    return function


def side_by_side(function: Callable, size: int, flags: list[bool], *operands: Any) -> list[Any]:
    axes = tuple(0 if flag else None for flag in flags)
    return jax.vmap(function, in_axes=axes, axis_size=size)(*operands)


def one_by_one(function: Callable, size: int, flags: list[bool], *operands: Any) -> list[Any]:
    def run(_: None, slices: list[Any]) -> tuple[None, list[Any]]:
        return None, function(*merge(flags, slices, operands))

    return lax.scan(run, None, list(compress(operands, flags)), length=size)[1]


def run_vectorised(*operands: Any, program: Program, sizes: Sizes, mapped: Mapped, **_: Any) -> Any:
    """The ordinary path."""
    return batched(partial(evaluate, program), sizes, mapped, side_by_side)(*operands)


def run_in_turn(*operands: Any, program: Program, sizes: Sizes, mapped: Mapped, **_: Any) -> Any:
    """The same with a loop for each batch, which machine code vectorises itself."""
    return batched(partial(evaluate, program), sizes, mapped, one_by_one)(*operands)


def sum_over_sharing_runs(cotangent: Any, mapped: tuple[bool, ...]) -> Any:
    axes = tuple(level for level, flag in enumerate(mapped) if not flag)
    return cotangent.sum(axes) if axes and cotangent is not None else cotangent


def bind_batch(primitive: Any, values: Sequence[Any], dims: Sequence[Any], **params: Any) -> Any:
    """The rule for `vmap` of a primitive that only records it, in `sizes` and `mapped`."""
    size = next(x.shape[dim] for x, dim in zip(values, dims, strict=True) if dim is not None)
    values = [x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(values, dims, strict=True)]
    levels = zip(dims, params.pop("mapped"), strict=True)
    mapped = tuple((dim is not None, *inner) for dim, inner in levels)
    outputs = primitive.bind(*values, mapped=mapped, sizes=(size, *params.pop("sizes")), **params)
    return outputs, [0] * len(outputs)
