"""The likelihood on a grid of one or two estimates, with the others held."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from ...model.leaves import as_count, unknown_name
from ...runtime.chunks import local_mesh, runs_per_call
from ..objective import Objective, loss_at
from ..unknowns import Vector
from .record import Record

# A grid reaches this many standard errors each way, and a variance at most this factor.
_REACH, _MOST_FACTOR = 4.0, 100.0
_MOST_POINTS = 250_000


class Axis(NamedTuple):
    name: str
    values: Vector
    estimate: float
    is_log: bool


class Surface(NamedTuple):
    axes: list[Axis]
    heights: np.ndarray  # One dimension for each axis. It is `-inf` where the model fails.
    top: float


@functools.partial(jax.jit, static_argnums=2)
def _losses(pure: Objective, places: Array, at_once: int) -> Array:
    return lax.map(functools.partial(loss_at, pure), places, batch_size=at_once)


def _chosen(record: Record, names: Any) -> list[int]:
    found = record.found
    is_plain = found.free & ~found.unknowns.is_correlation()
    if names is None:
        order = np.argsort(~found.unknowns.is_variance(), kind="stable")
        return order[is_plain[order]][:2].tolist()
    names = [names] if isinstance(names, str) else list(names)
    if len(set(names)) != len(names) or len(names) not in (1, 2):
        raise ValueError(f"names must be one or two of the fit's names, but got {names}")
    for name in names:
        if name not in found.labels[is_plain]:
            raise unknown_name(name, found.labels[is_plain].tolist(), "names")
    return [found.labels.tolist().index(name) for name in names]


def _axis(record: Record, entry: int, ends: Any, points: int) -> Axis:
    found, pure = record.found, record.objective
    name, x, error = found.labels[entry], found.entries[entry], found.errors[entry]
    lower, upper = pure.bounds.lower[entry], pure.bounds.upper[entry]
    if ends is not None:
        if np.shape(ends) != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
            raise ValueError(f"the range of {name!r} must be (lowest, highest), but got {ends!r}")
        if ends[0] < lower or ends[1] > upper:
            raise ValueError(f"the range of {name!r} must lie within its bounds, {lower, upper}")
        is_log = ends[0] > 0 and ends[1] >= 100 * ends[0]
    else:
        error = error if error > 0 else record.scale[pure.free[:entry].sum()]
        is_log = found.unknowns.is_variance()[entry] and x > error / 10
        factor = np.exp(min(_REACH * error / x, np.log(_MOST_FACTOR))) if is_log else 1
        ends = (x / factor, x * factor) if is_log else (x - _REACH * error, x + _REACH * error)
        ends = np.clip(ends, lower, upper)
    values = (np.geomspace if is_log else np.linspace)(ends[0], ends[1], points)
    return Axis(name, values, x, bool(is_log and ends[1] >= 100 * ends[0]))


def surface(
    record: Record,
    names: str | Sequence[str] | None,
    ranges: Mapping[str, tuple[float, float]] | None,
    points: int | None,
) -> Surface:
    pure, entries, ranges = record.objective, _chosen(record, names), dict(ranges or {})
    points = as_count((101, 41)[len(entries) - 1] if points is None else points, "points", 2)
    if points ** len(entries) > _MOST_POINTS:
        raise ValueError(f"points={points} makes a grid of more than {_MOST_POINTS:,} values")
    shown = record.found.labels[entries].tolist()
    for name in ranges.keys() - set(shown):
        raise unknown_name(name, shown, "ranges")
    axes = [_axis(record, i, ranges.get(x), points) for i, x in zip(entries, shown, strict=True)]
    x = pure.whole(record.outcome.x)
    grid = np.stack(np.meshgrid(*[axis.values for axis in axes], indexing="ij"), axis=-1)
    places = np.tile(x, (grid.size // len(axes), 1))
    places[:, entries] = grid.reshape(-1, len(axes))
    # Calls of equal size compile once.
    calls = -(-len(places) // runs_per_call(loss_at.trace(pure, x).jaxpr, local_mesh()))
    at_once = -(-len(places) // calls)
    losses = np.asarray(_losses(pure, np.resize(places, (calls * at_once, len(x))), at_once))
    heights = np.where(np.isfinite(losses), -losses, -np.inf)[: len(places)]
    return Surface(axes, heights.reshape(grid.shape[:-1]), -float(record.outcome.loss))
