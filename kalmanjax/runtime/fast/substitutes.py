"""Equivalents, in plain arithmetic, of common operations that a kernel cannot hold.

XLA hands factorisations, wide products and long reductions to libraries, and runs a general scatter
as a task of its own. The gradient of `x[indices]` alone would cost a model its fast path.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from . import lapack
from .programs import evaluate, lowered, rewrite

# The sizes from which XLA calls the library.
_LONG_REDUCTION = 4096
_WIDE_PRODUCT = 8

_COMBINE = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
}

# Larger factorisations are left to LAPACK, and so to the ordinary path.
_LARGE_MATRIX = 32
_FACTORISATIONS = ("cholesky", "lu", "lu_pivots_to_permutation", "triangular_solve")
# Primitives of JAX, lineax, equinox and this library that lower to a trace of their `impl`.
ROUTINES = ("condition_serially", "exact_product", "orthogonalise")
OPAQUE = ("custom_linear_solve", "linear_solve", "maybe_set", "forward_jacobian", *ROUTINES)

# Stands for an equation and carries the program that replaces it.
_substitute_p = Primitive("kernel_substitute")
_substitute_p.multiple_results = True
_substitute_p.def_abstract_eval(lambda *_, program, types: types)
mlir.register_lowering(
    _substitute_p, mlir.lower_fun(lambda *operands, program, types: evaluate(program, *operands))
)


def _batch_substitute(operands: Any, dims: Any, *, program: Any, types: Any) -> Any:
    """An opaque primitive may map a program in which another is already spelt out."""
    return jax.vmap(partial(evaluate, program), tuple(dims))(*operands), [0] * len(types)


batching.primitive_batchers[_substitute_p] = _batch_substitute


def spell_out(equation: JaxprEqn) -> JaxprEqn:
    """Shows what an opaque primitive will run, and at which sizes."""
    if equation.primitive.name not in OPAQUE:
        return equation
    return _replaced(equation, equation.primitive.impl, spell_out)


def for_kernel(equation: JaxprEqn) -> JaxprEqn:
    """The equation itself, or an equivalent that can be compiled inside a kernel."""
    name, params = equation.primitive.name, equation.params
    # Each of these two would bring an optimisation barrier.
    if name == "single_kernel":
        return equation.replace(params=params | {"nested": True})
    if name == "remat2" and params["prevent_cse"]:
        return equation.replace(params=params | {"prevent_cse": False})
    substitute = _substitute(equation)
    return equation if substitute is None else _replaced(equation, substitute, for_kernel)


def _replaced(
    equation: JaxprEqn, function: Callable[..., Any], then: Callable[[JaxprEqn], JaxprEqn]
) -> JaxprEqn:
    with equation.ctx.manager:
        operands = (atom.aval for atom in equation.invars)
        program = lowered(jax.make_jaxpr(partial(function, **equation.params))(*operands))
    types = tuple(atom.aval for atom in equation.outvars)
    params = {"program": rewrite(program, then), "types": types}
    return equation.replace(primitive=_substitute_p, params=params)


def _substitute(equation: JaxprEqn) -> Callable[..., Any] | None:
    primitive, name = equation.primitive, equation.primitive.name
    types: list[Any] = [atom.aval for atom in equation.invars]
    if name in _COMBINE and types[0].size >= _LONG_REDUCTION:
        return partial(_reduce_by_halves, primitive)
    if name == "dot_general":
        sizes = product_sizes(equation)
        narrow = max(sizes[1:]) < _WIDE_PRODUCT and math.prod(sizes) < _LONG_REDUCTION
        return None if narrow else partial(_multiply_and_sum, equation.outvars[0].aval)
    if name.startswith("scatter") and math.prod(types[1].shape[:-1]) > 1:
        batched = equation.params["dimension_numbers"].operand_batching_dims
        return None if batched else partial(_scatter_one_by_one, primitive)
    return factorisation(name, types, equation.params)


def factorisation(name: str, types: list[Any], params: Any) -> Callable[..., Any] | None:
    """A stand-in for a small factorisation, or for the sort that goes with one."""
    if name in _FACTORISATIONS and all(each.size and each.dtype.kind != "c" for each in types):
        rank = 1 if name == "lu_pivots_to_permutation" else 2
        if max(types[0].shape[-rank:]) <= _LARGE_MATRIX:
            return partial(_for_each, getattr(lapack, name), types[0].ndim - rank)
    if name == "sort" and params["num_keys"] == 1:
        keys = types[0]
        if keys.ndim == 1 and keys.dtype.kind == "i" and 0 < keys.size <= _LARGE_MATRIX:
            return lapack.sort
    return None


def _for_each(function: Callable[..., Any], depth: int, *stacks: jax.Array, **params: Any) -> Any:
    """Maps `function` over `depth` leading axes, one entry after another."""
    if depth == 0:
        return function(*stacks, **params)
    return lax.map(lambda entries: _for_each(function, depth - 1, *entries, **params), stacks)


def product_sizes(equation: JaxprEqn) -> tuple[int, int, int, int]:
    """A `dot_general` as a stack of matrix products: its depth, rows, inner length and columns."""
    summed, stacked = equation.params["dimension_numbers"]
    types: list[Any] = [atom.aval for atom in equation.invars]
    left, right = (each.shape for each in types)
    rows, columns = (
        math.prod(shape[axis] for axis in _other_axes(shape, (*summed[side], *stacked[side])))
        for side, shape in enumerate((left, right))
    )
    depth, inner = (math.prod(left[axis] for axis in axes[0]) for axes in (stacked, summed))
    return depth, rows, inner, columns


def _other_axes(shape: tuple[int, ...], axes: tuple[int, ...]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]


def _reduce_by_halves(
    original: Primitive, x: jax.Array, *, axes: tuple[int, ...], **params: Any
) -> jax.Array:
    """Combines halves until the rest is short, which is as accurate as XLA's own tree."""
    combine = _COMBINE[original.name]
    for axis in axes:
        while x.size >= _LONG_REDUCTION and x.shape[axis] > 1:
            half, odd = divmod(x.shape[axis], 2)
            first, second, last = lax.split(x, (half, half, odd), axis)
            x = lax.concatenate([combine(first, second), last], axis)
    if x.size >= _LONG_REDUCTION:
        return lax.squeeze(x, axes)
    return original.bind(x, axes=axes, **params)


