"""Functions of the estimates, with their uncertainty by the delta method."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ... import tolerances as tol
from ..estimates import Estimates
from ..few_rows import Allowance
from ..mixing import principal_axes
from ..printing import Printable, listed, table, text
from ..unknowns import Matrix, Vector

_MOST_SHOWN = 20


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Derived(Printable):
    """A function of a fit's estimates.

    Attributes:
        value: What the function gives for them.
        stderr: The standard error of each of its numbers. Where it is NaN, `notes` says why.
        notes: All that calls for care, in words.
    """

    value: PyTree
    stderr: PyTree
    notes: tuple[str, ...]
    # The centre of the interval, the error that sets its width, and the quantile for a level.
    _reach: tuple[PyTree, PyTree, Callable[[float], float]]

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends, each like `value`. They lie as far on either side."""
        centre, error, quantile = self._reach
        reach = jax.tree.map(lambda each: quantile(level) * each, error)
        return jax.tree.map(np.subtract, centre, reach), jax.tree.map(np.add, centre, reach)

    def summary(self) -> str:
        """A table of the numbers, with their 95% intervals and the notes."""
        names = [
            jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(i)) if i else "")
            for path, leaf in jax.tree.leaves_with_path(self.value)
            for i in np.ndindex(leaf.shape)
        ]
        columns = map(_flat, (self.value, self.stderr, *self.interval()))
        cells = [
            (x, *[f"{y:.4g}" for y in row], "") for x, *row in zip(names, *columns, strict=True)
        ]
        lines = table([("", "value", "std. error", "2.5%", "97.5%", ""), *cells[:_MOST_SHOWN]])
        more = [f"and {len(cells) - _MOST_SHOWN} more"] if len(cells) > _MOST_SHOWN else []
        return text([*lines, *more, *self.notes])


def _flat(tree: PyTree) -> Vector:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _numbers(result: Any) -> PyTree:
    try:
        numbers = jax.tree.map(
            lambda x: np.asarray(x, np.float64)[()], result, is_leaf=lambda x: isinstance(x, list)
        )
    except (TypeError, ValueError):
        numbers = None
    if not jax.tree.leaves(numbers):
        raise TypeError(f"derive's function must return numbers, but gave {result!r}")
    return numbers


def derive(
    found: Estimates,
    function: Callable[[dict[str, PyTree]], Any],
    allowance: Allowance | None,
    quantile: Callable[[float], float],
    why_no_errors: tuple[str, ...],
) -> Derived:
    value = _numbers(function(found.arranged(found.entries)))
    leaves, structure = jax.tree.flatten(value)

    def shaped(flat: Vector) -> PyTree:
        parts = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return structure.unflatten(
            x.reshape(y.shape)[()] for x, y in zip(parts, leaves, strict=True)
        )

    def at(entries: Vector) -> Vector:
        return _flat(_numbers(function(found.arranged(entries))))

    # Differences let the function use NumPy, SciPy or a whole simulation.
    def slope(x: Vector, direction: Vector) -> Vector:
        room = np.minimum(x - found.limits[0], found.limits[1] - x)[direction != 0]
        step = np.min(room / np.abs(direction[direction != 0]) / 2, initial=tol.CURVATURE_STEP())
        return (at(x + step * direction) - at(x - step * direction)) / (2 * step)

    def error(x: Vector, covariance: Matrix) -> Vector:
        squares = (slope(x, axis) ** 2 for axis in principal_axes(covariance) if axis.any())
        return np.sqrt(sum(squares, 0 * _flat(value)))

    if found.cov is None:
        nothing = shaped(np.nan * _flat(value))
        return Derived(value, nothing, why_no_errors, (value, nothing, quantile))
    x, covariance = found.entries, found.cov if found.hidden is None else found.hidden.cov
    is_gone = found.flags == "wandered"
    covariance = np.where(is_gone[:, None] | is_gone[None], 0, covariance)
    errors = error(x, covariance)
    notes = [] if np.all(np.isfinite(errors)) else ["The function is not finite at the estimates."]

    def moves_with(flag: str) -> np.ndarray:
        """Which numbers change with the entries of this flag."""
        if flag == "unidentified" and found.hidden is not None:
            slopes = [np.abs(slope(x, ridge)) for ridge in found.hidden.ridges.T]
            return np.max(slopes, axis=0) > tol.ON_RIDGE() * errors
        moves, own = np.zeros(len(errors), bool), np.flatnonzero(found.flags == flag)
        for i in own:
            lower, upper = (
                np.clip(end[i], -2 * abs(x[i]) - 1, 2 * abs(x[i]) + 1) for end in found.limits
            )
            other = lower if x[i] - lower > upper - x[i] else upper
            moved = np.where(np.arange(len(x)) == i, 0.99 * x[i] + 0.01 * other, x)
            change = np.abs(at(moved) - _flat(value))
            moves |= change > (tol.ON_RIDGE() * errors if flag == "wandered" else 0)
        return moves

    for flag, note in _WITHOUT_ERRORS.items():
        if np.any(moves := moves_with(flag)):
            notes.append(note.format(listed(found.labels[found.flags == flag].tolist())))
            errors = np.where(moves & ((flag != "at bound") | (errors == 0)), np.nan, errors)
    centre, wide = _flat(value), errors
    if allowance is not None:
        widened = covariance * np.outer(allowance.widening, allowance.widening)
        centre, wide = at(allowance.centre), 0 * errors + error(allowance.centre, widened)
    return Derived(value, shaped(errors), tuple(notes), (shaped(centre), shaped(wide), quantile))


_WITHOUT_ERRORS = {
    "at bound": "It depends on {}, at a bound and taken as known. fit.bootstrap lets it vary.",
    "unidentified": "It depends on {}, which the data leave open, so it has no standard error.",
    "wandered": "It depends on {}, which wandered off, so it has no standard error.",
}
