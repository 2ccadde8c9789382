"""Which rows of a series a model was fitted to."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ...learning.estimates import Estimates, origin
from ...learning.series import fingerprint
from ...model import Data, Model
from ...runtime import is_traced


class FittedRows(NamedTuple):
    """The rows that the model's own fit saw. A saved fit may leave that unknown."""

    rows: Bool[np.ndarray, " rows"]
    is_known: bool = True

    @property
    def end(self) -> int:
        """The row after the last of them."""
        return int(np.max(np.flatnonzero(self.rows), initial=-1)) + 1

    @property
    def start(self) -> int:
        """The first row to forecast: that after them, if there is one, or else 1."""
        return self.end if 0 < self.end < len(self.rows) else 1


def fitted_rows(model: Model, data: Data) -> FittedRows:
    rows = np.zeros(len(data), bool)
    if (found := origin(model)) is None or is_traced(data):
        return FittedRows(rows)
    if not found.data:
        # A saved fit has only a hash of its values, by which the first rows can be known.
        counts = np.cumsum(np.sum(~np.isnan(data.y), axis=1))
        end = int(np.searchsorted(counts, found.observations)) + 1
        is_same = end <= len(data) and fingerprint([data[:end]]) == found.fingerprint
        return FittedRows((np.arange(len(data)) < end) & is_same, is_same)
    shared = _values([data]).merge(_fitted_values(found), on=["t", "output", "rank"])
    # Zeros agree by chance, and a few values may have been revised since.
    telling = shared[(shared["y_x"] != 0) | (shared["y_y"] != 0)]
    agreement = (telling["y_x"] == telling["y_y"]).groupby(telling["series_y"]).mean()
    rows[shared["row_x"][shared["series_y"].map(agreement) > 0.5]] = True
    return FittedRows(rows)


@functools.lru_cache(maxsize=1)
def _fitted_values(found: Estimates) -> Any:
    return _values(found.data)


def _values(series: Sequence[Data]) -> Any:
    """A table of the measurements. `rank` tells those of one output at one time apart."""
    import pandas as pd

    parts = []
    for i, one in enumerate(series):
        y = np.asarray(one.y, np.float32)
        row, output = np.nonzero(~np.isnan(y))
        parts.append((0 * row + i, row, np.asarray(one.t)[row], output, y[row, output]))
    columns = map(np.concatenate, zip(*parts, strict=True))
    table = pd.DataFrame(dict(zip(("series", "row", "t", "output", "y"), columns, strict=True)))
    return table.assign(rank=table.groupby(["series", "t", "output"]).cumcount())
