"""A system whose state ends with some of its parameters."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core import Moments
from ...linalg import Diagonal
from ...linalg.factor import marginal
from ...model import System
from ...model.functions import Params, gap_in
from ...model.spaces.states import unpacked
from ...model.system.extend import Extension, extend
from .parameter_vector import ParameterVector


@dataclasses.dataclass(frozen=True, kw_only=True)
class Augmented(System):
    """`base`, with the entries of `vector` after its own states."""

    base: System
    vector: ParameterVector

    def split(self, moments: Moments) -> Moments:
        """Moments of the base's states alone, with the parameters among the extras."""
        size, dim, vector = self.base.space.size, self.base.n_states, self.vector
        params = vector.estimates(moments.mean[size:], marginal(moments.cov, slice(dim, None)))
        extras = moments.extras | {"params": moments.extras.get("params", {}) | params}
        if "members" in extras:
            own = extras.get("param_members", {}) | vector.members(extras["members"][:, size:])
            extras |= {"members": extras["members"][:, :size], "param_members": own}
        if "member_covs" in extras:
            extras["member_covs"] = extras["member_covs"][:, :dim, :dim]
        return Moments(moments.mean[:size], marginal(moments.cov, slice(dim)), extras)


def augment(
    system: System, vector: ParameterVector, first: Any = None, drift: Any = None
) -> Augmented:
    """Append parameters that start with covariance `first` and gain `drift`; by default, none."""
    first, drift = (Diagonal(jnp.zeros(vector.size)) if x is None else x for x in (first, drift))

    def gained(p: Params) -> Any:
        return drift.scaled(gap_in(p)) if system.dynamics.gap else drift

    added = Extension(vector.space, lambda p: (vector.start, first), gained, params=vector.values)
    return Augmented(**system_fields(extend(system, added)), base=system, vector=vector)


def system_fields(system: System) -> dict[str, Any]:
    return {field.name: getattr(system, field.name) for field in dataclasses.fields(System)}


def own_system(system: System) -> System:
    """The system as the user wrote it, with no parameters in its state."""
    return own_system(system.base) if isinstance(system, Augmented) else system


def tracked_sizes(system: System) -> dict[str, int]:
    """The number of entries of each parameter in the system's state, in their order."""
    return tracked_sizes(system.base) | system.vector.sizes if isinstance(system, Augmented) else {}


def as_user_sees(system: System, z: Float[Array, " n"]) -> tuple[Any, Params]:
    """The `x` and `p` that a user's function gets when the estimator's state is `z`."""
    if not isinstance(system, Augmented):
        return unpacked(system.space, system.space.constrain(z)), system.params
    x, p = as_user_sees(system.base, z[: system.base.space.size])
    return x, p | system.vector.values(z[system.base.space.size :])
