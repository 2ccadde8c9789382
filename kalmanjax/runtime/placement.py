"""Keep work that is too narrow for a GPU on the CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from .chunks import workload
from .fast.programs import equations
from .kernel import fast_path_enabled, on_the_cpu
from .tracing import is_traced

# The mean entries of an operation from which a GPU gains: a batch of some hundreds of filters.
_WIDE = 4096
# These may exist for one kind of device alone.
_DEVICE_CODE = ("ffi_call", "pallas_call")


def placed(jitted: Any, *arguments: Any) -> Callable[[], Any]:
    """The call `jitted(*arguments)`, on the CPU if it is narrow and the user chose no device."""
    call = functools.partial(jitted, *arguments)
    if jax.default_backend() == "cpu" or not fast_path_enabled():
        return call
    leaves = jax.tree.leaves(arguments)
    if is_traced(leaves) or any(getattr(leaf, "committed", False) for leaf in leaves):
        return call

    def where_it_is_quickest() -> Any:
        with on_the_cpu():
            if _is_narrow(jitted.trace(*arguments).jaxpr):
                return call()
        return call()

    return where_it_is_quickest


@functools.lru_cache(maxsize=256)
def _is_narrow(program: Any) -> bool:
    operations, entries = workload(program.jaxpr)
    is_portable = not any(each.primitive.name in _DEVICE_CODE for each, _ in equations(program))
    return is_portable and entries <= _WIDE * operations
