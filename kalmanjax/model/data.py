"""A series of measurements, and the rows and steps that a loop takes from it."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .. import tolerances as tol
from ..runtime import is_traced
from .distributions.parameters import held_parameter
from .dosing.doses import Doses
from .leaves import as_float, as_numbers, released, with_fields


class Row(eqx.Module):
    """One row of a series. `gap` is the time since the row before.

    Where rows have been inserted into the data, `anchor` is the data's own row at or before this.
    In a series with doses, `rank` counts the earlier rows at the same time. It is -1 in the row
    that stands at the first dose, before the data's own.
    """

    index: Int[Array, ""]
    t: Float[Array, ""]
    gap: Float[Array, ""]
    u: Float[Array, " k"]
    y: Float[Array, " m"]
    censored: Int[Array, " m"] | None = None
    anchor: "Row | None" = None
    rank: Int[Array, ""] | None = None

    @property
    def is_inserted(self) -> Bool[Array, ""]:
        """Whether the row only reports between two of the data's, with no jump or step noise."""
        return jnp.array(False) if self.anchor is None else self.anchor.index != self.index

    @property
    def observed(self) -> Bool[Array, " m"]:
        return ~jnp.isnan(self.y)

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """What `Data` cannot check while its values are traced."""
        finite = jnp.isfinite(self.t) & jnp.all(jnp.isfinite(self.u)) & ~jnp.any(jnp.isinf(self.y))
        return finite & (self.gap >= 0)


class Step(eqx.Module):
    """The way from one row to the next."""

    start: Row
    end: Row


def _table(values: Any, name: str, rows: int | None = None) -> Any:
    table = as_numbers(values, name)
    if table.ndim not in (1, 2) or len(table) == 0:
        raise ValueError(
            f"{name} must have shape (rows,) or (rows, columns), with at least one row, "
            f"but has shape {table.shape}"
        )
    if rows is not None and len(table) != rows:
        hint = " It may be transposed." if table.shape[1:] == (rows,) else ""
        raise ValueError(f"{name} has {len(table)} rows, but the series has {rows}.{hint}")
    return table[:, None] if table.ndim == 1 else table


def _refuse(bad: np.ndarray, problem: str) -> None:
    if np.any(bad):
        raise ValueError(f"{problem} (first at row {np.argwhere(bad)[0][0]})")


def times_and_gaps(t: Any, name: str = "t") -> tuple[Any, Any]:
    """Checked times, and the gap before each. Both are float64 on the host unless traced."""
    if not is_traced(t) and np.asarray(t).dtype.kind in "mM":
        raise TypeError(
            f"{name} holds dates, but must be numbers: convert them to a unit of time, "
            "or use kj.read_data(..., time_unit=)"
        )
    times = as_numbers(t, name)
    if times.ndim != 1 or len(times) == 0:
        raise ValueError(
            f"{name} must be a vector of at least one time, but has shape {times.shape}"
        )
    if not isinstance(times, np.ndarray):
        # Integer times are subtracted before they are rounded.
        exact = jnp.asarray(t)
        return times, jnp.diff(exact, prepend=exact[:1]).astype(float)
    _refuse(~np.isfinite(times), f"{name} must be finite, but has NaN or inf")
    gaps = np.diff(times, prepend=times[0])
    _refuse(gaps < 0, f"{name} must never decrease, but does: sort the rows by time")
    largest = np.max(np.abs(times))
    if getattr(t, "dtype", None) == np.float32 and largest >= 2**24 and len(times) > 1:
        spacing = np.spacing(np.float32(largest))
        if spacing > tol.TIME_RESOLUTION * np.median(gaps[1:]):
            raise ValueError(
                f"{name} is float32, which rounds times near {largest:.3g} to multiples of "
                f"{spacing:g}: pass a float64 NumPy array, or count time from the first row"
            )
    return times, gaps


