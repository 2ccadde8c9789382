"""The innovations, as the diagnostics see them."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from ..analysis.diagnostics import Diagnostics
from ..analysis.diagnostics.probes import whitened
from ..analysis.diagnostics.statistics import autocorrelation
from ..inference.estimate import Estimate
from .canvas import COLOURS, INK, Names, Panels, chosen, label, legend, panels
from .layers import dot_size, mark_time, one_series, time_axis

_MOST_LAGS = 20


def innovations(
    result: Diagnostics | Estimate, *, names: Names = None, level: float = 0.95, ax: Panels = None
) -> Figure:
    """Three panels for each output: its standardised innovations over time, their
    autocorrelation, and their quantiles against a Gaussian's.

    Under a right model, a share `level` of the dots and bars lies between the dashed lines. A
    single `ax` gets the first panel alone.
    """
    estimate = result.estimate if isinstance(result, Diagnostics) else result
    t, time = time_axis(one_series(estimate))
    white = result.standardised if isinstance(result, Diagnostics) else np.asarray(whitened(result))
    columns = chosen(names, estimate._output_space.tangent_names)
    figure, axes = panels(ax, 3 * len(columns), columns=3, share=False)
    bound = float(stats.norm.ppf((1 + level) / 2))
    dashed = {"color": INK, "linestyle": "--", "lw": 0.8}
    entries = {}
    for position, column in enumerate(columns):
        over_time, by_lag, quantiles = axes[3 * position : 3 * position + 3]
        colour, values = COLOURS[position % len(COLOURS)], white[:, column]
        (dots,) = over_time.plot(t, values, "o", color=colour, ms=dot_size(len(t)), mew=0)
        for side in (-bound, bound):
            over_time.axhline(side, **dashed)
        alone = over_time is by_lag
        name = (
            "innovation"
            if alone and len(columns) > 1
            else estimate._output_space.tangent_names[column]
        )
        label(over_time, y=f"{name}, error / sd")
        mark_time(over_time, t, time)
        if alone and len(columns) > 1:
            entries[estimate._output_space.tangent_names[column]] = dots
            legend(over_time, entries)
        values = values[np.isfinite(values)]
        if alone or len(values) < 4 or np.ptp(values) == 0:
            continue
        correlations = autocorrelation(values, min(_MOST_LAGS, len(values) // 2))
        by_lag.bar(np.arange(1, len(correlations) + 1), correlations, color=colour)
        by_lag.xaxis.set_major_locator(MaxNLocator(integer=True))
        for side in (-bound, bound):
            by_lag.axhline(side / np.sqrt(len(values)), **dashed)
        label(by_lag, "lag", "autocorrelation")
        expected = stats.norm.ppf((np.arange(len(values)) + 0.5) / len(values))
        quantiles.plot(expected, np.sort(values), "o", color=colour, ms=2)
        quantiles.axline((0, 0), slope=1, **dashed)
        label(quantiles, "Gaussian quantile", "error / sd")
    return figure
