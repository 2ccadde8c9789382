"""Carry the uncertainty of parameters into an estimate, by runs at points around them."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.predictive import mixed
from ..inference.estimate import Estimate
from ..linalg import dense, matmul
from ..model import Product
from ..model.leaves import with_fields
from .series import stacked_on_host
from .unknowns import Matrix


def principal_axes(covariance: Matrix) -> Matrix:
    """Rows `A`, with `A^T A` the covariance, found from the correlations. NaN counts as zero."""
    covariance = np.nan_to_num(covariance)
    std = np.sqrt(np.abs(np.diagonal(covariance)))
    unit = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return (vectors * np.sqrt(np.maximum(values, 0)) * std[:, None]).T


def _mixture(space: Product, continuous: bool, best: Array, means: Array, spreads: Any) -> tuple:
    """The mean and covariance of equally likely Gaussians, by the law of total variance."""
    centre, means = space.unconstrain(best), space.unconstrain(means)
    offsets = space.minus(means, centre[None])
    if continuous:
        offsets = space.coordinates(means, centre[None]) - space.coordinates(centre)[None]
    shift = jnp.mean(offsets, axis=0)
    between = jax.vmap(lambda d: matmul(d.T, d), 1)(offsets - shift[None]) / len(offsets)
    return space.constrain(space.plus(centre, shift)), jnp.mean(dense(spreads), axis=0) + between


@jax.jit
def _mixed(best: Estimate, each: Estimate) -> dict[str, Any]:
    space = best._output_space
    # States are continuous already, so only outputs can lie across a seam.
    mean, cov = _mixture(best._space, True, best.mean, each.mean, each._cov)
    output, output_cov = _mixture(
        space, False, best.output_mean, each.output_mean, each._output_cov
    )
    law = None
    if space.is_flat:
        weights = jnp.ones(len(each.mean)) / len(each.mean)
        law = mixed(each._distribution, weights, space, space.unconstrain(output))
    outputs = {"output_mean": output, "_output_cov": output_cov, "_predictive": law}
    return {"mean": mean, "_cov": cov} | outputs


def mixed_together(best: Estimate, runs: Sequence[Estimate]) -> Estimate:
    """`best` with the states and outputs of the mixture of `runs`, which are equally likely."""
    return with_fields(best, **_mixed(best, stacked_on_host(runs)))


def widened_by(best: Estimate, runs: Sequence[Estimate]) -> Estimate:
    """`best` with the spreads of `runs` at a rule's points, which are too few to show a shape."""
    whole, law = mixed_together(best, runs), best._predictive
    if law is not None:
        assert whole._predictive is not None
        each = whole._predictive.components
        variance = jnp.mean(each.variance, -2, keepdims=True) + jnp.var(
            each.centre, -2, keepdims=True
        )
        law = with_fields(law, components=law.components._replace(variance=variance))
    return with_fields(best, _cov=whole._cov, _output_cov=whole._output_cov, _predictive=law)
