"""Control flow that runs in Python on NumPy's numbers, and is traced on JAX's.

The search is written once with these. On the host it compiles nothing but the likelihood, works
in float64 and can be interrupted. Under `jit` it is one loop, which `vmap` batches.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...runtime import chosen, only_if

_Tree = TypeVar("_Tree")


def namespace(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def loop(goes_on: Callable[[_Tree], Any], step: Callable[[_Tree], _Tree], state: _Tree) -> _Tree:
    """`step`, repeated while `goes_on`."""
    if namespace(test := goes_on(state)) is jnp:
        return lax.while_loop(goes_on, step, state)
    while test:
        test = goes_on(state := step(state))
    return state


def pick(condition: Any, when_true: _Tree, when_false: _Tree) -> _Tree:
    if namespace(condition) is jnp:
        return chosen(condition, when_true, when_false)
    return when_true if condition else when_false


def when(needed: Any, compute: Callable[[], _Tree], otherwise: _Tree) -> _Tree:
    """As `pick`, without the work if no run needs it."""
    if namespace(needed) is jnp:
        return only_if(needed, compute, otherwise)
    return compute() if needed else otherwise


def each(function: Callable[[Any], Any], items: Any) -> Any:
    """The results for each entry of an array, stacked."""
    if namespace(items) is jnp:
        return lax.map(function, items)
    return jax.tree.map(lambda *results: np.stack(results), *map(function, items))


def each_needed(function: Callable[[Any], Any], needed: Any, otherwise: float) -> Any:
    """The number `function(i)` wherever `needed[i]`. A batch takes as long as its longest list."""
    xp = namespace(needed)
    places = xp.arange(len(needed))

    def take(state: tuple[Any, Any]) -> tuple[Any, Any]:
        (left, results), i = state, xp.argmax(state[0])
        return left & (places != i), xp.where(places == i, function(i), results)

    first = needed, xp.full(len(needed), otherwise, float)
    return loop(lambda state: state[0].any(), take, first)[1]
