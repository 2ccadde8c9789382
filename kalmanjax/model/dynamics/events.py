"""Instant changes of an ODE's state, at given times or as the state crosses a threshold."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...runtime import is_traced
from ..functions import Function, NonAdditive, Params, check_arguments, held_function
from ..leaves import as_float, as_number, hold, released, with_fields


class Event(eqx.Module):
    """An instant change of an ODE's state. Give one of `at`, `every` and `when`.

    An event at a row's time comes after that row's update. Events at one time fire in the order
    of their list.

    Args:
        then: A function of `(t, x, u, p)` that returns the state after the event.
        at: A time, a vector of times, or a function of `p` that returns either.
        every: A period, or a function of `p` that returns one. The event fires at each multiple
            of it, zero included.
        when: A function of `(t, x, u, p)` that returns a number. The event fires as that crosses
            zero between two rows.
        direction: With 1, `when` fires only as it rises, and with -1 only as it falls.
    """

    _then: PyTree
    _at: PyTree
    _every: PyTree
    _when: PyTree
    direction: int = eqx.field(static=True)
    then, at, every, when = map(released, ("_then", "_at", "_every", "_when"))

    def __init__(
        self,
        then: Function,
        *,
        at: Any = None,
        every: Any = None,
        when: Function | None = None,
        direction: int = 0,
    ) -> None:
        if sum(trigger is not None for trigger in (at, every, when)) != 1:
            raise TypeError("an Event needs exactly one of at=, every= and when=")
        if isinstance(then, NonAdditive):
            raise TypeError("an Event's then cannot be NonAdditive: it has no noise of its own")
        if isinstance(direction, bool) or direction not in (-1, 0, 1):
            raise ValueError(f"Event's direction must be -1, 0 or 1, but got {direction!r}")
        if direction and when is None:
            raise TypeError("Event's direction needs when=: time has only one")
        self._then, self.direction = held_function(then, "Event's then"), int(direction)
        self._when = None if when is None else held_function(when, "Event's when")
        self._at = _of_params(at, "Event's at", _checked_times)
        self._every = _of_params(every, "Event's every", partial(as_number, least=0, ends="()"))

    def counter(self, t: Array, x: Array, u: Array, p: Params) -> Float[Array, ""]:
        """A number whose changes fire the event. It is made of switches, and so is found."""
        if self.when is not None:
            return jnp.sign(self.when(t, x, u, p))
        given: Any = self.at if self.every is None else self.every
        if callable(given):
            times: Any = given(t, x, u, p)
            return (
                jnp.sum(t >= times, dtype=t.dtype) if self.every is None else jnp.floor(t / times)
            )
        if self.every is None:
            return jnp.searchsorted(given, t, side="right").astype(t.dtype)
        return jnp.floor(t / given)

    def fires(self, before: Array, after: Array) -> Bool[Array, ""]:
        if self.when is None:
            return after > before
        return (before * after < 0) & (after * self.direction >= 0)

    def with_functions(self, then: Function, reading: Callable[[Callable, str], Any]) -> "Event":
        """With another action, and `reading(function, name)` in place of the trigger's function."""
        triggers = {name: getattr(self, name) for name in ("at", "every", "when")}
        changed = {f"_{k}": hold(reading(g, k)) for k, g in triggers.items() if callable(g)}
        return with_fields(self, _then=hold(then), **changed)


def _of_params(value: Any, name: str, checked: Callable[[Any, str], Array]) -> PyTree:
    if not callable(value):
        return None if value is None else checked(value, name)
    check_arguments(value, name, "p")
    return hold(value)


def _checked_times(value: Any, name: str) -> Array:
    times = as_float(value, name)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"{name} must be a time or a vector of times, but has shape {times.shape}")
    if is_traced(times):
        return jnp.sort(jnp.atleast_1d(times))
    if not np.all(np.isfinite(times)):
        raise ValueError(f"{name} must be finite, but got {times}")
    return as_float(np.sort(np.atleast_1d(times)), name)
