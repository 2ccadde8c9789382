"""Filter, smooth, forecast and score one series."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ..core import Estimator, Moments
from ..core.loop import scan_in_blocks
from ..core.trees import blanked
from ..model import Data, Doses, Model, Status
from ..model.data import redosed
from ..model.leaves import with_fields
from ..model.records.tables import Labels
from ..model.system.columns import input_columns
from ..model.system.rounding import check_rounding
from ..model.system.spacing import check_spacing
from ..runtime import flat_where_failed, is_traced
from ..runtime.capacity import check_batch, within_limit
from ..runtime.sizes import at_any_size
from .arguments import checked_arguments, prepared, raise_on_failure
from .estimate import Estimate
from .labels import labels_at
from .refinement import refine
from .remembering import remembered
from .resolution import check_resolution
from .results import at_rows, row_estimate, summed_up, with_moments, with_outputs
from .shortcuts import confirmed, perhaps_known, without_noise

# Past this many numbers, a gradient keeps the filter's state once in each block of rows.
_MOST_KEPT_FOR_A_GRADIENT, _BLOCK = 2**22, 32


def filter(
    model: Model,
    data: Data,
    method: Estimator | None = None,
    *,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """Estimate the state at each row from the data up to that row.

    Args:
        model: The system.
        data: One series.
        method: The estimator; `EKF()` by default.
        key: The source of randomness, for a method that samples.
        throw: Raise `EstimationError` on a numerical failure. Under a JAX transform, or if this
            is false, the result's `status` only reports it, and its derivatives are zero.
    """
    data, method, key = checked_arguments(model, data, method, key)
    model = without_noise(model, method)
    return _finished(_call(_filter, model, data, method, key)(), data, throw)


def smooth(
    model: Model,
    data: Data,
    method: Estimator | None = None,
    *,
    at: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """`kj.smooth` of one series."""
    data, method, key = checked_arguments(model, data, method, key)
    refined = None if at is None else refine(model, data, at)
    arguments = without_noise(model, method), data if refined is None else refined, method, key
    estimate = _call(_smooth, *arguments)()
    if refined is None:
        return _finished(estimate, data, throw)
    estimate = at_rows(estimate, refined.asked)
    estimate = with_fields(estimate, failed_at=refined.own_row(estimate.failed_at))
    labels = labels_at(data.index, data.t, refined.at)
    return with_fields(_finished(estimate, data, throw), t=refined.at, _index=labels)


def forecast(
    model: Model,
    data: Data,
    method: Estimator | None = None,
    *,
    t: Any,
    u: Any = None,
    doses: Doses | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Estimate:
    """`kj.forecast` of one series."""
    data, method, key = checked_arguments(model, data, method, key)
    model, future, data = (
        without_noise(model, method),
        future_rows(model, data, t, u),
        redosed(data, doses),
    )
    check_spacing(model, data, future)
    check_rounding(model, with_fields(future, _params=data._params))
    estimate = _call(_forecast, model, data, future, method, key)()
    if throw:
        raise_on_failure(estimate, estimate.status, estimate.failed_at, data.t, future.t)
    check_resolution(estimate)
    index = labels_at(data.index, data.t, future.t)
    return with_fields(estimate, t=future.t, _index=index, _is_forecast=True)


def log_likelihood(
    model: Model, data: Data, method: Estimator | None = None, *, key: PRNGKeyArray | None = None
) -> Float[Array, ""]:
    """`kj.log_likelihood` of one series."""
    data, method, key = checked_arguments(model, data, method, key)
    if not method.has_likelihood:
        raise TypeError(f"{type(method).__name__} has no likelihood: use kj.EKF() or kj.UKF()")
    model, method = without_noise(model, method), perhaps_known(model, method)
    return remembered(_log_likelihood, model, data, method, key)()


@jax.jit
def _log_likelihood(model: Model, data: Data, method: Estimator, key: Any) -> Float[Array, ""]:
    ways = [functools.partial(at_any_size, _total, model, data, method, key)]
    kept = len(data) * (len(model.state_names) + 2) ** 2
    if len(data) > 4 * _BLOCK and kept > _MOST_KEPT_FOR_A_GRADIENT:
        ways.append(functools.partial(_total, model, data, method, key, in_blocks=True))
    return flat_where_failed(jnp.isfinite, *ways)


@functools.partial(jax.jit, static_argnames="in_blocks")
def _total(model: Model, data: Data, method: Estimator, key: Any, in_blocks: bool = False) -> Array:
    system, method, task = prepared(model, data, confirmed(model, data, method), key)
    scan = functools.partial(scan_in_blocks, _BLOCK) if in_blocks else lax.scan
    return method.run(system, task._replace(scan=scan)).last.total


def _of_any_length(verb: Callable[..., Estimate]) -> Callable[..., Estimate]:
    """`verb` under `jit`, traced once for every number of rows."""
    return jax.jit(functools.wraps(verb)(functools.partial(at_any_size, jax.jit(verb))))


def _call(verb: Callable[..., Estimate], *arguments: Any) -> Callable[[], Estimate]:
    """A checked call of `verb`. If it fails, it cannot spoil the gradient of other runs.

    The caller makes the call, so that tracebacks gain no frame.
    """
    check_batch(verb, *arguments)
    if is_traced(arguments):
        return functools.partial(_guarded, verb, *arguments)
    return remembered(verb, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def _guarded(verb: Callable[..., Estimate], *arguments: Any) -> Estimate:
    return within_limit(flat_where_failed(lambda estimate: estimate.ok, lambda: verb(*arguments)))


@_of_any_length
def _filter(model: Model, data: Data, method: Estimator, key: Any) -> Estimate:
    system, method, task = prepared(model, data, method, key)
    last, rows, _ = method.run(system, task._replace(record=row_estimate))
    return summed_up(rows, method, last)


@_of_any_length
def _smooth(model: Model, data: Data, method: Estimator, key: Any) -> Estimate:
    system, method, task = prepared(model, data, method, key)
    record = functools.partial(row_estimate, moments=Moments(jnp.zeros(system.space.size), None))
    last, rows, moments = method.run(system, task._replace(record=record, smoothing=True))
    moments = blanked(with_outputs(system, moments, task.rows), last.status != Status.OK)
    return summed_up(with_moments(rows, moments), method, last)


@jax.jit
def _forecast(model: Model, data: Data, future: Data, method: Estimator, key: Any) -> Estimate:
    return at_rows(_filter(model, joined(data, future), method, key), slice(len(data), None))


def joined(data: Data, future: Data) -> Data:
    """The series with the rows of `future` after its own."""
    xp, names = jnp if is_traced((data, future)) else np, ("y", "t", "gaps", "u")
    both = {name: xp.concatenate([getattr(data, name), getattr(future, name)]) for name in names}
    fields = data._tables(lambda table: xp.pad(table, [(0, len(future)), (0, 0)]), **both)
    return with_fields(data, _index=None, **fields)


def _finished(estimate: Estimate, data: Data, throw: bool) -> Estimate:
    if throw:
        raise_on_failure(estimate, estimate.status, estimate.failed_at, data.t)
    check_resolution(estimate)
    return with_fields(estimate, t=data.t, _index=data.index)


def future_rows(model: Model, data: Data, t: Any, u: Any) -> Data:
    """Empty rows at the times `t`, to follow `data`."""
    if data.length is not None:
        raise ValueError("a padded series cannot be forecast: pass the series itself")
    times = t if np.ndim(t) else [t]
    future = Data(np.full((len(times), data.y.shape[1]), np.nan), times, u)
    future = with_fields(
        future,
        u=input_columns(model, future, future.u),
        _codes=None,
        _names=Labels(),
        _labels=Labels(),
    )
    if future.u.shape[1] != data.u.shape[1]:
        raise ValueError(
            f"the data has {data.u.shape[1]} inputs, but u has {future.u.shape[1]}: "
            "give the inputs at each future time"
        )
    first = future.t[:1] - data.t[-1:]
    if not is_traced(first) and first[0] < 0:
        raise ValueError(f"t starts at {future.t[0]}, before the data's last time, {data.t[-1]}")
    gaps = (jnp if is_traced(first) else np).concatenate([first, future.gaps[1:]])
    return with_fields(future, gaps=gaps)