class Data(eqx.Module):
    """One series of measurements.

    Args:
        y: The measurements, `(rows, outputs)` or `(rows,)`. NaN marks a missing value.
        t: The time of each row, never decreasing. 0, 1, 2, ... by default.
        u: Known inputs, `(rows, inputs)` or `(rows,)`.
        censored: Like `y`: -1 where the value lies below the limit that `y` holds, 1 where it
            lies above, else 0.
        params: Known values for this series alone, such as a weight. They override the model's.
        doses: Boluses and infusions into the states of an ODE model.
        index: Labels for the rows of `to_dataframe()`. By default, the index of a pandas `y`.

    Attributes:
        gaps: The time before each row, found in float64 so that epoch seconds survive float32.
        length: The number of real rows, if the series has been padded.
    """

    y: Float[Array, "rows m"]
    t: Float[Array, " rows"]
    gaps: Float[Array, " rows"]
    u: Float[Array, "rows k"]
    censored: Int[Array, "rows m"] | None
    length: Int[Array, ""] | None
    _params: dict[str, PyTree]
    doses: Doses | None
    params = released("_params")

    def __init__(
        self,
        y: Any,
        t: Any = None,
        u: Any = None,
        *,
        censored: Any = None,
        params: Mapping[str, Any] | None = None,
        index: Any = None,
        doses: Doses | None = None,
    ) -> None:
        values = _table(y, "y")
        rows = len(values)
        if values.shape[1] == 0:
            raise ValueError(f"y must have at least one column, but has shape {values.shape}")
        self.t, self.gaps = times_and_gaps(np.arange(rows) if t is None else t)
        if len(self.t) != rows:
            hint = " y may be transposed." if values.shape[1] == len(self.t) else ""
            raise ValueError(f"t has {len(self.t)} times, but y has shape {values.shape}.{hint}")
        inputs = np.zeros((rows, 0)) if u is None else _table(u, "u", rows)
        if not is_traced(values):
            _refuse(np.isinf(values), "y must not be inf: mark a missing value with NaN")
        if not is_traced(inputs):
            _refuse(~np.isfinite(inputs), "u must be finite, but has NaN or inf: fill each input")
        self.y, self.u = as_float(values, "y"), as_float(inputs, "u")
        self.censored = None if censored is None else _censoring(censored, values.shape)
        self.length = None
        self._params = {
            name: held_parameter(value, f"params[{name!r}]")
            for name, value in (params or {}).items()
        }
        self.doses = checked_doses(doses, self.t, self.gaps)
        if index is None and hasattr(y, "iloc"):
            index = y.index
        if index is not None and len(index) != rows:
            raise ValueError(f"index has {len(index)} labels, but y has {rows} rows")
        # Labels are no field: a transform must neither recompile for them nor see them.
        object.__setattr__(self, "_index", index)

    @property
    def index(self) -> Any:
        """The rows' labels, or None. They do not pass through a JAX transform."""
        return self.__dict__.get("_index")

    def __len__(self) -> int:
        return self.t.shape[-1]

    def __getitem__(self, rows: slice) -> "Data":
        """Some of the rows: `data[:100]`, `data[::10]`. A prior applies at the first one kept."""
        if not isinstance(rows, slice):
            raise TypeError(f"one series takes a slice of rows, such as data[:100], not {rows!r}")
        kept = range(len(self))[rows]
        if not kept or kept.step < 0:
            raise ValueError(f"{rows} must keep at least one of the {len(self)} rows, in order")
        if self.length is not None or self.t.ndim != 1:
            raise ValueError("slice a series before it is padded or stacked")
        # Times may have been rounded by a transform, where the gaps are still exact.
        spans = self.gaps[kept[0] + 1 : kept[-1] + 1].reshape(-1, kept.step).sum(axis=1)
        return with_fields(
            self,
            y=self.y[rows],
            t=self.t[rows],
            gaps=(jnp if is_traced(spans) else np).pad(spans, (1, 0)),
            u=self.u[rows],
            censored=None if self.censored is None else self.censored[rows],
            _index=None if self.index is None else self.index[rows],
        )

    def hidden(self, rows: Any) -> "Data":
        """This series with the measurements of `rows` missing, to test a model on them later.

        Times and inputs stay, so a filter predicts across those rows, and nothing recompiles.

        Args:
            rows: A slice, row numbers, or a boolean for each row, such as `data.t > 10`.
        """
        hide = np.zeros((len(self), 1), bool)
        try:
            if is_traced(rows) and rows.dtype == bool and rows.shape == (len(self),):
                hide = rows[:, None]
            elif is_traced(rows):
                hide = jnp.asarray(hide).at[rows].set(True)
            else:
                hide[rows, :] = True
        except IndexError as error:
            raise ValueError(f"rows must pick among the {len(self)} rows: {error}") from None
        censored = None if self.censored is None else jnp.where(hide, 0, self.censored)
        y = jnp.where(hide, jnp.nan, self.y)
        return with_fields(self, y=y, censored=censored, _index=self.index)

    def rows(self) -> Row:
        """All rows, stacked, for a loop to scan."""
        t, gaps, u, y = (jnp.asarray(x, float) for x in (self.t, self.gaps, self.u, self.y))
        index, rank = lax.iota(np.int32, t.shape[-1]), None
        if self.doses is not None:
            rank = index - lax.cummax(jnp.where(gaps > 0, index, 0))
        return Row(index, t, gaps, u, y, self.censored, rank=rank)

    def along_rows(self) -> list[tuple[Any, int]]:
        """Its arrays that have rows, each with that axis."""
        tables = [x for x in (self.y, self.u, self.censored) if x is not None]
        return [(self.t, -1), (self.gaps, -1), *((x, -2) for x in tables)]

    def padded(self, rows: int) -> "Data":
        """This series with `rows` rows. Those added are skipped, so series can share a shape."""
        extra = rows - len(self)
        if extra < 0:
            raise ValueError(f"cannot pad a series of {len(self)} rows to {rows}")

        def pad(array: Any, **how: Any) -> Any:
            if not extra:
                return array
            widths = [(0, extra)] + [(0, 0)] * (array.ndim - 1)
            return (jnp if is_traced(array) else np).pad(array, widths, **how)

        return with_fields(
            self,
            y=pad(self.y, constant_values=np.nan),
            t=pad(self.t, mode="edge"),
            gaps=pad(self.gaps),
            u=pad(self.u, mode="edge") if self.u.size else np.zeros((rows, 0), self.u.dtype),
            censored=None if self.censored is None else pad(self.censored),
            length=np.int32(len(self)) if self.length is None else self.length,
            _index=None,
        )


