"""The steady-state Kalman filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...core import Key, Predicted, Report, Result, Task, Updated
from ...linalg import Factor, dense, factorise, triangularise, variances
from ...linalg.arithmetic import all_finite, matmul, safe_sqrt
from ...linalg.conditioning import Conditional, condition, whitened_log_density
from ...model import Linear, Row, Status, Step, System
from ...model.dynamics.kinds import is_timed
from ...model.leaves import as_number, with_fields
from ...model.status import Code, fails
from ...runtime import depends_on
from .extended import KF
from .kalman import BackwardKernel, GaussianState, Posterior
from .riccati import Riccati


class Cycle(NamedTuple):
    """All that a steady update and prediction compute without the data.

    From `first_row` on the prior is forgotten. Before, a covariance may equal the steady one while
    its derivatives do not.
    """

    predicted: Factor
    update: Conditional
    output_cov: Float[Array, "m m"]
    filtered: Factor
    kernel: BackwardKernel | None
    first_row: Int[Array, ""]


class SteadyKF(KF):
    """The steady-state Kalman filter, for a linear model whose matrices never change.

    It gives the numbers of `KF`. Once the covariance has settled, its gain is fixed and a row costs
    no factorisation. Until then, from the prior or after a missing value or an odd gap, it takes
    ordinary steps. It fails with `NO_STEADY_STATE` where no stabilising solution exists.

    Args:
        gap: The usual time between rows, if the model reads it. By default, the first positive gap.
    """

    gap: Float[Array, ""] | None
    cycle: Cycle | None

    def __init__(self, *, gap: Any = None) -> None:
        self.gap = None if gap is None else as_number(gap, "SteadyKF's gap", 0, ends="()")
        self.cycle = None

    def check(self, system: System) -> None:
        super().check(system)
        if not system.has_gaussian_outputs:
            raise TypeError("SteadyKF needs Gaussian, uncensored measurements: use kj.KF()")
        if system.cross_cov is not None:
            raise TypeError("SteadyKF takes no cross_cov: use kj.KF()")
        if system.variances:
            raise TypeError("SteadyKF needs a constant R, so it takes no variance=: use kj.KF()")
        if system.dynamics.events or system.dosing is not None:
            raise TypeError("SteadyKF takes no events or doses: use kj.KF()")

        def matrices(t: Array, x: Array, u: Array) -> Any:
            p, dynamics = system.params, system.dynamics
            functions = dynamics.f, system.observation_function, dynamics.jump
            slopes = [f.matrices(t, u, p, len(x))[0] for f in functions if isinstance(f, Linear)]
            return slopes, system.Q(t, x, u, p), system.R(t, x, u, p)

        row = system.empty_row()
        if any(depends_on(matrices, row.t, jnp.zeros(system.n_states), row.u)):
            raise TypeError(
                "SteadyKF needs A, H, Q and R that do not depend on t, x or u: use kj.KF()"
            )

    def run(self, system: System, task: Task) -> Result:
        return KF.run(self.settled(system, task.rows), system, task)

    def settled(self, system: System, rows: Row) -> "SteadyKF":
        """This filter with the steady cycle for the usual gap of these rows."""
        elapsed = jnp.cumsum(rows.gap)
        first = elapsed[jnp.argmax((elapsed > 0) & ~rows.is_inserted)]
        gap = first if self.gap is None else self.gap
        method = with_fields(self, gap=gap)
        return with_fields(method, cycle=method._cycle(system))

    def _step(self, system: System) -> Step:
        if self.gap is None and is_timed(system.dynamics) and system.dynamics.period is None:
            raise ValueError(
                "the steady state of this model depends on the time between rows: pass gap="
            )
        row = system.empty_row()
        gap = jnp.full((), system.dynamics.period or 1.0) if self.gap is None else self.gap
        return Step(row, with_fields(row, index=row.index + 1, t=gap, gap=gap))

    def solution(self, system: System) -> tuple[Riccati, Factor]:
        """The equation, and the steady predicted covariance: NaN if there is none."""
        step, zero = self._step(system), jnp.zeros(system.n_states)
        move = system.transition(step).jacobian_at(zero)
        seen = system.observation(step.end).jacobian_at(zero)
        equation = Riccati(move.jacobian, dense(move.noise), seen.jacobian, seen.noise.factor())
        prior = variances(system.prior()[1])
        cov = equation.solve(jnp.where((prior > 0) & (prior < jnp.inf), prior, 1))
        factor = triangularise(factorise(cov, approximate=True))
        return equation, factor.scaled(jnp.where(all_finite(cov), 1, jnp.nan))

    def _cycle(self, system: System) -> Cycle:
        (equation, predicted), zero = self.solution(system), jnp.zeros(system.n_states)
        first_row = equation.memory(dense(predicted))
        if system.prior()[1].diffuse is not None:
            predicted = with_fields(predicted, diffuse=zero)
        outputs = predicted.map(equation.H)
        update = condition(predicted.coordinates(), outputs.columns, equation.R)
        state = GaussianState(zero, predicted, BackwardKernel(zero, predicted.columns, predicted))
        state = state.given(Posterior(zero, update.rest))
        kernel = super().predict(system, state, self._step(system), None)[0].kernel
        return Cycle(predicted, update, dense((outputs, equation.R)), state.cov, kernel, first_row)

    def init(self, system: System, key: Key) -> GaussianState:
        steady = self.solution(system)[1] if self.cycle is None else self.cycle.predicted
        state = super().init(system, key)
        return state._replace(cov=state.cov.scaled(jnp.where(all_finite(steady), 1, jnp.nan)))

    def predict(self, system: System, state: GaussianState, step: Step, key: Key) -> Predicted:
        def ordinary() -> tuple[GaussianState, Code]:
            return KF.predict(self, system, state, step, key)

        # A stream's model may change from step to step, so only a record has a cycle.
        cycle = self.cycle
        if cycle is None:
            return ordinary()

        def steady() -> tuple[GaussianState, Code]:
            mean, status = system.transition(step).evaluate(state.mean)
            return GaussianState(mean, cycle.predicted, state.kernel and cycle.kernel), status

        is_steady = (step.start.index >= cycle.first_row) & _is_settled(state.cov, cycle.filtered)
        if is_timed(system.dynamics):
            assert self.gap is not None
            is_steady &= _is_negligible(step.end.gap - self.gap, self.gap)
            is_steady &= ~step.start.is_inserted & ~step.end.is_inserted
        return lax.cond(is_steady, steady, ordinary)

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        unsolved, cycle = (row.index == 0) & ~all_finite(state.cov), self.cycle

        def ordinary() -> tuple[GaussianState, Report]:
            updated, report = KF.update(self, system, state, row, key)
            return updated, report.with_failures(fails(unsolved, Status.NO_STEADY_STATE))

        if cycle is None:
            return ordinary()

        def steady() -> tuple[GaussianState, Report]:
            observation, joint = system.observation(row), cycle.update
            output = observation(state.mean)
            whitened = joint.whiten(observation.residual(output))
            updated = state.given(Posterior(matmul(joint.gain, whitened), joint.rest))
            log_likelihood = whitened_log_density(whitened, joint.output)
            report = Report(log_likelihood, output, cycle.output_cov, jnp.int32(Status.OK))
            return updated._replace(cov=cycle.filtered), report

        usual = jnp.all(row.observed & (cycle.update.output.weights > 0))
        usual &= row.index >= cycle.first_row
        return lax.cond(usual & _is_settled(state.cov, cycle.predicted), steady, ordinary)


def _is_negligible(change: Array, size: Any) -> Bool[Array, ""]:
    return jnp.all(jnp.abs(change) <= tol.STEADY(change) * size)


def _is_settled(cov: Factor, steady: Factor) -> Bool[Array, ""]:
    widths = safe_sqrt(steady.weights)
    settled = _is_negligible(cov.weights - steady.weights, steady.weights)
    settled &= _is_negligible((cov.columns - steady.columns) * widths[None], widths[:, None])
    return settled if cov.diffuse is None else settled & jnp.all(cov.diffuse == 0)
