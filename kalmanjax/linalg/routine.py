"""Keep a routine whole, so that a back end may bring a faster version of it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def routine(name: str, function: Callable[..., list[Array]], shapes: Callable) -> Primitive:
    """A primitive for `function`, whose first operand is a matrix. All may share batch axes.

    Its parameters, if any, bear on its derivatives alone.

    Args:
        shapes: The shapes of the results, given those of the operands, without batch axes.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True

    @jax.jit
    def run(*operands: Array) -> list[Array]:
        alike = [x.astype(jnp.result_type(*operands)) for x in operands]
        return (function if operands[0].ndim == 2 else jax.vmap(run))(*alike)

    def impl(*operands: Array, **_: Any) -> list[Array]:
        return run(*operands)

    def abstract(*operands: Any, **_: Any) -> list[Any]:
        batch = operands[0].shape[:-2]
        own = shapes(*(x.shape[len(batch) :] for x in operands))
        # Derived from all operands, so that the results vary over the same devices.
        like = max(operands, key=lambda x: len(getattr(getattr(x, "mat", None), "varying", ())))
        sharding = like.sharding.update(spec=jax.P())
        like = like.update(dtype=jnp.result_type(*(x.dtype for x in operands)), weak_type=False)
        return [like.update(shape=batch + x, sharding=sharding) for x in own]

    def batch(
        operands: Sequence[Array], axes: Sequence[int | None], **params: Any
    ) -> tuple[list[Array], list]:
        pairs = list(zip(operands, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        leading = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in pairs
        ]
        results = primitive.bind(*leading, **params)
        return results, [0] * len(results)

    primitive.def_impl(impl)
    primitive.def_abstract_eval(abstract)
    mlir.register_lowering(primitive, mlir.lower_fun(impl))
    batching.primitive_batchers[primitive] = batch
    return primitive


def for_each(function: Callable[..., Any], matrix: Array) -> Callable[..., Any]:
    """`function`, mapped over the batch axes of a routine with this first operand."""
    for _ in matrix.shape[:-2]:
        function = jax.vmap(function)
    return function


def unless_zero(tangents: Sequence[Any]) -> list[Any]:
    return [None if type(tangent) is ad.Zero else tangent for tangent in tangents]


def or_zero(tangents: Sequence[Any], results: Sequence[Array]) -> list[Any]:
    pairs = zip(tangents, results, strict=True)
    return [ad.Zero(jax.typeof(x).to_tangent_aval()) if t is None else t for t, x in pairs]
