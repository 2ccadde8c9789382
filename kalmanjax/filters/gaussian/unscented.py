"""Sigma-point filters whose points lie along the columns of the covariance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...core import Key, Report, Updated
from ...linalg import Factor, add, drop_rounding, safe_sqrt
from ...model import Linearisation, NoisyMap, Row, Status, System
from ...model.leaves import as_count, as_float, as_number, with_fields
from ...model.maps.base import PointValues
from ...model.status import fails, first_failure
from ...runtime import is_traced
from .filter import IterableFilter
from .kalman import GaussianState


class AxisDifferences(NamedTuple):
    """A map's differences at `sqrt(spread)` standard deviations along each column."""

    points: PointValues
    jacobian: Float[Array, "m n"]  # The central slope along each column.
    # The mean of the two values along each column, less the value at the centre.
    bulges: Float[Array, "m n"]


def is_resolved(mean: Float[Array, " n"], squared: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Whether points at these squared distances differ from the mean by more than rounding."""
    size = jnp.abs(lax.stop_gradient(mean))
    return squared > (tol.ROUNDING(mean) * size) ** 2 + tol.ROOT_OF_TINY(mean)


def difference_rounding(cov: Factor, spread: Float[Array, ""] | float) -> Float[Array, ""]:
    """A `Linearisation`'s rounding, for points at `sqrt(spread)` standard deviations."""
    return jnp.asarray(tol.ROUNDING(cov.weights) * (1 + cov.size / spread), cov.weights.dtype)


def axis_differences(
    g: NoisyMap,
    mean: Float[Array, " n"],
    cov: Factor,
    spread: Float[Array, ""] | float,
    further: Float[Array, "points n"] | None = None,
) -> AxisDifferences:
    """Evaluate `g` on both sides of the mean, along each column of the triangular `cov`.

    The values at any `further` offsets come last among the points.
    """
    squared, size = spread * cov.weights, jnp.abs(lax.stop_gradient(g.domain.coordinates(mean)))
    # Where the points would coincide, probe at a short distance and scale the bulge back. That
    # leaves the moments as they are, and gives them their derivative by the variance.
    resolved = is_resolved(size, squared)
    probe = tol.PROBE(mean) * jnp.where(size > tol.EPSILON(mean), size, 1)
    reach = jnp.where(resolved, safe_sqrt(jnp.where(resolved, squared, 1)), probe)
    offsets = (cov.columns * reach[None]).T
    every = [offsets, -offsets] if further is None else [offsets, -offsets, further]
    points = g.at_points(mean, cov, jnp.concatenate(every))
    centre = g.space.coordinates(points.centre)[:, None]
    ahead, behind = jnp.split(points.values[: 2 * cov.size].T, 2, axis=1)
    usable = resolved[None] | (jnp.isfinite(ahead) & jnp.isfinite(behind))
    ahead, behind = jnp.where(usable, ahead, centre), jnp.where(usable, behind, centre)
    magnitude = lax.stop_gradient(jnp.abs(ahead) + jnp.abs(behind)) / 4
    jacobian = drop_rounding((ahead - behind) / 2, magnitude / 4) * (1 / reach)[None]
    bulges = drop_rounding((ahead + behind) / 2 - centre, magnitude)
    bulges = bulges * jnp.where(resolved, 1, squared / probe**2)[None]
    return AxisDifferences(points, jacobian, bulges)


def unscented_rule(
    g: NoisyMap, mean: Float[Array, " n"], cov: Factor, alpha: Any, beta: Any, kappa: Any
) -> Linearisation:
    """The unscented transform, arranged so that no weight is negative for `beta, kappa >= 0`.

    With the points at `m +- sqrt(s d[j]) L[:, j]` for `s = alpha^2 (n + kappa)`, the mean is
    `g(m) + sum(bulges) / s`, and the scatter of the bulges adds to the noise.
    """
    n = cov.size
    spread = alpha**2 * (n + kappa)
    points, jacobian, bulges = axis_differences(g, mean, cov, spread)
    average = jnp.mean(bulges, axis=1, keepdims=True)
    weights = jnp.append(jnp.ones(n) / spread, (n / spread) ** 2 * (beta + alpha**2 * kappa / n))
    residual = Factor(jnp.concatenate([bulges - average, average], axis=1), weights)
    value = g.space.plus(points.centre, average[:, 0] * n / spread)
    status = first_failure(fails(spread <= 0, Status.NEGATIVE_VARIANCE), points.status)
    noise, rounding = add(residual, points.noise), difference_rounding(cov, spread)
    return Linearisation(value, jacobian, noise, status, rounding, points.memory)


class UKF(IterableFilter):
    """The unscented Kalman filter, with 2n + 1 points.

    Args:
        alpha: Scales the points' distance from the mean. A small one needs float64.
        beta: The extra weight of the centre in the covariance; 2 suits a Gaussian.
        kappa: The points lie at `alpha * sqrt(n + kappa)` standard deviations.
        iterations: Linearise the observation this many times, each over the latest posterior.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]

    def __init__(
        self, alpha: Any = 1.0, beta: Any = 2.0, kappa: Any = 0.0, iterations: int = 1
    ) -> None:
        self.iterations = as_count(iterations, "UKF's iterations")
        self.alpha = as_number(alpha, "UKF's alpha")
        self.beta = as_number(beta, "UKF's beta")
        self.kappa = as_number(kappa, "UKF's kappa")
        if not is_traced(self.alpha) and float(self.alpha) <= 0:
            raise ValueError(f"UKF's alpha must be positive, but got {alpha}")

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        return unscented_rule(g, mean, cov, self.alpha, self.beta, self.kappa)


class AdaptiveUKF(UKF):
    """An unscented filter that updates with the `kappa` under which the row is most likely.

    The result's `kappa` holds each row's choice. Its likelihood is that of the best candidate,
    so it is a little optimistic, and has kinks where the choice changes.

    Args:
        kappas: The candidates. Predictions use the first.
        alpha: As in `UKF`.
        beta: As in `UKF`.
        iterations: As in `UKF`.
    """

    kappas: Float[Array, " candidates"]

    def __init__(
        self,
        kappas: Any = (0.0, 1.0, 2.0, 3.0, 4.0),
        *,
        alpha: Any = 1.0,
        beta: Any = 2.0,
        iterations: int = 1,
    ) -> None:
        self.kappas = as_float(kappas, "AdaptiveUKF's kappas")
        if self.kappas.ndim != 1 or self.kappas.size == 0:
            raise ValueError(f"AdaptiveUKF's kappas must be a list of numbers, but got {kappas}")
        super().__init__(alpha, beta, self.kappas[0], iterations)

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        def attempt(kappa: Array) -> tuple[GaussianState, Report]:
            after, report = UKF.update(with_fields(self, kappa=kappa), system, state, row, key)
            return after, report.adding(kappa=kappa)

        # Choosing first keeps a failed candidate's NaN out of the derivatives.
        reports = jax.vmap(attempt)(self.kappas)[1]
        sound = (reports.status == Status.OK) & jnp.isfinite(reports.log_likelihood)
        return attempt(self.kappas[jnp.argmax(jnp.where(sound, reports.log_likelihood, -jnp.inf))])


class CDKF(IterableFilter):
    """The central-difference Kalman filter, with 2n + 1 points.

    Args:
        step: The points' distance from the mean in standard deviations, at least 1. The default,
            the root of 3, suits a Gaussian.
        iterations: As in `UKF`.
    """

    step: Float[Array, ""]

    def __init__(self, step: Any = 3**0.5, *, iterations: int = 1) -> None:
        self.step = as_number(step, "CDKF's step", 1)
        self.iterations = as_count(iterations, "CDKF's iterations")

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        spread = self.step**2
        points, jacobian, bulges = axis_differences(g, mean, cov, spread)
        residual = Factor(bulges, jnp.full(cov.size, (spread - 1) / spread**2))
        value = g.space.plus(points.centre, jnp.sum(bulges, axis=1) / spread)
        noise, rounding = add(residual, points.noise), difference_rounding(cov, spread)
        return Linearisation(value, jacobian, noise, points.status, rounding, points.memory)
