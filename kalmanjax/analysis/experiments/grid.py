"""A grid of numeric settings, as changes to the leaves of a model and a method."""

import inspect
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...core import Estimator
from ...model import Gaussian, Model
from ...model.leaves import as_float, unknown_name

Grid = dict[str, list[Any]]
Pair = tuple[Model, Estimator]


class Variants(NamedTuple):
    """A model and a method at each point of the grid that makes a difference to them."""

    first: Pair  # The pair at the first point.
    # The values of each leaf that varies, by its place, stacked over the variants.
    changes: dict[int, np.ndarray]
    of_point: np.ndarray  # The variant at each point of the whole grid.

    @property
    def size(self) -> int:
        return int(self.of_point.max()) + 1


def with_leaves(pair: Pair, changes: Mapping[int, Any]) -> Pair:
    leaves, structure = jax.tree.flatten(pair)
    return jax.tree.unflatten(structure, [changes.get(i, leaf) for i, leaf in enumerate(leaves)])


def checked_grid(grid: Any, pairs: list[Pair]) -> Grid:
    """The values by name, with those under "params" brought to the top."""
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict such as {{'Q': [0.1, 1.0]}}, but got {grid!r}")
    flat = {}
    for name, values in grid.items():
        flat |= values if name == "params" and isinstance(values, Mapping) else {name: values}
    known = {name: None for pair in pairs for name in (*_of_model(pair[0]), *_of_method(pair[1]))}
    for name, values in flat.items():
        if name not in known:
            error = unknown_name(name, known, "grid")
            hint = "For a setting that changes shapes, such as size, list each in methods."
            raise ValueError(f"{error} {hint}")
        if isinstance(values, str | Mapping) or not np.iterable(values):
            raise TypeError(f"grid[{name!r}] must be a list of values, but got {values!r}")
        flat[name] = list(np.asarray(values) if eqx.is_array(values) else values)
        if not flat[name]:
            raise ValueError(f"grid[{name!r}] is empty: give at least one value")
    return flat


def variants(pair: Pair, grid: Grid) -> Variants:
    """Apply the grid to this pair. A name that it does not have leaves it as it is."""
    model, method = pair
    settings = _of_method(method)
    for name in grid.keys() & settings.keys() & set(_of_model(model)):
        raise ValueError(
            f"grid names {name!r}, which both the model and {type(method).__name__} have: "
            f"write 'params.{name}' or 'method.{name}'"
        )
    names = [name for name in grid if name in settings or name in _of_model(model)]
    for name in names:
        pair = _changed(pair, name, grid[name][0])
    leaves, structure = jax.tree.flatten(pair)
    shape = [len(values) if name in names else 1 for name, values in grid.items()]
    changes = {}
    for (name, values), places in zip(grid.items(), np.indices(shape), strict=True):
        if name not in names:
            continue
        changed = [_changed(pair, name, value) for value in values]
        for one in changed:
            one[1].check_values(one[0])
        columns = [jax.tree.leaves(one) for one in changed]
        if any(jax.tree.structure(one) != structure for one in changed) or any(
            list(map(np.shape, column)) != list(map(np.shape, leaves)) for column in columns
        ):
            raise ValueError(f"the values of grid[{name!r}] must be numbers or arrays of one shape")
        for i, leaf in enumerate(leaves):
            if not all(column[i] is leaf or np.array_equal(column[i], leaf) for column in columns):
                if i in changes:
                    raise ValueError(f"grid sets {name!r} twice, under two names")
                changes[i] = np.stack([column[i] for column in columns])[places.ravel()]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return Variants(pair, changes, np.broadcast_to(numbers, tuple(map(len, grid.values()))).ravel())


def _of_model(model: Model) -> list[str]:
    prior = ["prior.mean", "prior.cov"] if isinstance(model.prior, Gaussian) else []
    return ["Q", "R", *model.param_names, *prior, *(f"params.{x}" for x in model.param_names)]


def _of_method(method: Estimator) -> dict[str, list[int]]:
    """The places of the numeric leaves that each name means: any end of their dotted paths."""
    settings: dict[str, list[int]] = {}
    for i, (path, _) in enumerate(jax.tree.flatten_with_path(method)[0]):
        words = [jax.tree_util.keystr((step,), simple=True).lstrip("_") for step in path]
        ends = [".".join(words[start:]) for start in range(len(words))]
        # Alone, Q and R are always the model's.
        ends = [end for end in ends if end not in ("Q", "R")]
        for name in {*ends, *(f"method.{word}" for word in words[-1:])}:
            settings.setdefault(name, []).append(i)
    return dict(sorted(settings.items()))


def _changed(pair: Pair, name: str, value: Any) -> Pair:
    model, method = pair
    if name in ("Q", "R"):
        return model.replace(**{name: value}), method
    if name in ("prior.mean", "prior.cov"):
        assert isinstance(model.prior, Gaussian)
        parts = {"mean": model.prior.mean, "cov": model.prior.cov, name.split(".")[1]: value}
        return model.replace(prior=Gaussian(**parts)), method
    if name in _of_model(model):
        return model.replace(params={name.removeprefix("params."): value}), method
    leaves, structure = jax.tree.flatten(method)
    for i in _of_method(method)[name]:
        number = as_float(value, f"grid[{name!r}]")
        is_count = all(np.asarray(x).dtype.kind in "biu" for x in (leaves[i], value))
        leaves[i] = np.asarray(value) if is_count else number
    changed = jax.tree.unflatten(structure, leaves)
    _validate(method, changed)
    return model, changed


def _validate(before: Any, after: Any) -> None:
    """Let the constructors inside a method refuse the values that were put past them."""
    if isinstance(before, dict):
        for name in before:
            _validate(before[name], after[name])
    if not isinstance(before, eqx.Module):
        return
    for name, part in vars(before).items():
        _validate(part, getattr(after, name, None))

    def rebuild(module: Any) -> None:
        names = inspect.signature(type(module).__init__).parameters
        type(module)(**{name: getattr(module, name) for name in list(names)[1:]})

    try:
        rebuild(before)
    except (TypeError, ValueError, AttributeError):
        return  # Its fields are not its arguments.
    rebuild(after)


def label(value: Any, place: int) -> Any:
    """A grid value as an entry of a table's index."""
    try:
        array = np.asarray(value)
    except ValueError:
        return place
    if array.dtype.kind not in "biuf":
        return place
    return array.item() if array.ndim == 0 else tuple(label(row, place) for row in array)
