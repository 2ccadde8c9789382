"""Check what users pass, and hold it in pytrees that `jax.jit` does not recompile for."""

import dataclasses
import difflib
import numbers
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..runtime import is_traced

_Module = TypeVar("_Module")


def as_numbers(value: Any, name: str, copy: bool = True) -> np.ndarray | Array:
    """`value` as real numbers: float64 on the host, unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        if value is None or isinstance(value, str):
            raise TypeError
        array = np.asarray(value)
        if array.dtype.kind in "cmMSU":
            raise TypeError
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        return array.astype(np.float64, copy=copy)
    except (TypeError, ValueError):
        shown = repr(value) if len(repr(value)) < 80 else repr(value)[:77] + "..."
        raise TypeError(
            f"{name} must be a real number or a rectangular array of them, but got {shown}"
        ) from None


def as_float(value: Any, name: str) -> Array:
    """`value` as a JAX array of the current precision."""
    array = as_numbers(value, name)
    if not isinstance(array, np.ndarray):
        return array
    # device_put compiles nothing, and the result stays concrete inside a trace.
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.astype(jax.dtypes.canonicalize_dtype(float), copy=False))


def as_number(
    value: Any, name: str, least: float = -np.inf, most: float = np.inf, ends: str = "[)"
) -> Array:
    """`value` as one number in a range, whose `ends` are closed or open. A tracer is trusted."""
    number = as_float(value, name)
    if number.ndim or not (is_traced(number) or is_within(np.asarray(number), least, most, ends)):
        span = f" of at least {least:g}" if most == np.inf else f" from {least:g} to {most:g}"
        span = f" between {least:g} and {most:g}" if ends == "()" else span
        span = (
            ", positive or inf" if ends == "(]" else " that is finite" if least == -np.inf else span
        )
        raise ValueError(f"{name} must be one number{span}, but got {value!r}")
    return number


def check_level(level: Any) -> None:
    """Refuse a plain number that is no interval's probability."""
    if not is_traced(level) and not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but got {level}")


def is_within(x: Any, least: float, most: float, ends: str) -> Any:
    above = x >= least if ends[0] == "[" and least > -np.inf else x > least
    return above & (x <= most if ends[1] == "]" else x < most)


def unknown_name(name: Any, known: Iterable[str], where: str) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one."""
    known = list(known)
    near = difflib.get_close_matches(str(name), known, 1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return ValueError(f"{where} names {name!r}, which is not among {known}.{hint}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """`value` as a Python integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, but got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return int(value)


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    """`value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, but got {value!r}")
    return value


def in_current_precision(tree: PyTree) -> PyTree:
    """`tree` with its floating-point arrays in JAX's current precision."""
    return jax.tree.map(lambda x: jnp.asarray(x, float) if eqx.is_inexact_array(x) else x, tree)


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False, repr=False)
class Static:
    """A leaf that is not a number, such as a function. JAX sees it as structure."""

    value: Any

    def _identity(self) -> Hashable:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return type(self.value), self.value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return repr(self.value)


def hold(tree: PyTree) -> PyTree:
    """`tree` with arrays for its floating-point numbers, and any other plain leaf static."""

    def held(leaf: Any) -> Any:
        if isinstance(leaf, float) or eqx.is_inexact_array(leaf):
            return as_float(leaf, "a parameter")
        return jnp.asarray(leaf) if eqx.is_array(leaf) else Static(leaf)

    return jax.tree.map(held, tree)


def release(tree: PyTree) -> PyTree:
    """Undo `hold`."""
    leaves, structure = jax.tree.flatten(tree, lambda leaf: isinstance(leaf, Static))
    return structure.unflatten(x.value if isinstance(x, Static) else x for x in leaves)


def released(field: str) -> Any:
    """A property that gives what `hold` has put into this field."""
    return property(lambda self: release(getattr(self, field)))


def with_fields(module: _Module, **fields: Any) -> _Module:
    """A copy of a frozen module with other values in some fields, static ones too, unchecked."""
    changed = object.__new__(type(module))
    vars(changed).update(vars(module), **fields)
    return changed
