"""From cells to numbers, with one decimal mark for the whole table."""

import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from . import words
from .table import Table


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<group>[{thousands} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_OTHER = {".": ",", ",": "."}
_TYPOGRAPHY = str.maketrans("\u2212\u00a0\u202f\u2009\u2019\uff0e\uff0d\uff0b", "-   '.-+")
_SIDES = {"<": -1, "\u2264": -1, ">": 1, "\u2265": 1}
_FIRST_ROWS = 1000
_TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}


def is_number(text: str) -> bool:
    """Whether the text is a number with either decimal mark."""
    text = text.translate(_TYPOGRAPHY)
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


def _split_limit(text: str) -> tuple[int, str]:
    """Splits "<0.5" into its side and its number."""
    text = text.strip().translate(_TYPOGRAPHY)
    side = _SIDES.get(text[:1], 0)
    return side, text[1:].lstrip("= ") if side else text


class NumberReader:
    """Reads the number columns of one table."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[int],
        decimal: str | None,
        missing: Collection[str | float],
    ) -> None:
        self.table = table
        self.missing_words = words.MISSING | {str(mark).strip().casefold() for mark in missing}
        self.missing_numbers = []
        for mark in missing:
            if not isinstance(mark, str) or re.fullmatch(
                r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?", mark
            ):
                self.missing_numbers.append(float(str(mark).replace(",", ".")))
        self.decimal = decimal or self._find_decimal(columns)

    def _marked_cells(self, columns: Sequence[int]) -> Iterator[tuple[int, int, str]]:
        for column in columns:
            cells = self.table.column(column)
            if cells.dtype.kind == "f" and self.table.bulk is not None:
                # All its cells have one mark, so one that is beyond doubt speaks for the rest.
                cells = self.table.texts(column, _FIRST_ROWS)
                if not any(len(self._marks(cell)) == 1 for cell in cells):
                    cells = self.table.texts(column)
            if cells.dtype.kind == "O":
                for row, cell in enumerate(cells.tolist()):
                    if isinstance(cell, str) and ("." in cell or "," in cell):
                        yield row, column, cell

    def _marks(self, cell: str) -> list[str]:
        """The decimal marks with which a cell is a number."""
        if cell.strip().casefold() in self.missing_words:
            return []
        text = _split_limit(cell)[1]
        return [mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text)]

    def _find_decimal(self, columns: Sequence[int]) -> str:
        table = self.table
        # Semicolons are what spreadsheets write where 1.234 is above a thousand.
        others = columns
        if table.bulk is not None and table.bulk.decimal == ".":
            texts = [i for i in columns if table.column(i).dtype == object]
            others = [i for i in texts if "," in "".join(table.column(i).to_numpy())]
        commas = (cell for *_, cell in self._marked_cells(others) if "," in cell)
        if table.separator != ";" and not any(is_number(_split_limit(c)[1]) for c in commas):
            return "."
        proof: dict[str, tuple[int, int]] = {}
        doubtful: dict[str, tuple[int, int]] = {}
        grouping = False
        for row, column, cell in self._marked_cells(columns):
            text, marks = _split_limit(cell)[1], self._marks(cell)
            if len(marks) == 2:
                doubtful.setdefault("." if "." in text else ",", (row, column))
            elif marks:
                proof.setdefault(marks[0], (row, column))
                grouping = grouping or _OTHER[marks[0]] in text
        if len(proof) == 2:
            raise table.error(
                *proof[","],
                f"has a decimal comma, but {table.place(*proof['.'])} has a decimal point. "
                "Write them alike: decimal= sets one mark for the whole table.",
            )
        decimal = next(iter(proof), None)
        for mark, (row, column) in doubtful.items():
            # 1,234 among 2.5 and 3.1 may be a slip of the hand, unless there is a 1,234.5 too.
            if mark != decimal and not grouping:
                raise table.error(
                    row,
                    column,
                    f"is ambiguous. Pass decimal={mark!r} if {mark!r} is the decimal mark, or "
                    f"decimal={_OTHER[mark]!r} if it separates thousands.",
                )
        return decimal or "."

    def read(self, column: int, *, truth: bool = False) -> Float[np.ndarray, " rows"]:
        """A column's numbers, NaN where missing. With `truth`, true and false are 1 and 0."""
        return self.read_with_limits(column, truth=truth, limits=False)[0]

    def read_with_limits(
        self, column: int, *, truth: bool = False, limits: bool = True
    ) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """A column's numbers, and -1 or 1 for each that has "<" or ">" before it."""
        cells, bulk = self.table.column(column), self.table.bulk
        if bulk is not None and bulk.decimal != self.decimal and cells.dtype.kind == "f":
            cells = self.table.texts(column).where(cells.notna(), "")
        sides = np.zeros(len(cells), np.int8)
        if cells.dtype.kind in ("fiub" if truth else "fiu"):
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        elif (values := self._read_plain(cells)) is None:
            values = np.full(len(cells), np.nan)
            items = cells.tolist()
            for row in np.flatnonzero(cells.notna()).tolist():
                side, value = self._convert(items[row], truth)
                if value is None or (side and not limits):
                    raise self._refusal(row, column, limit=value is not None)
                values[row], sides[row] = value, side
        values[np.isin(values, self.missing_numbers)] = np.nan
        for row in np.flatnonzero(np.isinf(values))[:1]:
            problem = "is not finite. If it marks a missing value, name it in missing=."
            raise self.table.error(row, column, problem)
        return values, sides

    def _read_plain(self, cells: pd.Series) -> Float[np.ndarray, " rows"] | None:
        """The fast way, for a column of text with nothing in it but bare numbers and gaps."""
        try:
            texts = cells.tolist()
            if re.search(rf"[^0-9eE+\-{self.decimal}]", "".join(texts)):
                return None
            return np.array([float(text.replace(",", ".") or "nan") for text in texts])
        except (TypeError, ValueError):
            return None

    def _convert(self, cell: object, truth: bool) -> tuple[int, float | None]:
        if isinstance(cell, bool | np.bool_):
            return 0, float(cell) if truth else None
        if not isinstance(cell, str):
            if str(cell).casefold() in self.missing_words:
                return 0, np.nan
            # By way of text, an integer beyond the range of floats gives inf and no OverflowError.
            if isinstance(cell, int):
                return 0, float(str(cell))
            return 0, float(cell) if isinstance(cell, Real | Decimal) else None
        word = cell.strip().casefold()
        if word in self.missing_words:
            return 0, np.nan
        if truth and word in _TRUTH:
            return 0, _TRUTH[word]
        side, text = _split_limit(cell)
        match = _GRAMMARS[self.decimal].fullmatch(text)
        if match is None:
            return 0, None
        if match["group"]:
            text = text.replace(match["group"], "")
        return side, float(text.replace(",", "."))

    def _refusal(self, row: int, column: int, *, limit: bool) -> ValueError:
        cell = self.table.texts(column, row + 1).iloc[row]
        text = str(cell)
        if limit:
            problem = "is a limit. In an output, censored=True reads it as a censored value."
        elif text.startswith("="):
            problem = "is a formula without a result. Open the file in a spreadsheet and save it."
        elif isinstance(cell, str) and is_number(text):
            problem = f"is not a number with decimal={self.decimal!r}."
        else:
            problem = (
                f"is not a number. If it marks a missing value, pass missing=[{text[:40]!r}]."
                + self.table.skip_hint(row)
            )
        return self.table.error(row, column, problem)


def as_index(values: Float[np.ndarray, " rows"], name: str) -> pd.Index:
    """Numbers as an index: of integers if they are all whole, as years are."""
    whole = np.array_equal(values, np.round(values)) and np.abs(values).max() < 2**53
    return pd.Index(values.astype(np.int64) if whole else values, name=name)
