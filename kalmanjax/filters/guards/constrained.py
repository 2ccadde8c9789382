"""Keep a Gaussian filter's estimate within bounds and linear constraints."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Updated, Wrapper
from ...linalg import Covariance, Diagonal, variances, with_derivative_of
from ...linalg.arithmetic import divide, exact_matmul, matmul, safe_sqrt
from ...model import Row, Status, Step, System
from ...model.leaves import as_float, with_fields
from ...model.status import fails
from ...runtime import is_traced
from ..gaussian import kalman
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState, Measurement, Posterior
from ..gaussian.rounding import Rounding
from ..tracking.augmented import own_system
from .ranges import Range

# A constraint is added or dropped at most this many times, on average.
_CHANGES_EACH = 8
_Rows = tuple[Float[Array, "c n"], Float[Array, " c"]]


class Excess(NamedTuple):
    """Says that `value + jacobian @ z` is zero, or at most zero, to within `rounding`.

    A standard deviation below `fixed` is rounding error, along which nothing can move.
    """

    value: Float[Array, " c"]
    jacobian: Float[Array, "c n"]
    rounding: Float[Array, " c"]
    fixed: Float[Array, " c"]

    def at(self, posterior: Posterior) -> Float[Array, " c"]:
        return self.value + matmul(self.jacobian, posterior.mean)


def with_equalities(posterior: Posterior, excess: Excess) -> Posterior:
    """The posterior given each equality, as if an exact sensor had measured it."""

    def take(posterior: Posterior, one: Excess) -> tuple[Posterior, None]:
        free = variances(posterior.cov.map(one.jacobian)) > one.fixed**2
        exact = Diagonal(jnp.zeros_like(one.value))
        known = Measurement(-one.value, one.jacobian, exact, free, Rounding.of_value(one.rounding))
        return kalman.update(posterior, known)[0], None

    return lax.scan(take, posterior, Excess(*[part[:, None] for part in excess]))[0]


def _solve_among(active: Array, matrix: Array, right: Array) -> Array:
    square = jnp.where(jnp.outer(active, active), matrix, jnp.eye(len(matrix)))
    return jnp.linalg.solve(square, jnp.where(active, right, 0))


class _Search(NamedTuple):
    """The multipliers so far, the constraints that they hold, and the one being brought in."""

    multipliers: Float[Array, " c"]
    active: Bool[Array, " c"]
    entering: Int[Array, ""]
    steps_left: Int[Array, ""]


def _active_set(correlation: Array, excess: Array, allowed: Array) -> Bool[Array, " c"]:
    """Goldfarb and Idnani's dual method, on constraints of unit variance."""
    index = jnp.arange(len(excess))

    def violation(multipliers: Array, active: Array) -> Array:
        return jnp.where(active, 0, excess - matmul(correlation, multipliers))

    def worst(multipliers: Array, active: Array) -> Array:
        beyond = violation(multipliers, active) - allowed
        return jnp.where(jnp.max(beyond) > 0, jnp.argmax(beyond), -1)

    def step(now: _Search) -> _Search:
        column, is_new = correlation[now.entering], index == now.entering
        relief = _solve_among(now.active, correlation, column)
        unexplained = 1 - matmul(column, relief)
        left = violation(now.multipliers, now.active)[now.entering]
        full = jnp.where(unexplained > tol.SOLVE_ROUNDING(excess), left / unexplained, jnp.inf)
        room = jnp.where(now.active & (relief > 0), now.multipliers / relief, jnp.inf)
        length, joins = jnp.minimum(full, jnp.min(room)), full <= jnp.min(room)
        stuck = ~jnp.isfinite(length)
        multipliers = now.multipliers + length * (is_new - relief)
        active = jnp.where(joins, now.active | is_new, now.active & (index != jnp.argmin(room)))
        entering = jnp.where(joins, worst(multipliers, active), now.entering)
        steps_left = jnp.where(stuck, 0, now.steps_left - 1)
        return _Search(multipliers, jnp.where(stuck, now.active, active), entering, steps_left)

    zero, none = jnp.zeros_like(excess), jnp.zeros(len(excess), bool)
    start = _Search(zero, none, worst(zero, none), jnp.int32(_CHANGES_EACH * len(excess)))
    end = lax.while_loop(lambda now: (now.entering >= 0) & (now.steps_left > 0), step, start)
    return end.active


