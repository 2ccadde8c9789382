"""Check one row as it arrives, and keep its time exact."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...model import Model, Row
from ...model.dynamics.kinds import is_timed
from ...model.labels import as_names, is_pandas, matched, places_of
from ...model.leaves import as_numbers
from ...model.maps.periods import MOST_PERIODS, time_rounding
from ...model.records.tables import checked_variance, columns, table
from ...model.system.spacing import UNEVEN, check_grid, is_uneven, stands_still
from ...model.system.usage import output_names
from ...runtime import is_traced
from ...runtime.tracing import warn
from ..arguments import check_model

# A time is held as the sum of this many floats, which in float32 have more bits than a float64.
CLOCK_PARTS = 3


class Widths(NamedTuple):
    """The shape of a stream's rows."""

    outputs: int
    inputs: int
    censored: bool
    variance: bool
    history: int

    @staticmethod
    def of(row: Row, history: int) -> "Widths":
        has = row.censored is not None, row.variance is not None
        return Widths(row.y.shape[-1], row.u.shape[-1], *has, history)

    def blank(self, floats: Any) -> "Arrival":
        optional = self.outputs * self.censored, self.outputs * self.variance
        sizes = CLOCK_PARTS, self.outputs, self.inputs, *optional
        return Arrival(*(np.zeros(size, floats) for size in sizes))


class Arrival(NamedTuple):
    """A row as it came. What the stream does not take is empty, and inputs to hold are NaN."""

    clock: Any
    y: Any
    u: Any
    censored: Any
    variance: Any


def by_name(model: Model, y: Any, u: Any, censored: Any, variance: Any) -> tuple[Any, ...]:
    """A row's parts in the model's order. An output that a labelled one leaves out is missing."""

    def ordered(value: Any, what: str, fill: float) -> Any:
        if isinstance(value, Mapping):
            xp = jnp if is_traced(dict(value)) else np
            row, labels = table({key: xp.asarray(x)[None] for key, x in value.items()}, what)
        elif is_pandas(value) and (labels := as_names(value.axes[-1])):
            row = value.to_numpy().reshape(-1, len(labels))
        else:
            return value
        check_model(model)
        names, is_required = (
            model.input_names if what == "u" else output_names(model, 0, {}) or model.output_names,
            not is_pandas(value),
        )
        assert labels is not None
        # A table's whole row has its time and much else.
        if not is_required and set(names) <= set(labels):
            places = places_of(names, labels)
        else:
            places = matched(labels, names, what, is_required)
        if what == "u" and places and min(places) < 0:
            raise ValueError(f"u lacks the model's input {names[places.index(-1)]!r}")
        row = row if places is None else columns(row, places, fill)
        return row[0] if len(row) == 1 else row

    flags = ordered(censored, "censored", 0)
    return ordered(y, "y", math.nan), ordered(u, "u", 0), flags, ordered(variance, "variance", 0)


def entries(widths: Widths, y: Any, u: Any, censored: Any, variance: Any) -> tuple[Any, ...]:
    """The parts of an `Arrival` after its clock: each a list, unless it is traced."""
    y = _measurements(y, widths)
    return y, _inputs(u, widths), _censoring(censored, widths), _variances(variance, y, widths)


def _vector(value: Any, name: str, size: int) -> Any:
    plain = type(value) is np.ndarray and value.dtype.kind == "f"
    array = value if plain else as_numbers(value, name)
    if array.shape == (size,):
        return array
    if array.shape == () and size == 1:
        return array.reshape(1)
    hint = " Say how many with kj.start(..., inputs=)." if name == "u" and array.ndim < 2 else ""
    raise ValueError(
        f"{name} has shape {array.shape}, but a step takes one row: expected ({size},).{hint}"
    )


def _measurements(y: Any, widths: Widths) -> Any:
    """The entries of `y`: a list, unless they are traced."""
    if y is None:
        return [math.nan] * widths.outputs
    array = _vector(y, "y", widths.outputs)
    if not isinstance(array, np.ndarray):
        return array
    values = array.tolist()
    if math.inf in values or -math.inf in values:
        raise ValueError(f"y must not be inf, but is {values}: mark a missing value with NaN")
    return values


def _inputs(u: Any, widths: Widths) -> Any:
    """The entries of `u`: a list, unless they are traced."""
    if u is None:
        if widths.inputs and not widths.history:
            raise ValueError(f"this stream has {widths.inputs} inputs: pass u= at every step")
        return [math.nan] * widths.inputs
    array = _vector(u, "u", widths.inputs)
    if not isinstance(array, np.ndarray):
        return array
    values = array.tolist()
    if not all(map(math.isfinite, values)):
        raise ValueError(f"u must be finite, but is {values}: fill each input")
    return values


