"""Fit parameters and noise levels by maximum likelihood."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from ..core import Estimator
from ..inference.arguments import checked_key
from ..model import Data, Model
from ..model.leaves import as_count, unknown_name
from ..runtime.progress import activity_bar
from .batch import Run, on_the_host, search_each
from .conclusion import best_of, conclude
from .objective import Objective
from .optimise.descent import Chart
from .optimise.scoring import scoring
from .optimise.search import End, Outcome
from .population.effects import Random
from .posing import objective
from .result import Fit
from .searching import first_sizes, problem_of
from .series import checked_series, refuse_traced
from .unknowns import (
    Vector,
    current_values,
    float_leaves,
    nearest_bound,
    off_bounds,
    with_float_leaves,
)

Starts = int | Sequence[Mapping[str, Any]]


def fit(
    model: Model,
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    free: Sequence[str] | None = None,
    per_series: Sequence[str] | None = None,
    random: Random | None = None,
    correlated: bool = False,
    held: Sequence[str] | None = None,
    approximation: str = "foce",
    nodes: int = 9,
    optimizer: optax.GradientTransformation | None = None,
    starts: Starts = 1,
    max_steps: int = 1000,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters, `Q` and `R` of greatest likelihood, or posterior if they have priors.

    The shape of `Q` or `R` is its structure: a scalar fits one variance, a vector a diagonal, and
    a matrix a full covariance. A variance given as exactly 0 stays 0. Ctrl-C ends the search and
    returns the best values so far.

    Args:
        model: The system. Its values are the start.
        data: One series, or a list of series that share the model.
        method: The filter that gives the likelihood; `EKF()` by default.
        free: Names from `params`, `"Q"`, `"R"` and the method's own variances, such as
            `"rho.Q"` of a `Joint` filter. By default, all of the model's that hold floating-point
            numbers, except those that the data gives or the method tracks.
        per_series: The names that each series has for itself. They are free.
        random: The parameters that vary between the series, each as a Gaussian on its unbounded
            scale: log-normal for `lower=0`. It gives each name's starting variance, or for a tuple
            of names their covariance matrix. These are fitted whatever `free` says.
        correlated: Fit the covariances between all the random effects.
        held: Names from `random` whose variances keep their values.
        approximation: How each series' effects are integrated out, about their mode: with the
            Fisher information of the innovations (`"foce"`, which includes the interaction), with
            the Hessian (`"laplace"`), or by adaptive Gauss-Hermite `"quadrature"`.
        nodes: For quadrature, the number of points along each effect.
        optimizer: Any optax optimiser, in place of L-BFGS. It sees a dict with a vector for each
            name: logarithms for variances and bounded values, other values relative to their
            start, and a network's weights as they are.
        starts: How many starts to try, the others scattered around the model's values; or a list
            of dicts of values by name, to try besides the model's.
        max_steps: The most steps of the optimiser from each start.
        key: The randomness of a method that samples, the same at every step. It also shifts
            scattered starts, which need none.
        progress: Whether to show a progress bar. By default, only on a terminal.

    Raises:
        EstimationError: If the filter fails at every start.
    """
    refuse_traced((model, checked_series(data), method), "fit")
    effects = dict(correlated=correlated, held=held, approximation=approximation, nodes=nodes)
    chosen: dict[str, Any] = dict(free=free, per_series=per_series, random=random, **effects)
    pure = objective(model, data, method, key=key, **chosen)
    series = checked_series(data, model)
    return Plan.of(pure, series, starts, max_steps, key, optimizer).solved(progress)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The searches of one fit.

    Attributes:
        places: For each start, where its searches begin.
    """

    pure: Objective
    series: Sequence[Data]
    places: list[list[Vector]]
    steps: int
    optimizer: Any

    @classmethod
    def of(
        cls,
        pure: Objective,
        series: Sequence[Data],
        starts: Starts,
        max_steps: int,
        key: Any,
        optimizer: Any = None,
    ) -> "Plan":
        if optimizer is not None and not all(hasattr(optimizer, x) for x in ("init", "update")):
            raise TypeError(f"optimizer must be like optax.adam(0.01), but got {optimizer!r}")
        max_steps = as_count(max_steps, "max_steps", 0)
        if pure.observations == 0:
            raise ValueError("there is nothing to fit to: every value of y is missing")
        if not pure.free.any():
            raise ValueError("there is nothing to fit: a variance that is given as 0 stays 0")
        given = [] if isinstance(starts, int | np.integer) else _given_starts(pure, starts)
        scattered = 0 if given else as_count(starts, "starts") - 1
        with np.errstate(all="ignore"):
            places = [off_bounds(pure.bounds, x)[pure.free] for x in (pure.base, *given)]
            if scattered:
                places += _scattered(pure, places[0], scattered, key)
            has_detour = pure.is_least_squares and max_steps > 0 and pure.has_hessian
            routes = [[x, *(_by_growing(pure, x, max_steps) if has_detour else ())] for x in places]
        return cls(pure, series, routes, max_steps, optimizer)

    @property
    def runs(self) -> list[Run]:
        return [Run(self.pure, x) for route in self.places for x in route]

    def solved(self, progress: bool | None) -> Fit:
        best, ends = [Outcome(None, np.inf, End.INTERRUPTED)], []
        total = len(self.places)
        # Only a start's last search completes it.
        lasts = np.cumsum(list(map(len, self.places)))
        with activity_bar(progress, total if total > 1 else None) as show:

            def report() -> None:
                done = int(np.sum(lasts <= len(ends)))
                count = f"{done} of {total} starts" if total > 1 else "Fitting"
                show(f"{count}: log-likelihood {-best[0].loss:.4f}", done)

            def watch(x: Vector, loss: float) -> None:
                if -np.inf < loss < best[0].loss:
                    best[0] = Outcome(x, loss, End.INTERRUPTED)
                    report()

            try:
                for end in search_each(self.runs, self.steps, self.optimizer, watch):
                    ends.append(end)
                    watch(end.x, end.loss)
                    report()
            except KeyboardInterrupt:
                if best[0].x is None:
                    raise
                return conclude(self.pure, self.series, best)
        return self.concluded(iter(ends))

    def concluded(self, ends: Iterator[Outcome]) -> Fit:
        """The fit, from the outcome of each of `runs`."""
        pure, outcomes = self.pure, [best_of([next(ends) for _ in x]) for x in self.places]
        if any(outcome.loss < np.inf for outcome in outcomes):
            return conclude(pure, self.series, outcomes)
        start = problem_of(pure, self.places[0][0]).inside(self.places[0][0])
        pure.explain_failure(pure.whole(start), self.series)
        if not pure.by_differences:
            # An infinite slope of what no unknown moves spoils forward mode, but not reverse.
            other = dataclasses.replace(self, pure=pure.changed(by_differences=True))
            return other.concluded(on_the_host(x, self.steps, self.optimizer) for x in other.runs)
        bad = np.array(pure.names)[~np.isfinite(pure.evaluate(start, False)[1])]
        raise ValueError(
            f"the derivative by {bad.tolist()} is not finite at the starting values. Look for "
            "a root, power or norm of zero, or a NaN in the unused branch of a jnp.where."
        )


def _by_growing(pure: Objective, start: Vector, steps: int) -> list[Vector]:
    """Fit ever more of the record. A wrong period traps a fit of many cycles, but not of one."""
    x, whole, y = start, problem_of(pure, start), np.asarray(pure.data.y)
    so_far = np.cumsum(~np.isnan(y), axis=-2)
    for share in (1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4):
        early = np.where(so_far <= share * so_far[..., -1:, :], y, np.nan)
        if np.sum(~np.isnan(early)) < 2 * len(x):
            continue
        part = problem_of(pure.with_data(y=early), start)
        if (point := part.at(x, root=True)).ok:
            end = scoring(part, point, min(steps, 15), 0.1)[0]
            x = end.x if whole.at(end.x).ok else x
    return [x] if whole.at(x).loss < whole.at(start).loss else []


def _given_starts(pure: Objective, starts: Any) -> list[Vector]:
    if not isinstance(starts, list | tuple) or not all(isinstance(x, Mapping) for x in starts):
        raise TypeError(f"starts must be a number or a list of dicts of values, but got {starts!r}")
    blocks = {block.name: block for block in pure.unknowns.blocks}
    places = []
    for start in starts:
        values = current_values(*pure.given)
        for name, value in start.items():
            if name not in blocks:
                raise unknown_name(name, blocks, "starts")
            block, like = blocks[name], values[name]
            leaves = [value] if isinstance(like, jax.Array) else float_leaves(value)
            leaves = [np.asarray(leaf, np.float64) for leaf in leaves]
            shapes = tuple(leaf.shape for leaf in leaves)
            if shapes not in (block.shapes, tuple((block.copies, *s) for s in block.shapes)):
                raise ValueError(f"starts gives {name!r} the shapes {shapes}, not {block.shapes}")
            values[name] = with_float_leaves(like, leaves)
        place = pure.unknowns.pack(pure.unknowns.entries_of(values))
        if (
            np.any(nearest_bound(pure.bounds, place)[0][~pure.unknowns.is_correlation()] < 0)
            or np.isnan(place).any()
        ):
            raise ValueError(f"starts has {dict(start)}, which is outside the bounds")
        places.append(place)
    return places


def even_shares(size: int, count: int, key: Any) -> np.ndarray:
    """So many points that fill the unit cube evenly."""
    from scipy.stats import qmc

    seed = (
        0 if key is None else np.asarray(jax.random.key_data(checked_key(key, "starts"))).tolist()
    )
    return qmc.LatinHypercube(size, rng=np.random.default_rng(seed)).random(count)


def _scattered(pure: Objective, x: Vector, count: int, key: Any) -> list[Vector]:
    """Starts that fill the surroundings of `x` evenly, about a factor of e away."""
    from scipy.special import ndtri

    cube, problem = even_shares(len(x), count, key), problem_of(pure, x)
    size = np.where(pure.is_weight, 0.1, first_sizes(pure, problem))
    chart = Chart(problem, x, np.where(problem.has_bound, np.inf, size))
    return [chart.place(chart.origin + offset) for offset in ndtri(cube)]
