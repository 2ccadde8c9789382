"""Lower and upper bounds, by place or by name."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...model import Product, System
from ...model.labels import axes_of
from ...model.leaves import as_float
from ...runtime import is_traced
from ..tracking.augmented import own_system

_Side = Array | dict[str, Array] | None


def _checked_side(value: Any, name: str) -> _Side:
    if value is None:
        return None
    value = value.to_dict() if axes_of(value) and value.ndim == 1 else value
    named = isinstance(value, Mapping)
    side = {key: as_float(x, name) for key, x in value.items()} if named else as_float(value, name)
    for array in jax.tree.leaves(side):
        if array.ndim > (0 if named else 1) or (not is_traced(array) and np.any(np.isnan(array))):
            raise ValueError(
                f"{name} must be a number, a vector or a dict from names to numbers, with inf "
                f"where there is no bound, but got {value!r}"
            )
    return side


def _entries(side: _Side, space: Product, own: int, fill: float, name: str) -> Array:
    """A bound for each entry of `space`. Unless it names them, `side` covers the first `own`."""
    names = space.names
    if isinstance(side, dict):
        ends = jnp.full(len(names), fill)
        # An entry's own bound goes before its block's.
        for key in sorted(side, key=len):
            ends = jnp.where(space.picked([key], name), side[key], ends)
        return ends
    if side is not None and side.shape not in ((), (own,)):
        raise ValueError(
            f"{name} has shape {side.shape}: expected a number, or one for each of {names[:own]}"
        )
    first = jnp.broadcast_to(jnp.asarray(fill if side is None else side, float), (own,))
    return jnp.pad(first, (0, len(names) - own), constant_values=fill)


class Range(eqx.Module):
    """Lower and upper bounds as the user gave them."""

    lower: _Side
    upper: _Side
    labels: tuple[str, str] = eqx.field(static=True, repr=False)

    def __init__(self, lower: Any, upper: Any, labels: tuple[str, str]) -> None:
        self.lower, self.upper = _checked_side(lower, labels[0]), _checked_side(upper, labels[1])
        self.labels = labels
        if lower is None or upper is None or is_traced((self.lower, self.upper)):
            return
        low, high = self.lower, self.upper
        if isinstance(low, dict) and isinstance(high, dict):
            pairs = [(low[key], high[key]) for key in low if key in high]
        elif isinstance(low, Array) and isinstance(high, Array):
            pairs = [(low, high)] if len({low.shape, high.shape} - {()}) < 2 else []
        else:
            pairs = []
        if any(np.any(np.asarray(a) > np.asarray(b)) for a, b in pairs):
            raise ValueError(f"{labels[0]} must not exceed {labels[1]}, but got {lower}, {upper}")

    @staticmethod
    def of_pair(pair: Any, name: str) -> "Range":
        if pair is not None and not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"{name} must be a pair (lower, upper), but got {pair!r}")
        lower, upper = pair or (None, None)
        return Range(lower, upper, (f"{name}[0]", f"{name}[1]"))

    @property
    def is_set(self) -> bool:
        return self.lower is not None or self.upper is not None

    def vectors(self, space: Product, own: int) -> tuple[Array, Array]:
        lower = _entries(self.lower, space, own, -np.inf, self.labels[0])
        return lower, _entries(self.upper, space, own, np.inf, self.labels[1])

    def box(self, system: System) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """As bounds of the states, on the scale on which they are estimated."""
        space = system.space
        lower, upper = self.vectors(space, own_system(system).n_states)
        if not space.is_scaled:
            return lower, upper
        least, greatest = space.ends()

        def rescaled(end: Array) -> Array:
            inside = (least < end) & (end < greatest)
            free = space.unconstrain(jnp.where(inside, end, space.constrain(jnp.zeros_like(end))))
            return jnp.where(inside, free, jnp.where(end <= least, -jnp.inf, jnp.inf))

        return rescaled(lower), rescaled(upper)

    def margins(self, value: Array, ends: tuple[Array, Array], apply: Array) -> list[tuple]:
        """How far `value` lies inside each side that is set, and whether that counts."""
        sides = zip((self.lower, self.upper), ends, (1, -1), strict=True)
        used = [(end, sign, sign * end != -jnp.inf) for x, end, sign in sides if x is not None]
        return [(sign * (value - jnp.where(on, end, 0)), apply & on) for end, sign, on in used]
