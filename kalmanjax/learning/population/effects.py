"""Which parameters vary between subjects, by how much, and each subject's model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model import Data, Model
from ...model.distributions.gaussian import checked_covariance
from ...model.labels import in_order_of
from ...model.leaves import as_choice, as_count, as_float, unknown_name, with_fields
from ...model.spaces.space import Bounds
from ..choosing import checked_names
from ..unknowns import tunables, with_values

Random = Mapping[Any, Any]
APPROXIMATIONS = ("foce", "laplace", "quadrature")
MOST_EFFECTS, MOST_NODES, MOST_GRID_POINTS = 64, 100, 20_000

# The names of parameters whose effects may be correlated, each with its shape.
Group = tuple[tuple[str, tuple[int, ...]], ...]


class Mixed(eqx.Module):
    """A filter with random effects. To a fit, their variances are the method's own.

    Attributes:
        method: The filter, or None in a fit that was loaded without it.
        variances: For each group, a covariance matrix, or variances in its one parameter's shape.
    """

    method: Any
    variances: tuple[Array, ...]
    groups: tuple[Group, ...] = eqx.field(static=True)
    are_matrices: tuple[bool, ...] = eqx.field(static=True)
    approximation: str = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        method: Any,
        random: Any,
        correlated: Any = False,
        approximation: Any = "foce",
        nodes: Any = 9,
    ) -> Self:
        """Check the arguments that describe random effects."""
        if not isinstance(random, Mapping) or not random:
            raise TypeError(
                f'random must be a dict of variances by name, such as {{"cl": 0.1}}, got {random!r}'
            )
        if not isinstance(correlated, bool):
            raise TypeError(
                f"correlated must be True or False, but got {correlated!r}. To correlate only "
                'some, give random a key such as ("cl", "v") with their covariance matrix'
            )
        if getattr(method, "is_random", False):
            raise TypeError(
                f"{type(method).__name__} samples, so its likelihood is too rough for random "
                "effects: use a Gaussian filter, such as kj.EKF() or kj.UKF()"
            )
        groups = tuple(_group(key, model) for key in random)
        names = [name for group in groups for name, _ in group]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"random names {twice[0]!r} twice")
        pairs = [_variances(*each) for each in zip(groups, random.values(), strict=True)]
        nodes = as_count(nodes, "nodes")
        approximation = as_choice(approximation, "approximation", APPROXIMATIONS)
        variances, are_matrices = zip(*pairs, strict=True)
        made = cls(method, variances, groups, are_matrices, approximation, nodes)
        made._check_size()
        if not correlated or made.size == 1:
            return made
        return cls(method, (made.between,), (sum(groups, ()),), (True,), approximation, nodes)

    def _check_size(self) -> None:
        size, nodes = self.size, self.nodes
        if size > MOST_EFFECTS:
            raise ValueError(f"random has {size} effects, but may have at most {MOST_EFFECTS}")
        if self.approximation == "quadrature" and (
            nodes > MOST_NODES or nodes**size > MOST_GRID_POINTS
        ):
            raise ValueError(
                f"quadrature with nodes={nodes} for {size} effect{'s' * (size > 1)} needs a grid "
                f"of {nodes**size:,} points for each subject, but takes at most {MOST_NODES} nodes "
                f'and {MOST_GRID_POINTS:,} points: lower nodes, or use approximation="laplace"'
            )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: shape for group in self.groups for name, shape in group}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def names(self) -> list[str]:
        """One for each effect."""
        return [label for group in self.groups for label in _labels(group)]

    @property
    def between(self) -> Float[Array, "k k"]:
        return self.covariance(dict(zip(self.blocks, self.variances, strict=True)))

    def covariance(self, values: Mapping[str, Any], xp: Any = jnp) -> Float[Array, "k k"]:
        """That of all the effects, from the value of each of `blocks`."""
        whole, start = xp.zeros((self.size, self.size)), 0
        for name, is_matrix in zip(self.blocks, self.are_matrices, strict=True):
            block = values[name] if is_matrix else xp.diag(xp.ravel(values[name]))
            whole, start = (
                whole + xp.pad(block, (start, self.size - start - len(block))),
                start + len(block),
            )
        return whole

    # What `Unknowns` asks of a method.

    @property
    def tracked(self) -> tuple[str, ...]:
        return getattr(self.method, "tracked", ())

    @property
    def blocks(self) -> list[str]:
        """The name of each group's variances among a fit's values."""
        return [
            f"{'cov' if is_matrix else 'var'}({','.join(name for name, _ in group)})"
            for group, is_matrix in zip(self.groups, self.are_matrices, strict=True)
        ]

    def tunables(self) -> dict[str, Array]:
        return tunables(self.method) | dict(zip(self.blocks, self.variances, strict=True))

    def with_tunables(self, values: Mapping[str, Any]) -> Self:
        own = {name: values[name] for name in tunables(self.method)}
        method = self.method.with_tunables(own) if own else self.method
        return with_fields(self, method=method, variances=tuple(values[x] for x in self.blocks))

    def pairs(self, block: str) -> list[tuple[str, str]]:
        """The two effects that each entry of one of `blocks` relates. Another name has none."""
        if block not in self.blocks:
            return []
        place = self.blocks.index(block)
        names = _labels(self.groups[place])
        if not self.are_matrices[place]:
            return [(name, name) for name in names]
        return [(names[j], names[i]) for i, j in zip(*np.tril_indices(len(names)), strict=True)]

    def entry_labels(self, block: str) -> list[str]:
        return [f"var({a})" if a == b else f"cov({a},{b})" for a, b in self.pairs(block)]

    def held_labels(self, held: Any) -> set[str]:
        """The entries that `held` names. A covariance is held if both of its variances are."""
        held = [held] if isinstance(held, str) else held
        if not hasattr(held, "__iter__"):
            raise TypeError(f"held must be a list of names from random, but got {held!r}")
        names = [x for key in held for x in (key if isinstance(key, tuple) else (key,))]
        for name in (name for name in names if name not in self.shapes):
            raise unknown_name(name, self.shapes, "held")
        effects = set(_labels(tuple((name, self.shapes[name]) for name in names)))
        pairs = (zip(self.entry_labels(x), self.pairs(x), strict=True) for x in self.blocks)
        return {label for each in pairs for label, pair in each if effects.issuperset(pair)}

    # Between parameters and their unbounded scale, on the host for NumPy's numbers.

    def bounds(self, model: Model, xp: Any = jnp) -> Bounds:
        def side(which: str, default: float) -> Any:
            given = {name: getattr(x.bounds, which) for name, x in model.constraints.items()}
            each = (xp.broadcast_to(given.get(x, default), s) for x, s in self.shapes.items())
            return xp.concatenate([xp.asarray(part, float).ravel() for part in each])

        return Bounds(side("lower", -np.inf), side("upper", np.inf))

    def typical(self, model: Model, xp: Any = jnp) -> Float[Array, " k"]:
        values = [xp.asarray(model._params[name], float).ravel() for name in self.shapes]
        return self.bounds(model, xp).unconstrain(xp.concatenate(values))

    def arranged(self, flat: Any) -> dict[str, Any]:
        """Numbers for the effects, along the last axis, by name in the parameters' shapes."""
        ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
        return {
            name: flat[..., start:end].reshape(flat.shape[:-1] + shape)[()]
            for (name, shape), start, end in zip(self.shapes.items(), ends, ends[1:], strict=False)
        }

    def model_at(self, model: Model, place: Float[Array, " k"]) -> Model:
        """The model of a subject whose parameters lie at `place`, on their unbounded scale."""
        bounds = self.bounds(model, np if isinstance(place, np.ndarray) else jnp)
        return with_values(model, None, self.arranged(bounds.constrain(place)))[0]

    def check_series(self, series: Sequence[Data], per_series: Sequence[str] = ()) -> None:
        for name in self.shapes:
            if any(name in one._params for one in series):
                raise ValueError(
                    f"random names {name!r}, but the data's own params give it a known value"
                )
            if name in per_series:
                raise ValueError(f"{name!r} is both in random and in per_series: choose one")


