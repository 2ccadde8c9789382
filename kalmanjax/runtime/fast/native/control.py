"""Branches and loops in the graph, and the removal of all that no result needs."""

import dataclasses
from collections.abc import Sequence

from .graph import Function, Node, Term, Unsuitable

# So many operations take half a minute to compile.
MOST_OPERATIONS = 100_000


@dataclasses.dataclass
class Branches:
    """The details of a `cond`: the results of each branch, made after the node of order `start`."""

    index: Term
    ends: list[list[Term]]
    start: int
    kept: Sequence[int] = ()
    functions: Sequence[Function] = ()

    def needs(self, result: int) -> list[Term]:
        return [self.index, *(end[result] for end in self.ends)]

    def close(self, node: Node, wanted: set[int], live: set[Node]) -> list[Term]:
        """Settles what is computed, and returns the node's arguments."""
        self.kept = sorted(wanted)
        self.functions = [
            Function(
                (),
                [end[i] for i in self.kept],
                lambda x: x.order <= self.start or x.depth < node.depth,
            )
            for end in self.ends
        ]
        return [self.index]


@dataclasses.dataclass
class Loop:
    """The details of a `loop`. Its results are its carry, and then the arrays that it stacks."""

    # A placeholder for each entry, which goes from `first` to `last` in the first step.
    carry: list[Node]
    first: list[Term]
    last: list[Term]
    test: Term | None = None  # For a `while` loop, whether to take a step.
    counter: Node | None = None  # For a scan, the placeholder of the row's number.
    length: int = 0
    reverse: bool = False
    stacks: Sequence[list[Term]] = ()  # The entries of a row of each stacked array.
    kept: Sequence[int] = ()
    kept_stacks: Sequence[int] = ()
    functions: Sequence[Function] = ()

    def needs(self, result: int) -> list[Term]:
        count = len(self.carry)
        return [
            self.test,
            *([self.carry[result]] if result < count else self.stacks[result - count]),
        ]

    def close(self, node: Node, wanted: set[int], live: set[Node]) -> list[Term]:
        """As for `Branches`. What does not vary with the loop is computed before it."""
        count = len(self.carry)
        self.kept = [i for i in range(count) if self.carry[i] in live]
        self.kept_stacks = sorted(i for i in wanted if i >= count)
        parameters = [self.carry[i] for i in self.kept]
        results = [self.last[i] for i in self.kept]
        results += [term for i in self.kept_stacks for term in self.stacks[i - count]]
        if self.counter is not None:
            parameters.insert(0, self.counter)
        self.functions = [
            Function(parameters, each, lambda x: x.depth <= node.depth)
            for each in ([results] if self.test is None else [results, [self.test]])
        ]
        return [self.first[i] for i in self.kept]


def closed(operands: Sequence[Node], results: Sequence[Term], implicit: list[range]) -> Function:
    """The function from `operands` to `results`, with each loop and branch cut to what it needs."""
    live: set[Node] = set()
    wanted: dict[Node, set[int]] = {}
    carried: dict[Node, tuple[Term, Term]] = {}
    pending = list(results)
    while pending:
        node = pending.pop()
        if type(node) is not Node or node in live:
            continue
        live.add(node)
        pending += carried.get(node, node.arguments)
        if node.name == "result" and (maker := node.arguments[0]).name != "foreign":
            if maker not in wanted and isinstance(loop := maker.details, Loop):
                carried.update(
                    zip(loop.carry, zip(loop.first, loop.last, strict=True), strict=True)
                )
            wanted.setdefault(maker, set()).add(node.details)
            pending += maker.details.needs(node.details)
    # An implicit solver's loop counts half, since XLA takes longer still to compile it.
    in_solvers = sum(any(node.order in loop for loop in implicit) for node in live)
    if len(live) - in_solvers / 2 > MOST_OPERATIONS:
        raise Unsuitable("too many operations")
    # Inner ones were made first.
    for node in sorted(wanted, key=lambda node: node.order):
        own = node.details.close(node, wanted[node], live)
        node.arguments = own + [x for function in node.details.functions for x in function.captured]
    return Function(operands, results)
