"""Values with their derivatives, or with those of another formula."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree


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


def with_slopes(
    call: Callable[[Float[Array, " k"], Any], Any],
    numbers: Float[Array, " k"],
    state: Any = None,
    slopes: PyTree = None,
) -> tuple[Any, PyTree]:
    """`call(numbers, state)`, and the derivatives of its real arrays by `numbers`, on a last axis.

    `slopes` holds those of `state`, in the same form.
    """
    reals, rest = eqx.partition(state, eqx.is_inexact_array)

    def result(numbers: Array, reals: PyTree) -> tuple[Any, Any]:
        whole = call(numbers, eqx.combine(reals, rest))
        return eqx.filter(whole, eqx.is_inexact_array), whole

    def along(direction: Array, slopes: PyTree) -> tuple[Any, Any]:
        _, change, whole = jax.jvp(result, (numbers, reals), (direction, slopes), has_aux=True)
        return whole, change

    whole, slopes = jax.vmap(along, -1, (0, -1))(jnp.eye(len(numbers)), slopes)
    return jax.tree.map(lambda x: x[0], whole), slopes


def of_moving(function: Callable[..., Any], operands: Any, tangents: Any) -> tuple[Any, list, list]:
    """For `jax.jvp` in a rule: `function` of only those operands whose tangents are not zero."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero | SymbolicZero)}

    def moved(changed: dict[int, Array]) -> Any:
        return function(*(changed.get(i, operand) for i, operand in enumerate(operands)))

    return moved, [{i: operands[i] for i in moving}], [moving]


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
