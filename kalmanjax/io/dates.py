"""From the common spellings of dates and clock times to pandas' own."""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from . import words
from .table import Table

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: str(number)
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[\s_,])(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DURATION = re.compile(r"(-?\d{1,4} days?,? \+?)?\d{1,6}:[0-5]\d:[0-5]\d([.,]\d{1,9})?")
_MANY = 100_000
_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_ISO = re.compile(rb"0000-00-00([T ]00:00(:00(\.0{1,9})?)?(Z|[+-]00:00)?)?")
_RANGES = {"year": (1000, 9999), "quarter": (1, 4), "month": (1, 12), "week": (1, 53)}
_RANGES |= {"day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 60)}
# Each gives a year, a month and a day. Where the order is open, they are `first` and `second`.
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4})[-/. ]+(?P<month>\d\d?|[a-z]+)(?:[-/. ]+(?P<day>\d\d?))?",
        r"(?P<year>(?:1[89]|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)?",
        r"(?P<first>\d\d?)[-/.] ?(?P<second>\d\d?)[-/.] ?(?P<year>\d{4}|\d\d)",
        r"(?P<day>\d\d?)(?:st|nd|rd|th)?[-/. ]*(?P<month>[a-z]+)[-/., ]*(?P<year>\d{4}|\d\d)",
        r"(?P<month>[a-z]+)[-/. ]+(?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+(?P<year>\d{4})",
        r"(?P<month>\d\d?|[a-z]+)[-/. ]+(?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?q(?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[-/ ]?(?P<year>\d{4})",
    )
]


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(text.lower()))


def is_date(text: str) -> bool:
    """Whether the text starts as a date in figures does."""
    return bool(re.match(r"\d{4}-\d\d|\d{1,4}[-/.]\d\d?[-/.]\d", text))


def parse(
    table: Table, column: int, texts: list[str], day_first: bool | None, date_format: str | None
) -> pd.DatetimeIndex | pd.TimedeltaIndex:
    """Dates, or times without a date. Dates with an offset come back in UTC."""
    is_iso = date_format == "ISO8601" or (date_format is None and _is_iso(texts))
    if is_iso and (stamps := _from_iso(texts)) is not None:
        return stamps
    # With pandas' "mixed", each row would get an order of day and month of its own.
    if date_format not in (None, "ISO8601", "mixed"):
        zoned = "%z" in date_format.lower()
        try:
            stamps = pd.to_datetime(texts, format=date_format, errors="coerce", utc=zoned)
        except (ValueError, re.error) as error:
            raise ValueError(f"date_format={date_format!r} is not valid: {error}") from None
        # pandas reads these two words under any format.
        stamps = pd.DatetimeIndex(stamps.where(~pd.Index(texts).isin(["now", "today"])))
        _check_parsed(table, column, stamps, f"does not match date_format={date_format!r}.")
        dated = re.search("%[YydmbBjGcx]", date_format)
        return stamps if dated or zoned else pd.TimedeltaIndex(stamps - pd.Timestamp("1900"))
    if all(map(_DURATION.fullmatch, texts)):
        plain = [text.replace(", ", " ").replace(",", ".") for text in texts]
        return pd.to_timedelta(plain)
    if len(texts) > _MANY and (stamps := _by_halves(table, column, texts, day_first)) is not None:
        return stamps
    return _spelt(table, column, texts, day_first)


def _by_halves(
    table: Table, column: int, texts: list[str], day_first: bool | None
) -> pd.DatetimeIndex | None:
    """Each distinct day and clock time is read once. None if there is a fault to explain."""
    days = pd.factorize(np.array([text.partition(" ")[0] for text in texts], object))
    clocks = pd.factorize(np.array([text.partition(" ")[2] for text in texts], object))
    if not all(is_date(x) and ":" not in x for x in days[1]):
        return None
    if not all(x == "" or is_clock(x) for x in clocks[1]):
        return None
    rows = np.concatenate([np.unique(codes, return_index=True)[1] for codes, _ in (days, clocks)])
    try:
        some = _spelt(table, column, [texts[row] for row in rows], day_first)
    except ValueError:
        return None
    if some.tz is not None:
        return None
    midnights = some.normalize()
    return midnights[days[0]] + (some - midnights)[len(days[1]) + clocks[0]]


