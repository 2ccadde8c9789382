"""Keep a Gaussian filter's estimate within bounds and linear constraints."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...core import Estimator, Moments, Report, Wrapper
from ...linalg import Covariance, exact_matmul, matmul, safe_sqrt, variances, with_derivative_of
from ...model import Row, Status, Step, System
from ...model.leaves import as_float, with_fields
from ...model.status import fails
from ...runtime import is_traced
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState, Posterior
from ..tracking.augmented import own_system
from .projection import Excess, with_equalities, with_inequalities
from .ranges import Range

_Rows = tuple[Float[Array, "c n"], Float[Array, " c"]]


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

    def update(
        self, system: System, state: GaussianState, row: Row, key: Any
    ) -> tuple[GaussianState, Report]:
        state, report = self.method.update(system, state, row, key)
        posterior, infeasible = self._projected(system, state, Posterior.before_data(state.cov))
        state = state.given(posterior)
        state = state._replace(mean=self._clipped(system, state.mean))
        return state, report.with_failures(then=fails(infeasible, Status.INFEASIBLE))

    def smooth_step(
        self, system: System, state: GaussianState, message: Posterior, step: Step, key: Any
    ) -> tuple[Posterior, Moments]:
        message = self._projected(system, state, message)[0]
        message, moments = self.method.smooth_step(system, state, message, step, key)
        return message, with_fields(moments, mean=self._clipped(system, moments.mean))
