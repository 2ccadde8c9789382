"""Statistical tests of whitened innovations, which a right model makes independent and N(0, 1).

Each takes a table with NaN where nothing was observed, and gives a `Finding`. They do without
`scipy.stats`, whose import takes longer than all the rest of a diagnosis.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

Table = Float[np.ndarray, "rows m"]

_FEWEST_VALUES = 8
_MOST_LAGS = 10
_MOST_VALUES_FOR_SHAPIRO = 5000
# Royston's polynomials: for the last two weights, and for the mean and log spread of the statistic.
_END_WEIGHTS = (
    (0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633),
    (0, 0.221157, -0.147981, -2.071190, 4.434685, -2.706056),
)
_SHORT_NULL = (0.544, -0.39978, 0.025054, -6.714e-4), (1.3822, -0.77857, 0.062767, -0.0020322)
_LONG_NULL = (-1.5861, -0.31082, -0.083751, 0.0038915), (-0.4803, -0.082676, 0.0030302)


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


def _beyond(t: float, freedom: int) -> float:
    """Both tails of Student's distribution."""
    return float(2 * special.stdtr(freedom, -abs(t)))


def bias(white: Table) -> Finding | None:
    """Student's test that the mean is zero. The size is the mean."""

    def test(e: np.ndarray) -> tuple[float, float]:
        return _beyond(e.mean() * len(e) ** 0.5 / e.std(ddof=1), len(e) - 1), e.mean()

    return _worst_column(white, test)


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
        return float(special.chdtrc(len(lags), statistic)), max(correlations, key=abs)

    return _worst_column(white, test)


def shapiro_wilk(values: Float[np.ndarray, " n"]) -> float:
    """The p-value, for 6 to 5,000 values, by Royston's (1995) approximations."""
    n, polynomial = len(values), np.polynomial.polynomial.polyval
    scores = special.ndtri((np.arange(n) + 0.625) / (n + 0.25))
    ends = scores[-2:] / np.linalg.norm(scores) + polynomial(n**-0.5, np.transpose(_END_WEIGHTS))
    inner = scores[2:-2] * np.sqrt(1 - 2 * ends @ ends) / np.linalg.norm(scores[2:-2])
    centred = np.sort(values - values.mean())
    w = (np.r_[-ends[::-1], inner, ends] @ centred) ** 2 / (centred @ centred)
    if w >= 1:
        return 1.0
    misfit, size, (mean, log_std) = np.log1p(-w), np.log(n), _LONG_NULL
    if n < 12:
        misfit, size, (mean, log_std) = -np.log(0.459 * n - 2.273 - misfit), n, _SHORT_NULL
    return float(
        special.ndtr((polynomial(size, mean) - misfit) / np.exp(polynomial(size, log_std)))
    )


def normality(white: Table) -> Finding | None:
    """Shapiro and Wilk's test, or D'Agostino's for a long series. The size is the kurtosis."""

    def test(e: np.ndarray) -> tuple[float, float]:
        is_short = len(e) <= _MOST_VALUES_FOR_SHAPIRO
        p_value = shapiro_wilk(e) if is_short else scipy.stats.normaltest(e).pvalue
        return float(p_value), float(np.mean(((e - e.mean()) / e.std()) ** 4))

    return _worst_column(white, test)


def row_p_values(white: Table, correlated: bool) -> Float[np.ndarray, " rows"]:
    """The chance of a row's NIS, or of its largest if entries may be correlated. NaN if empty."""
    counts, squares = np.sum(~np.isnan(white), axis=1), np.where(np.isnan(white), 0, white**2)
    if correlated:
        p_values = np.minimum(counts * special.chdtrc(1, squares.max(axis=1)), 1)
    else:
        p_values = special.chdtrc(counts.clip(1), squares.sum(axis=1))
    return np.where(counts > 0, p_values, np.nan)


def outliers(white: Table, correlated: bool) -> Finding | None:
    """The least likely row. The size is its largest entry."""
    p_values = row_p_values(white, correlated)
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
                    size, freedom = np.corrcoef(regressor[seen], e[seen])[0, 1], seen.sum() - 2
                    p_value = float(special.betainc(freedom / 2, 0.5, 1 - size**2))
                    results.append(Finding(p_value, which, size))
    if not results:
        return None
    return min(results)._replace(p_value=chance_of_any(min(results).p_value, len(results)))
