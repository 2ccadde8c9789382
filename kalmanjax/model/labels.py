"""Read the labels of pandas objects, and match them with a model's names."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..runtime.tracing import warn
from .leaves import unknown_name

Names = tuple[str, ...]
# For each axis of an array, its names, if it has any.
Axes = tuple[Names | None, ...]


def is_pandas(value: Any) -> bool:
    """Without the wait for importing pandas."""
    return hasattr(type(value), "iloc")


def as_names(labels: Any) -> Names | None:
    """Labels are names if they are different strings."""
    names = tuple(labels)
    are_text = names and all(isinstance(x, str) for x in names)
    return names if are_text and len(set(names)) == len(names) else None


def axes_of(value: Any) -> Axes | None:
    axes = tuple(map(as_names, value.axes)) if is_pandas(value) else ()
    return axes if any(axes) else None


def places_of(wanted: Names, held: Names) -> list[int]:
    """Where each of `wanted` is among `held`, or -1."""
    places = {name: i for i, name in enumerate(held)}
    return [places.get(name, -1) for name in wanted]


def matched(labels: Names, names: Names, what: str, is_required: bool = False) -> list[int] | None:
    """Where each of `names` is among `labels`, or None if those are to be taken as they come."""
    labels = tuple(f"{x}[0]" if x not in names and f"{x}[0]" in names else x for x in labels)
    if labels == names:
        return None
    if not (foreign := [label for label in labels if label not in names]):
        return places_of(names, labels)
    if is_required:
        raise unknown_name(foreign[0], names, what)
    if any(label in names and label != name for label, name in zip(labels, names, strict=False)):
        warn(
            f"{what} has the labels {list(labels)}, which are taken in that order as the model's "
            f"{list(names)}: rename them to match"
        )
    return None


def reordered(array: Any, axes: Axes | None, what: str, *names: Sequence[str] | None) -> Any:
    """`array`, whose `axes` had these labels, with its last axes in the order of `names`.

    A size that does not fit is left for the caller to explain.
    """
    for back, (labels, own) in enumerate(zip((axes or ())[::-1], names[::-1], strict=False), 1):
        is_alike = labels and own and len(labels) == len(own)
        if is_alike and (places := matched(labels or (), tuple(own or ()), what)) is not None:
            array = array.take(np.array(places), axis=-back)
    return array


def in_order_of(value: Any, what: str, *names: Sequence[str] | None) -> Any:
    """As `reordered`, for what may be a pandas object."""
    axes = axes_of(value)
    return value if axes is None else reordered(np.asarray(value), axes, what, *names)


def on_rows(value: Any, index: Any, what: str) -> Any:
    """A pandas object with its rows in the order of `index`, if it has the same labels."""
    if index is None or not is_pandas(value) or len(value) != len(index):
        return value
    if value.index.equals(index) or value.index.dtype != index.dtype:
        return value
    if value.index.is_unique and index.is_unique:
        if (places := value.index.get_indexer(index)).min() >= 0:
            return value.iloc[places]
        # A table that has been renumbered shares labels with another by chance.
        if index.dtype.kind in "iu" and None in (index.name, value.index.name):
            return value
    elif index.dtype.kind in "iu":
        return value
    row = int(np.argmax(value.index != index))
    warn(
        f"{what} has other row labels than the rest of the series, and is taken in its own order: "
        f"its {value.index[row]} goes with {index[row]}. Align them with pandas, or pass an array."
    )
    return value
