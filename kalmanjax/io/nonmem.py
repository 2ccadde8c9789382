"""The columns of NONMEM's table, in which each record is a sample or a dose of one subject."""

import dataclasses
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import words
from .columns import Columns
from .table import Table

ITEMS = (
    "ID",
    "TIME",
    "DV",
    "AMT",
    "EVID",
    "MDV",
    "CMT",
    "RATE",
    "II",
    "ADDL",
    "SS",
    "DVID",
    "CENS",
)
COMMENT = re.compile(r"\s*[#@;Cc]")
NUMBERED = ("AMT", "EVID", "MDV", "RATE", "II", "ADDL", "SS", "CENS")
# Items of NONMEM, nlmixr2 and Monolix that would change the meaning of a record, with any remedy.
_UNSUPPORTED = {
    "PCMT|CALL|CONT|L2|DAT[123]|XVID[1-5]|MRG|RAW|RPT": "",
    "LIMIT": " A censored value is bounded on one side only.",
    "DUR|TINF": " Give an infusion's RATE, which is AMT over its length.",
    "ADM": " If it counts the states, pass columns={'CMT': 'ADM'}.",
    "YTYPE": " If it counts the outputs, pass columns={'DVID': 'YTYPE'}.",
}
CODES = {
    "EVID": (0, 1, 2, 3, 4),
    "MDV": (0, 1),
    "SS": (0, 1, 2),
    "CENS": (-1, 0, 1),
}


def without_comments(table: Table) -> Table:
    """A record that starts with #, @ or ;, or with C where others do not, is a comment."""
    first = table.column(0).astype(str)
    is_marked = first.str.match(COMMENT.pattern).to_numpy(bool)
    is_c = first.str.match(r"\s*[Cc]").to_numpy(bool)
    others = first.to_numpy()[~is_marked][:1000]
    if is_c.all() or any(words.is_text(cell) and cell != "." for cell in others):
        is_marked = is_marked & ~is_c  # The column holds names.
    index = None if table.own_index is None else table.own_index[~is_marked]
    return dataclasses.replace(table, cells=table.cells[~is_marked], own_index=index)


def split_renamed(
    renamed: Mapping[str, str], own: Sequence[str], series: str | None
) -> tuple[dict[str, str], dict[str, str]]:
    """The columns that are given for the model's `own` names, and those for items."""
    is_item = {name: name not in own and str(name).upper() in ITEMS for name in renamed}
    items = {name.upper(): column for name, column in renamed.items() if is_item[name]}
    others = {name: column for name, column in renamed.items() if not is_item[name]}
    return others, items | ({} if series is None else {"ID": series})


def find_items(
    found: Columns, renamed: Mapping[str, str], outputs: Sequence[str]
) -> dict[str, int]:
    """The column of each item but TIME. Without DV, each output has a column of its own."""
    items, names = {}, found.table.names
    if len(outputs) == 1 and outputs[0] in found.renamed:
        renamed = {"DV": found.renamed[outputs[0]], **renamed}
    for item in (item for item in ITEMS if item != "TIME"):
        option, same = f"columns={{{item!r}: ...}}", words.matches(item, names)
        needs_dv = item == "DV" and not all(map(found.has, outputs))
        if item in renamed:
            items[item] = found.take(renamed[item], option)
        elif same or item == "ID" or needs_dv:
            items[item] = found.take(names[same[0]] if same else item, option, explicit=False)
    if len(outputs) == 1 and "DV" not in items:
        items["DV"] = found.of_model(outputs[0])
    return items


def refuse_unsupported(found: Columns) -> None:
    """Call this once the model has taken its columns. One that is blank or zero does no harm."""
    table = found.table
    for column in sorted(set(range(len(table.names))) - found.taken):
        for pattern, remedy in _UNSUPPORTED.items():
            if re.fullmatch(pattern, words.bare(table.names[column]).upper()):
                cells = table.column(column)
                is_blank = cells.isna() | cells.astype(str).str.fullmatch(r"\s*(0*\.?0*|(?i:nan?))")
                for row in np.flatnonzero(~is_blank)[:1]:
                    problem = f"is an item that is not supported.{remedy} Else remove the column."
                    raise table.error(row, column, problem)


def numbered_columns(items: Mapping[str, int]) -> list[int]:
    return [column for item, column in items.items() if item in NUMBERED]


def numbers_or_zero(table: Table, column: int) -> np.ndarray:
    values: Any = pd.to_numeric(table.column(column), errors="coerce")
    return np.nan_to_num(values.to_numpy(float, na_value=np.nan))


def unmeasured_rows(found: Columns, y_columns: Sequence[int]) -> np.ndarray:
    """In a table that is read without `layout=`, the rows that its EVID or MDV marks."""
    table, marked = found.table, np.zeros(len(found.table.cells), bool)

    def spare(item: str) -> list[np.ndarray]:
        return [
            numbers_or_zero(table, i)
            for i in words.matches(item, table.names)
            if i not in found.taken
        ]

    for item in ("EVID", "MDV"):
        for values in spare(item):
            marked |= (values != 0) & np.isin(values, CODES[item]).all()
    for amounts in spare("AMT"):
        is_empty = marked | np.all([numbers_or_zero(table, i) == 0 for i in y_columns], axis=0)
        if (amounts > 0).any() and is_empty[amounts > 0].all():
            zeros = "" if marked.any() else " The zeros on their rows count as measurements."
            warnings.warn(
                f"{table.source} has doses in its column AMT, which are not read.{zeros} "
                "For NONMEM's table, pass layout='nonmem'.",
                stacklevel=3,
            )
    return marked
