"""Reading a model's data from a DataFrame, a CSV file or an xlsx file."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from types import SimpleNamespace
from typing import IO, Any, Literal, cast

import jax
import numpy as np
import pandas as pd

from ..inference.arguments import check_model
from ..model import ODE, Data, Model
from ..model.definition.signature import state_space
from ..model.leaves import with_fields
from ..model.records.tables import Labels
from ..model.records.times import Exact
from . import layout as layouts
from . import logs, nonmem, times, values
from .cells import NumberReader
from .columns import Columns
from .options import by_entry, by_name, check_choice, check_numbers, column_name, columns_by_name
from .records import Records, Subject
from .table import from_frame

MAX_SERIES = 100_000
Source = pd.DataFrame | pd.Series | str | os.PathLike[str] | IO[Any]


@jax.tree_util.register_pytree_node_class
class DataList(list[Data]):
    """A list of series that knows their labels, as `read_data(..., series=)` returns it.

    Attributes:
        labels: The value of the series column for each series, in the list's order.
    """

    def __init__(self, series: Iterable[Data], labels: Iterable[Hashable]) -> None:
        super().__init__(series)
        self.labels = tuple(labels)

    def by_label(self) -> dict[Hashable, Data]:
        """The series as a dict."""
        return dict(zip(self.labels, self, strict=True))

    def tree_flatten(self) -> tuple[list[Data], tuple[Hashable, ...]]:
        return list(self), self.labels

    @classmethod
    def tree_unflatten(cls, labels: tuple[Hashable, ...], series: Iterable[Data]) -> "DataList":
        return cls(series, labels)


def read_data(
    source: Source | Sequence[Source],
    model: Model,
    *,
    layout: Literal["nonmem"] | None = None,
    time: str | Sequence[str] | Literal[False] | None = None,
    time_unit: str | None = None,
    stamp_unit: str | Sequence[str | None] | None = None,
    series: str | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    std: str | Mapping[str, str | Sequence[str]] | None = None,
    variance: str | Mapping[str, str | Sequence[str]] | None = None,
    params: str | Sequence[str] = (),
    fill_inputs: Literal["hold"] | float | Mapping[str, Literal["hold"] | float] | None = None,
    censored: bool | str | Mapping[str, str] = False,
    censored_side: Literal["below", "above"] | None = None,
    censored_limit: float | Mapping[str, float] | None = None,
    missing: str | float | Collection[str | float] = (),
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    time_origin: Any = None,
    skip_rows: Collection[int] = (),
    empty_rows: Literal["missing", "skip"] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    measured: bool = True,
) -> Any:
    """Read a model's outputs and inputs from a table, by the names of its columns.

    Other columns are ignored. Rows are sorted by time, and equal times keep their order. A file's
    separator, encoding, header, decimal mark and spelling of dates are found out. Where that
    would be a guess, the error names the cell and the option that settles it.

    Args:
        source: A DataFrame, or the path or file object of a CSV or xlsx file. A list of them is
            merged as by `Data.merge`, each with the columns that it has. `time`, `stamp_unit` and
            the options for dates, decimals, sheet and encoding may then be lists too.
        model: The model whose outputs and inputs to read.
        layout: With "nonmem", each row is a sample or a dose, as told by the items ID, TIME, DV,
            AMT, EVID, MDV, CMT, RATE, II, ADDL, SS, DVID and CENS. `columns` may rename them.
        time: The time column. By default it is `t`, `time` or `date`, or else a DataFrame's index.
            A list such as `["year", "month"]` joins the parts of a date. With `False`, the rows
            are taken as they come, at times 0, 1, 2, ...
        time_unit: The model's unit of time, which dates need: "ns", "us", "ms", "s", "min", "h",
            "day", "week", or the calendar's "month", "quarter" or "year".
        stamp_unit: The unit of a time column that holds plain numbers, such as "ns", if it is not
            the model's. Stamps of over three years are dates, counted from 1970 in UTC.
        series: The column that tells separate series apart.
        columns: The column for a name of the model, where they differ. A block takes a list.
        std: The column with the standard deviation that a sensor reports, for all outputs or by
            name. Its square becomes the data's `variance`.
        variance: Likewise, a column of variances.
        params: Parameters that have a column, with one known value for each series.
        fill_inputs: What an empty cell of an input means: "hold" for the last value, or a number.
            For all inputs, or by name.
        censored: `True` to read "<0.5" and ">10" as censored values. Or a column of flags, for
            all outputs or by name: -1 below the limit, 1 above it, else 0.
        censored_side: The side that is meant where the flags are only 0 and 1.
        censored_limit: The limit, for all outputs or by name, if flagged cells do not hold it.
        missing: Further marks of a missing value, such as "-" or -999.
        decimal: The decimal mark. The other mark then separates thousands.
        day_first: Whether 01/02/2024 is in February.
        date_format: A `strptime` format, for other spellings of dates, or pandas' "ISO8601".
        time_zone: The zone of dates that state none, such as "Europe/Paris".
        time_origin: The date at which time is 0. By default it is the table's earliest.
        skip_rows: The rows of a file to leave out, counted from 1.
        empty_rows: In a file without a time column, whether an empty row is a "missing"
            measurement or one to "skip".
        sheet: The sheet of an xlsx file. By default it is the one that has the columns.
        encoding: That of a text file, if it is not UTF-8, UTF-16 or Windows-1252.
        measured: With `False`, only times and inputs are read, and `y` is NaN. That suits the rows
            of a simulation or a forecast.

    Returns:
        A `Data`, or with `series=` or `layout=` a `DataList` of them. Results come back on a
        DataFrame's own index, or on the time column of a file or of NONMEM's table.

    Raises:
        ValueError: If the table is faulty, ambiguous or past a limit of size.
    """
    options = {name: value for name, value in locals().items() if name not in ("source", "model")}
    check_model(model)
    if isinstance(source, list | tuple):
        found = logs.read_logs(_read, source, model, options)
    else:
        found = _read(source, model, **options)
    return found[None] if series is None and not layout else DataList(found.values(), found)


def _as_slice(rows: np.ndarray) -> Any:
    """Rows that follow on each other need no copy."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and np.all(rows[1:] > rows[:-1])
    return slice(rows[0], rows[-1] + 1) if is_run else rows


