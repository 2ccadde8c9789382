"""Turn libsbml's trees into formulas, with the file's functions written out."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from ...runtime.extras import from_extra
from .formulas import COMPARISONS, OPERATIONS, TIME, Formula

# Functions that call each other can make a short file stand for an endless formula.
_MOST_PARTS = 200_000

Scope = Mapping[str, Callable[[], Formula]]


@functools.cache
def _kinds() -> dict[int, str]:
    """The kinds of node, by the last word of libsbml's name for each."""
    names = vars(from_extra("petab", "libsbml")).items()
    starts = "AST_FUNCTION_", "AST_LOGICAL_", "AST_RELATIONAL_", "AST_CONSTANT_", "AST_"
    return {
        kind: functools.reduce(str.removeprefix, starts, name).lower()
        for name, kind in names
        if name.startswith("AST_") and isinstance(kind, int)
    }


class MathReader:
    def __init__(self, model: Any) -> None:
        self._model, self._count = model, 0

    def __call__(self, node: Any, scope: Scope) -> Formula:
        """`scope` gives the names that have another meaning here."""
        self._count += 1
        if self._count > _MOST_PARTS:
            raise ValueError(f"the formulas have more parts than the limit of {_MOST_PARTS:,}")
        kind, children = _kinds()[node.getType()], map(node.getChild, range(node.getNumChildren()))
        if kind in ("e", "pi"):  # libsbml's own have only nine digits.
            return getattr(math, kind)
        if node.isNumber() or kind in ("true", "false", "name_avogadro"):
            return float(node.getValue())
        if kind == "name":
            return scope[node.getName()]() if node.getName() in scope else node.getName()
        if kind == "function":
            return self._called(node.getName(), list(children), scope)
        operands = [self(child, scope) for child in children]
        if kind == "name_time":
            return TIME
        if kind == "rate_of":
            return ("rate", *operands) if isinstance(operands[0], str) else 0.0
        if kind in COMPARISONS and len(operands) > 2:
            return ("and", *((kind, *pair) for pair in itertools.pairwise(operands)))
        return operation(kind, operands)

    def _called(self, name: str, arguments: list[Any], scope: Scope) -> Formula:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"the function {name!r} is not defined")
        if function.getNumArguments() != len(arguments):
            raise ValueError(f"{name!r} takes {function.getNumArguments()} arguments")
        names = [function.getArgument(i).getName() for i in range(len(arguments))]
        given = [functools.partial(self, each, scope) for each in arguments]
        return self(function.getBody(), dict(zip(names, given, strict=True)))


def operation(kind: str, operands: list[Formula]) -> Formula:
    if kind not in OPERATIONS:
        raise ValueError(f"the function {kind!r} is not supported")
    try:
        inspect.signature(OPERATIONS[kind]).bind(*operands)
    except TypeError:
        raise ValueError(f"{kind!r} cannot take {len(operands)} arguments") from None
    return (kind, *operands)
