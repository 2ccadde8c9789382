"""Give dates their time zone, and notice where they need one."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .table import Table

# Hours east of UTC in winter. Some of these names have other meanings, but not beside their summer.
_STANDARD = {"AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "NST": -3.5}
_STANDARD |= {"AEST": 10, "ACST": 9.5, "NZST": 12}
_HOURS = {
    "UTC": 0,
    "GMT": 0,
    "BST": 1,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
}
_HOURS |= _STANDARD | {name[:-2] + "DT": hours + 1 for name, hours in _STANDARD.items()}
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?")


def by_column(
    table: Table,
    column: int,
    stamps: pd.DatetimeIndex,
    groups: Sequence[np.ndarray],
    zone: str | None,
) -> pd.DatetimeIndex:
    """The dates in UTC, if their zone in this column changes within a series. Else as they are."""
    if stamps.tz is not None or stamps.is_normalized:
        return stamps
    codes, names = pd.factorize(table.texts(column).astype(str), use_na_sentinel=False)
    if not any(np.ptp(codes[rows]) for rows in groups):
        return stamps
    hours = np.array([_hours(str(name).upper()) for name in names])
    if not np.isnan(hours).any():
        return (stamps - pd.to_timedelta(hours[codes], "h")).tz_localize("UTC")
    # A "zone" may be a room or a district.
    is_vague = np.isnan(hours).all() and table.names[column].lower() == "zone"
    if zone is None and not is_vague:
        problem = (
            "is no offset that is known, but the zone changes within the series. Pass "
            "time_zone=, such as 'Europe/Paris', or write offsets, as in +02:00."
        )
        raise table.error(int(np.argmax(np.isnan(hours[codes]))), column, problem)
    return stamps


def _hours(name: str) -> float:
    if found := _OFFSET.fullmatch(name):
        return int(f"{found[1]}1") * (int(found[2]) + int(found[3] or 0) / 60)
    return _HOURS.get(name, np.nan)


def localised(
    table: Table,
    column: int,
    stamps: pd.DatetimeIndex,
    groups: Sequence[np.ndarray],
    zone: str | None,
) -> pd.DatetimeIndex:
    if zone is None:
        if stamps.tz is None:
            for rows in groups:
                _check_daylight_saving(table, column, stamps[rows], rows)
        return stamps
    try:
        pd.Timestamp(0, tz=zone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(f"time_zone must be a name like 'Europe/Paris', got {zone!r}.") from None
    if stamps.tz is not None:
        return stamps.tz_convert(zone)
    # In the hour that comes twice, it is summer time until the clock is seen to go back.
    summer = np.ones(len(stamps), dtype=bool)
    twice = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    for rows in groups:
        repeated = rows[twice[rows]]
        days = stamps[repeated].normalize()
        for night in (repeated[days == day] for day in days.unique()):
            steps = np.diff(stamps[night].to_numpy()).astype(float)
            back = np.flatnonzero(steps < 0 if (steps < 0).any() else steps == 0)
            if len(back) != 1 or not stamps[rows[~twice[rows]]].is_monotonic_increasing:
                problem = f"comes twice in {zone}, and the rows' order does not say which is meant."
                raise table.error(night[0], column, problem + " Write the offsets, as in +02:00.")
            summer[night[back[0] + 1 :]] = False
    local = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    for row in np.flatnonzero(local.isna())[:1]:
        raise table.error(row, column, f"does not exist in time_zone={zone!r}: the clocks skip it.")
    return local


def _check_daylight_saving(
    table: Table, column: int, stamps: pd.DatetimeIndex, rows: np.ndarray
) -> None:
    """Refuses a regular record whose only slips of an hour come when clocks are changed."""
    steps = np.diff(stamps.to_numpy()) / np.timedelta64(1, "s")
    usual = np.median(steps) if len(steps) > 1 else 0
    if not 0 < usual <= 3600:
        return
    slips = 1 + np.flatnonzero(np.abs(np.abs(steps - usual) - 3600) < usual / 10)
    if slips.size and all(
        stamp.weekday() == 6 and stamp.month in (3, 4, 9, 10, 11) and 1 <= stamp.hour <= 4
        for stamp in stamps[slips]
    ):
        raise table.error(
            int(rows[slips[0]]),
            column,
            "is an hour out of step, as when daylight saving starts or ends. Pass time_zone=, "
            "such as 'Europe/Paris', or 'UTC' if the clock was not changed.",
        )
