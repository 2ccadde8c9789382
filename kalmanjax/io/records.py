"""From the records of NONMEM's table to each subject's rows and doses."""

import itertools
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..model import Doses
from ..model.dosing.doses import MOST_REPEATS
from ..model.leaves import with_fields
from . import words
from .cells import NumberReader
from .nonmem import CODES, NUMBERED, numbers_or_zero

_BOTH = "says that the record is measured, but it is no sample. Give each a record of its own."


class Subject(NamedTuple):
    rows: np.ndarray  # For each row of its series, the first record in the table.
    y: np.ndarray
    sides: np.ndarray
    doses: Doses | None


class Records:
    """What each record is, checked."""

    def __init__(
        self, numbers: NumberReader, items: Mapping[str, int], states: Sequence[str]
    ) -> None:
        self.table, self.items, self.states = numbers.table, items, states
        none = np.full(len(self.table.cells), np.nan)
        given = {x: numbers.read(items[x]) if x in items else none for x in NUMBERED}
        self.numbers = own = {item: np.nan_to_num(values) for item, values in given.items()}
        for item, codes in CODES.items():
            self._refuse(~np.isin(own[item], codes), item, f"is not supported. Expected {codes}.")
        for item in ("AMT", "II", "ADDL"):
            self._refuse(own[item] < 0, item, "must not be negative.")
        is_constant = (own["SS"] > 0) & (own["AMT"] == 0) & (own["RATE"] != 0)
        event = np.where(np.isnan(given["EVID"]), (own["AMT"] > 0) | is_constant, own["EVID"])
        self.is_dose, self.is_reset = np.isin(event, (1, 4)), event >= 3
        self.is_sample = event == 0
        self.is_measured = self.is_sample & (own["MDV"] == 0)
        self._refuse(~self.is_dose & (own["AMT"] > 0), "AMT", "is a dose, but EVID is not 1 or 4.")
        self._refuse(~self.is_sample & (given["MDV"] == 0) & self._has_value("DV"), "MDV", _BOTH)
        self._check_doses(given["AMT"], is_constant)
        self.compartments = self._codes("CMT", states, self.is_dose, "states")

    def _refuse(self, bad: np.ndarray, item: str, problem: str) -> None:
        for row in np.flatnonzero(bad)[:1]:
            if item not in self.items:
                place = self.table.place(row, self.items["ID"])
                raise ValueError(f"{self.table.source} has no column {item}, which {place} needs.")
            raise self.table.error(row, self.items[item], problem)

    def _has_value(self, item: str) -> np.ndarray:
        if item not in self.items:
            return np.zeros(len(self.is_dose), bool)
        return numbers_or_zero(self.table, self.items[item]) != 0

    def _check_doses(self, amounts: np.ndarray, is_constant: np.ndarray) -> None:
        own, is_dose = self.numbers, self.is_dose
        rate, repeats = own["RATE"], own["ADDL"]
        needs_interval = (repeats > 0) | ((own["SS"] > 0) & ~is_constant)
        for bad, item, problem in (
            (np.isnan(amounts) & ~is_constant, "AMT", "is missing, but the record is a dose."),
            ((rate < 0) & ~np.isin(rate, (-1, -2)), "RATE", "is not supported, as -1 and -2 are."),
            (is_constant & (rate == -2), "RATE", "gives no rate to a constant infusion."),
            (is_constant & (repeats > 0), "ADDL", "repeats a constant infusion."),
            (repeats % 1 != 0, "ADDL", "is not a whole number."),
            (repeats > MOST_REPEATS, "ADDL", f"is past the limit of {MOST_REPEATS:,}."),
            (needs_interval & (own["II"] == 0), "II", "must be positive, for ADDL or SS."),
        ):  # fmt: skip
            self._refuse(is_dose & bad, item, problem)

    def _texts(self, item: str) -> pd.Series:
        """The cells of an item that may hold names, as plain text. A missing one is empty."""
        if item not in self.items:
            return pd.Series([""] * len(self.is_dose))
        codes, cells = pd.factorize(self.table.column(self.items[item]), use_na_sentinel=False)
        texts = [re.sub(r"[.,]0*$", "", words.plain(words.heading(cell))) for cell in cells]
        return pd.Series(np.array(["" if x in {"0", *words.MISSING} else x for x in texts])[codes])

    def _codes(self, item: str, names: Sequence[str], needed: np.ndarray, what: str) -> np.ndarray:
        """Which of `names` each record means, by name or counted from 1. By default, the first."""
        known = {"": 0} | {str(i + 1): i for i in range(len(names))}
        known |= {words.plain(name): i for i, name in enumerate(names)}
        codes = self._texts(item).map(known.get).to_numpy(float, na_value=np.nan)
        self._refuse(
            needed & np.isnan(codes),
            item,
            f"is none of the model's {what}. Expected a number from 1 to {len(names)}, or one of "
            f"{list(names[:20])}. Leave out records that the model has no place for.",
        )
        return np.nan_to_num(codes).astype(int)

    def outputs(self, names: Sequence[str]) -> np.ndarray:
        """Which output each record's DV is."""
        item, measured = "DVID" if "DVID" in self.items else "CMT", self.is_measured
        texts = self._texts(item)
        kinds = set(texts[measured]) - {""}
        if len(names) == 1 and len(kinds) <= 1:
            return np.zeros(len(measured), int)
        if item == "DVID":
            self._refuse(measured & (texts == ""), item, "does not say which output was measured.")
            return self._codes(item, names, measured, "outputs")
        states = np.array(self.states, object)[self._codes(item, self.states, measured, "states")]
        if not kinds or not set(states[measured]) <= set(names):
            raise ValueError(
                f"{self.table.source} has no column DVID to say which of the outputs {list(names)} "
                "each DV is, and its CMT names no states that are outputs. Add DVID, counted from "
                "1, or name its column with columns={'DVID': ...}."
            )
        return np.array([names.index(x) if x in names else 0 for x in states])

    def in_order(self, label: Hashable, rows: np.ndarray, t: np.ndarray) -> np.ndarray:
        """A subject's records by time. Where a reset turns the clock back, `t` is made to go on."""
        steps = np.diff(t[rows], prepend=t[rows[0]])
        is_back, blocks = steps < 0, np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        if not is_back.any():
            return rows
        if self.is_reset[rows][is_back].all():
            for before, own in itertools.pairwise(np.split(rows, np.flatnonzero(is_back))):
                t[own] = (t[own] - t[own[0]]) + t[before[-1]]
            return rows
        whole = sum(self.is_dose[x].any() and self.is_measured[x].any() for x in blocks)
        if whole > 1 or self.is_reset[rows][is_back].any():
            raise self.table.error(
                rows[is_back & ~self.is_reset[rows]][0],
                self.items["ID"],
                f"goes back in time within subject {label!r}. Sort its records, or if it is "
                "another subject, give it an ID of its own.",
            )
        return rows[np.argsort(t[rows], kind="stable")]

    def censored(
        self, y: np.ndarray, sides: np.ndarray, limits: Sequence[float], outputs: np.ndarray | None
    ) -> np.ndarray:
        """`sides` with those of CENS, whose 1 is below the limit. `y` gets any `limits`."""
        flags = -(self.numbers["CENS"] * self.is_measured).astype(int)[:, None]
        if outputs is None:
            problem = "does not say which output it is about. Give each a record, with DV and DVID."
            self._refuse(flags[:, 0] != 0, "CENS", problem)
            return sides
        self._refuse(np.any(flags * sides < 0, axis=1), "CENS", "contradicts the value.")
        np.copyto(y, np.array(limits), where=(flags != 0) & (sides == 0) & ~np.isnan(limits))
        lacks = (flags[:, 0] != 0) & np.isnan(y[np.arange(len(y)), outputs])
        self._refuse(lacks, "CENS", "is censored, but DV holds no limit. Pass censored_limit=.")
        return np.where((flags != 0) & ~np.isnan(y), flags, sides)

    def subject(
        self,
        rows: np.ndarray,
        t: Any,
        outputs: Any,
        u: np.ndarray,
        y: np.ndarray,
        sides: np.ndarray,
    ) -> Subject:
        """From its records in order. `outputs` is None if a record holds all of them."""
        acts = (self.is_dose | self.is_reset)[rows]
        # A dose's record becomes an empty row where the inputs need one.
        changes = np.r_[False, np.any(np.diff(u[rows], axis=0) != 0, axis=1), False]
        is_kept = ~acts | changes[:-1] | changes[1:]
        is_kept[0] |= changes.any() or not is_kept.any()
        firsts, places, taken, earlier = [], [], set(), []
        for record, kept, is_action in zip(rows, is_kept, acts, strict=True):
            is_now = bool(firsts) and t[firsts[-1]] == t[record]
            if kept:
                slot = outputs[record] if outputs is not None and self.is_sample[record] else None
                joins = is_now and slot is not None and taken and slot not in taken
                if not (joins and np.array_equal(u[firsts[-1]], u[record])):
                    firsts.append(record)
                    taken = set()
                taken |= set() if slot is None else {slot}
            places.append(len(firsts) - 1)
            if is_action:
                earlier.append(len(firsts))
                taken = set()
        times, samples = t[firsts], self.is_measured[rows]
        # Of the rows that come before a dose, those at its own time.
        ranks = np.array(earlier, int) - np.searchsorted(times, t[rows[acts]])
        doses = self._doses(rows[acts], t, ranks) if acts.any() else None
        own = np.full((len(times), y.shape[1]), np.nan), np.zeros((len(times), y.shape[1]), int)
        columns = slice(None) if outputs is None else outputs[rows[samples]]
        for part, whole in zip(own, (y, sides), strict=True):
            part[np.array(places)[samples], columns] = whole[rows[samples], columns]
        return Subject(np.array(firsts), *own, doses)

    def _doses(self, records: np.ndarray, t: np.ndarray, rows_before: np.ndarray) -> Doses:
        own = {
            item: values[records] * self.is_dose[records] for item, values in self.numbers.items()
        }
        rate = own["RATE"]
        doses = Doses(
            t[records],
            own["AMT"],
            [self.states[int(i)] for i in self.compartments[records]],
            duration=["route" if x == -2 else None for x in rate],
            rate=["route" if x == -1 else max(x, 0) for x in rate],
            every=own["II"],
            repeats=own["ADDL"],
            steady=[(False, True, "add")[int(x)] for x in own["SS"]],
            reset=self.is_reset[records],
        )
        # A repeat has no record, and so comes after the samples at its time.
        both = np.column_stack([rows_before, doses._rows_before[:, 1]]).astype(np.int32)
        return with_fields(doses, _rows_before=both)
