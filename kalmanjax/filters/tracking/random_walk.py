"""Parameters that drift, and the base class of the methods that follow them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core import Wrapper
from ...linalg import Covariance, block_diagonal
from ...model import Discrete, Linear, Model, Step, System
from ...model.distributions.gaussian import as_covariance, checked_covariance, has_infinity
from ...model.dynamics.kinds import noise_time
from ...model.functions import Params
from ...model.leaves import with_fields
from ...runtime import is_traced
from .augmented import system_fields
from .parameter_vector import ParameterVector, check_inside_bounds

# Up to this size the walk is declared linear, which spares sigma points but forms a matrix.
_DENSE = 64


class RandomWalk(eqx.Module):
    """How a tracked parameter may differ from its value in `model.params`, and how it drifts.

    Both arguments are a scalar, a vector or a matrix over the parameter's flattened entries. For
    a parameter with bounds they describe its unbounded scale, which `Param` explains:
    `variance=0.04` on a positive parameter means about 20%.

    Args:
        variance: The variance at the first row; `inf` if nothing is known.
        Q: The variance that the walk gains, counted like the model's own `Q`: per step for
            discrete dynamics, per unit time for an ODE or with `gap=True`, per gap with
            `noise="step"`. Zero suits a constant.
    """

    variance: Float[Array, "..."]
    Q: Float[Array, "..."]
    is_diffuse: bool = eqx.field(static=True, repr=False)

    def __init__(self, variance: Any, Q: Any = 0.0) -> None:
        self.variance = checked_covariance(variance, "RandomWalk's variance", diffuse=True)
        self.Q = checked_covariance(Q, "RandomWalk's Q")
        self.is_diffuse = has_infinity(self.variance, variance if is_traced(self.variance) else ())

    def covariances(self, name: str, size: int) -> tuple[Covariance, Covariance]:
        """`variance` and `Q` in factored form, for a parameter with `size` entries."""
        of = f"entries in params[{name!r}]"
        first = as_covariance(
            self.variance, size, "RandomWalk's variance", of, diffuse=self.is_diffuse
        )
        return first, as_covariance(self.Q, size, "RandomWalk's Q", of)


class Tracker(Wrapper):
    """A method that follows the parameters in `track`, besides any that the methods inside do."""

    track: dict[str, RandomWalk]
    # A transform sorts a dict, and so forgets the order given.
    names: tuple[str, ...] = eqx.field(static=True, repr=False)

    def __init__(self, track: Mapping[str, RandomWalk]) -> None:
        if not isinstance(track, Mapping) or not all(
            isinstance(name, str) and isinstance(walk, RandomWalk) for name, walk in track.items()
        ):
            raise TypeError(
                "track must be a dict from parameter names to walks, such as "
                f"{{'rho': kj.RandomWalk(variance=1.0, Q=0.01)}}, but got {track!r}"
            )
        if not track:
            raise ValueError("track must name at least one parameter, but is empty")
        self.track, self.names = dict(track), tuple(track)

    @property
    def tracked(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names + super().tracked))

    def check_values(self, model: Model) -> None:
        check_inside_bounds(model, self.names)
        super().check_values(model)

    def vector(self, system: System) -> ParameterVector:
        return ParameterVector(system, self.names, "track")

    def walk_covariances(self, vector: ParameterVector) -> tuple[Covariance, Covariance]:
        """The first covariance of all the tracked entries, and that of their walk."""
        pairs = [self.track[name].covariances(name, size) for name, size in vector.sizes.items()]
        first, drift = zip(*pairs, strict=True)
        return block_diagonal(*first), block_diagonal(*drift)

    def _own_tunables(self) -> dict[str, Array]:
        return {
            f"{name}.{field}": getattr(self.track[name], field)
            for name in self.names
            for field in (("Q",) if self.track[name].is_diffuse else ("Q", "variance"))
        }

    def tunables(self) -> dict[str, Array]:
        """The walks' variances, named like `"rho.Q"`, and those of a method inside, for `fit`.

        A diffuse one is left out.
        """
        return super().tunables() | self._own_tunables()

    def with_tunables(self, values: Mapping[str, Any]) -> Self:
        """A copy with other values, traced ones too, for some of `tunables()`."""
        track, own, inner = dict(self.track), self._own_tunables(), {}
        for label, value in values.items():
            if label in own:
                name, _, field = label.rpartition(".")
                value = jnp.asarray(checked_covariance(value, label))
                track[name] = with_fields(track[name], **{field: value})
            else:
                inner[label] = value
        return with_fields(super().with_tunables(inner), track=track)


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
