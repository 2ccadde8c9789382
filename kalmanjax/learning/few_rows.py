"""Allow for many unknowns on few rows, which soak up noise and so bias its estimate low.

The restricted likelihood adds `log det(F) / 2` to the loss, for the Fisher information `F` of the
unknowns that are no levels of noise (Cox and Reid, 1987). For a regression this turns `RSS / n`
into `RSS / (n - p)`. An innovation's leverage `h` is the share of its variance that they take away.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import tolerances as tol
from .objective import Objective
from .optimise.factors import triangle
from .optimise.problem import column_norms
from .optimise.scoring import bounded_step
from .sensitivity import by_series, innovation_slopes
from .unknowns import Mask, Matrix, Vector

Rows = Float[np.ndarray, "innovations size"]

# Unknowns are many past this share of the measurements; or past a handful, if they bias the noise
# by this many standard errors. Other fits keep the plain results that are commonly published.
_SHARE, _HANDFUL, _BIAS = 1 / 5, 8, 0.5
_MOST_ENTRIES, _MOST_STEPS, _MOST_DIFFERENCES = 2**25, 30, 32
_OFF_THE_BOUND = 0.01  # In standard errors.


class Allowance(NamedTuple):
    """For each entry: the centre of its interval, and the factor on its standard error."""

    centre: Vector
    widening: Vector
    fitted: float  # The number of measurements that the fit has used up.


def are_many(unknowns: float, observations: int) -> bool:
    return unknowns > min(_SHARE * observations, max(_HANDFUL, _BIAS * np.sqrt(2 * observations)))


class Linearised(NamedTuple):
    """The rows of the Fisher information for each innovation that is `used`."""

    used: np.ndarray
    mean: Rows
    spread: Rows

    @classmethod
    def at(cls, pure: Objective, x: Vector, moving: Mask) -> "Linearised":
        values, slopes, used, *_ = pure.sensitivities(x)

        def rows(own: np.ndarray) -> Rows:
            own = by_series(np.nan_to_num(own, posinf=0, neginf=0))
            return pure.spread(own)[used.ravel()][:, moving[pure.free]]

        parts = innovation_slopes(values, slopes), 2**0.5 * slopes.log_std
        return cls(used, *map(rows, parts))

    def only(self, columns: Mask) -> "Linearised":
        return self._replace(mean=self.mean[:, columns], spread=self.spread[:, columns])

    @property
    def leverage(self) -> Vector:
        if not self.mean.size:
            return np.zeros(len(self.mean))
        return np.minimum(np.sum((self.mean @ self.inverse_root()) ** 2, axis=1), 1)

    def rows(self, kept: Vector | float = 1.0) -> Rows:
        """Each innovation tells the share `kept` of its variance."""
        return np.vstack([self.mean, self.spread * np.sqrt(np.reshape(kept, (-1, 1)))])

    def inverse_root(self, kept: Vector | float = 1.0) -> Matrix:
        """`W`, with `W W^T = F^-1`."""
        rows = self.rows(kept)
        lengths = np.where(rows.any(axis=0), column_norms(rows), 1)
        _, values, directions = np.linalg.svd(np.linalg.qr(rows / lengths, "r"), False)
        counts = values > tol.HALF_DIGITS()
        return (directions[counts] / values[counts, None] / lengths).T


def can_allow(pure: Objective, moving: Mask) -> bool:
    """Whether the unknowns may be many, and the slopes of all the rows can be held."""
    is_small = pure.data.y.size * len(pure.start) <= _MOST_ENTRIES and pure.has_hessian
    is_whole = pure.rows_differentiated == pure.data.y.shape[-2]
    return are_many(moving.sum(), pure.observations) and is_small and is_whole


class Restricted(NamedTuple):
    """The maximum of the restricted likelihood."""

    x: Vector  # Only the levels of noise have moved.
    fitted: float
    moving: Mask  # A variance may have left its bound.
    inverse_root: Matrix


def _is_noise(pure: Objective, local: Linearised, moving: Mask) -> Mask:
    lengths = column_norms(np.vstack([local.mean, local.spread]))
    shares = column_norms(local.spread / np.where(lengths > 0, lengths, 1)) ** 2
    # A family's mean sets its variance too, without being a level of noise.
    is_noise = shares > (0.5 if pure.given[0].family is None else 0.99)
    return is_noise | (pure.unknowns.each(lambda b: b.is_variance)[moving] & (lengths > 0))


def _scored(
    pure: Objective, x: Vector, moving: Mask, is_noise: Mask, local: Linearised
) -> tuple[Vector, float]:
    """A step of Fisher scoring on the restricted likelihood, and the gain that it promises."""
    leverage = (others := local.only(~is_noise)).leverage
    whiten, rows = others.inverse_root(), local.rows(1 - leverage)
    scale = 1 / np.where(rows.any(axis=0), column_norms(rows), 1)
    # This is the whole slope of the added term, unless the noise also changes the filter's gain.
    slope, places = (
        np.where(is_noise, -(leverage @ local.spread) / 2**0.5, 0),
        np.flatnonzero(moving),
    )
    room = (pure.bounds.lower - x)[moving], (pure.bounds.upper - x)[moving]
    for i in np.flatnonzero(is_noise & ~pure.unknowns.is_own()[moving])[:_MOST_DIFFERENCES]:
        step = tol.CURVATURE_STEP() * min(scale[i], room[1][i])
        near = Linearised.at(pure, x + step * (np.arange(len(x)) == places[i]), moving)
        white = near.only(~is_noise).rows() @ whiten
        slope[i] = np.linalg.slogdet(white.T @ white)[1] / 2 / step
    slope += pure.evaluate(x[pure.free], False)[1][moving[pure.free]]
    low, high = (0.9 * side / scale for side in room)
    step, gain, _ = bounded_step(triangle(rows * scale), slope * scale, (low, high), np.inf)
    moved = x.copy()
    moved[moving] += step * scale
    return moved, gain


@np.errstate(all="ignore")
def restricted(pure: Objective, x: Vector, moving: Mask) -> Restricted | None:
    """From the maximum of the likelihood at `x`. None if the two differ too little to matter."""
    wide = moving | (pure.free & pure.unknowns.is_variance())
    is_noise = _is_noise(pure, local := Linearised.at(pure, x, wide), wide)
    fitted, best = float(local.only(~is_noise).leverage.sum()), x
    if not are_many(fitted, pure.observations) or pure.observations - fitted < 0.5:
        return None
    for _ in range(_MOST_STEPS if is_noise.any() else 0):
        moved, gain = _scored(pure, best, wide, is_noise, local)
        if not np.isfinite(gain + pure.evaluate(moved[pure.free], False)[0]):
            break
        best, local = moved, Linearised.at(pure, moved, wide)
        if gain < tol.CONVERGED():
            break
    kept, places = 1 - local.only(~is_noise).leverage, np.flatnonzero(wide)
    has_left = (best - x)[wide] * column_norms(local.rows(kept)) > _OFF_THE_BOUND
    wide[places] = counts = moving[places] | has_left
    x = x.copy()
    x[places[is_noise & counts]] = best[places[is_noise & counts]]
    return Restricted(x, fitted, wide, local.only(counts).inverse_root(kept))


def allowance(pure: Objective, x: Vector, moving: Mask) -> Allowance | None:
    """The correction of a fit that ended at `x`, or None where it is too small to matter."""
    found = restricted(pure, x, moving) if can_allow(pure, moving) else None
    if found is None or np.array_equal(found.x, x):
        return None
    before = x, moving, Linearised.at(pure, x, moving).inverse_root()
    old, new = (
        column_norms((pure.unknowns.slope(at, mask)[:, mask] @ root).T)
        for at, mask, root in (before, (found.x, found.moving, found.inverse_root))
    )
    widening = np.where(old > 0, new / np.where(old > 0, old, 1), 1)
    return Allowance(pure.unknowns.entries(found.x), widening, found.fitted)
