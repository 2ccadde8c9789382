"""Kinds of quantity: the base class, and those that have one coordinate for each entry."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


class Space(eqx.Module):
    """Where a block of the state lives. For one of your own, define `plus` and `minus`.

    A point may have more entries than its tangent, as a rotation has four and three: the point's
    shape is that of the prior's mean, and the tangent's that of `minus`. Noise and covariances
    are in the tangent. Both methods need finite derivatives at a step of zero.
    """

    @abc.abstractmethod
    def plus(self, x: Array, delta: Array) -> Array:
        """The point that the step `delta` leads to from `x`."""

    @abc.abstractmethod
    def minus(self, x: Array, origin: Array) -> Array:
        """The step from `origin` to `x`, so that `plus(origin, minus(x, origin))` is `x`."""


class Line(Space):
    """The real numbers, and the base of spaces that are those on another scale or wrapped.

    Estimators hold the coordinate `unconstrain(x)`, in which a step is a plain sum.
    """

    def constrain(self, z: Any) -> Any:
        """From the coordinate to the user's units."""
        return z

    def unconstrain(self, x: Any) -> Any:
        return x

    def wrap(self, difference: Array) -> Array:
        """The shortest step that is the same as this difference of coordinates."""
        return difference

    def middle(self, offsets: Float[Array, "size n"], average: Callable) -> Float[Array, " n"]:
        """A place among these coordinates about which they are best wrapped."""
        return jnp.zeros_like(offsets[0])

    def plus(self, x: Array, delta: Array) -> Array:
        return self.constrain(self.unconstrain(x) + delta)

    def minus(self, x: Array, origin: Array) -> Array:
        return self.wrap(self.unconstrain(x) - self.unconstrain(origin))


class Positive(Line):
    """A positive quantity. Its tangent is the logarithm, so a variance of 0.01 means about 10%."""

    def constrain(self, z: Array) -> Array:
        return jnp.exp(z)

    def unconstrain(self, x: Array) -> Array:
        return jnp.log(x)


class Angle(Line):
    """An angle, or anything else that repeats. Differences wrap; estimates stay continuous.

    Args:
        period: A full turn, such as 360. By default, radians.
    """

    period: float = eqx.field(static=True)

    def __init__(self, period: float = 2 * math.pi) -> None:
        if isinstance(period, str) or not 0 < float(period) < math.inf:
            raise ValueError(f"an angle's period must be positive, but got {period!r}")
        self.period = float(period)

    def wrap(self, difference: Array) -> Array:
        return difference - jnp.round(lax.stop_gradient(difference) / self.period) * self.period

    def middle(self, offsets: Float[Array, "size n"], average: Callable) -> Float[Array, " n"]:
        """The circular mean, on the branch nearest the plain one."""
        plain, rate = average(offsets), 2 * math.pi / self.period
        phase = (offsets - plain[None]) * rate
        return plain + jnp.arctan2(average(jnp.sin(phase)), average(jnp.cos(phase))) / rate


class Bounds(Line):
    """Bounds on each entry, infinite where absent.

    The coordinate is the value itself, the log of its distance from one bound, or the logit of its
    place between two. With NumPy bounds and values it stays on the host, and compiles nothing.
    """

    lower: Any
    upper: Any

    def _cases(self, value: Any) -> tuple[Any, ...]:
        xp = np if type(value) is type(self.lower) is type(self.upper) is np.ndarray else jnp
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return xp, below, above, xp.where(below, self.lower, 0), xp.where(above, self.upper, 0)

    def constrain(self, z: Any) -> Any:
        xp, below, above, lower, upper = self._cases(z)
        distance = xp.exp(xp.where(below == above, 0, xp.where(below, z, -z)))
        share = 1 / (1 + np.exp(-z)) if xp is np else jax.nn.sigmoid(z)
        one_sided = xp.where(below, lower + distance, upper - distance)
        between = lower + (upper - lower) * share
        return xp.where(below & above, between, xp.where(below | above, one_sided, z))

    def unconstrain(self, x: Any) -> Any:
        xp, below, above, lower, upper = self._cases(x)
        odds = xp.log(xp.where(below, x - lower, 1)) - xp.log(xp.where(above, upper - x, 1))
        return xp.where(below | above, odds, x)


def slope_of(function: Callable[[Array], Array], z: Array) -> Array:
    """The derivative of a function that takes each entry by itself, such as `constrain`."""
    z = jnp.asarray(z)
    return jax.jvp(function, (z,), (jnp.ones_like(z),))[1]
