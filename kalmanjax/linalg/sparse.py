"""Solve with `I - Z` for a sparse `Z`, in straight-line code on its entries alone."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class _Pivot(NamedTuple):
    """An index, with the later rows that have an entry in its column, and likewise columns."""

    place: int
    rows: tuple[int, ...]
    columns: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Elimination:
    """The order of Gauss's elimination along the diagonal, for one pattern of entries."""

    entries: tuple[tuple[int, ...], ...]
    pivots: tuple[_Pivot, ...]

    @classmethod
    def of(cls, pattern: Bool[np.ndarray, "n n"]) -> "Elimination":
        """Each pivot is the one that changes the fewest entries (Markowitz, 1957)."""
        left, pivots = pattern & ~np.eye(len(pattern), dtype=bool), []
        is_done = np.zeros(len(pattern), bool)
        for _ in pattern:
            k = int(np.argmin(np.where(is_done, np.inf, left.sum(0) * left.sum(1))))
            rows, columns = np.flatnonzero(left[:, k]), np.flatnonzero(left[k])
            pivots.append(_Pivot(k, tuple(rows.tolist()), tuple(columns.tolist())))
            left[np.ix_(rows, columns)] = rows[:, None] != columns[None]
            left[k], left[:, k], is_done[k] = False, False, True
        return cls(tuple(map(tuple, np.argwhere(pattern).tolist())), tuple(pivots))

    @property
    def operations(self) -> int:
        return sum((len(x.rows) + 1) * (len(x.columns) + 1) for x in self.pivots)

    def resolvent(self, Z: Float[Array, "n n"]) -> "SparseResolvent":
        flat = jnp.unstack(Z[tuple(np.reshape(np.array(self.entries, int), (-1, 2)).T)])
        a: dict[tuple[int, ...], Any] = {at: -z for at, z in zip(self.entries, flat, strict=True)}
        for k, rows, columns in self.pivots:
            a[k, k] = 1 / (1 + a.get((k, k), 0.0))
            a |= {(i, k): a[i, k] * a[k, k] for i in rows}
            for i, j in itertools.product(rows, columns):
                change = a[i, k] * a[k, j]
                a[i, j] = a[i, j] - change if (i, j) in a else -change
        return SparseResolvent(self.pivots, a)


class SparseResolvent(NamedTuple):
    """As `Resolvent`. `factors` has `L` and `U`, with the reciprocals of the latter's diagonal."""

    pivots: tuple[_Pivot, ...]
    factors: dict[tuple[int, ...], Any]

    def solve(self, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
        x, a = list(jnp.unstack(right)), self.factors
        for k, rows, _ in self.pivots:
            for i in rows:
                x[i] -= a[i, k] * x[k]
        for k, _, columns in reversed(self.pivots):
            for j in columns:
                x[k] -= a[k, j] * x[j]
            x[k] *= a[k, k]
        return jnp.stack(x)

    substitute = solve
