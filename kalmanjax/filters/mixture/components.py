"""Weighted Gaussians, stacked along a first axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core import Moments, Report
from ...core.predictive import Predictive, compact, mixed
from ...linalg import Factor, dense, triangularise, variances
from ...model import Product, Status, System
from ...model.leaves import as_float
from ...model.status import Code
from ...runtime import concrete
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..sampling.summaries import average, centred, normalised, scatter


class Components(NamedTuple):
    """A Gaussian mixture. An empty place has a log weight of `-inf` and any valid Gaussian."""

    gaussians: GaussianState
    log_weights: Float[Array, " size"]

    @property
    def weights(self) -> Float[Array, " size"]:
        return jnp.exp(self.log_weights)

    def moments(self, system: System) -> Moments:
        each = Moments(self.gaussians.mean, dense(self.gaussians.cov))
        return pooled(each, self.weights, system.space)


def checked_probabilities(value: Any, shape: tuple[int, ...], name: str) -> Array:
    """`value` as probabilities that sum to one along the last axis."""
    array = as_float(value, name)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has shape {array.shape}")
    known = concrete(array)
    if known is not None and not (
        np.all(known >= 0) and np.allclose(known.sum(-1), 1, atol=tol.SUMS_TO_ONE)
    ):
        raise ValueError(
            f"{name} must be probabilities that sum to 1{' in each row' * (len(shape) > 1)}, "
            f"but got {known.tolist()}"
        )
    return array


def log_probabilities(probabilities: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Logs of probabilities, scaled to sum to one, with a finite derivative at zero."""
    zero, total = probabilities == 0, jnp.sum(probabilities, axis=-1, keepdims=True)
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, probabilities) / total))


def component(method: GaussianFilter, system: System) -> GaussianState:
    """The prior. Components are merged, so none keeps what its ODE solver has learnt."""
    return method.init(system, None)._replace(solver=None)


def pooled(each: Moments, weights: Float[Array, " size"], space: Product) -> Moments:
    """The mean and covariance of a mixture, from those of its components."""
    mean, deviations = centred(each.mean, weights, space)
    assert each.cov is not None
    return Moments(mean, average(dense(each.cov), weights) + scatter(deviations, weights))


def merged(
    gaussians: GaussianState, weights: Float[Array, " size"], space: Product
) -> GaussianState:
    """The one Gaussian with the mixture's mean and covariance."""
    mean, deviations = centred(gaussians.mean, weights, space)
    columns = jnp.concatenate([gaussians.cov.columns, deviations[:, :, None]], axis=2)
    variances = jnp.pad(gaussians.cov.weights, [(0, 0), (0, 1)], constant_values=1)
    side_by_side = jnp.swapaxes(columns, 0, 1).reshape(len(mean), -1)
    cov = Factor(side_by_side, jnp.ravel(variances * weights[:, None]))
    return GaussianState(mean, triangularise(cov))


def weighed(
    system: System, log_weights: Float[Array, " size"], reports: Report
) -> tuple[Float[Array, " size"], Report]:
    """The log weights after the components' updates, and one report for them all."""
    each = Moments(reports.output_mean, reports.output_cov)
    outputs = pooled(each, jnp.exp(log_weights), system.output_space)
    laws = reports.predictive
    if laws is None:
        assert reports.output_cov is not None
        laws = Predictive.gaussian(reports.output_mean, variances(reports.output_cov))
    law = compact(mixed(laws, jnp.exp(log_weights), system.output_space, outputs.mean))
    extras, is_empty = {}, jnp.isneginf(log_weights)
    if "converged" in reports.extras:
        extras["converged"] = jnp.all(reports.extras["converged"] | is_empty)
    log_weights, log_likelihood = normalised(log_weights + reports.log_likelihood)
    # A row may be impossible for some components, as long as another explains it.
    excused = (reports.status == Status.IMPOSSIBLE_OBSERVATION) & ~jnp.isneginf(log_likelihood)
    status: Code = jnp.max(jnp.where(excused, 0, reports.status))
    return log_weights, Report(log_likelihood, outputs.mean, outputs.cov, status, extras, law)