def with_inequalities(posterior: Posterior, excess: Excess) -> Posterior:
    """The posterior with its mean moved to the most probable point that meets the inequalities."""
    along = exact_matmul(excess.jacobian, posterior.cov.columns)
    weighted = posterior.cov.weigh(along)
    variance = lax.stop_gradient(jnp.sum(weighted * along, axis=1))
    scale = jnp.where(variance > excess.fixed**2, divide(jnp.ones(()), jnp.sqrt(variance)), 0)
    along, weighted = along * scale[:, None], weighted * scale[:, None]
    correlation, beyond = matmul(weighted, along.T), excess.at(posterior) * scale
    allowed = excess.rounding * scale * tol.HALF_DIGITS(scale) * 16
    active = _active_set(*lax.stop_gradient((correlation, beyond, allowed)))
    move = matmul(_solve_among(active, correlation, beyond), weighted)
    return Posterior(posterior.mean - matmul(posterior.cov.columns, move), posterior.cov)


def _checked_rows(A: Any, b: Any, kind: str) -> _Rows | None:
    if A is None and b is None:
        return None
    if A is None or b is None:
        raise TypeError(f"Constrained needs both A_{kind} and b_{kind}")
    rows = jnp.atleast_2d(as_float(A, f"A_{kind}")), jnp.atleast_1d(as_float(b, f"b_{kind}"))
    if rows[0].ndim != 2 or rows[1].shape != rows[0].shape[:1]:
        raise ValueError(
            f"A_{kind} must be a matrix with a row for each entry of b_{kind}, but they have "
            f"shapes {rows[0].shape} and {rows[1].shape}"
        )
    if not is_traced(rows) and not all(np.all(np.isfinite(part)) for part in rows):
        raise ValueError(f"A_{kind} and b_{kind} must be finite, but got {A} and {b}")
    return rows


def _excess(rows: _Rows, state: GaussianState) -> Excess:
    A, b = jnp.pad(rows[0], [(0, 0), (0, len(state.mean) - rows[0].shape[1])]), rows[1]
    size, root = jnp.abs(A), tol.HALF_DIGITS(A)
    spread = matmul(size, safe_sqrt(variances(state.cov)))
    rounding = root * (matmul(size, jnp.abs(state.mean)) + jnp.abs(b) + spread)
    fixed = 16 * root * (spread + rounding)
    jacobian = exact_matmul(A, state.cov.columns)
    return Excess(matmul(A, state.mean) - b, jacobian, *lax.stop_gradient((rounding, fixed)))


