"""Compare fits of several models to the same data."""

import itertools
import math
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import tolerances as tol
from ..runtime.tracing import warn
from .result import Fit
from .unknowns import Unknowns, current_values

if TYPE_CHECKING:
    import pandas as pd


def compare(fits: Mapping[Any, Fit]) -> "pd.DataFrame":
    """A row for each fit by name, with `log_likelihood`, `parameters`, `aic`, `bic` and `p`.

    `p` is the likelihood-ratio test against the row above, where that one's free names are a
    subset, and NaN otherwise. It allows for an added variance, or other value, that the row above
    holds at its bound. `parameters` counts diffuse states too.

    Raises:
        ValueError: If the fits are to different data.
    """
    import pandas as pd

    if not isinstance(fits, Mapping) or not all(isinstance(x, Fit) for x in fits.values()):
        raise TypeError('compare takes a dict of fits by name, such as {"one": a, "two": b}')
    if not fits:
        raise ValueError("compare needs at least one fit")
    for (first, a), (name, b) in itertools.combinations(fits.items(), 2):
        prints = {a._found.fingerprint, b._found.fingerprint} - {None}
        if a.observations != b.observations or len(prints) > 1:
            raise ValueError(
                f"{first!r} and {name!r} are fits to different data, so their likelihoods cannot "
                "be compared: give both the same rows of y, on the same scale"
            )
    for name, fit in fits.items():
        if fit.loss not in (None, "linear"):
            raise ValueError(f"{name!r} has loss={fit.loss!r}, which maximises no likelihood")
        if not fit.converged:
            warn(f"{name!r} has not converged, so its row may be too poor: see its notes")
    kinds = {x._found.given[1].approximation for x in fits.values() if x.effects is not None}
    if len(kinds) > 1:
        warn(f"the fits use the approximations {sorted(kinds)}, which alone make them differ")
    tests = [np.nan, *itertools.starmap(_p_value, itertools.pairwise(fits.items()))]
    rows = [(x.log_likelihood, x._size, x.aic, x.bic) for x in fits.values()]
    index = pd.Index(list(fits), name="name", tupleize_cols=False)
    return pd.DataFrame(rows, index, ["log_likelihood", "parameters", "aic", "bic"]).assign(p=tests)


def _free_entries(fit: Fit) -> dict[str, set[str]]:
    """The names of the fitted numbers, under the name of their value."""
    found = fit._found
    spans = found.unknowns.spans()
    names: dict[str, set[str]] = {}
    for block, span in spans:
        # A random effect's variance is the same one in whichever group.
        name = "" if found.effects is not None and found.given[1].pairs(block.name) else block.name
        names.setdefault(name, set()).update(map(_in_order, found.labels[span][found.free[span]]))
    return {"R": {"R"}} | names if fit.noise_scale is not None else names


def _in_order(label: str) -> str:
    pair = re.fullmatch(r"cov\((\w+),(\w+)\)", label)
    return label if pair is None else f"cov({','.join(sorted(pair.groups()))})"


def _is_nested(inner: Fit, outer: Fit) -> bool:
    """One number may also have become one for each state, output or series."""
    wider = _free_entries(outer)

    def is_split(label: str, others: set[str]) -> bool:
        start = label.removesuffix("]")
        return any(x.startswith((f"{start}[", f"{start},", f"{label}@")) for x in others)

    return outer._size > inner._size and all(
        label in wider.get(name, ()) or is_split(label, wider.get(name, set()))
        for name, labels in _free_entries(inner).items()
        for label in labels
    )


def _added_at_a_bound(inner: Fit, outer: Fit) -> int:
    """How many of the added entries `inner` holds at their bound. One that it lacks is zero."""
    given = inner._roster.pooled
    values = current_values(*given)
    layout = Unknowns.of(*given, list(values), {})
    held = dict(zip(layout.labels(*given, ()), layout.entries_of(values), strict=True))
    held |= {"Q": 0.0} if inner.noise_scale is not None else {}
    fitted, found, count = {x.partition("@")[0] for x in inner.names}, outer._found, 0
    for label, *ends in zip(*(x[found.free] for x in (found.labels, *found.limits)), strict=True):
        label = label.partition("@")[0]
        name, _, index = label.removesuffix("]").partition("[")
        forms = [label, f"{name}[{index.partition(',')[0]}]", name]
        if not fitted.intersection(forms):
            forms = ["Q"] if name == "Q" and inner.noise_scale is not None else forms
            count += next((held[x] for x in forms if x in held), 0.0) in ends
    return count


def _p_value(above: tuple[Any, Fit], below: tuple[Any, Fit]) -> float:
    from scipy.special import chdtrc

    (first, inner), (name, outer) = above, below
    if not _is_nested(inner, outer):
        return np.nan
    gain = outer.log_likelihood - inner.log_likelihood
    counts = [fit._afterwards.diffuse.states for fit in (inner, outer)]
    if counts[0] != counts[1]:
        gain = outer._full_log_likelihood - inner._full_log_likelihood
    if gain < -tol.SAME_MAXIMUM:
        warn(
            f"{name!r} fits worse than {first!r} with more unknowns, so it has no p: it does not "
            "contain that model, or has missed its maximum"
        )
        return np.nan
    # Each entry at a bound stays there half of the time (Self and Liang, 1987).
    added = outer._size - inner._size
    edges = min(_added_at_a_bound(inner, outer), added)
    return sum(
        math.comb(edges, i) / 2**edges * float(chdtrc(added - i, 2 * max(gain, 0)))
        for i in range(min(edges + 1, added))
    )