def as_stack(x: Any, summed: tuple[int, ...], stacked: tuple[int, ...]) -> Any:
    """A factor of a `dot_general`, with three axes: the stacked, the kept and the summed."""
    groups = (stacked, _other_axes(x.shape, (*summed, *stacked)), summed)
    shape = [math.prod(x.shape[axis] for axis in group) for group in groups]
    return x.transpose([axis for group in groups for axis in group]).reshape(shape)


def _multiply_and_sum(
    result: Any, *factors: jax.Array, dimension_numbers: Any, **_: Any
) -> jax.Array:
    left, right = map(as_stack, [x.astype(result.dtype) for x in factors], *dimension_numbers)
    terms = left[:, :, None, :] * right[:, None, :, :]
    return terms.sum(-1, dtype=result.dtype).reshape(result.shape)


def _scatter_one_by_one(
    original: Primitive,
    x: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    **params: Any,
) -> jax.Array:
    window = tuple(dimension_numbers.update_window_dims)
    count = math.prod(indices.shape[:-1])
    updates = updates.transpose([*_other_axes(updates.shape, window), *window])
    updates = updates.reshape(count, *updates.shape[indices.ndim - 1 :])
    single = dimension_numbers._replace(update_window_dims=tuple(range(len(window))))

    def scatter(x: jax.Array, entry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return original.bind(x, *entry, dimension_numbers=single, **params), None

    return lax.scan(scatter, x, (indices.reshape(count, indices.shape[-1]), updates))[0]
