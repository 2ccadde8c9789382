"""Give a series the columns that a model expects, by their names."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...runtime import is_traced
from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from ..dynamics.kinds import ODE
from ..labels import Names, matched
from ..leaves import as_float, with_fields
from ..records.merging import neighbours
from ..records.tables import Labels, codes_of, columns


def arranged(model: Model, data: Data) -> Data:
    """`data` with `y` and `u` in the model's order, and merged inputs filled as it says."""
    if data._codes is not None and "_labels" not in vars(data):
        data = with_fields(data, _codes=None, **_by_codes(model, data))
    labels, required = data._column_names, data._names
    if not (any(labels) or data._sampled is not None or data.y.shape[-1] == 0):
        return data
    dynamics = model.dynamics
    is_linear = isinstance(dynamics, ODE) and dynamics.hold == "linear"
    # A fit knows its own series by their identity, so the same one must come back.
    purpose = (
        (model.outputs, model.inputs, model.states, is_linear, dynamics.jump is None),
        model.outputs is None and id(model._observation),
    )
    source, before, result = data.__dict__.get("_arranged", (None,) * 3)
    if source is data and before == purpose:
        return result

    fields = _outputs_at(data, _output_places(model, data, labels.outputs, required.outputs))
    if data._sampled is not None:
        if dynamics.jump is not None:
            warn("merged logs hold each input at the rows of other logs, where the jump acts again")
        fields["u"] = _interpolated(data) if is_linear else data.u
    if (u := input_columns(model, data, fields.get("u", data.u))) is not data.u:
        fields["u"] = u
    result = data
    if fields or any(required) or data._codes is not None:
        unnamed = {"_sampled": None, "_codes": None, "_names": Labels(), "_labels": Labels()}
        result = with_fields(data, **unnamed, **fields)
    if not is_traced(result):
        object.__setattr__(data, "_arranged", (data, purpose, result))
    return result


def in_order(data: Data, outputs: Names) -> Data:
    """`data` with these outputs, if its own have their names. Its inputs stay as they are."""
    labels = data._column_names.outputs
    places = matched(labels, outputs, "y") if labels else None
    return with_fields(data, **_outputs_at(data, places))


def _outputs_at(data: Data, places: list[int] | None) -> dict[str, Any]:
    if places is None:
        return {}
    beside = {name: getattr(data, name) for name in ("censored", "variance")}
    beside = {name: columns(own, places, 0) for name, own in beside.items() if own is not None}
    return beside | {"y": as_float(columns(data.y, places, np.nan), "y")}


def _output_places(
    model: Model, data: Data, labels: Names | None, required: Names | None
) -> list[int] | None:
    if data.y.shape[-1] == 0:
        return [-1] * len(model.output_names)
    # Finding the outputs' names may take a trace, which labels that name nothing are not worth.
    stems = {name.partition("[")[0] for name in model.outputs or model.states or ()}
    if not (labels and (required or stems & {label.partition("[")[0] for label in labels})):
        return None
    names = model.output_names
    is_named = model.outputs is not None or not set(names).isdisjoint(labels)
    return matched(labels, names, "y", required is not None) if is_named else None


def _by_codes(model: Model, data: Data) -> dict[str, Any]:
    """The tables in the model's order, after a transform has left only the codes of their names."""
    fields, (of_y, of_u) = {}, data._codes or (None, None)
    outputs = model.output_names if of_y is not None and (model.outputs or model.states) else None
    for codes, names, tables in (
        (of_y, outputs, ("y", "censored", "variance")),
        (of_u, model.inputs, ("u",)),
    ):
        if codes is None or names is None or codes.shape != (len(names),):
            continue
        xp = jnp if is_traced(data) else np
        is_same = codes_of(names)[:, None] == xp.asarray(codes)[None]
        is_named = is_same.any(axis=1).all()
        places = xp.where(is_named, xp.argmax(is_same, axis=1), xp.arange(len(names)))
        own = {name: x for name in tables if (x := getattr(data, name)) is not None}
        fields |= {name: jnp.asarray(xp.asarray(x)[..., places]) for name, x in own.items()}
    return fields


def input_columns(model: Model, data: Data, u: Any) -> Any:
    """`u`, which has the columns of `data.u`, in the model's order."""
    labels, is_required = data._column_names.inputs, data._names.inputs is not None
    if not (labels and model.inputs):
        return u
    if (places := matched(labels, model.inputs, "u", is_required)) is None:
        return u
    if lacking := [x for x, place in zip(model.inputs, places, strict=True) if place < 0]:
        raise ValueError(f"the data lacks the model's inputs {lacking}")
    return as_float(columns(u, places, 0), "u")


def _interpolated(data: Data) -> Any:
    """Each input on the line between its samples."""
    if data.u.ndim != 2:
        raise ValueError(f"u has shape {data.u.shape}: a verb takes one series, so use jax.vmap")
    xp = jnp if is_traced((data.u, data.gaps, data._sampled)) else np
    u, elapsed = xp.asarray(data.u), xp.cumsum(xp.asarray(data.gaps))
    before, after = neighbours(xp.asarray(data._sampled), xp)
    span = elapsed[after] - elapsed[before]
    share = xp.where(
        span > 0, (elapsed[:, None] - elapsed[before]) / xp.where(span > 0, span, 1), 0
    )
    first, second = (xp.take_along_axis(u, rows, axis=0) for rows in (before, after))
    return as_float(first + share * (second - first), "u")
