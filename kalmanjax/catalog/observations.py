"""Observation functions that several models share, so that they also share compiled code."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.functions import Function, Params
from ..model.leaves import unknown_name


def every_state(t: Array, x: Float[Array, " n"], u: Array, p: Params) -> Float[Array, " n"]:
    return x


def these_states(states: Sequence[str], observed: Sequence[str]) -> Function:
    """The function that returns the `observed` ones of `states`."""
    for name in observed:
        if name not in states:
            raise unknown_name(name, states, "observed")
    if tuple(observed) == tuple(states):
        return every_state
    return _picking(tuple(states.index(name) for name in observed))


@functools.cache
def _picking(indices: tuple[int, ...]) -> Function:
    return lambda t, x, u, p: jnp.stack([x[i] for i in indices])
