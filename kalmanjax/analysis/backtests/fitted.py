"""Which rows of a series a model was fitted to."""

import numpy as np
from jaxtyping import Bool

from ...learning.estimates import origin
from ...learning.series import fingerprint
from ...model import Data, Model
from ...runtime import is_traced


def after_the_fit(fitted: Bool[np.ndarray, " rows"] | None) -> int:
    """The first row to forecast: that after the fitted ones, if there is one, or else 1."""
    if fitted is None or fitted[-1] or not fitted.any():
        return 1
    return int(np.flatnonzero(fitted)[-1]) + 1


def fitted_rows(model: Model, data: Data) -> Bool[np.ndarray, " rows"] | None:
    """Those that the model's own fit saw, if it has one and they can be told."""
    if (found := origin(model)) is None or is_traced(data):
        return None
    y = np.asarray(data.y)
    if not found.data:
        # A saved fit has only a hash of its values, by which the first rows can be known.
        rows = int(np.searchsorted(np.cumsum(np.sum(~np.isnan(y), axis=1)), found.observations)) + 1
        is_same = rows <= len(y) and fingerprint([data[:rows]]) == found.fingerprint
        return np.arange(len(y)) < rows if is_same else None
    # Zeros agree by chance, so a series must agree at all the times that it shares.
    fitted, own = np.zeros(len(y), bool), _keyed(data)
    for other in map(_keyed, (x for x in found.data if x.y.shape[1] == y.shape[1])):
        shared = own.keys() & other.keys()
        if all(own[place][1] == other[place][1] for place in shared):
            fitted[[own[place][0] for place in shared]] = True
    return fitted


def _keyed(data: Data) -> dict[tuple[float, int], tuple[int, float]]:
    """By time and output, the row and the value of each measurement."""
    t, y = np.asarray(data.t).tolist(), np.asarray(data.y, np.float32)
    return {(t[i], j): (i, y[i, j]) for i, j in np.argwhere(~np.isnan(y)).tolist()}
