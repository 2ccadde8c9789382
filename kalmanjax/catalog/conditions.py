"""Tell from an inertial sensor's past samples whether it rests, and what field it is in."""

from typing import Any

import numpy as np

from .readings import GRAVITY

# At rest, over so many seconds, the sensors vary by less than these rad/s and m/s^2.
_REST_TIME, _REST_GYR, _REST_ACC = 1.5, 0.035, 1.0
# The Earth's field varies by less than this share, over so many seconds at so many rad/s.
_STEADY, _FIELD_TIME, _TURNING = 0.03, 10.0, 0.35
# A field whose strength differs by this share is another one.
_OTHER_FIELD = 0.2
# Half-lives in seconds: of the magnetometer's noise, and of the memory of a disturbance.
_SMOOTHING, _MEMORY = 0.03, 1.5


def is_at_rest(gyr: np.ndarray, acc: np.ndarray, interval: float) -> np.ndarray:
    import pandas as pd

    recent = pd.DataFrame(np.hstack([gyr, acc])).rolling(round(_REST_TIME / interval))
    limits = np.repeat([_REST_GYR, _REST_ACC], 3)
    spans = np.asarray(recent.max()) - np.asarray(recent.min())
    return np.all(spans < limits, axis=1) & np.all(np.abs(gyr) < _REST_GYR, axis=1)


def magnetic_field(
    mag: np.ndarray, gyr: np.ndarray, acc: np.ndarray, interval: float
) -> tuple[dict[str, Any], np.ndarray]:
    """The field as a share of its usual strength, how far it strays, and where a new one begins.

    The usual field is the first, until another has stayed steady while the sensor turned.
    """
    import pandas as pd

    is_read = ~np.isnan(mag.sum(axis=1))
    field = np.asarray(pd.DataFrame(np.where(is_read[:, None], mag, np.nan)).ffill().bfill())
    strength = pd.Series(np.linalg.norm(field, axis=1)).ewm(halflife=_SMOOTHING / interval).mean()
    # The product needs no attitude, and accelerations other than gravity average out.
    upward = pd.Series(np.sum(mag * acc, axis=1) / GRAVITY).ffill().bfill()
    table = pd.DataFrame({"strength": strength, "up": upward, "turn": np.linalg.norm(gyr, axis=1)})
    recent = table.rolling(window := round(_FIELD_TIME / interval), min_periods=1)
    means: Any = recent.mean()
    is_steady = (recent.std()["strength"] < _STEADY * means.strength) & (means.turn > _TURNING)
    first = means[:window].reindex(means.index).ffill()
    latest = means.where(is_steady, axis=0).ffill()
    is_other = (latest.strength / first.strength - 1).abs() > _OTHER_FIELD
    usual = first.mask(is_other, latest, axis=0)
    up = np.clip(usual.up / usual.strength, -1, 1)
    inputs = {
        "mag": field / np.asarray(usual.strength)[:, None],
        "mag_interval": np.full(len(mag), interval / is_read.mean()),
        "disturbance": ((strength / usual.strength - 1) ** 2)
        .ewm(halflife=_MEMORY / interval)
        .mean(),
        "level_field": np.sqrt(1 - up**2),
        "upward_field": up,
    }
    return inputs, np.diff(np.asarray(is_other), prepend=False)
