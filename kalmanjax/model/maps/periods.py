"""The transition of a discrete model over a gap of any number of periods."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import Factor, add, matmul, solve_unit_lower, triangularise
from ...runtime import chosen, differentiable_loops
from ...runtime.tracing import only_if
from ..leaves import with_fields
from ..records.rows import Row, Step
from ..spaces.product import Product
from ..status import Code, Status, fails, first_failure
from .base import Linearisation, NoisyMap, PointValues

MOST_PERIODS = 2**16
Rule = Callable[[NoisyMap, Array, Factor], Linearisation]


def time_rounding(t: Any, period: float) -> Any:
    """The share of a period by which single precision may have moved a time."""
    return (tol.FLOAT32_COPY * abs(t) / period).clip(max=tol.COARSEST_GRID)


def is_on_grid(periods: Any, rounding: Any) -> Any:
    """Whether this is a whole number, if `rounding` may have moved it."""
    return abs(periods - periods.round()) <= tol.TIME_RESOLUTION + rounding


@dataclasses.dataclass(frozen=True)
class Periods(NoisyMap):
    """A step from each point of the grid in a gap, as if rows without measurements lay there."""

    one_step: Callable[[Row], NoisyMap]
    period: float
    step: Step
    domain: Product
    space: Product

    @property
    def is_linear(self) -> bool:
        return self.one_step(self.step.start).is_linear

    def _repeated(self, take: Callable[..., tuple[Any, Code]], start: Any) -> tuple[Any, Code]:
        """`take(map, number, carried)` for each step in turn, and the first failure."""
        row, periods = self.step.start, self.step.end.gap / self.period
        # Each of the gap's two ends may be off the grid by as much as the data's check allows.
        rounding = time_rounding(jnp.abs(row.t) + self.step.end.gap, self.period)
        is_valid = is_on_grid(periods, tol.TIME_RESOLUTION + 2 * rounding)
        is_valid &= periods <= MOST_PERIODS
        count = jnp.where(is_valid, jnp.round(periods), 0).astype(jnp.int32)

        def advance(carry: tuple[Array, Any, Code]) -> tuple[Array, Any, Code]:
            done, carried, status = carry
            t, y = row.t + done * self.period, jnp.where(done == 0, row.y, jnp.nan)
            carried, own = take(self.one_step(with_fields(row, t=t, y=y)), done, carried)
            return done + 1, carried, first_failure(status, own)

        def rest() -> Any:
            return lax.while_loop(lambda carry: carry[0] < count, advance, first)

        # Most gaps are one period, and a loop has dearer derivatives.
        none = jnp.int32(0), start, fails(~is_valid, Status.OFF_THE_GRID)
        first = advance(none)
        end = only_if(count > 1, lambda: differentiable_loops(rest, MOST_PERIODS), first)
        return chosen(count > 0, end, none)[1:]

    def evaluate(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Code]:
        return self._repeated(lambda g, _, x: g.evaluate(x), x)

    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " n"], Code]:
        return self._repeated(lambda g, number, x: g.sample(x, jax.random.fold_in(key, number)), x)

    def tangent(self, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        return self._composed(lambda g, x, _: g.jacobian_at(x), mean, cov)

    def step_by_step(self, rule: Rule, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        def slopes(g: NoisyMap, x: Array, belief: Factor) -> Linearisation:
            belief = triangularise(belief)
            linear, axes = rule(g, x, belief), jnp.eye(belief.size, dtype=x.dtype)
            inverse = solve_unit_lower(belief.columns, axes)
            return linear._replace(jacobian=matmul(linear.jacobian, inverse))

        return self._composed(slopes, mean, cov)

    def _composed(self, slopes: Rule, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        """Each step has the Jacobian `A` and noise `Q`:  J' = A J,  N' = A N A^T + Q."""

        def take(g: NoisyMap, _: Array, carried: tuple) -> tuple[tuple, Code]:
            x, jacobian, noise = carried
            signal = cov.with_columns(jacobian)
            own = slopes(g, x, add(signal, noise))
            noise = triangularise(add(noise.map(own.jacobian), own.noise))
            return (own.value, signal.times(own.jacobian), noise), own.status

        axes = jnp.eye(cov.size, dtype=mean.dtype)
        none = Factor(axes, jnp.zeros_like(axes[0]), jnp.zeros_like(axes))
        (value, jacobian, noise), status = self._repeated(take, (mean, cov.columns, none))
        return Linearisation(value, jacobian, noise, status)

    def at_points(
        self, mean: Float[Array, " n"], cov: Factor, offsets: Float[Array, "points n"]
    ) -> PointValues:
        centre, _, noise, status = self.tangent(mean, cov)[:4]
        values = jax.vmap(self)(self.domain.plus(mean[None], offsets))
        return PointValues(centre, self.space.coordinates(values, centre[None]), noise, status)
