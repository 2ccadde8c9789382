import datetime
import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from kalmanjax.io import files

HEAD = ["t", "hare", "lynx"]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def edited(content, old, new):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as copy,
    ):
        assert old in source.read(SHEET)
        for name in source.namelist():
            part = source.read(name)
            copy.writestr(name, part.replace(old, new) if name == SHEET else part)
    return stream.getvalue()


def test_the_sheet_with_the_columns_is_read_past_its_title_and_units(read):
    rows = [
        ["Pelts"],
        [],
        [None, "Date", " Hare", "Lynx"],
        [None, None, "k", "k"],
        [None, datetime.datetime(2024, 2, 1, 12), 1.234, "n/a", None, "a remark"],
        [],
        [None, datetime.date(2024, 1, 2), "2,5"],
    ]
    data = read(workbook(Notes=[["About hare"]], Counts=rows), time_unit="day")
    assert_array_equal(data.t, [0, 30.5])
    assert_array_equal(data.y, [[2.5, np.nan], [1.234, np.nan]])


def test_dates_and_clock_times_in_two_columns(read):
    rows = [
        [datetime.date(2024, 1, day), datetime.time(hour), 1] for day, hour in [(1, 23), (2, 1)]
    ]
    assert_array_equal(read(workbook(A=[["date", "time", "y"], *rows]), 1, time_unit="h").t, [0, 2])


def test_two_sheets_that_fit_need_a_name(read):
    content = workbook(A=[HEAD, [0, 1, 2]], B=[HEAD, [0, 3, 4]])
    with pytest.raises(ValueError, match=r"\['A', 'B'\].*sheet="):
        read(content)
    with pytest.raises(ValueError, match="no sheet 'C'"):
        read(content, sheet="C")
    assert_array_equal(read(content, sheet="B").y, [[3, 4]])


def test_a_formula_gives_its_stored_result_or_an_error(read):
    content = workbook(A=[HEAD, [0, 1, "=B2*2"]])
    with pytest.raises(ValueError, match=r"row 2, column 'lynx'.*formula without a result"):
        read(content)
    computed = edited(content, b"</f>", b"</f><v>2</v>")
    assert_array_equal(read(computed).y, [[1, 2]])
    empty_text = edited(content, b'<c r="C2"', b'<c r="C2" t="str"')
    assert_array_equal(read(empty_text).y, [[1, np.nan]])


@pytest.mark.parametrize("cell", [True, "#DIV/0!", datetime.date(2024, 5, 1)])
def test_other_kinds_of_cell_are_not_numbers(read, cell):
    with pytest.raises(ValueError, match="sheet 'A', row 2, column 'hare'"):
        read(workbook(A=[HEAD, [0, cell, 1]]))


def test_text_among_real_dates_hints_at_a_swap(read):
    rows = [HEAD, [datetime.date(2024, 12, 1), 1, 1], ["13/01/2024", 1, 1]]
    with pytest.raises(ValueError, match="swapped day and month"):
        read(workbook(A=rows), time_unit="day")


def test_a_wrong_declared_size_loses_no_row(read):
    content = edited(workbook(A=[HEAD, [0, 1, 2], [1, 3, 4]]), b'ref="A1:C3"', b'ref="A1:C2"')
    assert_array_equal(read(content).t, [0, 1])


def test_a_bomb_is_refused_before_it_is_unpacked(read, monkeypatch):
    bomb = edited(workbook(A=[HEAD]), b"<sheetData>", b"<sheetData>" + b" " * 20_000_000)
    size = zipfile.ZipFile(io.BytesIO(bomb)).getinfo(SHEET).file_size.to_bytes(4, "little")
    lying = bomb.replace(size, (1000).to_bytes(4, "little"))
    monkeypatch.setattr(files, "MAX_BYTES", 1_000_000)
    for content, message in [(bomb, "limit.*unpacked"), (lying, "not a readable")]:
        tracemalloc.start()
        with pytest.raises(ValueError, match=message):
            read(content)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2_000_000


def test_small_files_that_stand_for_huge_ones(read, monkeypatch):
    monkeypatch.setattr(files, "MAX_ROWS", 1000)
    monkeypatch.setattr(files, "MAX_CELLS", 1000)
    content = workbook(A=[HEAD, [0, 1, 2]])
    for old, new, message in [
        (b'<row r="2"', b'<row r="2000000000"', "limit of 1,000 rows"),
        (b'r="C2"', b'r="XFD2"', "limit of 1,000 cells"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet', "entities"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(edited(content, old, new))


def test_zeros_that_stand_in_for_results_are_refused(read):
    """XlsxWriter stores them, and asks for the book to be computed once it is opened."""
    book = workbook(a=[HEAD, [0, 1, "=B2*2"], [1, 0, "=B3*2"]])

    def with_results(first):
        content = re.sub(rb"<v ?/>|<v></v>", b"<v>%b</v>", sheet := unzipped(book))
        return edited(book, sheet, content % (first, b"0"))

    with pytest.raises(ValueError, match=r"row 2, column 'lynx': '=B2\*2' is a formula without"):
        read(with_results(b"0"))
    assert_array_equal(read(with_results(b"2")).y, [[1, 2], [0, 0]])


def unzipped(content):
    with zipfile.ZipFile(io.BytesIO(content)) as source:
        return source.read(SHEET)