class Constrained(Wrapper):
    """A Gaussian filter or smoother whose estimates meet bounds and linear constraints.

    After each update the mean moves to the most probable point that meets them. An equality also
    removes the variance along it; an inequality leaves the covariance as it is. To bound tracked
    parameters too, put this inside `Joint` and name them.

    Args:
        method: A Gaussian filter, such as `EKF()` or `UKF()`.
        lower: The least values of the states: a number, a vector or a dict by name.
        upper: The greatest values.
        A_ub: With `b_ub`, the inequalities `A_ub @ x <= b_ub`.
        b_ub: Their right-hand sides.
        A_eq: With `b_eq`, the equalities `A_eq @ x == b_eq`.
        b_eq: Their right-hand sides.
    """

    method: Estimator
    bounds: Range
    inequalities: _Rows | None
    equalities: _Rows | None

    def __init__(
        self,
        method: GaussianFilter,
        *,
        lower: Any = None,
        upper: Any = None,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
    ) -> None:
        if not isinstance(method, GaussianFilter):
            raise TypeError(
                f"Constrained needs a Gaussian filter such as kj.UKF(), but got "
                f"{type(method).__name__}: put it inside kj.Joint or kj.Gated, or use kj.MHE"
            )
        self.method, self.bounds = method, Range(lower, upper, ("lower", "upper"))
        self.inequalities = _checked_rows(A_ub, b_ub, "ub")
        self.equalities = _checked_rows(A_eq, b_eq, "eq")

    def check(self, system: System) -> None:
        self.method.check(system)
        own = own_system(system)
        prior: Covariance = system.prior()[1]
        if prior.diffuse is not None:
            raise TypeError("Constrained cannot take a diffuse prior: use a wide, finite variance")
        for name, rows in (("A_ub", self.inequalities), ("A_eq", self.equalities)):
            if rows is not None and own.space.is_scaled:
                raise TypeError(
                    f"{name} is not linear in a positive state's coordinate: use lower=0 "
                    "in place of that, or kj.MHE"
                )
            if rows is not None and rows[0].shape[1] != own.n_states:
                raise ValueError(
                    f"{name} has {rows[0].shape[1]} columns, but the states are {own.state_names}"
                )

    def _inequalities(self, system: System) -> _Rows | None:
        parts, n = [], system.n_states
        for side, end, sign in zip(
            (self.bounds.lower, self.bounds.upper), self.bounds.box(system), (-1, 1), strict=True
        ):
            if side is not None:
                used = jnp.isfinite(end)
                parts.append((jnp.diag(sign * used.astype(float)), jnp.where(used, sign * end, 0)))
        if self.inequalities is not None:
            A, b = self.inequalities
            parts.append((jnp.pad(A, [(0, 0), (0, n - A.shape[1])]), b))
        if not parts:
            return None
        return jnp.concatenate([A for A, _ in parts]), jnp.concatenate([b for _, b in parts])

    def _projected(
        self, system: System, state: GaussianState, posterior: Posterior
    ) -> tuple[Posterior, Bool[Array, ""]]:
        """`posterior` within the constraints, and whether no point of it meets them."""
        (lower, upper), rows = self.bounds.box(system), self._inequalities(system)
        infeasible = jnp.any((lower > upper) | jnp.isposinf(lower) | jnp.isneginf(upper))
        if self.equalities is not None:
            excess = _excess(self.equalities, state)
            posterior = with_equalities(posterior, excess)
            infeasible |= jnp.any(jnp.abs(excess.at(posterior)) > excess.rounding + excess.fixed)
        if rows is not None:
            excess = _excess(rows, state)
            posterior = with_inequalities(posterior, excess)
            infeasible |= jnp.any(excess.at(posterior) > excess.rounding + excess.fixed)
        return posterior, infeasible

    def _clipped(self, system: System, mean: Float[Array, " n"]) -> Float[Array, " n"]:
        """Rounding must not leave a state just outside its bounds, where a root would fail."""
        return with_derivative_of(jnp.clip(mean, *self.bounds.box(system)), mean)

    def update(self, system: System, state: GaussianState, row: Row, key: Key) -> Updated:
        state, report = self.method.update(system, state, row, key)
        posterior, infeasible = self._projected(system, state, Posterior.before_data(state.cov))
        state = state.given(posterior)
        state = state._replace(mean=self._clipped(system, state.mean))
        return state, report.with_failures(then=fails(infeasible, Status.INFEASIBLE))

    def smooth_step(
        self, system: System, state: GaussianState, message: Posterior, step: Step, key: Key
    ) -> tuple[Posterior, Moments]:
        message = self._projected(system, state, message)[0]
        message, moments = self.method.smooth_step(system, state, message, step, key)
        return message, with_fields(moments, mean=self._clipped(system, moments.mean))
