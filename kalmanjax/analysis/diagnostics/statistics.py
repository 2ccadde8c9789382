"""Statistical tests of whitened innovations, which a right model makes independent and N(0, 1).

Each takes a table with NaN where nothing was observed, and gives a `Finding`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special, stats

Table = Float[np.ndarray, "rows m"]

_FEWEST_VALUES = 8
_MOST_LAGS = 10
_MOST_VALUES_FOR_SHAPIRO = 5000


class Finding(NamedTuple):
    """The strongest evidence against the model."""

    p_value: float  # Allows for the number of columns, or rows, that were looked at.
    where: int  # The column, or row, with that evidence.
    size: float  # The statistic there.


def chance_of_any(p_value: float, tries: int) -> float:
    """The chance that at least one of `tries` independent tests is this extreme."""
    return float(-np.expm1(tries * np.log1p(-p_value))) if p_value < 1 else 1.0


def _worst_column(
    table: Table, test: Callable[[np.ndarray], tuple[float, float]]
) -> Finding | None:
    results = {}
    for column, values in enumerate(table.T):
        values = values[~np.isnan(values)]
        if len(values) >= _FEWEST_VALUES and np.ptp(values) > 0:
            results[column] = test(values)
    if not results:
        return None
    worst = min(results, key=lambda column: (results[column][0], -abs(results[column][1])))
    return Finding(chance_of_any(results[worst][0], len(results)), worst, results[worst][1])


def bias(white: Table) -> Finding | None:
    """Student's test that the mean is zero. The size is the mean."""
    return _worst_column(white, lambda e: (stats.ttest_1samp(e, 0)[1], np.mean(e)))  # pyright: ignore


def spread(white: Table) -> Finding | None:
    """The two-sided chi-squared test of the mean square, which is the size."""

    def test(e: np.ndarray) -> tuple[float, float]:
        total = np.sum(e**2)
        return 2 * min(special.chdtr(len(e), total), special.chdtrc(len(e), total)), total / len(e)

    return _worst_column(white, test)


def autocorrelation(values: Float[np.ndarray, " rows"], lags: int) -> Float[np.ndarray, " lags"]:
    """The correlation of a series with itself, 1 to `lags` entries later."""
    e = values - values.mean()
    return np.array([e[:-lag] @ e[lag:] for lag in range(1, lags + 1)]) / (e @ e)


def whiteness(white: Table) -> Finding | None:
    """Ljung and Box's test. The size is the largest autocorrelation."""

    def test(e: np.ndarray) -> tuple[float, float]:
        n = len(e)
        # With more lags than this, the chi-squared law understates the tail of a short series.
        correlations = autocorrelation(e, int(np.clip(n // 20, 1, _MOST_LAGS)))
        lags = np.arange(1, len(correlations) + 1)
        statistic = n * (n + 2) * np.sum(correlations**2 / (n - lags))
        return float(stats.chi2.sf(statistic, len(lags))), max(correlations, key=abs)

    return _worst_column(white, test)


def normality(white: Table) -> Finding | None:
    """Shapiro and Wilk's test, or D'Agostino's for a long series. The size is the kurtosis."""

    def test(e: np.ndarray) -> tuple[float, float]:
        run = stats.shapiro if len(e) <= _MOST_VALUES_FOR_SHAPIRO else stats.normaltest
        return float(run(e)[1]), float(stats.kurtosis(e, fisher=False))  # pyright: ignore

    return _worst_column(white, test)


def row_p_values(white: Table) -> Float[np.ndarray, " rows"]:
    """The chance of a row's NIS or more; NaN for an empty row."""
    counts = np.sum(~np.isnan(white), axis=1)
    return np.where(counts > 0, stats.chi2.sf(np.nansum(white**2, axis=1), counts.clip(1)), np.nan)


def outliers(white: Table) -> Finding | None:
    """The least likely row. The size is its largest entry."""
    p_values = row_p_values(white)
    if np.all(np.isnan(p_values)):
        return None
    sizes = np.where(np.isnan(white), 0, np.abs(white)).max(axis=1)
    row = int(np.lexsort((-sizes, p_values))[0])
    return Finding(chance_of_any(p_values[row], int(np.sum(~np.isnan(p_values)))), row, sizes[row])


def input_effect(white: Table, inputs: Float[np.ndarray, "rows k"]) -> Finding | None:
    """The correlation with each input, in the same row and the one before. `where` is the input."""
    results = []
    for which, u in enumerate(inputs.T):
        for regressor in (u, np.r_[u[0], u[:-1]]):
            for e in white.T:
                seen = ~np.isnan(e)
                if seen.sum() >= _FEWEST_VALUES and np.ptp(regressor[seen]) * np.ptp(e[seen]) > 0:
                    size, p_value = np.array(stats.pearsonr(regressor[seen], e[seen]), float)
                    results.append(Finding(p_value, which, size))
    if not results:
        return None
    return min(results)._replace(p_value=chance_of_any(min(results).p_value, len(results)))
