"""The likelihood of subjects whose own parameters are integrated out.

About the mode, with `C` the curvature of a subject's log-likelihood `l`, Laplace's method gives

    log p(y) = l - eta^T Omega^-1 eta / 2 - log det(I + Omega C) / 2

FOCE takes for `C` the Fisher information of the innovations, which needs first derivatives alone.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core.trees import stacked, taken
from ...filters.gaussian.points import gauss_hermite
from ...inference.shortcuts import perhaps_known, without_noise
from ...linalg import matmul
from ...linalg.inverse import inverse, whitening
from ...model import Data, Model
from ...model.leaves import in_current_precision, with_fields
from ...runtime import chosen, depends_on, flat_where_failed, is_traced
from ..sensitivity import series_terms
from ..series import padded_alike, stacked_on_host
from ..unknowns import with_values
from .effects import Mixed
from .local import Matrix, Score, Scored, Subject, Vector
from .modes import Mode, in_chunks, modes


def stacked_series(series: Sequence[Data], model: Model) -> Data:
    """The series side by side, even if there is only one."""
    padded = padded_alike(series, [model] * len(series))
    return (stacked if is_traced(padded) else stacked_on_host)(padded)


def with_shortcuts(model: Model, mixed: Mixed) -> tuple[Model, Mixed]:
    """Call this while zeros are still plain numbers."""
    method = perhaps_known(model, mixed.method)
    return without_noise(model, mixed.method), with_fields(mixed, method=method)


def score_of(model: Model, mixed: Mixed) -> Score:
    def score(subject: Subject, place: Vector) -> Scored:
        own, method = with_values(mixed.model_at(model, place), mixed.method, subject.own)
        (total, terms), used = series_terms(own, subject.data, method, None)
        assert subject.data.length is not None
        is_row = jnp.arange(len(used)) < subject.data.length
        return Scored(total, jax.vmap(chosen)(is_row, terms, jax.tree.map(jnp.zeros_like, terms)))

    return score


def _timing_effects(model: Model, mixed: Mixed, data: Data) -> np.ndarray:
    """Which effects a route's lag, duration or rate reads."""
    known = model.params | taken(data, 0).params

    def times(*values: Array) -> Any:
        p = known | dict(zip(mixed.shapes, values, strict=True))
        return [x.settings(p)._replace(fraction=None) for x in (model.routes or {}).values()]

    are_read = depends_on(times, *[known[name] for name in mixed.shapes])
    return np.repeat(are_read, [math.prod(shape) for shape in mixed.shapes.values()])


def modes_of(model: Model, mixed: Mixed, subjects: Subject) -> Mode:
    """`model` and `mixed` have their shortcuts."""
    model, mixed = in_current_precision((model, mixed))
    family, width = model.family, subjects.data.y.shape[-1]
    if isinstance(family, dict):
        is_gaussian = np.array([name not in family for name in model.output_names])
    else:
        is_gaussian = np.full(width, family is None)
    parts = mixed.typical(model), mixed.between, mixed.approximation, is_gaussian
    parts = *parts, _timing_effects(model, mixed, subjects.data)
    return modes(score_of(model, mixed), jax.tree.map(jnp.asarray, subjects), *parts)


def spread(between: Matrix, curvature: Matrix) -> tuple[Matrix, Array]:
    """The covariance of a subject's effects given its data, and `log det(I + Omega C)`."""
    shrinks, log_volume = inverse(jnp.eye(len(between)) + matmul(between, curvature))
    cov = matmul(shrinks, between)
    return (cov + cov.T) / 2, log_volume


def marginals(
    model: Model, mixed: Mixed, subjects: Subject
) -> tuple[Float[Array, " subjects"], Mode]:
    """Each subject's log-likelihood, which is `-inf` on any failure, and its mode."""
    found, (model, mixed) = modes_of(model, mixed, subjects), in_current_precision((model, mixed))
    if mixed.approximation == "quadrature":
        totals = _by_quadrature(model, mixed, subjects, found) + 0 * found.distance
    else:
        log_volumes = jax.vmap(spread, (None, 0))(mixed.between, found.local.curvature)[1]
        totals = found.local.total - (found.distance + log_volumes) / 2
    return jnp.where(jnp.isfinite(totals), totals, -jnp.inf), found


@functools.cache
def _grid(nodes: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite points `x`, and the logs of their weights with `exp(|x|^2 / 2)`."""
    points, weights = gauss_hermite(size, nodes)
    return points, np.log(weights) + np.sum(points**2, axis=1) / 2


def _by_quadrature(model: Model, mixed: Mixed, subjects: Subject, found: Mode) -> Array:
    """On a grid at the mode, scaled by the Hessian, in the effects `b` of `phi = mu + L b`."""
    mean, score = mixed.typical(model), score_of(model, mixed)
    points, log_weights = in_current_precision(_grid(mixed.nodes, mixed.size))

    def laid_out(mode: Mode) -> tuple[Matrix, Vector, Matrix]:
        g, bend = mode.local.gradient, mode.local.curvature
        # A root has no derivative at zero. So each variance gets a floor that the data cannot see.
        sharpness = jnp.abs(jnp.diagonal(bend)) + g**2 + 1 / (1 + mode.place**2)
        between = mixed.between + jnp.diag(jax.lax.stop_gradient(tol.UNSEEN() / sharpness))
        root = matmul(between, whitening(between).T)
        scale = whitening(jnp.eye(len(mean)) + matmul(matmul(root.T, bend), root)).T
        pull = matmul(root.T, g + matmul(bend, mode.place - mean))
        return root, matmul(scale, matmul(scale.T, pull)), scale

    layouts, subjects = jax.vmap(laid_out)(found), jax.tree.map(jnp.asarray, subjects)

    def height(place: Array) -> Array:
        i, node = jnp.divmod(place, len(points))
        root, centre, scale = taken(layouts, i)
        b = centre + matmul(scale, points[node])
        total = flat_where_failed(
            jnp.isfinite, lambda: score(taken(subjects, i), mean + matmul(root, b)).total
        )
        return total - jnp.sum(b**2) / 2 + log_weights[node] + jnp.sum(jnp.log(jnp.diagonal(scale)))

    count, rows = subjects.data.y.shape[:2]
    heights = in_chunks(height, jnp.arange(count * len(points)), 1, rows)
    return logsumexp(heights.reshape(count, -1), axis=1)