def checked_doses(doses: Any, t: Any, gaps: Any) -> Doses | None:
    """The doses of a series with these times, or None if there are none."""
    if not isinstance(doses, Doses | None):
        raise TypeError(f"doses must be a kj.Doses(t, amount, into=), but got {doses!r}")
    if doses is None or not len(doses):
        return None
    if not is_traced((t, gaps)) and np.any(gaps > 0):
        largest = np.max(np.abs(t))
        if tol.EPSILON() * largest > tol.TIME_RESOLUTION * np.median(gaps[gaps > 0]):
            raise ValueError(
                f"times near {largest:.3g} are too coarse in this precision to place a dose "
                "between rows: count time from the first dose, or use float64"
            )
    return doses


def redosed(data: Data, doses: Any) -> Data:
    """`data` with a new regimen, which takes over from its own at the first new dose."""
    if (doses := checked_doses(doses, data.t, data.gaps)) is None:
        return data
    if not is_traced((doses.t, data.t)) and doses.t[0] < data.t[-1]:
        raise ValueError(
            f"doses starts at {doses.t[0]}, before the data's last time, {data.t[-1]}: the doses "
            "that have been given belong in kj.Data(doses=)"
        )
    return with_fields(
        data, doses=data.doses.followed_by(doses, data.t[-1]) if data.doses else doses
    )


def _censoring(censored: Any, shape: tuple[int, ...]) -> Array:
    flags = _table(censored, "censored", shape[0])
    if flags.shape != shape:
        raise ValueError(f"censored has shape {flags.shape}: expected that of y, {shape}")
    if not is_traced(flags):
        if np.asarray(censored).dtype == bool:
            raise TypeError("censored must say which side: -1 below the limit, 1 above, else 0")
        _refuse(~np.isin(flags, (-1, 0, 1)), "censored must hold only -1, 0 and 1")
    return jnp.asarray(flags.astype(np.int8))
