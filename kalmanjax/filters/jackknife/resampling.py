"""What the jackknife knows at a row, and how each row changes that."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...core.trees import taken
from ...linalg import Factor, dense, factorise, triangularise, value_and_jacobian
from ...linalg.arithmetic import all_finite, divide, matmul
from ...model import Row, Status, Step
from ...model.dynamics.kinds import noise_time
from ...model.status import Code, fails, first_failure
from ...runtime import chosen, differentiable_loops
from ..gaussian.extended import EKF
from ..gaussian.kalman import GaussianState
from .subsets import Curve, Fitted, draw_subsets, fit_subset, reach, undetermined


class Statistics(NamedTuple):
    """Averages over subsets."""

    theta: Float[Array, " k"]  # The mean of the fits.
    scatter: Float[Array, "k k"]  # Their covariance.
    bias: Float[Array, " m"]  # The mean of the left-out residuals.
    squares: Float[Array, "m m"]  # Their mean square.
    # The variance of the output that is fitted to all rows, averaged over rows.
    output_cov: Float[Array, "m m"]

    def blended(self, new: "Statistics", share: Array | float) -> "Statistics":
        """The statistics of a mixture of subsets, of which this `share` gave `new`."""
        mixed = jax.tree.map(lambda old, new: old + share * (new - old), self, new)
        gap = new.theta - self.theta
        return mixed._replace(scatter=mixed.scatter + share * (1 - share) * jnp.outer(gap, gap))

    def cov(self, rows: Array | int, size: int) -> Float[Array, "k k"]:
        """The covariance of `theta`, from subsets of `size` out of `rows`."""
        return self.scatter * size / jnp.maximum(rows - size, 1)

    def R(self, rows: Array | int, size: int) -> Factor:
        """The measurement noise: the left-out error, less that of a fit to `size` rows."""
        R = self.squares - self.output_cov * rows / size
        lacking = jnp.maximum(tol.LEAST_NOISE * jnp.diagonal(self.squares) - jnp.diagonal(R), 0)
        return factorise(R + jnp.diag(lacking), approximate=True)


def _mean_product(values: Float[Array, "*batch m"], counted: Bool[Array, "*batch m"]) -> Array:
    """For each pair of columns, the mean product over the rows where both are counted."""
    size = values.shape[-1]
    values, counted = jnp.where(counted, values, 0).reshape(-1, size), counted.reshape(-1, size)
    ones = counted.astype(values.dtype)
    return divide(matmul(values.T, values), matmul(ones.T, ones))


def summarise(
    thetas: Float[Array, "subsets k"],
    residuals: Float[Array, "subsets rows m"],
    inside: Bool[Array, "subsets rows"],
    observed: Bool[Array, "rows m"],
    usable: Bool[Array, " subsets"],
) -> Statistics:
    """The statistics of the `usable` fits, each made to the rows `inside` its subset."""

    def centred(values: Array) -> tuple[Array, Array]:
        kept = jnp.expand_dims(usable, range(1, values.ndim))
        mean = divide(jnp.sum(jnp.where(kept, values, 0), axis=0), jnp.sum(usable).astype(float))
        return mean, values - mean[None]

    theta, deviations = centred(thetas)
    counted = usable[:, None, None] & observed[None]
    left_out = counted & ~inside[:, :, None]
    total = jnp.sum(jnp.where(left_out, residuals, 0), axis=(0, 1))
    rows, size = jnp.sum(jnp.any(observed, axis=1)), jnp.sum(inside[0])
    return Statistics(
        theta,
        _mean_product(deviations, jnp.broadcast_to(usable[:, None], thetas.shape)),
        divide(total, jnp.sum(left_out, axis=(0, 1)).astype(float)),
        _mean_product(residuals, left_out),
        _mean_product(centred(residuals)[1], counted) * size / jnp.maximum(rows - size, 1),
    )


class Knowledge(NamedTuple):
    """The statistics, and what they say of the present row."""

    statistics: Statistics
    taken: Int[Array, ""]  # The rows so far that hold a measurement.
    mean: Float[Array, " k"]  # The state at the present row, then the parameters.
    jacobian: Float[Array, "k k"]  # Its derivative by `theta`.
    # The normal matrix of one fit, which shows what the data cannot determine.
    normal: Float[Array, "k k"]
    # The entries of `theta` that most fits drove to the end of their range.
    escaped: Bool[Array, " k"]
    # The sum of what the states' covariance exceeded a noise-free Kalman filter's by.
    excess: Float[Array, "n n"]
    elapsed: Float[Array, ""]  # The time, or the number of rows, over which that was summed.


class Resampling(eqx.Module):
    """The jackknife before any hand-over. The attributes are arguments of `Jackknife`."""

    burn_in: int = eqx.field(static=True)
    subset_size: int = eqx.field(static=True)
    subsets: int = eqx.field(static=True)
    adaptive: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def init(self, curve: Curve) -> Knowledge:
        k, n, m = len(curve.start), curve.system.n_states, curve.system.n_outputs
        square, outputs = jnp.zeros((k, k)), jnp.zeros((m, m))
        statistics = Statistics(curve.start, square, jnp.zeros(m), outputs, outputs)
        none = jnp.zeros(k, bool), jnp.zeros((n, n)), jnp.zeros(())
        return Knowledge(statistics, jnp.int32(0), curve.start, jnp.eye(k), square, *none)

    def predict(self, curve: Curve, known: Knowledge, step: Step) -> Knowledge:
        mean, jacobian = value_and_jacobian(lambda z: curve.advance(z, step), known.mean)
        # The first guess may blow up, which says nothing about the fits to come.
        is_sound = self.has_begun(known) | all_finite((mean, jacobian))
        moved = mean, matmul(jacobian, known.jacobian)
        mean, jacobian = chosen(is_sound, moved, (known.mean, known.jacobian))
        passed = noise_time(curve.system.dynamics, step.end.gap)
        elapsed = known.elapsed + jnp.where(self.has_begun(known), passed, 0)
        return known._replace(mean=mean, jacobian=jacobian, elapsed=elapsed)

    def has_begun(self, known: Knowledge) -> Bool[Array, ""]:
        return known.taken >= self.burn_in

    def cov(self, known: Knowledge) -> Factor:
        """The covariance of `known.mean`, in what the data determine."""
        cov = known.statistics.cov(known.taken, self.subset_size)
        return triangularise(factorise(cov, approximate=True).map(known.jacobian))

    def is_unknown(self, known: Knowledge) -> Bool[Array, " k"]:
        """The entries of `known.mean` that the data do not determine."""
        normal, jacobian = lax.stop_gradient((known.normal, known.jacobian))
        return ~self.has_begun(known) | known.escaped | undetermined(normal, jacobian)

    def R(self, known: Knowledge) -> Factor:
        return known.statistics.R(known.taken, self.subset_size)

    def update(
        self, curve: Curve, known: Knowledge, rows: Row, row: Row, key: PRNGKeyArray, wanted: Array
    ) -> tuple[Knowledge, Code]:
        """Take in `row`, one of the stacked `rows`, if that is `wanted`."""
        is_new = wanted & jnp.any(row.observed)
        counted = known._replace(taken=known.taken + is_new)
        is_due = is_new & self.has_begun(counted)

        def refit() -> tuple[Knowledge, Code]:
            refitted, status = self._refit(curve, counted, rows, row.index, key, is_due)
            excess = self._excess(curve, known, refitted, row)
            excess = known.excess + jnp.where(self.has_begun(known), excess, 0)
            return refitted._replace(excess=excess), status

        return lax.cond(is_due, refit, lambda: (counted, jnp.int32(Status.OK)))

    def _refit(
        self, curve: Curve, known: Knowledge, rows: Row, last: Array, key: Array, is_due: Array
    ) -> tuple[Knowledge, Code]:
        observed = rows.observed & (rows.index <= last)[:, None]
        among, is_first = jnp.any(observed, axis=1), known.taken == self.burn_in
        blends = ~is_first & self.adaptive
        always = blends & (rows.index == last)
        inside = draw_subsets(key, among, always, (self.subsets, self.subset_size))
        ends = reach(lax.stop_gradient(curve.start), curve.is_bounded)

        def residuals(theta: Array) -> Array:
            return curve.follow(theta, rows, last)[1]

        def fit_all(theta: Array, plan: tuple[Array, Array]) -> tuple[Array, tuple[Fitted, Array]]:
            subsets, is_run = plan
            variances = curve.follow(theta, rows, last)[2]
            weights = jnp.where(observed, 1 / jnp.where(observed, variances, 1), 0)

            def fit(subset: Array) -> tuple[Fitted, Array]:
                limit = jnp.where(is_run, self.iterations, 0)
                return differentiable_loops(
                    lambda: fit_subset(residuals, weights * subset[:, None], theta, ends, limit),
                    self.iterations,
                )

            fits, converged = jax.vmap(fit)(subsets)
            return fits.theta[0], (fits, converged)

        # The first time, a fit to all rows gives the start. One loop compiles the fit only once.
        plans = jnp.stack([jnp.broadcast_to(among, inside.shape), inside])
        is_run = jnp.stack([is_due & is_first, is_due])
        both = lax.scan(fit_all, known.statistics.theta, (plans, is_run))[1]
        fits, usable = taken(both, 1)
        errors = jax.vmap(residuals)(fits.theta)
        usable &= jnp.all(jnp.isfinite(errors), axis=(1, 2))
        new = summarise(fits.theta, errors, inside, observed, usable)
        share = self.subset_size / known.taken.astype(float)
        statistics = chosen(blends, known.statistics.blended(new, share), new)
        theta = statistics.theta
        mean, jacobian = value_and_jacobian(lambda x: curve.follow(x, rows, last)[0], theta)
        at_end = fits.theta <= ends[0][None] + tol.AT_END
        at_end |= fits.theta >= ends[1][None] - tol.AT_END
        known = known._replace(statistics=statistics, mean=mean, jacobian=jacobian)
        escaped = 2 * jnp.sum(at_end, axis=0) > self.subsets
        known = known._replace(normal=fits.normal[jnp.argmax(usable)], escaped=escaped)
        return known, first_failure(
            fails(~jnp.any(jnp.isfinite(fits.cost)), Status.PREDICTION_NOT_FINITE),
            fails(2 * jnp.sum(usable) <= self.subsets, Status.NOT_CONVERGED),
        )

    def _excess(self, curve: Curve, before: Knowledge, after: Knowledge, row: Row) -> Array:
        """The states' covariance, less what a Kalman update without process noise would leave."""
        ahead, n = GaussianState(before.mean, self.cov(before)), curve.system.n_states
        updated = EKF().update(curve.joint.with_output_noise(self.R(after)), ahead, row, None)[0]
        return (dense(self.cov(after)) - dense(updated.cov))[:n, :n]

    def Q(self, known: Knowledge) -> Float[Array, "n n"]:
        return dense(factorise(divide(known.excess, known.elapsed), approximate=True))
