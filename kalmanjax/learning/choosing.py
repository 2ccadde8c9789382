"""Choose the numbers that a fit changes, from `free` and `per_series`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from ..model import Data, Model
from ..model.leaves import release, unknown_name
from ..runtime.tracing import warn
from .unknowns import Unknowns, current_values, tunables


def choose_unknowns(
    model: Model,
    method: Any,
    series: Sequence[Data],
    free: Any,
    per_series: Any,
    *,
    noise: bool = True,
    always: Sequence[str] = (),
) -> Unknowns:
    """Check `free` and `per_series`. Without `noise`, only parameters can be fitted.

    The names of `always` are fitted whatever those say, and come last.
    """
    own = checked_names(() if per_series is None else per_series, "per_series", model, method)
    given = set.intersection(*[set(one._params) for one in series])
    if free is None:
        left_out = {*given, *tunables(method), *getattr(method, "tracked", ())}
        left_out |= set() if noise else {"Q", "R"}
        names = [x for x in current_values(model, method) if x not in left_out or x in own]
        whole = [x for x, value in model.params.items() if x not in given and _is_whole(value)]
        if whole:
            warn(f"{whole} hold integers, which are not fitted: write 1.0 for 1, or give free=")
    else:
        names = list(dict.fromkeys((*checked_names(free, "free", model, method), *own)))
    names = [*(name for name in names if name not in always), *always]
    for name in names:
        if name in given:
            raise ValueError(
                f"{name!r} cannot be fitted, since the data's own params give it a known value"
            )
        if not noise and name not in model.param_names:
            raise ValueError(f"a noise-free model has no {name!r} to fit: use kj.fit for that")
    if not names:
        raise ValueError(
            "there is nothing to fit: free is empty, or no parameter holds a floating-point number"
        )
    for name in own:
        if any(name in one._params for one in series):
            raise ValueError(f"per_series names {name!r}, which a series gives in its own params")
    partly = [x for x in names if any(x in one._params for one in series)]
    if partly:
        raise ValueError(
            f"only some series give {partly} in their own params: give it in all or in none, "
            "or leave it out of free"
        )
    return Unknowns.of(model, method, names, dict.fromkeys(own, len(series)))


def _is_whole(value: Any) -> bool:
    return eqx.is_array(value) and value.ndim == 0 and jnp.issubdtype(value.dtype, jnp.integer)


def checked_names(names: Any, argument: str, model: Model, method: Any) -> tuple[str, ...]:
    """`names`, each of which must stand for numbers that can be fitted."""
    if isinstance(names, str):
        names = (names,)
    if not hasattr(names, "__iter__") or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of names, but got {names!r}")
    known = current_values(model, method)
    for name in names:
        if name in ("Q", "R") and name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which is a function: name the params that it reads"
            )
        if name in model.param_names and name not in known:
            raise ValueError(
                f"{argument} names {name!r}, which holds no floating-point number: it is "
                f"{release(model._params[name])!r}. Write 1.0 for 1."
            )
        if name not in known:
            raise unknown_name(name, known, argument)
    return tuple(dict.fromkeys(names))
