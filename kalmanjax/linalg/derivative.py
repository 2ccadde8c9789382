"""A value with the derivatives of another formula, or with its own Jacobian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float


def with_derivative_of(
    value: Float[Array, "*shape"], formula: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Return `value`, with the derivatives of `formula`, to every order.

    The two must agree but for rounding. Where nothing is differentiated, `formula` is compiled
    away. This is a primitive because JAX 0.10 drops a `custom_jvp` from a `scan` under `hessian`.
    """
    return _primitive.bind(value, formula)


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Both from one pass, in forward mode."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def derivatives(curve: Callable[[Array], Array], at: Array) -> tuple[Array, Array, Array]:
    """The value, slope and curvature of a function of one number."""
    one = jnp.ones_like(at)
    (value, slope), (_, bend) = jax.jvp(lambda x: jax.jvp(curve, (x,), (one,)), (at,), (one,))
    return value, slope, bend


def _jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    return with_derivative_of(*primals), tangents[1]


def _batch(operands: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    leading = [
        operand[None] if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return with_derivative_of(*jnp.broadcast_arrays(*leading)), 0


_primitive = Primitive("with_derivative_of")
_primitive.def_impl(lambda value, formula: value)
_primitive.def_abstract_eval(lambda value, formula: formula)
mlir.register_lowering(_primitive, lambda context, value, formula: [value])
ad.primitive_jvps[_primitive] = _jvp
batching.primitive_batchers[_primitive] = _batch
