"""A table of cells as a file or a DataFrame gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from . import words
from .bulk import Bulk


@dataclass(frozen=True)
class Table:
    """Named columns of unconverted cells, which can say where a cell came from."""

    source: str  # What messages call the table.
    names: list[str]  # The columns' names. Those of a DataFrame's index come last.
    # Columns labelled by position. A file's rows are labelled by their numbers.
    cells: pd.DataFrame
    separator: str | None = None  # That of a text file.
    own_index: pd.Index | None = None  # The index of a DataFrame.
    bulk: Bulk | None = None  # If set, a file's columns of plain numbers are already numbers.

    def texts(self, position: int, rows: int | None = None) -> pd.Series:
        """A column, or its first rows, as a file spells it."""
        cells = self.column(position).iloc[:rows]
        if self.bulk is None or cells.dtype == object:
            return cells
        places = np.asarray(cells.index) - self.bulk.first
        spelt = self.bulk.texts(position, rows and int(places[-1]) + 1)
        return pd.Series(spelt[places], cells.index, object)

    def column(self, position: int) -> pd.Series:
        return self.cells.iloc[:, position]

    def blanked(self, rows: np.ndarray, columns: Sequence[int]) -> "Table":
        """The table with these cells missing, whatever they held."""
        if not rows.any():
            return self
        cells = self.cells.copy()
        for column in columns:
            own = self.column(column)
            cells[column] = (
                own.mask(rows) if own.dtype.kind in "fiu" else own.astype(object).mask(rows, "")
            )
        return replace(self, cells=cells)

    def place(self, row: int, column: int) -> str:
        """Names a cell, given by position, and quotes it."""
        label, row = self.cells.index[row], int(row)
        where = f"row {label}" if self.own_index is None else f"index {self.own_index[row]}"
        cell = str(self.texts(column, row + 1).iloc[row])
        cell = cell if len(cell) <= 40 else cell[:40] + "..."
        return f"{where}, column {self.names[column]!r}: {cell!r}"

    def error(self, row: int, column: int, problem: str) -> ValueError:
        return ValueError(f"{self.source}, {self.place(row, column)} {problem}")

    def skip_hint(self, row: int) -> str:
        if self.own_index is not None:
            return ""
        return f" If the row is not data, pass skip_rows=[{self.cells.index[row]}]."

    def listing(self) -> str:
        shown = [name[:40] for name in self.names if name]
        return ", ".join(map(repr, shown[:30])) + (", ..." if len(shown) > 30 else "")


def from_frame(frame: pd.DataFrame) -> Table:
    """A DataFrame as a table, in which the levels of its index are columns too."""
    if frame.columns.nlevels > 1:
        raise ValueError("The DataFrame's columns have several levels. Give each a single name.")
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])] + levels
    names = [words.heading(name) for name in frame.columns]
    # An index that `set_index(drop=False)` copied from a column is no second column of that name.
    names += [
        "" if level.name is None or level.name in frame.columns else words.heading(level.name)
        for level in levels
    ]
    cells = pd.DataFrame({i: pd.Series(x.array, dtype=x.dtype) for i, x in enumerate(columns)})
    return Table("the DataFrame", names, cells, own_index=frame.index)
