"""The numbers that a fit changes, laid out as one bounded vector."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from .. import tolerances as tol
from ..linalg import safe_sqrt
from ..model import Model
from ..model.definition.signature import output_space, state_space
from ..model.leaves import hold, with_fields
from ..model.spaces.space import Bounds
from ..model.spaces.states import States

Vector = Float[np.ndarray, " size"]
Matrix = Float[np.ndarray, "size size"]
Mask = Bool[np.ndarray, " size"]

# Beyond this many numbers, a pytree counts as a network.
_LARGEST_PLAIN_PYTREE = 100
# Stands for the structure of a method's variance, when a fit is loaded without its method.
_ARRAY = np.zeros(())


def tunables(method: Any) -> dict[str, Any]:
    """The method's own variances, by name."""
    return method.tunables() if hasattr(method, "tunables") else {}


def current_values(model: Model, method: Any) -> dict[str, PyTree]:
    """All that holds floating-point numbers and could be fitted."""
    noise = {name: value for name in "QR" if not callable(value := getattr(model, name))}
    values = model.params | noise | tunables(method)
    return {name: value for name, value in values.items() if float_leaves(value)}


def float_leaves(value: PyTree) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(value) if eqx.is_inexact_array(leaf)]


def float_paths(value: PyTree) -> list[str]:
    """Where each of `float_leaves` is, such as `.layers[0].bias`. An array's own path is empty."""
    leaves = jax.tree.leaves_with_path(value)
    return [jax.tree_util.keystr(path) for path, leaf in leaves if eqx.is_inexact_array(leaf)]


def with_float_leaves(like: PyTree, leaves: Sequence[Any]) -> PyTree:
    new = iter(leaves)
    return jax.tree.map(lambda leaf: next(new) if eqx.is_inexact_array(leaf) else leaf, like)


def with_values(model: Model, method: Any, values: Mapping[str, PyTree]) -> tuple[Model, Any]:
    """The model and the method with these values, unchecked."""
    params = {name: hold(values[name]) for name in model.param_names if name in values}
    noise = {f"_{name}": hold(values[name]) for name in "QR" if name in values}
    own = tunables(method)
    if own.keys() & values.keys():
        method = method.with_tunables({name: values.get(name, own[name]) for name in own})
    return with_fields(model, _params=model._params | params, **noise), method


def nearest_bound(bounds: Bounds, x: Vector) -> tuple[Vector, Vector]:
    """The distance to it, and the direction away from it."""
    below, above = x - bounds.lower, bounds.upper - x
    return np.minimum(below, above), np.where(below <= above, 1.0, -1.0)


def off_bounds(bounds: Bounds, x: Vector) -> Vector:
    """`x`, moved inside where it lies on a bound: the unbounded scale has no place for that."""
    distance, inward = nearest_bound(bounds, x)
    room = np.minimum(bounds.upper - bounds.lower, np.where(x == 0, 1, np.abs(x)))
    return np.where(distance > 0, x, x + inward * (0.01 * room - distance))


