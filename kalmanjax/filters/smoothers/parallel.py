"""Filter and smooth all rows at once, by associative scans.

The elements are those of Särkkä and García-Fernández (2021), with covariance and information both
held as factors. An exact measurement is a column of infinite information.

The scan only proposes each row's state. The ordinary step then runs on every row at once, from
the proposal before it. That gives all that is reported, and tests the scan.
"""

import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...core import Estimator, Moments, Result, Task, Wrapper
from ...core.loop import Cursor, advance, begin
from ...core.trees import blanked, taken
from ...linalg import condition, triangularise, with_derivative_of
from ...linalg.arithmetic import (
    divide,
    drop_rounding,
    exact_matmul,
    is_zero,
    matmul,
    safe_sqrt,
    solve_unit_lower,
)
from ...linalg.factor import Covariance, Diagonal, Factor, add
from ...model import Row, Status, Step, System
from ...model.leaves import with_fields
from ...model.status import fails, first_failure
from ...runtime import chosen
from ...runtime.capacity import check_results
from ...runtime.tracing import without_derivatives
from ..gaussian import kalman
from ..gaussian.extended import KF
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import BackwardKernel, GaussianState, Posterior
from ..gaussian.steady import SteadyKF
from .iterated import AboutPath, IteratedSmoother


class Element(NamedTuple):
    """A scan element: what the rows of a stretch say, given the state `x` before it.

    The last state is `jacobian @ x + offset + noise`. Each column `c` of `evidence` says that
    `c[:-1] @ x` was measured as `c[-1]`, with its weight as the precision.
    """

    jacobian: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Factor
    evidence: Factor

    @staticmethod
    def unobserved(jacobian: Array, offset: Array, noise: Factor) -> "Element":
        nothing = jnp.zeros_like(offset)
        columns = jnp.zeros((len(offset) + 1, len(offset)), offset.dtype)
        return Element(jacobian, offset, noise, Factor(columns, nothing, diffuse=nothing))

    def given(
        self,
        H: Float[Array, "m n"],
        value: Float[Array, " m"],
        noise: Covariance,
        seen: Bool[Array, " m"],
    ) -> "Element":
        """The stretch once `H @ last + noise` is measured as `value`, where `seen`."""
        H, noise = jnp.where(seen[:, None], H, 0), noise.factor().only(seen)
        joint = condition(self.noise, exact_matmul(H, self.noise.columns), noise)
        innovation = jnp.where(seen, value, 0) - matmul(H, self.offset)
        whitened = joint.whiten(jnp.column_stack([exact_matmul(H, self.jacobian), innovation]))
        change, output = matmul(joint.gain, whitened), joint.output
        exact = is_zero(output.weights + (0 if output.diffuse is None else output.diffuse))
        precision = divide(jnp.ones_like(innovation), output.weights)
        news = Factor(whitened.T, precision, diffuse=exact.astype(whitened.dtype))
        merged = triangularise(add(self.evidence, news))
        assert merged.diffuse is not None
        jacobian = drop_rounding(self.jacobian - change[:, :-1], jnp.abs(self.jacobian))
        evidence = Factor(merged.columns[:, :-1], merged.weights[:-1], diffuse=merged.diffuse[:-1])
        return Element(jacobian, self.offset + change[:, -1], joint.rest, evidence)

    def then(self, later: "Element") -> "Element":
        """This stretch and the one that follows it, as one."""
        evidence = later.evidence
        assert evidence.diffuse is not None
        noise = Diagonal(divide(jnp.ones_like(evidence.weights), evidence.weights))
        seen = ~is_zero(evidence.weights + evidence.diffuse)
        known = self.given(evidence.columns[:-1].T, evidence.columns[-1], noise, seen)
        noise = triangularise(add(known.noise.map(later.jacobian), later.noise))
        offset = later.offset + matmul(later.jacobian, known.offset)
        return Element(exact_matmul(later.jacobian, known.jacobian), offset, noise, known.evidence)