def _labels(group: Group) -> list[str]:
    return [
        name + (f"[{','.join(map(str, index))}]" if index else "")
        for name, shape in group
        for index in np.ndindex(shape)
    ]


def _group(key: Any, model: Model) -> Group:
    names = key if isinstance(key, tuple) else (key,)
    for name in names:
        if name in ("Q", "R"):
            raise ValueError(
                f"random names {name!r}, but takes parameters alone: write {name} as a function "
                "that reads a parameter, and name that"
            )
    checked_names(names, "random", model, None)
    if not names or not all(eqx.is_array(model._params[name]) for name in names):
        raise TypeError(f"random names {key!r}, but takes only numbers and arrays of them")
    return tuple((name, model._params[name].shape) for name in names)


def _variances(group: Group, value: Any) -> tuple[Array, bool]:
    """A group's variances as they are held, and whether they are a matrix."""
    names, size = [name for name, _ in group], len(_labels(group))
    called = f"random[{names[0] if len(names) == 1 else tuple(names)!r}]"
    array = as_float(in_order_of(value, called, *[_labels(group)] * 2), called)
    if array.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{called} has shape {array.shape}: expected a variance, {size} of them, or a "
            f"covariance matrix of shape {(size, size)}"
        )
    array: Any = checked_covariance(array, called)
    if size == 1:
        return array.reshape(()), False
    if array.ndim == 2:
        return array, True
    array = jnp.broadcast_to(array, size)
    return (jnp.diag(array), True) if len(names) > 1 else (array, False)


def refuse_without_random(correlated: Any, held: Any, approximation: Any) -> None:
    given = {"correlated": correlated, "held": held, "approximation": approximation != "foce"}
    for name in (name for name, value in given.items() if value):
        raise TypeError(
            f"{name}= is about random effects, but random= names none. To keep a value fixed, "
            "leave it out of free="
        )
