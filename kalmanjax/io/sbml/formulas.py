"""A file's formulas as plain data. Only the operations of one table can be evaluated."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gamma

from ...model.dynamics.singular import SINGULAR

# A number, a name, or a tuple of an operation and its operands.
Formula = Any

TIME = ("time",)
COMPARISONS = ("eq", "neq", "lt", "leq", "gt", "geq")


def _power(x: Any, n: Any) -> Any:
    if isinstance(n, float) and n.is_integer() and abs(n) < 2**10:
        return jnp.asarray(x, float) ** int(n)
    x = jnp.asarray(x, float)
    return SINGULAR["pow"](lambda x, n: [x**n], False, x, n)


def _piecewise(*parts: Any) -> Any:
    """Values and their conditions in turn, and perhaps one more value for when none holds."""
    result = parts[-1] if len(parts) % 2 else jnp.nan
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = jnp.where(condition, value, result)
    return result


def _folded(pair: Callable, empty: Any = jnp.nan) -> Callable:
    return lambda *each: functools.reduce(pair, each) if each else empty


def _of_reciprocal(function: Callable) -> Callable:
    return lambda x: function(jnp.divide(1, x))


def _reciprocal_of(function: Callable) -> Callable:
    return lambda x: 1 / function(x)


_TRIGONOMETRIC = {
    name: function
    for ending in ("", "h")
    for own, other in (("sin", "csc"), ("cos", "sec"), ("tan", "cot"))
    for name, function in {
        f"{own}{ending}": getattr(jnp, own + ending),
        f"arc{own}{ending}": getattr(jnp, f"arc{own}{ending}"),
        f"{other}{ending}": _reciprocal_of(getattr(jnp, own + ending)),
        f"arc{other}{ending}": _of_reciprocal(getattr(jnp, f"arc{own}{ending}")),
    }.items()
}
_ARITHMETIC = _TRIGONOMETRIC | {
    "plus": _folded(operator.add, 0.0),
    "times": _folded(operator.mul, 1.0),
    "minus": lambda x, y=None: -x if y is None else x - y,
    "divide": jnp.divide,
    "power": _power,
    "root": lambda n, x: _power(x, 1 / n),
    "exp": jnp.exp,
    "ln": jnp.log,
    "log": lambda base, x: jnp.log(x) / jnp.log(base),
    "abs": jnp.abs,
    "sign": jnp.sign,
    "floor": jnp.floor,
    "ceiling": jnp.ceil,
    "factorial": lambda x: gamma(x + 1),
    "max": _folded(jnp.maximum),
    "min": _folded(jnp.minimum),
    "rem": jnp.fmod,
    "quotient": lambda x, y: jnp.trunc(jnp.divide(x, y)),
    "eq": jnp.equal,
    "neq": jnp.not_equal,
    "lt": jnp.less,
    "leq": jnp.less_equal,
    "gt": jnp.greater,
    "geq": jnp.greater_equal,
    "choose": lambda i, *options: lax.select_n(jnp.int32(i), *map(as_real, options)),
}
OPERATIONS: dict[str, Callable[..., Any]] = _ARITHMETIC | {
    "and": _folded(jnp.logical_and, True),
    "or": _folded(jnp.logical_or, False),
    "xor": _folded(jnp.logical_xor, False),
    "not": jnp.logical_not,
    "implies": lambda x, y: jnp.logical_not(x) | jnp.asarray(y, bool),
    "piecewise": _piecewise,
}


def as_real(value: Any) -> Any:
    return jnp.asarray(value, float)


def applied(name: str, operands: list[Any]) -> Any:
    """The result of an operation. In arithmetic, true is one."""
    if name in _ARITHMETIC:
        operands = [as_real(x) if jnp.result_type(x).kind == "b" else x for x in operands]
    return OPERATIONS[name](*operands)


def parts_of(formula: Formula) -> Iterator[Formula]:
    """The formula, and all that is inside it."""
    yield formula
    for operand in formula[1:] if isinstance(formula, tuple) else ():
        yield from parts_of(operand)


def replaced(formula: Formula, changes: Mapping[Formula, Formula]) -> Formula:
    if isinstance(formula, tuple) and formula != TIME:
        return (formula[0], *(replaced(operand, changes) for operand in formula[1:]))
    return changes.get(formula, formula)
