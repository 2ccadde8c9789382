"""Write CSV that a spreadsheet cannot mistake for formulas."""

import os
import re
from typing import IO, Any

import pandas as pd

from ..runtime.atomic import atomic_write

# Text that already starts with apostrophes gets one more, so that `unguard` is an exact inverse.
_FORMULA = re.compile(r"'*(?:\t|\s*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def write_csv(
    frame: pd.DataFrame, target: str | os.PathLike[str] | IO[str], *, index: bool | None = None
) -> None:
    """Write a table as CSV, with every digit of its numbers.

    A name or text cell that a spreadsheet would run as a formula gets a leading apostrophe, which
    `read_data` takes off again. Names of several levels are joined with underscores.

    Args:
        frame: The table.
        target: A path, which is written atomically, or a text stream.
        index: Whether to write the index. By default it is, unless it only counts the rows.
    """
    if index is None:
        index = frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame)))
    table = frame.set_axis([_flatten(name) for name in frame.columns], axis="columns")
    if index:
        table = table.reset_index(allow_duplicates=True)
    header = [_guard(str(name)) for name in table.columns]
    table.columns = pd.RangeIndex(len(header))
    for position in table.columns:
        if table[position].dtype.kind == "O":
            table[position] = table[position].astype(object).map(_guard)
    text = table.to_csv(index=False, header=header, lineterminator="\n")
    if isinstance(target, str | os.PathLike):
        with atomic_write(target) as file:
            file.write(text)
    else:
        target.write(text)


def unguard(text: str) -> str:
    """The text that `write_csv` was given for this cell."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _guard(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Python 3.11 leaves a lone carriage return unquoted, where it would start a new row.
    text = re.sub(r"\r\n?", "\n", cell)
    return "'" + text if _FORMULA.match(text) else text


def _flatten(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return "_".join(str(part) for part in parts if part != "")
