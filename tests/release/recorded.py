"""What `record.py` stored with the release."""

import collections
from pathlib import Path

import numpy as np
from scipy import stats

from . import cases

FOLDER = Path(__file__).with_name("0.1.0")
RESULTS = collections.defaultdict(dict)
with np.load(FOLDER / "results.npz") as archive:
    for key, array in archive.items():
        case, _, path = key.partition(":")
        RESULTS[case][path] = array

# The release's standard errors were off in the fifth digit. These are from plain Gauss-Newton.
for _name, _error in (("a", 0.0588138353), ("b", 0.2914970822)):
    _found = RESULTS["least_squares"]
    _ends = stats.t.interval(0.95, 76, _found[f"0.0.{_name}"], _error)
    _found[f"0.1.{_name}"] = np.array(_error)
    for _side, _end in enumerate(np.minimum(_ends, 1)):
        _found[f"0.2.{_side}.{_name}"] = np.array(_end)

# An estimate at a bound of zero has no size of its own, so it takes that of its range.
_SIZES = {("fit", "0.0.a"): 1.0}


def _tolerance(name):
    """Draws are rounded to float32, each processor in its own way, and a search stops short."""
    words = ("EnKF", "ETKF", "Particle", "RBPF", "Ensemble", "Dual-Joint", "monte_carlo")
    if any(word in name for word in words):
        return 1e-5
    return 1e-5 if name.startswith(("fit", "least_squares")) or "Jackknife" in name else 1e-8


def assert_as_released(name, result):
    found = cases.flat(result)
    assert RESULTS[name]
    for path, expected in RESULTS[name].items():
        size = np.max(np.abs(expected), where=np.isfinite(expected), initial=0)
        size = _SIZES.get((name, path), size)
        np.testing.assert_allclose(
            found[path], expected, 0, _tolerance(name) * size, err_msg=path, strict=True
        )
