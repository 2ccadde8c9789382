"""States and outputs in named blocks, and the way between those and one vector."""

import functools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ... import tolerances as tol
from ...linalg import all_finite, value_and_jacobian
from ..leaves import Static, as_count, unknown_name
from .groups import Group
from .product import Block, Product, Shape
from .space import Line, Positive, Space


class States(Mapping[str, Any]):
    """Named blocks, in order: `kj.States(position=3, heading=kj.Angle(), mass=kj.Positive())`.

    The model's functions then get `x` as a dict of blocks, and its dynamics return one.

    Args:
        **blocks: For each name, the length of a vector, `()` for a scalar, or a `Space`, whose
            shape is that of its entry in the prior's mean.
    """

    def __init__(self, /, **blocks: int | tuple[int, ...] | Space) -> None:
        if not blocks:
            raise ValueError("kj.States needs at least one block, such as position=3")
        self._blocks = {name: _checked_block(name, block) for name, block in blocks.items()}
        self._identity = tuple((name, Static(block)) for name, block in self._blocks.items())

    def __getitem__(self, name: str) -> Any:
        return self._blocks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, States) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        return f"States({', '.join(f'{name}={block!r}' for name, block in self.items())})"


def _checked_block(name: str, block: Any) -> Any:
    if isinstance(block, Space) or (isinstance(block, tuple) and not block):
        return block
    hint = f": call it, as in {block.__name__}()" if isinstance(block, type) else ""
    if isinstance(block, numbers.Integral):
        return as_count(block, f"the length of the block {name!r}")
    raise TypeError(
        f"the block {name!r} must be a length, () for a scalar, or a space such as "
        f"kj.Positive(), but got {block!r}{hint}"
    )


def by_block(keys: Iterable[str], value: Any, what: str) -> list[Any]:
    """The entries of the dict `value`, which must have exactly these keys, in their order."""
    keys = list(keys)
    if not isinstance(value, Mapping):
        kind = "an array" if hasattr(value, "shape") else type(value).__name__
        raise TypeError(f"{what} must be a dict with the blocks {keys}, not {kind}")
    for key in value.keys() - set(keys):
        raise unknown_name(key, keys, what)
    if missing := [key for key in keys if key not in value]:
        raise ValueError(f"{what} lacks the blocks {missing}")
    return [value[key] for key in keys]


def product_of(states: States, example: Any, what: str) -> Product:
    """The layout of `states`. The dict `example` gives the shapes that they leave open."""
    blocks, names, tangent_names = [], [], []
    for (key, given), value in zip(states.items(), by_block(states, example, what), strict=True):
        if not isinstance(given, Space):
            block = Block(Line(), (), ()) if given == () else Block.line(given)
        elif isinstance(given, Line):
            block = Block(given, value.shape, value.shape)
        elif isinstance(given, Group) and value.shape != (given.size,):
            raise ValueError(
                f"{key!r} is kj.{type(given).__name__}(), which is {given.layout}, but {what} has "
                f"shape {value.shape} for it: expected ({given.size},)"
            )
        else:
            point = jax.ShapeDtypeStruct(value.shape, jnp.result_type(float))
            block = Block(given, value.shape, _tangent_shape(Static(given), point, key))
        blocks.append(block)
        for listed, shape in ((names, block.shape), (tangent_names, block.tangent)):
            listed += [f"{key}{list(index) or ''}".replace(" ", "") for index in np.ndindex(shape)]
    return Product(tuple(blocks), tuple(names), tuple(tangent_names), tuple(states))


@functools.lru_cache(maxsize=64)
def _tangent_shape(held: Static, point: jax.ShapeDtypeStruct, key: str) -> Shape:
    space = held.value
    step = jax.eval_shape(lambda x: jnp.asarray(space.minus(x, x)), point)
    moved = jax.eval_shape(lambda x, delta: jnp.asarray(space.plus(x, delta)), point, step)
    if moved.shape != point.shape:
        raise ValueError(
            f"the block {key!r} has shape {point.shape}, but {type(space).__name__}.plus "
            f"returns shape {moved.shape}"
        )
    return step.shape


def unpacked(space: Product, x: Any) -> Any:
    """A flat point as the user's functions take it."""
    if space.keys is None:
        return x
    pairs = zip(space.keys, space.spans(), strict=True)
    return {key: x[at].reshape(block.shape) for key, (block, at, _) in pairs}


def packed(space: Product, value: Any, what: str, *, tangent: bool = False) -> Array:
    """A dict of points, or of tangents, as one vector. A number fills a block of plain entries."""
    assert space.keys is not None
    parts = []
    for key, block, part in zip(
        space.keys, space.blocks, by_block(space.keys, value, what), strict=True
    ):
        part, shape = jnp.asarray(part, float), block.tangent if tangent else block.shape
        fills = part.ndim == 0 and (tangent or isinstance(block.space, Line))
        if not (fills or part.shape == shape or part.size == 1 == math.prod(shape)):
            rate = ", its rate in the tangent" * (tangent and block.shape != shape)
            raise ValueError(f"{what} has shape {part.shape} for {key!r}: expected {shape}{rate}")
        parts.append(jnp.broadcast_to(jnp.ravel(part), (math.prod(shape),)))
    return jnp.concatenate(parts)


def check_point(space: Product, mean: Any) -> None:
    """Refuse a prior's mean, in the user's units, that lies off its space."""
    for i, (block, at, _) in enumerate(space.spans()):
        x = np.ravel(mean)[at] if space.keys is None else np.ravel(mean[space.keys[i]])
        if isinstance(block.space, Positive) and np.any(x <= 0):
            raise ValueError(
                f"{', '.join(space.names[at])} is kj.Positive() or in log_states, so the prior's "
                f"mean must be positive there, in natural units, but got {x}"
            )
        if space.keys and isinstance(block.space, Group) and block.space.quaternion is not None:
            check_unit(x[None, block.space.quaternion], f"the prior's mean of {space.keys[i]!r}")
        with jax.ensure_compile_time_eval():
            if not (isinstance(block.space, Line | Group) or _is_sound(Static(block), x)):
                raise ValueError(
                    f"{type(block.space).__name__} fails at the prior's mean, {x}: the point must "
                    "lie on the space, minus must undo plus, and both need finite derivatives at "
                    "a step of zero, which a plain norm lacks"
                )


def check_unit(quaternions: np.ndarray, what: str) -> None:
    """Refuse rows that are too far from unit length to be rounded quaternions. NaN passes."""
    is_off = np.abs(np.linalg.norm(quaternions, axis=1) - 1) > tol.UNIT_LENGTH
    for row in np.flatnonzero(is_off)[:1]:
        where = f" at row {row}" * (len(quaternions) > 1)
        raise ValueError(
            f"{what} must hold a quaternion (w, x, y, z) of length 1, but has "
            f"{quaternions[row]}{where}. kj.SO3.from_euler and kj.SO3.exp make one from angles."
        )


@jax.jit
def _is_sound(held: Static, x: Array) -> Bool[Array, ""]:
    (space, shape, tangent), size = held.value, math.prod(held.value.tangent)

    def round_trip(delta: Array) -> Array:
        point = x.reshape(shape)
        return jnp.ravel(space.minus(space.plus(point, delta.reshape(tangent)), point))

    step, jacobian = value_and_jacobian(round_trip, jnp.zeros(size))
    return all_finite(step) & jnp.all(jnp.abs(jacobian - jnp.eye(size)) < tol.RETRACTION)
