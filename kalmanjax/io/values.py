"""From columns to a model's outputs, inputs, known parameters and series."""

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .cells import NumberReader
from .options import columns_by_name
from .table import Table
from .write import unguard


def split_series(table: Table, column: int | None) -> dict[Hashable, np.ndarray]:
    """The rows of each series, by label, in the order in which the labels first appear."""
    if column is None:
        return {None: np.arange(len(table.cells))}
    codes, labels = pd.factorize(table.texts(column))
    empty = np.append(np.flatnonzero(labels.astype(object) == ""), -1)
    for row in np.flatnonzero(np.isin(codes, empty))[:1]:
        raise table.error(row, column, "leaves the row without a series." + table.skip_hint(row))
    if table.own_index is None:
        # A workbook may hold 1, 1.0 and True, which pandas takes for one label.
        if table.separator is None:
            codes, labels = pd.factorize(table.column(column).map(str))
        texts = [unicodedata.normalize("NFC", unguard(label)) for label in labels]
        # 7 is a number, as it would be in a DataFrame. 007 is not, and 1.10 is not 1.1.
        whole = all(re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0)?", text) for text in texts)
        same, labels = pd.factorize(
            pd.Series([int(x.removesuffix(".0")) for x in texts] if whole else texts)
        )
        codes = same[codes]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(labels.tolist(), rows, strict=True))


def reported_columns(std: Any, variance: Any, outputs: Sequence[str]) -> dict[str, tuple[str, str]]:
    """For each output whose sensor reports its accuracy: the option, and the column."""
    found = {}
    for option, given in (("std", std), ("variance", variance)):
        for name, column in columns_by_name(option, given, outputs).items():
            if name in found:
                raise ValueError(f"std= and variance= both have a column for {name!r}: give one.")
            found[name] = option, column
    return found


def read_variance(numbers: NumberReader, column: int, kind: str, y: np.ndarray) -> np.ndarray:
    """The variance of each of the readings `y`, from a column of that or of its root."""
    given = numbers.read(column)
    for row in np.flatnonzero(~(given >= 0) & ~np.isnan(y))[:1]:
        problem = f"is the {kind} of a reading, so it must be a number that is not negative."
        raise numbers.table.error(row, column, problem + numbers.table.skip_hint(row))
    return np.where(given >= 0, given, 0) ** (2 if kind == "std" else 1)


def read_output(
    numbers: NumberReader,
    column: int,
    marked: bool,
    flags: int | None,
    side: str | None,
    limit: float | None,
) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
    """An output's values, and the side on which each is censored.

    Args:
        numbers: Reads the table's numbers.
        column: The output's column.
        marked: Whether cells such as "<0.5" are allowed.
        flags: The column that flags censored values.
        side: Whether a flag of 1 means "below" or "above".
        limit: The value to put in flagged cells.
    """
    table = numbers.table
    values, sides = numbers.read_with_limits(column, limits=marked)
    if flags is not None:
        flagged = _read_flags(numbers, flags, side)
        for row in np.flatnonzero(flagged * sides < 0)[:1]:
            raise table.error(row, column, f"contradicts its flag at {table.place(row, flags)}.")
        if limit is not None:
            values[(flagged != 0) & (sides == 0)] = limit
        sides = np.where(flagged != 0, flagged, sides)
    for row in np.flatnonzero((sides != 0) & np.isnan(values))[:1]:
        raise table.error(row, column, "is censored but holds no limit. Pass censored_limit=.")
    return values, sides


def _read_flags(numbers: NumberReader, column: int, side: str | None) -> Int[np.ndarray, " rows"]:
    table, flags = numbers.table, np.nan_to_num(numbers.read(column, truth=True))
    allowed = (0, 1) if side else (-1, 0, 1)
    for row in np.flatnonzero(~np.isin(flags, allowed))[:1]:
        given = f" with censored_side={side!r}" if side else ""
        raise table.error(row, column, f"is not a censoring flag. Expected {allowed}{given}.")
    # Most files flag values below a limit with 1, which to `Data` means above.
    if side is None and flags.min() == 0 and flags.max() == 1:
        problem = "does not say on which side. Pass censored_side='below' or 'above'."
        raise table.error(int(flags.argmax()), column, problem)
    return flags.astype(int) * (-1 if side == "below" else 1)


def read_input(
    numbers: NumberReader,
    name: str,
    column: int,
    groups: Sequence[np.ndarray],
    fill: str | float | None,
) -> Float[np.ndarray, " rows"]:
    """An input's values, with empty cells filled. Each of `groups` is in order of time."""
    values = numbers.read(column, truth=True)
    if fill == "hold":
        for rows in groups:
            known = np.where(np.isnan(values[rows]), 0, np.arange(len(rows)))
            values[rows] = values[rows][np.maximum.accumulate(known)]
    elif fill is not None:
        values[np.isnan(values)] = fill
    for row in np.flatnonzero(np.isnan(values))[:1]:
        remedy = (
            f"has no earlier value to hold. Fill it in, or pass fill_inputs={{{name!r}: 0}}."
            if fill == "hold"
            else "is missing, which an input cannot be. Pass fill_inputs='hold' to keep the last "
            "value, or fill_inputs=0."
        )
        raise numbers.table.error(row, column, remedy)
    return values


def read_parameter(numbers: NumberReader, column: int, groups: Sequence[np.ndarray]) -> list[float]:
    """The one value that each series has in a column, be it on every row or only on some."""
    table, values, found = numbers.table, numbers.read(column, truth=True), []
    for rows in groups:
        known = rows[~np.isnan(values[rows])]
        if not known.size:
            raise table.error(rows[0], column, "is missing, as on every row of its series.")
        for row in known[values[known] != values[known[0]]][:1]:
            raise table.error(
                row,
                column,
                f"differs from {table.place(known[0], column)}, but params= takes one value per "
                "series. Separate them with series=, or make the column an input.",
            )
        found.append(float(values[known[0]]))
    return found
