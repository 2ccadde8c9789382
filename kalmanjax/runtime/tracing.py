"""Look inside a function by tracing it, and control which derivatives enter it."""

import contextlib
import contextvars
import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.interpreters import partial_eval
from jaxtyping import Array, Bool, PyTree

from ..linalg.derivative import of_moving

_Tree = TypeVar("_Tree")
UNSEARCHED = "kalmanjax_unsearched"
_notes: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf of `tree` belongs to a JAX transform, and so has no value yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def eager_batch_size(tree: PyTree) -> int:
    """How many runs the enclosing `vmap`s make of `tree`. Under `jit`, one."""
    sizes = {}
    for leaf in jax.tree.leaves(tree):
        while isinstance(leaf, jax.core.Tracer) and hasattr(leaf, "batch_dim"):
            mapped: Any = leaf
            if mapped.batch_dim is not None:
                sizes[id(mapped._trace)] = mapped.val.shape[mapped.batch_dim]
            leaf = mapped.val
    return 1 if not sizes or is_traced(jnp.negative(0)) else math.prod(sizes.values())


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None under a transform."""
    return None if is_traced(value) else np.asarray(value)


def depends_on(function: Callable[..., PyTree], *arguments: Array) -> list[bool]:
    """For each array in `arguments`, whether the result of `function` is computed from it."""
    jaxpr = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments).jaxpr
    used = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]
    return list(used[len(used) - len(arguments) :])


def lift(function: Callable[[], PyTree]) -> tuple[Jaxpr, list[Array], Any]:
    """Trace a closure, to a program, the arrays that it closes over and its output structure."""
    closed: ClosedJaxpr
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return closed.jaxpr, list(closed.consts), jax.tree.structure(shapes)


def without_derivatives(function: Callable[[], PyTree]) -> PyTree:
    """`function()`, which no derivative enters: unlike `stop_gradient`, it needs no rule."""
    program, operands, structure = lift(function)
    return jax.tree.unflatten(structure, evaluate(program, *jax.lax.stop_gradient(operands)))


def evaluate(program: Jaxpr, *operands: Array) -> list[Array]:
    """Run a program from `lift` on other operands."""
    return jax.core.eval_jaxpr(program, operands)


def evaluate_equation(program: Jaxpr, equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """Run one equation of `program`."""
    given = {
        v: x for v, x in zip(equation.invars, inputs, strict=True) if not isinstance(v, Literal)
    }
    alone = program.replace(
        constvars=[],
        invars=list(given),
        outvars=equation.outvars,
        eqns=[equation],
        debug_info=program.debug_info.with_unknown_names(),
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())


def unsearched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, in which nothing counts as a switch of an ODE."""
    return lambda *arguments: jax.named_scope(UNSEARCHED)(function)(*arguments)


def chosen(condition: Bool[Array, ""], when_true: Any, when_false: Any) -> Any:
    """One of two pytrees of the same shape."""

    def leaf(a: Any, b: Any) -> Any:
        return jnp.asarray(a) if a is b else jnp.where(condition, a, b)

    return jax.tree.map(leaf, when_true, when_false)


def only_if(needed: Bool[Array, ""], compute: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    """`compute()` where it is needed. Unlike with `cond`, a whole batch can skip it."""
    return lax.cond(
        eqxi.unvmap_any(needed), lambda: chosen(needed, compute(), otherwise), lambda: otherwise
    )


@contextlib.contextmanager
def noted_warnings() -> Iterator[list[str]]:
    """The messages that `warn` gives within this block."""
    token = _notes.set(messages := [])
    try:
        yield messages
    finally:
        _notes.reset(token)


def warn(message: str) -> None:
    """Warn at the user's own line, however many transforms lie between."""
    if (notes := _notes.get()) is not None:
        notes.append(message)
    ours, level = ("kalmanjax", "jax", "equinox", "contextlib"), 1
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ours:
            break
        level += 1
    warnings.warn(message, stacklevel=level)


def flat_where_failed(is_ok: Callable[[_Tree], Array], *functions: Callable[[], _Tree]) -> _Tree:
    """Return a function's result, with derivative zero wherever that is not ok.

    The first of `functions` serves for the value alone, and the last, its equal, for derivatives.
    Masking the result is not enough: in reverse mode zero times NaN is NaN. So the mask goes on
    the tangents of everything that they close over.
    """
    program, operands, structure = lift(lambda: [function() for function in functions])

    def results(*operands: Array) -> list[_Tree]:
        return jax.tree.unflatten(structure, evaluate(program, *operands))

    @jax.custom_jvp
    def guarded(*operands: Array) -> _Tree:
        return results(*operands)[0]

    def derivative(operands: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[_Tree, _Tree]:
        moved, at, (moving,) = of_moving(lambda *x: results(*x)[-1], operands, tangents)
        value, linear = jax.linearize(moved, *at)

        def masked(tangent: Any) -> Any:
            return tangent if tangent.dtype == jax.float0 else jnp.where(is_ok(value), tangent, 0)

        return value, jax.tree.map(masked, linear(jax.tree.map(masked, moving)))

    guarded.defjvp(derivative, symbolic_zeros=True)
    return guarded(*operands)
