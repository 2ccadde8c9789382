"""Pose a fit: check its arguments, and choose its objective."""

from collections.abc import Sequence

from jaxtyping import PRNGKeyArray

from ..core import Estimator
from ..inference.arguments import check_model, checked_method
from ..model import Data, Model
from ..runtime import is_traced
from .choosing import choose_unknowns
from .mixed_objective import MixedObjective
from .objective import Objective
from .population.effects import Mixed, Random, refuse_without_random
from .series import checked_series


def objective(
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
    key: PRNGKeyArray | None = None,
) -> Objective:
    """What `fit` minimises, for an optimiser or a sampler of your own. The arguments are `fit`'s.

    The data may be traced, so that `jax.vmap` fits a batch. The model's values may not. With
    `random`, the result also has `between(z)`.
    """
    check_model(model)
    series, (method, key) = checked_series(data, model), checked_method(method, key)
    if not method.has_likelihood:
        raise TypeError(
            f"{type(method).__name__} has no likelihood to fit: use kj.EKF() or kj.UKF()"
        )
    if is_traced(
        (model, method, list((random or {}).values()) if isinstance(random, dict) else ())
    ):
        raise TypeError("kj.objective needs plain values to start from: pass others to it as z")
    if not random:
        refuse_without_random(correlated, held, approximation)
        unknowns = choose_unknowns(model, method, series, free, per_series)
        return Objective.of(model, method, data, key, unknowns)
    mixed = Mixed.of(model, method, random, correlated, approximation, nodes)
    unknowns = choose_unknowns(model, mixed, series, free, per_series, always=mixed.blocks)
    mixed.check_series(series, [block.name for block in unknowns.blocks if block.copies])
    return MixedObjective.of(model, mixed, data, key, unknowns, mixed.held_labels(held or ()))
