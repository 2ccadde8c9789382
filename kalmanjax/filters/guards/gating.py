"""Reject measurements that lie too far from their prediction."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, ndtri
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Updated, Wrapper
from ...core.wrapper import checked_steerable
from ...linalg import dense, factorise, log_density
from ...model import Product, Row, Step, System
from ...model.leaves import as_number, with_fields
from ...runtime import is_traced

_NEWTON_STEPS = 4
# For this few outputs, the quantiles of all counts are worked out once and not at every row.
_MOST_TABULATED = 16


def chi_squared_quantile(level: Float[Array, ""], count: Int[Array, "*counts"], most: int) -> Array:
    """Wilson and Hilferty's approximation, refined by Newton's method on the log of the tail.

    With a = count / 2 and x half the quantile, the tail is a finite sum of gamma densities:
    sum(x^(b - 1) e^-x / Gamma(b) for b = a, a - 1, ... >= 1), plus erfc(sqrt(x)) for an odd count.
    """
    shape = count.astype(level.dtype) / 2
    shapes = shape[..., None] - jnp.arange((most + 1) // 2)
    log_gammas = gammaln(jnp.maximum(shapes, 0.5))
    half = shape * (1 - 1 / (9 * shape) + ndtri(level) / (3 * jnp.sqrt(shape))) ** 3
    for _ in range(_NEWTON_STEPS):
        densities = jnp.exp((shapes - 1) * jnp.log(half)[..., None] - half[..., None] - log_gammas)
        tail = jnp.sum(densities, -1, where=shapes >= 1) + count % 2 * erfc(jnp.sqrt(half))
        half += (jnp.log(tail) - jnp.log1p(-level)) * tail / densities[..., 0]
    return 2 * half


def _quantile(level: Float[Array, ""], tested: Bool[Array, " m"]) -> Float[Array, ""]:
    count, most = jnp.maximum(jnp.sum(tested), 1), len(tested)
    if most > _MOST_TABULATED:
        return chi_squared_quantile(level, count, most)
    counts = jnp.arange(1, most + 1)
    return jnp.sum(chi_squared_quantile(level, counts, most), where=counts == count)


def _blank(row: Row, rejected: Bool[Array, "*outputs"] | bool) -> Row:
    return with_fields(row, y=jnp.where(rejected, jnp.nan, row.y))


def _checked_groups(each: Any) -> tuple[tuple[str, ...], ...]:
    def names(group: Any) -> tuple:
        return tuple(group) if isinstance(group, list | tuple) else (group,)

    groups = tuple(map(names, each)) if isinstance(each, list | tuple) else ()
    if not (groups and all(x and all(isinstance(name, str) for name in x) for x in groups)):
        raise TypeError(
            "Gated's each must be True, or a list of groups of outputs such as "
            f"[('east', 'north'), 'height'], but got {each!r}"
        )
    return groups


class GatedState(NamedTuple):
    inner: Any
    rejected: Bool[Array, "*outputs"]

    def leaving(self, step: Step) -> Step:
        """A step under correlated noise reads the row that it leaves, unless that was rejected."""
        return Step(_blank(step.start, self.rejected), step.end)


class Gated(Wrapper):
    """Treat a row, or a part of it, as missing if its innovation fails a chi-squared test.

    The result's `rejected` marks those rows, or with `each` those entries of `y`. Each rejection
    adds to the likelihood the density at the edge of its gate, so that a single outlier costs a
    fit no more than that. Censored values are not tested.

    Args:
        method: Any estimator that predicts the outputs' covariance.
        level: The share of good measurements that pass, from 0.5 up to but not including 1.
        each: True gates each output alone, and a measured rotation or pose as one. A list of
            groups of names, such as `[("east", "north"), "height"]`, gates each group, and lets
            all other outputs pass. A name may be that of a block.
    """

    method: Estimator
    level: Float[Array, ""]
    each: bool | tuple[tuple[str, ...], ...] = eqx.field(static=True)

    has_state = keeps_out = takes_curved_spaces = True

    def __init__(
        self,
        method: Estimator,
        *,
        level: Any = 0.999,
        each: bool | Sequence[str | Sequence[str]] = False,
    ) -> None:
        self.method = checked_steerable(method, "Gated's method")
        self.level = as_number(level, "Gated's level")
        if not is_traced(self.level) and not 0.5 <= float(self.level) < 1:
            raise ValueError(f"Gated's level must be a probability such as 0.999, but got {level}")
        self.each = each if isinstance(each, bool) else _checked_groups(each)

    def _groups(self, space: Product) -> Bool[np.ndarray, "gates outputs"]:
        """The entries of `y` that each gate tests."""
        if self.each is False:
            return np.ones((1, space.size), bool)
        if self.each is True:
            return space.smallest_parts()
        groups = np.array([space.picked(names, "Gated's each") for names in self.each])
        for i in np.flatnonzero(groups.sum(axis=0) > 1)[:1]:
            raise ValueError(f"Gated's each has the output {space.names[i]!r} in two groups")
        for part in space.smallest_parts():
            if np.ptp(1 * groups[:, part], axis=1).any():
                raise ValueError(
                    f"Gated's each splits {space.names[part.argmax()]!r} from its block"
                )
        return groups

    def check(self, system: System) -> None:
        if system.families is not None:
            raise TypeError(
                "Gated tests Gaussian innovations, so it takes no family: for outliers use "
                "kj.StudentT(df) or kj.NegativeBinomial(k) without a gate"
            )
        self._groups(system.output_space)
        self.method.check(system)

    def first_state(self, system: System, inner: Any) -> GatedState:
        return GatedState(inner, jnp.zeros((system.output_space.size,) * bool(self.each), bool))

    def predict(self, system: System, state: Any, step: Step, key: Key) -> Predicted:
        return super().predict(system, state, state.leaving(step), key)

    def update(self, system: System, state: GatedState, row: Row, key: Key) -> Updated:
        expected = self.method.update(system, state.inner, _blank(row, True), key)[1]
        if expected.output_cov is None:
            raise TypeError(
                f"Gated needs a covariance, which {type(self.method).__name__} does not give: "
                "use kj.EKF() or kj.UKF()"
            )
        observation, cov = system.observation(row), dense(expected.output_cov)
        tested = observation.observed & jnp.isfinite(jnp.diagonal(cov))
        tested &= True if row.censored is None else row.censored == 0
        least = tol.ROUNDING(cov) * observation.space.coordinates(expected.output_mean)
        varies = tested & (jnp.diagonal(cov) > least**2)
        rounding = observation.rounding(expected.output_mean)
        innovation = observation.residual(expected.output_mean)

        def gate(own: np.ndarray) -> tuple[Bool[Array, ""], Float[Array, ""]]:
            """Whether these entries of the tangent fail, and their density at the gate's edge."""
            kept, used = jnp.outer(varies[own], varies[own]), tested[own]
            part = factorise(jnp.where(kept, cov[np.ix_(own, own)], 0), approximate=True)
            quantile = _quantile(self.level.astype(innovation.dtype), used)
            edge = log_density(0 * innovation[own], part, used) - quantile / 2
            return log_density(innovation[own], part, used, rounding[own]) < edge, edge

        groups = self._groups(observation.space)
        tangents = [np.flatnonzero(own) for own in groups[:, observation.space.tangent_entries()]]
        failed, edges = map(jnp.stack, zip(*map(gate, tangents), strict=True))
        rejected = failed[0]
        if self.each:
            rejected = jnp.any(failed[:, None] & groups, axis=0) & row.observed
        inner, report = self.method.update(system, state.inner, _blank(row, rejected), key)
        log_likelihood = report.log_likelihood + jnp.sum(jnp.where(failed, edges, 0))
        report = with_fields(report, log_likelihood=log_likelihood)
        return GatedState(inner, rejected), report.adding(rejected=rejected)

    def smooth_step(
        self, system: System, state: GatedState, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        return self.method.smooth_step(system, state.inner, message, state.leaving(step), key)
