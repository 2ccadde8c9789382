"""A model in words."""

import html
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...runtime import is_traced
from ..distributions.gaussian import Gaussian
from ..dynamics.kinds import ODE
from ..functions import Linear, NonAdditive
from ..spaces.states import States
from .signature import Described

_MOST_ENTRIES = 9


def as_html(text: str) -> str:
    """`text` for a notebook, which then reads neither markup nor mathematics in it."""
    return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(text)}</pre>'


def listing(names: tuple[str, ...]) -> str:
    if len(names) <= _MOST_ENTRIES:
        return ", ".join(names)
    return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)} in all)"


def is_plain(tree: Any) -> bool:
    """Whether `tree` holds values to show, not tracers, shapes or the axes given to `vmap`."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: leaf is None)
    return not is_traced(tree) and all(leaf is None or eqx.is_array(leaf) for leaf in leaves)


def describe(model: Described) -> str:
    """A line for each part. A model that is traced, batched or faulty shows its fields."""
    try:
        rows = _rows(model) if is_plain(model) else None
    except Exception:  # The user's functions may raise anything, and printing must not.
        rows = None
    if rows is None:
        return eqx.tree_pformat(model)
    width = max(len(name) for name, _ in rows)
    return "\n".join(["Model", *(f"  {name:{width}}  {text}".rstrip() for name, text in rows)])


def _rows(model: Described) -> list[tuple[str, str]]:
    def bounded(name: str, value: Any) -> str:
        constraint = model.constraints.get(name)
        if constraint is None:
            return _value(value)
        ends = {">=": constraint.bounds.lower, "<=": constraint.bounds.upper}
        notes = [f"{sign} {_value(end)}" for sign, end in ends.items() if np.isfinite(end).any()]
        notes += [] if constraint.prior is None else [f"prior {_value(constraint.prior)}"]
        return f"{_value(value)}   ({', '.join(notes)})" if notes else _value(value)

    def named(given: Any, names: tuple[str, ...]) -> str:
        return repr(given) if isinstance(given, States) else listing(names)

    dynamics = model.dynamics
    kind = f"{type(dynamics).__name__}: {_value(dynamics.f)}"
    if isinstance(dynamics, ODE):
        steps = "adaptive" if dynamics.steps is None else f"steps={dynamics.steps}"
        solver = type(dynamics.solver).__name__ + " or Rosenbrock" * dynamics.is_automatic
        kind += f"   ({solver}, {steps})"
        kind += "" if dynamics.jump is None else f", jump: {_value(dynamics.jump)}"
        kind += "".join(f", event: {_value(event.then)}" for event in dynamics.events)
    elif dynamics.gap or dynamics.period:
        kind += "   (gap=True)" if dynamics.gap else f"   (period={dynamics.period:g})"
    is_rate = isinstance(dynamics, ODE) and dynamics.noise == "rate"
    is_rate |= dynamics.gap and not callable(model.Q)
    per = " per unit time" if is_rate else " per step"
    rows = [
        ("states", named(model.states, model.state_names)),
        ("log_states", listing(model.log_states)),
        ("outputs", named(model.outputs, model.output_names)),
        ("inputs", listing(model.input_names)),
        ("periodic", ", ".join(f"{name}: {period:g}" for name, period in model.periodic.items())),
        ("dynamics", kind),
        *(("route", _route(*pair)) for pair in (model.routes or {}).items()),
        ("observation", _value(model.observation)),
        ("family", _value(model.family) if model.family else ""),
        ("Q", bounded("Q", model.Q) + per),
        ("R", "" if model.R is None else bounded("R", model.R)),
        ("cross_cov", "" if model.cross_cov is None else _value(model.cross_cov)),
        ("prior", _value(model.prior)),
    ]
    params = [f"{name} = {bounded(name, value)}" for name, value in model.params.items()]
    rows = [row for row in rows if row[1]]
    return rows + [("" if i else "params", text) for i, text in enumerate(params)]


def _route(state: str, route: Any) -> str:
    settings = {name: getattr(route, name) for name in ("lag", "fraction", "duration", "rate")}
    return f"into {state}: {_value({k: x for k, x in settings.items() if x is not None})}"


def _value(value: Any) -> str:
    if isinstance(value, Gaussian):
        return f"mean {_value(value.mean)}, variance {_value(value.cov)}"
    if isinstance(value, Linear):
        return f"Linear({', '.join(_value(m) for m in (value.A, value.B) if m is not None)})"
    if isinstance(value, NonAdditive):
        return f"NonAdditive({_value(value.g)})"
    if isinstance(value, dict):
        return ", ".join(f"{name}: {_value(each)}" for name, each in value.items())
    if eqx.is_array(value):
        if value.size > _MOST_ENTRIES:
            return f"array of shape {value.shape}"
        if value.ndim:
            return f"[{', '.join(map(_value, np.asarray(value)))}]"
        return f"{value.item():.6g}"
    if callable(value) and hasattr(value, "__name__"):
        return value.__name__
    size = sum(leaf.size for leaf in jax.tree.leaves(value) if eqx.is_array(leaf))
    if isinstance(value, str | int | float | None):
        return repr(value)
    return type(value).__name__ + (f" with {size} numbers" if size > 1 else "")
