"""The result of sampling a posterior."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ...core.trees import taken
from ...inference import verbs
from ...inference.estimate import Estimate
from ...model import Data, Doses, Model
from ...model.leaves import as_count, check_level
from ...runtime.extras import from_extra
from ..objective import Objective
from ..printing import Printable, listed, table, text
from ..result import Fit
from ..uncertainty.forecasting import effect_count, over_draws
from ..unknowns import float_leaves, float_paths
from .chains import Draws
from .convergence import Mixing, verdict

if TYPE_CHECKING:
    import pandas as pd


def _entries(pure: Objective, z: np.ndarray) -> np.ndarray:
    """All the entries in the user's units, held ones too, along the last axis."""
    x = np.tile(np.asarray(pure.base, np.float64), (*z.shape[:-1], 1))
    with np.errstate(over="ignore"):
        x[..., pure.free] = taken(pure.bounds, pure.free).constrain(z.astype(np.float64))
    has_matrices = any(True for _ in pure.unknowns.matrices())
    return np.apply_along_axis(pure.unknowns.entries, -1, x) if has_matrices else x


class Posterior(Printable):
    """Draws of the parameters and noise levels, and whether to trust them.

    Attributes:
        converged: Whether every R-hat is at most 1.01, every effective size at least 100 for each
            chain, and at most one transition in a thousand diverged. If not, `notes` says why.
        notes: All that calls for care, in words.
        divergences: The number of divergent transitions.
        names: A name for each sampled number, as in `Fit.names`.
        fit: The fit that the chains started from.
    """

    def __init__(self, fit: Fit, draws: Draws, target: float, is_interrupted: bool) -> None:
        pure = fit._required_record("a posterior").objective
        self.fit, self.names, self._found, self._draws = fit, fit.names, fit._found, draws
        self._entries = _entries(pure, draws.z)
        self._middle = _entries(pure, np.median(draws.z, axis=(0, 1)))
        self._mixing, self.divergences = Mixing.of(self._table), int(draws.diverging.sum())
        converged, notes = verdict(np.array(self.names, object), self._mixing, draws, target)
        if is_interrupted:
            notes.insert(0, "Sampling was interrupted. These are the draws so far.")
        self.converged, self.notes = converged, (*notes, *self._assumptions())

    def _assumptions(self) -> list[str]:
        found, notes = self._found, []
        rules = found.given[0].constraints
        has_prior = found.unknowns.each(
            lambda b: b.name in rules and rules[b.name].prior is not None
        )
        is_flat = found.free & ~has_prior
        if is_flat.any():
            notes.append(
                f"No prior was given for {listed(found.labels[is_flat].tolist())}. It is flat in "
                "your units, within any bounds, and for Q and R in the variance. To choose one, "
                "use kj.Param(value, prior=)."
            )
        if (loose := is_flat & np.isin(found.flags, ["unidentified", "wandered"])).any():
            notes.append(
                f"The data does not determine {listed(found.labels[loose].tolist())}, so under a "
                "flat prior only bounds can. Without those there is no posterior: give a prior."
            )
        if getattr(self.fit.method, "is_random", False):
            notes.append(
                "The filter's own draws were held fixed, so their error is in the posterior. "
                "Repeat with another key, or more members."
            )
        return notes

    @property
    def _table(self) -> np.ndarray:
        return self._entries[..., self._found.free]

    @functools.cached_property
    def samples(self) -> dict[str, PyTree]:
        """The draws by name, in your units, each of shape `(chains, draws, ...)`."""
        places = self._found.arranged(np.arange(self._entries.shape[-1], dtype=np.float64))

        def drawn(at: Any) -> Any:
            return self._entries[..., np.asarray(at, int)] if float_leaves(at) else at

        return jax.tree.map(drawn, places)

    @property
    def model(self) -> Model:
        """The model at the posterior's medians. With `per_series`, that of the first series."""
        return self._found.marked(self._found.at(self._middle, 0)[0])

    def interval(self, level: float = 0.95) -> tuple[dict[str, PyTree], dict[str, PyTree]]:
        """The lower and upper ends of each equal-tailed credible interval, as in `Fit.interval`."""
        lower, upper = self._ends(level)
        return self._found.arranged(lower), self._found.arranged(upper)

    def _ends(self, level: float) -> np.ndarray:
        check_level(level)
        return np.quantile(self._entries, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))

    @np.errstate(over="ignore", invalid="ignore")  # Chains may have run off to infinity.
    def _columns(self, level: float) -> dict[str, np.ndarray]:
        lower, upper = self._ends(level)[:, self._found.free]
        moments = {
            "mean": self._table.mean(axis=(0, 1)),
            "std": self._table.std(axis=(0, 1), ddof=1),
        }
        return moments | {"lower": lower, "upper": upper} | self._mixing._asdict()

    def to_dataframe(self, level: float = 0.95) -> "pd.DataFrame":
        """A row for each of `names`: `mean`, `std`, the interval, `r_hat` and effective sizes."""
        import pandas as pd

        return pd.DataFrame(self._columns(level), index=pd.Index(self.names, name="name"))

    def summary(self, level: float = 0.95) -> str:
        """A table of the posterior, with the verdict and the notes."""
        ends = (f"{50 * (1 + side * level):.4g}%" for side in (-1, 1))
        rows = [["", "mean", "std", *ends, "R-hat", "bulk ESS", "tail ESS", ""]]
        for name, *values, r_hat, bulk, tail in zip(
            self.names, *self._columns(level).values(), strict=True
        ):
            cells = (f"{value:.4g}" for value in values)
            rows.append([name, *cells, f"{r_hat:.3f}", f"{bulk:.0f}", f"{tail:.0f}", ""])
        chains, draws = self._draws.lp.shape
        head = f"Posterior from {chains} chain{'s' * (chains > 1)} of {draws} draws: "
        head += "converged" if self.converged else "NOT CONVERGED"
        return text([head, "", *table(rows), *(["", *self.notes] if self.notes else [])])

    def forecast(
        self,
        data: Data | None = None,
        *,
        t: Any,
        u: Any = None,
        doses: Doses | None = None,
        series: Any = None,
        draws: int = 400,
        key: PRNGKeyArray | None = None,
    ) -> Estimate:
        """The posterior predictive: the mixture of `kj.forecast` over `draws` of the draws.

        The arguments are those of `Fit.forecast`. By default, `data` is the fitted series.
        """
        verb = functools.partial(verbs.forecast, t=t, u=u, doses=doses, key=key)
        return self._mixture(verb, data, series, draws)

    def smooth(
        self,
        data: Data | None = None,
        *,
        at: Any = None,
        series: Any = None,
        draws: int = 400,
        key: PRNGKeyArray | None = None,
    ) -> Estimate:
        """The mixture of `kj.smooth` likewise. Innovations and likelihoods are at the medians."""
        return self._mixture(functools.partial(verbs.smooth, at=at, key=key), data, series, draws)

    def _mixture(
        self, verb: Callable[..., Estimate], data: Any, series: Any, count: int
    ) -> Estimate:
        found, count = self._found, as_count(count, "draws", 2)
        place = found.place_of(series)
        if data is None and series is None and len(found.data) > 1:
            raise ValueError("there are several series: name one with series=, or pass its data")
        data = found.data[place] if data is None else data
        if not isinstance(data, Data):
            raise TypeError(f"data must be one kj.Data, but got {type(data).__name__}")
        every = self._entries.reshape(-1, self._entries.shape[-1])
        picked = every[np.linspace(0, len(every) - 1, min(count, len(every))).astype(int)]
        white = np.random.default_rng(0).normal(size=(len(picked), effect_count(found)))
        return over_draws(found, data, place, verb, self._middle, list(picked), white)

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, for ArviZ's plots and checks."""
        arviz = from_extra("bayes", "arviz")
        posterior = {
            name + path: leaf
            for name, value in self.samples.items()
            for path, leaf in zip(float_paths(value), float_leaves(value), strict=True)
        }
        facts = {name: x for name, x in self._draws._asdict().items() if name != "z"}
        groups = {"posterior": posterior, "sample_stats": facts}
        return arviz.from_dict(**groups) if arviz.__version__[0] == "0" else arviz.from_dict(groups)
