"""The result of a fit."""

import functools
import os
import statistics
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..core import Estimator
from ..core.wrapper import checked_estimator
from ..inference.arguments import check_model, checked_key
from ..inference.estimate import Estimate
from ..model import Data, Doses, Model
from ..model.leaves import as_count, check_level, unknown_name
from .estimates import Estimates, Verdict, reached_the_best
from .population.individual import Individual
from .population.predictions import predictions
from .printing import Printable, listed, text
from .roster import Roster
from .saving import Stored, read_fit, write_fit
from .summary import tables
from .uncertainty.bootstrap import Bootstrap, bootstrap
from .uncertainty.derived import Derived, derive
from .uncertainty.forecasting import forecast
from .uncertainty.profile import Profile, profile
from .uncertainty.record import Record
from .unknowns import Matrix, Vector

if TYPE_CHECKING:
    import pandas as pd


_APPROXIMATIONS = {"foce": "FOCE", "laplace": "Laplace", "quadrature": "quadrature"}
# A pair of estimates with a higher correlation than this is pointed out.
_HIGH_CORRELATION = 0.99


def _variance_interval(variance: Vector, reach: Vector) -> tuple[Vector, Vector]:
    """Even ends in `variance ** (-1 / 3)`, in which the likelihood is symmetric (Sprott, 1973).

    That scale fails for a variance within `reach` of zero, so its stretch is capped there.
    """
    size = np.maximum(variance, reach)
    down, up = ((1 + side * reach / size / 3) ** -3 for side in (1, -1))
    return np.where(reach >= variance, 0, variance * down), variance + size * (up - 1)


