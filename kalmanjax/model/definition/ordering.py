"""Put a model's vectors and matrices in its own order, where they came with labels."""

from collections.abc import Mapping
from typing import Any

import jax

from ..distributions.gaussian import Gaussian
from ..functions import Linear
from ..labels import Axes, axes_of, reordered
from .signature import Described, count_inputs, output_space, state_space


def _axes(value: Any) -> Axes | None:
    """Those of a pandas object, or of one in a `Param`."""
    return axes_of(value) or getattr(value, "_axes", None)


def _is_linear(node: Any) -> bool:
    return isinstance(node, Linear)


def labelled_fields(model: Described, given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `model` that change once the labels of the arguments `given` count."""
    noise = {name: axes for name in ("Q", "R", "cross_cov") if (axes := _axes(given.get(name)))}
    has_functions = not given.keys().isdisjoint(("dynamics", "observation", "prior"))
    parts = (model.dynamics, model._observation) if has_functions else ()
    linear = [x for x in jax.tree.leaves(parts, _is_linear) if _is_linear(x) and x._axes]
    prior = model._prior if isinstance(model._prior, Gaussian) and model._prior._axes else None
    if not (noise or linear or prior):
        return {}
    states, inputs, fields = state_space(model), model.inputs, {}
    needs_outputs = linear or noise.keys() - {"Q"}
    outputs = output_space(model, count_inputs(model)) if needs_outputs else states
    sides = {"Q": (states, states), "R": (outputs, outputs), "cross_cov": (states, outputs)}
    constraints = fields["constraints"] = dict(model.constraints)
    for name, axes in noise.items():
        held, names = getattr(model, name), [space.tangent_names for space in sides[name]]

        def ordered(x: Any, name: str = name, held: Any = held, names: Any = names) -> Any:
            return reordered(x, noise[name], name, *names) if x.shape == held.shape else x

        fields[f"_{name}"] = ordered(held)
        if name in constraints and axes is getattr(given[name], "_axes", None):
            constraints[name] = jax.tree.map(ordered, constraints[name])
    for name, rows in (("dynamics", states), ("_observation", outputs)) if linear else ():
        names = rows.names, states.names, inputs
        fields[name] = jax.tree.map(
            lambda x, names=names: x._ordered(*names) if _is_linear(x) else x,
            getattr(model, name),
            is_leaf=_is_linear,
        )
    return fields if prior is None else fields | {"_prior": prior._ordered(states)}
