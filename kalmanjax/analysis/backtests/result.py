"""The result of a backtest."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...inference.estimate import Estimate
from ...inference.predictions.outputs import is_skewed
from ...learning.printing import listed, table, text
from ...model import Status
from ...model.definition.describe import as_html, is_plain
from ...model.leaves import check_level
from . import scores
from .scores import Table

if TYPE_CHECKING:
    import pandas as pd

_TITLES = {
    "count": "count",
    "rmse": "RMSE",
    "no_change_rmse": "no change",
    "crps": "CRPS",
    "no_change_crps": "no change",
    "log_score": "log score",
    "coverage": "coverage",
}


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else np.nan


class Backtest(eqx.Module):
    """Forecasts from every row. Entry `[i, j]` predicts row `i + j + 1` from the rows up to `i`.

    It is NaN past the end, before `start` and after a failure. A score is also NaN where nothing
    was measured, or the forecast is diffuse.

    Attributes:
        t: The time of each row.
        status: The filter's `Status` number.
        failed_at: Its first bad row, or -1.
        start: The first row that was forecast.
    """

    t: Float[Array, " rows"]
    status: Int[Array, ""]
    failed_at: Int[Array, ""]
    _ahead: Estimate
    _y: Float[Array, "rows m"]
    _censored: Int[Array, "rows m"] | None
    start: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return self.summary() if is_plain(self) and self.t.ndim == 1 else eqx.tree_pformat(self)

    def _repr_html_(self) -> str:
        return as_html(repr(self))

    @property
    def index(self) -> Any:
        """The labels of the data's rows, or None."""
        return self.__dict__.get("_index")

    @property
    def output_names(self) -> tuple[str, ...]:
        """A name for each entry along the last axis of `mean`."""
        return self._ahead.output_names

    @property
    def steps(self) -> int:
        """How many rows ahead it forecasts."""
        return self._ahead.t.shape[-1]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the filter and every forecast went through."""
        return (self.status == Status.OK) & jnp.all(self._ahead.ok, axis=(-2, -1))

    @property
    def mean(self) -> Table:
        """As `Estimate.output_mean`."""
        return self._ahead.output_mean

    @property
    def std(self) -> Table:
        """As `Estimate.output_std`, with the measurement noise."""
        return self._ahead.output_std

    def interval(self, level: float = 0.95) -> tuple[Table, Table]:
        """As `Estimate.output_interval`."""
        return self._ahead.output_interval(level)

    @property
    def _scored(self) -> tuple[Estimate, Array, Array | None]:
        if self.t.ndim != 1:
            raise ValueError(
                "this Backtest is a batch: take one run with jax.tree.map(lambda x: x[i], result)"
            )
        return self._ahead, self._y, self._censored

    @property
    def error(self) -> Table:
        """What was measured, less `mean`. For an angle or a rotation, the step between them."""
        return scores.errors(*self._scored)

    @property
    def log_score(self) -> Table:
        """The log density of what was measured, or the log probability if it is censored."""
        return scores.log_scores(*self._scored)

    @property
    def crps(self) -> Table:
        """The continuous ranked probability score, in the output's units. Less is better."""
        return scores.crps(*self._scored)

    def _fit_notes(self) -> list[str]:
        if (fitted := self.__dict__.get("_fitted")) is None:
            return []
        if not fitted.is_known:
            return [
                "The saved fit was not made from the first rows of this series alone, so it cannot "
                "tell which rows it saw. The scores of any such rows flatter it."
            ]
        is_scored = ~np.isnan(self.error)
        if not (count := np.sum(is_scored & scores.targets(fitted.rows, self.steps)[..., None])):
            return []
        remedy = f"Pass start={fitted.end}." if fitted.end < len(self.t) else "Fit to fewer rows."
        return [
            f"{count} of the {is_scored.sum()} forecasts are of rows that the model was fitted to, "
            f"so the scores flatter it. {remedy}"
        ]

    def to_dataframe(self, level: float = 0.95) -> "pd.DataFrame":
        """The mean scores, with a row for each number of `steps` ahead and each `output`.

        `count` forecasts give the `rmse`, the `crps`, the `log_score` (more is better) and the
        `coverage` of the intervals of this `level`. `no_change_rmse` and `no_change_crps` are those
        of forecasting the latest measurement, with the spread of its own errors.
        """
        import pandas as pd

        check_level(level)
        errors, space = np.asarray(self.error), self._ahead._output_space
        each = dict.fromkeys(("crps", "log_score", "coverage"), errors * np.nan)
        if self._ahead._output_cov is not None:
            inside = scores.coverage(*self._scored, level)
            each = {"crps": self.crps, "log_score": self.log_score, "coverage": inside}
        y = np.asarray(self._y)
        usable = ~np.isnan(y) & (True if self._censored is None else np.equal(self._censored, 0))
        naive = scores.no_change_errors(space, y, usable, self.steps) + 0 * errors
        each, rows = {name: np.asarray(x) for name, x in each.items()}, {}
        for step, output in np.ndindex(errors.shape[1:]):
            own, plain = errors[:, step, output], naive[:, step, output]
            plain = plain[~np.isnan(plain)]
            rows[step + 1, space.tangent_names[output]] = {
                "count": int(np.sum(~np.isnan(own))),
                "rmse": _mean(own**2) ** 0.5,
                **{name: _mean(x[:, step, output]) for name, x in each.items()},
                "no_change_rmse": _mean(plain**2) ** 0.5,
                "no_change_crps": scores.crps_in_hindsight(plain) if plain.size else np.nan,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["steps", "output"])

    @property
    def notes(self) -> tuple[str, ...]:
        """All that calls for care, in words."""
        notes, ahead = self._fit_notes(), self._ahead
        if self.status != Status.OK:
            notes.append(
                f"The filter failed with {Status(int(self.status)).name} at row {self.failed_at}."
            )
        if failed := np.count_nonzero(ahead.status):
            notes.append(f"{failed} forecasts failed, and the scores leave them out.")
        if self._censored is not None and np.any(self._censored[self.start :]):
            notes.append("Censored values count in the log score alone.")
        if ahead._predictive and np.any(is_skewed(ahead._predictive) & ~np.isnan(self.error)):
            notes.append(
                "Some forecasts are so uncertain that their mean lies far above their interval, "
                "which inflates the RMSE. Go by the other scores."
            )
        if names := ahead._outputs_without_quantiles:
            notes.append(f"Only the RMSE is known under a LogDensity, as for {listed(names)}.")
        return tuple(notes)

    def summary(self, level: float = 0.95) -> str:
        """The table of scores, and the notes."""
        return self._described(self.to_dataframe(level), level)

    def _described(self, scored: "pd.DataFrame", level: float) -> str:
        found = scored[list(_TITLES)].swaplevel()
        order = self._ahead._output_space.tangent_names
        rows = [["output", "steps", *_TITLES.values(), ""]]
        for name, step in ((name, step + 1) for name in order for step in range(self.steps)):
            count, *rest, coverage = found.loc[name, step]
            cells = [f"{count:.0f}", *(f"{x:.4g}" for x in rest), f"{coverage:.1%}"]
            rows.append([name, str(step), *("-" if "nan" in x else x for x in cells), ""])
        head = (
            f"Backtest of rows {self.start} to {len(self.t) - 1}, with {100 * level:g}% intervals"
        )
        return text([head, "", *table(rows), *(["", *notes] if (notes := self.notes) else [])])
