"""A likelihood as a sum over whitened innovations, and their derivatives by the unknowns.

With each innovation `e` taken given the earlier ones, and `s` its standard deviation,

    loss = sum(e^2 / 2 s^2 + log s)        F = sum(de de^T / s^2 + 2 dlog(s) dlog(s)^T)

`F` is the Fisher information. It needs first derivatives alone, and is held as the rows of that
sum, so that QR can solve with it without squaring its condition number.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import tolerances as tol
from ..core import Estimator, Report
from ..core.loop import Cursor
from ..core.trees import taken
from ..inference.arguments import prepared
from ..inference.shortcuts import confirmed
from ..linalg import dense, variances
from ..linalg.factorise import decorrelate
from ..model import Data, Model, System
from ..model.leaves import Static
from ..runtime import chosen, fast_path, forward_mode_only, single_kernel
from ..runtime.fast.programs import equations
from ..runtime.sizes import at_any_size
from .optimise.flow import namespace

# That class is built on this module.
Objective = Any

# With more outputs than this, each is standardised by itself.
MOST_JOINT_OUTPUTS = 64


class Terms(NamedTuple):
    """For each row and output: numbers, or their derivatives. All are zero where none is `used`.

    Attributes:
        innovation: `e / s`. The derivative that `F` needs is `d(e / s) + (e / s) dlog(s)`.
        log_std: `log s`.
        other: For outputs that are not Gaussian, the row's log-likelihood. For least squares, the
            outputs over `s`.
    """

    innovation: Any
    log_std: Any
    other: Any


class Sensitivities(NamedTuple):
    """For each series: its terms, and their slopes by the entries that it sees."""

    values: Terms
    slopes: Terms
    used: Any
    # The log-likelihood of each series and its slopes, unless reverse mode must give those.
    total: Any
    total_slopes: Any


def row_terms(
    system: System, _: Estimator, cursor: Cursor, report: Report
) -> tuple[Terms, Float[Array, " m"]]:
    """A `Task.record`: the row's terms, and which are used."""
    observation, row, cov = system.observation(cursor.row), cursor.row, report.output_cov
    innovation = observation.residual(report.output_mean)
    variance = jnp.zeros_like(innovation) if cov is None else variances(cov)
    used = observation.observed & jnp.isfinite(variance + innovation) & (variance > 0)
    if row.censored is not None:
        used &= row.censored == 0
    innovation = jnp.where(used, innovation, 0)
    if cov is not None and 1 < len(used) <= MOST_JOINT_OUTPUTS:
        joint = jnp.where(used[:, None] & used[None], dense(cov), jnp.eye(len(used)))
        innovation, variance = decorrelate(joint, innovation)
        used &= variance > 0
    std = jnp.sqrt(jnp.where(used, variance, 1))
    innovation, score = jnp.where(used, innovation, 0) / std, None
    if cov is None or not system.has_gaussian_outputs:
        score = report.log_likelihood[None]
    return Terms(innovation, jnp.log(std), score), used


def series_terms(
    model: Model, data: Data, method: Estimator, key: Any, rows: int | None = None
) -> tuple[tuple[Array, Terms], Array]:
    """The log-likelihood of a series and the terms of its first rows, and which are used."""
    system, method, task = prepared(model, data, confirmed(model, data, method), key)
    task = task if rows is None else task._replace(rows=taken(task.rows, slice(rows)))
    last, (terms, used), _ = method.run(system, task._replace(record=row_terms))
    return (last.total, terms), used


def innovation_slopes(values: Terms, slopes: Terms, exact: bool = False) -> Any:
    """`de / s`, with what only rounding leaves as zero unless `exact`.

    Slopes have the unknowns along their last axis.
    """
    xp, carried = namespace(values.innovation), values.innovation[..., None] * slopes.log_std
    total = slopes.innovation + carried
    if exact:
        return total
    return xp.where(xp.abs(total) < tol.SENSITIVITY_ROUNDING() * xp.abs(carried), 0, total)


def by_series(slopes: Any) -> Any:
    """One matrix for each series, with a row for each of its terms."""
    return slopes.reshape(len(slopes), -1, slopes.shape[-1])


