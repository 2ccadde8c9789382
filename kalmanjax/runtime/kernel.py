"""Runs a loop as one native kernel, on a CPU or an NVIDIA GPU.

On a CPU, XLA runs each fused operation of a loop body as a task of its own, and for a small state
that overhead is nine tenths of the time. `fast` compiles the whole loop into one function instead,
by LLVM or by XLA. This module is the only way in to it.
"""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, ParamSpec, TypeVar

import jax
import jax.core
import numpy as np
from jax.extend.core.primitives import closed_call_p

from .fast import native
from .fast.lowering import register_routines
from .fast.primitive import call, kernel_p, register_rules, shared
from .fast.programs import Program, equations, evaluate, opened, passed_through, prune
from .fast.safety import may_be_compiled
from .tracing import warn
from .versions import JAX_IS_TESTED, UNTESTED_JAX

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Part of the key of every `jit` cache, so code is never reused under the other setting.
_enabled = jax.make_user_context(os.environ.get("KALMANJAX_FAST_PATH") != "0")


@contextmanager
def fast_path(enabled: bool) -> Iterator[None]:
    """Turns the fast path on or off inside a `with` block, for the current thread.

    The fast path compiles a small model's whole loop into one native function, which is several
    times as fast and gives the same numbers up to rounding. It is on unless the environment has
    `KALMANJAX_FAST_PATH=0` on import. Other accelerators, large models, functions that it cannot
    compile and untested versions of JAX take the ordinary path whatever the setting.

    Args:
        enabled: False forces the ordinary path.
    """
    if not isinstance(enabled, bool):
        raise TypeError(f"enabled must be True or False, got {enabled!r}")
    with _enabled(enabled):
        yield


def _is_wanted() -> bool:
    return _enabled.value and not jax.config.values["jax_disable_jit"]


def fast_path_enabled() -> bool:
    """Whether the fast path is switched on, and this version of JAX was tested with it."""
    if (is_wanted := _is_wanted()) and _SHORTFALL:
        _say_shortfall()
    return JAX_IS_TESTED and is_wanted


def fast_path_summary() -> str:
    """Whether the fast path is on, and why not."""
    if not _is_wanted():
        return "off, by KALMANJAX_FAST_PATH=0 or JAX_DISABLE_JIT"
    return f"{'in part' if JAX_IS_TESTED else 'off'}. {_SHORTFALL}" if _SHORTFALL else "on"


def _shortfall() -> str | None:
    if not JAX_IS_TESTED:
        return (
            f"{UNTESTED_JAX}. It takes the ordinary path, which is up to 30 times as slow: "
            "upgrade kalmanjax, or install 'jax<0.13'"
        )
    if not native.HAS_RECENT_LLVM:
        return (
            "kalmanjax needs llvmlite 0.45 for its own compiler, and is several times as slow "
            "without it: upgrade llvmlite, and with it any numba to 0.62"
        )
    return None


_SHORTFALL = _shortfall()


@functools.cache
def _say_shortfall() -> None:
    warn(str(_SHORTFALL))


if JAX_IS_TESTED:
    register_rules()
    register_routines(fast_path_enabled)


def in_one_kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes `function` run as one native kernel when that is safe and pays.

    Call it under `jit`. It may take and close over anything, and returns a pytree of arrays.
    Under `vmap`, every computed output counts as mapped.
    """

    @functools.wraps(function)
    def kernel(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if not fast_path_enabled():
            return function(*arguments, **named)
        bound = functools.partial(function, *arguments, **named)
        closed, shapes = jax.make_jaxpr(bound, return_shape=True)()
        (program, captured), structure = opened(closed), jax.tree.structure(shapes)
        # A custom reverse rule has no linear map to carry.
        reverse_only = any(e.primitive.name == "custom_vjp_call" for e, _ in equations(program))
        if reverse_only or not _is_small_enough(program):
            return jax.tree.unflatten(structure, evaluate(program, *captured))
        return jax.tree.unflatten(structure, _as_kernel(program, captured))

    return kernel


def _is_small_enough(program: Program) -> bool:
    """Apart from what nothing reads, such as the covariance of many outputs."""
    return may_be_compiled(program, native.LARGEST_ARRAY) or may_be_compiled(
        prune(program, [True] * len(program.out_avals))[0], native.LARGEST_ARRAY
    )


def single_kernel(function: Callable[[], Result]) -> Result:
    """Returns `function()`, by `in_one_kernel`."""
    return in_one_kernel(function)()


def widened(program: Program) -> Callable[..., list[Any]]:
    """`program` as a function. A lone kernel takes in the few operations around it, if it can.

    XLA would take a tenth of a second to compile them.
    """
    kernels = [each for each in program.jaxpr.eqns if each.primitive is kernel_p]
    if len(kernels) == 1 and not kernels[0].params["sizes"]:
        inner = kernels[0].params["program"]
        inlined = kernels[0].replace(primitive=closed_call_p, params={"call_jaxpr": inner})
        equations = [inlined if each is kernels[0] else each for each in program.jaxpr.eqns]
        whole = program.replace(jaxpr=program.jaxpr.replace(eqns=equations))
        if native.free_rows(prune(opened(whole)[0], [True] * len(whole.out_avals))[0]):
            return functools.partial(_as_kernel, *opened(whole))
    return functools.partial(evaluate, program)


def _as_kernel(program: Program, captured: list[Any], *others: Any) -> list[Any]:
    operands, sources = [*captured, *others], passed_through(program)
    computed = iter(call(program, shared(operands), wanted=[i is None for i in sources]))
    return [next(computed) if i is None else operands[i] for i in sources]


def on_the_cpu() -> AbstractContextManager:
    """Makes the CPU the default device, unless the user has set one or JAX may not use it."""
    if jax.config.values["jax_default_device"] is None:
        with suppress(RuntimeError):
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return nullcontext()


def host_kernel(
    function: Callable[[jax.Array], jax.Array], like: jax.ShapeDtypeStruct
) -> Callable[[bytes], np.ndarray | None]:
    """Compiles a function of one vector, for calls from Python on that vector's bytes.

    Machine code is called directly, which saves JAX's dispatch. Otherwise, a call under a JAX
    transform gives None.
    """
    traced = jax.jit(function)
    if fast_path_enabled():
        program = jax.make_jaxpr(traced)(like)
        if (direct := native.without_jax(program)) is not None:
            return direct
    compiled = jax.jit(lambda vector: single_kernel(lambda: traced(vector)))

    def run(buffer: bytes) -> np.ndarray | None:
        with on_the_cpu():
            result = compiled(np.frombuffer(buffer, like.dtype))
        return None if isinstance(result, jax.core.Tracer) else np.asarray(result)

    return run
