"""Finding the table in a file: its separator, its sheet, its header and its rows of data."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress, islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..runtime.waiting import collection_paused
from . import files, words
from .bulk import Bulk, Lines
from .files import Row
from .table import Table

HEADER_SEARCH_ROWS = 500
# Of a long file, so many lines at the top and at the bottom tell the layout.
_TOP, _BOTTOM = 2 * HEADER_SEARCH_ROWS, 50
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|summe|gesamt|mean|average|avg|median", re.IGNORECASE
)


class _Header(NamedTuple):
    """A row that may be the header. The fields are in the order of their weight as evidence."""

    named: int
    timed: bool
    uncommented: bool
    as_wide_as_data: bool
    filled: int
    no_gap_below: bool
    earliness: int
    width: int


@collection_paused()
def from_file(
    source: Any,
    wanted: Sequence[str],
    *,
    sheet: str | None,
    encoding: str | None,
    skip_rows: Collection[int],
    comment: re.Pattern[str] | None = None,
    labels: str | None = None,
) -> Table:
    """The table in a text or xlsx file whose header has most of the `wanted` names.

    A row that starts like `comment`, and is not as wide as the header, is left out. The column
    `labels` stays text.
    """
    name, content = files.load(source)
    if files.is_workbook(content):
        assert isinstance(content, bytes)
        sheets = files.workbook_rows(name, content, sheet)
        title = _choose_sheet(name, sheets, wanted, skip_rows)
        name, rows, separator = f"{name}, sheet {title!r}", sheets[title], None
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} was given, but {name} is not an xlsx file.")
    else:
        text = files.decode(name, content, encoding)
        if declared := re.match(r'"?sep=([^\w"\n])"?[,;\t ]*\n', text, re.IGNORECASE):
            separator, skip_rows = declared[1], {1, *skip_rows}
        else:
            separator = _choose_separator(text, wanted, skip_rows)
        if table := _in_bulk(
            name,
            *files.as_utf8(source, content, text),
            separator,
            wanted,
            skip_rows,
            comment,
            labels,
        ):
            return table
        rows = files.text_rows(name, text, separator)
    return _from_rows(name, rows, separator, wanted, skip_rows, comment)


def _in_bulk(
    name: str,
    content: bytes,
    path: Path | None,
    separator: str,
    wanted: Sequence[str],
    skip_rows: Collection[int],
    comment: re.Pattern[str] | None,
    labels: str | None,
) -> Table | None:
    """The table, if its two ends show where the data lies, and that is regular. Else None."""
    ends = files.line_ends(name, content, separator)
    if len(ends) < 2 * _TOP + len(skip_rows):
        return None
    top, bottom = _TOP + len(skip_rows), len(ends) - _BOTTOM
    try:
        rows = [*files.text_rows(name, content[: ends[top - 1]].decode(), separator)]
        rows += files.text_rows(
            name, content[ends[bottom - 1] + 1 :].decode(), separator, bottom + 1
        )
        outline = _from_rows(name, rows, separator, wanted, skip_rows, comment)
    except ValueError:  # The full reading says what is wrong.
        return None
    cells = outline.cells.loc[(outline.cells != "").any(axis=1)]
    has_units = len(cells) and all(x == "" or words.is_unit(x) for x in cells.iloc[0])
    cells = cells.iloc[1:] if has_units else cells
    if not (len(cells) and _has_value(cells.iloc[0]) and cells.index[-1] > bottom):
        return None
    first, last = int(cells.index[0]), int(cells.index[-1])
    if any(first <= row <= last for row in skip_rows):
        return None
    span = slice(ends[first - 2] + 1, ends[last - 1] if last <= len(ends) else len(content))
    as_text, width = words.matches(labels, outline.names) if labels else [], len(outline.names)
    bulk = Bulk(Lines(content, span, first, path), separator, cells.to_numpy(), as_text)
    found = bulk.cells(last - first + 1)
    if found is None or found.iloc[:, width:].notna().any(axis=None):
        return None
    return replace(outline, cells=found.iloc[:, :width], bulk=bulk)


def _from_rows(
    name: str,
    rows: Iterable[Row],
    separator: str | None,
    wanted: Sequence[str],
    skip_rows: Collection[int],
    comment: re.Pattern[str] | None,
) -> Table:
    rows = [row for row in rows if row[0] not in skip_rows]
    widest = max((len(cells) for _, cells in rows), default=0)
    files.check_size(name, widest, files.MAX_COLUMNS, "columns")
    header = _find_header(rows, wanted, ())
    if header is None:
        raise ValueError(
            f"{name} has no header. Expected a row of column names, such as "
            f"{', '.join(['time', *wanted])}, among its first {HEADER_SEARCH_ROWS} rows."
        )
    if comment is not None:
        start = -header.earliness
        is_kept = [len(x) == header.width or not (x and comment.match(str(x[0]))) for _, x in rows]
        header = header._replace(earliness=-sum(is_kept[:start]))
        rows = list(compress(rows, is_kept))
    return _build(name, rows, -header.earliness, separator)


def _choose_sheet(
    name: str, sheets: dict[str, list[Row]], wanted: Sequence[str], skip_rows: Collection[int]
) -> str:
    headers = {title: _find_header(rows, wanted, skip_rows) for title, rows in sheets.items()}
    scores = {title: header.named if header else -1 for title, header in headers.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        raise ValueError(f"{name}: any of the sheets {best} may be meant. Name one with sheet=.")
    return best[0]


def _choose_separator(text: str, wanted: Sequence[str], skip_rows: Collection[int]) -> str:
    """The separator that gives the best header. A sniffer would trip on titles and on 1,5."""
    headers, top = {}, "\n".join(text[:500_000].split("\n", 4 * _TOP)[: 4 * _TOP])
    # A tab wins a tie, which leaves the decimal commas of a single column whole.
    repeats = [x for x in "\t;,|" if x not in top][1:]  # All that are absent split alike.
    for separator in (*(x for x in "\t;,|" if x not in repeats), files.WHITESPACE):
        rows = []
        # The full reading reports a fault, if this separator wins.
        with suppress(ValueError):
            rows.extend(islice(files.text_rows("", top, separator), 2 * HEADER_SEARCH_ROWS))
        if header := _find_header(rows, wanted, skip_rows):
            headers[separator] = header
    spaced = headers.pop(files.WHITESPACE, None)
    best = max(headers, key=headers.__getitem__, default=",")
    # Any title splits at its spaces, so they count only where nothing else gives columns.
    if spaced and spaced.as_wide_as_data:
        other = headers.get(best)
        if other is None or (other.filled == 1 and spaced[:2] > other[:2]):
            return files.WHITESPACE
    return best


def _find_header(
    rows: Iterable[Row], wanted: Sequence[str], skip_rows: Collection[int]
) -> _Header | None:
    head = [cells for n, cells in islice(rows, 2 * HEADER_SEARCH_ROWS) if n not in skip_rows]
    widths = Counter(len(cells) for cells in head if any(map(words.is_value, cells)))
    width = widths.most_common(1)[0][0] if widths else None
    keys = {words.plain(name) for name in wanted}
    headers = []
    for position, cells in enumerate(head[:HEADER_SEARCH_ROWS]):
        names = [words.heading(cell) for cell in cells if cell != ""]
        named = len(keys & {form(name) for name in names for form in (words.plain, words.bare)})
        if named or (any(map(words.is_text, cells)) and not any(map(words.is_value, cells))):
            timed = len(names) > 1 and any(map(words.names_time, names))
            below = head[position + 1] if position + 1 < len(head) else []
            headers.append(
                _Header(
                    named=named,
                    timed=timed,
                    uncommented=not words.is_comment(cells),
                    as_wide_as_data=len(cells) == width,
                    filled=len(names),
                    no_gap_below=any(cell != "" for cell in below),
                    earliness=-position,
                    width=len(cells),
                )
            )
    return max(headers, default=None)


def _build(source: str, rows: list[Row], start: int, separator: str | None) -> Table:
    number, header = rows[start]
    names = [words.heading(cell) for cell in header]
    width = max((i + 1 for i, name in enumerate(names) if name), default=1)
    for above, cells in rows[:start]:
        if len(cells) >= width and _is_data(cells, width):
            raise ValueError(
                f"{source}, row {above} looks like data, but the header is row {number}. "
                f"Move the header to the top, or pass skip_rows=[{above}]."
            )
    body = [
        (n, cells)
        for n, cells in rows[start + 1 :]
        if not (words.is_comment(cells) and (len(cells) < width or not _has_value(cells[1:])))
        and (cells or width == 1 or separator is None)
    ]
    del body[len(body) - _count_footnotes(body, names, width, separator) :]
    if separator is not None:
        _check_widths(source, body, len(header), width)
    files.check_size(source, len(body) * width, files.MAX_CELLS, "cells")
    grid = np.full((len(body), width), "", dtype=object)
    for position, (_, cells) in enumerate(body):
        # Writers quote the empty cell of a single column, to tell it from an empty line.
        lone = cells == [""] and width == 1 and separator is not None
        grid[position, : min(len(cells), width)] = ["NA"] if lone else cells[:width]
    frame = pd.DataFrame(grid, index=np.array([n for n, _ in body], dtype=int), dtype=object)
    return Table(source, names[:width], frame, separator)


def _has_value(cells: Iterable[object]) -> bool:
    return any(map(words.is_value, cells))


def _is_data(cells: list[Any], width: int) -> bool:
    numbers = [
        cell for cell in cells if words.is_value(cell) and not re.search("[a-df-z]", str(cell))
    ]
    return len(numbers) >= width and not words.is_comment(cells)


def _count_footnotes(body: list[Row], names: list[str], width: int, separator: str | None) -> int:
    """How many rows at the end are notes, with the empty rows between and above them."""

    def is_note(cells: list[Any]) -> bool:
        if width == 1 or not cells or not words.is_text(cells[0]):
            return False
        if words.names_time(names[0]):
            return not _has_value(cells[1:])
        alone = len(cells) == 1 and separator is not None
        return not any(cell != "" for cell in cells[1:]) and (alone or " " in cells[0])

    rows = (cells for _, cells in reversed(body))
    tail = list(takewhile(lambda cells: is_note(cells) or all(c == "" for c in cells), rows))
    return len(tail) if any(map(is_note, tail)) else 0


def _check_widths(source: str, body: list[Row], header: int, named: int) -> None:
    """With a cell too few or too many, nobody can tell which column a number belongs to."""
    filled = [(number, cells) for number, cells in body if any(cells)]
    widths = {len(cells) for _, cells in filled}
    for number, cells in filled:
        # Every row, but not the header, may end in a separator; or the other way round.
        padded = len(widths) == 1 and len(cells) >= named and not any(cells[named:])
        # Below a header that ends in a comma, the second half of 1,5 finds a cell.
        spilt = any(cell.isdigit() for cell in cells[named:])
        if (len(cells) == header and not spilt) or padded:
            continue
        hint = (
            "A number or text with the separator in it needs quotation marks."
            if len(cells) >= header
            else "A missing value needs its empty cell."
        )
        raise ValueError(
            f"{source}, row {number} has {len(cells)} cells, but the header has {named}: "
            f"{str(cells[:8])[:100]}. {hint} If the row is not data, pass skip_rows=[{number}]."
        )


def data_rows(table: Table, *, timed: bool, empty_rows: str | None) -> Table:
    """A file's table without its units and its empty rows.

    Without a time column, a row's position is its time, so that dropping one needs more evidence.
    """
    if table.own_index is not None:
        return table
    if table.bulk is not None:
        if not timed:
            _check_summary(table, np.arange(len(table.cells)))
        return table
    grid = table.cells.to_numpy()
    keep = (grid != "").any(axis=1)
    start = 0
    for row in np.flatnonzero(keep)[:3]:
        cells = [cell for cell in grid[row] if cell != ""]
        if _has_value(cells) or not (timed or all(map(words.is_unit, cells))):
            break
        keep[row], start = False, row + 1
    filled = np.flatnonzero(keep)
    if filled.size and not timed:
        gaps = start + np.flatnonzero(~keep[start : filled[-1]])
        if gaps.size and empty_rows is None:
            raise ValueError(
                f"{table.source}, row {table.cells.index[gaps[0]]} is empty, and there is no time "
                "column to tell a missing measurement from mere layout. Pass "
                "empty_rows='missing' or empty_rows='skip'."
            )
        keep[gaps] = empty_rows == "missing"
        _check_summary(table, filled)
    return replace(table, cells=table.cells.iloc[np.flatnonzero(keep)])


def _check_summary(table: Table, rows: np.ndarray) -> None:
    """A row of totals gives itself away by its time. Without one, there is only its label."""
    for row in rows[-5:]:
        for column, cell in enumerate(table.cells.iloc[row]):
            label = _SUMMARY.fullmatch(str(cell).rstrip(":"))
            if label and (table.column(column) == cell).sum() == 1:
                raise table.error(row, column, "marks a summary." + table.skip_hint(row))
