"""One step of any diffrax solver, or of whichever of two suits the stiffness."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from ... import tolerances as tol
from ...linalg import divide
from ...linalg.resolvent import Resolvent
from ...runtime import only_if
from .bundle import Implicit, Problem, Vector
from .rosenbrock import GAMMA, Rosenbrock, SparseRosenbrock, rosenbrock_step
from .runge_kutta import Tableau, change, explicit_stages, implicit_stages, tableau_of

# A step is stiff if it spans this many time constants. Tsit5 is stable up to 3.5.
STIFF_STEP = 2.0
# If so few explicit steps cross a gap, they are cheaper in any case.
_MOST_CHEAP_STEPS = 10


class Trial(NamedTuple):
    """The state on either side of a step, which is NaN after one that failed.

    Attributes:
        bound: Before the step, the error that it may make in each entry. After it, its error.
        rounding: Changes of the mean that rounding causes in an explicit step. An implicit step
            damps them.
        rate: That of the fastest mode, as last measured.
        history: The solver's own state.
    """

    y: Vector
    bound: Vector | None = None
    rounding: Float[Array, "n k"] | None = None
    rate: Float[Array, ""] | None = None
    history: PyTree = None

    def damped(self, implicit: Implicit) -> "Trial":
        if self.rounding is None:
            return self
        rounding = implicit.resolvent.substitute(tol.IMPLICIT_ROUNDING * self.rounding)
        return self._replace(rounding=lax.stop_gradient(rounding))


class Stepper(abc.ABC):
    is_for_stiff: ClassVar[bool] = True

    def first_history(self, problem: Problem, s: Array, h: Any, y: Vector) -> PyTree:
        return None

    @abc.abstractmethod
    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        """A step of size `h` from time `s`. Without a `bound`, the step has a fixed size."""


@dataclasses.dataclass
class _Explicit(Stepper):
    tableau: Tableau
    is_for_stiff = False

    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        return self.finish(h, before, explicit_stages(self.tableau, problem, s, h, before.y))

    def finish(self, h: Any, before: Trial, slopes: list[Vector]) -> Trial:
        y = before.y + change(h, self.tableau.solution, slopes)
        return before._replace(y=y, bound=change(h, self.tableau.error, slopes) + jnp.zeros_like(y))


class _DiagonallyImplicit(_Explicit):
    is_for_stiff = True

    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        y, tolerance, shared = before.y, before.bound, None
        if tolerance is None:
            tolerance = tol.HALF_DIGITS(y) * jnp.abs(lax.stop_gradient(y))
        elif len(diagonals := set(self.tableau.diagonal) - {0.0}) == 1:
            shared = problem.implicit(*lax.stop_gradient((s, y, h * float(diagonals.pop()))))
            before = before.damped(shared)
        slopes = implicit_stages(self.tableau, problem, s, h, y, tolerance, shared)
        return self.finish(h, before, slopes)


@dataclasses.dataclass
class _LinearlyImplicit(Stepper):
    factorise: Any = Resolvent.of

    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        implicit = problem.implicit(s, before.y, GAMMA * h, self.factorise)
        y, error, _ = rosenbrock_step(problem, implicit, s, h, before.y)
        rate = None if before.rate is None else implicit.rate
        return before.damped(implicit)._replace(y=y, bound=error, rate=rate)


class Automatic(_Explicit):
    """Tsit5, but Rosenbrock for each step that is stiff.

    Tsit5's last two stages lie at one time, so their difference shows the rate of the mode that
    limits it (Hairer and Wanner, IV.2). That only raises the alarm: Rosenbrock has the Jacobian.
    """

    is_for_stiff = True

    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        assert before.rate is not None and before.bound is not None
        known, bound = before.rate, before.bound

        def explicit() -> Trial:
            slopes = explicit_stages(self.tableau, problem, s, h, before.y)
            after = self.finish(h, before, slopes)
            error = change(h, self.tableau.error, slopes)

            def measured() -> Array:
                apart = change(h, self.tableau.lower[-1] - self.tableau.lower[-2], slopes)
                # The entries that limit the step count most.
                weights, pair = divide(error, bound), (slopes[-1] - slopes[-2], apart)
                rate = divide(*(jnp.sum(jnp.abs(divide(x, bound) * weights)) for x in pair))
                return lax.stop_gradient(jnp.where(h * rate > STIFF_STEP, rate, known))

            return after._replace(rate=only_if(h < 1 / _MOST_CHEAP_STEPS, measured, known))

        is_stiff = h * known > STIFF_STEP
        after = only_if(~is_stiff, explicit, before)
        return only_if(is_stiff, lambda: _LinearlyImplicit().step(problem, s, h, before), after)


@dataclasses.dataclass
class _Own(Stepper):
    """A solver's own `step`, with the state that it keeps from one to the next."""

    solver: diffrax.AbstractSolver
    is_for_stiff = False

    def first_history(self, problem: Problem, s: Array, h: Any, y: Vector) -> PyTree:
        return self.solver.init(_term(problem), s, s + h, y, None)

    def step(self, problem: Problem, s: Array, h: Any, before: Trial) -> Trial:
        taken = self.solver.step(_term(problem), s, s + h, before.y, None, before.history, False)
        y, error, _, history, result = taken
        y = jnp.where(result == diffrax.RESULTS.successful, y, jnp.nan)
        return before._replace(y=y, bound=0 * y if error is None else error, history=history)


def _term(problem: Problem) -> diffrax.ODETerm:
    return diffrax.ODETerm(lambda t, y, args: problem(jnp.asarray(t), y))


def stepper_of(solver: diffrax.AbstractSolver, may_change: bool = False) -> Stepper:
    """With `may_change`, `solver` is Tsit5, and gives way where the equation is stiff."""
    if type(solver) is SparseRosenbrock:
        return _LinearlyImplicit(solver.elimination.resolvent)
    if type(solver) is Rosenbrock:
        return _LinearlyImplicit()
    if (tableau := tableau_of(solver)) is None:
        return _Own(solver)
    if tableau.diagonal.any():
        return _DiagonallyImplicit(tableau)
    return Automatic(tableau) if may_change else _Explicit(tableau)


def error_order(solver: diffrax.AbstractSolver) -> float | None:
    """The order of the solver's error estimate, or None if it makes none."""
    tableau = tableau_of(solver)
    estimates = isinstance(solver, diffrax.AbstractAdaptiveSolver)
    if not estimates or (tableau is not None and not tableau.error.any()):
        return None
    order = solver.error_order(diffrax.ODETerm(lambda t, y, args: y))
    return None if order is None else float(order)
