"""What a solver carries along a path, and the linear systems of an implicit step on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...linalg.resolvent import Resolvent

Vector = Float[Array, " size"]
_SWEEPS = 3


class Bundle(NamedTuple):
    """A mean, tangents along its path, the noise gathered on it, and other paths."""

    mean: Float[Array, " n"]
    tangents: Float[Array, "n k"]
    noise: Float[Array, "n n"] | None = None
    points: Float[Array, "points n"] | None = None

    @property
    def paths(self) -> Float[Array, "paths n"]:
        """The mean, and then the points."""
        mean = self.mean[None]
        return mean if self.points is None else jnp.concatenate([mean, self.points])

    def with_paths(self, paths: Float[Array, "paths n"]) -> "Bundle":
        return self._replace(mean=paths[0], points=None if self.points is None else paths[1:])


def fastest_rate(jacobian: Float[Array, "n n"]) -> Float[Array, ""]:
    """About that of the fastest mode, from the diagonal of `J^2`, which is free of units."""
    return jnp.sqrt(jnp.max(jnp.sum(jnp.abs(lax.stop_gradient(jacobian * jacobian.T)), axis=1)))


class Implicit(NamedTuple):
    """A field `F` near a point, for steps that solve `k - weight F_y k = right`."""

    solve: Callable[[Vector], Vector]
    by_time: Vector  # The derivative `F_t`.
    resolvent: Resolvent  # That of the mean.
    rate: Float[Array, ""]  # About that of the fastest mode.


class Problem(NamedTuple):
    """A vector field as steppers take it: on one flat vector.

    Attributes:
        field: Of the time and a pytree.
        unravel: Makes that pytree of a vector.
        feeds_back: Whether a bundle's mean depends on the rest of it.
    """

    field: Callable[[Any, PyTree], PyTree]
    unravel: Callable[[Vector], PyTree]
    feeds_back: bool = False

    def __call__(self, s: Any, y: Vector) -> Vector:
        return ravel_pytree(self.field(s, self.unravel(y)))[0]

    def implicit(self, s: Array, y: Vector, weight: Any, factorise: Any = Resolvent.of) -> Implicit:
        """A bundle's `F_y` is block triangular, so no system is larger than the state.

        With `J` the Jacobian of the mean, the blocks on its diagonal are `J` for the mean and for
        each tangent, `N -> J N + N J^T` for the noise, and its own Jacobian for each point.
        """
        at, field = self.unravel(y), self.field
        if not isinstance(at, Bundle):
            at, field = Bundle(y, y[:, None][:, :0]), lambda s, b: b._replace(mean=self(s, b.mean))
        identity, still = jnp.eye(len(at.mean), dtype=y.dtype), jnp.zeros_like(s)
        along = jax.linearize(lambda s, mean: field(s, at._replace(mean=mean)), s, at.mean)[1]
        jacobian = jax.vmap(lambda change: along(still, change).mean, 1, 1)(identity)
        resolvent = factorise(weight * jacobian)

        def of_points(change: Array) -> Array:
            moved = jnp.broadcast_to(change, at.paths[1:].shape)
            return jax.jvp(lambda x: field(s, at._replace(points=x)).points, [at.points], [moved])[
                1
            ]

        others = None
        if at.points is not None:
            others = jax.vmap(Resolvent.of)(weight * jax.vmap(of_points, 1, 2)(identity))

        def downwards(right: Bundle) -> Bundle:
            mean = resolvent.solve(right.mean[:, None])[:, 0]
            right = jax.tree.map(lambda a, b: a + weight * b, right, along(still, mean))
            _, tangents, noise, points = right
            if others is not None and points is not None:
                points = jax.vmap(Resolvent.solve)(others, points[:, :, None])[:, :, 0]
            tangents = resolvent.solve(tangents) if tangents.size else tangents
            return Bundle(
                mean, tangents, None if noise is None else resolvent.lyapunov(noise), points
            )

        def solve(flat: Vector) -> Vector:
            right = ravel_pytree(at)[1](flat)
            if not self.feeds_back:
                return ravel_pytree(downwards(right))[0]

            def sweep(k: Bundle, _: None) -> tuple[Bundle, None]:
                rest = k._replace(mean=jnp.zeros_like(k.mean))
                feedback = jax.jvp(lambda b: field(s, b).mean, [at], [rest])[1]
                return downwards(right._replace(mean=right.mean + weight * feedback)), None

            none = jax.tree.map(jnp.zeros_like, right)
            return ravel_pytree(lax.scan(sweep, none, length=_SWEEPS)[0])[0]

        rate = fastest_rate(jacobian)
        by_time = ravel_pytree(along(still + 1, jnp.zeros_like(at.mean)))[0]
        return Implicit(solve, by_time, resolvent, rate)
