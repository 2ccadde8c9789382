"""Smooth again and again, linearising about the last smoothed path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Result, Task, Updated, Wrapper
from ...core.estimator import WholeRecord, cannot_stream
from ...core.loop import keys_from
from ...core.trees import taken
from ...filters.gaussian.extended import checked_gaussian_filter
from ...filters.gaussian.unscented import AdaptiveUKF
from ...linalg import Factor, add, triangularise, variances
from ...linalg.arithmetic import divide, exact_matmul, safe_sqrt, solve_unit_lower
from ...model import Linearisation, NoisyMap, Row, Status, Step, System
from ...model.leaves import as_count, as_float, as_number, with_fields
from ...model.status import fails
from ...runtime import chosen
from ..gaussian import kalman
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState, Posterior

_SHORTEST_STEP = 1e-3


class Path(NamedTuple):
    """A mean and a finite, triangular covariance, for one row or stacked for all."""

    mean: Float[Array, "*rows n"]
    cov: Factor

    def towards(self, other: "Path", share: Float[Array, ""]) -> "Path":
        def mixed(own: Factor, others: Factor) -> Factor:
            # It is the mean that overshoots, and the covariance must not lag far behind it.
            new = jnp.maximum(share, 0.5)
            return triangularise(add(own.scaled(1 - new), others.scaled(new)))

        mean = self.mean + share * (other.mean - self.mean)
        return Path(mean, jax.vmap(mixed)(self.cov, other.cov))


class AboutPath(GaussianFilter):
    """A filter that linearises about a given path, and about its own state after that ends."""

    method: GaussianFilter
    path: Path
    rows: Int[Array, ""]  # The length of the path, beyond which its arrays only repeat its end.
    unsettled: Bool[Array, " rows"]  # The rows at which the path has not converged.
    index: Int[Array, ""] | None = None  # The row in hand.

    def at(self, row: Row) -> "AboutPath":
        return with_fields(self, index=row.index)

    def point(self) -> Path:
        return taken(self.path, self.index)

    def init(self, system: System, key: Key) -> GaussianState:
        return self.method.init(system, key)

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        return self.method.rule(g, mean, cov)

    def linearise(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        assert self.index is not None
        point, beyond = self.point(), self.index >= self.rows
        point = chosen(beyond, Path(mean, cov.finite()), point)
        diffuse = None if cov.diffuse is None else jnp.where(beyond, cov.diffuse, 0)
        spread = with_fields(point.cov, diffuse=diffuse)
        linear = self.method.linearise(g, point.mean, spread)
        moves = jnp.column_stack([mean - point.mean, cov.columns])
        effects = exact_matmul(linear.jacobian, solve_unit_lower(point.cov.columns, moves))
        return linear._replace(value=linear.value + effects[:, 0], jacobian=effects[:, 1:])

    def predict(self, system: System, state: GaussianState, step: Step, key: Key) -> Predicted:
        return GaussianFilter.predict(self.at(step.start), system, state, step, key)

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        state, report = GaussianFilter.update(self.at(row), system, state, row, key)
        unsettled = fails(self.unsettled[row.index], Status.NOT_CONVERGED)
        return state, report.with_failures(then=unsettled)

    def outputs(self, system: System, state: GaussianState, row: Row) -> Moments:
        return GaussianFilter.outputs(self.at(row), system, state, row)


class _Seeking(AboutPath):
    """Reports the smoothed covariance as a factor, to be the next path's."""

    def smooth_step(
        self, system: System, state: GaussianState, message: Posterior, step: Step, key: Key
    ) -> tuple[Posterior, Moments]:
        assert state.kernel is not None
        smoothed = state.given(message)
        moments = Moments(smoothed.mean, smoothed.cov.finite())
        return kalman.backward_step(state.kernel, message), moments


class _Search(NamedTuple):
    """The last path whose pass went through, its result, and how far to go towards that."""

    path: Path
    result: Path
    share: Float[Array, ""]


def _in_deviations(change: Array, path: Path) -> Float[Array, "rows n"]:
    rounding = tol.HALF_DIGITS(path.mean) * jnp.max(jnp.abs(path.mean), axis=0, keepdims=True)
    return divide(change, safe_sqrt(variances(path.cov)) + rounding)


def _next_share(before: _Search, path: Path, result: Path) -> Float[Array, ""]:
    """Aitken's rule: the share that would have cancelled the change along the last step.

    It needs no cost function, which a singular `Q` or a sigma-point rule does not have.
    """
    old = _in_deviations(before.result.mean - before.path.mean, result)
    new = _in_deviations(result.mean - path.mean, result)
    share = before.share * divide(jnp.sum(old * (old - new)), jnp.sum((old - new) ** 2))
    longest = jnp.minimum(2 * before.share, 1)
    share = jnp.clip(jnp.where(share > 0, share, longest), _SHORTEST_STEP, longest)
    is_rounding = jnp.max(jnp.abs(new)) < tol.HALF_DIGITS(new)
    return jnp.where(is_rounding, before.share, share)