def fisher_rows(values: Terms, slopes: Terms, kept: Any = 1.0) -> Any:
    """For each series, rows whose outer products sum to `F`.

    Each innovation tells the share `kept` of its variance.
    """
    xp = namespace(values.innovation)
    parts = [innovation_slopes(values, slopes), (2 * kept) ** 0.5 * slopes.log_std]
    if slopes.other is not None:
        # Means and variances miss a censored value, or a tail's weight. The square of the score
        # sees all, but far from the fit it is too large.
        misfit = 1 + (values.innovation**2).sum(axis=-1)
        parts = [part / 2**0.5 for part in (*parts, slopes.other / misfit[..., None, None])]
    rows = xp.concatenate(parts, axis=2)
    return by_series(xp.where(xp.isfinite(rows), rows, 0))


def on_host(tree: PyTree) -> PyTree:
    """As NumPy arrays, with floating-point ones in float64."""
    return jax.tree.map(lambda x: np.asarray(x, np.float64 if x.dtype.kind == "f" else None), tree)


@jax.jit
def sensitivities(objective: Objective, x: Array, directions: Array, rows: Static) -> Sensitivities:
    """Along directions among the entries that a series sees, for its first `rows` or for all."""
    arguments = objective, x, directions, rows
    if rows.value is not None or objective.by_differences:
        return _sensitivities(*arguments)
    return at_any_size(_sensitivities, *arguments, runs=[(directions, 0)])


@jax.jit
def _sensitivities(
    objective: Objective, x: Array, directions: Array, rows: Static
) -> Sensitivities:
    def one(own: Array, data: Data, key: Any) -> Sensitivities:
        terms = functools.partial(objective.terms, data=data, key=key, rows=rows.value)
        (total, values), used, slopes, is_exact = _differentiated(
            terms, own, directions, objective.by_differences
        )
        total_slopes, slopes = jax.tree.map(lambda each: jnp.moveaxis(each, 0, -1), slopes)
        if data.length is not None:
            is_row = jnp.arange(used.shape[0]) < data.length
            values, slopes = jax.vmap(chosen)(is_row, *_and_zeros((values, slopes)))
        is_whole = is_exact and rows.value is None
        return Sensitivities(values, slopes, used, total, total_slopes if is_whole else None)

    return objective.over_series(x, one)


def _and_zeros(tree: PyTree) -> tuple[PyTree, PyTree]:
    return tree, jax.tree.map(jnp.zeros_like, tree)


def _differentiated(
    function: Callable[[Array], tuple[Any, Any]], x: Array, directions: Array, by_differences: bool
) -> tuple[Any, Any, Any, bool]:
    """`function(x)` in two parts, the first one's slopes, and whether they are exact.

    The directions are a batch of one program, so compiling takes no longer for more of them.
    """

    def plain(x: Array) -> tuple[Any, Any]:
        # As a kernel or a solve of its own, a loop would be compiled again for its values.
        with fast_path(False), forward_mode_only(True):
            return function(x)

    traced = jax.jit(plain)
    names = (equation.primitive.name for equation, _ in equations(traced.trace(x).jaxpr))
    if not by_differences and "custom_vjp_call" not in names:

        def along(direction: Array) -> tuple[Any, Any, Any]:
            return single_kernel(lambda: jax.jvp(traced, (x,), (direction,), has_aux=True))

        values, slopes, rest = jax.vmap(along)(directions)
        return taken(values, 0), taken(rest, 0), slopes, True
    steps = tol.DIFFERENCE() * jnp.sum(directions * jnp.where(x == 0, 1, jnp.abs(x))[None], axis=1)
    moves = directions * steps[:, None]
    values, rest = jax.vmap(function)(x[None] + jnp.concatenate([0 * moves[:1], moves, -moves]))

    def slope(each: Array) -> Array:
        ahead, back = jnp.split(each[1:], 2)
        return jax.vmap(jnp.divide)(ahead - back, 2 * steps)

    return taken(values, 0), taken(rest, 0), jax.tree.map(slope, values), False
