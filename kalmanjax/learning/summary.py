"""The tables in a fit's summary."""

import numpy as np

from .estimates import Estimates
from .printing import table

# With more series than this, only the first few show their own values.
_MOST_SERIES, _FEW_SERIES = 6, 3


def tables(found: Estimates) -> list[str]:
    """The shared values, then some of the series' own, and any variation between subjects."""
    shared, own, count = [], [], len(found.series)
    shown = count if count <= _MOST_SERIES else _FEW_SERIES
    for block, span in found.unknowns.spans():
        rows = own if block.copies else shared
        if block.is_network:
            rows.append((block.name, f"{span.stop - span.start} weights", "-", ""))
            continue
        end = span.start + shown * block.width if block.copies else span.stop
        for i, error in enumerate(found.errors[span.start : end], span.start):
            error = format(float(f"{error:.3g}"), "g") if np.isfinite(error) else "-"
            rows.append((found.labels[i], f"{found.entries[i]:.6g}", error, found.flags[i]))
    lines = table([("", "estimate", "std. error", ""), *shared, *own])
    if own and shown < count:
        lines.append(f"and those of {count - shown} more series: to_dataframe() has them all")
    return lines if found.effects is None else [*lines, "", *_variation(found)]


def _variation(found: Estimates) -> list[str]:
    """For a log-normal parameter, the coefficient of variation is `sqrt(exp(variance) - 1)`."""
    mixed, between, shrinkage = found.given[1], found.between, found.shrinkage
    bounds, std = mixed.bounds(found.given[0], np), np.sqrt(np.diagonal(between))
    correlations = between / np.where(np.outer(std, std) > 0, np.outer(std, std), np.inf)
    rows = [("between series", "std", "CV", "shrinkage", "")]
    for i, name in enumerate(mixed.names):
        is_logged = bounds.lower[i] == 0 and np.isinf(bounds.upper[i])
        cv = f"{100 * np.sqrt(np.expm1(min(std[i] ** 2, 700))):.3g}%" if is_logged else "-"
        pairs = [f"{x:.2f} with {mixed.names[j]}" for j, x in enumerate(correlations[i, :i]) if x]
        remark = f"correlation {', '.join(pairs)}" if pairs else ""
        rows.append(
            (name, f"{std[i]:.4g}", cv, f"{round(100 * np.nan_to_num(shrinkage[name]))}%", remark)
        )
    return table(rows)
