"""Which column of a table plays which part."""

import difflib
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from . import dates, times, words
from .cells import is_number
from .table import Table


class Columns:
    """Finds columns by name, and remembers which are taken."""

    def __init__(self, table: Table, renamed: Mapping[str, str], asked: Sequence[str]) -> None:
        """`asked` holds every column name that the model or an option asks for."""
        self.table, self.renamed, self.asked = table, renamed, asked
        self.taken: set[int] = set()
        levels = 0 if table.own_index is None else table.own_index.nlevels
        self.first_level = len(table.names) - levels
        self.levels = list(range(self.first_level, len(table.names)))
        # pandas and R write an unnamed index as a first column without a name.
        if (
            not levels
            and table.names[0] == ""
            and any(map(words.is_value, table.column(0).dropna()))
        ):
            self.levels = [0]

    def candidates(self, name: str, *, explicit: bool = False) -> list[int]:
        """The columns that a name may mean, less those that another name asks for exactly."""
        names = self.table.names
        exact = [i for i, other in enumerate(names) if other == name.strip()]
        # A single letter's case has meaning: t is time, and T is temperature.
        if exact and (explicit or len(name) == 1):
            return exact
        return [i for i in words.matches(name, names) if i in exact or names[i] not in self.asked]

    def take(self, name: str, option: str, *, explicit: bool = True) -> int:
        """The one column of this name. Messages tell the user to set `option`."""
        table, found = self.table, self.candidates(name, explicit=explicit)
        if not found:
            near = difflib.get_close_matches(name, table.names[:1000], n=1)
            option = option.replace("...", repr(near[0])) if near else option
            raise ValueError(
                f"{table.source} has no column {name!r}. Its columns are {table.listing()}. "
                f"Name the right one with {option}."
            )
        if len(found) > 1:
            spelt = [table.names[i] for i in found]
            fix = f"Name one with {option}" if len(set(spelt)) > 1 else "Rename all but one"
            raise ValueError(
                f"{table.source}: columns {[i + 1 for i in found]} are named {spelt}, and any may "
                f"be {name!r}. {fix}."
            )
        if found[0] in self.taken and table.names[found[0]] != name.strip():
            raise ValueError(
                f"{table.source}: column {table.names[found[0]]!r} would be read as {name!r} and "
                f"under another name too. Say which column is meant with {option}."
            )
        self.taken.add(found[0])
        return found[0]

    def of_model(self, name: str) -> int:
        """The column of an output, an input or a parameter."""
        option = f"columns={{{name!r}: ...}}"
        return self.take(self.renamed.get(name, name), option, explicit=name in self.renamed)

    def has(self, name: str) -> bool:
        return name in self.renamed or bool(set(self.candidates(name)) - self.taken)

    def among(self, *groups: Sequence[str], is_needed: bool) -> list[list[str]]:
        """Of each group of the model's names, those that have a column here."""

        def is_here(name: str) -> bool:
            own = self.renamed.get(name, name)
            return bool(self.candidates(own, explicit=name in self.renamed))

        found = [list(filter(is_here, names)) for names in groups]
        if is_needed and not any(found):
            raise ValueError(
                f"{self.table.source} has none of {[x for names in groups for x in names]}. Its "
                f"columns are {self.table.listing()}. Name the right ones with columns=."
            )
        return found

    def spare(self) -> list[int]:
        """The named columns that nothing has taken, but for those of mere text."""
        spare = []
        for i, name in enumerate(self.table.names[: self.first_level]):
            if name and i not in self.taken:
                cells = self.table.column(i).dropna().iloc[:1000].tolist()
                if any(map(words.is_value, cells)) or not any(map(words.is_text, cells)):
                    spare.append(i)
        return spare

    def unnamed_outputs(self, names: Sequence[str]) -> list[int]:
        """For a model that names no outputs: the columns left over, if they are just enough."""
        if any(map(self.has, names)):
            return [self.of_model(name) for name in names]
        if len(names) == 1 and self.has("y"):
            return [self.of_model("y")]
        spare = [i for i in self.spare() if not words.names_time(self.table.names[i])]
        if len(spare) != len(names):
            example = ", ".join(f"{name!r}: ..." for name in names[:3])
            raise ValueError(
                f"The model does not name its {len(names)} output(s), and {self.table.source} has "
                f"{len(spare)} column(s) of numbers to spare among {self.table.listing()}. Give "
                f"the model outputs=, or pass columns={{{example}}}."
            )
        if len(spare) > 1:
            pairs = {name: self.table.names[i] for name, i in zip(names, spare, strict=True)}
            warnings.warn(
                "The model does not name its outputs, so they are read in the table's order. "
                f"To confirm it, pass columns={pairs}, or give the model outputs=.",
                stacklevel=3,
            )
        self.taken.update(spare)
        return spare

    def unnamed_inputs(self) -> list[str]:
        """For a model that names no inputs: u0, u1, ..., or u, as far as the table has them."""
        names = []
        while self.has(f"u{len(names)}"):
            names.append(f"u{len(names)}")
        return names or (["u"] if self.has("u") else [])

    def time(self, given: str | list[str] | Literal[False] | None) -> list[int]:
        """The time column, or those that make up a date, or none."""
        table = self.table
        if given is False:
            return []
        if isinstance(given, list):
            return [self.take(name, "time=...") for name in given]
        if given == "index" and len(self.levels) == 1 and not self.has(given):
            return self.levels
        if given is not None:
            found, parts = [self.take(given, "time=...")], self._date_parts()
            if (
                found[0] in parts
                and len(parts) > 1
                and found[0] != parts[-1]
                and table.column(found[0]).duplicated().any()
            ):
                warnings.warn(
                    f"{table.source}: time={given!r} puts several rows at one time, though other "
                    f"columns tell them apart. Pass {self._as_option(parts)}.",
                    stacklevel=3,
                )
            return found
        found = [i for name in words.TIME_NAMES for i in self.candidates(name)]
        found = [i for i in found if i not in self.taken]
        levels = [i for i in self.levels if i not in self.taken]
        dated = [i for i in levels if _holds_dates(table.column(i))]
        if [table.names[i] for i in found] == ["T"] and (dated or self._time_like(found)):
            found = []
        found = found or dated or [i for i in levels if self._is_time_level(i)]
        if len(found) == 2 and self._are_date_and_clock(*found[::-1]):
            found = found[::-1]
        elif len(found) > 1:
            lower = [i for i in found if table.names[i] in words.TIME_NAMES]
            if len(lower) != 1 or any(table.names[i] != "T" for i in set(found) - set(lower)):
                raise ValueError(
                    f"{table.source}: any of the columns {[table.names[i] for i in found]} may be "
                    "the time. Name one with time=."
                )
            found = lower
        self.taken.update(found)
        return found

    def _date_parts(self) -> list[int]:
        """The columns of the year, the month and so on, as far as they follow on each other."""
        kinds = {words.date_part(name): i for i, name in enumerate(self.table.names)}
        order = (
            words.DATE_PARTS
            if "month" in kinds
            else ("year", "quarter" if "quarter" in kinds else "week")
        )
        return [kinds[x] for x in itertools.takewhile(kinds.__contains__, order)]

    def _as_option(self, parts: list[int]) -> str:
        names = [self.table.names[i] for i in parts]
        unit = {"hour": "h", "minute": "min", "second": "s"}.get(
            last := words.date_part(names[-1]) or "", last
        )
        return f"time={names} with time_unit={unit!r}"

    def _time_like(self, besides: Sequence[int] = ()) -> list[int]:
        free = set(range(len(self.table.names))) - self.taken - set(besides)
        names = self.table.names
        found = [i for i in sorted(free) if words.names_time(names[i])]
        return [i for i in found if names[i] != "T"] or found

    def _is_time_level(self, level: int) -> bool:
        name = self.table.names[level]
        return words.names_time(name) if name else self.table.column(level).dtype.kind == "f"

    def _are_date_and_clock(self, date: int, clock: int) -> bool:
        cells = [str(cell) for cell in self.table.column(clock).iloc[:5]]
        return words.bare(self.table.names[date]) == "date" and any(map(dates.is_clock, cells))

    def zone(self) -> int | None:
        """A spare column that is named as the dates' time zone."""
        names = enumerate(self.table.names)
        return next((i for i, x in names if words.names_zone(x) and i not in self.taken), None)

    def stand_in_time(self, groups: Sequence[np.ndarray], *, continuous: bool) -> list[int]:
        """With no time column: an unnamed index of numbers, or none if counting rows is safe.

        A continuous model needs the true gaps. A discrete one needs only the true order.
        """
        table, suspects, parts = self.table, self._time_like(), self._date_parts()
        if len(parts) > 1 and self.taken.isdisjoint(parts):
            if not continuous and times.is_in_order(table, parts, groups):
                return []
            raise ValueError(
                f"{table.source} has no column named t, time or date. To join the parts of its "
                f"dates, pass {self._as_option(parts)}. Or pass time=False to take the rows as "
                "they come, at 0, 1, 2, ..."
            )
        if continuous:
            suspects = suspects or self.spare()
        elif suspects and times.is_in_order(table, suspects[:1], groups):
            return []
        if not suspects:
            # The numbers of an index run on from one series to the next, or start anew.
            if len(self.levels) != 1 or table.names[self.levels[0]] or len(groups) > 1:
                return []
            cells = table.column(self.levels[0])
            if not all(is_number(str(cell)) for cell in cells.iloc[:99]):
                return []
            if times.is_in_order(table, self.levels, groups):
                return self.levels
        guess = table.names[suspects[0]] if suspects else "index"
        raise ValueError(
            f"{table.source} has no column named t, time or date. Name the time column, as in "
            f"time={guess!r}, or pass time=False to take the rows as they come, at 0, 1, 2, ..."
        )


def _holds_dates(cells: pd.Series) -> bool:
    return (
        cells.dtype.kind in "mM"
        or isinstance(cells.dtype, pd.PeriodDtype)
        or pd.api.types.infer_dtype(cells) in ("date", "datetime")
        or (len(cells) > 0 and cells.dtype.kind == "O" and dates.is_date(str(cells.iloc[0])))
    )
