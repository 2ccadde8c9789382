"""Show each rotation as roll, pitch and yaw in degrees, in place of its quaternion."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..model import Product
from ..model.spaces.groups import EULER, SO3
from .canvas import DEGREES
from .layers import Layer

_LEAST_ROOM = 45


def shown_names(space: Product) -> list[str]:
    names = list(space.names)
    for key, at, _ in reversed(space.quaternions()):
        names[at] = [f"{key}_{angle}{DEGREES}" for angle in EULER]
    return names


def as_angles(layers: list[Layer], space: Product, level: float) -> list[Layer]:
    """The layers with the columns of `shown_names`. Any columns after the space's own stay."""
    for place, (_, at, _) in reversed(list(enumerate(space.quaternions()))):
        middle = np.array([_middle(angles) for angles in _degrees(layers[0].centre, at).T])
        layers = [_replaced(layer, at, place, middle, level) for layer in layers]
    names = shown_names(space)
    wrapped = frozenset(i for i, name in enumerate(names) if name.endswith(DEGREES))
    return [
        layer._replace(wrapped=wrapped if space.quaternions() else frozenset()) for layer in layers
    ]


def _middle(angles: np.ndarray) -> float:
    """That of the turn to show, whose seam lies where the angles never go, if there is room."""
    ordered = np.sort(angles[np.isfinite(angles)])
    room = np.diff(ordered, append=ordered[:1] + 360)
    if not len(room) or room.max() < _LEAST_ROOM:
        return 0.0
    return (ordered[room.argmax()] + room.max() / 2) % 360 - 180


def _degrees(table: Any, at: slice) -> np.ndarray:
    return np.degrees(SO3.to_euler(np.asarray(table)[:, at]))


def _replaced(layer: Layer, at: slice, place: int, middle: np.ndarray, level: float) -> Layer:
    def angles(table: Any) -> np.ndarray:
        return middle + (_degrees(table, at) - middle + 180) % 360 - 180

    def put(table: Any, three: np.ndarray) -> np.ndarray:
        return np.hstack([np.asarray(table)[:, : at.start], three, np.asarray(table)[:, at.stop :]])

    tables = {name: getattr(layer, name) for name in ("centre", "dots", "truth")}
    changes = {name: put(x, angles(x)) for name, x in tables.items() if x is not None}
    if layer.band:
        # Near a pitch of 90 degrees, roll and yaw may be anything.
        reach = np.minimum(ndtri((1 + level) / 2) * np.degrees(layer.angle_stds[place]), 180)
        ends = zip(layer.band, (-reach, reach), strict=True)
        changes["band"] = [put(end, angles(layer.centre) + side) for end, side in ends]  # pyright: ignore[reportArgumentType]
    if layer.sides is not None:
        changes["sides"] = put(layer.sides, np.zeros((len(layer.sides), 3)))
    return layer._replace(**changes)
