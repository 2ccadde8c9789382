"""Turn a stream into functions of plain arrays, which run wherever JAX does."""

import contextlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...model import Model
from ...runtime.tracing import is_traced
from ..estimate import Estimate
from .packing import Layout, pack
from .stream import Stream, check_stream, step

# Beyond this, a step would spend its time on a matrix that the filter itself may never form.
_MOST_STATES_WITH_COV = 256


def export(
    model: Model, stream: Stream, *, platforms: Sequence[str] | None = None
) -> tuple[jax.export.Exported, jax.export.Exported]:
    """A filter as two functions of `jax.export`, which need neither kalmanjax nor the model's code.

    The first, `start.call()`, returns the stream as it is now, as one vector. The second,
    `step.call(state, y=y, t=t)`, returns the next vector and a dict of the estimate's arrays. It
    also needs `u=`, `censored=` and `variance=` if the stream has them. Nothing raises on a
    numerical failure: read `"status"`, which is 0 while all is well.

    Args:
        model: The system. Its values are fixed in the functions.
        stream: From `start`, or from a later step.
        platforms: Where they are to run, such as `("cpu", "cuda")`. By default, as this process.
    """
    check_stream(stream)
    if is_traced((model, stream)) or stream.carry.clock.ndim > 1:
        raise ValueError("export takes one model and one stream, outside any JAX transform")
    floats, widths = np.dtype(jnp.result_type(float)), stream.carry.widths
    stream.carry.check_precision(floats)
    layout, blank = Layout(stream, floats), widths.blank(floats)
    row = {name: x for name, x in blank._asdict().items() if name != "clock" and x.size}

    def first() -> Array:
        return pack(stream, floats)

    def following(state: Array, **row: Any) -> tuple[Array, dict[str, Any]]:
        after, estimate = step(model, layout.unpack(state), **row)
        return pack(after, floats), _arrays(estimate)

    start = jax.export.export(jax.jit(first), platforms=platforms)()
    exporter = jax.export.export(jax.jit(following), platforms=platforms)
    return start, exporter(*start.out_avals, t=np.zeros((), floats), **row)


def _arrays(estimate: Estimate) -> dict[str, Any]:
    names = ["t", "mean", "output_mean", "innovation", "log_likelihood", "status", "failed_at"]
    if estimate.has_covariance:
        names += ["std", *["cov"] * (estimate.mean.size <= _MOST_STATES_WITH_COV)]
    return {name: _plain(getattr(estimate, name)) for name in [*names, *estimate.extras]}


def _plain(value: Any) -> Any:
    """What a method adds, in dicts alone."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, eqx.Module):  # The estimate of a parameter, or of a block of states.
        parts: Any = value
        with contextlib.suppress(TypeError):
            return {"mean": parts.mean, "std": parts.std}
        return {"mean": parts.mean}  # The method gives no covariance.
    return value