class Parallel(Wrapper):
    """Runs a linear filter or an iterated smoother on all rows at once.

    The number of steps in sequence grows as `log(rows)`, which suits one long series on a GPU. It
    does several times the arithmetic, so on a CPU it is slower.
    Each row is checked against a sequential step, and fails with `PRECISION_LOST` if they
    disagree. Derivatives are those of the sequential recursion, and take its time.

    Args:
        method: `KF()`, the default, or an `IteratedSmoother`.
    """

    method: Estimator

    def __init__(self, method: KF | IteratedSmoother | None = None) -> None:
        self.method = KF() if method is None else method
        if not isinstance(self.method, KF | IteratedSmoother):
            raise TypeError(
                f"Parallel takes kj.KF() or kj.IteratedSmoother(...), but got {method!r}: "
                "for a nonlinear model use kj.Parallel(kj.IteratedSmoother(kj.EKF()))"
            )

    def check(self, system: System) -> None:
        self.method.check(system)
        if not system.has_gaussian_outputs:
            raise TypeError(
                "Parallel needs Gaussian, uncensored measurements: run the method without it"
            )
        varies = system.noise_varies(system.Q) or system.noise_varies(system.R)
        if isinstance(self.method, KF) and (system.output_space.wraps or varies):
            raise TypeError(
                "Parallel(KF()) takes no outputs that wrap around, and no noise that depends on "
                "the state: use kj.KF() or kj.Parallel(kj.IteratedSmoother())"
            )

    def run(self, system: System, task: Task) -> Result:
        method = self.method
        if isinstance(method, IteratedSmoother):
            # A scan needs a path at every row but the padding.
            needed = jnp.any(task.rows.observed, axis=1) | (task.rows.gap > 0)
            method = method.converged(system, task.rows, needed, _run_in_parallel)
        if task.scan is not lax.scan or any(each.changes_steps for each, _ in task.wrappers):
            return method.run(system, task)
        method = method.settled(system, task.rows) if isinstance(method, SteadyKF) else method
        return _run_in_parallel(cast(GaussianFilter, method), system, task)


def _run_in_parallel(method: GaussianFilter, system: System, task: Task) -> Result:
    """As `run`, for a Gaussian filter whose linearisation does not depend on its state."""
    # Factored information has no derivative where its rank changes, as at a zero in H. The
    # sequential pass has; where nothing is differentiated, it is compiled away.
    sequential = Estimator.run(method, system, task)
    values = without_derivatives(lambda: _scans(method, system, task))
    return jax.tree.map(
        lambda x, y: with_derivative_of(x, y) if eqx.is_inexact_array(x) else x, values, sequential
    )


def _scans(method: GaussianFilter, system: System, task: Task) -> Result:
    rows, outer = task.rows, task.outermost(system, method)
    last = len(rows.t) - 1 if task.length is None else task.length - 1
    before = jnp.maximum(rows.index - 1, 0)
    steps = Step(taken(rows, before), rows)
    start = begin(*outer, task.keys, taken(rows, 0), task.smoothing)
    elements, centres = jax.vmap(lambda step: _element(system, method, start.state, step))(steps)
    check_results([elements] * 4, len(rows.t))
    totals = lax.associative_scan(jax.vmap(jax.jit(Element.then)), elements)
    proposals = GaussianState(centres + totals.offset, totals.noise)

    def take(step: Step, earlier: GaussianState, proposal: GaussianState) -> tuple[Cursor, Any]:
        state = start.state._replace(mean=earlier.mean, cov=earlier.cov)
        state = chosen(step.end.index > 0, state, start.state)
        cursor = start._replace(state=state, row=step.start)
        cursor, report = advance(*outer, task.keys, lambda *at: at[-1], cursor, step.end)
        lost = fails(~_agrees(proposal, cursor.state, earlier), Status.PRECISION_LOST)
        return cursor._replace(status=first_failure(cursor.status, lost)), report

    cursors, reports = jax.vmap(take)(steps, taken(proposals, before), proposals)
    cursors = _accumulated(cursors)
    records = jax.vmap(functools.partial(task.record, *outer))(cursors, reports)
    smoothed = _smoothed(*outer, cursors.state, rows, last) if task.smoothing else None
    return Result(taken(cursors, last), *blanked((records, smoothed), rows.index > last))


