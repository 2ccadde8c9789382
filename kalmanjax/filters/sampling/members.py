"""Start a set of states, one in each row of an array."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import Covariance, Diagonal, matmul, safe_sqrt
from ...model import System
from ...model.leaves import as_float
from ...runtime import concrete
from ..tracking.augmented import own_system

Members = Float[Array, "size n"]


def checked_members(members: Any, size: int, name: str) -> Members | None:
    """A user's first members."""
    if members is None:
        return None
    array = as_float(members, f"{name}'s members")
    if array.ndim not in (1, 2) or len(array) != size:
        raise ValueError(
            f"{name}'s members must have shape ({size}, states), a row for each member, "
            f"but have shape {array.shape}"
        )
    known = concrete(array)
    if known is not None and not np.all(np.isfinite(known)):
        raise ValueError(f"{name}'s members must be finite, but got {known}")
    return array.reshape(size, -1)


def check_start(system: System, members: Members | None, name: str) -> None:
    """Refuse first members that do not fit the system, and a prior that cannot be drawn from."""
    own = own_system(system).n_states
    if members is not None and members.shape[1] not in (own, system.n_states):
        raise ValueError(
            f"{name}'s members have {members.shape[1]} columns, but there are {own} states"
        )
    if members is None or members.shape[1] < system.n_states:
        refuse_diffuse(system, name)


def refuse_diffuse(system: System, name: str) -> None:
    if system.prior()[1].diffuse is not None:
        raise TypeError(
            f"{name} cannot start from a diffuse prior: give finite variances, or use kj.EKF() "
            "or kj.UKF()"
        )


def first_members(
    system: System, given: Members | None, size: int, key: PRNGKeyArray, draw: Callable[..., Array]
) -> Members:
    """The `given` members, with draws from the prior for the states that they lack."""
    mean, cov = system.prior()
    drawn = mean[None] + coloured(cov, draw(key, size, len(cov.weights)))
    if given is None:
        return drawn
    return jnp.concatenate([from_user_units(system, given), drawn[:, given.shape[1] :]], axis=1)


def from_user_units(system: System, members: Members) -> Members:
    """`members`, which may lack the tracked parameters, on the scale of estimation."""
    own = system if members.shape[1] == system.n_states else own_system(system)
    return own.space.unconstrain(members)


def coloured(cov: Covariance, white: Float[Array, "size k"]) -> Members:
    """Turn rows of standard normal numbers into draws with this covariance."""
    scaled = white * safe_sqrt(cov.weights)[None]
    return scaled if isinstance(cov, Diagonal) else matmul(scaled, cov.columns.T)
