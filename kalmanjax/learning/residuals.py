"""The noise-free model's residuals, and their derivatives by the unknowns."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import tolerances as tol
from ..core import Key, Report, Updated
from ..filters.deterministic import OnePath, Point
from ..inference.arguments import prepared
from ..linalg import Diagonal, all_finite, solve_unit_lower, triangularise
from ..model import Data, Row, Status, System
from ..model.status import fails, first_failure
from ..runtime import fast_path, forward_mode_only, single_kernel
from .objective import Objective
from .unknowns import Vector

Jacobian = Float[np.ndarray, "observations size"]


class NoiseFree(OnePath):
    """Reports the residuals of the noise-free path. Those of other families have variances too."""

    def update(self, system: System, state: Point, row: Row, key: Key) -> Updated:
        observation, x = system.observation(row), state.mean
        predicted, noise, seen = observation(x), observation.noise(x), observation.observed
        if not isinstance(noise, Diagonal):
            noise = triangularise(noise.only(seen))

        def whiten(values: Array, noise: Any) -> Array:
            if not isinstance(noise, Diagonal):
                values = solve_unit_lower(noise.columns, values)
            return values / jnp.sqrt(jnp.where(seen, noise.weights, 1))

        residual, frozen = observation.residual(predicted), lax.stop_gradient(noise)
        # A curved output moves by its step from where it is.
        output = system.output_space.coordinates(predicted, lax.stop_gradient(predicted))
        log_std = jnp.log(jnp.where(seen, noise.weights, 1)) / 2 + system.log_slopes(row)
        output = whiten(jnp.where(seen, output, 0), frozen)
        terms = jnp.stack([whiten(residual, noise), output, log_std])
        status = first_failure(
            fails(jnp.any(seen & (noise.weights == 0)), Status.IMPOSSIBLE_OBSERVATION),
            fails(~all_finite(terms), Status.UPDATE_NOT_FINITE),
        )
        return state, Report(jnp.zeros(()), predicted, None, status, {"terms": terms, "seen": seen})


class Terms(NamedTuple):
    """For each observed value: numbers, or their derivatives. Two are in units of the noise."""

    residual: Any
    output: Any
    log_std: Any


@jax.jit
def _terms(objective: Objective, x: Array) -> tuple[Array, tuple[Array, Array]]:
    """For each series: the terms' Jacobian, the terms, and which of them are observed."""

    def one(own: Array, data: Data, key: Any) -> tuple[Array, tuple[Array, Array]]:
        def terms(own: Array) -> tuple[Array, tuple[Array, Array]]:
            system, method, task = prepared(objective.with_own(own)[0], data, NoiseFree(), None)
            # As a kernel or a solve of its own, a loop would be compiled again for its values.
            with fast_path(False), forward_mode_only(True):
                last, rows, _ = method.run(system, task._replace(record=lambda *at: at[-1].extras))
            values = jnp.where(last.status == Status.OK, rows["terms"], jnp.nan)
            return rows["terms"], (values, rows["seen"])

        return single_kernel(lambda: jax.jacfwd(terms, has_aux=True)(own))

    return objective.over_series(x, one)


def _concentrated(terms: Terms, count: Any, xp: Any) -> tuple[Any, Any]:
    """The loss at the best factor on `R`, the sum of squares over `count`, and that sum."""
    # An exact fit leaves only rounding, whose logarithm no search could settle.
    squares = xp.sum(terms.residual**2) + tol.EXACT_FIT() * xp.sum(terms.output**2)
    return count / 2 * (xp.log(2 * np.pi * squares / count) + 1) + xp.sum(terms.log_std), squares


@jax.tree_util.register_dataclass
class Residuals(Objective):
    """The negative log-likelihood of the noise-free model, at the best factor on `R`."""

    def loss(self, x: Array) -> tuple[Array, Array]:
        values, seen = _terms(self, x)[1]
        terms = Terms(*jnp.moveaxis(jnp.where(seen[:, :, None], values, 0), 2, 0))
        loss = _concentrated(terms, jnp.sum(seen), jnp)[0]
        return jnp.nan_to_num(loss, nan=jnp.inf), jnp.zeros(())

    def terms(self, x: Vector) -> tuple[Terms, Terms]:
        """The terms, and their Jacobians. After a failure they are NaN."""
        # A search asks for the loss, the gradient and the information at one place in turn.
        if not np.array_equal(self._last.get("x"), x):  # pyright: ignore[reportArgumentType]
            found = jax.tree.leaves(_terms(self, x))
            slopes, values, seen = (np.asarray(part, np.float64) for part in found)
            series, row, output = np.nonzero(seen)
            jacobians = np.zeros((3, len(row), len(x)))
            columns = self.unknowns.places(len(values))[series]
            own = slopes[series, row, :, output].swapaxes(0, 1)
            jacobians[:, np.arange(len(row))[:, None], columns] = own
            terms = Terms(*values[series, row, :, output].T), Terms(*jacobians)
            self._last.update(x=x.copy(), terms=terms)
        return self._last["terms"]

    @functools.cached_property
    def _last(self) -> dict[str, Any]:
        return {}

    def linearised(self, x: Vector) -> tuple[float, Vector, Jacobian]:
        """The loss, and `r` and `J` such that its gradient is `J'r` and its Hessian about `J'J`."""
        values, slopes = self.terms(x)
        count, residual = self.observations, values.residual
        loss, squares = _concentrated(values, count, np)
        # Where R depends on the unknowns, its determinant keeps it from growing without end.
        growth = slopes.log_std.mean(axis=0)
        jacobian = slopes.residual + np.outer(residual, growth)
        jacobian[np.abs(jacobian) < tol.SENSITIVITY_ROUNDING() * np.abs(slopes.residual)] = 0
        std = np.sqrt(squares / count)
        residual, jacobian = residual / std, jacobian / std
        if slopes.log_std.any():
            # The residuals show only half of the information on a variance.
            uneven = slopes.log_std - growth
            uneven[np.abs(uneven) < tol.SENSITIVITY_ROUNDING() * np.abs(growth)] = 0
            residual, jacobian = np.pad(residual, (0, count)), np.vstack([jacobian, uneven])
        return float(loss), residual, jacobian

    def loss_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        loss, residual, jacobian = self.linearised(x)
        return loss, residual @ jacobian

    def information(self, x: Vector) -> np.ndarray:
        jacobian = self.linearised(x)[2]
        return jacobian.T @ jacobian

    def scores(self, x: Vector, loss: float, unknowns: int) -> dict[str, Any]:
        residual, count = self.terms(x)[0].residual, self.observations
        squares, notes = float(residual @ residual), []
        spare = count - unknowns if count > unknowns else np.nan
        if count <= unknowns:
            notes.append("No measurement is left over to estimate the noise and the errors from.")
        constraints = [self.given[0].constraints.get(block.name) for block in self.unknowns.blocks]
        if any(c is not None and c.prior is not None for c in constraints):
            notes.append("Least squares takes no account of the parameters' priors: kj.fit does.")
        return {
            "log_likelihood": -loss,
            "sum_of_squares": squares,
            "noise_scale": squares / spare,
            "inflation": count / spare,
            "notes": notes,
        }

    def explain_failure(self, x: Vector, series: Sequence[Data], method: Any = None) -> None:
        super().explain_failure(x, series, NoiseFree())
