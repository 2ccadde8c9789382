"""One step of a Runge-Kutta solver, from its diffrax tableau.

That compiles several times faster than the solver's general `step`, and an implicit one then needs
no host callback to report a failure.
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
from jaxtyping import Array

from ... import tolerances as tol
from ...linalg import divide, matmul
from .bundle import Implicit, Problem, Vector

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


class Tableau(NamedTuple):
    lower: np.ndarray
    diagonal: np.ndarray
    times: np.ndarray
    solution: np.ndarray
    error: np.ndarray


def tableau_of(solver: diffrax.AbstractSolver) -> Tableau | None:
    """The solver's coefficients, unless it steps in a way of its own."""
    if type(solver) is diffrax.ImplicitEuler:
        second = np.array([0.0, 1.0])
        return Tableau(np.zeros((2, 2)), second, second, second, np.array([-0.5, 0.5]))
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
    return Tableau(lower, diagonal, np.r_[butcher.c1, butcher.c], butcher.b_sol, butcher.b_error)


def change(h: Any, weights: np.ndarray, slopes: Sequence[Vector]) -> Vector:
    terms = [(h * float(w)) * slope for w, slope in zip(weights, slopes, strict=False) if w]
    return functools.reduce(operator.add, terms) if terms else jnp.zeros(())


def explicit_stages(
    tableau: Tableau, problem: Problem, s: Array, h: Any, y: Vector
) -> list[Vector]:
    """The slope at each stage, written out so that zero coefficients and unused stages vanish."""
    slopes, field = [], jax.jit(problem.__call__)
    for lower, time in zip(tableau.lower, tableau.times, strict=True):
        slopes.append(field(s + float(time) * h, y + change(h, lower, slopes)))
    return slopes


def implicit_stages(
    tableau: Tableau,
    problem: Problem,
    s: Array,
    h: Any,
    y: Vector,
    tolerance: Vector,
    shared: Implicit | None,
) -> list[Vector]:
    """Likewise, each from `Y = base + weight F(time, Y)` by Newton's method. NaN if that fails.

    An adaptive step shares one factorisation among its stages: if that is too crude, it shrinks.
    """

    def slope(time: Array, base: Vector, weight: Array) -> Vector:
        def newton(y: Vector, settled: Array) -> tuple[Vector, Array]:
            implicit = shared or problem.implicit(*lax.stop_gradient((time, y, weight)))
            value = problem(time, y)
            step = implicit.solve(base + weight * value - y)
            y = jnp.where(weight == 0, base, y + step)
            allowed = tol.STAGE_SHARE * (tolerance + tol.STAGE_ROUNDING(y) * jnp.abs(y))
            small = jnp.all(jnp.abs(step) <= allowed + tol.EPSILON(y) * jnp.abs(weight * value))
            return y, jnp.where(weight == 0, 2, jnp.where(small, settled + 1, 0))

        def iterate(carry: tuple[Vector, Array], _: None) -> tuple[tuple[Vector, Array], None]:
            # Derivatives converge one iteration behind the values, so settle twice.
            return lax.cond(carry[1] >= 2, lambda *done: done, newton, *carry), None

        iterations = _NEWTON_ITERATIONS if shared else _FIXED_STEP_NEWTON_ITERATIONS
        (end, settled), _ = lax.scan(iterate, (y, jnp.zeros((), int)), length=iterations)
        is_explicit = weight == 0
        slope = jnp.where(is_explicit, problem(time, base), divide(end - base, weight))
        return jnp.where(settled > 0, slope, jnp.nan)

    def stage(slopes: Array, coefficients: tuple[Array, ...]) -> tuple[Array, None]:
        i, lower, diagonal, time = coefficients
        own = slope(s + time * h, y + h * matmul(lower, slopes), h * diagonal)
        return lax.dynamic_update_index_in_dim(slopes, own, i, 0), None

    rows = [jnp.asarray(x, y.dtype) for x in (tableau.lower, tableau.diagonal, tableau.times)]
    none = jnp.zeros((len(tableau.times), len(y)), y.dtype)
    return list(lax.scan(stage, none, (jnp.arange(len(none)), *rows))[0])
