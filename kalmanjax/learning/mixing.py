"""Carry the uncertainty of parameters into an estimate, by runs at points around them."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..inference.estimate import Estimate
from ..linalg import dense, matmul
from ..model.leaves import Static, with_fields
from .series import stacked_on_host
from .unknowns import Matrix


def principal_axes(covariance: Matrix) -> Matrix:
    """Rows `A`, with `A^T A` the covariance, found from the correlations. NaN counts as zero."""
    covariance = np.nan_to_num(covariance)
    std = np.sqrt(np.abs(np.diagonal(covariance)))
    unit = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return (vectors * np.sqrt(np.maximum(values, 0)) * std[:, None]).T


@functools.partial(jax.jit, static_argnums=(0, 1))
def _mixture(held: Static, continuous: bool, best: Array, means: Array, spreads: Any) -> tuple:
    """The mean and covariance of equally likely Gaussians, by the law of total variance."""
    space = held.value
    centre, means = space.unconstrain(best), space.unconstrain(means)
    offsets = space.minus(means, centre[None])
    if continuous:
        offsets = space.coordinates(means, centre[None]) - space.coordinates(centre)[None]
    shift = jnp.mean(offsets, axis=0)
    between = jax.vmap(lambda d: matmul(d.T, d), 1)(offsets - shift[None]) / len(offsets)
    return space.constrain(space.plus(centre, shift)), jnp.mean(dense(spreads), axis=0) + between


def mixed_together(best: Estimate, runs: Sequence[Estimate]) -> Estimate:
    """`best` with the means and covariances of `runs`, which are equally likely."""
    each: Estimate = stacked_on_host(runs)
    # States are continuous already, so only outputs can lie across a seam.
    mean, cov = _mixture(Static(best._space), True, best.mean, each.mean, each._cov)
    output_mean, output_cov = _mixture(
        Static(best._output_space), False, best.output_mean, each.output_mean, each._output_cov
    )
    return with_fields(best, mean=mean, _cov=cov, output_mean=output_mean, _output_cov=output_cov)
