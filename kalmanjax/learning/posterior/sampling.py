"""Sample the posterior of the parameters and noise levels, starting from a fit."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...core import Estimator
from ...core.trees import taken
from ...core.wrapper import nested
from ...filters.particle.weighted import WeightedFilter
from ...inference.arguments import batch_key, checked_key
from ...model import Data, Model
from ...model.leaves import as_count, as_number
from ...model.spaces.space import slope_of
from ...runtime.capacity import check_capacity
from ...runtime.extras import from_extra
from ...runtime.progress import activity_bar
from ..fitting import fit
from ..objective import Objective
from ..population.effects import Random
from ..result import Fit
from ..series import refuse_traced
from ..uncertainty.record import Record
from ..unknowns import Matrix, Vector, nearest_bound, off_bounds
from .chains import BLOCK, run_chains, scattered
from .result import Posterior


def sample_posterior(
    model: Model | Fit,
    data: Data | Sequence[Data] | None = None,
    method: Estimator | None = None,
    *,
    free: Sequence[str] | None = None,
    per_series: Sequence[str] | None = None,
    random: Random | None = None,
    key: PRNGKeyArray | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 500,
    target_acceptance: float = 0.8,
    progress: bool | None = None,
) -> Posterior:
    """Draw parameters, `Q` and `R` from their posterior by NUTS. It needs the extra `bayes`.

    The filter integrates the states out. The priors are those of `kj.Param`, in your units, and a
    free quantity without one is flat there, within its bounds. A fit gives the chains their start
    and scale. Ctrl-C keeps the draws so far.

    Args:
        model: The system, whose values start the fit. Or a fit, which then brings the next five
            arguments, and may have used any option of `kj.fit`, or come from a PEtab problem.
        data: One series, or a list of series that share the model.
        method: The filter that gives the likelihood; `EKF()` by default.
        free: As in `fit`.
        per_series: As in `fit`.
        random: As in `fit`. The effects are integrated out.
        key: The source of randomness.
        draws: How many to keep from each chain.
        chains: The number of chains, which share the cores.
        warmup: The transitions that each chain takes first, to tune its step and scale.
        target_acceptance: What the step is tuned to. Nearer one, it is shorter and diverges less.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    from_extra("bayes", "blackjax")
    refuse_traced((model, data, method, key), "sample_posterior")
    draws, chains = as_count(draws, "draws", 8), as_count(chains, "chains")
    warmup = as_count(warmup, "warmup")
    target = float(as_number(target_acceptance, "target_acceptance", 0, 1, "()"))
    keys = jax.random.split(batch_key(checked_key(key, "sample_posterior")), 3)
    chosen: dict[str, Any] = {"free": free, "per_series": per_series, "random": random}
    if isinstance(model, Fit):
        for name in (
            x for x, y in ({"data": data, "method": method} | chosen).items() if y is not None
        ):
            raise TypeError(f"a fit brings its own {name}: leave that out, or pass fit.model")
        _check_method(model.method)
    else:
        _check_method(method)
        model = fit(model, data, method, key=keys[0], progress=progress, **chosen)  # pyright: ignore
    record = model._required_record("a posterior")
    if record.objective.is_least_squares:
        raise TypeError("least squares has no likelihood to sample: pass a model, or a kj.fit")
    pure = record.objective.for_sampling()
    size = 8 * chains * draws * (2 * len(pure.base) + 6)
    check_capacity(size, f"{chains} chains of {draws:,} draws", "ask for fewer")
    with np.errstate(all="ignore"):
        centre, root = _first_guess(pure, record)
        starts = scattered(lambda z: _loss(pure, z), centre, root, keys[1], chains)
    with activity_bar(
        progress, sum(-(-count // BLOCK) * BLOCK for count in (warmup, draws))
    ) as show:
        found = run_chains(pure, starts, root, keys[2], warmup, draws, target, show)
    return Posterior(model, found, target, is_interrupted=found.z.shape[1] < draws)


def _check_method(method: Any) -> None:
    for part in nested(method) if isinstance(method, Estimator) else ():
        if isinstance(part, WeightedFilter):
            raise TypeError(
                f"the likelihood of a {type(part).__name__} jumps wherever it resamples, so NUTS "
                "cannot follow it: use kj.EKF() or kj.UKF(), which take counts and heavy tails too"
            )


def _loss(pure: Objective, z: Vector) -> float:
    return float(pure.evaluate(taken(pure.bounds, pure.free).constrain(z), False)[0])


def _first_guess(pure: Objective, record: Record) -> tuple[Vector, Matrix]:
    """The posterior's middle and the root of its covariance, on the unbounded scale.

    An estimate at a bound lies infinitely far out on that scale, where the posterior does not.
    """
    bounds, best = taken(pure.bounds, pure.free), np.asarray(record.outcome.x, np.float64)
    distance, inward = nearest_bound(bounds, best)
    least = np.minimum(record.scale / 2, (bounds.upper - bounds.lower) / 4)
    moved = np.where(distance < least, best + inward * (least - distance), best)
    # The model's own values stand in if the search ran away, or ended at the edge of a failure.
    tries = [off_bounds(bounds, x) for x in (moved, best, pure.base[pure.free])]
    is_lost = np.isin(record.found.flags[pure.free], ["wandered"])
    tries = [np.where(is_lost, tries[-1], tries[0]), *tries]
    x = next((x for x in tries if np.isfinite(_loss(pure, bounds.unconstrain(x)))), None)
    if x is None:
        raise ValueError("the posterior has density zero beside the fit's estimates: see its notes")
    z, is_bounded = bounds.unconstrain(x), np.isfinite(distance)
    # A bound's Jacobian has a curvature of about one, and a value's size limits its first step.
    floor = np.where(is_bounded, 1, 1 / (np.abs(x) + 100 * np.minimum(record.scale, 1e100)))
    rows = np.diag(floor if pure.has_hessian else 1 / np.where(is_bounded, 1, 0.1 * record.scale))
    if pure.has_hessian:
        slopes = np.asarray(slope_of(pure.free_bounds.constrain, z))
        rows = np.vstack(
            [rows, np.nan_to_num(pure.evaluate(x, True)[2] * slopes, posinf=0, neginf=0)]
        )
    return z, np.linalg.inv(np.linalg.qr(rows, mode="r"))
