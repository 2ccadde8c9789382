"""Lowers a program for XLA: marked as one kernel where that is safe, else the ordinary way."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.interpreters import mlir

from ...linalg.arithmetic import exact_product_p
from ...linalg.conditioning import condition_serially_p
from ...linalg.triangle import orthogonalise_p
from ..waiting import working_on
from . import native
from .programs import Mapped, Program, Sizes, rewrite, run_in_turn, run_vectorised, trace
from .safety import Safety, has_large_factor, is_small, safety
from .substitutes import for_kernel, spell_out

_Function = Callable[..., list[Any]]
# XLA fuses the routines of a smaller matrix with what surrounds them.
_FEWEST_ENTRIES_FOR_A_CALL = 16


def lower_ordinarily(context: Any, *operands: Any, **params: Any) -> Any:
    return mlir.lower_fun(partial(run_vectorised, **params))(context, *operands)


def lower_for_cpu(context: Any, *operands: Any, **params: Any) -> Any:
    working_on()
    kernel = _kernel(context, **params)
    if kernel is None:
        return lower_ordinarily(context, *operands, **params)
    return mlir.lower_fun(kernel)(context, *operands)


def lower_for_gpu(
    context: Any, *operands: Any, program: Program, sizes: Sizes, mapped: Mapped, **_: Any
) -> Any:
    working_on()
    function = partial(run_vectorised, program=program, sizes=sizes, mapped=mapped)
    if _runs_here_on_one_device(context):
        function = native.compiled(program, sizes, mapped, "cuda") or function
    return mlir.lower_fun(function)(context, *operands)


def register_routines(is_enabled: Callable[[], bool]) -> None:
    """Gives `linalg`'s routines their machine code, for programs that run the ordinary way."""

    def lower(primitive: Any, context: Any, *operands: Any, **params: Any) -> Any:
        function = primitive.impl
        is_large = math.prod(context.avals_in[0].shape[-2:]) >= _FEWEST_ENTRIES_FOR_A_CALL
        if is_large and is_enabled() and _runs_here_on_one_device(context):
            program = trace(partial(primitive.bind, **params), context.avals_in)[0]
            function = native.compiled(program, (), ((),) * len(operands)) or function
        return mlir.lower_fun(function)(context, *operands)

    for primitive in (condition_serially_p, exact_product_p, orthogonalise_p):
        mlir.register_lowering(primitive, partial(lower, primitive), platform="cpu")


def _kernel(
    context: Any, *, program: Program, sizes: Sizes, mapped: Mapped, nested: bool, **_: Any
) -> _Function | None:
    """The program as one kernel, or None if it must run the ordinary way."""
    in_turn = partial(run_in_turn, program=program, sizes=sizes, mapped=mapped)
    if nested:
        return in_turn
    if not (_runs_here_on_one_device(context) and any(map(_has_data, context.avals_in))):
        return None
    if (machine_code := native.compiled(program, sizes, mapped)) is not None:
        return machine_code
    if has_large_factor(program):
        return None
    program = rewrite(program, spell_out)
    if not is_small(program, math.prod(sizes)):
        return None
    program = rewrite(program, for_kernel)
    verdict = safety(program)
    if verdict is Safety.UNSAFE:
        return None
    kernel = _marked(partial(in_turn, program=program))
    return kernel if verdict is Safety.SAFE or _compiles(kernel, context.avals_in) else None


def _runs_here_on_one_device(context: Any) -> bool:
    """False for an export, which another XLA may compile, and for code that XLA partitions."""
    if context.module_context.lowering_parameters.for_export:
        return False
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", None) == 1


def _compiles(kernel: _Function, types: Sequence[Any]) -> bool:
    try:
        jax.jit(kernel).trace(*types).lower(lowering_platforms=("cpu",)).compile()
    except Exception:  # The ordinary path raises again whatever is not due to the mark.
        return False
    return True


def _marked(function: _Function) -> _Function:
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def single_kernel(*operands: Any) -> tuple[list[Any], list[Any]]:
        return function(*operands), [_witness(x) for x in operands if _has_data(x)]

    def call(*operands: Any) -> list[Any]:
        # XLA aborts the process if it optimises away an operand of a marked call. So each one
        # yields an output, and barriers hide which operands are constant and which outputs idle.
        # One barrier for all the operands would make them all vary over a `shard_map`'s devices.
        outputs, witnesses = single_kernel(*map(lax.optimization_barrier, operands))
        witnesses = set_xla_metadata(witnesses, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier((outputs, witnesses))[0]

    return call


def _has_data(array: Any) -> bool:
    return array.size > 0 and array.dtype != jax.dtypes.float0


def _witness(operand: jax.Array) -> jax.Array:
    """A number that cannot be had without `operand`."""
    first = operand[(0,) * operand.ndim]
    if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
        first = jax.random.key_data(first).ravel()[0]
    return ~first if first.dtype == bool else first + 1
