"""A long file goes through pandas, and must read just as it does row by row."""

import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from kalmanjax.io import dates, layout

from .test_fuzz import PIECES

ROWS = 60
TIMES = [
    "{i}",
    "{i}.5",
    "1700000{i:03}.123456789",
    "17000000001234{i:05}",
    "2024-03-01 10:{i:02}:00",
    "2024-03-01T10:{i:02}:00.25+01:00",
    "19{i:02}0301",
    "13.03.19{i:02}",
    "3/14/2024 9:{i:02} PM",
    "2{j}.03.2024 10:{i:02}:07,5",
]
CELLS = ["{x:.2f}", "{x:.3f}", "{x!r}", "{x:.0f}", "{x:.3e}", "{x:,.1f}"]
ODD = [
    *PIECES,
    "",
    "",
    "<0.5",
    "-999",
    "007",
    "1.0",
    "True",
    " 1 ",
    '"a,b"',
    "1.234",
    "NAN",
    "\n#x",
]
OPTIONS = [{"series": "id"}, {"censored": True}, {"missing": [-999, "inf"]}, {"time": False}]
OPTIONS += [{"decimal": ","}, {"decimal": "."}, {"skip_rows": [30]}, {"empty_rows": "missing"}]


def drawn(seed, rows=ROWS):
    """A table in some dialect, with a few odd cells, and options to read it."""
    rng = random.Random(seed)
    separator, time = rng.choice(",,;\t| "), rng.choice(TIMES)
    marks = str.maketrans(".,", ",.") if separator in ";\t" and rng.random() < 0.5 else {}
    forms, scale, end = (
        rng.choices(CELLS, k=2),
        rng.choice([1, 500]),
        rng.choice(["", "", separator]),
    )
    table = [["t", "hare", "lynx", "id"], *[["s", "kg", "kg", "-"]] * (rng.random() < 0.2)]
    for i in range(rows):
        numbers = [x.format(x=rng.gauss(0, scale)).translate(marks) for x in forms]
        table.append([time.format(i=i % 60, j=i // 20), *numbers, str(i // 20)])
    table = [[f'"{x}"' if separator in x else x for x in row] for row in table]
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        row, place = rng.choice(table[1:]), rng.randrange(4)
        row[place : place + 1] = rng.choice([[rng.choice(ODD)]] * 5 + [[], ["1", "2"]])
    order = rng.choice([slice(None), slice(None, None, -1)])
    lines = [separator.join(row[order]) + end for row in table]
    lines = [*["A title", ""] * rng.randrange(2), *lines, *["", "Source: a log"] * rng.randrange(2)]
    options = {"time_unit": "s"} if "-" in time or time[:2] in ("19", "13", "3/", "2{") else {}
    options |= rng.choice([{}] * 6 + OPTIONS)
    return rng.choice(["\n", "\r\n"]).join(lines) + rng.choice(["", "\n"]), options


def outcome(read, text, options):
    try:
        with warnings.catch_warnings(action="ignore"):
            found = read(text, **options)
    except ValueError as error:
        return str(error)
    series = found.by_label() if isinstance(found, list) else {None: found}
    parts = [
        (label, x.t, x.gaps, np.asarray(x.y) + 0.0, x.censored, x.index)
        for label, x in series.items()
    ]
    return repr([[np.asarray(part).tolist() for part in one] for one in parts])


@pytest.mark.parametrize("count", [400, pytest.param(20_000, marks=pytest.mark.slow)])
def test_in_bulk_equals_row_by_row(read, monkeypatch, tmp_path, count):
    in_bulk, taken = layout._in_bulk, []
    monkeypatch.setattr(layout, "_TOP", 12)
    monkeypatch.setattr(layout, "_BOTTOM", 6)
    for seed in range(count):
        text, options = drawn(seed)
        (path := tmp_path / "table.csv").write_bytes(text.encode(errors="replace"))
        source = path if seed % 3 else text
        with monkeypatch.context() as patch:
            patch.setattr(layout, "_in_bulk", lambda *x: taken.append(in_bulk(*x)) or taken[-1])
            patch.setattr(dates, "_MANY", 0)
            found = outcome(read, source, options)
            patch.setattr(layout, "_in_bulk", lambda *_: None)
            patch.setattr(dates, "_is_iso", lambda _: False)
            patch.setattr(dates, "_MANY", np.inf)
            assert found == outcome(read, source, options), seed
    assert sum(table is not None for table in taken) > count / 2


def test_a_long_export_is_read_to_the_last_bit(read):
    y = np.random.default_rng(0).normal(size=(5000, 2))
    y[3000, 1] = np.nan
    rows = [f"{i};{a!r};{b!r}".replace(".", ",") for i, (a, b) in enumerate(y.tolist())]
    text = "\r\n".join(["Pelts", "", "t;hare;lynx", "s;kg;kg", *rows, "", "Source: a log"])
    data = read(text)
    assert_array_equal(data.y, y)
    assert_array_equal(data.t, np.arange(5000))
    with pytest.raises(ValueError, match="row 2505, column 'hare': 'x"):
        read(text.replace("\n2500;", "\n2500;x"))
    with pytest.raises(ValueError, match="row 2505 has 2 cells"):
        read(text.replace("\n2500;", "\n"))


def test_a_name_may_start_with_a_tilde(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := Path("~draft.csv")).write_text("t,hare,lynx\n" + "0,1,2\n" * 3000)
    assert_array_equal(read(path).y, [[1, 2]] * 3000)
