"""A system whose state is only parameters, for the dual and the parameter-only filter."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model import Discrete, Linear, Step, System
from ...model.dynamics.kinds import noise_time
from ...model.functions import Params
from .augmented import system_fields
from .random_walk import Tracker

# Up to this size the walk is declared linear, which spares sigma points but forms a matrix.
_DENSE = 64


def parameter_system(
    tracker: Tracker,
    system: System,
    *,
    step: Step | None = None,
    state_at: Callable[[Float[Array, " k"], Params], Float[Array, " n"]] | None = None,
) -> System:
    """The tracked parameters as a random walk, seen through the outputs of `system`.

    Args:
        tracker: Gives the walks.
        system: The user's system.
        step: The step to be predicted over, if any.
        state_at: The state at the row to be updated with, given the tracked parameters on
            their unbounded scale, and all the parameters.
    """
    vector = tracker.vector(system)
    first, drift = tracker.walk_covariances(vector)
    if step is not None:
        drift = drift.scaled(noise_time(system.dynamics, step.end.gap))

    def reading(g: Callable[..., Any]) -> Callable[..., Any]:
        def read(t: Array, free: Array, u: Array, p: Params, *w: Array) -> Any:
            p = p | vector.values(free)
            x = system.prior_function(p)[0] if state_at is None else state_at(free, p)
            return g(t, x, u, p, *w)

        return read

    return dataclasses.replace(
        System(**system_fields(system)),
        dynamics=Discrete(Linear(jnp.ones(())) if vector.size <= _DENSE else _unchanged),
        Q=lambda t, free, u, p: drift,
        **system.observed_through(reading) | {"cross_cov": None},
        prior_function=lambda p: (vector.start, first),
        space=vector.space,
    )


def _unchanged(t: Array, free: Array, u: Array, p: Params) -> Array:
    return free
