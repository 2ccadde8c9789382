"""Profile-likelihood intervals."""

import dataclasses
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ... import tolerances as tol
from ..printing import Printable, text
from ..unknowns import Vector
from .record import Record

_MOST_POINTS = 40
# A side that is still flat this many standard errors away has no limit.
_FARTHEST = 1e5


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Profile(Printable):
    """The greatest likelihood at each value of one estimate, with the others fitted again.

    Attributes:
        name: The estimate's name.
        values: The values that were tried, in order.
        log_likelihood: The maximum at each. With priors it includes their log density.
        lower: The interval's lower end. Where the data sets no limit it is the parameter's bound,
            or infinite. It is NaN where the model fails before a limit is reached.
        upper: Its upper end, likewise.
        level: The interval's probability.
        notes: All that calls for care, in words.
    """

    name: str
    values: Float[np.ndarray, " points"]
    log_likelihood: Float[np.ndarray, " points"]
    lower: float
    upper: float
    level: float
    notes: tuple[str, ...]

    def summary(self) -> str:
        """The interval and the notes."""
        interval = f"{100 * self.level:g}% profile interval {self.lower:.6g} to {self.upper:.6g}"
        return text([f"{self.name}: {interval}", *self.notes])


class _Walk:
    """Moves entry `i` away from its estimate, and keeps the best loss found at each value."""

    def __init__(self, record: Record, i: int, drop: float) -> None:
        self.record, self.i, self.drop = record, i, drop
        self.free = record.objective.free & (np.arange(len(record.x)) != i)
        self.found: dict[float, tuple[Vector, Any]] = {record.x[i]: (record.x, record.loss)}
        self.unsettled: set[float] = set()

    def height(self, value: float, start: Vector) -> float:
        """The root of the loss over its minimum, nearly linear in `value`, and 1 at the limit."""
        if value not in self.found:
            ends = []
            for x in (start.copy(), self.record.x.copy()):
                x[self.i] = value
                ends.append(self.record.search(self.record.objective, x, self.free))
                if ends[-1][1].verdict in ("converged", "wandered"):
                    break
            else:
                self.unsettled.add(value)
            x, outcome = min(ends, key=lambda end: end[1].point.loss)
            self.found[value] = x, outcome.point.loss
        return np.sqrt(max(self.found[value][1] - self.record.loss, 0) / self.drop)

    def limit(self, side: int, error: float) -> float:
        """Where the height reaches 1 on this side."""
        x, i = self.record.x, self.i
        bounds = self.record.objective.bounds
        bound, centre = (bounds.upper if side > 0 else bounds.lower)[i], x[i]
        step, height = error / 2, 0.0
        for _ in range(_MOST_POINTS):
            last, room = x[i], abs(bound - x[i])
            # The bound itself may be singular, so it is approached until nothing is left to see.
            if (
                room < tol.AT_BOUND * min(error, abs(bound - centre))
                or abs(bound - centre) < tol.AT_BOUND * error
            ):
                return bound
            if abs(last - centre) > _FARTHEST * error:
                return bound
            step = min(step, 0.9 * room)
            value = last + side * step
            new = self.height(value, x)
            if not np.isfinite(new) or (new > 2 and value in self.unsettled):
                del self.found[value]
                step /= 4
            elif new >= 1:
                return self._crossing(last, value, x)
            else:
                step *= np.clip(0.25 / max(new - height, 1e-3), 0.5, 3)
                x, height = self.found[value][0], new
        return np.nan

    def _crossing(self, inner: float, outer: float, start: Vector) -> float:
        from scipy.optimize import brentq

        def excess(value: float) -> float:
            return min(self.height(value, start), 10) - 1

        return cast(float, brentq(excess, inner, outer, xtol=tol.PROFILE_END * abs(outer - inner)))


def profile(record: Record, i: int, name: str, error: float, drop: float, level: float) -> Profile:
    """The interval of entry `i` in which the loss rises by less than `drop`."""
    walk, notes = _Walk(record, i, drop), []
    error = error if error > 0 else record.scale[i]
    lower, upper = (float(walk.limit(side, error)) for side in (-1, 1))
    values = np.array(sorted(value for value, end in walk.found.items() if np.isfinite(end[1])))
    losses = np.array([walk.found[value][1] for value in values])
    if losses.min() < record.loss - 100 * tol.CONVERGED():
        notes.append(
            f"The likelihood is higher at {name} = {values[losses.argmin()]:.6g} than at the "
            "estimate, so this interval is too wide. Fit again from there."
        )
    if walk.unsettled & set(values):
        notes.append("Some of the searches did not converge, so the interval may be too narrow.")
    if np.isnan([lower, upper]).any():
        notes.append("The model fails, or the search does, before the data sets a limit.")
    return Profile(name, values, -losses, lower, upper, level, tuple(notes))
