"""Spaces side by side: a whole state, or a whole row of outputs, as one vector."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...linalg import Factor, Spread, dense, matmul, safe_sqrt, variances
from ...runtime import is_traced
from ..leaves import check_level, unknown_name
from .groups import SO3, Group
from .space import Line, Space, slope_of

Shape = tuple[int, ...]


class Block(NamedTuple):
    """A stretch of the vector, with the shapes of its point and of its tangent."""

    space: Space
    shape: Shape
    tangent: Shape

    @staticmethod
    def line(size: int, space: Line | None = None) -> "Block":
        return Block(Line() if space is None else space, (size,), (size,))

    def curved(self, method: Callable, x: Array, other: Array, shape: Shape) -> Array:
        """The space's `plus` or `minus` on flat vectors, along any leading axes."""

        def flat(x: Array, other: Array) -> Array:
            return jnp.ravel(jnp.asarray(method(x.reshape(self.shape), other.reshape(shape))))

        return jnp.vectorize(flat, signature="(a),(b)->(c)")(x, other)


@dataclasses.dataclass(frozen=True)
class Product:
    """A point has `size` entries, and a tangent `dim`. Methods take any leading axes.

    A `Line` is held by its coordinate, and any other space, called curved, by its own point.
    """

    blocks: tuple[Block, ...]
    names: tuple[str, ...]  # One for each entry of a point.
    tangent_names: tuple[str, ...]  # One for each entry of a tangent.
    keys: tuple[str, ...] | None = None  # One for each block, if the user gave them.

    @staticmethod
    def of_lines(names: tuple[str, ...], spaces: Mapping[str, Line] | None = None) -> "Product":
        """Plain numbers, but for those in `spaces`."""
        runs = itertools.groupby(names, (spaces or {}).get)
        return Product(tuple(Block.line(len(list(run)), one) for one, run in runs), names, names)

    def __add__(self, other: "Product") -> "Product":
        keys = self.keys and self.keys + (other.keys or other.names)
        names = self.names + other.names, self.tangent_names + other.tangent_names
        return Product(self.blocks + other.blocks, *names, keys)

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def dim(self) -> int:
        return len(self.tangent_names)

    @property
    def is_flat(self) -> bool:
        """Whether `plus` is a sum."""
        return all(isinstance(block.space, Line) for block in self.blocks)

    @property
    def is_scaled(self) -> bool:
        """Whether a coordinate differs from the user's units."""
        return self._overrides("constrain")

    @property
    def wraps(self) -> bool:
        """Whether several coordinates mean one point."""
        return self._overrides("wrap")

    def _overrides(self, name: str) -> bool:
        plain = getattr(Line, name)
        return any(getattr(type(block.space), name, plain) is not plain for block in self.blocks)

    def spans(self) -> Iterator[tuple[Block, slice, slice]]:
        """Each block, with its place in a point and in a tangent."""
        point = tangent = slice(0, 0)
        for block in self.blocks:
            point = slice(point.stop, point.stop + math.prod(block.shape))
            tangent = slice(tangent.stop, tangent.stop + math.prod(block.tangent))
            yield block, point, tangent

    def _joined(self, part: Callable[[Block, slice, slice], Array]) -> Array:
        return jnp.concatenate([part(*span) for span in self.spans()], axis=-1)

    def _on_lines(self, function: Callable[..., Array], x: Array, *others: Array) -> Array:
        """`function(space, ...)` of the entries of each line. Curved blocks keep those of `x`."""
        return self._joined(
            lambda block, at, _: (
                function(block.space, *(y[..., at] for y in (x, *others)))
                if isinstance(block.space, Line)
                else x[..., at]
            )
        )

    def plus(self, x: Array, delta: Array) -> Array:
        def part(block: Block, at: slice, along: slice) -> Array:
            if isinstance(block.space, Line):
                return x[..., at] + delta[..., along]
            return block.curved(block.space.plus, x[..., at], delta[..., along], block.tangent)

        return x + delta if self.is_flat else self._joined(part)

    def minus(self, x: Array, origin: Array) -> Array:
        def part(block: Block, at: slice, _: slice) -> Array:
            if isinstance(block.space, Line):
                return block.space.wrap(x[..., at] - origin[..., at])
            return block.curved(block.space.minus, x[..., at], origin[..., at], block.shape)

        return x - origin if self.is_flat and not self.wraps else self._joined(part)

    def coordinates(self, x: Array, origin: Array | None = None) -> Array:
        """`x` in the tangent's layout: lines as they are, curved blocks as steps from `origin`."""

        def part(block: Block, at: slice, along: slice) -> Array:
            if isinstance(block.space, Line):
                return x[..., at]
            if origin is None:
                return jnp.zeros_like(x, shape=(*x.shape[:-1], along.stop - along.start))
            return block.curved(block.space.minus, x[..., at], origin[..., at], block.shape)

        return x if self.is_flat else self._joined(part)

    def nearest(self, x: Array, origin: Array) -> Array:
        """The same point as `x`, with no seam between it and `origin`."""
        if not self.wraps:
            return x
        return self._on_lines(lambda line, x, o: x + (line.wrap(x - o) - (x - o)), x, origin)

    def unwrapped(self, offsets: Float[Array, "size n"], average: Callable) -> Array:
        """Differences of flat points from any one place, with no seam through their cloud."""

        def part(line: Line, offsets: Array) -> Array:
            middle = line.middle(lax.stop_gradient(offsets), average)[None]
            return middle + line.wrap(offsets - middle)

        return self._on_lines(part, offsets) if self.wraps else offsets

    def whole(self, known: Any, *, in_tangent: bool = True) -> Array:
        """Of the `known` entries of a point, the usable ones: a curved block needs them all."""

        def part(block: Block, at: slice, along: slice) -> Array:
            if isinstance(block.space, Line):
                return known[..., at]
            span = along if in_tangent else at
            return known[..., at].all(-1, keepdims=True).repeat(span.stop - span.start, -1)

        return known if self.is_flat else self._joined(part)

    # Between the tangent at `x` and the entries of a point, to first order.

    def velocity(self, x: Float[Array, " size"], rate: Float[Array, " dim"]) -> Array:
        """How fast the entries of `x` change, at this rate in the tangent."""
        if self.is_flat:
            return rate
        return jax.jvp(lambda delta: self.plus(x, delta), (jnp.zeros_like(rate),), (rate,))[1]

    def embedded(self, x: Float[Array, " size"], cov: Any) -> Any:
        """A `Covariance` in the tangent, as that of the entries."""
        return cov if self.is_flat else cov.factor().map(self.basis(x))

    def basis(self, x: Float[Array, " size"]) -> Float[Array, "size dim"]:
        return jax.jacfwd(lambda delta: self.plus(x, delta))(jnp.zeros(self.dim, x.dtype))

    def along(self, jacobian: Float[Array, "m size"], x: Array) -> Float[Array, "m dim"]:
        """A Jacobian by the entries of `x`, as one by a step from it."""
        return jacobian if self.is_flat else matmul(jacobian, self.basis(x))

    def projected(self, x: Array, changes: Float[Array, "size k"]) -> Float[Array, "dim k"]:
        """Small changes of the entries of `x`, as steps from it."""
        return changes if self.is_flat else matmul(jax.jacfwd(self.minus)(x, x), changes)

    def moved(self, x: Array, delta: Array, cov: Factor) -> tuple[Array, Factor]:
        """`plus(x, delta)`, and the covariance of `delta` carried to the tangent there."""
        end = self.plus(x, delta)
        if self.is_flat:
            return end, cov
        return end, cov.map(self.projected(end, jax.jacfwd(self.plus, 1)(x, delta)))

    def retracted(self, x: Array, origin: Array) -> Array:
        """`x`, which a solver has let drift, put back on the space by a step from `origin`."""

        def part(block: Block, at: slice, _: slice) -> Array:
            space, own = block.space, x[at]
            if isinstance(space, Line | Group):
                return own if isinstance(space, Line) else space._normalised(own)
            step = block.curved(space.minus, own, origin[at], block.shape)
            again = block.curved(space.plus, origin[at], step, block.tangent)
            # Some spaces' `minus` holds only nearby.
            miss = jnp.abs(block.curved(space.minus, again, own, block.shape))
            return jnp.where(jnp.all(miss <= tol.RETRACTION * jnp.max(jnp.abs(step))), again, own)

        return x if self.is_flat else self._joined(part)

    def smallest_parts(self) -> np.ndarray:
        """Which entries of a point go together, a row for each part: a curved block is one."""
        parts = np.eye(self.size, dtype=bool)
        for block, at, _ in self.spans():
            parts[at, at] |= not isinstance(block.space, Line)
        return np.unique(parts, axis=0)

    def quaternions(self) -> list[tuple[str, slice, slice]]:
        """Each rotation in space: its block's name, and its place in a point and in a tangent."""
        return [
            (key, slice(at.stop - 4, at.stop), slice(along.stop - 3, along.stop))
            for key, (block, at, along) in zip(self.keys or (), self.spans(), strict=False)
            if isinstance(block.space, Group) and block.space.quaternion is not None
        ]

    def lines(self) -> list[Line]:
        """The space of each entry of the tangent, a plain one in a curved block."""
        spaces = (x.space if isinstance(x.space, Line) else Line() for x in self.blocks)
        sizes = (math.prod(block.tangent) for block in self.blocks)
        return [line for line, size in zip(spaces, sizes, strict=True) for _ in range(size)]

    def tangent_entries(self) -> np.ndarray:
        """For each entry of the tangent, that of a point which stands for it in a table.

        A rotation's are its x, y and z. Those of a user's space are its first.
        """
        places = [np.arange(at.start, at.stop) for _, at, _ in self.spans()]
        scalars = [at.start for _, at, _ in self.quaternions()]
        pairs = zip(places, self.spans(), strict=True)
        return np.concatenate(
            [np.setdiff1d(x, scalars)[: s.stop - s.start] for x, (*_, s) in pairs]
        )

    # Between coordinates and the user's units.

    def constrain(self, z: Array) -> Array:
        return self._on_lines(lambda line, z: line.constrain(z), z) if self.is_scaled else z

    def unconstrain(self, x: Array) -> Array:
        return self._on_lines(lambda line, x: line.unconstrain(x), x) if self.is_scaled else x

    def slope(self, z: Array) -> Array:
        """The user's units in one of each coordinate, in the tangent's layout."""
        slope = self.coordinates(slope_of(self.constrain, z))
        return jnp.where(self.coordinates(jnp.ones_like(z)) > 0, slope, 1)

    def ends(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """The least and the greatest value of each entry, in the user's units."""
        far = jnp.full(self.size, jnp.inf)
        return self.constrain(-far), self.constrain(far)

    def reported(self, z: Array, std: Array) -> Array:
        """A standard deviation as results give it: in the user's units, unless blocks are named."""
        if not self.is_scaled or self.keys is not None:
            return std
        return of_spread(lambda std: std * self.slope(z), std)

    def _entry_std(self, z: Array, cov: Spread) -> Array:
        """The standard deviation of each entry of `z`. For a curved block, to first order."""
        if self.is_flat:
            return safe_sqrt(variances(cov))
        return _propagated_std(self.basis, z, dense(cov))

    def angle_stds(self, x: Array, cov: Spread) -> list[Float[Array, "*rows 3"]]:
        """For each of `quaternions`, the spread of its Euler angles, to first order."""

        def slopes(q: Array) -> Array:
            return jax.jacfwd(lambda delta: SO3.to_euler(SO3.plus(q, delta)))(jnp.zeros_like(q[1:]))

        return [
            _propagated_std(slopes, x[..., at], dense(cov)[..., along, along])
            for _, at, along in self.quaternions()
        ]

    def entry_cov(self, x: Float[Array, " size"], cov: Float[Array, "dim dim"]) -> Array:
        """The covariance of the entries of `x` in the user's units, to first order."""
        z = self.unconstrain(x)
        return _propagated(slope_of(self.constrain, z)[:, None] * self.basis(z), cov)

    def natural_std(self, x: Array, cov: Spread) -> Array:
        """The standard deviation of each entry of `x` in the user's units, to first order."""
        std = self._entry_std(z := self.unconstrain(x), cov)
        return of_spread(lambda x: x * slope_of(self.constrain, z), std) if self.is_scaled else std

    def interval(self, x: Array, cov: Spread, level: float) -> tuple[Array, Array]:
        """The central interval of each entry of `x`, in the user's units."""
        z = self.unconstrain(x)
        return gaussian_interval(z, self._entry_std(z, cov), level, self.constrain)

    def picked(self, names: Iterable[str], where: str) -> np.ndarray:
        """Which entries have these names, or lie in blocks that have."""
        picked = np.zeros(self.size, bool)
        places = {name: i for i, name in enumerate(self.names)}
        places |= {key: span[1] for key, span in zip(self.keys or (), self.spans(), strict=False)}
        for name in names:
            if name not in places:
                raise unknown_name(name, places, where)
            picked[places[name]] = True
        return picked


def _propagated(jacobian: Float[Array, "m n"], cov: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`J P J^T`, in which an infinite variance reaches only what depends on it."""
    is_infinite = jnp.isinf(jnp.diagonal(cov))
    finite = matmul(matmul(jacobian, jnp.where(jnp.isinf(cov), 0, cov)), jacobian.T)
    return finite + jnp.diag(jnp.where(jnp.any((jacobian != 0) & is_infinite[None], 1), jnp.inf, 0))


def _propagated_std(jacobian_at: Callable[[Array], Array], x: Array, cov: Array) -> Array:
    def variance(x: Array, cov: Array) -> Array:
        return jnp.diagonal(_propagated(jacobian_at(x), cov))

    return safe_sqrt(jnp.abs(jnp.vectorize(variance, signature="(a),(b,b)->(c)")(x, cov)))


def gaussian_interval(z: Array, std: Array, level: float, constrain: Callable) -> tuple[Any, Any]:
    """The central interval of a Gaussian coordinate, in the user's units."""
    check_level(level)
    k = ndtri(jnp.asarray((1 + level) / 2, z.dtype))
    lower = of_spread(lambda std: constrain(z - k * std), std)
    return lower, of_spread(lambda std: constrain(z + k * std), std)


def of_spread(function: Callable[[Array], Array], spread: Array) -> Array:
    """An entrywise function, whose infinite entries would else put NaN into every gradient."""
    if not is_traced(spread):
        return function(spread)
    is_infinite = jnp.isinf(spread)
    finite = function(jnp.where(is_infinite, 0, spread))
    return jnp.where(is_infinite, jax.lax.stop_gradient(function(spread)), finite)
