"""A linearly implicit solver for stiff equations."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...linalg.sparse import Elimination
from .bundle import Implicit, Problem, Vector


def _lower(*rows: list[float]) -> np.ndarray:
    return np.array([np.pad(row, (0, 8 - len(row))) for row in ([], *rows)])


# Rodas5P, from G. Steinebach, BIT Numerical Mathematics 63, 27 (2023).
# fmt: off
GAMMA = 0.21193756319429014
_SIXTH = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
          0.030198172008377946]
_A = _lower(
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    _SIXTH, [*_SIXTH, 1.0], [*_SIXTH, 1.0, 1.0],
)
_C = _lower(
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627],
)
_TIMES = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0]
_D = [GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
      0.0, 0.0, 0.0]
# The weights of the stages in the three terms of the interpolant.
_DENSE = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on


def _combined(weights: Array, stages: tuple[Vector, ...]) -> Vector:
    return sum(weights[j] * k for j, k in enumerate(stages))  # pyright: ignore[reportReturnType]


def rosenbrock_step(
    problem: Problem, implicit: Implicit, s: Array, h: Any, y: Vector
) -> tuple[Vector, Vector, tuple[Vector, ...]]:
    """The state after a step, its error, and the stages from the last to the first:

        (I - gamma h F_y) k_i = gamma (F(s + c_i h, y + h sum a_ij k_j) + sum C_ij k_j + h d_i F_t)

    Nothing is divided by `h`, so a step of no length has the right derivatives. The last stage is
    taken at the embedded solution, so it is also the error.
    """

    def stage(now: tuple[Vector, tuple[Vector, ...]], row: tuple[Array, ...]) -> tuple[Any, None]:
        earlier, (a, c, time, d) = now[1][:-1], row
        at = y + h * _combined(a, earlier)
        right = problem(s + time * h, at) + _combined(c, earlier) + h * d * implicit.by_time
        return (at, (implicit.solve(GAMMA * right), *earlier)), None

    def latest_first(lower: np.ndarray) -> list[np.ndarray]:
        return [np.roll(row[::-1], i) for i, row in enumerate(lower)]

    # One stage in a loop compiles in an eighth of the time.
    rows = [jnp.asarray(np.array(x), y.dtype) for x in (*map(latest_first, (_A, _C)), _TIMES, _D)]
    # Stages to come have no weight. With `y` in their place, its derivatives need no second trace.
    embedded, stages = lax.scan(stage, (y, (y,) * len(_D)), tuple(rows))[0]
    return embedded + h * stages[0], h * stages[0], stages


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any
    t1: Any
    y0: PyTree
    y1: PyTree
    terms: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree:
        def at(t: Any) -> Vector:
            share = (t - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
            share = share.astype(first.dtype)
            bend = self.terms[0] + share * (self.terms[1] + share * self.terms[2])
            return (1 - share) * first + share * (ravel_pytree(self.y1)[0] + (1 - share) * bend)

        first, unravel = ravel_pytree(self.y0)
        return unravel(at(t0) if t1 is None else at(t1) - at(t0))


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """A solver for stiff ODEs, for `ODE(f, solver=)` and for `diffrax.diffeqsolve`.

    It is Steinebach's Rodas5P: of order 5, L-stable and stiffly accurate, also for a field that
    depends on time. A step factorises one matrix of the state's size, and does not iterate.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable] = _Interpolation

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: PyTree,
        args: Any,
        solver_state: None,
        made_jump: Any,
    ) -> tuple[PyTree, PyTree, dict[str, Any], None, diffrax.RESULTS]:
        (y, unravel), control = ravel_pytree(y0), terms.contr(t0, t1)

        def field(share: Array, now: PyTree) -> PyTree:
            return terms.vf_prod(t0 + share * (t1 - t0), now, args, control)

        problem, start = Problem(field, unravel), jnp.zeros((), y.real.dtype)
        end, error, stages = rosenbrock_step(
            problem, problem.implicit(start, y, GAMMA), start, 1, y
        )
        # diffrax shortens a step whose error is infinite, but not one whose error is NaN.
        error = jnp.where(jnp.isfinite(error), error, jnp.inf)
        bends = [_combined(jnp.asarray(row[::-1], y.dtype), stages) for row in _DENSE]
        dense = {"y0": y0, "y1": unravel(end), "terms": jnp.stack(bends)}
        return unravel(end), unravel(error), dense, None, diffrax.RESULTS.successful


class SparseRosenbrock(Rosenbrock):
    """For a path without noise, whose Jacobian has only the entries of `elimination`."""

    elimination: Elimination = eqx.field(static=True)