class Fit(Printable):
    """Estimates, how well they are known, and whether to trust them.

    Attributes:
        converged: Whether a maximum was reached and checked. If not, `notes` says why.
        log_likelihood: Its value at the estimates, without any prior.
        log_prior: The log density of the priors there, or 0.
        observations: The number of measured values.
        sum_of_squares: For `least_squares`, that of the residuals weighted by the given `R`.
        noise_scale: For `least_squares`, the estimated factor on the given `R`.
        loss: For `least_squares`, the name of its loss.
        series: A label for each series.
        starts: The log-likelihood, with any log prior, that each start led to, the best first.
    """

    def __init__(self, found: Estimates, verdict: Verdict, afterwards: Record | Stored) -> None:
        self._found, self._verdict, self._afterwards = found, verdict, afterwards
        self.series, self.noise_scale = found.series, found.noise_scale
        self.converged, self.observations = verdict.converged, verdict.observations
        self.log_likelihood, self.log_prior = verdict.log_likelihood, verdict.log_prior
        self.sum_of_squares, self.loss = verdict.sum_of_squares, verdict.loss
        self.starts = np.array(verdict.starts)
        self._roster = Roster(found)

    @property
    def model(self) -> Model:
        """The model with the estimates. For a name in `per_series` it holds their mean."""
        return self._roster.pooled[0]

    @property
    def method(self) -> Any:
        """The filter, with its own variances tuned if they were free. None for least squares."""
        method = self._roster.pooled[1]
        return method if self._found.effects is None else method.method

    @functools.cached_property
    def models(self) -> list[Model]:
        """The model of each series, with that series' own estimates and its effects' modes."""
        return self._found.models

    @property
    def values(self) -> dict[str, PyTree]:
        """The estimates by name, in the user's units and shapes. Those per series are stacked.

        With random effects they are the typical values, and the effects' variances under names
        such as `"var(cl)"`, or `"cov(cl,v)"` for a matrix.
        """
        return self._found.arranged(self._found.entries)

    @property
    def stderr(self) -> dict[str, PyTree]:
        """Standard errors, like `values`. They are NaN where there is none to trust."""
        return self._found.arranged(self._found.errors)

    @property
    def between(self) -> Matrix | None:
        """The covariance of the random effects, in the order of `random`. None without any."""
        return None if self._found.effects is None else self._found.between

    @property
    def effects(self) -> np.ndarray | None:
        """The mode of each series' effects on the unbounded scale, `(series, effects)`."""
        return None if self._found.effects is None else self._found.effects.modes

    @property
    def shrinkage(self) -> dict[str, float]:
        """By effect, `1 - std(modes) / std(effect)`. Past 0.3, single modes say little."""
        return self._found.shrinkage

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each fitted number: `a`, `Q[hare]`, or `dose@3` for that of series 3."""
        return tuple(self._found.labels[self._found.free])

    @property
    def covariance(self) -> Matrix:
        """The covariance of the estimates, in the order of `names`."""
        return self._found.entry_cov[np.ix_(self._found.free, self._found.free)]

    @property
    def correlation(self) -> Matrix:
        """Their correlations."""
        errors = self._found.errors[self._found.free]
        with np.errstate(invalid="ignore"):
            return self.covariance / np.outer(errors, errors)

    @property
    def at_bound(self) -> tuple[str, ...]:
        """The names of the estimates that ended at a bound, such as a variance at zero."""
        return tuple(self._found.labels[self._found.flags == "at bound"])

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of those that the data cannot separate, or does not depend on."""
        return tuple(self._found.labels[self._found.flags == "unidentified"])

    @property
    def wandered(self) -> tuple[str, ...]:
        """The names of those whose best value is infinite."""
        return tuple(self._found.labels[self._found.flags == "wandered"])

    @property
    def _size(self) -> int:
        others = (self.noise_scale is not None) + self._afterwards.diffuse.states
        return int(self._found.free.sum()) + others

    @property
    def _full_log_likelihood(self) -> float:
        return self.log_likelihood + self._afterwards.diffuse.gain

    @property
    def aic(self) -> float:
        """Akaike's criterion, `2 k - 2 log_likelihood` for `k` fitted numbers. Less is better.

        Diffuse states count as fitted, and the likelihood is taken at their best values, so that
        their units do not matter.
        """
        return 2 * self._size - 2 * self._full_log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian criterion, `k log(observations) - 2 log_likelihood`."""
        return float(self._size * np.log(self.observations) - 2 * self._full_log_likelihood)

    @property
    def notes(self) -> tuple[str, ...]:
        """All that calls for care, in words."""
        notes = self._verdict.notes + self._few_rows_note()
        if self._found.cov is None:
            return notes
        correlation, names = np.nan_to_num(self.correlation), self.names
        pairs = np.argwhere(np.abs(np.triu(correlation, 1)) > _HIGH_CORRELATION)
        return notes + tuple(
            f"{names[i]} and {names[j]} are hard to separate (correlation "
            f"{correlation[i, j]:.4f}). Prefer profile intervals to their standard errors."
            for i, j in pairs[:5]
        )

    def _few_rows_note(self) -> tuple[str, ...]:
        if (allowance := self._afterwards.allowance) is None:
            return ()
        moved = np.flatnonzero((allowance.centre != self._found.entries) & self._found.free)
        better = [f"{self._found.labels[i]} = {allowance.centre[i]:.4g}" for i in moved]
        return (
            f"There are many unknowns for few rows: they use up {allowance.fitted:.0f} of the "
            f"{self.observations} values. So the noise is biased low and the standard errors are "
            f"too small. Allowing for these degrees of freedom gives {listed(better)}, and the "
            "intervals do so.",
        )

    @property
    def _spare(self) -> float:
        """The degrees of freedom of the noise, where they are few enough to matter."""
        squares, scale = self.sum_of_squares, self.noise_scale
        if scale is None:
            allowance = self._afterwards.allowance
            return np.inf if allowance is None else self.observations - allowance.fitted
        if squares and scale and self.loss == "linear":
            return squares / scale
        return self.observations - len(self.names)

    def _quantile(self, level: float) -> float:
        """How many standard errors an interval reaches on each side."""
        check_level(level)
        if self._spare == np.inf:
            return statistics.NormalDist().inv_cdf((1 + level) / 2)
        from scipy.special import stdtrit

        return float(stdtrit(self._spare, (1 + level) / 2))

    def interval(self, level: float = 0.95) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
        """The lower and upper ends of each estimate's interval, from its standard error.

        They are arranged like `values`, and cut off at the bounds. That of a variance reaches
        further up than down. For one that few measurements determine, or any estimate near a
        bound, `profile` is more accurate. Where an end is NaN, `notes` says why.
        """
        x, reach = self._found.entries, self._quantile(level) * self._found.errors
        if (allowance := self._afterwards.allowance) is not None:
            x, reach = allowance.centre, reach * allowance.widening
        is_variance = self._found.unknowns.is_variance()
        ends = np.array([x - reach, x + reach])
        ends[:, is_variance] = _variance_interval(x[is_variance], reach[is_variance])
        lower, upper = np.clip(ends, *self._found.limits)
        return self._found.arranged(lower), self._found.arranged(upper)

    def derive(self, f: Callable[[dict[str, PyTree]], Any]) -> Derived:
        """A function of the estimates, such as a half-life or a curve, with its uncertainty.

        `f` takes a dict like `values`, and returns a number, an array or a dict of those. It is
        taken as linear over a standard error or two: if it is far from that, apply it to the
        `samples` of a bootstrap.
        """
        if not callable(f):
            raise TypeError(f"derive takes a function of the dict of values, but got {f!r}")
        return derive(self._found, f, self._afterwards.allowance, self._quantile, self.notes)

    def _require_errors(self, purpose: str) -> None:
        if self._found.cov is None or (self.noise_scale is not None and np.isnan(self.noise_scale)):
            raise ValueError(
                f"{purpose} needs a fit with standard errors. {' '.join(self._verdict.notes)}"
            )

    def _required_record(self, purpose: str) -> Record:
        if not isinstance(record := self._afterwards, Record):
            raise ValueError(
                f"{purpose} needs the data, which a saved fit does not hold: "
                "use kj.fit(fit.model, data) to get it back"
            )
        return record

    def _record_at_the_top(self, purpose: str) -> Record:
        record = self._required_record(purpose)
        if not record.is_at_the_top or np.isnan(self.noise_scale or 0):
            raise ValueError(
                f"{purpose} needs a fit with standard errors, or else one that has reached its "
                f"maximum. {' '.join(self._verdict.notes)}"
            )
        return record

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The profile likelihood of one of `names`, and the interval that it gives.

        The others are fitted again at each value. This needs no symmetry, so it suits weak
        variances, estimates at a bound and those that are hard to separate.
        """
        record, drop = self._record_at_the_top("a profile"), self._quantile(level) ** 2 / 2
        if name not in self.names:
            raise unknown_name(name, self.names, "profile")
        i = self._found.labels.tolist().index(name)
        if self._found.unknowns.is_correlation()[i]:
            raise ValueError(f"{name} is off the diagonal, and has no profile: use fit.bootstrap")
        if self._spare < np.inf:
            # The F test, which is exact for a linear regression.
            drop = self.observations / 2 * np.log1p(2 * drop * (record.rise or 1 / self._spare))
        return profile(record, i, drop, level, self._quantity)

    @property
    def _quantity(self) -> str:
        """What the fit has maximised."""
        if self.loss not in (None, "linear"):
            return f"log-likelihood under the {self.loss} loss"
        return "log posterior" if self.log_prior else "log-likelihood"

    def bootstrap(
        self,
        runs: int = 200,
        *,
        key: PRNGKeyArray | None = None,
        level: float = 0.95,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Fit again to data sets simulated from the fitted model, for percentile intervals.

        Each has the times, inputs, gaps and detection limits of the data. Ctrl-C keeps the runs
        so far. With random effects, the data sets are the subjects themselves, drawn with
        replacement.

        Args:
            runs: The number of data sets.
            key: The source of randomness.
            level: The intervals' probability.
            progress: Whether to show a progress bar. By default, only on a terminal.
        """
        record, runs = self._record_at_the_top("the bootstrap"), as_count(runs, "runs", 2)
        check_level(level)
        key = checked_key(key, "the bootstrap")
        return bootstrap(record, runs, key, level, progress)

    def forecast(
        self,
        data: Data,
        *,
        t: Any,
        u: Any = None,
        doses: Doses | None = None,
        series: Any = None,
        draws: int = 100,
        key: PRNGKeyArray | None = None,
    ) -> Estimate:
        """As `kj.forecast`, with the uncertainty of the estimates added to that of the states.

        The result is the mixture of the forecasts from many plausible parameters.
        With random effects the series may be a new subject, whose own are found from its data.

        Args:
            data: The series to continue.
            t: The future times.
            u: The inputs at those times.
            doses: A new regimen, as in `kj.forecast`.
            series: The label of that series, if the fit has `per_series` values.
            draws: The number of sets of parameters.
            key: The source of randomness, for a method that samples.
        """
        if not isinstance(data, Data):
            raise TypeError(
                "fit.forecast takes one kj.Data: kj.forecast(fit, ...) takes a list too"
            )
        self._require_errors("a forecast with the parameters' uncertainty")
        if self.unidentified:
            raise ValueError(
                f"the data do not determine {listed(self.unidentified)}, so their effect on a "
                "forecast is unknown: fix some and fit again, or use kj.forecast(fit.model, ...)"
            )
        index, draws = self._found.place_of(series), as_count(draws, "draws", 2)
        self._found.check_has_filter()
        return forecast(self._found, data, index, draws, t=t, u=u, doses=doses, key=key)

    def individual(self, data: Data, *, series: Any = None) -> Individual:
        """The parameters of one subject, new or not, given its data and the population's values.

        `series` is its label, if the fit has `per_series` values.
        """
        if self._found.effects is None:
            raise TypeError("only a fit with random= can tell one subject's parameters")
        if not isinstance(data, Data):
            raise TypeError(f"individual takes one subject's kj.Data, not {type(data).__name__}")
        return Individual.of(self._roster.cohort([data], [series]))

    def predictions(self, data: Data | Sequence[Data] | None = None) -> "pd.DataFrame":
        """A row for each measurement, by `series`, `t` and `output`, of `data` or else the fit's.

        Beside the value `DV` and whether it is `censored`, it has the prediction for a typical
        subject `PRED`, and the subject's own given its earlier rows, `IPRED`. `IWRES` is the
        residual from that over its standard deviation. The conditional weighted residuals `CWRES`
        allow for the effects too: under a right model they are independent and standard normal.
        """
        series, labels = self._roster.labelled(data, "the table of predictions")
        return predictions(self._roster.cohort(series, labels))

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each number, with its `value`, `stderr` and `note`."""
        import pandas as pd

        columns = {"value": self._found.entries, "stderr": self._found.errors}
        index = pd.Index(self._found.labels.tolist(), name="name")
        return pd.DataFrame(columns | {"note": self._found.flags.tolist()}, index=index)

    def summary(self) -> str:
        """A table of the estimates, with the scores and the notes."""
        kind = "Maximum posterior" if self.log_prior else "Maximum likelihood"
        if self.loss is not None:
            kind = "Least squares" if self.loss == "linear" else f"Robust ({self.loss})"
        if self._found.effects is not None:
            kind += f" ({_APPROXIMATIONS[self._found.given[1].approximation]})"
        several = f" in {len(self.series)} series" if len(self.series) > 1 else ""
        scores = (
            f"log-likelihood {self.log_likelihood:.6f}   AIC {self.aic:.2f}   BIC {self.bic:.2f}"
        )
        if self.sum_of_squares is not None:
            scores += (
                f"\nsum of squares {self.sum_of_squares:.7g}   factor on R {self.noise_scale:.6g}"
            )
        if len(self.starts) > 1:
            same = reached_the_best(self.starts).sum()
            scores += f"\n{same} of {len(self.starts)} starts reached the best value"
        verdict = "converged" if self.converged else "NOT CONVERGED"
        head = f"{kind} fit to {self.observations} values{several}: {verdict}"
        notes = ["", *self.notes] if self.notes else []
        return text([head, *scores.splitlines(), "", *tables(self._found), *notes])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, for `load_fit`. The data and the functions are not kept."""
        write_fit(path, self._found, self._verdict, self._afterwards)


def load_fit(path: str | os.PathLike[str], model: Model, method: Estimator | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote, onto the model that it was made with.

    The file holds numbers and names only. The functions, the prior and the bounds come from
    `model`. Parameters, `Q` and `R` that the fit held fixed get the values that they had then.

    Args:
        path: The JSON file.
        model: The system.
        method: The filter, for `fit.method`. It gets its own variances, if those were fitted.

    Raises:
        ValueError: If the file is damaged, too large, of a later version or for another model.
    """
    check_model(model)
    method = None if method is None else checked_estimator(method, "method")
    return Fit(*read_fit(path, model, method))
