"""The noise-free model as a function of its first state and its free parameters."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ...linalg import variances
from ...model import Row, Step, System
from ..tracking.augmented import Augmented, augment
from ..tracking.noise_free import follow_record
from ..tracking.parameter_vector import ParameterVector


class Curve:
    """A vector `theta` holds the state at the first row, then the parameters in `vector`.

    Attributes:
        start: The model's own `theta`.
        known: Which states have no prior variance, and so ignore their entry of `theta`.
        joint: The system whose state is laid out like `theta`.
    """

    def __init__(self, system: System, free: tuple[str, ...] | None) -> None:
        if free is None:
            free = tuple(
                name
                for name, value in system.params.items()
                if any(map(eqx.is_inexact_array, jax.tree.leaves(value)))
            )
        self.system, self.vector = system, ParameterVector(system, free, "Jackknife's free")
        mean, cov = system.prior()
        self.start, self.known = jnp.concatenate([mean, self.vector.start]), variances(cov) == 0
        self.joint: Augmented = augment(system, self.vector)

    @property
    def is_bounded(self) -> Bool[Array, " k"]:
        """Which entries of `theta` have a bound in the user's units."""
        return jnp.isfinite(jnp.stack(self.joint.space.ends())).any(axis=0)

    def _split(self, z: Float[Array, " k"]) -> tuple[System, Float[Array, " n"]]:
        n = self.system.n_states
        return self.system.with_params(self.vector.values(z[n:])), z[:n]

    def advance(self, z: Float[Array, " k"], step: Step) -> Float[Array, " k"]:
        system, x = self._split(z)
        return jnp.concatenate([system.free_transition(step)(x), z[len(x) :]])

    def follow(
        self, theta: Float[Array, " k"], rows: Row, last: Int[Array, ""]
    ) -> tuple[Float[Array, " k"], Float[Array, "rows m"], Float[Array, "rows m"]]:
        """The joint state at row `last`, and each row's residuals and their variances by `R`."""
        system, x = self._split(theta)

        def read(x: Array, row: Row) -> tuple[Array, Array]:
            observation = system.observation(row)
            return observation.residual(observation(x)), variances(observation.noise(x))

        x, seen = follow_record(
            system, jnp.where(self.known, system.prior()[0], x), rows, last, read
        )
        return jnp.concatenate([x, theta[len(x) :]]), *seen
