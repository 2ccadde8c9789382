"""Put the rows of several logs in order of time, in one table."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ...runtime.tracing import warn
from ..labels import Names, places_of
from .tables import Labels, columns
from .times import Exact


class Log(NamedTuple):
    """The tables of a series, on the host."""

    t: Exact
    y: np.ndarray
    u: np.ndarray
    censored: np.ndarray | None
    variance: np.ndarray | None
    labels: Labels
    index: Any
    # Whether each entry of `u` is a sample, and not filled in. By default all are.
    sampled: np.ndarray | None = None


def merged(logs: Sequence[Log]) -> Log:
    """One log of all these. Each input is held from its last sample."""
    # A log of inputs alone may have had to give a y of NaN.
    logs = [x if x.labels.outputs or _has_values(x.y) else _unmeasured(x, logs) for x in logs]
    outputs, of_y = _matched([(x.labels.outputs, x.y.shape[1]) for x in logs], "y")
    inputs, of_u = _matched([(x.labels.inputs, x.u.shape[1]) for x in logs], "u")
    ys = [columns(log.y, places, np.nan) for log, places in zip(logs, of_y, strict=True)]
    t, rows = _rows([log.t for log in logs], ys)

    def gathered(tables: Sequence[Any], places: Sequence[Any], fill: Any) -> Any:
        if all(table is None for table in tables):
            return None
        whole = np.full((len(t.rest), len(places[0])), fill)
        for table, at, own, y in zip(tables, places, rows, ys, strict=True):
            if table is not None:
                whole[own] = np.where(np.isnan(y), whole[own], columns(table, at, fill))
        return whole

    u = np.full((len(t.rest), len(of_u[0])), np.nan)
    names = inputs or tuple(f"u{i}" for i in range(u.shape[1]))
    for log, places, own in zip(logs, of_u, rows, strict=True):
        given = log.u if log.sampled is None else np.where(log.sampled, log.u, np.nan)
        new, old = columns(given, places, np.nan), u[own]
        for row, column in np.argwhere(np.abs(new - old) > 0)[:1]:
            raise ValueError(
                f"two logs give the input {names[column]!r} different values at t = "
                f"{t.rounded[own[row]]:.15g}: leave it out of one, or name them apart"
            )
        u[own] = np.where(np.isnan(new), old, new)
    sampled = ~np.isnan(u)
    _warn_of_late_inputs(t, sampled, names)
    return Log(
        t,
        gathered([log.y for log in logs], of_y, np.nan),
        np.take_along_axis(u, neighbours(sampled, np)[0], axis=0),
        gathered([log.censored for log in logs], of_y, np.int8(0)),
        gathered([log.variance for log in logs], of_y, 0.0),
        Labels(outputs, inputs),
        _index(logs, rows, t),
        None if sampled.all() else sampled,
    )


def neighbours(sampled: Any, xp: Any) -> tuple[Any, Any]:
    """For each entry, the rows of the samples before and after it. At either end they are one."""
    rows, last = xp.arange(len(sampled))[:, None], len(sampled) - 1
    before = xp.maximum.accumulate(xp.where(sampled, rows, -1), axis=0)
    after = xp.minimum.accumulate(xp.where(sampled, rows, last + 1)[::-1], axis=0)[::-1]
    before, after = xp.where(before < 0, after, before), xp.where(after > last, before, after)
    # A slice of a merged series may hold no sample of an input.
    return xp.where(before > last, rows, before), xp.where(after < 0, rows, after)


def _has_values(y: np.ndarray) -> bool:
    return not np.isnan(y).all()


def _unmeasured(log: Log, logs: Sequence[Log]) -> Log:
    if not any(x.labels.outputs or _has_values(x.y) for x in logs):
        return log
    return log._replace(y=log.y[:, :0], censored=None, variance=None)


def _matched(tables: list[tuple[Names | None, int]], name: str) -> tuple[Names | None, list[Any]]:
    """The names of all the columns, and for each table where it has them, or -1."""
    named = [names for names, _ in tables if names]
    unnamed = {width for names, width in tables if width and not names}
    if len(unnamed) + bool(named) > 1:
        raise ValueError(
            f"the logs' {name} have {[names or width for names, width in tables]} columns, which "
            f"cannot be matched: name them all, as in kj.Data({{'height': y}}, t, {{'thrust': u}})"
        )
    if not named:
        width = max(unnamed, default=0)
        return None, [np.arange(width) if own else np.full(width, -1) for _, own in tables]
    every = tuple(dict.fromkeys(each for names in named for each in names))
    return every, [places_of(every, names or ()) for names, _ in tables]


def _rows(times: list[Exact], ys: list[np.ndarray]) -> tuple[Exact, list[Int[np.ndarray, " rows"]]]:
    """The time of each row of the whole, and where each log's rows go.

    Logs share a row at equal times, unless they measure the same output there.
    """
    every = Exact(*map(np.concatenate, zip(*times, strict=True)))
    order = every.order()
    is_new = np.append(True, every.taken(order).gaps()[1:] > 0)
    instants = np.empty(len(order), int)
    instants[order] = np.cumsum(is_new) - 1
    instants = np.split(instants, np.cumsum([len(y) for y in ys])[:-1])
    counts, ranks = np.zeros(is_new.sum(), int), []
    measured = np.zeros((len(counts), ys[0].shape[1]), bool)
    for own, y in zip(instants, ys, strict=True):
        seen = ~np.isnan(y)
        collides = np.isin(own, own[(measured[own] & seen).any(axis=1)])
        ranks.append(np.arange(len(own)) - np.searchsorted(own, own) + collides * counts[own])
        np.maximum.at(counts, own, ranks[-1] + 1)
        np.logical_or.at(measured, own, seen)
    firsts = np.cumsum(counts) - counts
    rows = [firsts[own] + rank for own, rank in zip(instants, ranks, strict=True)]
    return every.taken(np.repeat(order[is_new], counts)), rows


def _warn_of_late_inputs(t: Exact, sampled: np.ndarray, names: Names) -> None:
    """Clocks are out of phase, so a first sample may stand for one gap before it."""
    elapsed, late = t.since(t.taken(0)), {}
    for name, own in zip(names, sampled.T, strict=True):
        times = elapsed[own]
        if len(times) and times[0] > np.diff(times, prepend=times[0]).max():
            late[name] = times[0]
    if late:
        warn(
            f"the inputs {list(late)} start {max(late.values()):.6g} after the first row, and "
            "their first values stand for that time. Check that the logs share a clock, or leave "
            "out the earlier rows."
        )


def _index(logs: Sequence[Log], rows: list[np.ndarray], t: Exact) -> Any:
    """The labels of the rows, if those of every log are its dates or its times."""

    def is_time(log: Log) -> bool:
        kind = getattr(getattr(log.index, "dtype", None), "kind", "O")
        is_named = kind in "fiu" and getattr(log.index, "name", None) is not None
        return hasattr(log.index, "append") and (
            kind in "mM" or (is_named and np.array_equal(np.asarray(log.index, float), log.t[0]))
        )

    if not all(map(is_time, logs)):
        return None
    every = functools.reduce(lambda a, b: a.append(b), [log.index for log in logs])
    if every.dtype.kind == "O":
        raise ValueError("the logs' dates are of different kinds or zones: convert them to one")
    places = np.concatenate(rows)
    index = every[np.unique(places, return_index=True)[1]]
    if not (index.is_monotonic_increasing and (index[places] == every).all()):
        raise ValueError(
            "the logs' t disagree with their dates, as when each counts from its own start: give "
            "them one origin, or read them together with kj.read_data([...], model)"
        )
    return index.rename(logs[0].index.name)
