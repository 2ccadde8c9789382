"""The outputs at one row, and how the measurements there compare with them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import condition, divide, log_density, matmul
from ...linalg.derivative import derivatives
from ...linalg.factor import Covariance, Diagonal, Factor, add, dense, variances
from ..distributions.families import Counts, Family, Normal, StudentT
from ..distributions.tails import truncated
from ..functions import Function, NonAdditive, rewired
from ..status import Code, Status, fails, first_failure
from .base import DirectMap, Linearisation, noise_status


class Observation(DirectMap):
    """The map from the state to the outputs at one row."""

    @property
    def observed(self) -> Bool[Array, " m"]:
        """Which entries of the tangent are measured."""
        return self.space.whole(self.row.observed)

    def residual(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """The step from `predicted` to the measurements, and zero where they are missing."""
        usable = self.space.whole(self.row.observed, in_tangent=False)
        y = jnp.where(usable, self.row.y, lax.stop_gradient(predicted))
        return jnp.where(self.observed, self.space.minus(y, predicted), 0)

    def moments(self, linear: Linearisation, mean: Array, cov: Factor) -> tuple[Array, Array]:
        """The mean and covariance of the measurements, `S = H P H^T + R`, from `linked()`'s."""
        return linear.value, dense((cov.with_columns(linear.jacobian), linear.noise))

    def linked(self) -> DirectMap:
        """The map that Gaussian filters linearise."""
        return self

    def family_types(self, x: Float[Array, " n"]) -> tuple[type[Family], ...]:
        """One for each output."""
        return (Normal,) * self.space.dim

    def noise_settings(self, x: Float[Array, " n"]) -> tuple[Array, Array | None]:
        """Each output's entry of `R`, and the `setting` of its family if any has one."""
        return variances(DirectMap.noise(self, x)), None

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The log density of the row's measurements, given the state."""
        return self._normal_density(self(x), self.noise(x), self.observed)

    def _normal_density(self, mean: Array, noise: Covariance, used: Array) -> Float[Array, ""]:
        return log_density(self.residual(mean), noise, used, self.rounding(mean))

    def rounding(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """How far a measurement may lie from an output that is known exactly."""
        size = jnp.abs(self.space.coordinates(predicted))
        return tol.CANCELLED_SPREAD(predicted) * size


class Group(NamedTuple):
    """The outputs that share a family."""

    family: Family
    outputs: np.ndarray


@dataclasses.dataclass(frozen=True)
class GeneralObservation(Observation):
    """Outputs of which some follow a `Family`, or may be censored."""

    # A function of `(t, x, u, p)` that gives the groups, if there are any.
    families: Function | None = None

    def groups(self, x: Float[Array, " n"]) -> tuple[Group, ...]:
        row = self.row
        return () if self.families is None else self.families(row.t, x, row.u, self.params)

    def is_gaussian(self, x: Float[Array, " n"]) -> np.ndarray:
        """Which outputs have no family."""
        taken = [index for group in self.groups(x) for index in group.outputs]
        return ~np.isin(np.arange(len(self.row.y)), taken)

    def family_types(self, x: Float[Array, " n"]) -> tuple[type[Family], ...]:
        own = {i: type(family) for family, outputs in self.groups(x) for i in outputs}
        return tuple(own.get(i, Normal) for i in range(self.space.dim))

    def noise_settings(self, x: Float[Array, " n"]) -> tuple[Array, Array | None]:
        own, settings = super().noise_settings(x)
        for family, outputs in self.groups(x):
            if family.setting is not None:
                settings = jnp.ones_like(own) if settings is None else settings
                settings = settings.at[outputs].set(getattr(family, family.setting))
        return own, settings

    @property
    def is_censored(self) -> Bool[Array, " m"]:
        row = self.row
        return row.observed & (False if row.censored is None else row.censored != 0)

    def by_family(
        self, x: Array, function: Callable[..., Array], otherwise: Array, *columns: Array
    ) -> Float[Array, " m"]:
        """`function(family, *entries)` for each output that has a family, else `otherwise`."""
        for family, outputs in self.groups(x):
            each = jax.vmap(lambda *entries, family=family: function(family, *entries))
            otherwise = otherwise.at[outputs].set(each(*[column[outputs] for column in columns]))
        return otherwise

    def own_variances(self, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """The diagonal of `R`, with NaN where a Student-t output is correlated with another."""
        noise = DirectMap.noise(self, x)
        own = variances(noise)
        if isinstance(noise, Diagonal):
            return own
        shared = jnp.sum(dense(noise) != 0, axis=1) > 1

        def checked(family: Family, R: Array, shared: Array) -> Array:
            return jnp.where(shared & isinstance(family, StudentT), jnp.nan, R)

        return self.by_family(x, checked, own, own, shared)

    def _gaussian_noise(self, x: Float[Array, " n"]) -> Covariance:
        return DirectMap.noise(self, x).only(jnp.asarray(self.is_gaussian(x)))

    def noise(self, x: Float[Array, " n"]) -> Covariance:
        """The covariance of the uncensored measurements given `x`, whatever their families."""
        gaussian, mean = self._gaussian_noise(x), self(x)
        own = self.by_family(
            x, lambda f, *at: f.variance(*at), jnp.zeros_like(mean), mean, self.own_variances(x)
        )
        if isinstance(gaussian, Diagonal):
            return Diagonal(gaussian.weights + own)
        return add(gaussian, Diagonal(own))

    def linked(self) -> DirectMap:
        """The outputs on the scales of their links, with the noise of the Gaussian ones alone."""
        place = self.params, self.row, self.domain, self.space
        if self.families is None:
            return DirectMap(self.function, self.noise_function, *place)

        def link(g: Callable[..., Array]) -> Callable[..., Array]:
            def linked(t: Array, x: Array, *rest: Any) -> Array:
                mean = g(t, x, *rest)
                return self.by_family(x, lambda family, one: family.linked(one), mean, mean)

            return linked

        function = rewired(self.function, link)
        return DirectMap(function, lambda t, x, u, p: self._gaussian_noise(x), *place)

    def moments(self, linear: Linearisation, mean: Array, cov: Factor) -> tuple[Array, Array]:
        """Exact for a log link, and otherwise to first order."""
        spread = super().moments(linear, mean, cov)[1]
        groups = self.groups(mean)
        if not groups:
            return linear.value, spread
        logged = np.zeros(len(spread), bool)
        for family, outputs in groups:
            logged[outputs] = family.link == "log"
        infinite = jnp.isinf(spread)
        finite = jnp.where(infinite, 0, spread)
        centre = linear.value + jnp.where(logged, jnp.diagonal(finite) / 2, 0)
        value, slope, _ = derivatives(lambda z: self.by_family(mean, Family.unlinked, z, z), centre)
        slope, both = jnp.where(logged, value, slope), np.outer(logged, logged)
        natural = jnp.outer(slope, slope) * jnp.where(both, jnp.expm1(finite * both), finite)

        def expected_variance(family: Family, at: Array, variance: Array, R: Array) -> Array:
            own, _, bend = derivatives(lambda at: family.variance(at, R), at)
            return own + jnp.where(bend == 0, 0, bend * variance / 2)

        columns = value, jnp.diagonal(natural), self.own_variances(mean)
        own = self.by_family(mean, expected_variance, jnp.zeros_like(value), *columns)
        return value, jnp.where(infinite, spread, natural + jnp.diag(own))

    def compared(self, predicted: Float[Array, " m"]) -> Float[Array, " m"]:
        """The measurements, with no seam between them and `predicted`, and 1 where missing."""
        return self.space.nearest(jnp.where(self.row.observed, self.row.y, 1), predicted)

    def log_density(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """As for Gaussian outputs, with the probability of each censored entry.

        It is exact unless two censored entries of the row have correlated noise.
        """
        mean, row = self(x), self.row
        linked = self.by_family(x, lambda family, one: family.linked(one), mean, mean)
        outside = jnp.isnan(linked) & ~jnp.isnan(mean)
        usable = row.observed & ~outside
        entries = self.compared(mean), jnp.where(usable, linked, 0), self.own_variances(x)
        flags = () if row.censored is None else (row.censored,)
        terms = self.by_family(x, log_evidence, jnp.zeros_like(mean), *entries, *flags)
        total = jnp.sum(jnp.where(row.observed, jnp.where(outside, -jnp.inf, terms), 0))
        gaussian = self.is_gaussian(x)
        if not gaussian.any():
            return total
        residual, noise = self.residual(mean), self._gaussian_noise(x)
        exact = row.observed & gaussian & ~self.is_censored
        total = total + self._normal_density(mean, noise, exact)
        if row.censored is None:
            return total
        sides = jnp.where(self.is_censored & gaussian, row.censored, 0).astype(mean.dtype)
        return total + _log_censored(residual, noise, exact, sides)

    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " m"], Code]:
        """One draw of the measurements, uncensored."""
        value, status = DirectMap.sample(self, x, key)
        if self.families is None:
            return value, status
        assert not isinstance(self.function, NonAdditive)
        own, keys = self.own_variances(x), jax.random.split(jax.random.fold_in(key, 1), len(value))
        drawn = self.by_family(x, lambda f, *at: f.sample(*at), value, keys, self(x), own)
        outside = jnp.any(jnp.isnan(drawn) & ~jnp.isnan(value))
        return drawn, first_failure(
            status, noise_status(Diagonal(own)), fails(outside, Status.OUTSIDE_FAMILY)
        )


def log_evidence(
    family: Family, y: Array, linked: Array, R: Array, side: Array | None = None
) -> Float[Array, ""]:
    """The log density of one measurement, or its log probability if `side` says it is censored."""
    term = family.log_density(y, linked, R)
    if side is not None:
        term = jnp.where(side == 0, term, family.log_tail(y, side > 0, linked, R))
    if not isinstance(family, Counts):
        return term
    # The link is finite at a mean of zero, where only a count of zero can occur.
    needs_more = y > 0 if side is None else jnp.where(side == 0, y > 0, (side > 0) & (y >= 0))
    nothing = linked < math.log(jnp.finfo(linked.dtype).tiny) + 1
    return jnp.where(nothing & needs_more, -jnp.inf, term)


def _log_censored(limits: Array, noise: Covariance, exact: Array, sides: Array) -> Float[Array, ""]:
    """The log probability that the noise lies on these sides, given its `exact` entries."""
    if isinstance(noise, Diagonal):
        terms = truncated(limits, sides, noise.weights).log_evidence
        return jnp.sum(jnp.where(sides != 0, terms, 0))
    seen = jnp.where(exact[:, None], noise.columns, 0)
    given = condition(noise, seen, Diagonal(jnp.zeros_like(limits)))

    def take(belief: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], Array]:
        mean, cov = belief
        tilted, used = truncated(limits[i] - mean[i], sides[i], cov[i, i]), sides[i] != 0
        gain = jnp.where(used, divide(cov[i], cov[i, i]), 0)
        cov = cov + jnp.outer(gain, gain) * (tilted.variance - cov[i, i])
        return (mean + gain * tilted.shift, cov), jnp.where(used, tilted.log_evidence, 0)

    start = matmul(given.gain, given.whiten(jnp.where(exact, limits, 0))), dense(given.rest)
    return jnp.sum(lax.scan(take, start, jnp.arange(len(limits)))[1])
