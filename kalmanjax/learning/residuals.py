"""The objective of least squares: the noise-free model's residuals, under a loss."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import tolerances as tol
from ..core import Key, Report, Updated
from ..filters.deterministic import OnePath, Point
from ..inference.arguments import prepared
from ..linalg import Diagonal, all_finite, solve_unit_lower, triangularise
from ..model import Data, Row, Status, System
from ..model.status import fails, first_failure
from .objective import Objective
from .optimise.factors import triangle
from .optimise.flow import namespace
from .sensitivity import Terms, by_series, innovation_slopes
from .unknowns import Vector

# For a squared residual z: rho(z) and its two derivatives.
LOSSES: dict[str, Callable[[Any, Any], tuple[Any, Any, Any]]] = {
    "linear": lambda z, xp: (z, 1 + 0 * z, 0 * z),
    "soft_l1": lambda z, xp: (
        2 * z / (1 + (1 + z) ** 0.5),
        (1 + z) ** -0.5,
        -((1 + z) ** -1.5) / 2,
    ),
    "huber": lambda z, xp: (
        xp.where(z > 1, 2 * z**0.5 - 1, z),
        xp.maximum(z, 1) ** -0.5,
        xp.where(z > 1, -(xp.maximum(z, 1) ** -1.5) / 2, 0),
    ),
    "cauchy": lambda z, xp: (xp.log1p(z), 1 / (1 + z), -((1 + z) ** -2)),
    "arctan": lambda z, xp: (xp.arctan(z), 1 / (1 + z**2), -2 * z / (1 + z**2) ** 2),
}
# A robust loss gets a note if the residuals' scale is off from `f_scale` by more than these.
_SUITED_SCALES = 0.2, 2.0
_MEDIAN_OF_A_GAUSSIAN = 0.6745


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
        terms = Terms(whiten(residual, noise), log_std, output)
        status = first_failure(
            fails(jnp.any(seen & (noise.weights == 0)), Status.IMPOSSIBLE_OBSERVATION),
            fails(~all_finite(terms), Status.UPDATE_NOT_FINITE),
        )
        return state, Report(jnp.zeros(()), predicted, None, status, {"terms": terms, "seen": seen})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Residuals(Objective):
    """The negative log-likelihood of the noise-free model, at the best factor on `R`.

        loss = n/2 (log(2 pi C / n) + 1) + sum(log s)        C = sum(f^2 rho(r^2 / f^2))

    `r` is a residual over its standard deviation `s`. With `rho(z) = z`, `C` is the sum of squares.
    """

    rho: str = dataclasses.field(default="linear", metadata={"static": True})
    f_scale: Any = 1.0
    is_least_squares: ClassVar[bool] = True
    scores_first: ClassVar[bool] = True

    @property
    def rows_differentiated(self) -> int:
        return self.data.y.shape[-2]

    def terms(
        self, own: Array, data: Data, key: Any, rows: int | None
    ) -> tuple[tuple[Array, Terms], Array]:
        """The total only tells of a failure."""
        system, method, task = prepared(self.with_own(own)[0], data, NoiseFree(), None)
        last, found, _ = method.run(system, task._replace(record=lambda *at: at[-1].extras))
        return (jnp.where(last.status == Status.OK, 0.0, jnp.nan), found["terms"]), found["seen"]

    def _weighed(self, residual: Any) -> tuple[Any, Any, Any]:
        """Each residual's share of `C`, its weight, and half the share's second derivative."""
        z = (residual / self.f_scale) ** 2
        rho, slope, bend = LOSSES[self.rho](z, namespace(residual))
        return self.f_scale**2 * rho, slope, slope + 2 * z * bend

    def loss(self, x: Array) -> Array:
        return self.evaluate(x[self.free], False)[0]

    def evaluate(self, x: Any, with_root: bool) -> tuple[Any, Any, Any]:
        xp, (values, slopes, used, failures, _) = namespace(x), self.sensitivities(self.whole(x))
        residual, count = values.innovation, used.sum().astype(x.dtype)
        shares, weights, _ = self._weighed(residual)
        # An exact fit leaves only rounding, whose logarithm no search could settle.
        variance = (shares.sum() + tol.EXACT_FIT() * (values.other**2).sum()) / count
        loss = count / 2 * (xp.log(2 * np.pi * variance) + 1) + values.log_std.sum()
        pulls = (weights * residual / variance)[..., None] * slopes.innovation + slopes.log_std
        gradient = self.spread(by_series(pulls).sum(axis=1, keepdims=True)).sum(axis=0)
        if not with_root:
            return loss + failures.sum(), gradient, None
        # The factor on R is one more unknown, which QR eliminates from the first column.
        weight = xp.sqrt(weights / variance)[..., None]
        mean = weight * innovation_slopes(values, slopes)
        rows = by_series(xp.concatenate([mean, 2**0.5 * slopes.log_std], axis=2))
        factor = by_series(xp.concatenate([0 * weight, used[..., None] + 0 * weight], axis=2))
        own = triangle(xp.nan_to_num(xp.concatenate([factor, rows], axis=2)))
        rows = xp.concatenate([own[..., :1].reshape(-1, 1), self.spread(own[..., 1:])], axis=1)
        root = triangle(xp.concatenate([rows, xp.zeros((len(x) + 1,) * 2)]))
        is_rounding = xp.abs(root) < tol.SENSITIVITY_ROUNDING() * xp.abs(root[:1])
        return loss + failures.sum(), gradient, xp.where(is_rounding, 0, root)[1:, 1:]

    def scores(self, x: Vector, loss: float, unknowns: int) -> dict[str, Any]:
        values, _, used, *_ = self.sensitivities(x)
        residual, count, notes = values.innovation[used], self.observations, []
        spare = count - unknowns if count > unknowns else np.nan
        if count <= unknowns:
            notes.append("No measurement is left over to estimate the noise and the errors from.")
        constraints = [self.given[0].constraints.get(block.name) for block in self.unknowns.blocks]
        if any(c is not None and c.prior is not None for c in constraints):
            notes.append("Least squares takes no account of the parameters' priors: kj.fit does.")
        # Huber's variance of an M-estimate, which for plain squares is the usual one.
        shares, weights, bends = self._weighed(residual)
        firmness = np.mean(bends) if np.mean(bends) > 0 else np.nan
        correction = 1 + unknowns / count * np.var(bends) / firmness**2
        scale = float(np.sum((weights * residual * correction / firmness) ** 2) / spare)
        squares, cost, inflation = float(residual @ residual), np.sum(shares), count / spare
        if self.rho != "linear" and cost > 0:
            loss += count / 2 * np.log(squares / cost)
            inflation = scale * np.mean(weights) * count / cost
            notes.append(self._robust_note(residual))
        return {
            "log_likelihood": -loss,
            "sum_of_squares": squares,
            "loss": self.rho,
            "noise_scale": scale,
            "inflation": inflation,
            "rise": scale * firmness / cost if cost > 0 else 1 / spare,
            "notes": notes,
        }

    def _robust_note(self, residual: Vector) -> str:
        sizes = np.abs(residual) / self.f_scale
        note = f"{np.sum(sizes > 1)} of {len(sizes)} residuals lie beyond f_scale, and count less."
        scale = np.median(sizes) / _MEDIAN_OF_A_GAUSSIAN
        if _SUITED_SCALES[0] < scale < _SUITED_SCALES[1]:
            return note
        return (
            f"{note} The typical one is {scale:.2g} times f_scale, so the loss does not part "
            "outliers from the rest: set R to the variance of a good measurement."
        )

    def explain_failure(self, x: Vector, series: Sequence[Data], method: Any = None) -> None:
        super().explain_failure(x, series, NoiseFree())
