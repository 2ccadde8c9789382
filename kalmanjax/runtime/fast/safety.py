"""Judges from primitives and static sizes whether a program suits a single kernel."""

import enum
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from .programs import Program, equations, inner_jaxprs
from .substitutes import product_sizes

# With arrays this large in the loop, the cost of starting an operation no longer matters, and
# the ordinary path has threads and tuned libraries.
_LARGE_ARRAY = 8192
# A factor with more entries is better left to the vectorised routine, which a kernel cannot call.
_LARGE_FACTOR = 256
# With more multiplications, the libraries' products are the faster.
_LARGE_PRODUCT = 2**21


def _names(words: str) -> frozenset[str]:
    return frozenset(words.split())


_SAFE = _names(
    # Arithmetic
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp cos cosh digamma "
    "div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le le_to lgamma log "
    "log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or pow rem "
    "round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh "
    "sqrt square sub tan tanh xor igamma igammac polygamma polynomial regularized_incomplete_beta "
    # Products and reductions, once the long ones are substituted
    "argmax argmin cumlogsumexp cummax cummin cumprod cumsum dot_general "
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum "
    # Moving data
    "bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy dynamic_slice "
    "dynamic_update_slice empty empty2 gather iota pad reduce_precision reshape rev slice split "
    "squeeze stack tile transpose unstack "
    # Random numbers
    "random_bits random_clone random_fold_in random_seed random_split random_unwrap random_wrap "
    "random_gamma random_poisson threefry2x32 "
    # Control flow and calls, whose contents are judged too
    "closed_call cond custom_jvp_call custom_vjp_call eval_jaxpr jit remat2 scan while "
    "kernel_substitute platform_index single_kernel "
    # Annotations, of JAX, equinox and this library
    "name nontraceable pvary stop_gradient nonbatchable nondifferentiable_backward "
    "select_if_vmap unvmap_all unvmap_any unvmap_max with_derivative_of within_limit"
)
# These call out of the compiled code.
_UNSAFE = _names(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "
    "triangular_solve tridiagonal tridiagonal_solve sort top_k fft conv_general_dilated "
    "ffi_call pure_callback io_callback debug_callback shard_map"
)
_READS_A_PART = _names("dynamic_slice gather slice")


class Safety(enum.IntEnum):
    """Whether XLA can compile a program as one kernel."""

    SAFE = 0
    DOUBTFUL = 1
    UNSAFE = 2


def safety(program: Program) -> Safety:
    """Judges a program whose equations have been through `for_kernel`."""
    return max((_safety(equation) for equation, _ in equations(program)), default=Safety.SAFE)


def _safety(equation: JaxprEqn) -> Safety:
    name = equation.primitive.name
    if name in _UNSAFE:
        return Safety.UNSAFE
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(map(_is_common_type, types)):
        return Safety.DOUBTFUL
    # With one index, XLA turns a scatter into the update of a slice.
    safe = math.prod(_shape(types[1])[:-1]) == 1 if name.startswith("scatter") else name in _SAFE
    return Safety.SAFE if safe else Safety.DOUBTFUL


def is_small(program: Program, runs: int = 1) -> bool:
    """Whether the loops, or the program if it has none, work on arrays so small that it pays."""
    if not may_be_compiled(program, _LARGE_ARRAY) or has_large_factor(program):
        return False
    repeated = _repeated(program)
    # Random numbers are no faster one run at a time, and `vmap` draws a shared key's only once.
    draws = any(equation.primitive.name == "random_bits" for equation in repeated)
    return all(_work(equation) * (runs if draws else 1) <= _LARGE_ARRAY for equation in repeated)


def may_be_compiled(program: Program, largest: int) -> bool:
    """Whether the arrays that its loops make have a known size, and no larger one than this."""
    works = ((_work(each), each.primitive.name == "dot_general") for each in _repeated(program))
    return all(
        not jax.export.is_symbolic_dim(work) and work <= (_LARGE_PRODUCT if is_product else largest)
        for work, is_product in works
    )


def _repeated(program: Program) -> list[JaxprEqn]:
    found = list(equations(program))
    return [equation for equation, in_loop in found if in_loop] or [each for each, _ in found]


def has_large_factor(program: Program) -> bool:
    routines = (each for each, _ in equations(program) if each.primitive.name == "orthogonalise")
    return any(math.prod(_shape(each.invars[0].aval)[-2:]) > _LARGE_FACTOR for each in routines)


def _work(equation: JaxprEqn) -> int:
    """Roughly how many elements an equation touches itself."""
    name = equation.primitive.name
    if any(True for _ in inner_jaxprs(equation)) and not name.startswith("scatter"):
        return 0
    if name == "dot_general":
        return math.prod(product_sizes(equation))
    if name == "dynamic_update_slice":
        atoms = equation.invars[1:]
    elif name.startswith("scatter"):
        atoms = equation.invars[2:]
    elif name in _READS_A_PART:
        atoms = equation.outvars
    else:
        atoms = [*equation.invars, *equation.outvars]
    return max((_size(atom.aval) for atom in atoms), default=0)


def _is_common_type(array: Any) -> bool:
    dtype = getattr(array, "dtype", None)
    if dtype is None:
        return False
    return not jnp.issubdtype(dtype, jnp.inexact) or dtype in (jnp.float32, jnp.float64)


def _shape(array: Any) -> tuple[int, ...]:
    return getattr(array, "shape", ())


def _size(array: Any) -> int:
    return math.prod(_shape(array))