def _distance(path: Path, result: Path) -> Float[Array, " rows"]:
    """The largest change at each row of a mean or a standard deviation."""
    widening = safe_sqrt(variances(result.cov)) - safe_sqrt(variances(path.cov))
    change = jnp.maximum(jnp.abs(result.mean - path.mean), jnp.abs(widening))
    return jnp.max(_in_deviations(change, result), axis=1)


class IteratedSmoother(Wrapper, WholeRecord):
    """Smooths repeatedly, each time linearising the model about the last smoothed path.

    With `EKF()` this is Gauss-Newton, and converges to the most probable path. With a sigma-point
    filter it is the iterated posterior linearisation smoother. Steps shorten where they
    oscillate or fail. Every verb uses the final linearisation, so even `filter` has seen later
    data.

    Args:
        method: A Gaussian filter; `EKF()` by default.
        iterations: The number of passes, the first being the plain smoother.
        tolerance: The run fails with `NOT_CONVERGED` if the last pass moves an estimate by more
            than this many standard deviations. `inf` accepts any result.
        initial: States at each row, `(rows, states)`, to start from in place of the first pass.
    """

    method: GaussianFilter
    iterations: int = eqx.field(static=True)
    tolerance: Float[Array, ""]
    initial: Float[Array, "rows n"] | None

    def __init__(
        self,
        method: GaussianFilter | None = None,
        *,
        iterations: int = 20,
        tolerance: Any = 0.01,
        initial: Any = None,
    ) -> None:
        self.method = checked_gaussian_filter(method, "IteratedSmoother")
        if isinstance(method, AdaptiveUKF):
            raise TypeError("IteratedSmoother cannot choose kappa at each row: give it kj.UKF()")
        self.iterations = as_count(iterations, "IteratedSmoother's iterations", 2)
        self.tolerance = as_number(tolerance, "IteratedSmoother's tolerance", 0, ends="(]")
        self.initial = None if initial is None else as_float(initial, "IteratedSmoother's initial")

    def init(self, system: System, key: Key) -> Any:
        raise cannot_stream(self)

    def run(self, system: System, task: Task) -> Result:
        # After the last measurement, the filter's own state is already the smoothed one.
        needed = jnp.any(task.rows.observed, axis=1)
        return self.converged(system, task.rows, needed, Estimator.run).run(system, task)

    def converged(
        self, system: System, rows: Row, needed: Bool[Array, " rows"], run: Callable[..., Result]
    ) -> AboutPath:
        """The filter about the final path, which `run` finds up to the last `needed` row."""
        method, length = self.method, jnp.max(jnp.where(needed, rows.index, 0)) + 1
        task = Task(rows, length, keys_from(None), smoothing=True)
        nowhere = jnp.zeros(len(needed), bool)

        def smoothed(path: Path, rows: Array, run: Callable[..., Result]) -> tuple[Path, Array]:
            last, _, moments = run(_Seeking(method, path, rows, nowhere), system, task)
            within = jnp.minimum(jnp.arange(len(needed)), length - 1)
            path = taken(Path(moments.mean, moments.cov), within)
            return path, last.status == Status.OK

        def improve(search: _Search, _: None) -> tuple[_Search, None]:
            path = search.path.towards(search.result, search.share)
            result, ok = smoothed(path, length, run)
            share = _next_share(*lax.stop_gradient((search, path, result)))
            retreat = search._replace(share=search.share / 2)
            return chosen(ok, _Search(path, result, share), retreat), None

        start, ok = self._given_path(system, len(needed)), jnp.array(True)
        if self.initial is None:
            start, ok = smoothed(start, jnp.int32(0), Estimator.run)
        search = _Search(start, start, jnp.ones(()))
        passes = self.iterations - (self.initial is None)
        search, _ = lax.scan(improve, search, length=passes)
        distance = _distance(*lax.stop_gradient((search.path, search.result)))
        # If the first pass failed, the filter repeats it and reports why.
        return AboutPath(method, search.path, jnp.where(ok, length, 0), distance > self.tolerance)

    def _given_path(self, system: System, rows: int) -> Path:
        n, mean = system.n_states, self.initial
        if mean is None:
            mean = jnp.zeros((rows, n))
        elif mean.shape != (rows, n):
            raise ValueError(
                f"IteratedSmoother's initial has shape {mean.shape}, but must have a state for "
                f"each row, those of at= or a forecast included: expected ({rows}, {n})"
            )
        else:
            mean = system.space.unconstrain(mean)
        zero = jnp.zeros((rows, n, n))
        return Path(mean, Factor(zero + jnp.eye(n)[None], zero[:, 0], zero))
