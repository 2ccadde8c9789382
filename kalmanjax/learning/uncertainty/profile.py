"""Profile-likelihood intervals."""

import dataclasses
from typing import Any, cast

import numpy as np
from jaxtyping import Float

from ... import tolerances as tol
from ...runtime.workers import Workers
from ..batch import Run, on_the_host
from ..optimise.search import End
from ..printing import Printable, text
from ..unknowns import Vector
from .record import MOST_STEPS, Record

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
        cutoff: The height of the curve at which the interval ends.
        quantity: What the curve shows, such as `"log posterior"` under priors.
    """

    name: str
    values: Float[np.ndarray, " points"]
    log_likelihood: Float[np.ndarray, " points"]
    lower: float
    upper: float
    level: float
    notes: tuple[str, ...]
    cutoff: float = float("nan")
    quantity: str = "log-likelihood"

    def summary(self) -> str:
        """The interval and the notes."""
        interval = f"{100 * self.level:g}% profile interval {self.lower:.6g} to {self.upper:.6g}"
        return text([f"{self.name}: {interval}", *self.notes])


class _Walk:
    """Moves the free entry `i` away from its estimate, and keeps the best loss at each value."""

    def __init__(self, record: Record, i: int, drop: float, workers: Workers) -> None:
        self.record, self.i, self.drop, self.workers = record, i, drop, workers
        self.x, self.loss = record.outcome.x, record.outcome.loss
        self.found: dict[float, tuple[Vector, Any]] = {self.x[i]: (self.x, self.loss)}
        self.unsettled: set[float] = set()

    def _watch(self, *_: Any) -> None:
        self.workers.raise_if_stopped()

    def height(self, value: float, start: Vector) -> float:
        """The root of the loss over its minimum, nearly linear in `value`, and 1 at the limit."""
        if value not in self.found:
            ends, others = [], np.arange(len(start)) != self.i
            for x in (start, self.x):
                run = Run(self.record.objective, np.where(others, x, value), others)
                ends.append(on_the_host(run, MOST_STEPS, watch=self._watch))
                if ends[-1].is_settled:
                    break
            else:
                self.unsettled.add(value)
            self.found[value] = min(ends, key=lambda end: end.loss)[:2]
        return np.sqrt(max(self.found[value][1] - self.loss, 0) / self.drop)

    def limit(self, side: int, error: float) -> float:
        """Where the height reaches 1 on this side."""
        x, i, pure = self.x, self.i, self.record.objective
        bound, centre = (pure.bounds.upper if side > 0 else pure.bounds.lower)[pure.free][i], x[i]
        step, height, farthest = error / 2, 0.0, _FARTHEST * error
        if has_wandered := self.record.found.flags[pure.free][i] == "wandered":
            if side * centre > 0 and np.isinf(bound):
                return bound
            # It comes back by factors, until it is of the size that it started with.
            step, error = np.inf, min(abs(centre), abs(pure.base[pure.free][i]) or 1)
            farthest = abs(centre) + _FARTHEST * error
        for _ in range(_MOST_POINTS):
            last, room = x[i], abs(bound - x[i])
            # The bound itself may be singular, so it is approached until nothing is left to see.
            if (
                room < tol.AT_BOUND * min(error, abs(bound - centre))
                or abs(bound - centre) < tol.AT_BOUND * error
                or abs(last - centre) > farthest
            ):
                return bound
            step = min(step, 0.9 * room, 0.8 * max(abs(last), error) if has_wandered else np.inf)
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

        share = tol.PROFILE_END ** (
            0.25 if self.record.outcome.end in (End.ROUGH, End.KINKED) else 1
        )
        return cast(float, brentq(excess, inner, outer, xtol=share * abs(outer - inner)))


def profile(record: Record, entry: int, drop: float, level: float, quantity: str) -> Profile:
    """The interval of this entry in which the loss rises by less than `drop`."""
    i, name, notes = int(record.objective.free[:entry].sum()), record.found.labels[entry], []
    error = record.found.errors[entry] if record.found.errors[entry] > 0 else record.scale[i]
    # Each value starts from the last, so only the two sides can run at once.
    with Workers(2) as workers:
        walk = _Walk(record, i, drop, workers)
        ends = list(workers.in_order(lambda side: walk.limit(side, error), (-1, 1)))
    values = np.array(sorted(value for value, end in walk.found.items() if np.isfinite(end[1])))
    losses = np.array([walk.found[value][1] for value in values])
    lower, upper = map(float, record.corrected(np.array(ends), entry))
    if record.allowance is not None:
        notes.append("The interval allows for the many unknowns, and the curve does not.")
    if record.outcome.end == End.ROUGH:
        notes.append("The likelihood is random, so the ends are too. Try other keys.")
    elif losses.min() < walk.loss - 100 * tol.CONVERGED():
        notes.append(
            f"The likelihood is higher at {name} = {values[losses.argmin()]:.6g} than at the "
            "estimate, so this interval is too wide. Fit again from there."
        )
    if walk.unsettled & set(values):
        notes.append("Some of the searches did not converge, so the interval may be too narrow.")
    if np.isnan([lower, upper]).any():
        notes.append("The model fails, or the search does, before the data sets a limit.")
    cutoff = -float(walk.loss + drop)
    return Profile(name, values, -losses, lower, upper, level, tuple(notes), cutoff, quantity)
