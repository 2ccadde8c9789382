"""Allow for many unknowns on few rows, which soak up noise and so bias its estimate low.

An innovation's leverage `h` is the share of its variance that the fit takes away. The likelihood
takes no account of that, and the restricted likelihood does: its maximum lies further on by

    F^-1 sum(h dlog(s))

to first order. For a regression this turns `RSS / n` into `RSS / (n - p)`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .. import tolerances as tol
from .objective import Objective
from .optimise.problem import column_norms
from .sensitivity import innovation_slopes
from .unknowns import Mask, Matrix, Vector

Rows = Float[np.ndarray, "innovations size"]

# Unknowns are many past this share of the measurements; or past a handful, if they bias the noise
# by this many standard errors. Other fits keep the plain results that are commonly published.
_SHARE, _HANDFUL, _BIAS = 1 / 5, 8, 0.5
_MOST_ENTRIES = 2**25


class Allowance(NamedTuple):
    """For each entry: the centre of its interval, and the factor on its standard error."""

    centre: Vector
    widening: Vector
    fitted: float  # The number of measurements that the fit has used up.


def are_many(unknowns: float, observations: int) -> bool:
    return unknowns > min(_SHARE * observations, max(_HANDFUL, _BIAS * np.sqrt(2 * observations)))


class Linearised(NamedTuple):
    """The whitened innovations at `used`, and the rows of the Fisher information for each."""

    used: np.ndarray
    innovations: Vector
    mean: Rows
    spread: Rows

    @classmethod
    def at(cls, pure: Objective, x: Vector, moving: Mask) -> "Linearised":
        values, slopes, used, *_ = pure.sensitivities(x)

        def rows(own: np.ndarray) -> Rows:
            own = np.nan_to_num(own, posinf=0, neginf=0).reshape(len(own), -1, own.shape[-1])
            return pure.spread(own)[used.ravel()][:, moving[pure.free]]

        parts = innovation_slopes(values, slopes), 2**0.5 * slopes.log_std
        return cls(used, values.innovation[used], *map(rows, parts))

    def inverse_root(self, kept: Vector | float = 1.0) -> Matrix:
        """`W`, with `W W^T = F^-1`. Each innovation tells the share `kept` of its variance."""
        rows = np.vstack([self.mean, self.spread * np.sqrt(np.reshape(kept, (-1, 1)))])
        lengths = np.where(rows.any(axis=0), column_norms(rows), 1)
        _, values, directions = np.linalg.svd(np.linalg.qr(rows / lengths, "r"), False)
        counts = values > tol.HALF_DIGITS()
        return (directions[counts] / values[counts, None] / lengths).T


def can_allow(pure: Objective, moving: Mask) -> bool:
    """Whether the unknowns may be many, and the slopes of all the rows can be held."""
    is_small = pure.data.y.size * len(pure.start) <= _MOST_ENTRIES and pure.has_hessian
    is_whole = pure.rows_differentiated == pure.data.y.shape[-2]
    return are_many(moving.sum(), pure.observations) and is_small and is_whole


def unbiased(pure: Objective, x: Vector, moving: Mask) -> tuple[Vector, float, Matrix] | None:
    """`x` with its noise corrected, the sum of the leverages, and `inverse_root`, if it matters."""
    local = Linearised.at(pure, x, moving)
    root = local.inverse_root()
    leverage = np.sum((local.mean @ root) ** 2, axis=1)
    if not are_many(leverage.sum(), pure.observations):
        return None
    lengths = column_norms(np.vstack([local.mean, local.spread]))
    shares = (local.spread / np.where(lengths > 0, lengths, 1)) ** 2
    # A family's mean sets its variance too, without being a level of noise.
    is_noise = shares.sum(axis=0) > (0.5 if pure.given[0].family is None else 0.99)
    is_noise |= pure.unknowns.is_variance()[moving] & (lengths > 0)
    is_noise &= ~pure.unknowns.is_correlation()[moving]
    taken = leverage @ shares / np.where(is_noise, shares.sum(axis=0), 1)
    shift = root @ (root.T @ (leverage @ local.spread)) / 2**0.5
    moved = x.copy()
    moved[moving] += np.where(is_noise, shift / np.maximum(1 - taken, 0.01), 0)
    return (
        np.clip(moved, (x + pure.bounds.lower) / 2, (x + pure.bounds.upper) / 2),
        sum(leverage),
        root,
    )


def allowance(pure: Objective, x: Vector, moving: Mask) -> Allowance | None:
    """The correction of a fit that ended at `x`, or None where it is too small to matter."""
    if not can_allow(pure, moving) or (found := unbiased(pure, x, moving)) is None:
        return None
    moved, fitted, before = found
    if np.array_equal(moved, x) or pure.observations - fitted < 0.5:
        return None
    local = Linearised.at(pure, moved, moving)
    after = local.inverse_root(
        np.maximum(1 - np.sum((local.mean @ local.inverse_root()) ** 2, 1), 0)
    )
    old, new = (
        column_norms((pure.unknowns.slope(at, moving)[:, moving] @ root).T)
        for at, root in ((x, before), (moved, after))
    )
    widening = np.where(old > 0, new / np.where(old > 0, old, 1), 1)
    return Allowance(pure.unknowns.entries(moved), widening, float(fitted))
