"""The checks that every verb makes before it runs, and the error that it raises afterwards."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .. import precision
from ..core import Estimator, Task, Wrapper
from ..core.loop import keys_from
from ..core.wrapper import checked_estimator, nested
from ..filters.gaussian.extended import EKF
from ..filters.smoothers.parallel import Parallel
from ..model import Data, EstimationError, Model, Status, System, resolve
from ..model.leaves import in_current_precision
from ..model.spaces.space import Line
from ..model.system.checks import checked_data
from ..model.system.columns import arranged
from ..runtime import is_traced
from ..runtime.tracing import warn
from ..runtime.waiting import working_on
from .lead import FromFirstDose


def checked_key(key: Any, needed_by: str) -> PRNGKeyArray:
    """`key` as a typed key."""
    if key is None:
        raise ValueError(f"{needed_by} draws random numbers: pass key=jax.random.key(0)")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one key from jax.random.key(seed), but got {key!r}")


def batch_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key whose draws under `vmap` do not depend on the batch, as those of an `rbg` key do."""
    if "rbg" not in str(jax.random.key_impl(key)):
        return key
    start = jax.random.key(0, impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), start)


def checked_method(method: Any, key: Any) -> tuple[Estimator, PRNGKeyArray | None]:
    """The method, `EKF()` by default, and its key if it needs one."""
    method = EKF() if method is None else method
    for outer in nested(checked_estimator(method, "method")):
        holds_parallel = any(isinstance(part, Parallel) for part in nested(outer))
        if holds_parallel and isinstance(outer, Wrapper) and outer.changes_steps:
            warn(f"{type(outer).__name__} takes the rows one by one, so Parallel runs in sequence")
    return method, checked_key(key, type(method).__name__) if method.is_random else None


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        hint = ": pass its .model" if hasattr(model, "model") else ""
        raise TypeError(f"model must be a kj.Model, but got {type(model).__name__}{hint}")
    if not jax.enable_x64.value and precision.parent_is_double():
        warn(
            "this worker computes in float32, but the process that started it uses float64: "
            f"jax_enable_x64 is not handed on. {precision.REMEDY}."
        )


def checked_arguments(
    model: Any, data: Any, method: Any, key: Any
) -> tuple[Data, Estimator, PRNGKeyArray | None]:
    check_model(model)
    if not isinstance(data, Data):
        raise TypeError(f"data must be a kj.Data(y, t=, u=), but got {type(data).__name__}")
    method, key = checked_method(method, key)
    method.check_values(model)
    return checked_data(model, data), method, key


def suited(method: Estimator, system: System) -> Estimator:
    """`method` in the current precision, unless it refuses the system."""
    method = in_current_precision(method)
    blocks = system.space.blocks + system.output_space.blocks
    curved = [type(block.space).__name__ for block in blocks if not isinstance(block.space, Line)]
    for part in nested(method):
        if curved and not part.takes_curved_spaces:
            raise TypeError(
                f"{type(part).__name__} adds vectors, so it cannot take the space {curved[0]}: use "
                "kj.EKF() or kj.UKF(), alone or in kj.Joint, kj.Gated or kj.FixedLag"
            )
    method.check(system)
    states = f"{system.n_states} state" + "s" * (system.n_states != 1)
    working_on(f"{type(method).__name__} on a model of {states}")
    return method


def prepared(
    model: Model, data: Data, method: Estimator, key: Any
) -> tuple[System, Estimator, Task]:
    """What `run` takes: the system, the method, and the task of going through the rows."""
    if data.y.ndim != 2:
        raise ValueError(f"y has shape {data.y.shape}: a verb takes one series, so use jax.vmap")
    data = arranged(model, data)
    has = {"censored": data.censored is not None, "variances": data.variance is not None}
    system = resolve(model, data.u.shape[1], data.y.shape[1], data.params, doses=data.doses, **has)
    task = Task(system.in_coordinates(data.rows()), data.length, keys_from(key))
    method = suited(method, system)
    return system, method if data.doses is None else FromFirstDose(method), task


def raise_on_failure(result: PyTree, status: Array, failed_at: Array, *times: Any) -> None:
    """Raise `EstimationError` for a bad status, unless `result` is under a transform."""
    if is_traced(result) or int(status) == Status.OK:
        return
    row = int(failed_at)
    raise EstimationError(int(status), row, float(np.concatenate(times)[row]) if times else None)
