"""Noisy functions of the state: all that an estimator needs of dynamics and observations."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import Covariance, Diagonal, Factor, all_finite, dense, matmul, value_and_jacobian
from ..dynamics.integrate import Memory
from ..functions import Function, Linear, NonAdditive, Params
from ..records.rows import Row
from ..spaces.product import Product
from ..status import Code, Status, fails

NoiseFunction = Callable[[Array, Array, Array, Params], Covariance]


class Linearisation(NamedTuple):
    """For `x = mean + L z`, the stand-in `g(x) = value + jacobian @ z + noise` of a map.

    Attributes:
        jacobian: By `z`, and so the Jacobian by `x` times `L`.
        rounding: If it comes from differences of the map's values, the spread that their rounding
            adds, as a share of those values.
        memory: What an ODE solver has learnt for the next gap.
    """

    value: Float[Array, " m"]
    jacobian: Float[Array, "m k"]
    noise: Covariance
    status: Code
    rounding: Float[Array, ""] | None = None
    memory: Memory | None = None


class PointValues(NamedTuple):
    """A map's point at a centre, its coordinates at points around, and its noise at the centre."""

    centre: Float[Array, " m"]
    values: Float[Array, "points m"]
    noise: Covariance
    status: Code
    memory: Memory | None = None


def noise_status(noise: Covariance) -> Code:
    return fails(~all_finite(noise.weights), Status.INVALID_COVARIANCE)


class NoisyMap(abc.ABC):
    """A function of the state at one row, with its noise.

    No method raises on a numerical failure: results are NaN, and the status says why. It leads
    from `domain` to `space`, and Jacobians and covariances are in their tangents.
    """

    domain: Product
    space: Product

    @property
    @abc.abstractmethod
    def is_linear(self) -> bool:
        """Whether the map is declared linear, so that `tangent` is exact."""

    @abc.abstractmethod
    def evaluate(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Code]:
        """The map without its noise. It forms no matrix."""

    @abc.abstractmethod
    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " m"], Code]:
        """One draw of the map, noise included. It forms no matrix if the noise is diagonal."""

    @abc.abstractmethod
    def tangent(self, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        """The first-order expansion at `mean`, along the columns of `cov`."""

    @abc.abstractmethod
    def at_points(
        self, mean: Float[Array, " n"], cov: Factor, offsets: Float[Array, "points n"]
    ) -> PointValues:
        """The map at `mean` and at these steps from it, with no seam between the values."""

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.evaluate(x)[0]

    def resumed(self, memory: Memory | None) -> "NoisyMap":
        """This map, with a solver that goes on from what it learnt in the gap before."""
        return self

    def follow(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Code, Memory | None]:
        """As `evaluate`, with what a solver that was `resumed` has learnt."""
        return *self.evaluate(x), None

    def linearised(
        self, mean: Float[Array, " n"], cov: Float[Array, "n n"]
    ) -> tuple[Float[Array, " m"], Float[Array, "m n"], Float[Array, "m m"], Code]:
        """`tangent` in plain matrices: the value, the Jacobian, the noise's covariance, a status.

        `cov` only gives an ODE solver the scale of each state.
        """
        value, jacobian, noise, status = self.tangent(mean, Diagonal(jnp.diag(cov)).factor())[:4]
        return value, jacobian, dense(noise), status

    def jacobian_at(self, x: Float[Array, " n"], scale: float = 1.0) -> Linearisation:
        """`tangent` along the axes, so that its Jacobian is the plain one."""
        return self.tangent(x, Diagonal(jnp.full(self.domain.dim, scale, x.dtype)).factor())

    def step_by_step(self, rule: Callable, mean: Array, cov: Factor) -> Linearisation | None:
        """For a map of several steps: the result of `rule(step, mean, cov)` on each in turn."""
        return None

    def with_noise_as_state(self, mean: Float[Array, " n"]) -> "tuple[NoisyMap, Covariance] | None":
        """For non-additive noise `w`: the noise-free map of `(x, w)`, and the covariance of `w`."""
        return None


@dataclasses.dataclass(frozen=True)
class DirectMap(NoisyMap):
    """A user's function, evaluated at one row."""

    function: Function
    noise_function: NoiseFunction
    params: Params
    row: Row
    domain: Product
    space: Product

    @property
    def is_linear(self) -> bool:
        return isinstance(self.function, Linear)

    def _value(self, x: Float[Array, " n"], *w: Float[Array, " size"]) -> Float[Array, " m"]:
        return self.function(self.row.t, x, self.row.u, self.params, *w)

    def source_noise(self, x: Float[Array, " n"]) -> Covariance:
        """The model's `Q` or `R` at `x`."""
        return self.noise_function(self.row.t, x, self.row.u, self.params)

    def noise(self, x: Float[Array, " n"]) -> Covariance:
        """The covariance of the result given `x`: to first order, if the noise is not additive."""
        source = self.source_noise(x)
        if not isinstance(self.function, NonAdditive):
            return source
        none = jnp.zeros(source.size, x.dtype)
        value, jacobian = value_and_jacobian(lambda w: self._value(x, w), none)
        return source.factor().map(self.space.projected(value, jacobian))

    def evaluate(self, x: Float[Array, " n"]) -> tuple[Float[Array, " m"], Code]:
        return self._value(x), jnp.int32(Status.OK)

    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " m"], Code]:
        noise = self.source_noise(x)
        w = noise.sample(key)
        if isinstance(self.function, NonAdditive):
            return self._value(x, w), noise_status(noise)
        return self.space.plus(self._value(x), w), noise_status(noise)

    def tangent(self, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        (value, jacobian), noise = value_and_jacobian(self._value, mean), self.noise(mean)
        jacobian = self.space.projected(value, self.domain.along(jacobian, mean))
        return Linearisation(value, cov.times(jacobian), noise, noise_status(noise))

    def at_points(
        self, mean: Float[Array, " n"], cov: Factor, offsets: Float[Array, "points n"]
    ) -> PointValues:
        points = jnp.concatenate([mean[None], self.domain.plus(mean[None], offsets)])
        values, noise = jax.vmap(self._value)(points), self.noise(mean)
        centre, values = values[0], values[1:]
        if self.space.wraps:
            # Each takes the branch nearest the tangent, which a wide prior can carry past a seam.
            jacobian = self.domain.along(jax.jacfwd(self._value)(mean), mean)
            expected = lax.stop_gradient(centre[None] + matmul(offsets, jacobian.T))
            values = self.space.nearest(values, expected)
        values = self.space.coordinates(values, centre[None])
        return PointValues(centre, values, noise, noise_status(noise))

    def with_noise_as_state(self, mean: Float[Array, " n"]) -> tuple[NoisyMap, Covariance] | None:
        if not isinstance(self.function, NonAdditive):
            return None
        size, source = len(mean), self.source_noise(mean)
        stacked = DirectMap(
            lambda t, z, u, p: self._value(z[:size], z[size:]),
            lambda t, z, u, p: Diagonal(jnp.zeros(self.space.dim, mean.dtype)),
            self.params,
            self.row,
            self.domain + Product.of_lines(("noise",) * source.size),
            self.space,
        )
        return stacked, source


class DiscreteTransition(DirectMap):
    """One step of discrete dynamics. States stay continuous even if the function wraps them."""

    def _value(self, x: Float[Array, " n"], *w: Float[Array, " size"]) -> Float[Array, " n"]:
        return self.space.nearest(super()._value(x, *w), x)
