"""A subject's log-likelihood near one place of its effects, from forward-mode derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ...core.trees import taken
from ...linalg import matmul
from ...model import Data
from ...runtime import single_kernel
from ..sensitivity import Terms, fisher_rows, innovation_slopes
from ..unknowns import symmetric_from

Vector = Float[Array, " k"]
Matrix = Float[Array, "k k"]


class Subject(NamedTuple):
    data: Data
    own: dict[str, PyTree]  # The values that it has for itself.


class Scored(NamedTuple):
    """A subject's log-likelihood and its terms, or their slopes along a last axis."""

    total: Array
    terms: Terms


Score = Callable[[Subject, Vector], Scored]


class Local(NamedTuple):
    """A subject's log-likelihood near one place.

    Attributes:
        curvature: The stand-in for minus the Hessian that the approximation takes.
        information: One that is never negative, to steer searches.
        slopes: Those of `terms`, with the effects along the last axis.
    """

    total: Array
    gradient: Vector
    curvature: Matrix
    information: Matrix
    terms: Terms
    slopes: Terms


def _gram(rows: Array) -> Matrix:
    rows = rows.reshape(-1, rows.shape[-1])
    return matmul(rows.T, rows) if len(rows) else jnp.zeros((rows.shape[1],) * 2, rows.dtype)


def local_at(
    score: Callable[[Vector], Scored], place: Vector, kind: str | None, is_gaussian: np.ndarray
) -> Local:
    """With the curvature of the approximation `kind`, or with none."""
    basis = jnp.eye(len(place), dtype=place.dtype)

    def gaussian(terms: Terms) -> Terms:
        kept = slice(None) if is_gaussian.all() else np.flatnonzero(is_gaussian)
        return Terms(terms.innovation[:, kept], terms.log_std[:, kept], None)

    def rest(scored: Scored) -> Array:
        """What the Gaussian innovations leave of the total: counts, and censored values."""
        own = gaussian(scored.terms)
        return scored.total + jnp.sum(own.innovation**2 / 2 + own.log_std)

    def along(direction: Vector) -> tuple[Scored, Scored]:
        return single_kernel(lambda: jax.jvp(score, (place,), (direction,)))

    def hessian(part: Callable[[Scored], Array]) -> Matrix:
        def bend(first: Vector, second: Vector) -> Array:
            def slope(at: Vector) -> Array:
                return jax.jvp(lambda at: part(score(at)), (at,), (first,))[1]

            return single_kernel(lambda: jax.jvp(slope, (place,), (second,))[1])

        rows, columns = np.tril_indices(len(place))
        return symmetric_from(jax.vmap(bend)(basis[rows], basis[columns]), len(place))

    # Unused results must stay, or each use would compile a loop of its own.
    values, slopes = lax.optimization_barrier(jax.vmap(along, out_axes=(0, -1))(basis))
    values = taken(values, 0)
    curvature = information = _gram(fisher_rows(*taken((values.terms, slopes.terms), None)))
    if kind == "foce":
        own = gaussian(values.terms), gaussian(slopes.terms)
        curvature = _gram(innovation_slopes(*own, exact=True)) + 2 * _gram(own[1].log_std)
        if values.terms.other is not None:
            curvature -= hessian(rest)
    elif kind is not None:
        curvature = -hessian(lambda scored: scored.total)
    return Local(values.total, slopes.total, curvature, information, values.terms, slopes.terms)
