"""Give a series the columns that a model expects, by their names."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...runtime import is_traced
from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from ..dynamics.kinds import ODE
from ..leaves import as_float, unknown_name, with_fields
from ..records.merging import neighbours
from ..records.tables import Labels, Names, columns, places_of


def arranged(model: Model, data: Data) -> Data:
    """`data` with `y` and `u` in the model's order, and merged inputs filled as it says."""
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
    if labels.inputs and model.inputs:
        places = _places(labels.inputs, model.inputs, required.inputs is not None, "u")
        if places is not None:
            if lacking := [x for x, place in zip(model.inputs, places, strict=True) if place < 0]:
                raise ValueError(f"the data lacks the model's inputs {lacking}")
            fields["u"] = as_float(columns(fields.get("u", data.u), places, 0), "u")
    result = data
    if fields or any(required):
        result = with_fields(data, _sampled=None, _names=Labels(), _labels=Labels(), **fields)
    if not is_traced(result):
        object.__setattr__(data, "_arranged", (data, purpose, result))
    return result


def in_order(data: Data, outputs: Names) -> Data:
    """`data` with these outputs, if its own have their names. Its inputs stay as they are."""
    labels = data._column_names.outputs
    places = _places(labels, outputs, False, "y") if labels else None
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
    return _places(labels, names, required is not None, "y") if is_named else None


def _places(labels: Names, names: Names, is_required: bool, table: str) -> list[int] | None:
    """Where the table has each name, or None if its columns are to stay as they are."""
    labels = tuple(f"{x}[0]" if x not in names and f"{x}[0]" in names else x for x in labels)
    if labels == names:
        return None
    if not (foreign := [label for label in labels if label not in names]):
        return places_of(names, labels)
    if is_required:
        raise unknown_name(foreign[0], names, table)
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        warn(
            f"{table} has the columns {list(labels)}, which are taken in that order as the model's "
            f"{list(names)}: rename them to match"
        )
    return None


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
