"""Adapt `Q` and `R` while filtering, by recursive maximum likelihood on the innovations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...core import Estimator, Key, Predicted, Report, Updated, Wrapper
from ...core.wrapper import checked_steerable
from ...linalg import Covariance, Diagonal, all_finite, dense, matmul
from ...linalg.derivative import with_slopes
from ...model import Row, Step, System
from ...model.leaves import as_choice, as_number
from ...runtime import chosen
from .parameter_vector import as_parameter_names

# One row changes a variance by a factor within these, however poor the first guess.
_LEAST_FACTOR, _GREATEST_FACTOR = 0.5, 2.0
# A variance that the data hardly feel has this much information to keep it near where it is.
_LEAST_INFORMATION = 0.1


class AdaptiveState(NamedTuple):
    """The method's state, and the factors on the noise's variances."""

    inner: Any
    slopes: PyTree  # The derivative of each real array in `inner` by `log_factors`, on a last axis.
    log_factors: Float[Array, " k"]
    # The Fisher information on `log_factors` of the rows remembered.
    information: Float[Array, "k k"]
    taken: Float[Array, ""]  # The rows so far that held a measurement.


def _rescaled(cov: Covariance, log_factors: Float[Array, " k"]) -> Covariance:
    """`cov` with other variances and the same correlations."""
    if isinstance(cov, Diagonal):
        return Diagonal(cov.weights * jnp.exp(log_factors), cov.diffuse)
    return cov.with_columns(cov.columns * jnp.exp(log_factors / 2)[:, None])


def _fisher_information(
    cov: Float[Array, "m m"],
    mean_slopes: Float[Array, "m k"],
    cov_slopes: Float[Array, "m m k"],
    observed: Bool[Array, " m"],
) -> Float[Array, "k k"]:
    """The information in the observed entries of a Gaussian whose moments have these slopes."""
    used = observed & jnp.isfinite(jnp.diagonal(cov)) & (jnp.diagonal(cov) > 0)
    scale = jnp.where(used, jnp.where(used, jnp.diagonal(cov), 1) ** -0.5, 0)
    both, scales = used[:, None] & used[None], jnp.outer(scale, scale)
    inverse = jnp.linalg.inv(jnp.where(both, cov, 0) * scales + jnp.diag(1.0 - used))
    shifts = mean_slopes * scale[:, None]
    changes = jax.vmap(lambda slope: matmul(inverse, slope * scales), 2)(cov_slopes)
    count = len(changes)
    traces = matmul(changes.reshape(count, -1), changes.mT.reshape(count, -1).T)
    return matmul(shifts.T, matmul(inverse, shifts)) + traces / 2


class Adaptive(Wrapper):
    """Learn the variances in `Q` and `R` from the innovations, while `method` filters.

    After each row they take a scoring step up that row's log-likelihood, whose derivative is
    carried through the filter. Unlike covariance matching, this can tell `Q` from `R`. Correlations
    keep the model's values, and so does a variance of zero. The result adds `Q` and `R` as they
    stand after each row. Each variance costs about one more run of `method`.

    Args:
        method: The estimator. It must have a likelihood.
        free: Which of `"Q"` and `"R"` to adapt.
        memory: About how many rows the estimates rest on; `inf` for noise that never changes.
        tied: Adapt one factor for all of `Q` and one for all of `R`, not one for each variance.
    """

    method: Estimator
    memory: Float[Array, ""]
    free: tuple[str, ...] = eqx.field(static=True)
    tied: bool = eqx.field(static=True)

    has_state = True

    def __init__(
        self,
        method: Estimator,
        *,
        free: Sequence[str] = ("Q", "R"),
        memory: Any = 200.0,
        tied: bool = False,
    ) -> None:
        self.method = checked_steerable(method, "Adaptive's method")
        names = as_parameter_names(free, "Adaptive's free")
        self.free = tuple(as_choice(x, "Adaptive's free", ("Q", "R")) for x in names or [names])
        self.memory = as_number(memory, "Adaptive's memory", 1, ends="[]")
        self.tied = bool(tied)
        if not method.has_likelihood:
            raise TypeError(
                f"Adaptive needs a likelihood, which {type(method).__name__} lacks: use kj.EKF()"
            )

    def check(self, system: System) -> None:
        Estimator.check(self, system)
        super().check(system)
        if system.cross_cov is not None:
            raise TypeError("Adaptive takes no cross_cov: estimate the noise with kj.fit")

    def first_state(self, system: System, inner: Any) -> AdaptiveState:
        size = sum(self._sizes(system))
        reals = eqx.filter(inner, eqx.is_inexact_array)
        slopes = jax.tree.map(lambda x: jnp.zeros((*x.shape, size)), reals)
        return AdaptiveState(inner, slopes, jnp.zeros(size), jnp.zeros((size, size)), jnp.zeros(()))

    def predict(self, system: System, state: AdaptiveState, step: Step, key: Key) -> Predicted:
        (inner, status), (slopes, _) = self._with_slopes(
            lambda system, inner: self.method.predict(system, inner, step, key), system, state
        )
        return state._replace(inner=inner, slopes=slopes), status

    def update(self, system: System, state: AdaptiveState, row: Row, key: Key) -> Updated:
        def update(system: System, inner: Any) -> tuple[Any, Report, Array]:
            inner, report = self.method.update(system, inner, row, key)
            assert report.output_cov is not None
            return inner, report, dense(report.output_cov)

        (inner, report, cov), (slopes, slope, cov_slopes) = self._with_slopes(update, system, state)
        state = state._replace(inner=inner, slopes=slopes)
        news = _fisher_information(cov, slope.output_mean, cov_slopes, row.observed)
        scored = self._scored(state, slope.log_likelihood, news)
        state = chosen(jnp.any(row.observed), scored, state)
        adapted, x = self._adapted(system, state.log_factors), self.moments(system, state).mean
        noise = {n: dense(getattr(adapted, n)(row.t, x, row.u, system.params)) for n in "QR"}
        return state, report.adding(**noise)

    def unwrapped(self, system: System, state: AdaptiveState) -> tuple[System, Any]:
        return self._adapted(system, state.log_factors), state.inner

    def is_finite(self, system: System, state: AdaptiveState) -> Bool[Array, ""]:
        return self.method.is_finite(system, state.inner) & all_finite(state.log_factors)

    def init_for_smoothing(self, system: System, key: Key) -> Any:
        raise self._cannot_smooth()

    def _scored(self, state: AdaptiveState, score: Array, news: Array) -> AdaptiveState:
        # The first rows were scored at poor values, so they fade whatever the memory.
        kept = 1 - jnp.maximum(1 / self.memory, 1 / (state.taken + 2))
        information = kept * state.information + news
        change = jnp.linalg.solve(information + _LEAST_INFORMATION * jnp.eye(len(score)), score)
        factors = jnp.clip(1 + change, _LEAST_FACTOR, _GREATEST_FACTOR)
        log_factors = state.log_factors + jnp.log(factors)
        return AdaptiveState(state.inner, state.slopes, log_factors, information, state.taken + 1)

    def _sizes(self, system: System) -> list[int]:
        row = system.empty_row()
        arguments = row.t, system.prior()[0], row.u, system.params
        return [1 if self.tied else getattr(system, name)(*arguments).size for name in self.free]

    def _adapted(self, system: System, log_factors: Float[Array, " k"]) -> System:
        def adapted(name: str, part: Array) -> Callable[..., Covariance]:
            return lambda *arguments: _rescaled(getattr(system, name)(*arguments), part)

        parts = jnp.split(log_factors, self._sizes(system)[:-1])
        noise = {name: adapted(name, part) for name, part in zip(self.free, parts, strict=True)}
        return dataclasses.replace(system, **noise)

    def _with_slopes(
        self, call: Callable[[System, Any], Any], system: System, state: AdaptiveState
    ) -> tuple[Any, Any]:
        """The result of `call`, and the derivatives of its real arrays by the log factors."""
        at = state.log_factors, state.inner, state.slopes
        return with_slopes(lambda factors, inner: call(self._adapted(system, factors), inner), *at)
