"""What the jackknife knows at a row, and how each row changes that."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...core.trees import chosen, taken
from ...linalg import (
    Factor,
    all_finite,
    dense,
    divide,
    factorise,
    matmul,
    triangularise,
    value_and_jacobian,
)
from ...model import Row, Status, Step
from ...model.dynamics.kinds import noise_time
from ...model.status import Code, fails, first_failure
from ...runtime import differentiable_loops
from ..gaussian.extended import EKF
from ..gaussian.kalman import GaussianState
from .curve import Curve
from .statistics import Statistics, summarise
from .subsets import Fitted, draw_subsets, fit_subset, reach, undetermined


class Knowledge(NamedTuple):
    """The statistics, and what they say of the present row.

    Attributes:
        taken: The rows so far that hold a measurement.
        mean: The state at the present row, then the parameters.
        jacobian: Its derivative by `theta`.
        normal: The normal matrix of one fit, which shows what the data cannot determine.
        escaped: The entries of `theta` that most fits drove to the end of their range.
        excess: The sum of what the states' covariance exceeded a noise-free Kalman filter's by.
        elapsed: The time, or the number of rows, over which that was summed.
    """

    statistics: Statistics
    taken: Int[Array, ""]
    mean: Float[Array, " k"]
    jacobian: Float[Array, "k k"]
    normal: Float[Array, "k k"]
    escaped: Bool[Array, " k"]
    excess: Float[Array, "n n"]
    elapsed: Float[Array, ""]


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
        mean, jacobian = chosen(
            self.has_begun(known) | all_finite((mean, jacobian)),
            (mean, matmul(jacobian, known.jacobian)),
            (known.mean, known.jacobian),
        )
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
        inside = draw_subsets(
            key, among, blends & (rows.index == last), (self.subsets, self.subset_size)
        )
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
        both = lax.scan(
            fit_all, known.statistics.theta, (plans, jnp.stack([is_due & is_first, is_due]))
        )[1]
        fits, usable = taken(both, 1)
        errors = jax.vmap(residuals)(fits.theta)
        usable &= jnp.all(jnp.isfinite(errors), axis=(1, 2))
        new = summarise(fits.theta, errors, inside, observed, usable)
        share = self.subset_size / known.taken.astype(float)
        statistics = chosen(blends, known.statistics.blended(new, share), new)
        mean, jacobian = value_and_jacobian(
            lambda x: curve.follow(x, rows, last)[0], statistics.theta
        )
        at_end = (fits.theta <= ends[0][None] + tol.AT_END) | (
            fits.theta >= ends[1][None] - tol.AT_END
        )
        known = known._replace(
            statistics=statistics,
            mean=mean,
            jacobian=jacobian,
            normal=fits.normal[jnp.argmax(usable)],
            escaped=2 * jnp.sum(at_end, axis=0) > self.subsets,
        )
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
