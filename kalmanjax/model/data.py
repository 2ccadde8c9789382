"""A series of measurements."""

from collections.abc import Callable, Mapping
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
from .labels import is_pandas, on_rows
from .leaves import as_float, released, with_fields
from .records.merging import Log, merged
from .records.rows import Row
from .records.tables import (
    Labels,
    aligned,
    check_variation,
    checked_censoring,
    checked_variance,
    codes_of,
    index_of,
    refuse,
    table,
)
from .records.times import Exact, check_counted, checked_times

# The fields that have a row for each time, besides `t` and `gaps`.
_TABLES = ("y", "u", "censored", "variance", "_sampled")


class Data(eqx.Module):
    """One series of measurements.

    Args:
        y: The measurements, `(rows, outputs)` or `(rows,)`. NaN marks a missing value. The
            columns of a DataFrame, or of a dict by output or block, are matched to the model's
            by name. None makes a log of inputs alone. pandas objects are aligned by their rows.
        t: The time of each row, never decreasing. 0, 1, 2, ... by default.
        u: Known inputs, `(rows, inputs)` or `(rows,)`, which may be named likewise.
        censored: Like `y`: -1 where the value lies below the limit that `y` holds, 1 where it
            lies above, else 0.
        variance: Like `y`: the variance that a sensor reports with each reading, which is added
            to the diagonal of `R`. A rotation's are in its columns x, y and z.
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
    variance: Float[Array, "rows m"] | None
    # In merged logs: which entries of `u` are samples. The model says how to fill the others.
    _sampled: Bool[Array, "rows k"] | None
    # For y and u, the codes of a DataFrame's names. Tables with other names can still be stacked.
    _codes: tuple[Array | np.ndarray | None, Array | np.ndarray | None] | None
    # Names that must be the model's.
    _names: Labels = eqx.field(static=True, repr=False)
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
        variance: Any = None,
    ) -> None:
        if y is None and (t is None or u is None):
            raise TypeError("y can be None only in a log of inputs, which needs t and u")
        if (own := index_of(y, t, u, censored, variance)) is not None:
            given = {"y": y, "t": t, "u": u, "censored": censored, "variance": variance}
            y, t, u, censored, variance = (aligned(x, own, name) for name, x in given.items())
            if t is None:
                check_counted(own)
        values, outputs = (table(u, "u")[0][:, :0], None) if y is None else table(y, "y")
        rows = len(values)
        if values.shape[1] == 0 and y is not None:
            raise ValueError(f"y must have at least one column, but has shape {values.shape}")
        self.t, self.gaps, exact = checked_times(np.arange(rows) if t is None else t)
        if len(self.t) != rows:
            hint = " y may be transposed." if values.shape[1] == len(self.t) else ""
            raise ValueError(f"t has {len(self.t)} times, but y has shape {values.shape}.{hint}")
        inputs, input_names = (np.zeros((rows, 0)), None) if u is None else table(u, "u", rows)
        if not is_traced(values):
            refuse(np.isinf(values), "y must not be inf: mark a missing value with NaN")
        if not is_traced(inputs):
            refuse(~np.isfinite(inputs), "u must be finite, but has NaN or inf: fill each input")
        check_variation(values, "y")
        self.y, self.u, self._sampled = as_float(values, "y"), as_float(inputs, "u"), None
        self.censored = None if censored is None else checked_censoring(censored, values, outputs)
        self.variance = None
        if variance is not None:
            self.variance = as_float(checked_variance(variance, values, outputs), "variance")
        self._names = Labels(
            outputs if isinstance(y, Mapping) else None,
            input_names if isinstance(u, Mapping) else None,
        )
        codes = [
            codes_of(names) if names and len(names) > 1 and not required else None
            for names, required in zip((outputs, input_names), self._names, strict=True)
        ]
        self._codes = None if all(x is None for x in codes) else (codes[0], codes[1])
        self.length = None
        self._params = {
            name: held_parameter(value, f"params[{name!r}]")
            for name, value in ({} if params is None else params).items()
        }
        self.doses = checked_doses(doses, self.t, self.gaps)
        index = index_of(y) if index is None else index
        if index is not None and len(index) != rows:
            raise ValueError(f"index has {len(index)} labels, but y has {rows} rows")
        # Labels are no field: a transform must neither recompile for them nor see them.
        object.__setattr__(self, "_index", index)
        object.__setattr__(self, "_labels", Labels(outputs, input_names))
        object.__setattr__(self, "_rest", None if exact is None else exact.rest)

    @staticmethod
    def merge(*logs: "Data") -> "Data":
        """One record from the logs of sensors that have their own clocks, with one origin and unit.

        Columns are matched by name, or by place if no log names them. An output is missing at
        the rows of other logs. An input is held there, or interpolated for a model with
        `hold="linear"`. Logs share a row at equal times, unless they measure the same output.
        Integer times, such as nanosecond stamps, stay exact.
        """
        if not logs or not all(isinstance(log, Data) for log in logs):
            raise TypeError("merge takes one or more kj.Data, as in kj.Data.merge(imu, gps)")
        if is_traced(logs) or any(log.length is not None or log.t.ndim != 1 for log in logs):
            raise ValueError("merge logs before they are padded, stacked or passed to a transform")
        if len(doses := [log.doses for log in logs if log.doses is not None]) > 1:
            raise ValueError("only one of the logs can have doses: give them all in one kj.Doses")
        params = {name: value for log in logs for name, value in log.params.items()}
        for name, value in (pair for log in logs for pair in log.params.items()):
            if not eqx.tree_equal(value, params[name]):
                raise ValueError(f"the logs give different values for params[{name!r}]")
        whole = merged([log._as_log() for log in logs])
        known = {"params": params, "index": whole.index, "doses": next(iter(doses), None)}
        tables = {"censored": whole.censored, "variance": whole.variance}
        y, u = (x if x.size else None for x in (whole.y, whole.u))
        data = Data(y, whole.t, u, **tables, **known)
        return with_fields(data, _sampled=whole.sampled, _names=whole.labels, _labels=whole.labels)

    def _as_log(self) -> Log:
        t, rest = np.asarray(self.t, np.float64), self.__dict__.get("_rest")
        y, u, censored, variance, sampled = self._tables(np.asarray).values()
        exact = Exact(t, np.zeros_like(t) if rest is None or len(rest) != len(t) else rest)
        return Log(exact, y, u, censored, variance, self._column_names, self.index, sampled)

    @property
    def _column_names(self) -> Labels:
        return self.__dict__.get("_labels", self._names)

    def _tables(self, change: Callable[[Any], Any], **given: Any) -> dict[str, Any]:
        """By field: those `given`, and `change` of each other table. An absent one stays so."""
        others = {name: getattr(self, name) for name in _TABLES if name not in given}
        return given | {name: None if x is None else change(x) for name, x in others.items()}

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
            **self._tables(lambda table: table[rows]),
            t=self.t[rows],
            gaps=(jnp if is_traced(spans) else np).pad(spans, (1, 0)),
            _rest=None if (rest := self.__dict__.get("_rest")) is None else rest[rows],
            _index=None if self.index is None else self.index[rows],
        )

    def hidden(self, rows: Any) -> "Data":
        """This series with the measurements of `rows` missing, to test a model on them later.

        Times and inputs stay, so a filter predicts across those rows, and nothing recompiles.

        Args:
            rows: A slice, row numbers, or a boolean for each row, such as `data.t > 10`.
        """
        hide = np.zeros((len(self), 1), bool)
        if is_pandas(rows) and rows.dtype == bool and hasattr(self.index, "equals"):
            rows = on_rows(rows, self.index, "rows")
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
        variance = None if self.variance is None else jnp.asarray(self.variance, float)
        return Row(index, t, gaps, u, y, self.censored, rank=rank, variance=variance)

    def along_rows(self) -> list[tuple[Any, int]]:
        """Its arrays that have rows, each with that axis."""
        tables = [x for name in _TABLES if (x := getattr(self, name)) is not None]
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

        u = pad(self.u, mode="edge") if self.u.size else np.zeros((rows, 0), self.u.dtype)
        return with_fields(
            self,
            **self._tables(pad, y=pad(self.y, constant_values=np.nan), u=u),
            t=pad(self.t, mode="edge"),
            gaps=pad(self.gaps),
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
