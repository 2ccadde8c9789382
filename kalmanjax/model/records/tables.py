"""Check the tables that make up a series, and keep the names of their columns."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ... import tolerances as tol
from ...runtime import is_traced
from ...runtime.tracing import warn
from ..labels import Names, as_names, is_pandas, on_rows, places_of
from ..leaves import as_numbers, unknown_name

USE_DOUBLE = 'use float64, by jax.config.update("jax_enable_x64", True) before all else'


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
    array = as_numbers(values, name, copy=False)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(
            f"{name} must have shape (rows,) or (rows, columns), with at least one row, "
            f"but has shape {array.shape}"
        )
    if rows is not None and len(array) != rows:
        hint = " It may be transposed." if array.shape[1:] == (rows,) else ""
        raise ValueError(f"{name} has {len(array)} rows, but the series has {rows}.{hint}")
    names = None
    if is_pandas(values):
        names = as_names(values.columns if array.ndim == 2 else [values.name])
    return array[:, None] if array.ndim == 1 else array, names


def index_of(*tables: Any) -> Any:
    """The row labels of the first pandas object among `tables`, or in a dict among them."""
    parts = (x for one in tables for x in (one.values() if isinstance(one, Mapping) else [one]))
    return next((x.index for x in parts if is_pandas(x)), None)


def aligned(values: Any, index: Any, name: str) -> Any:
    """A table, or a dict of them, with any labelled rows in the order of `index`."""
    if isinstance(values, Mapping):
        return {key: on_rows(x, index, f"{name}[{key!r}]") for key, x in values.items()}
    return on_rows(values, index, name)


def codes_of(names: Names) -> np.ndarray:
    """A number for each name, in which form it can pass through a transform."""
    return np.array([zlib.crc32(name.encode(errors="replace")) % 2**24 for name in names], "f4")


def check_variation(values: Any, name: str) -> None:
    """Warn of a column that varies so little, for its size, that float32 blurs it."""
    if jax.enable_x64.value or is_traced(values) or not values.size:
        return
    some = values[:: 1 + len(values) // 256]
    high, low = np.fmax.reduce(some), np.fmin.reduce(some)
    with np.errstate(over="ignore"):
        error = np.fmax.reduce(np.abs(some.astype(np.float32) - some))
    is_real = high - low > tol.ROUNDING(values) * np.abs(high)
    for column in np.flatnonzero(is_real & (error > tol.LOST_VARIATION * (high - low)))[:1]:
        warn(
            f"{name}[:, {column}] varies by {high[column] - low[column]:.3g} near "
            f"{high[column]:.7g}, and float32 rounds it by up to {error[column]:.3g}: subtract an "
            f"origin, or {USE_DOUBLE}"
        )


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
