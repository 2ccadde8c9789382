"""A graph of pure operations, in which equal operations are one node."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

# A node, or a constant as a NumPy scalar or array.
Term = Any

# A random key is held as one scalar.
KEY = np.dtype(np.uint64)
INDEX = np.int32
# A larger constant is known by its place in memory, which its nodes keep alive.
_MOST_COMPARED_ENTRIES = 256


class Unsuitable(Exception):
    """The program is too large to gain, or has an operation without a scalar form."""


@functools.lru_cache(maxsize=4096)
def storage(like: Any) -> np.dtype | None:
    """The type of this array's entries in the graph, or None if it can have none."""
    dtype = like.dtype
    if not isinstance(dtype, np.dtype):
        return KEY if str(dtype) == "key<fry>" else None
    plain = dtype.kind in "biu" or dtype in (np.float32, np.float64)
    return dtype if plain and like.size < 2**31 else None


class Node:
    """A scalar or a whole array, made by the operation `name` with the settings `details`."""

    __slots__ = ("arguments", "depth", "details", "dtype", "known", "name", "order", "shape")
    name: str
    details: Any
    arguments: Sequence[Term]
    dtype: Any
    shape: tuple[int, ...]
    depth: int  # How many of the enclosing loops it varies with.
    order: int  # Greater than that of its arguments.
    known: np.ndarray | None  # For an array, the ids of its constant entries, as in a `Table`.


def identity(term: Term) -> Hashable:
    """What tells a term from every other. It keeps 0.0 apart from -0.0, and NaN equal to NaN."""
    if type(term) is Node:
        return term
    if term.size > _MOST_COMPARED_ENTRIES:
        return term.dtype, term.shape, term.strides, term.ctypes.data
    return term.dtype, term.shape, term.tobytes()


class Rolling(NamedTuple):
    """From which sizes arrays stay in loops, and are not written out as scalars."""

    fewest_to_store: int = 0  # The operations for which it pays to store scalars for a loop.
    fewest_variables: int = 7  # Of a factorisation.
    fewest_for_a_loop: int = 20  # A loop takes about as long to compile as this many operations.


class Graph:
    """Makes nodes. `depth` counts the loops that enclose the operation being added."""

    def __init__(self, most_nodes: int, rolling: Rolling) -> None:
        self.rolling = rolling
        self.depth, self.size, self._most = 0, 0, most_nodes
        self._known: dict[Hashable, Node] = {}
        # By order, and in the order of their first use. See `Table`.
        self.nodes: list[Any] = [None]
        self.constants: list[Any] = [0, -0.0, 1]
        self.constant_ids: dict[Hashable, int] = {}

    def placeholder(self, dtype: Any, shape: tuple[int, ...] = ()) -> Node:
        return self._new("placeholder", None, (), dtype, shape, self.depth)

    def node(
        self,
        name: str,
        arguments: Sequence[Term],
        dtype: Any,
        shape: tuple[int, ...] = (),
        details: Hashable = None,
    ) -> Node:
        key = (name, details, dtype, shape, *map(identity, arguments))
        if (node := self._known.get(key)) is None:
            depth = max([x.depth for x in arguments if type(x) is Node], default=0)
            node = self._known[key] = self._new(name, details, arguments, dtype, shape, depth)
        return node

    def several(
        self, name: str, details: Any, arguments: Sequence[Term], types: Sequence[tuple]
    ) -> list[Node]:
        """A node for each result, of a dtype and shape, of an operation that stays in its loop."""
        results = self._new(name, details, arguments, None, (), self.depth)
        return [
            self._new("result", i, [results], dtype, shape, self.depth)
            for i, (dtype, shape) in enumerate(types)
        ]

    def _new(self, *fields: Any) -> Node:
        self.size += 1
        if self.size > self._most:
            raise Unsuitable("too many operations")
        node = Node()
        node.name, node.details, node.arguments, node.dtype, node.shape, node.depth = fields
        node.order, node.known = self.size, None
        self.nodes.append(node)
        return node


class Function:
    """The part of a graph that leads from `parameters` to `results`.

    Attributes:
        steps: The nodes to compute, in order.
        captured: The nodes that it needs and for which `is_outside` holds. Its caller has them.
    """

    def __init__(
        self,
        parameters: Sequence[Node],
        results: Sequence[Term],
        is_outside: Callable[[Node], bool] = lambda node: False,
    ) -> None:
        self.parameters, self.results = parameters, results
        seen, pending, steps, captured = set(parameters), list(results), [], []
        while pending:
            node = pending.pop()
            if type(node) is not Node or node in seen:
                continue
            seen.add(node)
            if is_outside(node):
                captured.append(node)
            else:
                steps.append(node)
                pending.extend(node.arguments)
        self.steps, self.captured = (sorted(x, key=lambda n: n.order) for x in (steps, captured))
