"""Scalar operations, simplified where an operand is a constant.

A constant zero stays zero whatever it is multiplied or divided by, as in sparse algebra. A
quotient by a constant becomes a product, and a product with a flag a choice, as in XLA. No other
rule changes more than a zero's sign.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .graph import INDEX, Graph, Node, Term, identity

_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sqrt": np.sqrt,
    "sub": np.subtract,
}
_COMMUTATIVE = frozenset(("add", "and", "max", "min", "mul", "or"))


def scalar(graph: Graph, name: str, operands: Sequence[Term], dtype: Any = None) -> Term:
    """The term for JAX's primitive of this name. `dtype` is by default the last operand's."""
    x, last = operands[0], operands[-1]
    dtype = last.dtype if dtype is None else np.dtype(dtype)
    if name == "add" and dtype.kind == "b":
        name = "or"
    if (
        name in _COMMUTATIVE
        and type(last) is Node
        and (type(x) is not Node or x.order > last.order)
    ):
        # Constants last, and nodes by age, so that `a * b` and `b * a` are one node.
        operands = last, x
    if Node in map(type, operands):
        simple = _simplified(graph, name, operands, dtype)
    else:
        simple = folded(name, operands, dtype)
    return graph.node(name, operands, dtype) if simple is None else simple


def combined(graph: Graph, name: str, terms: Sequence[Term]) -> Term:
    """All `terms` under an associative operation, as a tree, which is quicker than a chain."""

    def tree(part: list[Term]) -> Term:
        half = len(part) // 2
        return scalar(graph, name, [tree(part[:half]), tree(part[half:])]) if half else part[0]

    nodes = [x for x in terms if type(x) is Node]
    constants = [x for x in terms if type(x) is not Node]
    if name == "and" and len(nodes) > 2 and all(x.name == "is_finite" for x in nodes):
        checked = [x.arguments[0] for x in nodes]
        if len({x.dtype for x in checked}) == 1:
            nodes = [_all_finite(graph, checked)]
    return tree([tree(part) for part in (nodes, constants) if part])


def _all_finite(graph: Graph, terms: list[Term]) -> Term:
    """One fused instruction for each term: times zero, it is zero if it is finite and else NaN."""
    total = terms[0]
    for term in terms[1:]:
        probe = graph.node("mul", [term, term.dtype.type(0)], term.dtype)
        total = scalar(graph, "add", [total, probe])
    return scalar(graph, "is_finite", [total], bool)


def load(graph: Graph, array: Term, index: Term) -> Term:
    """The entry of a whole array at this position in its memory."""
    if type(array) is not Node and type(index) is not Node:
        return array.flat[index]
    if type(array) is Node and array.name == "iota":
        return scalar(graph, "convert_element_type", [index], array.dtype)
    index, offset = split_offset(index)
    return graph.node("load", [array, index], array.dtype, details=offset)


def position(graph: Graph, index: Term, stride: int, offset: Term) -> Term:
    """`index * stride + offset`."""
    return scalar(graph, "add", [scalar(graph, "mul", [index, INDEX(stride)]), offset])


def split_offset(place: Term) -> tuple[Term, int]:
    """A position as a term and a constant offset."""
    if type(place) is Node and place.name == "add" and type(place.arguments[1]) is not Node:
        return place.arguments[0], int(place.arguments[1])
    return place, 0


def folded(name: str, operands: Sequence[Term], dtype: np.dtype) -> Term | None:
    """The result for constants, if NumPy's is sure to be XLA's."""
    x, is_real = operands[0], operands[0].dtype.kind == "f"
    if name in _ON_CONSTANTS:
        return _ON_CONSTANTS[name](*operands)
    if name == "select_n":
        return operands[1 + int(x)]
    if name == "convert_element_type" and (dtype.kind == "f" or not is_real):
        return x.astype(dtype)
    return x / operands[1] if name == "div" and is_real else None


def _is(term: Term, value: int) -> bool:
    return type(term) is not Node and term == value


def _simplified(graph: Graph, name: str, operands: Sequence[Term], dtype: np.dtype) -> Term | None:
    x, last = operands[0], operands[-1]
    match name:
        case "mul" | "and" if _is(last, 0):
            return last
        case "add" | "sub" | "or" if _is(last, 0):
            return x
        case "mul" | "div" if _is(last, 1):
            return x
        case "mul" if dtype.kind == "f" and (flags := [y for y in operands if _is_flag(y)]):
            other = last if flags[0] is x else x
            return scalar(graph, "select_n", [flags[0].arguments[0], dtype.type(0), other])
        case "div" if _is(x, 0):
            return x
        case "div" if dtype.kind == "f" and type(last) is not Node:
            return scalar(graph, "mul", [x, 1 / last])
        case "and" | "or" if dtype.kind == "b" and (_is(last, 1) or x is last):
            return x if name == "and" else last
        case "convert_element_type" if x.dtype == dtype:
            return x
        case "select_n" if type(x) is not Node:
            return operands[1 + int(x)]
        case "select_n" if len(set(map(identity, operands[1:]))) == 1:
            return last
        case "lt" if _is_size(x) and (_is(last, 0) or _is_share_of(last, x)):
            return np.False_
    return None


def _is_flag(term: Term) -> bool:
    is_converted = type(term) is Node and term.name == "convert_element_type"
    return is_converted and term.arguments[0].dtype == bool


def _is_size(term: Term) -> bool:
    return type(term) is Node and term.name == "abs" and term.dtype.kind == "f"


def _is_share_of(term: Term, whole: Node) -> bool:
    """Whether `term` is `whole` times at most one, as in the test of a lone term for rounding."""
    if type(term) is not Node or term.name != "mul" or term.arguments[0] is not whole:
        return False
    return type(term.arguments[1]) is not Node and term.arguments[1] <= 1