def symmetric_from(triangle: Any, size: int) -> Any:
    low, high = np.sort(np.indices((size, size)), axis=0)
    return triangle[high * (high + 1) // 2 + low]


def _covariance(packed: Any, size: int, xp: Any) -> Any:
    """A triangle of variances and covariances, from one of variances and partial correlations."""
    (rows, columns), square = np.indices((size, size)), symmetric_from(packed, size)
    partial = xp.where(rows > columns, square, 0)
    left = xp.cumprod(xp.sqrt(1 - partial**2), axis=1)
    left = xp.concatenate([xp.ones_like(left[:, :1]), left[:, :-1]], axis=1)
    std = (np.sqrt if xp is np else safe_sqrt)(xp.diagonal(square))
    root = (partial + (rows == columns)) * left * std[:, None]
    matrix = xp.where(rows == columns, square, xp.sum(root[:, None] * root[None], axis=2))
    return matrix[np.tril_indices(size)]


def _packed_covariance(matrix: Matrix) -> Vector:
    size, std = len(matrix), np.sqrt(np.diagonal(matrix))
    std = np.where(std > 0, std, 1)
    rest, packed = matrix / np.outer(std, std), np.diag(np.diagonal(matrix))
    for column in range(size):
        spread = np.sqrt(np.abs(np.diagonal(rest) * rest[column, column]))
        if rest[column, column] > tol.SOLVE_ROUNDING(matrix):
            partial = rest[:, column] / np.where(spread > 0, spread, np.inf)
            packed[column + 1 :, column] = np.clip(partial[column + 1 :], -1, 1)
            rest = rest - np.outer(rest[column], rest[column]) / rest[column, column]
    return packed[np.tril_indices(size)]


@dataclasses.dataclass(frozen=True)
class Block:
    """One name's stretch of the vector.

    A covariance matrix is held as its variances and partial correlations. These have plain
    bounds, and every choice within them is a valid covariance.
    """

    name: str
    shapes: tuple[tuple[int, ...], ...]  # The shape of each floating-point leaf.
    is_variance: bool
    is_network: bool
    copies: int | None  # The number of series, if each has a value of its own.

    @classmethod
    def of(cls, name: str, value: PyTree, is_variance: bool, copies: int | None) -> "Block":
        shapes = tuple(leaf.shape for leaf in float_leaves(value))
        parts = jax.tree.leaves(value, is_leaf=lambda x: isinstance(x, eqx.Module))
        layered = any(isinstance(x, eqx.Module) for x in parts) and max(map(len, shapes)) > 1
        large = not eqx.is_array(value) and sum(map(math.prod, shapes)) > _LARGEST_PLAIN_PYTREE
        return cls(name, shapes, is_variance, layered or large, copies)

    def leaves(self) -> Iterator[tuple[tuple[int, ...], slice, bool]]:
        """Each leaf's shape, its place in one copy, and whether it is a covariance matrix."""
        end = 0
        for shape in self.shapes:
            is_matrix = self.is_variance and len(shape) == 2
            start, end = end, end + (math.comb(shape[0] + 1, 2) if is_matrix else math.prod(shape))
            yield shape, slice(start, end), is_matrix

    @functools.cached_property
    def width(self) -> int:
        """The number of entries in one copy."""
        return max(place.stop for _, place, _ in self.leaves())

    def entries(self, value: PyTree) -> Vector:
        """One copy's numbers in the vector's order."""
        pairs = zip(map(np.asarray, float_leaves(value)), self.leaves(), strict=True)
        parts = [x[np.tril_indices(len(x))] if leaf[2] else x.ravel() for x, leaf in pairs]
        return np.concatenate(parts).astype(np.float64)

    def value(self, entries: Any, like: PyTree) -> PyTree:
        """Undo `entries`."""
        leaves = [
            symmetric_from(entries[place], shape[0]) if is_matrix else entries[place].reshape(shape)
            for shape, place, is_matrix in self.leaves()
        ]
        return with_float_leaves(like, leaves)

    def bounds(self, model: Model) -> tuple[Vector, Vector]:
        """Those that the user gave, for one copy."""
        lower, upper = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        if (constraint := model.constraints.get(self.name)) is not None:
            sides = constraint.bounds.lower, constraint.bounds.upper
            lower, upper = (self.entries(np.broadcast_to(x, self.shapes[0])) for x in sides)
        return lower, upper

    def labels(self, like: PyTree, model: Model) -> list[str]:
        """A name for each entry of one copy."""
        names, labels = _axis_names(self.name, model), []
        for path, (shape, _, is_matrix) in zip(float_paths(like), self.leaves(), strict=True):
            axis = names if names and shape and len(names) == shape[0] and not path else None
            path = path.replace("'", "") if self.is_variance else path
            for index in np.ndindex(shape):
                if not (is_matrix and index[0] < index[1]):
                    inside = ",".join(axis[i] if axis else str(i) for i in index)
                    labels.append(f"{self.name}{path}" + (f"[{inside}]" if index else ""))
        return labels


def _axis_names(name: str, model: Model) -> tuple[str, ...] | None:
    """The names along `Q` or `R`, if the user gave any."""
    if name == "Q" and model.states is not None:
        return state_space(model).tangent_names
    if name != "R" or (model.outputs is None and model.states is None):
        return None
    if isinstance(model.outputs, States):
        return output_space(model, len(model.input_names)).tangent_names
    return model.outputs or (
        model.output_names if model.output_names == state_space(model).names else None
    )


@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The blocks of the vector, in order. It is static under `jax.jit`."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(
        cls, model: Model, method: Any, names: Sequence[str], copies: Mapping[str, int]
    ) -> "Unknowns":
        values = current_values(model, method)
        own = model.param_names
        return cls(tuple(Block.of(x, values[x], x not in own, copies.get(x)) for x in names))

    def spans(self) -> Iterator[tuple[Block, slice]]:
        end = 0
        for block in self.blocks:
            start, end = end, end + block.width * (block.copies or 1)
            yield block, slice(start, end)

    def names_of_method(self, model: Model) -> list[str]:
        """The names that stand for the method's own variances."""
        return [b.name for b in self.blocks if b.name not in (*model.param_names, "Q", "R")]

    def each(self, value: Any) -> np.ndarray:
        """`value(block)`, repeated for each of the block's entries."""
        return np.concatenate([np.full(s.stop - s.start, value(b)) for b, s in self.spans()])

    def matrices(self) -> Iterator[tuple[slice, int]]:
        """Where each covariance matrix lies in the vector, and its side."""
        for block, span in self.spans():
            if not (block.is_variance and 2 in map(len, block.shapes)):
                continue
            for (shape, place, is_matrix), start in itertools.product(
                block.leaves(), range(span.start, span.stop, block.width or 1)
            ):
                if is_matrix:
                    yield slice(start + place.start, start + place.stop), shape[0]

    def entries_of(self, values: Mapping[str, PyTree]) -> Vector:
        """These values side by side. A value of the series' own is stacked, or serves them all."""
        parts = []
        for block in self.blocks:
            leaves = [np.asarray(leaf) for leaf in float_leaves(values[block.name])]
            is_stacked = leaves[0].shape != block.shapes[0]
            for series in range(block.copies or 1):
                parts.append(block.entries([x[series, ...] if is_stacked else x for x in leaves]))
        return np.concatenate(parts)

    def pack(self, entries: Vector) -> Vector:
        """The vector, with partial correlations in place of covariances."""
        x = entries.copy()
        for place, size in self.matrices():
            x[place] = _packed_covariance(symmetric_from(entries[place], size))
        return x

    def entries(self, x: Any) -> Any:
        """Undo `pack`, on the host or in JAX."""
        xp, parts, end = np if isinstance(x, np.ndarray) else jnp, [], 0
        for place, size in sorted(self.matrices(), key=lambda each: each[0].start):
            parts, end = [*parts, x[end : place.start], _covariance(x[place], size, xp)], place.stop
        return xp.concatenate([*parts, x[end:]])

    def places(self, series: int) -> Int[np.ndarray, "series own"]:
        """Where each series finds the entries that it sees."""
        parts = [np.arange(s.start, s.stop).reshape(-1, block.width) for block, s in self.spans()]
        return np.hstack([np.broadcast_to(part, (series, part.shape[1])) for part in parts])

    def is_variance(self) -> Mask:
        """Which entries are variances, and not the correlations between them."""
        return self.each(lambda block: block.is_variance) & ~self.is_correlation()

    def is_own(self) -> Mask:
        """Which entries belong to one series of several."""
        return self.each(lambda block: (block.copies or 1) > 1)

    def of_one_series(self) -> "Unknowns":
        """The layout of those entries."""
        return Unknowns(tuple(dataclasses.replace(block, copies=None) for block in self.blocks))

    def for_series(
        self, entries: Any, like: Mapping[str, PyTree], series: Any
    ) -> dict[str, PyTree]:
        """The values that one series sees."""
        values = {}
        for block, span in self.spans():
            own = entries[span].reshape(block.copies, -1)[series] if block.copies else entries[span]
            values[block.name] = block.value(own, like.get(block.name, _ARRAY))
        return values

    def applied(self, entries: Any, model: Model, method: Any, series: Any) -> tuple[Model, Any]:
        """The model and the method of one series, with these entries."""
        values = self.for_series(entries, current_values(model, method), series)
        return with_values(model, method, values)

    def stacked(self, entries: Vector, like: Mapping[str, PyTree]) -> dict[str, PyTree]:
        """A number for each entry, arranged by name in the user's shapes."""
        values = {}
        for block, span in self.spans():
            own, rows = like.get(block.name, _ARRAY), entries[span].reshape(block.copies or 1, -1)
            copies = zip(*[float_leaves(block.value(row, own)) for row in rows], strict=True)
            leaves = [np.stack(x) if block.copies else x[0][()] for x in copies]
            values[block.name] = with_float_leaves(own, leaves)
        return values

    def slope(self, x: Vector, free: Mask) -> Matrix:
        """The Jacobian of `entries`, by a complex step."""
        slope = np.eye(len(x))
        for place, _ in self.matrices():
            for i in place.start + np.flatnonzero(free[place]):
                step = 1e-20 * (abs(x[i]) or 1)
                slope[:, i] = self.entries(x + 1j * step * (np.arange(len(x)) == i)).imag / step
        return slope

    def is_correlation(self) -> Mask:
        off = self.each(lambda block: False)
        for place, size in self.matrices():
            off[place] = np.not_equal(*np.tril_indices(size))
        return off

    def box(self, start: Vector, model: Model) -> tuple[Bounds, Mask]:
        """The bounds, and which entries are free: a variance that starts at zero is not."""
        each = [np.tile(block.bounds(model), block.copies or 1) for block in self.blocks]
        (lower, upper), off = np.concatenate(each, axis=1), self.is_correlation()
        is_variance = self.is_variance()
        free, is_first = ~is_variance | (start > 0), np.zeros_like(off)
        for place, size in self.matrices():
            rows, columns = np.tril_indices(size)
            positive = free[place][rows == columns]
            free[place], is_first[place] = positive[rows] & positive[columns], columns == 0
        # Only the first column's partial correlations share their sign with the covariances.
        # Other bounds off the diagonal act as walls.
        most = 1 - tol.NEAR_SINGULAR()
        lower = np.where(off, np.where((lower >= 0) & is_first, 0, -most), lower)
        upper = np.where(off, np.where((upper <= 0) & is_first, 0, most), upper)
        return Bounds(np.where(is_variance, np.maximum(lower, 0), lower), upper), free

    def labels(self, model: Model, method: Any, series: Sequence[Any]) -> tuple[str, ...]:
        """A name for each entry, such as `a`, `Q[hare]` or, for one series' own, `dose@3`."""
        like, labels = current_values(model, method), []
        for block in self.blocks:
            own = getattr(method, "entry_labels", lambda _: ())(block.name)
            own = own or block.labels(like.get(block.name, _ARRAY), model)
            labels += [f"{x}@{s}" for s in series for x in own] if block.copies else own
        return tuple(labels)