def _censoring(censored: Any, widths: Widths) -> Any:
    """The censoring flags, if the stream has any: a list, unless they are traced."""
    if censored is None:
        return [0] * widths.outputs if widths.censored else []
    if not widths.censored:
        raise ValueError("censored= needs a stream from kj.start(..., censored=True)")
    array = _vector(censored, "censored", widths.outputs)
    if not isinstance(array, np.ndarray):
        return array
    if np.asarray(censored).dtype == bool or not set(array.tolist()) <= {-1, 0, 1}:
        raise ValueError(
            f"censored must hold -1 (below the limit), 1 (above) or 0, but is {censored!r}"
        )
    return array.tolist()


def _variances(variance: Any, y: Any, widths: Widths) -> Any:
    if variance is None:
        return [0.0] * widths.outputs if widths.variance else []
    if not widths.variance:
        raise ValueError("variance= needs a stream from kj.start(..., variance=True)")
    array = checked_variance(
        _vector(variance, "variance", widths.outputs)[None],
        np.array([y]) if isinstance(y, list) else y[None],
        None,
    )[0]
    return array.tolist() if isinstance(array, np.ndarray) else array


def host_time(t: Any) -> float:
    """A time that has a value, as a float64, or as an integer if that would round it."""
    if isinstance(t, int | np.integer) and abs(int(t)) > 2**53:
        return int(t)
    if not isinstance(t, float):
        array = as_numbers(t, "t")
        if array.shape != ():
            raise ValueError(f"t must be one time, but has shape {array.shape}")
        if getattr(t, "dtype", None) == np.float32 and abs(array) >= 2**24:
            raise ValueError(
                f"t is float32, which cannot tell times near {array:.3g} apart: "
                "pass a Python float, or count time from the first row"
            )
        t = float(array)
    if not math.isfinite(t):
        raise ValueError(f"t must be finite, but is {t}")
    return t


def next_time(t: Any, rows: int, last: float, history: int) -> float:
    """The time of the row that follows `rows` others, the last of them at `last`."""
    if t is None:
        if rows and last != rows - 1:
            raise ValueError(f"the last step had t={last}, so this one needs t= as well")
        return float(rows)
    t = host_time(t)
    if rows and not history and float(t) < float(last):
        raise ValueError(
            f"t must never decrease, but {t} comes after {last}. For rows that come late, use "
            "kj.start(..., history=)."
        )
    return t


def host_clock(t: float, floats: np.dtype) -> list[float]:
    """`t` as a sum of numbers that `floats` holds exactly."""
    if floats.itemsize == 8:
        return [t, 0.0, 0.0] if type(t) is not int else [float(t), float(t - int(float(t))), 0.0]
    high = float(np.float32(t))
    left = t - type(t)(high)
    middle = float(np.float32(left))
    return [high, middle, float(left - middle)]


def elapsed(start: Array, end: Any) -> Array:
    """The time from one clock to another."""
    change = end - start
    return change[..., 0] + change[..., 1] + change[..., 2]


def check_gap(model: Model, inputs: int, last: float, t: float, before: float | None) -> None:
    """For discrete dynamics. `before` is the gap before this one, if they should be equal."""
    if (period := model.dynamics.period) is not None:
        steps = abs(t - last) / period
        if steps > MOST_PERIODS or abs(steps - round(steps)) > tol.TIME_RESOLUTION:
            times = np.array([last, t], float)
            rounding = tol.TIME_RESOLUTION + 2 * time_rounding(times[1], period)
            check_grid(period, times, np.array([0, steps * period]), rounding)
    elif (
        before is not None
        and is_uneven(*sorted((before, t - last)))
        and not (is_timed(model.dynamics) or stands_still(model, inputs, {}))
    ):
        warn(UNEVEN)


def clock(t: Any, floats: np.dtype) -> Float[Array, " parts"] | np.ndarray:
    """As `host_clock`, for a time that may be traced."""
    if not is_traced(t):
        return np.array(host_clock(host_time(t), floats), floats)
    t = jnp.asarray(t)
    if t.shape != ():
        raise ValueError(f"t must be one time, but has shape {t.shape}")
    low = t % 256 if jnp.issubdtype(t.dtype, jnp.integer) else 0
    return jnp.array([t - low, low, 0], floats)
