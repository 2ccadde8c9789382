"""The times of a series, and the gaps between them, to the last digit that was given."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ... import tolerances as tol
from ...runtime import is_traced
from ...runtime.tracing import warn
from ..leaves import as_numbers
from .tables import refuse


class Exact(NamedTuple):
    """Times as float64, and what that lacks of each: it rounds epoch nanoseconds to 256."""

    rounded: Float[np.ndarray, " rows"]
    rest: Float[np.ndarray, " rows"]

    @staticmethod
    def of(t: Any, name: str = "t") -> "Exact":
        if isinstance(t, Exact):
            return t
        given, rounded = np.asarray(t), np.asarray(as_numbers(t, name))
        if given.dtype.kind not in "iu" or given.dtype.itemsize < 8:
            return Exact(rounded, np.zeros_like(rounded))
        low = given % 2**32
        return Exact(rounded, ((given - low).astype(float) - rounded) + low)

    def taken(self, rows: Any) -> "Exact":
        return Exact(self.rounded[rows], self.rest[rows])

    def since(self, other: "Exact") -> Float[np.ndarray, " rows"]:
        return (self.rounded - other.rounded) + (self.rest - other.rest)

    def gaps(self) -> Float[np.ndarray, " rows"]:
        gaps = np.zeros(len(self.rounded))
        np.subtract(self.rounded[1:], self.rounded[:-1], out=gaps[1:])
        return gaps + np.diff(self.rest, prepend=self.rest[:1]) if self.rest.any() else gaps

    def order(self) -> np.ndarray:
        """What sorts them, with equal times in the order given."""
        return np.lexsort((self.rest, self.rounded))


def check_counted(index: Any) -> None:
    """Rows without `t` are counted, which is wrong if their labels are times that say otherwise."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    kind = getattr(index.dtype, "kind", "O")
    if kind not in "iufmM" or len(index) < 2 or hasattr(index, "step"):
        return
    is_dated, steps = kind == "M", np.diff(index.values).astype(float)
    if not index.is_monotonic_increasing:
        # Sorting a table by a column shuffles the numbers that pandas gave its rows.
        if kind in "iu" and index.name is None:
            return
        problem = "are out of order"
    elif steps.max() - steps.min() <= tol.EVEN_GAPS * steps.max() or (
        is_dated and _has_pace(index)
    ):
        return
    else:
        problem = "are unevenly spaced"
    warn(
        f"the row labels {problem}, but without t= the rows are taken as they come, at 0, 1, "
        "2, ... Pass the times as t=, or use kj.read_data. If counting is meant, pass "
        "t=range(len(y))."
    )


def _has_pace(dates: Any) -> bool:
    """As months have, and working days, and days across a change of the clocks."""
    months, local = np.diff(12 * dates.year + dates.month), dates.tz_localize(None).to_numpy()
    days, wall = local.astype("M8[D]"), np.diff(local).astype(float)
    is_monthly = months.min() == months.max() > 0 and np.ptp(dates.day) <= 3
    return (
        is_monthly or np.ptp(wall) == 0 or bool(np.all(np.busday_count(days[:-1], days[1:]) == 1))
    )


def checked_times(t: Any, name: str = "t") -> tuple[Any, Any, Exact | None]:
    """The times and the gap before each. Unless traced, they are float64, and are given exactly."""
    if not is_traced(t) and np.asarray(t).dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates, but must be numbers: convert them to a unit of time, "
            "or use kj.read_data(..., time_unit=)"
        )
    exact = None if is_traced(t) else Exact.of(t, name)
    times = as_numbers(t, name) if exact is None else exact.rounded
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(
            f"{name} must be a vector of at least one time, but has shape {times.shape}"
        )
    if exact is None:
        # Integer times are subtracted before they are rounded.
        given = jnp.asarray(t)
        return times, jnp.diff(given, prepend=given[:1]).astype(float), None
    refuse(~np.isfinite(exact.rounded), f"{name} must be finite, but has NaN or inf")
    gaps = exact.gaps()
    refuse(gaps < 0, f"{name} must never decrease, but does: sort the rows by time")
    largest = max(abs(times[0]), abs(times[-1]))
    if getattr(t, "dtype", None) == np.float32 and largest >= 2**24 and len(times) > 1:
        spacing = np.spacing(np.float32(largest))
        if spacing > tol.TIME_RESOLUTION * np.median(gaps[1:]):
            raise ValueError(
                f"{name} is float32, which rounds times near {largest:.3g} to multiples of "
                f"{spacing:g}: pass a float64 NumPy array, or count time from the first row"
            )
    return times, gaps, exact
