"""How an array passes into the next step of a loop, or out of a branch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .graph import Term
from .loops import is_worth_a_loop
from .tables import Table, id_of, loop_order, noting, places, stored


class Form(NamedTuple):
    """The entries that never change do not pass. The others do as scalars, or in one array."""

    fixed: Table
    varies: np.ndarray
    order: tuple[int, ...] | None = None  # Of the axes in that array.

    def allowing(self, others: Sequence[Table]) -> "Form":
        """The form that these values have too: itself, if it needs no change."""
        varies = self.varies | np.any([x.resolved != self.fixed.resolved for x in others], axis=0)
        order = self.order
        if order is None and is_worth_a_loop(int(varies.sum()), others):
            order, varies = loop_order(others), varies | (self.fixed.known == 0)
        is_same = order == self.order and np.array_equal(varies, self.varies)
        return self if is_same else Form(self.fixed, varies, order)

    @property
    def types(self) -> list[tuple]:
        dtype, shape = self.fixed.dtype, self.fixed.shape
        if self.order is None:
            return [(dtype, ())] * int(self.varies.sum())
        return [(dtype, tuple(shape[axis] for axis in self.order))]

    def terms(self, x: Table) -> list[Term]:
        if self.order is None:
            return x[self.varies].terms()
        return [stored(x.having(x.ids.transpose(self.order)))]

    def value(self, terms: Iterator[Term]) -> Table:
        """From as many of `terms` as it takes."""
        graph, ids = self.fixed.graph, np.array(self.fixed.resolved)
        if self.order is None:
            ids[self.varies] = [id_of(graph, next(terms)) for _ in self.types]
            return self.fixed.having(ids)
        array = next(terms)
        own = places(array, array.shape).transpose(np.argsort(self.order))
        return noting(graph, array, own, np.where(self.varies, 0, ids))
