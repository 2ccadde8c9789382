"""Check the tables that make up a series, and keep the names of their columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...runtime import is_traced
from ..leaves import as_numbers, unknown_name

Names = tuple[str, ...]


class Labels(NamedTuple):
    """The names of the columns of `y` and of `u`, where they have any."""

    outputs: Names | None = None
    inputs: Names | None = None


def refuse(bad: Any, problem: str) -> None:
    if np.any(bad):
        raise ValueError(f"{problem} (first at row {np.argwhere(bad)[0][0]})")


def table(values: Any, name: str, rows: int | None = None) -> tuple[Any, Names | None]:
    """`values` as rows and columns, with the names that a dict or a pandas object gives those."""
    if isinstance(values, Mapping):
        return _of_dict(values, name, rows)
    array = as_numbers(values, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(
            f"{name} must have shape (rows,) or (rows, columns), with at least one row, "
            f"but has shape {array.shape}"
        )
    if rows is not None and len(array) != rows:
        hint = " It may be transposed." if array.shape[1:] == (rows,) else ""
        raise ValueError(f"{name} has {len(array)} rows, but the series has {rows}.{hint}")
    names = ()
    if hasattr(values, "iloc"):
        names = tuple(values.columns) if array.ndim == 2 else (values.name,)
    is_named = names and all(isinstance(x, str) for x in names) and len(set(names)) == len(names)
    return array[:, None] if array.ndim == 1 else array, names if is_named else None


def _of_dict(values: Mapping[str, Any], name: str, rows: int | None) -> tuple[Any, Names]:
    if not values or not all(isinstance(key, str) for key in values):
        raise TypeError(f"{name} is a dict, so it needs names as keys, but has {list(values)}")
    parts, names = [], ()
    for key, value in values.items():
        parts.append(table(value, f"{name}[{key!r}]", rows)[0])
        rows, width = parts[-1].shape
        names += (key,) if width == 1 else tuple(f"{key}[{i}]" for i in range(width))
    return (jnp if is_traced(parts) else np).hstack(parts), names


def columns(array: Any, places: Any, fill: Any) -> Any:
    """The columns at `places`, with `fill` for a place of -1."""
    xp, array = (jnp, array) if is_traced(array) else (np, np.asarray(array))
    padded = xp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, 1)], constant_values=fill)
    return padded[..., np.asarray(places, int)]


def places_of(wanted: Names, held: Names) -> list[int]:
    """Where each of `wanted` is among `held`, or -1."""
    places = {name: i for i, name in enumerate(held)}
    return [places.get(name, -1) for name in wanted]


def _like_y(values: Any, name: str, y: Any, outputs: Names | None, note: str = "") -> Any:
    """A table with an entry for each of `y`. A dict may leave out outputs, which then get zero."""
    array, names = table(values, name, len(y))
    if names and outputs and (isinstance(values, Mapping) or set(names) == set(outputs)):
        for key in (key for key in names if key not in outputs):
            raise unknown_name(key, outputs, name)
        array = columns(array, places_of(outputs, names), 0)
    elif isinstance(values, Mapping):
        raise TypeError(f"{name} is a dict, so y must be a dict or a DataFrame too")
    if array.shape != y.shape:
        raise ValueError(f"{name} has shape {array.shape}: expected that of y, {y.shape}{note}")
    return array


def checked_censoring(censored: Any, y: Any, outputs: Names | None) -> Any:
    flags = _like_y(censored, "censored", y, outputs)
    if not is_traced(flags):
        parts = censored.values() if isinstance(censored, Mapping) else [censored]
        if any(np.asarray(part).dtype == bool for part in parts):
            raise TypeError("censored must say which side: -1 below the limit, 1 above, else 0")
        refuse(~np.isin(flags, (-1, 0, 1)), "censored must hold only -1, 0 and 1")
    return jnp.asarray(flags.astype(np.int8))


def checked_variance(variance: Any, y: Any, outputs: Names | None) -> Any:
    """A reading that is missing needs no variance, and then gets zero."""
    note = ". A rotation's three go in its columns x, y and z." * (y.shape[1] > 3)
    array = _like_y(variance, "variance", y, outputs, note)
    xp = jnp if is_traced((array, y)) else np
    is_valid = (array >= 0) & (array < np.inf)
    if xp is np:
        problem = "variance must be finite and not negative wherever y has a value"
        refuse(~is_valid & ~np.isnan(y), f"{problem}: mark a useless reading with NaN in y")
    return xp.where(is_valid | ~xp.isnan(y), array, 0)
