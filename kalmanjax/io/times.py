"""From a time column to the model's time."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..model.records.times import Exact
from . import dates, words, zones
from .cells import NumberReader, as_index, is_number
from .table import Table

_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1}
_SECONDS |= {"min": 60, "h": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_ALIASES = {"millisecond": "ms", "second": "s", "sec": "s", "minute": "min", "hour": "h"}
_ALIASES |= {"hr": "h", "d": "day", "w": "week", "y": "year", "yr": "year"}
_ALIASES |= {"nanosecond": "ns", "microsecond": "us", "\u00b5s": "us", "\u03bcs": "us"}
# A stamp of over three years counts from 1970, and a smaller one from when a logger started.
_EPOCH_SECONDS = 1e8
_COMPACT_DATE = re.compile(r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")


@dataclass(frozen=True)
class Clock:
    """The options of `read_data` that say how to read dates."""

    unit: str | None
    origin: Any
    zone: str | None
    day_first: bool | None
    date_format: str | None
    stamp_unit: str | None = None
    zone_column: int | None = None


def read_times(
    table: Table,
    columns: Sequence[int],
    groups: Sequence[np.ndarray],
    numbers: NumberReader,
    clock: Clock,
) -> tuple[Exact, pd.Index]:
    """Each row's time as a number, and as the label of that row in results.

    Args:
        table: The table.
        columns: The time column, a date column and one of clock times, or the parts of a date.
        groups: The rows of each series.
        numbers: Reads plain numbers.
        clock: Says how to read dates.
    """
    column, name = columns[0], "date" if _are_parts(table, columns) else table.names[columns[0]]
    is_stamped = (
        clock.stamp_unit is not None
        and len(columns) == 1
        and is_number(str(table.column(column).iloc[0]))
    )
    stamps = None if is_stamped else _read_stamps(table, columns, clock)
    if stamps is None:
        t = numbers.read(column)
        _check_filled(table, column, np.isnan(t))
        exact = _exact(table, column, t, numbers.decimal)
        if not is_stamped:
            _check_no_date_options(table, column, t, clock)
            return exact, _number_labels(exact, name)
        stamps = _from_stamps(table, column, exact, clock)
    if clock.unit is None:
        raise table.error(
            0,
            column,
            "is not a plain number, so the model's unit of time is needed. Pass time_unit=, one "
            f"of {[*_SECONDS, *_MONTHS]}.",
        )
    unit = _unit(clock.unit)
    if isinstance(stamps, pd.TimedeltaIndex):
        if unit in _MONTHS or clock.origin is not None or clock.zone is not None:
            problem = f"has no date, so it takes only a time_unit= among {list(_SECONDS)}."
            raise table.error(0, column, problem)
        _check_midnight(table, column, stamps, () if is_stamped else groups)
        return Exact.of(_count(stamps, unit)), stamps.rename(name)
    if clock.zone_column is not None:
        stamps = zones.by_column(table, clock.zone_column, stamps, groups, clock.zone)
    stamps = zones.localised(table, column, stamps, groups, clock.zone)
    return Exact.of(since(stamps, _origin(stamps, clock.origin), unit)), stamps.rename(name)


def since(stamps: pd.DatetimeIndex, origin: Any, unit: str) -> Float[np.ndarray, " rows"]:
    if (unit := _unit(unit)) in _MONTHS:
        return _months(stamps, origin) / _MONTHS[unit]
    return _count(stamps - origin, unit)


def _exact(table: Table, column: int, t: np.ndarray, decimal: str) -> Exact:
    """The times `t`, with the digits of their cells that a float cannot hold."""
    if (cells := table.column(column)).dtype.kind in "iu":
        return Exact.of(cells.to_numpy(f"{cells.dtype.kind}8"))
    rest, long = np.zeros_like(t), re.compile(rf"\d{{16,}}|(?=.{{19}})\d+[{decimal}]\d+")
    if np.abs(t).max() <= _EPOCH_SECONDS:
        return Exact(t, rest)
    if cells.dtype.kind == "f" and not any(
        long.fullmatch(str(x)) for x in table.texts(column, 1000)
    ):
        return Exact(t, rest)
    for row, cell in enumerate(table.texts(column).tolist()):
        if long.fullmatch(text := str(cell).strip()):
            rest[row] = Decimal(text.replace(",", ".")) - Decimal(t[row])
    return Exact(t, rest)


def _number_labels(t: Exact, name: str) -> pd.Index:
    if 2**53 < np.abs(t.rounded).max() < 2**63 and np.array_equal(t.rounded, t.rounded.round()):
        return pd.Index(t.rounded.astype(np.int64) + t.rest.astype(np.int64), name=name)
    return as_index(t.rounded, name)


def _from_stamps(
    table: Table, column: int, t: Exact, clock: Clock
) -> pd.DatetimeIndex | pd.TimedeltaIndex:
    unit = _unit(str(clock.stamp_unit), "stamp_unit")
    if unit in _MONTHS or clock.unit is None:
        raise ValueError(
            f"stamp_unit is one of {list(_SECONDS)}, and needs the model's time_unit=."
        )
    each, whole = round(_SECONDS[unit] * 1e9), np.floor(t.rounded)
    for row in np.flatnonzero(np.abs(whole) * each >= 2**63)[:1]:
        raise table.error(row, column, f"is over 292 years in stamp_unit={clock.stamp_unit!r}.")
    counts = whole.astype(np.int64) * each + np.round((t.rounded - whole + t.rest) * each).astype(
        int
    )
    if counts.max() > 1e9 * _EPOCH_SECONDS:
        return pd.DatetimeIndex(counts.astype("datetime64[ns]"), tz="UTC")
    return pd.TimedeltaIndex(counts.astype("timedelta64[ns]"))


def is_in_order(table: Table, columns: Sequence[int], groups: Sequence[np.ndarray]) -> bool:
    """Whether some times are known not to decrease within any series."""
    try:
        numbers = NumberReader(table, columns, None, ())
        if _are_parts(table, columns) and all(
            is_number(str(table.column(i).iloc[0])) for i in columns
        ):
            # Whatever the calendar, as for the weeks of an epidemiologist.
            times = pd.MultiIndex.from_arrays(list(map(numbers.read, columns)))
        elif (times := _read_stamps(table, columns, Clock(None, None, None, None, None))) is None:
            times = pd.Index(numbers.read(columns[0]))
    except ValueError:
        return False
    return all(times.take(rows).is_monotonic_increasing for rows in groups)


def _unit(given: str, option: str = "time_unit") -> str:
    word = str(given).strip().lower()
    for candidate in (word, word.removesuffix("s")):
        unit = _ALIASES.get(candidate, candidate)
        if unit in _SECONDS or unit in _MONTHS:
            return unit
    raise ValueError(f"{option} must be one of {[*_SECONDS, *_MONTHS]}, got {given!r}.")


def _check_no_date_options(table: Table, column: int, t: np.ndarray, clock: Clock) -> None:
    """Whoever gives an option for dates may expect plain numbers to be converted."""
    name, unit = words.bare(table.names[column]), clock.unit and _unit(clock.unit)
    evident = name.removesuffix("s") == unit or (unit == "year" and 1000 < t[0] < 3000)
    problem = (
        "is a plain number, which is used as it is. time_unit=, time_origin= and time_zone= are "
        "for dates: leave them out, format the column as dates, or give its unit with stamp_unit=."
    )
    if clock.origin is not None or clock.zone is not None:
        raise table.error(0, column, problem)
    if unit and not evident:
        # In a column of dates, these are a spreadsheet's serial numbers, or the like.
        if "dat" in name:
            raise table.error(0, column, problem)
        warnings.warn(f"{table.source}, {table.place(0, column)} {problem}", stacklevel=4)


def _check_filled(table: Table, column: int, empty: Any) -> None:
    for row in np.flatnonzero(empty)[:1]:
        raise table.error(row, column, "leaves the row without a time." + table.skip_hint(row))


def _texts(table: Table, column: int) -> list[str]:
    texts = table.texts(column).tolist()
    texts = texts if table.separator else [str(cell).strip() for cell in texts]
    if min(map(len, texts)) <= max(map(len, words.MISSING)):
        _check_filled(table, column, [text.casefold() in words.MISSING for text in texts])
    return texts


def _are_parts(table: Table, columns: Sequence[int]) -> bool:
    """Whether these are a year, a month and so on, and not a date and a clock time."""
    cells = table.column(columns[-1]).iloc[:5]
    return len(columns) > 2 or (len(columns) == 2 and not any(":" in str(x) for x in cells))


def _read_stamps(
    table: Table, columns: Sequence[int], clock: Clock
) -> pd.DatetimeIndex | pd.TimedeltaIndex | None:
    """The dates or durations in a column, or None if it holds plain numbers."""
    column, cells = columns[0], table.column(columns[0])
    _check_filled(table, column, cells.isna())
    if _are_parts(table, columns):
        return dates.from_parts(table, columns, NumberReader(table, columns[1:], None, ()).read)
    if len(columns) == 2:
        days = [text.removesuffix(" 00:00:00") for text in _texts(table, column)]
        texts = [" ".join(pair) for pair in zip(days, _texts(table, columns[1]), strict=True)]
        return dates.parse(table, column, texts, clock.day_first, clock.date_format)
    if isinstance(cells.dtype, pd.PeriodDtype):
        return pd.DatetimeIndex(cells.dt.to_timestamp())
    if cells.dtype.kind in "mM":
        return pd.DatetimeIndex(cells) if cells.dtype.kind == "M" else pd.TimedeltaIndex(cells)
    # Of numbers, only those like 202401 and 20240131 may be dates.
    if (
        clock.date_format is None
        and cells.dtype.kind in "fiu"
        and not _COMPACT_DATE.fullmatch(str(cells.iloc[0]).removesuffix(".0"))
    ):
        return None
    texts = _texts(table, column)
    if clock.date_format is None:
        # 20240131 is a date if anything says so. As a number, it would be 70 from the next day.
        dated = clock.unit is not None or re.search("dat|day|month", table.names[column].lower())
        if dated and all(_COMPACT_DATE.fullmatch(text.removesuffix(".0")) for text in texts):
            texts = [text.removesuffix(".0") for text in texts]
        elif is_number(texts[0]) or 2 * sum(map(is_number, texts[:99])) > len(texts[:99]):
            return None
    return dates.parse(table, column, texts, clock.day_first, clock.date_format)


def _check_midnight(
    table: Table, column: int, times: pd.TimedeltaIndex, groups: Sequence[np.ndarray]
) -> None:
    """Sorting clock times that pass midnight would put the end of the record first."""
    if table.column(column).dtype.kind == "m":
        return
    hours = _count(times, "h")
    for rows in groups:
        for row in rows[1:][np.diff(hours[rows]) < 0][:1]:
            problem = "is earlier than the row before. It may be on the next day: add the date."
            raise table.error(row, column, problem)


def _origin(stamps: pd.DatetimeIndex, given: Any) -> Any:
    if given is None:
        return stamps.min()
    origin = pd.to_datetime(str(given), format="ISO8601", errors="coerce")
    if not isinstance(origin, pd.Timestamp):
        raise ValueError(f"time_origin must be a date like '2024-01-31', got {given!r}.")
    if origin.tzinfo is None:
        return origin.tz_localize(stamps.tz)
    if stamps.tz is None:
        raise ValueError("time_origin has a time zone, but the dates have none. Pass time_zone=.")
    return origin.tz_convert(stamps.tz)


def _count(elapsed: pd.TimedeltaIndex, unit: str) -> Float[np.ndarray, " rows"]:
    # In nanoseconds, a span of three centuries would overflow.
    tick, each = ("ms", 1e3) if _SECONDS[unit] >= 1e-3 else ("ns", 1e9)
    return elapsed.to_numpy() / np.timedelta64(round(each * _SECONDS[unit]), tick)


def _months(stamps: pd.DatetimeIndex, origin: Any) -> Float[np.ndarray, " rows"]:
    """Calendar months since the origin, so that monthly data are evenly spaced."""
    wall = stamps.tz_localize(None).insert(0, origin.tz_localize(None)).to_numpy()
    month = wall.astype("datetime64[M]")
    into, left = wall - month, (month + np.timedelta64(1, "M")) - wall
    count = month.astype(float)
    if (into != into[0]).any() and (left != left[0]).any():
        count += into / (into + left)
    return count[1:] - count[0]
