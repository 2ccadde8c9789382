"""Carry the labels of a series' rows, such as dates, to other times."""

from typing import Any

import numpy as np

from .. import tolerances as tol
from ..runtime import is_traced

_CALENDAR_UNITS = (1, 3, 12)


def labels_at(index: Any, t: Any, times: Any) -> Any:
    """The labels at `times`, given the labels `index` at `t`. None unless one rule ties the two.

    The rule is equality, a fixed unit of time, or calendar months, quarters or years.
    """
    if not hasattr(index, "is_monotonic_increasing") or is_traced((t, times)):
        return None
    import pandas as pd

    t, times = np.asarray(t, np.float64), np.asarray(times, np.float64)
    if index.dtype.kind in "fiu":
        if index.name is None or not np.array_equal(index, t):
            return None
        whole = index.dtype.kind != "f" and np.array_equal(times, times.round())
        return pd.Index(times.astype(np.int64) if whole else times, name=index.name)
    periods = isinstance(index, pd.PeriodIndex)
    stamps: Any = index.to_timestamp() if periods else index
    if stamps.dtype.kind not in "mM" or stamps.hasnans or t[-1] == t[0]:
        return None
    found = _by_calendar(stamps, t, times) if stamps.dtype.kind == "M" else None
    found = _by_clock(stamps, t, times) if found is None else found
    if found is None:
        return None
    return (found.to_period(index.freq) if periods else found).rename(index.name)


def _unit(counts: np.ndarray, t: np.ndarray) -> float | None:
    """How much of `counts`, which start at 0, makes a unit of `t`, if that is constant."""
    unit = counts[-1] / (t[-1] - t[0])
    is_even = np.allclose(counts, unit * (t - t[0]), 0, tol.EVEN_LABELS * counts[-1])
    return unit if unit > 0 and is_even else None


def _by_clock(stamps: Any, t: np.ndarray, times: np.ndarray) -> Any:
    import pandas as pd

    unit = _unit(np.asarray((stamps - stamps[0]) / pd.Timedelta(1, "us")), t)
    if unit is None or np.max(np.abs(times - t[-1])) * unit > 1e17:
        return None
    offsets = np.round((times - t[-1]) * unit).astype("timedelta64[us]")
    return stamps[-1] + pd.TimedeltaIndex(offsets)


def _by_calendar(stamps: Any, t: np.ndarray, times: np.ndarray) -> Any:
    import pandas as pd

    wall = stamps.tz_localize(None)
    ends = wall.is_month_end.all()
    if not ends and len(set(wall.day)) > 1:
        return None
    months = np.asarray(12 * wall.year + wall.month, np.float64)
    unit = _unit(months - months[0], t)
    if unit is None or round(unit, 6) not in _CALENDAR_UNITS:
        return None
    ahead = np.round((times - t[-1]) * unit, 9)
    if np.max(np.abs(ahead)) > 12 * 3000:
        return None

    def after(count: float) -> Any:
        stamp = wall[-1] + pd.DateOffset(months=int(count))
        return stamp + pd.offsets.MonthEnd(0) if ends else stamp

    whole, part = np.divmod(ahead, 1)
    dates = [after(n) + x * (after(n + 1) - after(n)) for n, x in zip(whole, part, strict=True)]
    return pd.DatetimeIndex(dates).tz_localize(stamps.tz, True, "shift_forward")
