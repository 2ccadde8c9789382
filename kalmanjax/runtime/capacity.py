"""Refuse results that are too large to hold, while they are still only shapes."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .tracing import eager_batch_size

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _memory() -> float:
    """The bytes that the default device has, as far as they can be found."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)]
    if jax.default_backend() == "cpu" and hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        for path in map(Path, _CONTAINER_LIMITS):
            if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


def limit() -> float:
    setting = os.environ.get("KALMANJAX_MAX_BYTES")
    if not setting:
        # Compiled code needs working copies too.
        return _memory() / 2
    try:
        return float(setting)
    except ValueError:
        raise ValueError(
            f"KALMANJAX_MAX_BYTES must be a number such as 8e9, but is {setting!r}"
        ) from None


def check_capacity(size: int, what: str, remedy: str) -> None:
    """Raise `ValueError` if `size` bytes are more than one result may take."""
    if size > (most := limit()):
        raise ValueError(
            f"{what} would take {size / 1e9:.3g} GB of memory, more than the limit of "
            f"{most / 1e9:.3g} GB: {remedy}. KALMANJAX_MAX_BYTES sets another limit."
        )


def bytes_of(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def check_batch(verb: Callable[..., PyTree], *arguments: Any) -> None:
    """Refuse a `vmap` around `verb(*arguments)` that would store too much."""
    if (runs := eager_batch_size(arguments)) > 1:
        check_capacity(
            runs * bytes_of(jax.eval_shape(verb, *arguments)),
            f"storing the results of {runs:,} runs",
            "map fewer at a time, use kj.monte_carlo, or reduce each result inside jax.jit",
        )


def within_limit(results: PyTree) -> PyTree:
    """`results`, refused as a program is lowered if one that it keeps is then too large.

    Only at that point are the `vmap`s inside a `jit` known, and the results that nobody reads gone.
    """
    return jax.tree.map(lambda x: _within_limit_p.bind(x) if x.ndim > 1 else x, results)


def _lower(context: Any, array: Any) -> list[Any]:
    module = context.module_context
    if not module.lowering_parameters.for_export:
        check_capacity(
            bytes_of(context.avals_in) // (getattr(module.axis_context, "num_devices", None) or 1),
            f"storing results of shape {context.avals_in[0].shape}",
            "map fewer runs at a time, as by jax.lax.map(..., batch_size=), or use kj.monte_carlo",
        )
    return [array]


_within_limit_p = Primitive("within_limit")
_within_limit_p.def_impl(lambda array: array)
_within_limit_p.def_abstract_eval(lambda array: array)
ad.defjvp(_within_limit_p, lambda tangent, _: tangent)
batching.defvectorized(_within_limit_p)
mlir.register_lowering(_within_limit_p, _lower)


def check_results(stored: PyTree, rows: int) -> None:
    """Refuse to store these traced arrays, which hold something for each row."""
    if jax.export.is_symbolic_dim(rows):  # `at_any_size` comes back with the number if it is large.
        return
    check_capacity(
        bytes_of(stored),
        f"storing the estimates and covariances of {rows:,} rows",
        "kj.log_likelihood and streaming (kj.start, kj.step) store no path, and an ensemble "
        "method stores no covariance matrix",
    )
