"""One step of a diffrax solver, on a flat vector.

Runge-Kutta solvers are stepped from their tableaus. That compiles several times faster than
their general `step`, and the implicit ones then need no host callback to report a failure.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import divide, matmul

Vector = Float[Array, " size"]
Field = Callable[[Float[Array, ""], Vector], Vector]

_NEWTON_ITERATIONS = 8
# Without an adaptive step to fall back on, Newton's method must find its way from further off.
_FIXED_STEP_NEWTON_ITERATIONS = 40


class RK4(diffrax.AbstractERK):
    """The classical fourth-order Runge-Kutta method, for `ODE(f, solver=RK4(), steps=k)`."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0.0, 0.5]), np.array([0.0, 0.0, 1.0])),
        b_sol=np.array([1.0, 2.0, 2.0, 1.0]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar[Callable] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


class _Tableau(NamedTuple):
    lower: np.ndarray
    diagonal: np.ndarray
    times: np.ndarray
    solution: np.ndarray
    error: np.ndarray


def _tableau(solver: diffrax.AbstractSolver) -> _Tableau | None:
    """The solver's coefficients, unless it steps in a way of its own."""
    if type(solver) is diffrax.ImplicitEuler:
        second = np.array([0.0, 1.0])
        return _Tableau(np.zeros((2, 2)), second, second, second, np.array([-0.5, 0.5]))
    if type(solver).step is not diffrax.AbstractRungeKutta.step:
        return None
    butcher = getattr(solver, "tableau", None)
    if isinstance(butcher, diffrax.MultiButcherTableau):
        # An implicit-explicit pair: the whole field goes to its implicit half.
        butcher = next(part for part in butcher.tableaus if part.implicit)
    assert butcher is not None
    stages = butcher.num_stages
    lower = np.zeros((stages, stages))
    for i, row in enumerate(butcher.a_lower, start=1):
        lower[i, :i] = row
    diagonal = np.zeros(stages) if butcher.a_diagonal is None else butcher.a_diagonal
    return _Tableau(lower, diagonal, np.r_[butcher.c1, butcher.c], butcher.b_sol, butcher.b_error)


def error_order(solver: diffrax.AbstractSolver) -> float | None:
    """The order of the solver's error estimate, or None if it makes none."""
    tableau = _tableau(solver)
    estimates = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if not estimates or (tableau is not None and not tableau.error.any()):
        return None
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return None if order is None else float(order)


def step_with_error(
    solver: diffrax.AbstractSolver, field: Field, s: Array, h: Array, y: Vector, tolerance: Vector
) -> tuple[Vector, Vector]:
    """The state after a step of size `h` from time `s`, and its error. NaN if the step failed."""
    tableau = _tableau(solver)
    if tableau is None:
        return _solvers_own_step(solver, field, s, h, y)
    slopes = _stages(tableau, field, s, h, y, tolerance, adaptive=True)
    return y + _change(h, tableau.solution, slopes), _change(h, tableau.error, slopes)


def fixed_step(solver: diffrax.AbstractSolver, field: Field, s: Array, h: Any, y: Vector) -> Vector:
    """The state after a step of size `h` from time `s`."""
    tableau = _tableau(solver)
    if tableau is None:
        return _solvers_own_step(solver, field, s, h, y)[0]
    tolerance = tol.HALF_DIGITS(y) * jnp.abs(lax.stop_gradient(y))
    slopes = _stages(tableau, field, s, h, y, tolerance, adaptive=False)
    return y + _change(h, tableau.solution, slopes)


def _change(h: Any, weights: np.ndarray, slopes: Sequence[Vector]) -> Vector:
    terms = [(h * float(w)) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(())


def _stages(
    tableau: _Tableau, field: Field, s: Array, h: Any, y: Vector, tolerance: Vector, adaptive: bool
) -> list[Vector]:
    """The slope at each stage."""
    if not tableau.diagonal.any():
        # Written out, so that zero coefficients and the stages that only estimate the error vanish.
        slopes, field = [], jax.jit(field)
        for lower, time in zip(tableau.lower, tableau.times, strict=True):
            slopes.append(field(s + float(time) * h, y + _change(h, lower, slopes)))
        return slopes
    stage_numbers = jnp.arange(len(tableau.times))
    implicit = _ImplicitStage(field, s, y, h, tableau, tolerance, adaptive)

    def stage(slopes: Array, coefficients: tuple[Array, ...]) -> tuple[Array, None]:
        i, lower, diagonal, time = coefficients
        slope = implicit.slope(s + time * h, y + h * matmul(lower, slopes), h * diagonal)
        return lax.dynamic_update_index_in_dim(slopes, slope, i, 0), None

    rows = [jnp.asarray(x, y.dtype) for x in (tableau.lower, tableau.diagonal, tableau.times)]
    none = jnp.zeros((len(stage_numbers), len(y)), y.dtype)
    return list(lax.scan(stage, none, (stage_numbers, *rows))[0])


class _ImplicitStage:
    """Solves `Y = base + weight * field(time, Y)` by Newton's method."""

    def __init__(
        self,
        field: Field,
        s: Array,
        y: Vector,
        h: Any,
        tableau: _Tableau,
        tolerance: Vector,
        adaptive: bool,
    ) -> None:
        self.field, self.start, self.tolerance, self.factors = field, y, tolerance, None
        self.iterations = _NEWTON_ITERATIONS if adaptive else _FIXED_STEP_NEWTON_ITERATIONS
        diagonals = set(tableau.diagonal) - {0.0}
        if adaptive and len(diagonals) == 1:
            # One factorisation serves the whole step; if that is too crude, the step shrinks.
            self.factors = self._factorise(s, y, h * float(diagonals.pop()))

    def _factorise(self, time: Array, y: Vector, weight: Array) -> Any:
        jacobian = jax.jacfwd(self.field, 1)(time, y)
        return lu_factor(lax.stop_gradient(jnp.eye(len(y), dtype=y.dtype) - weight * jacobian))

    def slope(self, time: Array, base: Vector, weight: Array) -> Vector:
        def newton(y: Vector, settled: Array) -> tuple[Vector, Array]:
            factors = self.factors or self._factorise(time, y, weight)
            value = self.field(time, y)
            change = lu_solve(factors, base + weight * value - y)
            y = jnp.where(weight == 0, value, y + change)
            allowed = tol.STAGE_SHARE * (self.tolerance + tol.STAGE_ROUNDING(y) * jnp.abs(y))
            small = jnp.all(jnp.abs(change) <= allowed + tol.EPSILON(y) * jnp.abs(weight * value))
            return y, jnp.where(weight == 0, 2, jnp.where(small, settled + 1, 0))

        def iterate(carry: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], None]:
            # Derivatives converge one iteration behind the values, so settle twice.
            return lax.cond(carry[1] >= 2, lambda *done: done, newton, *carry), None

        start = (jnp.where(weight == 0, base, self.start), jnp.zeros((), int))
        (y, settled), _ = lax.scan(iterate, start, None, length=self.iterations)
        slope = jnp.where(weight == 0, y, divide(y - base, weight))
        return jnp.where(settled > 0, slope, jnp.nan)


def _solvers_own_step(
    solver: diffrax.AbstractSolver, field: Field, s: Array, h: Any, y: Vector
) -> tuple[Vector, Vector]:
    term = diffrax.ODETerm(lambda t, y, args: field(jnp.asarray(t), y))
    state = solver.init(term, s, s + h, y, None)
    end, error, _, _, result = solver.step(term, s, s + h, y, None, state, False)
    end = jnp.where(result == diffrax.RESULTS.successful, end, jnp.nan)
    return end, jnp.zeros_like(y) if error is None else error