def _element(
    system: System, method: GaussianFilter, prior: GaussianState, step: Step
) -> tuple[Element, Array]:
    """The element of one row, with states counted from a centre, and that row's centre."""
    zero = jnp.zeros_like(prior.mean)
    unit = triangularise(Diagonal(jnp.ones_like(zero)).factor())

    def about(row: Row) -> tuple[GaussianFilter, Array]:
        if not isinstance(method, AboutPath):
            return method, zero
        return method.at(row), method.at(row).point().mean

    (leaving, origin), (arriving, centre) = about(step.start), about(step.end)
    f = leaving.linearise(system.transition(step), origin, unit)
    noise = triangularise(f.noise.factor())
    noise = noise if prior.cov.diffuse is None else with_fields(noise, diffuse=zero)
    first = jnp.zeros_like(f.jacobian), prior.mean, prior.cov
    A, mean, noise = chosen(step.end.index > 0, (f.jacobian, f.value, noise), first)
    observation = system.observation(step.end)
    h = arriving.linearise(observation, centre, unit)
    element = Element.unobserved(A, mean - centre, noise)
    innovation = observation.residual(h.value)
    return element.given(h.jacobian, innovation, h.noise, step.end.observed), centre


def _agrees(
    proposal: GaussianState, state: GaussianState, earlier: GaussianState
) -> Bool[Array, ""]:
    """Whether two states agree along every column, the narrowest too."""

    def widths(cov: Factor) -> Array:
        return safe_sqrt(cov.weights + (0 if cov.diffuse is None else cov.diffuse))

    own, columns = widths(state.cov), state.cov.columns
    root = columns * own[None]
    inverse = solve_unit_lower(columns, jnp.eye(len(own), dtype=own.dtype))
    proposed = proposal.cov.columns * widths(proposal.cov)[None]
    errors = jnp.column_stack([proposal.mean - state.mean, proposed - root])
    size = jnp.abs(state.mean) + jnp.abs(earlier.mean) + jnp.sum(jnp.abs(root), axis=1)
    allowed = tol.SCAN_AGREES(own) * own + tol.SCAN_ROUNDING(own) * matmul(jnp.abs(inverse), size)
    return jnp.all(jnp.abs(matmul(inverse, errors)) <= allowed[:, None])


def _accumulated(cursors: Cursor) -> Cursor:
    """Cursors that each took one row, as if each had followed the one before."""
    index, failed = cursors.row.index, cursors.status != Status.OK
    first = jnp.min(jnp.where(failed, index, len(index)))
    return cursors._replace(
        log_likelihood=lax.associative_scan(jnp.add, cursors.log_likelihood),
        status=jnp.where(index >= first, cursors.status[first], jnp.int32(Status.OK)),
        failed_at=jnp.where(index >= first, first, jnp.int32(-1)),
    )


def _chained(later: BackwardKernel, earlier: BackwardKernel) -> BackwardKernel:
    shift, cov = kalman.backward_step(earlier, Posterior(later.offset, later.noise))
    return BackwardKernel(shift, matmul(earlier.gain, later.gain), cov)


def _smoothed(
    system: System, method: Estimator, states: GaussianState, rows: Row, last: Any
) -> Moments:
    following = jnp.minimum(rows.index + 1, last)
    final = Posterior.before_data(taken(states.cov, last))
    end = BackwardKernel(final.mean, jnp.zeros_like(final.cov.columns), final.cov)
    kernels = taken(states.kernel, following)
    kernels = jax.vmap(chosen, (0, 0, None))(rows.index < last, kernels, end)
    totals = lax.associative_scan(jax.vmap(jax.jit(_chained)), kernels, reverse=True)
    return jax.vmap(
        lambda state, later, step: method.smooth_step(system, state, later, step, None)[1]
    )(states, Posterior(totals.offset, totals.noise), Step(rows, taken(rows, following)))