def _spelt(table: Table, column: int, texts: list[str], day_first: bool | None) -> pd.DatetimeIndex:
    parts = [_split(table, row, column, text) for row, text in enumerate(texts)]
    _settle_order(table, column, parts, day_first)
    _settle_century(table, column, parts)
    zoned = [part["zone"] != "" for part in parts]
    if len(set(zoned)) > 1:
        other = table.place(zoned.index(True), column)
        raise table.error(zoned.index(False), column, f"has no time zone, but {other} has one.")
    iso = ["{year}-{month:0>2}-{day:0>2}T{clock}{zone}".format_map(part) for part in parts]
    stamps = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=zoned[0])
    _check_parsed(table, column, stamps, "is not a date of the calendar.")
    return stamps


def _shapes(texts: list[str]) -> set[bytes]:
    """The different texts, once every digit is 0."""
    lines = "\n".join(texts).encode(errors="replace").translate(_ZEROS) + b"\n"
    first = lines[: lines.index(b"\n") + 1]
    return {first[:-1]} if lines == first * len(texts) else set(lines[:-1].split(b"\n"))


def _is_iso(texts: list[str]) -> bool:
    return all(map(_ISO.fullmatch, _shapes(texts[:9]))) and all(map(_ISO.fullmatch, _shapes(texts)))


def _from_iso(texts: list[str]) -> pd.DatetimeIndex | None:
    """By pandas alone. None if there is a fault to explain."""
    zoned = {bool(re.search(rb"[T ].*[Z+-]", shape)) for shape in _shapes(texts)}
    if len(zoned) > 1 or not {"now", "today"}.isdisjoint(texts):
        return None
    stamps = pd.to_datetime(
        np.array(texts, object), format="ISO8601", errors="coerce", utc=True in zoned
    )
    return None if stamps.hasnans else stamps


def from_parts(
    table: Table, columns: Sequence[int], numbers: Callable[[int], np.ndarray]
) -> pd.DatetimeIndex:
    """Dates from columns such as year and month. A week is that of ISO 8601."""
    kinds = [words.date_part(table.names[i]) for i in columns]
    usual = list(words.DATE_PARTS[: len(kinds)])
    kinds = usual if None in kinds else kinds
    if set(kinds) not in (set(usual), {"year", "quarter"}, {"year", "week"}) or len(kinds) != len(
        columns
    ):
        raise ValueError(
            f"time= joins a year with a quarter or a week, or else {', '.join(words.DATE_PARTS)} "
            f"as far as they go, but got {[table.names[i] for i in columns]}."
        )
    parts: dict[Any, Any] = {"month": 1, "day": 1}
    for kind, column in zip(kinds, columns, strict=True):
        names = (
            table.column(column).astype(str).str.lower().map(_MONTHS)
            if kind == "month" and table.column(column).dtype.kind == "O"
            else None
        )
        values = (
            names.to_numpy(float) if names is not None and names.notna().all() else numbers(column)
        )
        least, most = _RANGES[str(kind)]
        for row in np.flatnonzero(
            ~((values >= least) & (values <= most) & ((values % 1 == 0) | (kind == "second")))
        )[:1]:
            raise table.error(
                row, column, f"is no {kind} from {least} to {most}.{table.skip_hint(row)}"
            )
        parts[kind] = values
    if "week" in parts:
        weeks = [
            f"{year:.0f}-{week:.0f}-1"
            for year, week in zip(parts["year"], parts["week"], strict=True)
        ]
        stamps = pd.to_datetime(weeks, format="%G-%V-%u", errors="coerce")
        stamps = stamps.where(
            stamps.isocalendar()["week"].to_numpy(float, na_value=0) == parts["week"]
        )
    else:
        parts["month"] = 3 * parts.pop("quarter") - 2 if "quarter" in parts else parts["month"]
        stamps = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    _check_parsed(
        table, columns[-1], stamps := pd.DatetimeIndex(stamps), "is not in that year's calendar."
    )
    return stamps


