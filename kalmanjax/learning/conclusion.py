"""Turn the end of a search into a `Fit`, with every doubt put into words."""

from collections.abc import Sequence

import jax
import numpy as np

from .. import tolerances as tol
from ..model import Data
from ..model.system.rounding import check_rounding
from .estimates import Estimates, Hidden, Verdict, reached_the_best
from .objective import Objective
from .optimise.curvature import tangled_groups
from .optimise.search import MOST_ENTRIES_FOR_HESSIAN, End, Local, Outcome, is_converged
from .printing import inseparable, listed
from .rejections import rejections
from .result import Fit
from .series import fingerprint
from .uncertainty.record import Record
from .unknowns import Matrix, Vector

_NO_ERRORS = "Until then there are no standard errors or intervals."
_ENDS = {
    End.UNFINISHED: "The optimiser used all its steps{gain}. Raise max_steps, or fit again from "
    f"fit.model. {_NO_ERRORS}",
    End.STALLED: "The search stalled short of a maximum{gain}. The likelihood may be unbounded (a "
    "variance falls to 0 where the model fits exactly), kinked or imprecise, or the filter may "
    f"fail just beyond. Try other starts, bounds, or float64. {_NO_ERRORS}",
    End.SADDLE: "The search ended at a saddle point, not a maximum. Try other starts. "
    + _NO_ERRORS,
    End.ROUGH: "This method's likelihood is random and not known to be smooth, so the maximum is "
    "approximate and has no standard errors: fit.profile and fit.bootstrap give intervals. Repeat "
    "with other keys to see the scatter, or use more samples.",
    End.KINKED: "The search ended at a kink or a step of the likelihood{gain} were it smooth. "
    "A random lag makes one wherever it meets a subject's sample. So the estimates are "
    "approximate, and their standard errors are from the Fisher information: fit.bootstrap checks "
    "them.",
    End.INTERRUPTED: "The search was interrupted. These are the best values so far, with no "
    "standard errors.",
}
_WANDERED = (
    "{names} wandered off: the likelihood only levels off that way, so there is no finite estimate "
    "and no standard error. fit.profile gives a limit on the other side. To get an estimate, give "
    "bounds or a prior, or try other starts."
)


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    """The lowest end. Of those that are as good, the first that has converged."""
    least = min(outcome.loss for outcome in outcomes)
    good = [outcome for outcome in outcomes if outcome.loss <= least + 10 * tol.CONVERGED()]
    return min(good, key=lambda outcome: int(outcome.end) != End.CONVERGED)


def _flagged(pure: Objective, x: Vector, local: Local, flags: np.ndarray) -> list[str]:
    """Set the flags of the entries that have no standard error, and say why."""
    notes, free = [], np.flatnonzero(pure.free)
    for i in free[local.pinned]:
        sides = pure.bounds.lower[i], pure.bounds.upper[i]
        flags[i], bound = "at bound", min(sides, key=lambda side: abs(side - x[i]))
        what = f"{pure.all_names[i]} is at its bound, {bound:.6g}"
        if bound != 0 and pure.unknowns.is_correlation()[i]:
            what = f"{pure.all_names[i]} is a perfect correlation, so the matrix is singular"
        notes.append(f"{what}. It has no standard error; the others' take it as known.")
    if local.ridges.any():
        stays = ~local.wandered
        for group in tangled_groups(local.ridges * np.outer(stays, stays), tol.ON_RIDGE()):
            flags[free[group]] = "unidentified"
            notes.append(inseparable(pure.all_names[free[group]].tolist()))
    return notes


def _spread(
    pure: Objective, x: Vector, local: Local, flags: np.ndarray, inflation: float
) -> tuple[Matrix, Hidden | None]:
    """The covariance of the entries that have one, and what can be said of the others."""
    slope, trusted = pure.unknowns.slope(x, pure.free)[:, pure.free], flags == ""
    whole = inflation * slope @ local.covariance @ slope.T
    whole, hidden = (whole + whole.T) / 2, None
    if np.any(flags == "unidentified"):
        values, vectors = np.linalg.eigh(local.ridges)
        hidden = Hidden(whole, slope @ (local.scale[:, None] * vectors[:, values > 0.1]))
    return np.where(trusted[:, None] & trusted[None], whole, np.nan), hidden


def conclude(pure: Objective, series: Sequence[Data], outcomes: Sequence[Outcome]) -> Fit:
    """The fit at the best of the ends that each start has led to."""
    outcome = pure.reported(best_of(outcomes))
    unknowns, free = pure.unknowns, np.flatnonzero(pure.free)
    x, end, local = pure.whole(outcome.x), End(int(outcome.end)), outcome.local
    flags, notes = np.where(pure.free, "", "fixed").astype(object), []
    if end != End.CONVERGED:
        gain = f", with about {outcome.gain:.2g} still to gain" if outcome.gain > 0 else ""
        notes.append(_ENDS[end].format(gain=gain))
    if local is None and end == End.CONVERGED:
        notes.append(
            "There are no standard errors for a fit with a network, or with more than "
            f"{MOST_ENTRIES_FOR_HESSIAN} unknowns."
        )
    has_errors = end in (End.CONVERGED, End.KINKED)
    if local is not None and has_errors:
        notes += _flagged(pure, x, local, flags)
    if local is not None and end != End.UNFINISHED and local.wandered.any():
        flags[free[local.wandered]] = "wandered"
        notes.append(_WANDERED.format(names=listed(pure.all_names[flags == "wandered"].tolist())))
    starts = tuple(sorted((-float(o.loss) for o in outcomes), reverse=True))
    if (same := reached_the_best(np.array(starts)).sum()) < len(starts):
        failed = f", or could not run ({starts.count(-np.inf)})" if starts[-1] == -np.inf else ""
        notes.append(
            f"{same} of {len(starts)} starts reached this maximum; the others ended lower{failed}."
        )
    ridges = 0 if local is None else round(float(np.trace(local.ridges)))
    scores = pure.scores(x, float(outcome.loss), len(free) - ridges)
    inflation, rise = scores.pop("inflation", 1.0), scores.pop("rise", None)
    covariance = hidden = None
    if local is not None and has_errors:
        covariance, hidden = _spread(pure, x, local, flags, inflation)
    doubts, is_tracking = rejections(pure, series, x)
    scale, notes = scores.pop("noise_scale", None), (*doubts, *notes, *scores.pop("notes", ()))
    parts = pure.given, unknowns, unknowns.entries(x), covariance, flags, pure.labels or (), scale
    effects, seen = scores.pop("effects", None), (pure.observations, tuple(series))
    found = Estimates(*parts, fingerprint(series), hidden, effects, *seen)
    if pure.given[0].R is not None and not jax.enable_x64.value:
        check_rounding(found.at(found.entries, 0)[0], series[0])  # The noise may now be smaller.
    converged = bool(is_converged(outcome, unknowns.is_own()[free]) and is_tracking)
    verdict = Verdict(converged, notes, pure.observations, **scores, starts=starts)
    return Fit(found, verdict, Record(pure, found, outcome, rise))
