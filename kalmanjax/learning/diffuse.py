"""The likelihood that AIC and BIC need, where some first states are diffuse.

The diffuse likelihood depends on the units of those states. So here they are unknowns like any
other, set to their best values: the profile likelihood of de Jong (1988). They get one step's
process noise, or a sensor without noise would fit its first value with infinite density.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.trees import taken
from ..filters.gaussian.extended import EKF
from ..filters.gaussian.filter import GaussianFilter
from ..inference.arguments import prepared
from ..inference.lead import from_the_prior
from ..inference.remembering import remembered
from ..linalg import Diagonal, add, variances
from ..model import Data, Model, Step
from ..model.definition.signature import prior_at


class DiffuseStates(NamedTuple):
    states: int = 0
    gain: float = 0.0  # The profile log-likelihood, less the diffuse one.


@jax.jit
def _of_one_series(model: Model, data: Data, method: GaussianFilter) -> tuple[Array, Array]:
    system, ready, task = prepared(model, data, method, None)
    ready, task = from_the_prior(system, ready, task)
    last, _, smoothed = ready.run(system, task._replace(smoothing=True))
    (mean, cov), space = system.prior(), system.space
    is_diffuse = jnp.isinf(variances(cov))
    best = space.plus(mean, jnp.where(is_diffuse, space.minus(smoothed.mean[0], mean), 0))
    step = Step(taken(task.rows, 0), taken(task.rows, min(1, len(task.rows.t) - 1)))
    exact = Diagonal(jnp.zeros(space.dim)).factor()
    noise = EKF().linearise(system.free_transition(step), best, exact).noise
    prior = best, add(cov.factor().finite().only(~is_diffuse), noise.only(is_diffuse))
    known = dataclasses.replace(system, prior_function=lambda _: prior)
    return jnp.sum(is_diffuse), ready.run(known, task).last.total - last.total


def diffuse_states(models: list[Model], series: list[Data], method: Any) -> DiffuseStates:
    method, count, gain = method if isinstance(method, GaussianFilter) else EKF(), 0, 0.0
    for model, data in zip(models, series, strict=True):
        if prior_at(model.prior, model.params | data.params).is_diffuse:
            own = remembered(_of_one_series, model, data, method)()
            count, gain = count + int(own[0]), gain + float(own[1])
    return DiffuseStates(count, gain if np.isfinite(gain) else 0.0)
