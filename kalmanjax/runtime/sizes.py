"""Trace a function once for series of every length, and batches of every size.

The sizes are JAX's symbolic dimensions while it is traced. Each use then only writes its own sizes
into the few operations outside the loops, whose bodies stay the very same objects.
"""

import functools
import logging
import weakref
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal, Var

from .capacity import limit
from .fast.primitive import kernel_p
from .fast.programs import inner_jaxprs
from .kernel import fast_path_enabled, widened
from .waiting import collection_paused

# Arrays, each with the axis that has a certain size.
Axes = Sequence[tuple[Any, int]]

_log = logging.getLogger("kalmanjax")
_NAMES = ("rows", "runs")
# The jaxprs that hold no symbolic size.
_plain: weakref.WeakSet = weakref.WeakSet()


@functools.cache
def _symbols() -> dict[str, Any]:
    symbols = jax.export.symbolic_shape(",".join(_NAMES), constraints=["rows >= 2"])
    return dict(zip(_NAMES, symbols, strict=True))


@collection_paused()
def at_any_size(jitted: Any, *arguments: Any, runs: Axes = ()) -> Any:
    """`jitted(*arguments)`, under `jit`. One that needs to know these sizes is traced for each.

    The series is the one part of the arguments that can list its arrays `along_rows`.
    """
    parts = jax.tree.leaves(arguments, _is_series)
    axes = {"rows": next(filter(_is_series, parts)).along_rows(), "runs": runs}
    sizes = {name: np.shape(x[0][0])[x[0][1]] for name, x in axes.items() if x}
    is_known = all(type(size) is int for size in sizes.values())
    if not (fast_path_enabled() and is_known and sizes["rows"] > 1):
        return jitted(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    shapes = {id(leaf): list(np.shape(leaf)) for leaf in leaves}
    for name, places in axes.items():
        for leaf, axis in places:
            shapes[id(leaf)][axis] = _symbols()[name]
    types = [jax.typeof(leaf).update(shape=tuple(shapes[id(leaf)])) for leaf in leaves]
    try:
        traced, sizer = jitted.trace(*structure.unflatten(types)), _Sizer(sizes)
        program = sizer(traced.jaxpr)
        if _has_bare_loop(traced.jaxpr.jaxpr):
            raise NotImplementedError("with its sizes known, the loop may suit a kernel")
    except Exception as error:  # Any that is not due to the symbols comes again.
        _log.debug("traced for one size alone: %s", repr(error))
    else:
        # A tracer that a function closes over is a further input. A check of memory needs sizes.
        if len(program.in_avals) == len(leaves) and sizer.bytes <= limit():
            return jax.tree.unflatten(
                jax.tree.structure(traced.out_info), widened(program)(*leaves)
            )
    return jitted(*arguments)


def _has_bare_loop(jaxpr: Any) -> bool:
    """Whether a loop over the rows lies outside every kernel."""
    return any(
        jax.export.is_symbolic_dim(each.params.get("length"))
        or any(map(_has_bare_loop, inner_jaxprs(each)))
        for each in jaxpr.eqns
        if each.primitive is not kernel_p
    )


def _is_series(part: Any) -> bool:
    return hasattr(part, "along_rows")


class _Sizer:
    """Writes sizes into a program, and adds up the bytes of the arrays that have them."""

    def __init__(self, sizes: dict[str, Any]) -> None:
        self._sizes, self.bytes = sizes, 0

    def __call__(self, value: Any) -> Any:
        """`value` itself, if it has no symbolic size."""
        if jax.export.is_symbolic_dim(value):
            return int(value._evaluate(self._sizes))
        if type(value) in (tuple, list):
            items = type(value)(map(self, value))
            return value if all(a is b for a, b in zip(items, value, strict=True)) else items
        if not hasattr(value, "eqns") or value in _plain:
            return value
        inner = getattr(value, "jaxpr", value)
        sized = self._jaxpr(value) if inner is value else self(inner)
        if sized is inner:
            _plain.add(value)
            return value
        return sized if inner is value else value.replace(jaxpr=sized)

    def _jaxpr(self, jaxpr: Any) -> Any:
        variables: dict[Any, Any] = {}

        def atom(x: Any) -> Any:
            if isinstance(x, Literal) or all(type(n) is int for n in getattr(x.aval, "shape", ())):
                return x
            if x not in variables:
                aval = x.aval.update(shape=self(x.aval.shape))
                variables[x] = Var(aval) if type(x) is Var else type(x)(aval)
                self.bytes += aval.size * aval.dtype.itemsize
            return variables[x]

        def equation(old: Any) -> Any:
            params = {name: self(value) for name, value in old.params.items()}
            inputs, outputs = list(map(atom, old.invars)), list(map(atom, old.outvars))
            now, before = (
                (*inputs, *outputs, *params.values()),
                (*old.invars, *old.outvars, *old.params.values()),
            )
            if all(a is b for a, b in zip(now, before, strict=True)):
                return old
            if old.primitive.name == "dim_as_value":
                number = Literal(np.array(params["dim"], outputs[0].aval.dtype), outputs[0].aval)
                return old.replace(primitive=lax.copy_p, invars=[number], params={})
            if old.primitive.name.startswith("custom_"):
                raise NotImplementedError("its rule would be traced with the symbols")
            return old.replace(invars=inputs, outvars=outputs, params=params)

        equations = list(map(equation, jaxpr.eqns))
        ends = {name: list(map(atom, getattr(jaxpr, name))) for name in ("invars", "outvars")}
        is_same = not variables and all(a is b for a, b in zip(equations, jaxpr.eqns, strict=True))
        return jaxpr if is_same else jaxpr.replace(eqns=equations, **ends)
