"""Simulate new subjects."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...inference.simulation import simulate
from ...linalg import factorise
from ...model import Data, Model
from ...model.leaves import in_current_precision
from ..series import padded_alike
from ..unknowns import with_values
from .effects import Mixed

# Apart from the uses of a simulation and of the estimators.
_EFFECTS = 32


@jax.jit
def _drawn_values(model: Model, mixed: Mixed, key: PRNGKeyArray) -> dict[str, Array]:
    model, mixed = in_current_precision((model, mixed))
    effects = factorise(mixed.between).sample(jax.random.fold_in(key, _EFFECTS))
    return mixed.arranged(mixed.bounds(model).constrain(mixed.typical(model) + effects))


def new_subject(model: Model, mixed: Mixed | None, key: PRNGKeyArray) -> Model:
    """The model of a subject that is drawn from the population."""
    return model if mixed is None else with_values(model, None, _drawn_values(model, mixed, key))[0]


def replicates(
    models: Sequence[Model], mixed: Mixed | None, series: Sequence[Data], runs: int, key: Any
) -> list[Float[np.ndarray, "runs rows m"]]:
    """For each series, what so many new subjects would give with its times, doses and inputs."""
    drawn = []
    for i, data in enumerate(padded_alike(series, models)):
        how = {"u": data.u if data.u.size else None, "params": data.params, "doses": data.doses}

        def measured(key: PRNGKeyArray, i: int = i, data: Data = data, how: Any = how) -> Array:
            return simulate(
                new_subject(models[i], mixed, key), data.t, key=key, throw=False, **how
            )[1].y

        y = np.asarray(jax.vmap(measured)(jax.random.split(jax.random.fold_in(key, i), runs)))
        drawn.append(y[:, : len(series[i])])
    return drawn
