"""Stack and index pytrees of arrays. A stack has one more first axis in each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


def stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *trees)


def repeated(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), tree)


def taken(stack: Any, indices: Any) -> Any:
    return jax.tree.map(lambda column: column[indices], stack)


def first(stack: Any) -> Any:
    """As `taken(stack, 0)`, but by a fixed slice even if the length is symbolic."""
    return jax.tree.map(lambda column: lax.index_in_dim(column, 0, keepdims=False), stack)


def flattened(stacks: Any) -> Any:
    """A stack of stacks, as one."""
    return jax.tree.map(lambda column: column.reshape(-1, *column.shape[2:]), stacks)


def previous(stack: Any) -> Any:
    """For each entry, the one before. The first stands for itself."""
    return jax.tree.map(lambda column: jnp.concatenate([column[:1], column[:-1]]), stack)


def pushed_first(stack: Any, tree: Any) -> Any:
    """`tree`, then all of `stack` but its last entry."""
    return jax.tree.map(lambda old, new: jnp.concatenate([new[None], old[:-1]]), stack, tree)


def pushed_last(stack: Any, tree: Any) -> Any:
    """All of `stack` but its first entry, then `tree`."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], new[None]]), stack, tree)


def blanked(tree: PyTree, blank: Array) -> PyTree:
    """`tree` with NaN in its floating-point arrays where `blank`, which spans their first axes."""

    def blanked_leaf(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(jnp.expand_dims(blank, range(blank.ndim, jnp.ndim(leaf))), jnp.nan, leaf)

    return jax.tree.map(blanked_leaf, tree)
