"""Insert empty rows into a series, so that any smoother reports between its own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import tolerances as tol
from ..core.trees import taken
from ..model import ODE, Data, Model, Row, resolve
from ..model.leaves import as_numbers, with_fields
from ..model.records.tables import Labels
from ..runtime import is_traced


class Refined(Data):
    """A series with a row inserted for each of the times `at`."""

    at: Float[Array, " times"]
    own: Int[Array, " rows"]  # For each row, the number in the original of the row at or before it.
    anchors: Int[Array, " rows"]  # For each row, where that row now is.
    asked: Int[Array, " times"]  # For each time in `at`, the row that reports it.

    def __init__(self, **fields: Any) -> None:
        for name, value in fields.items():
            setattr(self, name, value)

    def rows(self) -> Row:
        rows = super().rows()
        return with_fields(rows, anchor=taken(rows, self.anchors))

    def own_row(self, row: Int[Array, ""]) -> Int[Array, ""]:
        """The original's first row at or after `row`, or its last. -1 stays -1."""
        own = jnp.asarray(self.own, jnp.int32)
        following = jnp.minimum(own[row] + (jnp.asarray(self.anchors)[row] < row), own[-1])
        return jnp.where(row < 0, row, following)


def refine(model: Model, data: Data, at: Any) -> Refined:
    """`data` with a row for each time in `at`. Concrete times are merged in float64."""
    ode = _checked_dynamics(model, data)
    at = as_numbers(at, "at")
    if at.ndim > 1 or at.size == 0:
        raise ValueError(f"at must be a time or a vector of times, but has shape {at.shape}")
    xp = jnp if is_traced((at, data.t, data.gaps, data.doses and data.doses.t)) else np
    at, t, rows = xp.atleast_1d(at), xp.asarray(data.t), len(data)
    # The prior of a dosed series may lie before its first row.
    start = t[0] if data.doses is None else xp.minimum(t[0], xp.min(data.doses.t))
    times, inside = _within(at, xp.stack([start, t[-1]]), xp)
    last = rows - 1 if data.length is None else data.length - 1
    xp = jnp if is_traced(last) else xp
    t, gaps = xp.asarray(t), xp.append(xp.asarray(data.gaps), 0)
    before = xp.clip(xp.searchsorted(t, times, side="right") - 1, 0, last)

    # Traced epoch seconds in float32 are too coarse to say where in a gap a time lies.
    reach, span = gaps[before + 1], t[xp.minimum(before + 1, rows - 1)] - t[before]
    inside &= abs(span - reach) <= tol.TIME_RESOLUTION * reach

    # Each row is known by the original's row before it, and the time since then.
    own = xp.concatenate([xp.arange(rows), before])
    since = xp.concatenate([xp.zeros(rows), xp.minimum(times - t[before], reach)])
    order = xp.lexsort((since, own))
    place, inserted, own, since = xp.argsort(order), order >= rows, own[order], since[order]
    gap = xp.where(inserted, since, gaps[own]) - xp.append(since[0], since[:-1])
    # A time outside the data, which cannot be refused while it is traced, makes its row invalid.
    gap = xp.where(xp.append(xp.ones(rows, bool), inside)[order], gap, np.nan)
    following = xp.minimum(own + 1, rows - 1)
    share = (
        xp.maximum(since, 0)
        / xp.where(gaps[own + 1] > 0, gaps[own + 1], 1)
        * (ode.hold == "linear")
    )
    y, u = jnp.asarray(data.y), jnp.asarray(data.u)
    flags = data.censored
    return Refined(
        y=jnp.where(inserted[:, None], jnp.nan, y[own]),
        t=xp.concatenate([t, times])[order],
        gaps=gap,
        u=u[own] + jnp.asarray(share, u.dtype)[:, None] * (u[following] - u[own]),
        censored=None if flags is None else jnp.where(inserted[:, None], 0, flags[own]),
        variance=None
        if data.variance is None
        else jnp.asarray(data.variance)[own] * ~inserted[:, None],
        _sampled=None,
        _codes=None,
        _names=Labels(),
        length=None if data.length is None else data.length + len(at),
        _params=data._params,
        doses=data.doses,
        at=at,
        own=own,
        anchors=place[own],
        asked=xp.where(times == t[before], place[before], place[rows:]),
    )


def _within(at: Any, t: Any, xp: Any) -> tuple[Any, Any]:
    """The times, moved onto the data's span if only rounding parts them, and which lie in it."""
    rounding = tol.FEW_ROUNDINGS(at) * xp.maximum(abs(t[0]), abs(t[-1]))
    inside = (at >= t[0] - rounding) & (at <= t[-1] + rounding)
    if xp is np and not inside.all():
        raise ValueError(
            f"at holds {at[~inside][0]}, but the data runs from {t[0]} to {t[-1]}. For later "
            "times use kj.forecast; for earlier ones, start the data with a row of NaN."
        )
    clipped = xp.where(at < t[0], t[0], xp.where(at > t[-1], t[-1], at))
    return xp.where(inside, clipped, t[0]), inside


def _checked_dynamics(model: Model, data: Data) -> ODE:
    ode = model.dynamics
    if not isinstance(ode, ODE):
        raise TypeError(
            "at= needs a kj.ODE model: discrete dynamics have no state between their rows. "
            "For more steps, add rows of NaN to the data."
        )
    if data.y.ndim != 2:
        raise ValueError(f"y has shape {data.y.shape}: a verb takes one series, so use jax.vmap")
    if ode.noise == "step" and callable(model.Q):
        system = resolve(model, data.u.shape[1], series_params=data.params)
        if system.noise_varies(system.Q):
            raise TypeError(
                "at= cannot split a gap whose step noise depends on the state at its start: "
                "use noise='rate', or smooth at the rows"
            )
    return ode
