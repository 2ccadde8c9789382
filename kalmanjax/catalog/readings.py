"""Check the readings of an inertial sensor, whose wrong units would give a plausible answer."""

from typing import Any

import numpy as np

from ..model.leaves import as_numbers
from ..model.records.tables import refuse
from ..model.records.times import checked_times

Blocks = dict[str, Any]
GRAVITY = 9.80665
# No hand-held sensor has a typical acceleration outside these m/s^2, or turns at so many rad/s.
_LEAST_ACC, _MOST_ACC, _MOST_GYR = 3.0, 100.0, 70.0
_LONGEST_INTERVAL = 0.5


def vectors(*sensors: str) -> tuple[str, ...]:
    """The names of their axes, as a dict of blocks gives them to `Data`."""
    return tuple(f"{sensor}[{axis}]" for sensor in sensors for axis in range(3))


def sample_times(t: Any) -> tuple[np.ndarray, float]:
    """The times, and the usual interval between them."""
    times, gaps, _ = checked_times(t)
    interval = float(np.median(gaps[gaps > 0])) if np.any(gaps > 0) else 0.0
    if not 0 < interval <= _LONGEST_INTERVAL:
        raise ValueError(
            f"t must be in seconds, with at least two samples a second, but its usual gap is "
            f"{interval:g}"
        )
    return times, interval


def readings(values: Any, name: str, rows: int | None = None) -> np.ndarray:
    """So many rows from the sensor `name`, or one reading. A magnetometer's rows may be NaN."""
    one, has_gaps = rows is None, rows is not None and name == "mag"
    array, shape = np.asarray(as_numbers(values, name)), (3,) if one else (rows, 3)
    if array.shape != shape:
        hint = f" Give one reading, such as {name}[0]." * one
        raise ValueError(f"{name} has shape {array.shape}: expected {shape}.{hint}")
    sizes = np.linalg.norm(np.atleast_2d(array), axis=1)
    refuse(np.isinf(sizes) if has_gaps else ~np.isfinite(sizes), f"{name} must be finite")
    if np.isnan(sizes).all():
        raise ValueError(f"{name} holds no reading: leave it out")
    if one or name == "mag":
        refuse(sizes == 0, f"{name} must not be zero, which has no direction")
    elif name == "acc" and not _LEAST_ACC < np.median(sizes) < _MOST_ACC:
        raise ValueError(
            f"acc must be in m/s\u00b2, with gravity, but its usual size is {np.median(sizes):.3g}"
        )
    elif name == "gyr" and np.quantile(sizes, 0.999) > _MOST_GYR:
        raise ValueError(f"gyr must be in rad/s, but reaches {sizes.max():.3g}: use np.radians")
    return array