def _check_parsed(table: Table, column: int, stamps: pd.Index, problem: str) -> None:
    for row in np.flatnonzero(stamps.isna())[:1]:
        raise table.error(row, column, problem + table.skip_hint(row))


def _split(table: Table, row: int, column: int, cell: str) -> dict[str, str]:
    text = _WEEKDAY.sub("", " ".join(cell[:100].lower().split()))
    part = {"day": "1", "clock": "00:00:00", "zone": ""}
    if clock := _CLOCK.search(text):
        text, hour = text[: clock.start()].rstrip(", "), int(clock["hour"])
        if clock["half"] and hour <= 12:
            hour = hour % 12 + (12 if clock["half"] == "p" else 0)
        second = (clock["second"] or "00").replace(",", ".")
        part["clock"] = f"{hour:02}:{clock['minute']}:{second}"
        if clock["zone"]:
            part["zone"] = clock["zone"].lstrip("zutcgm") or "Z"
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(text):
            part |= {name: value for name, value in match.groupdict().items() if value}
            if "quarter" in part:
                part["month"] = str(3 * int(part["quarter"]) - 2)
            elif "month" in part:
                part["month"] = _MONTHS.get(part["month"], part["month"])
            if not part.get("month", "").isalpha():
                return part
    example = "'%H:%M' or '%M:%S'" if clock and not text else "'%d.%m.%Y %H:%M'"
    raise table.error(
        row,
        column,
        f"is not a time that can be read as it stands. Give its spelling with date_format=, "
        f"such as {example}.{table.skip_hint(row)}",
    )


def _settle_order(
    table: Table, column: int, parts: list[dict[str, str]], day_first: bool | None
) -> None:
    """Decides once for the whole column whether 01/02/2024 is in January or February."""
    pairs = {
        row: (int(p["first"]), int(p["second"])) for row, p in enumerate(parts) if "first" in p
    }
    if not pairs:
        return
    if day_first is None:
        days = [row for row, (first, _) in pairs.items() if first > 12]
        months = [row for row, (_, second) in pairs.items() if second > 12]
        if days and months and days[0] != months[0]:
            problem = (
                f"has the day first, but {table.place(months[0], column)} has the month first."
            )
            raise table.error(days[0], column, problem)
        # With two digits for the year, that may come first as well.
        doubtful = [row for row in pairs if len(parts[row]["year"]) == 2]
        if not days and not months:
            doubtful += [row for row, (first, second) in pairs.items() if first != second]
        if doubtful:
            raise table.error(
                doubtful[0],
                column,
                "is ambiguous. Pass day_first=True if the day comes first, day_first=False if "
                "the month does, or else a date_format=.",
            )
        if any(isinstance(cell, datetime.date) for cell in table.column(column)):
            raise table.error(
                next(iter(pairs)),
                column,
                "is text among real dates, as when a spreadsheet has swapped day and month in the "
                "others. Check them, then pass day_first=.",
            )
        day_first = bool(days)
    for row, pair in pairs.items():
        parts[row]["day"], parts[row]["month"] = map(str, pair if day_first else pair[::-1])


def _settle_century(table: Table, column: int, parts: list[dict[str, str]]) -> None:
    """Years of two digits lie in 1969 to 2068, as in POSIX."""
    years = {row: int(part["year"]) for row, part in enumerate(parts) if len(part["year"]) == 2}
    years = {row: year + (1900 if year >= 69 else 2000) for row, year in years.items()}
    if years and max(years.values()) - min(years.values()) > 75:
        row = max(years, key=years.__getitem__)
        raise table.error(row, column, "leaves its century in doubt. Write years in full.")
    for row, year in years.items():
        parts[row]["year"] = str(year)
