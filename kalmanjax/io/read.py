"""Reading a model's data from a DataFrame, a CSV file or an xlsx file."""

import math
import os
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import IO, Any, Literal

import jax
import numpy as np
import pandas as pd

from ..inference.arguments import check_model
from ..model import ODE, Data, Model
from ..model.definition.signature import state_space
from . import nonmem, times, values
from . import table as tables
from .cells import NumberReader
from .columns import Columns
from .records import Records, Subject

MAX_SERIES = 100_000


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
    source: pd.DataFrame | pd.Series | str | os.PathLike[str] | IO[Any],
    model: Model,
    *,
    layout: Literal["nonmem"] | None = None,
    time: str | Literal[False] | None = None,
    time_unit: str | None = None,
    series: str | None = None,
    columns: Mapping[str, str] | None = None,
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
        source: A DataFrame, or the path or file object of a CSV or xlsx file.
        model: The model whose outputs and inputs to read.
        layout: With "nonmem", each row is a sample or a dose, as told by the items ID, TIME, DV,
            AMT, EVID, MDV, CMT, RATE, II, ADDL, SS, DVID and CENS. `columns` may rename them.
        time: The time column. By default it is `t`, `time` or `date`, or else a DataFrame's index.
            With `False`, the rows are taken as they come, at times 0, 1, 2, ...
        time_unit: The model's unit of time, which dates need: "ms", "s", "min", "h", "day",
            "week", or the calendar's "month", "quarter" or "year".
        series: The column that tells separate series apart.
        columns: The column for a name of the model, where they differ.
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
        date_format: A `strptime` format, for other spellings of dates.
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
    check_model(model)
    _check_choice("layout", layout, ("nonmem",))
    _check_choice("decimal", decimal, (".", ","))
    _check_choice("day_first", day_first, (True, False))
    _check_choice("empty_rows", empty_rows, ("missing", "skip"))
    _check_choice("censored_side", censored_side, ("below", "above"))
    if not isinstance(skip_rows, Collection) or not all(isinstance(n, Integral) for n in skip_rows):
        raise TypeError(f"skip_rows must list row numbers, such as [1, 2], got {skip_rows!r}.")
    if not isinstance(columns, Mapping | None):
        raise TypeError(f"columns must map the model's names to columns, got {columns!r}.")
    renamed = {name: _name("columns", column) for name, column in (columns or {}).items()}
    time = time if time is None or time is False else _name("time", time)
    series = None if series is None else _name("series", series)
    params = [params] if isinstance(params, str) else list(params)
    missing = [missing] if isinstance(missing, str | Real) else list(missing)  # pyright: ignore
    outputs, inputs = model.output_names, model.input_names
    if not measured:
        renamed = {name: column for name, column in renamed.items() if name not in outputs}
        outputs, censored, censored_side, censored_limit = (), False, None, None
    flags = {} if isinstance(censored, bool) else _by_name("censored", censored, outputs)
    flags = {name: _name("censored", column) for name, column in flags.items()}
    limits = _by_name("censored_limit", censored_limit, outputs)
    _check_numbers("censored_limit", limits)
    if (censored_side or (limits and not layout)) and not flags:
        raise ValueError("censored_side= and censored_limit= need a column of flags in censored=.")

    asked = [renamed.get(name, name) for name in (*outputs, *inputs, *params)]
    asked += [name for name in (time, series, *flags.values(), *renamed.values()) if name]
    own_items = {}
    if layout:
        if time is False:
            raise ValueError("layout='nonmem' needs the time of each record: leave out time=False.")
        renamed, own_items = nonmem.split_renamed(renamed, (*outputs, *inputs, *params), series)
        time = own_items.pop("TIME", None) if time is None else time
        asked, missing = [*nonmem.ITEMS[:3], *asked, *nonmem.ITEMS[3:]], [".", *missing]
    if isinstance(source, pd.DataFrame | pd.Series):
        table = tables.from_frame(pd.DataFrame(source))
    else:
        how = {"sheet": sheet, "encoding": encoding, "comment": nonmem.COMMENT if layout else None}
        table = tables.from_file(source, asked, skip_rows=set(skip_rows), **how)
    table = nonmem.without_comments(table) if layout else table

    # What is named is taken first, so that what is guessed has only the rest to choose from.
    found = Columns(table, renamed, asked)
    named = model.outputs is not None or (
        model.states is not None and outputs == model.state_names[: len(outputs)]
    )
    items = nonmem.find_items(found, own_items, outputs) if layout else {}
    if is_long := "DV" in items:
        y_columns = [items["DV"]] * len(outputs)
    else:
        y_columns = [found.of_model(name) for name in outputs] if named or layout else []
    if model.inputs is None:
        # Unnamed, the model's count is only the fewest inputs with which its functions work.
        inputs = max(found.unnamed_inputs(), inputs, key=len)
    _by_name("columns", renamed, (*outputs, *inputs, *params))
    u_columns = [found.of_model(name) for name in inputs]
    p_columns = [found.of_model(name) for name in params]
    flag_columns = {name: found.take(column, "censored=...") for name, column in flags.items()}
    series_column = items["ID"] if layout else None
    if series is not None and not layout:
        series_column = found.take(series, "series=...")
    t_columns = found.time("TIME" if layout and not time and not found.has("date") else time)
    if measured and not named and not layout:
        y_columns = found.unnamed_outputs(outputs)
    fills = _by_name("fill_inputs", fill_inputs, inputs)
    _check_numbers("fill_inputs", fills, "hold")

    found.table = table = tables.data_rows(table, timed=bool(t_columns), empty_rows=empty_rows)
    if not len(table.cells):
        raise ValueError(f"{table.source} has no rows of data.")
    labelled = values.split_series(table, series_column)
    groups = list(labelled.values())
    if len(groups) > MAX_SERIES:
        raise ValueError(f"series={series!r} has more than the limit of {MAX_SERIES:,} labels.")
    if time is None and not t_columns:
        t_columns = found.stand_in_time(groups, continuous=isinstance(model.dynamics, ODE))
    clock = times.Clock(time_unit, time_origin, time_zone, day_first, date_format)
    numbered = t_columns + y_columns + u_columns + p_columns + nonmem.numbered_columns(items)
    numbers, records = NumberReader(table, numbered, decimal, missing), None
    if layout:
        nonmem.refuse_unsupported(found)
        records = Records(numbers, items, state_space(model).names)
    is_unmeasured = ~records.is_measured if records else nonmem.unmeasured_rows(found, y_columns)
    numbers.table = table.blanked(is_unmeasured, [*y_columns, *flag_columns.values()])
    t, index = None, None if layout else table.own_index
    if t_columns:
        t, labels = times.read_times(table, t_columns, groups, numbers, clock)
        index = labels if index is None else index
        if records:
            t = t.copy()  # The labels keep the file's own times.
            groups = [records.in_order(label, rows, t) for label, rows in labelled.items()]
        else:
            groups = [rows[np.argsort(t[rows], kind="stable")] for rows in groups]
    elif time_unit is not None:
        raise ValueError(f"time_unit= needs a column of dates in {table.source}. Name it in time=.")

    marked = bool(censored)
    read = [
        values.read_output(numbers, i, marked, flag_columns.get(x), censored_side, limits.get(x))
        for x, i in zip(outputs, y_columns, strict=True)
    ]
    unmeasured = np.full(len(table.cells), np.nan), np.zeros(len(table.cells), int)
    read = read or [unmeasured] * len(model.output_names)
    y, sides = (np.column_stack(part) for part in zip(*read, strict=True))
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
        own = Subject(rows, y[rows], sides[rows], None)
        if records:
            own = records.subject(rows, t, which, u, y, sides)
        result.append(
            Data(
                own.y,
                t=None if t is None else t[own.rows],
                u=u[own.rows] if u.size else None,
                censored=own.sides if any_censored else None,
                params={name: each[i] for name, each in zip(params, known, strict=True)} or None,
                index=None if index is None else index[own.rows],
                doses=own.doses,
            )
        )
    return result[0] if series is None and not layout else DataList(result, labelled)


def _name(option: str, column: object) -> str:
    if isinstance(column, bool) or not isinstance(column, str | Integral):
        raise TypeError(f"{option} needs the name of a column, got {column!r}.")
    return str(column)


def _check_choice(option: str, given: object, choices: tuple[object, ...]) -> None:
    if given is not None and given not in choices:
        raise ValueError(f"{option} must be one of {choices}, got {given!r}.")


def _check_numbers(option: str, given: Mapping[str, Any], *words: str) -> None:
    for value in given.values():
        if not (math.isfinite(value) if isinstance(value, Real) else value in words):
            expected = " or ".join(["a finite number", *map(repr, words)])
            raise ValueError(f"{option} needs {expected}, got {value!r}.")


def _by_name(option: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An option that is given either for all names or by name."""
    if not isinstance(given, Mapping):
        return {} if given is None else dict.fromkeys(names, given)
    for name in given:
        if name not in names:
            raise ValueError(f"{option} has the key {name!r}. Expected one of {list(names)}.")
    return dict(given)
