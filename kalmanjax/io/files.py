"""From a file's bytes to rows of cells, within limits of size."""

import codecs
import csv
import datetime
import io
import json
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

MAX_BYTES = 100_000_000
MAX_CELLS = 10_000_000
MAX_ROWS = 2_000_000
MAX_COLUMNS = 20_000
WHITESPACE = " "

# A row's number in its file, from 1, and its cells. Text is stripped, and an empty cell is "".
Row = tuple[int, list[Any]]
# By column: the rows in which it has a formula, each with that.
Results = dict[int, list[tuple[list[Any], str]]]

_WINDOWS = "kalmanjax.windows"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an xls or password-protected workbook",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"%PDF": "a PDF file",
}
_CHUNK = 1 << 18


def _as_windows(error: Any) -> tuple[str, int]:
    """Bytes that are no UTF-8 are Windows-1252, as spreadsheets on Windows write."""
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_WINDOWS, _as_windows)


def _path_of(source: Any) -> Path | None:
    # `Path.expanduser` would refuse a file that is called "~draft.csv".
    return Path(os.path.expanduser(source)) if isinstance(source, str | os.PathLike) else None


def load(source: Any) -> tuple[str, bytes | str]:
    """The name and the content of a path or a file object."""
    if path := _path_of(source):
        check_size(str(path), path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            return str(path), _read_all(str(path), file)
    if not callable(getattr(source, "read", None)):
        raise TypeError(
            f"source must be a DataFrame, a path or a file object, got {type(source).__name__}."
        )
    name = getattr(source, "name", None)
    name = name if isinstance(name, str) else "the file"
    return name, _read_all(name, source)


def _read_all(name: str, file: Any) -> bytes | str:
    chunks, size = [], 0
    while chunk := file.read(MAX_BYTES + 1 - size):
        size += len(chunk)
        check_size(name, size, MAX_BYTES, "bytes")
        chunks.append(chunk)
    return chunks[0][:0].join(chunks) if chunks else b""


def check_size(name: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"{name} holds more than the limit of {limit:,} {unit}. Load the part that you need "
            "with pandas and pass the DataFrame, which has no limit."
        )


def decode(name: str, content: bytes | str, encoding: str | None) -> str:
    """The file's text, with "\\n" for every kind of line end."""
    if isinstance(content, bytes):
        for start, kind in _OTHER_FORMATS.items():
            if content.startswith(start):
                raise ValueError(f"{name} is {kind}. Save it as CSV or xlsx, or pass a DataFrame.")
        named, encoding = encoding, encoding or json.detect_encoding(content)
        try:
            content = content.decode(
                encoding, "strict" if named or encoding != "utf-8" else _WINDOWS
            )
        except (UnicodeError, LookupError) as error:
            raise ValueError(
                f"{name} cannot be read as {encoding} ({error}). Name its encoding with encoding=."
            ) from None
    text = content.lstrip("\ufeff").rstrip("\x1a")
    if "\r" not in text:
        return text
    return io.IncrementalNewlineDecoder(None, True).decode(text.replace("\r\r\n", "\n"), True)


def as_utf8(source: Any, content: bytes | str, text: str) -> tuple[bytes, Path | None]:
    """The `text` that `content` gave, and the path of `source` if it holds just those bytes."""
    utf8 = text.encode(errors="replace")
    path = _path_of(source)
    return utf8, path.absolute() if path and utf8 == content and path.is_file() else None


def _chunks(content: bytes | memoryview) -> Iterator[tuple[int, np.ndarray]]:
    """Small enough to stay in the cache, which makes a search several times as fast."""
    codes = np.frombuffer(content, np.uint8)
    return ((at, codes[at : at + _CHUNK]) for at in range(0, len(codes), _CHUNK))


def count(content: bytes | memoryview, marks: bytes) -> int:
    """How many of the bytes are one of `marks`."""
    return sum(int(np.count_nonzero(part == x)) for _, part in _chunks(content) for x in marks)


def line_ends(name: str, content: bytes, separator: str) -> np.ndarray:
    """Where the lines of UTF-8 text end. It is refused here if it is past a limit."""
    ends, rows = [np.zeros(0, int)], 0
    for at, part in _chunks(content):
        ends.append(at + np.flatnonzero(part == ord("\n")))
        check_size(name, rows := rows + len(ends[-1]), MAX_ROWS, "rows")
    marks = b" \t" if separator == WHITESPACE else separator.encode()[-1:]
    check_size(name, rows + count(content, marks), MAX_CELLS, "cells")
    return np.concatenate(ends)


def text_rows(name: str, text: str, separator: str, first: int = 1) -> Iterator[Row]:
    """Split text into rows, numbered from `first`. A line with nothing on it has no cells."""
    lines = (line.strip(" ") + "\n" for line in text.split("\n"))
    if separator == WHITESPACE:
        lines = (" ".join(line.split()).replace("# ", "#", 1) + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    number = first
    try:
        for cells in reader:
            if reader.line_num + first - 1 > number:
                _check_quotes(name, number, cells, separator)
            yield number, list(map(str.strip, cells))
            number = reader.line_num + first
    except csv.Error as error:
        raise ValueError(f"{name}, row {number}: {error}. Is a quotation mark open?") from None


def _check_quotes(name: str, number: int, cells: list[str], separator: str) -> None:
    """A stray quotation mark would turn the rows below it into the text of one cell."""
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        parts = line.split(separator)
        if len(parts) >= len(cells) and any(re.match(r"\s*-?\d", part) for part in parts):
            raise ValueError(
                f"{name}, row {number}: a quotation mark opens a cell that swallows the row "
                f"{line[:40]!r} below it. Close or remove the mark."
            )


def is_workbook(content: bytes | str) -> bool:
    return isinstance(content, bytes) and content.startswith(b"PK\x03\x04")


def workbook_rows(name: str, content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """The rows of the named sheet of an xlsx file, or else of each visible one."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            archive, has_formulas, is_pending = _unpack(name, content)
            values = openpyxl.load_workbook(archive, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(archive, read_only=True) if has_formulas else None
            titles = [
                page.title
                for page in values.worksheets
                if (page.sheet_state == "visible" if sheet is None else page.title == sheet)
            ]
            if not titles:
                found = values.sheetnames
                raise ValueError(f"{name} has no sheet {sheet!r}. Set sheet= to one of {found}.")
            sheets, rows, cells = {title: [] for title in titles}, 0, 0
            for title in titles:
                results: Results = {}
                for row in _sheet_rows(
                    values[title], formulas[title] if formulas else None, results
                ):
                    rows, cells = rows + 1, cells + len(row[1])
                    check_size(name, rows, MAX_ROWS, "rows")
                    check_size(name, cells, MAX_CELLS, "cells")
                    sheets[title].append(row)
                if is_pending:
                    _drop_stand_ins(results)
            return sheets
    except Exception as error:  # a damaged file can fail anywhere in zipfile, expat or openpyxl
        if isinstance(error, ValueError) and str(error).startswith(name):
            raise
        raise ValueError(f"{name} is not a readable xlsx file ({error!r}).") from None


def _unpack(name: str, content: bytes) -> tuple[io.BytesIO, bool, bool]:
    """An uncompressed copy of the archive, so that openpyxl meets no size that we did not check.

    And whether it has formulas, and whether it asks to be computed once it is opened.
    """
    copy, has_formulas, is_pending = io.BytesIO(), False, False
    with zipfile.ZipFile(io.BytesIO(content)) as packed, zipfile.ZipFile(copy, "w") as unpacked:
        members = packed.infolist()
        check_size(name, sum(info.file_size for info in members), MAX_BYTES, "bytes unpacked")
        for info in members:
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile("a compression that spreadsheets do not use")
            with packed.open(info) as member:
                part = member.read(info.file_size)
            # Entities expand without bound, and no spreadsheet declares any.
            if b"<!ENTITY" in part.replace(b"\0", b""):
                raise zipfile.BadZipFile("it declares XML entities")
            has_formulas = has_formulas or bool(re.search(rb"[<:]f[\s>/]", part))
            is_pending = is_pending or bool(re.search(rb"fullCalcOnLoad=.(1|true)", part))
            unpacked.writestr(info.filename, part)
    return copy, has_formulas, is_pending


def _sheet_rows(values: Any, formulas: Any, results: Results) -> Iterator[Row]:
    """It adds each cell that has a formula to `results`."""
    # Some programs declare a wrong size, to which openpyxl would cut or pad the sheet.
    for page in filter(None, (values, formulas)):
        page.reset_dimensions()
    sources = formulas.iter_rows(values_only=True) if formulas else repeat(())
    for number, (row, source) in enumerate(zip(values.iter_rows(), sources, strict=False), 1):
        cells = ["" if cell.value is None else cell.value for cell in row]
        cells = [cell.strip() if isinstance(cell, str) else cell for cell in cells]
        for position, formula in enumerate(source):
            text = formula if isinstance(formula, str) else "=..."
            if formula != row[position].value and text.startswith("="):
                results.setdefault(position, []).append((cells, text))
            # A formula that no spreadsheet has computed yet would look like an empty cell.
            if formula is not None and cells[position] == "" and row[position].data_type == "n":
                cells[position] = text
        yield number, cells


def _drop_stand_ins(results: Results) -> None:
    """A program that cannot compute, such as XlsxWriter, stores zero for every result."""
    zeros = (0, datetime.time(), datetime.timedelta())
    for position, column in results.items():
        if all(cells[position] in zeros for cells, _ in column):
            for cells, formula in column:
                cells[position] = formula
