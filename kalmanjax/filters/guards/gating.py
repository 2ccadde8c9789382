"""Reject rows that lie too far from their prediction."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfc, gammaln, ndtri
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Updated, Wrapper
from ...core.wrapper import checked_steerable
from ...linalg import dense, factorise, log_density
from ...model import Row, Step, System
from ...model.leaves import as_number, with_fields
from ...runtime import is_traced

_NEWTON_STEPS = 4
# For this few outputs, the quantiles of all counts are worked out once and not at every row.
_MOST_TABULATED = 16


def chi_squared_quantile(level: Float[Array, ""], count: Int[Array, "*counts"], most: int) -> Array:
    """Wilson and Hilferty's approximation, refined by Newton's method on the log of the tail.

    With a = count / 2 and x half the quantile, the tail is a finite sum of gamma densities:
    sum(x^(b - 1) e^-x / Gamma(b) for b = a, a - 1, ... >= 1), plus erfc(sqrt(x)) for an odd count.
    """
    shape = count.astype(level.dtype) / 2
    shapes = shape[..., None] - jnp.arange((most + 1) // 2)
    log_gammas = gammaln(jnp.maximum(shapes, 0.5))
    half = shape * (1 - 1 / (9 * shape) + ndtri(level) / (3 * jnp.sqrt(shape))) ** 3
    for _ in range(_NEWTON_STEPS):
        densities = jnp.exp((shapes - 1) * jnp.log(half)[..., None] - half[..., None] - log_gammas)
        tail = jnp.sum(densities, -1, where=shapes >= 1) + count % 2 * erfc(jnp.sqrt(half))
        half += (jnp.log(tail) - jnp.log1p(-level)) * tail / densities[..., 0]
    return 2 * half


def _quantile(level: Float[Array, ""], tested: Bool[Array, " m"]) -> Float[Array, ""]:
    count, most = jnp.maximum(jnp.sum(tested), 1), len(tested)
    if most > _MOST_TABULATED:
        return chi_squared_quantile(level, count, most)
    counts = jnp.arange(1, most + 1)
    return jnp.sum(chi_squared_quantile(level, counts, most), where=counts == count)


def _blank(row: Row, rejected: Bool[Array, ""] | bool) -> Row:
    return with_fields(row, y=jnp.where(rejected, jnp.nan, row.y))


class GatedState(NamedTuple):
    inner: Any
    rejected: Bool[Array, ""]

    def leaving(self, step: Step) -> Step:
        """A step under correlated noise reads the row that it leaves, unless that was rejected."""
        return Step(_blank(step.start, self.rejected), step.end)


class Gated(Wrapper):
    """Treat a row as missing if its innovation fails a chi-squared test.

    The result's `rejected` marks those rows. Each adds to the likelihood the density at the edge
    of the gate, so that a fit cannot gain by rejecting more. Censored values are not tested.

    Args:
        method: Any estimator that predicts the outputs' covariance.
        level: The share of good rows that pass, from 0.5 up to but not including 1.
    """

    method: Estimator
    level: Float[Array, ""]

    has_state = keeps_out = takes_curved_spaces = True

    def __init__(self, method: Estimator, *, level: Any = 0.999) -> None:
        self.method = checked_steerable(method, "Gated's method")
        self.level = as_number(level, "Gated's level")
        if not is_traced(self.level) and not 0.5 <= float(self.level) < 1:
            raise ValueError(f"Gated's level must be a probability such as 0.999, but got {level}")

    def check(self, system: System) -> None:
        if system.families is not None:
            raise TypeError(
                "Gated tests Gaussian innovations, so it takes no family: for outliers use "
                "kj.StudentT(df) or kj.NegativeBinomial(k) without a gate"
            )
        self.method.check(system)

    def first_state(self, system: System, inner: Any) -> GatedState:
        return GatedState(inner, jnp.array(False))

    def predict(self, system: System, state: Any, step: Step, key: Key) -> Predicted:
        return super().predict(system, state, state.leaving(step), key)

    def update(self, system: System, state: GatedState, row: Row, key: Key) -> Updated:
        expected = self.method.update(system, state.inner, _blank(row, True), key)[1]
        if expected.output_cov is None:
            raise TypeError(
                f"Gated needs a covariance, which {type(self.method).__name__} does not give: "
                "use kj.EKF() or kj.UKF()"
            )
        observation, cov = system.observation(row), dense(expected.output_cov)
        tested = observation.observed & jnp.isfinite(jnp.diagonal(cov))
        tested &= True if row.censored is None else row.censored == 0
        least = tol.ROUNDING(cov) * observation.space.coordinates(expected.output_mean)
        varies = tested & (jnp.diagonal(cov) > least**2)
        rounding = observation.rounding(expected.output_mean)
        cov = factorise(jnp.where(jnp.outer(varies, varies), cov, 0), approximate=True)
        innovation = observation.residual(expected.output_mean)
        quantile = _quantile(self.level.astype(innovation.dtype), tested)
        edge = log_density(0 * innovation, cov, tested) - quantile / 2
        rejected = log_density(innovation, cov, tested, rounding) < edge
        inner, report = self.method.update(system, state.inner, _blank(row, rejected), key)
        log_likelihood = jnp.where(rejected, edge, report.log_likelihood)
        report = with_fields(report, log_likelihood=log_likelihood)
        return GatedState(inner, rejected), report.adding(rejected=rejected)

    def smooth_step(
        self, system: System, state: GatedState, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        return self.method.smooth_step(system, state.inner, message, state.leaving(step), key)
