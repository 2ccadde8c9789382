"""The long, regular middle of a text file, which pandas parses far faster than `csv` does."""

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import words
from .files import WHITESPACE, count

_SWAPPED = bytes.maketrans(b".,", b",.")
# Before version 3.1, pandas may miss a number's last bit by default.
_IS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT: dict[str, Any] = {} if _IS_EXACT else {"float_precision": "round_trip"}
_GAPS = ["", "NA", "N/A", "#N/A", "n/a", "NaN", "nan", "NULL", "null"]
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")


class Lines(NamedTuple):
    """A `span` of UTF-8 `content` that starts at row `first`. A `path` has just these bytes."""

    content: bytes
    span: slice
    first: int
    path: Path | None

    def has(self, mark: bytes) -> bool:
        return self.content.find(mark, self.span.start, self.span.stop) >= 0

    def source(self, swap: bool) -> dict[str, Any]:
        """Where pandas finds them. It uses every core, but only for a file on disk."""
        ends_file = self.span.stop >= len(self.content) - 1
        # Between quotation marks, pandas may count the rows above otherwise.
        is_counted = self.first == 2 or self.content.find(b'"', 0, self.span.start) < 0
        # Given `decimal=","`, it takes a point too.
        if self.path and ends_file and is_counted and not (swap and self.has(b".")):
            how = {"skiprows": self.first - 1, "decimal": "," if swap else "."}
            return {"filepath_or_buffer": self.path, "compression": None} | how
        own = self.content[self.span]
        return {"filepath_or_buffer": io.BytesIO(own.translate(_SWAPPED) if swap else own)}


class Bulk:
    """Lines of cells. `sample` holds some, as `csv` has split them.

    Attributes:
        decimal: The mark with which the columns of numbers are read.
    """

    def __init__(
        self, lines: Lines, separator: str, sample: np.ndarray, as_text: Sequence[int]
    ) -> None:
        self._lines, self._separator, self.first = lines, separator, lines.first
        self._is_text = [
            i in as_text or not all(x in _GAPS or _NUMBER.fullmatch(x) for x in column)
            for i, column in enumerate(sample.T)
        ]
        numbers = "".join(sample[:, np.logical_not(self._is_text)].ravel())
        self.decimal = "," if "," in numbers and separator != "," else "."
        self.texts = functools.cache(self._texts)

    def _parsed(self, swap: bool = False, **how: Any) -> Any:
        separator = r"\s+" if self._separator == WHITESPACE else self._separator
        how |= {"header": None, "skipinitialspace": self._lines.has(b" "), "keep_default_na": False}
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            return pd.read_csv(**self._lines.source(swap), sep=separator, engine="c", **how)

    def _texts(self, column: int, rows: int | None = None) -> np.ndarray:
        """A column as it is spelt."""
        how = {"usecols": [column], "nrows": rows, "dtype": object, "na_filter": False}
        return _stripped(self._parsed(**how)[column])

    def cells(self, rows: int) -> pd.DataFrame | None:
        """Each column as numbers or else as text. None unless these are so many full rows."""
        has_comment = self._separator == WHITESPACE and self._lines.has(b"#")
        if not (self._lines.has(b"\0") or has_comment):
            with contextlib.suppress(ValueError, OverflowError):
                cells = self._typed()
                if len(cells) == rows and self._is_regular(cells):
                    return cells.set_axis(np.arange(self.first, self.first + rows))
        return None

    def _typed(self) -> pd.DataFrame:
        swap = self.decimal == ","
        texts = {i: object for i, is_text in enumerate(self._is_text) if is_text}
        # Rows may end in a separator, and so have one more cell.
        gaps = {i: _GAPS for i in range(len(self._is_text) + 1) if i not in texts}
        found = self._parsed(swap, dtype=texts, na_values=gaps, **_EXACT)

        def column(i: int) -> pd.Series:
            if found[i].dtype.kind in "fiu" and not np.isinf(found[i]).any():
                return found[i]
            is_spelt = i in texts and not swap
            return pd.Series(_stripped(found[i]) if is_spelt else self.texts(i), dtype=object)

        return pd.DataFrame({i: column(i) for i in found}, copy=False)

    def _is_regular(self, cells: pd.DataFrame) -> bool:
        """No row is empty, short or a comment. pandas itself refuses a long one."""
        columns: Sequence[np.ndarray] = [cells[i].to_numpy() for i in cells]
        texts = [x for x in columns if x.dtype == object]
        firsts = columns[0] if self._lines.has(b"#") and columns[0].dtype == object else ()
        if any(words.is_comment([cell]) for cell in firsts if cell[:1] == "#"):
            return False
        if not _is_gap(columns[-1]).any():
            return True
        quoted = sum("".join(x).count(self._separator) for x in texts if self._lines.has(b'"'))
        breaks = (
            count(memoryview(self._lines.content)[self._lines.span], self._separator.encode()[-1:])
            - quoted
        )
        is_full = self._separator != WHITESPACE and breaks == len(cells) * (len(columns) - 1)
        return is_full and not np.all([_is_gap(x) for x in columns], axis=0).any()


def _is_gap(column: np.ndarray) -> np.ndarray:
    return column == "" if column.dtype == object else np.isnan(column)


def _stripped(column: pd.Series) -> np.ndarray:
    return np.fromiter(map(str.strip, column.to_numpy()), object, len(column))