def _read(source: Any, model: Model, is_part: bool = False, **options: Any) -> dict[Hashable, Data]:
    """The series of one table, by label. A part of several gives the columns that it has, named."""
    given = SimpleNamespace(**options)
    layout, time, series, params, missing = (
        given.layout,
        given.time,
        given.series,
        given.params,
        given.missing,
    )
    censored, censored_side, censored_limit = (
        given.censored,
        given.censored_side,
        given.censored_limit,
    )
    columns, std, variance = given.columns, given.std, given.variance
    check_choice("layout", layout, ("nonmem",))
    check_choice("decimal", given.decimal, (".", ","))
    check_choice("day_first", given.day_first, (True, False))
    check_choice("empty_rows", given.empty_rows, ("missing", "skip"))
    check_choice("censored_side", censored_side, ("below", "above"))
    if not isinstance(given.skip_rows, Collection) or not all(
        isinstance(n, Integral) for n in given.skip_rows
    ):
        raise TypeError(
            f"skip_rows must list row numbers, such as [1, 2], got {given.skip_rows!r}."
        )
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must map the model's names to columns, got {columns!r}.")
    outputs, inputs = model.output_names, model.input_names
    columns = by_entry("columns", columns or {}, (*outputs, *inputs))
    renamed = {name: column_name("columns", column) for name, column in columns.items()}
    if isinstance(time, list | tuple) and time:
        time = [column_name("time", name) for name in time]
    elif time is not None and time is not False:
        time = column_name("time", time)
    series = None if series is None else column_name("series", series)
    params = [params] if isinstance(params, str) else list(params)
    missing = cast(list[Any], [missing] if isinstance(missing, str | Real) else list(missing))
    if not given.measured:
        renamed = {name: column for name, column in renamed.items() if name not in outputs}
        outputs, censored, censored_side, censored_limit = (), False, None, None
        std = variance = None
    flags = {} if isinstance(censored, bool) else columns_by_name("censored", censored, outputs)
    spreads = values.reported_columns(std, variance, outputs)
    if spreads and layout:
        raise ValueError("layout='nonmem' takes no std= or variance=: pass the column as an input.")
    limits = by_name("censored_limit", censored_limit, outputs)
    check_numbers("censored_limit", limits)
    if (censored_side or (limits and not layout)) and not flags:
        raise ValueError("censored_side= and censored_limit= need a column of flags in censored=.")

    asked: list[Any] = [renamed.get(name, name) for name in (*outputs, *inputs, *params)]
    asked += time if isinstance(time, list) else [time] * bool(time)
    asked += [name for name in (series, *flags.values(), *renamed.values()) if name]
    asked += [column for _, column in spreads.values()]
    own_items = {}
    if layout:
        if time is False:
            raise ValueError("layout='nonmem' needs the time of each record: leave out time=False.")
        renamed, own_items = nonmem.split_renamed(renamed, (*outputs, *inputs, *params), series)
        time = own_items.pop("TIME", None) if time is None else time
        asked, missing = [*nonmem.ITEMS[:3], *asked, *nonmem.ITEMS[3:]], [".", *missing]
    if isinstance(source, pd.DataFrame | pd.Series):
        table = from_frame(pd.DataFrame(source))
    else:
        how = {
            "sheet": given.sheet,
            "encoding": given.encoding,
            "comment": nonmem.COMMENT if layout else None,
        }
        table = layouts.from_file(
            source, asked, skip_rows=set(given.skip_rows), labels=series, **how
        )
    table = nonmem.without_comments(table) if layout else table

    # What is named is taken first, so that what is guessed has only the rest to choose from.
    found = Columns(table, renamed, asked)
    named = model.outputs is not None or (
        model.states is not None and outputs == model.state_names[: len(outputs)]
    )
    fills = given.fill_inputs
    if is_part:
        by_name("columns", renamed, (*outputs, *inputs, *params))
        fills = by_name("fill_inputs", given.fill_inputs, inputs)
        outputs, inputs, params = found.among(outputs, inputs, params, is_needed=given.measured)
        keyed: list[dict[str, Any]] = [renamed, flags, spreads, fills]
        renamed, flags, spreads, fills = (
            {name: x for name, x in option.items() if name in (*outputs, *inputs, *params)}
            for option in keyed
        )
        named = True
    items = nonmem.find_items(found, own_items, outputs) if layout else {}
    if is_long := "DV" in items:
        y_columns = [items["DV"]] * len(outputs)
    else:
        y_columns = [found.of_model(name) for name in outputs] if named or layout else []
    if model.inputs is None and not is_part:
        # Unnamed, the model's count is only the fewest inputs with which its functions work.
        inputs = max(found.unnamed_inputs(), inputs, key=len)
    by_name("columns", renamed, (*outputs, *inputs, *params))
    u_columns = [found.of_model(name) for name in inputs]
    p_columns = [found.of_model(name) for name in params]
    flag_columns = {name: found.take(column, "censored=...") for name, column in flags.items()}
    s_columns = {name: found.take(x, f"{kind}=...") for name, (kind, x) in spreads.items()}
    series_column = items["ID"] if layout else None
    if series is not None and not layout:
        series_column = found.take(series, "series=...")
    t_columns = found.time("TIME" if layout and not time and not found.has("date") else time)
    if given.measured and not named and not layout:
        y_columns = found.unnamed_outputs(outputs)
    if is_part and not t_columns:
        raise ValueError(
            f"{table.source} has no column named t, time or date among {table.listing()}. Name "
            "the time column with time=, which may be a list with one for each log."
        )
    fills = by_name("fill_inputs", fills, inputs)
    check_numbers("fill_inputs", fills, "hold")

    found.table = table = layouts.data_rows(
        table, timed=bool(t_columns), empty_rows=given.empty_rows
    )
    if not len(table.cells):
        raise ValueError(f"{table.source} has no rows of data.")
    labelled = values.split_series(table, series_column)
    groups = list(labelled.values())
    if len(groups) > MAX_SERIES:
        raise ValueError(f"series={series!r} has more than the limit of {MAX_SERIES:,} labels.")
    if time is None and not t_columns:
        t_columns = found.stand_in_time(groups, continuous=isinstance(model.dynamics, ODE))
    clock = times.Clock(
        given.time_unit,
        given.time_origin,
        given.time_zone,
        given.day_first,
        given.date_format,
        given.stamp_unit,
        found.zone(),
    )
    numbered = t_columns + y_columns + u_columns + p_columns + nonmem.numbered_columns(items)
    numbered += s_columns.values()
    numbers, records = NumberReader(table, numbered, given.decimal, missing), None
    if layout:
        nonmem.refuse_unsupported(found)
        records = Records(numbers, items, state_space(model).names)
    is_unmeasured = ~records.is_measured if records else nonmem.unmeasured_rows(found, y_columns)
    numbers.table = table.blanked(is_unmeasured, [*y_columns, *flag_columns.values()])
    t, index = None, None if layout or is_part else table.own_index
    if t_columns:
        t, labels = times.read_times(table, t_columns, groups, numbers, clock)
        index = labels if index is None else index
        if records:
            t = Exact.of(t.rounded)  # A copy: the labels keep the file's own times.
            groups = [records.in_order(x, rows, t.rounded) for x, rows in labelled.items()]
        elif t.gaps().min() < 0:
            groups = [rows[t.taken(rows).order()] for rows in groups]
    elif given.time_unit is not None:
        raise ValueError(f"time_unit= needs a column of dates in {table.source}. Name it in time=.")

    marked = bool(censored)
    read = [
        values.read_output(numbers, i, marked, flag_columns.get(x), censored_side, limits.get(x))
        for x, i in zip(outputs, y_columns, strict=True)
    ]
    size = len(table.cells)
    read = read or [(np.full(size, np.nan), np.zeros(size, int))] * len(model.output_names)
    y, sides = (np.column_stack(part) for part in zip(*read, strict=True))
    reported = np.zeros(y.shape)
    for name, column in s_columns.items():
        at = outputs.index(name)
        reported[:, at] = values.read_variance(numbers, column, spreads[name][0], y[:, at])
    u = [
        values.read_input(numbers, name, column, groups, fills.get(name))
        for name, column in zip(inputs, u_columns, strict=True)
    ]
    known = [values.read_parameter(numbers, column, groups) for column in p_columns]
    u = np.column_stack([np.zeros((len(y), 0)), *u])
    which = records.outputs(outputs) if records and is_long and outputs else None
    if records and outputs:
        sides = records.censored(y, sides, [limits.get(name, np.nan) for name in outputs], which)
    any_censored, result = sides.any(), []
    for i, rows in enumerate(groups):
        if records:
            own = records.subject(rows, t and t.rounded, which, u, y, sides)
        else:
            rows = _as_slice(rows)
            own = Subject(rows, y[rows], sides[rows], None)
        result.append(
            Data(
                own.y,
                t=None if t is None else t.taken(own.rows),
                u=u[own.rows] if u.size else None,
                variance=reported[own.rows] if spreads else None,
                censored=own.sides if any_censored else None,
                params={name: each[i] for name, each in zip(params, known, strict=True)} or None,
                index=None if index is None else index[own.rows],
                doses=own.doses,
            )
        )
    if is_part:
        names = Labels(tuple(outputs) or None, tuple(inputs) or None)
        result = [with_fields(one, _labels=names) for one in result]
    return dict(zip(labelled, result, strict=True))
