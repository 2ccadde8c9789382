"""The tables of a Monte Carlo experiment."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...learning.printing import Printable
from ...model import Status
from ...model.leaves import unknown_name
from .bound import bound_with_error
from .design import SCORES, Design
from .grid import label
from .statistics import calibration, linearised, root_slope, standard_error
from .tally import COUNT, EACH_RUN, MEAN, SCATTER, Arrays, indices

if TYPE_CHECKING:
    import pandas as pd

Columns = dict[str, np.ndarray]


class Experiment(Printable):
    """The result of `monte_carlo`.

    Each table is indexed by the method's name, then by the grid's settings. A score is an average
    over the runs that did not fail, with its Monte Carlo standard error in `<score>_se`. It is NaN
    for a method that does not have it.

    Attributes:
        runs: The number of runs that were made.
        interrupted: Whether Ctrl-C ended it before all the runs that were asked for.
    """

    def __init__(self, design: Design, arrays: Arrays, bound: np.ndarray | None) -> None:
        self._design, self._arrays, self._bound = design, arrays, bound
        self.runs = len(indices(arrays))
        self.interrupted = self.runs < design.runs
        self._methods = range(len(design.entries))
        tracks = any(f"{EACH_RUN}/{i}/ssp" in arrays for i in self._methods)
        self._scores = [name for name in SCORES if tracks or name != "ssp"]
        self._scores += [name for name, _ in design.scoring.functions]
        axes = [[label(x, i) for i, x in enumerate(values)] for values in design.grid.values()]
        self._points = list(itertools.product(*axes))

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each method and grid point.

        Beside the scores stand `failed`, the share of runs that failed; `bound`, the least `rmse`
        that any filter can have; and the flags `overconfident` and `underconfident`.
        """
        with np.errstate(all="ignore"):
            return self._table([self._overall(i) for i in self._methods])

    def by_state(self) -> "pd.DataFrame":
        """`rmse`, `coverage`, `crps` and `bound` for each state."""
        names = [entry.matching.names for entry in self._design.entries]
        parts = [self._pooled(i, "state", ("rmse", "coverage", "crps")) for i in self._methods]
        return self._table(parts, "state", names)

    def over_time(self) -> "pd.DataFrame":
        """`rmse`, `nees`, `nis` and `bound` at each time, those of `burn_in` too."""
        parts = [self._pooled(i, "time", ("rmse", "nees", "nis")) for i in self._methods]
        return self._table(parts, "t", [self._design.plan.t] * len(parts))

    def by_run(self) -> "pd.DataFrame":
        """The scores of each run, and whether it `failed`, in which case they are NaN."""
        parts = []
        for i in self._methods:
            good = self._good(i)
            part = {name: np.where(good, self._each(i, name), np.nan) for name in self._scores}
            parts.append(part | {"rmse": np.sqrt(part["rmse"]), "failed": ~good})
        return self._table(parts, "run", [indices(self._arrays)] * len(parts))

    def failures(self) -> "pd.DataFrame":
        """Each failed run: its `status`, the row that it `failed_at`, and whether `in_truth`."""
        truth = {name: self._arrays[f"{EACH_RUN}/truth/{name}"] for name in ("status", "failed_at")}
        in_truth, parts = truth["status"] != Status.OK, []
        for i in self._methods:
            part = {name: np.where(in_truth, x, self._each(i, name)) for name, x in truth.items()}
            parts.append(part | {"in_truth": np.broadcast_to(in_truth, part["status"].shape)})
        table = self._table(parts, "run", [indices(self._arrays)] * len(parts))
        table = table.loc[table["status"] != Status.OK]
        return table.assign(status=[Status(code).name for code in table["status"]])

    def compare(self, baseline: Any = None) -> "pd.DataFrame":
        """Each score less the baseline's, with the error of the paired difference.

        Methods see the same data, so this error is far smaller than those of the two scores. A
        pair counts only where neither failed, and `runs` says how many do. The difference in
        `failed` is over all runs.

        Args:
            baseline: A method's name, to compare at each grid point, or the label of one row of
                `to_dataframe()`. By default the row of least `rmse` among those that fail least.
        """
        base, point = self._baseline(baseline)
        parts = []
        with np.errstate(all="ignore"):
            for i in self._methods:
                own, other = self._good(i), self._good(base)[point]
                both, part = own & other, {}
                for name in self._scores:
                    a, from_a = linearised(name, self._each(i, name), both)
                    values = np.broadcast_to(self._each(base, name)[point], both.shape)
                    b, from_b = linearised(name, values, both)
                    part |= {name: a - b, f"{name}_se": standard_error(from_a - from_b, both)}
                part |= _averaged("failed", 1.0 * other - own, np.ones_like(own))
                parts.append(part | {"runs": both.sum(axis=1)})
        return self._table(parts)

    def summary(self) -> str:
        """The main scores as text, with one standard error."""
        table = self.to_dataframe()
        shown = table[[]].copy()
        own = [name for name, _ in self._design.scoring.functions]
        for name in ("rmse", "bound", "nees", "nis", "coverage", "ssp", *own):
            if name in table and not np.all(np.isnan(table[name])):
                shown[name] = list(map(_with_error, table[name], table[f"{name}_se"]))
        shown["failed"] = [f"{100 * share:.3g}%" for share in table["failed"]]
        flags = table[["overconfident", "underconfident"]]
        shown[""] = [", ".join(flags.columns[row]) for row in np.asarray(flags)]
        asked = f" of {self._design.runs:,} (interrupted)" if self.interrupted else ""
        lines = [f"{self.runs:,}{asked} runs of {len(self._design.plan):,} rows"]
        lines += [line.rstrip() for line in shown.to_string().splitlines()]
        if np.any(table["failed"]):
            lines.append("The scores leave out the failed runs, which failures() lists.")
        return "\n".join(lines)

    def _each(self, method: int, name: str) -> np.ndarray:
        """One result of every run, at every grid point."""
        values = self._arrays.get(f"{EACH_RUN}/{method}/{name}")
        if values is None:
            return np.full((len(self._points), self.runs), np.nan)
        return values[self._design.entries[method].variants.of_point]

    def _good(self, method: int) -> np.ndarray:
        truth = self._arrays[f"{EACH_RUN}/truth/status"]
        return (self._each(method, "status") == Status.OK) & (truth == Status.OK)

    def _overall(self, method: int) -> Columns:
        good, columns = self._good(method), {}
        matching = self._design.entries[method].matching
        for name in self._scores:
            columns |= _averaged(name, self._each(method, name), good)
        columns |= _averaged("failed", 1.0 * ~good, np.ones_like(good))
        columns |= self._bounds(method, "overall")
        sizes = {"nees": len(matching.scored), "nis": matching.n_outputs}
        level = float(self._design.scoring.level)
        over, under = calibration(columns, good.sum(axis=1), sizes, level)
        columns |= {"overconfident": over, "underconfident": under, "runs": np.array(self.runs)}
        first = [x + end for x in ("rmse", "bound", *SCORES[1:4], "failed") for end in ("", "_se")]
        return {name: np.broadcast_to(columns[name], len(good)) for name in (*first, *columns)}

    def _pooled(self, method: int, axis: str, names: Sequence[str]) -> Columns:
        columns, of_point = {}, self._design.entries[method].variants.of_point
        for name in names:
            if f"{COUNT}/{method}/{axis}.{name}" not in self._arrays:
                columns[name] = columns[f"{name}_se"] = columns["rmse"] * np.nan
                continue
            count, mean, scatter = (
                self._arrays[f"{kind}/{method}/{axis}.{name}"][of_point]
                for kind in (COUNT, MEAN, SCATTER)
            )
            with np.errstate(all="ignore"):
                mean, error = np.where(count, mean, np.nan), np.sqrt(scatter / count / (count - 1))
                if name == "rmse":
                    mean, error = np.sqrt(mean), error * root_slope(mean)
            columns |= {name: mean, f"{name}_se": error}
        bounds = self._bounds(method, axis)
        return columns | {k: np.broadcast_to(x, columns["rmse"].shape) for k, x in bounds.items()}

    def _bounds(self, method: int, axis: str) -> Columns:
        if self._bound is None:
            return {"bound": np.array(np.nan), "bound_se": np.array(np.nan)}
        squares = self._bound[:, :, list(self._design.entries[method].matching.true)]
        scored = squares[int(self._design.scoring.burn_in) :].mean(axis=0)
        averages = {"overall": scored.mean(axis=1), "state": scored, "time": squares.mean(axis=2).T}
        return dict(zip(("bound", "bound_se"), bound_with_error(averages[axis]), strict=True))

    def _baseline(self, baseline: Any) -> tuple[int, Any]:
        """The baseline's method, and the grid points to take of it."""
        names = [entry.name for entry in self._design.entries]
        labels = [(name, *point) for name in names for point in self._points]
        if baseline is None:
            table = self.to_dataframe()
            row = int(np.lexsort((table["rmse"], table["failed"]))[0])
        elif baseline in names:
            return names.index(baseline), slice(None)
        elif baseline in labels:
            row = labels.index(baseline)
        else:
            known = map(str, labels if isinstance(baseline, tuple) else names)
            raise unknown_name(baseline, known, "baseline")
        method, point = divmod(row, len(self._points))
        return method, slice(point, point + 1)

    def _table(
        self, parts: list[Columns], inner: str | None = None, labels: Sequence[Any] = ()
    ) -> "pd.DataFrame":
        """Stack each method's columns, which run over the grid and then over its `labels`."""
        import pandas as pd

        names, outer = ["method", *self._design.grid], [x.name for x in self._design.entries]
        rows = [(name, *point) for name in outer for point in self._points]
        levels = [pd.Index(list(level), tupleize_cols=False) for level in zip(*rows, strict=True)]
        if inner is not None:
            inside = [np.asarray(each) for each in labels for _ in self._points]
            levels = [level.repeat(list(map(len, inside))) for level in levels]
            levels, names = [*levels, pd.Index(np.concatenate(inside))], [*names, inner]
        # Levels in order of appearance keep the index sorted, so that `.loc` does not warn.
        codes, values = zip(*[level.factorize() for level in levels], strict=True)
        index = pd.MultiIndex(values, codes, names=names)
        columns = {name: np.concatenate([x[name].ravel() for x in parts]) for name in parts[0]}
        return pd.DataFrame(columns, index=index if len(names) > 1 else levels[0].rename("method"))


def _averaged(name: str, values: np.ndarray, good: np.ndarray) -> Columns:
    mean, deviations = linearised(name, values, good)
    return {name: mean, f"{name}_se": standard_error(deviations, good)}


def _with_error(value: float, error: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:#.4g} +- {error:.2g}" if error > 0 else f"{value:#.4g}"
