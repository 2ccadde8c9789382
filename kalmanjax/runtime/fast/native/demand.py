"""Which entries of each array are ever read. Copies and products leave out the others."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .graph import Function, Node, Term
from .sweeps import SWEEPS

_COMPUTED = (*SWEEPS, "routine", "whole")


def all_nodes(function: Function) -> Iterator[Node]:
    """Those of its loops and branches too."""
    for node in function.steps:
        yield node
        if node.name in ("cond", "loop"):
            for inner in node.details.functions:
                yield from all_nodes(inner)


def wanted_entries(function: Function) -> dict[Node, np.ndarray]:
    nodes = sorted(set(all_nodes(function)), key=lambda node: -node.order)
    wanted = {x: np.zeros(math.prod(x.shape), bool) for x in nodes if x.name in _COMPUTED}

    def want(term: Term, positions: Any = ...) -> None:
        if type(term) is Node and term in wanted:
            wanted[term][positions] = True

    for result in function.results:
        want(result)
    for node in nodes if wanted else ():
        arguments, details = node.arguments, node.details
        if node.name == "load" and type(arguments[1]) is not Node:
            want(arguments[0], int(arguments[1]) + details)
        elif node.name == "whole":
            for i, source in enumerate(arguments):
                if source.shape:
                    want(source, details.positions[wanted[node] & (details.sources == i)])
        elif node.name in SWEEPS:
            kept = np.where(details.reduced, 1, details.shape)
            own = np.broadcast_to(wanted[node].reshape(kept), details.shape)
            for source, view in zip(arguments, details.views, strict=True):
                want(source, view.positions(details.shape)[own] if source.shape else ...)
        elif node.name == "routine" and hasattr(details.settings, "needs"):
            for source, positions in zip(
                arguments, details.settings.needs(wanted[node]), strict=True
            ):
                want(source, positions)
        elif node.name in ("cond", "loop"):
            # What they capture is read by the nodes inside them.
            passed = [x for inner in details.functions for x in inner.results]
            for term in passed + getattr(details, "first", []):
                want(term)
        else:
            for term in arguments:
                want(term)
    return wanted
