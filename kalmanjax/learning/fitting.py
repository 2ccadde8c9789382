"""Fit parameters and noise levels by maximum likelihood."""

import functools
from collections.abc import Callable, Mapping, Sequence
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
from .conclusion import best_of, conclude
from .objective import Objective, objective
from .optimise.descent import Following, lbfgs
from .optimise.host import Chart, HostObjective, Point
from .optimise.search import Descent, Outcome, Search, first_sizes
from .result import Fit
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
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be like optax.adam(0.01), but got {optimizer!r}")
    refuse_traced((model, checked_series(data), method), "fit")
    pure = objective(model, data, method, free=free, per_series=per_series, key=key)
    descend = lbfgs if optimizer is None else Following(optimizer)
    return solve(pure, checked_series(data), descend, starts, max_steps, key, progress)


def solve(
    pure: Objective,
    series: Sequence[Data],
    descend: Descent,
    starts: Starts,
    max_steps: int,
    key: PRNGKeyArray | None,
    progress: bool | None,
    detour: Callable[[HostObjective, Point, Vector, int], Point] | None = None,
) -> Fit:
    """Search from every start, and from where `detour` leads from it. Describe the best end."""
    max_steps, host = as_count(max_steps, "max_steps", 0), HostObjective(pure)
    if pure.observations == 0:
        raise ValueError("there is nothing to fit to: every value of y is missing")
    if not host.free.any():
        raise ValueError("there is nothing to fit: a variance that is given as 0 stays 0")
    given = [] if isinstance(starts, int | np.integer) else _given_starts(pure, starts)
    scattered = 0 if given else as_count(starts, "starts") - 1
    key = None if key is None else checked_key(key, "starts")
    weights = pure.unknowns.each(lambda block: block.is_network)[host.free]
    search = functools.partial(Search, host, descend, max_steps, weights, pure.key is not None)
    outcomes: list[Outcome] = []
    with activity_bar(progress) as show, np.errstate(all="ignore"):
        host.watch = lambda loss: show(f"Fitting: log-likelihood {-loss:.4f}")
        places = [off_bounds(host.bounds, x[host.free]) for x in (pure.base, *given)]
        try:
            if scattered:
                places += _scattered(host, places[0], weights, scattered, key)
            for place in places:
                if not (point := host(place)).ok:
                    continue
                ends = [search().run(point)]
                if detour is not None and max_steps > 0 and not weights.any():
                    size = first_sizes(host, point, weights)
                    if (other := detour(host, point, size, max_steps)).loss < point.loss:
                        ends.append(search().run(other))
                outcomes.append(best_of(ends))
        except KeyboardInterrupt:
            if host.best is None:
                raise
            outcomes = [Outcome(host.best, "interrupted")]
        if not outcomes:
            first = host.whole(host.inside(places[0]))
            pure.explain_failure(first, series)
            bad = pure.all_names[~np.isfinite(pure.loss_and_gradient(first)[1]) & host.free]
            raise ValueError(
                f"the derivative by {bad.tolist()} is not finite at the starting values. Look for "
                "a root, power or norm of zero, or a NaN in the unused branch of a jnp.where."
            )
        host.watch = None
        again = lbfgs if isinstance(descend, Following) else descend
        return conclude(host, series, again, outcomes)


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


def _scattered(host: HostObjective, x: Vector, weights: Any, count: int, key: Any) -> list[Vector]:
    """Starts that fill the surroundings of `x` evenly, about a factor of e away."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    seed = 0 if key is None else np.asarray(jax.random.key_data(key)).tolist()
    cube = qmc.LatinHypercube(len(x), rng=np.random.default_rng(seed)).random(count)
    point = host(x)
    size = first_sizes(host, point, weights) if point.ok else np.where(x == 0, 1, np.abs(x))
    chart = Chart(host, x, np.where(host.has_bound, np.inf, np.where(weights, 0.1, size)))
    return [chart.place(chart.origin + offset) for offset in ndtri(cube)]
