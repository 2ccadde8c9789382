"""Which parameters a record can determine, judged from the sensitivities of its outputs."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .. import tolerances as tol
from ..inference.arguments import check_model
from ..model import Data, Model
from ..model.leaves import as_count
from .choosing import choose_unknowns
from .optimise.curvature import tangled_groups
from .printing import Printable, inseparable, table, text
from .residuals import Residuals
from .sensitivity import by_series
from .series import checked_series, refuse_traced
from .unknowns import Matrix, Vector

Jacobian = Float[np.ndarray, "observations size"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Identifiability(Printable):
    """What the outputs' sensitivities say of the parameters, near the model's values.

    Attributes:
        names: A name for each parameter, or each entry of one.
        sensitivities: `d y / d ln(parameter)` over the noise's standard deviation, with a row for
            each observed value, by series, time and output. A parameter whose value is zero has
            no logarithm, and its column is scaled to the length of the longest.
        singular_values: Those of `sensitivities`, largest first.
        rank: How many of them count.
        correlation: The correlations that the estimates would have, were all fitted.
        subset: The parameters to fit, the most informative first.
        fixed: The others, to hold at known values.
        unidentified: The groups of parameters that can move together and leave the outputs alone.
        stderr: The standard error of each name in `subset`, with the others fixed.
    """

    names: tuple[str, ...]
    sensitivities: Float[np.ndarray, "observations size"]
    singular_values: Vector
    rank: int
    correlation: Matrix
    subset: tuple[str, ...]
    fixed: tuple[str, ...]
    unidentified: tuple[tuple[str, ...], ...]
    stderr: dict[str, float]

    def summary(self) -> str:
        """A table of the parameters, with advice."""
        rows = [("", "sensitivity", "std. error", "")]
        for name, size in zip(self.names, np.linalg.norm(self.sensitivities, axis=0), strict=True):
            error = f"{self.stderr[name]:.3g}" if name in self.subset else "-"
            rows.append((name, f"{size:.3g}", error, "fit" if name in self.subset else "fix"))
        singular = "  ".join(f"{x:.3g}" for x in self.singular_values)
        notes = [inseparable(group) for group in self.unidentified]
        head = f"The data can determine {len(self.subset)} of {len(self.names)} parameters."
        return text(
            [head, f"singular values {singular}", "", *table(rows), *[""][: len(notes)], *notes]
        )


def _decomposed(matrix: Jacobian) -> tuple[Vector, Matrix]:
    """A singular value and a row of V' for each column, however few the rows."""
    size = matrix.shape[1]
    return np.linalg.svd(np.vstack([matrix, np.zeros((size, size))]), full_matrices=False)[1:]


def _errors_and_correlation(matrix: Jacobian) -> tuple[Vector, Matrix]:
    """From the inverse of J'J, which is not formed. Along a ridge correlations are perfect."""
    lengths = np.linalg.norm(matrix, axis=0)
    singular, directions = _decomposed(matrix / np.where(lengths > 0, lengths, 1))
    root = directions.T / np.maximum(singular, tol.HALF_DIGITS())
    std = np.linalg.norm(root, axis=1)
    with np.errstate(divide="ignore"):
        return std / lengths, (root / std[:, None]) @ (root / std[:, None]).T


def _subset(matrix: Jacobian, leading: Matrix, max_correlation: float) -> list[int]:
    chosen = scipy.linalg.qr(leading, mode="r", pivoting=True)[-1][: len(leading)].tolist()
    while len(chosen) > 1 and max_correlation < 1:
        correlation = np.abs(np.triu(_errors_and_correlation(matrix[:, chosen])[1], 1))
        if correlation.max() <= max_correlation:
            break
        pair = [chosen[i] for i in np.unravel_index(correlation.argmax(), correlation.shape)]
        chosen.remove(min(pair, key=lambda i: float(np.linalg.norm(matrix[:, i]))))
    return chosen


def identifiability(
    model: Model,
    data: Data | Sequence[Data],
    *,
    free: Sequence[str] | None = None,
    per_series: Sequence[str] | None = None,
    tolerance: float = 1e-4,
    rank: int | None = None,
    max_correlation: float = 1.0,
) -> Identifiability:
    """Find the parameters that the data can determine, by SVD and pivoted QR.

    The model runs without process noise from the prior's mean, at its own parameter values. Of
    the data only the times, the inputs and the places of missing values matter, so an experiment
    can be judged before it is made.

    Args:
        model: The system.
        data: One series, or a list of them.
        free: The parameters to examine; all by default.
        per_series: Those that each series has for itself.
        tolerance: A singular value counts if it exceeds this share of the largest.
        rank: Count only so many singular values.
        max_correlation: While two parameters of the subset are correlated beyond this, such as
            0.95, fix the less sensitive one.
    """
    check_model(model)
    series = checked_series(data, model)
    refuse_traced((model, series), "identifiability")
    if not (0 <= tolerance < 1 and 0 < max_correlation <= 1):
        raise ValueError(
            f"tolerance and max_correlation must lie between 0 and 1, but got {tolerance} and "
            f"{max_correlation}"
        )
    unknowns = choose_unknowns(model, None, series, free, per_series, noise=False)
    pure = Residuals.of(model, None, data, None, unknowns)
    x, names = pure.base, pure.all_names
    found = pure.sensitivities(x)
    own = by_series(found.slopes.other)
    if not (np.all(np.isfinite(own)) and np.all(np.isfinite(found.total))):
        pure.explain_failure(x, series)
        bad = names[pure.spread(1.0 * ~np.isfinite(own)).any(axis=0)].tolist()
        raise ValueError(f"the outputs' derivative by {bad} is not finite at the model's values")
    slopes = pure.spread(own)[found.used.ravel()]
    lengths = np.linalg.norm(slopes, axis=0)
    unit_columns = slopes / np.where(lengths > 0, lengths, 1)
    matrix = np.where(x == 0, unit_columns * (np.max(lengths * np.abs(x)) or 1), slopes * x)
    singular, directions = _decomposed(matrix)
    counted = int(np.sum(singular > tolerance * singular[0]))
    if rank is not None:
        counted = as_count(rank, "rank")
        if counted > (most := int(np.sum(singular > tol.SENSITIVITY_ROUNDING() * singular[0]))):
            raise ValueError(f"rank is {rank}, but the sensitivities have only rank {most}")
    chosen = _subset(matrix, directions[:counted], max_correlation) if counted else []
    errors = _errors_and_correlation(slopes[:, chosen])[0] if chosen else []
    # Whether parameters can be told apart does not depend on how large each is.
    even, ridges = _decomposed(unit_columns)
    ridges = ridges[even <= min(tolerance, tol.HIDDEN) * even[0]]
    groups = tangled_groups(ridges.T @ ridges, tol.HIDDEN**0.5)
    return Identifiability(
        names=tuple(names),
        sensitivities=matrix,
        singular_values=singular,
        rank=counted,
        correlation=_errors_and_correlation(slopes)[1],
        subset=tuple(names[chosen]),
        fixed=tuple(np.delete(names, chosen)),
        unidentified=tuple(tuple(names[group]) for group in groups),
        stderr=dict(zip(names[chosen], map(float, errors), strict=True)),
    )
