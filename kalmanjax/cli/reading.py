"""From flags and files to data, and to the rows of a simulation or forecast."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np

import kalmanjax as kj

from ..io.words import date_part
from ..model.leaves import unknown_name, with_fields
from .choices import listed, literal, pairs
from .options import ReadOptions, RowOptions, Texts

# By label. A file that is not split into series has the one label None.
Series = dict[Any, kj.Data]

_AS_THEY_ARE = (
    "time_unit series censored_side decimal day_first date_format time_zone time_origin empty_rows "
    "sheet encoding layout stamp_unit"
)


def read_series(path: Path, model: kj.Model, options: ReadOptions, measured: bool = True) -> Series:
    if options.no_time and options.time:
        raise ValueError("--time and --no-time contradict each other")
    if options.std and options.log:
        raise ValueError("--std is in the units of the file, so it cannot go with --log")
    skipped = listed(options.skip_rows)
    if not all(row.isdecimal() for row in skipped):
        raise ValueError(f"--skip-rows needs row numbers, as in 1,2, but got {skipped}")
    source: Any = sys.stdin.buffer if str(path) == "-" else path
    time: Any = False if options.no_time else options.time
    if time and all(map(date_part, parts := time.split("+"))) and len(parts) > 1:
        time = [parts] * (1 + len(options.merge)) if options.merge else parts
    found = kj.read_data(
        [source, *options.merge] if options.merge else source,
        model,
        measured=measured,
        time=time,
        columns=pairs(options.column, "--column"),
        std=_for_all_or_by_name(options.std, "--std", str),
        params=listed(options.known),
        fill_inputs=_for_all_or_by_name(options.fill_inputs, "--fill-inputs", literal),
        censored=_for_all_or_by_name(options.censored_column, "--censored-column", str)
        or options.censored,
        censored_limit=_for_all_or_by_name(options.censored_limit, "--censored-limit", literal),
        missing=[_mark(text) for text in options.missing or ()],
        skip_rows=[int(row) for row in skipped],
        **{name: getattr(options, name) for name in _AS_THEY_ARE.split()},
    )
    series = {None: found} if options.series_column is None else found.by_label()
    return {label: _logged(data, model, listed(options.log)) for label, data in series.items()}


def _mark(text: str) -> Any:
    return literal(text) if type(literal(text)) in (int, float) else text


def _for_all_or_by_name(texts: Texts, flag: str, convert: Any) -> Any:
    if not texts:
        return None
    if len(texts) == 1 and "=" not in texts[0]:
        return convert(texts[0])
    return {name: convert(text) for name, text in pairs(texts, flag).items()}


def _logged(data: kj.Data, model: kj.Model, names: list[str]) -> kj.Data:
    y = np.array(data.y)
    for name in dict.fromkeys(names):
        if name not in model.output_names:
            raise unknown_name(name, model.output_names, "--log")
        column = y[:, model.output_names.index(name)]
        for row in np.flatnonzero(column <= 0)[:1]:
            when = data.t[row] if data.index is None else data.index[row]
            raise ValueError(
                f"--log {name} needs positive values, but at {when} it is {column[row]}"
            )
        column[:] = np.log(column)
    return with_fields(data, y=y) if names else data


def planned(
    plan: RowOptions, model: kj.Model, read: ReadOptions, spacing: float
) -> tuple[np.ndarray, Any, dict[str, Any], kj.Doses | None]:
    """The times, inputs, known parameters and doses of a simulation."""
    if not _is_from_file(plan, model):
        return (
            (plan.dt or model.dynamics.period or spacing) * np.arange(plan.rows or 100),
            None,
            {},
            None,
        )
    if read.series is not None:
        raise ValueError("a simulation has one series: leave out --series")
    assert plan.inputs is not None
    rows, *others = read_series(plan.inputs, model, read, measured=False).values()
    if others:
        raise ValueError(f"a simulation has one series, but {plan.inputs} has {len(others) + 1}")
    return np.asarray(rows.t), rows.u if rows.u.size else None, rows.params, rows.doses


def futures(
    plan: RowOptions, model: kj.Model, read: ReadOptions, series: Series
) -> dict[Any, tuple[Any, Any, Any]]:
    """The times, inputs and new doses that follow each series."""
    if not _is_from_file(plan, model):
        ahead, dt = np.arange(1, (plan.rows or 10) + 1), plan.dt or model.dynamics.period
        return {
            label: (data.t[-1] + (dt or _usual_gap(data)) * ahead, None, None)
            for label, data in series.items()
        }
    # Both files must count time from the same date.
    dates = [data.index.min() for data in series.values() if _has_dates(data)]
    origin = read.time_origin or (str(min(dates)) if dates else None)
    read = dataclasses.replace(
        read, time_origin=origin, merge=None, known=None, skip_rows=None, sheet=None
    )
    assert plan.inputs is not None
    later = read_series(plan.inputs, model, read, measured=False)
    if later.keys() != series.keys():
        raise ValueError(f"{plan.inputs} has the series {list(later)}, not {list(series)}")
    found = {}
    for label, data in series.items():
        rows = later[label]
        if _has_dates(rows) != _has_dates(data) and rows.index is not None:
            raise ValueError(f"{plan.inputs} and the data must both have dates, or neither")
        t = rows.t if rows.index is not None else data.t[-1] + _usual_gap(data) * (1 + rows.t)
        found[label] = np.asarray(t), rows.u if rows.u.size else None, rows.doses
    return found


def _has_dates(data: kj.Data) -> bool:
    return data.index is not None and data.index.dtype.kind == "M"


def _usual_gap(data: kj.Data) -> float:
    gaps = np.asarray(data.gaps)
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0


def _is_from_file(plan: RowOptions, model: kj.Model) -> bool:
    if plan.dt is not None and not 0 < plan.dt < np.inf:
        raise ValueError(f"--dt must be a positive number, but got {plan.dt}")
    if plan.inputs is not None and (plan.rows or plan.dt):
        raise ValueError("--inputs gives the times itself: leave out --rows and --dt")
    if plan.inputs is None and model.input_names:
        raise ValueError(
            f"the model has the inputs {list(model.input_names)}: give them at each time to come "
            "in a table, with --inputs FILE"
        )
    return plan.inputs is not None
