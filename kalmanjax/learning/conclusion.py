"""Turn the end of a search into a `Fit`, with every doubt put into words."""

from collections.abc import Sequence

import numpy as np

from .. import tolerances as tol
from ..model import Data
from .estimates import Estimates, Verdict
from .optimise.host import HostObjective
from .optimise.minimise import MOST_ENTRIES_FOR_HESSIAN
from .optimise.search import Descent, Outcome
from .printing import inseparable, listed
from .result import Fit
from .uncertainty.record import Record
from .unknowns import Matrix

INTERRUPTED = "The search was interrupted. These are the best values so far."
_VERDICTS = {
    "unfinished": "The optimiser used all its steps{gain}. Raise max_steps, or fit again from "
    "fit.model.",
    "stalled": "The search stalled short of a maximum{gain}. The likelihood may be unbounded (a "
    "variance falls to 0 where the model fits exactly), kinked or imprecise, or the filter may "
    "fail just beyond. Try other starts, bounds, or float64.",
    "saddle": "The search ended at a saddle point, not a maximum. Try other starts.",
    "wandered": "The fit wandered off: the likelihood only levels off as {names} runs away, so "
    "there is no finite estimate. Give it bounds or a prior, fix it, or try other starts.",
    "rough": "This method's likelihood is random and not known to be smooth, so the maximum is "
    "approximate and has no standard errors. Repeat with other keys to see the scatter, or use "
    "more samples.",
    "interrupted": INTERRUPTED,
}


def best_of(outcomes: Sequence[Outcome]) -> Outcome:
    """The lowest end. Of those that are as good, the first that has converged."""
    least = min(outcome.point.loss for outcome in outcomes)
    good = [outcome for outcome in outcomes if outcome.point.loss <= least + 10 * tol.CONVERGED()]
    return min(good, key=lambda outcome: outcome.verdict != "converged")


def conclude(
    objective: HostObjective, series: Sequence[Data], descend: Descent, outcomes: Sequence[Outcome]
) -> Fit:
    outcome, pure, unknowns = best_of(outcomes), objective.pure, objective.pure.unknowns
    x = objective.whole(outcome.point.x)
    free = np.flatnonzero(objective.free)
    labels = pure.all_names
    flags, notes = np.where(objective.free, "", "fixed").astype(object), []
    if outcome.verdict != "converged":
        gain = f", with about {outcome.gain:.2g} still to gain" if outcome.gain > 0 else ""
        away = labels[free[list(outcome.runaways)]].tolist()
        notes.append(_VERDICTS[outcome.verdict].format(gain=gain, names=away and listed(away)))
        flags[free[list(outcome.runaways)]] = "wandered"
    covariance: Matrix | None = None
    record = None
    if outcome.verdict == "converged" and (local := outcome.local) is not None:
        covariance = np.zeros((len(x), len(x)))
        covariance[np.ix_(free, free)] = local.covariance()
        correlation, scale = unknowns.is_correlation(), np.ones(len(x))
        scale[free] = local.scale
        record = Record(pure, tuple(series), descend, x, outcome.point.loss, scale)
        for i in free[local.pinned]:
            sides = pure.bounds.lower[i], pure.bounds.upper[i]
            flags[i], bound = "at bound", min(sides, key=lambda side: abs(side - x[i]))
            what = f"{labels[i]} is at its bound, {bound:.6g}"
            if correlation[i] and bound != 0:
                what = f"{labels[i]} is a perfect correlation, so the matrix is singular"
            notes.append(f"{what}. It has no standard error; the others' take it as known.")
        for group in local.tangled():
            flags[free[group]] = "unidentified"
            notes.append(inseparable(labels[free[group]].tolist()))
    elif outcome.verdict == "converged":
        notes.append(
            "There are no standard errors for a fit with a network, or with more than "
            f"{MOST_ENTRIES_FOR_HESSIAN} unknowns."
        )
    ends = sorted(o.point.loss for o in outcomes)
    if ends[-1] - ends[0] > tol.SAME_MAXIMUM:
        same = sum(end - ends[0] <= tol.SAME_MAXIMUM for end in ends)
        notes.append(f"{same} of {len(ends)} starts reached this maximum; the others ended lower.")
    ridges = 0 if outcome.local is None else int(outcome.local.ridge.sum())
    scores = pure.scores(x, outcome.point.loss, len(free) - ridges)
    inflation = scores.pop("inflation", 1.0)
    if covariance is not None:
        slope, trusted = unknowns.slope(x, objective.free), flags == ""
        spread = inflation * slope @ covariance @ slope.T
        covariance = np.where(np.outer(trusted, trusted), (spread + spread.T) / 2, np.nan)
    scale, notes = scores.pop("noise_scale", None), (*notes, *scores.pop("notes", ()))
    found = Estimates(
        pure.given, unknowns, unknowns.entries(x), covariance, flags, pure.labels, scale
    )
    verdict = Verdict(outcome.verdict == "converged", notes, pure.observations, **scores)
    return Fit(found, verdict, record)
