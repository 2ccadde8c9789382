"""Numbers that describe noise, given outright or read from the parameters so they can be fitted."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..functions import Params, check_arguments
from ..leaves import as_number, hold, is_within, release
from .parameters import Param


def held_setting(
    value: Any, name: str, least: float = 0, most: float = np.inf, ends: str = "()"
) -> PyTree:
    """A number in the range, as for `as_number`, the name of a parameter, or a function of `p`."""
    if isinstance(value, Param):
        raise TypeError(f"to fit {name}, put the kj.Param in the model's params and give its name")
    if callable(value):
        check_arguments(value, name, "p")
    is_read = callable(value) or isinstance(value, str)
    return hold(value) if is_read else as_number(value, name, least, most, ends)


def setting_at(
    held: PyTree, p: Params, name: str, least: float = 0, most: float = np.inf, ends: str = "()"
) -> Float[Array, ""]:
    """The value of a `held_setting`, or NaN if it is outside the range."""
    value = release(held)
    try:
        value = p[value] if isinstance(value, str) else value(p) if callable(value) else value
    except KeyError as error:
        raise ValueError(f"{name} reads p[{error}], but params has {list(p)}") from error
    value = jnp.asarray(value, float)
    if value.ndim:
        raise ValueError(f"{name} must be one number, but has shape {value.shape}")
    return jnp.where(is_within(value, least, most, ends), value, jnp.nan)
