"""Check that the times of a series suit discrete dynamics."""

import contextlib
import functools
from typing import Any

import numpy as np

from ... import tolerances as tol
from ...runtime import concrete, is_traced
from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from ..definition.signature import Lenient, of_vector, state_space, trace
from ..distributions.gaussian import is_zero
from ..dynamics.kinds import is_timed
from ..functions import Linear
from ..leaves import Static
from ..maps.periods import MOST_PERIODS, is_on_grid, time_rounding
from ..spaces.product import Product

UNEVEN = (
    "the times are uneven, but these discrete dynamics take one step per row whatever the gap. "
    "For a step in each period use kj.Discrete(f, period=), and to give f the gap "
    "kj.Discrete(f, gap=True). If one step per row is meant, leave out t."
)


def check_spacing(model: Model, data: Data, future: Data | None = None) -> None:
    """Of concrete times, with those of a forecast. Others get a status, or no warning."""
    dynamics, parts = model.dynamics, [data] if future is None else [data, future]
    if is_timed(dynamics) and dynamics.period is None:
        return
    if dynamics.period is None and future is None and _is_plainly_even(data.gaps):
        return
    if data.t.ndim != 1 or is_traced([(x.t, x.gaps, x.length) for x in parts]):
        return
    real = slice(None if data.length is None else int(data.length))
    t, gaps = (np.hstack([getattr(x, name) for x in parts])[real] for name in ("t", "gaps"))
    largest = np.abs(t).max() * np.array_equal(t, t.astype(np.float32))
    if dynamics.period is not None:
        check_grid(dynamics.period, t, gaps, time_rounding(largest, dynamics.period))
    elif len(t) > 2 and (longest := gaps[1:].max()) > 0:
        rounding = 2 * time_rounding(largest, longest)
        if is_uneven(gaps[1:].min(), longest, rounding) and not stands_still(
            model, data.u.shape[1], data.params
        ):
            warn(UNEVEN)


def is_uneven(shortest: float, longest: float, rounding: float = 0.0) -> bool:
    return longest - shortest > (tol.EVEN_GAPS + rounding) * longest


def _is_plainly_even(gaps: Any) -> bool:
    """A short series is filtered in less time than the full check takes."""
    if type(gaps) is not np.ndarray or gaps.ndim != 1 or len(gaps) < 2:
        return False
    return not is_uneven(gaps[1:].min(), gaps.max())


def stands_still(model: Model, inputs: int, params: Any) -> bool:
    """Whether a step changes nothing, as in a regression, so that their number cannot matter."""
    f = model.dynamics.f
    if model.coloured or not is_zero(model.Q):
        return False
    if isinstance(f, Linear):
        A = None if callable(f.A) or f.B is not None else concrete(f.A)
        return A is not None and np.array_equal(np.atleast_2d(A), np.eye(len(np.atleast_2d(A))))
    space = state_space(model, model.params | params)
    return _is_identity(Static(f), space, inputs, model._reads)


@functools.lru_cache(maxsize=64)
def _is_identity(f: Static, space: Product, inputs: int, _: Any) -> bool:
    """Traced once, and not for each series of a population."""
    # Taken as an observation, a function may return its blocks as they are.
    flat = of_vector(f.value, "observation", space)
    with contextlib.suppress(TypeError, ValueError):  # `resolve` explains these.
        return trace(flat, "f", space.size, inputs, Lenient())[1]
    return False


def check_grid(period: float, t: np.ndarray, gaps: np.ndarray, rounding: float = 0.0) -> None:
    """Refuse a time that is no whole number of periods after the first."""
    steps = np.asarray(gaps, np.float64) / period
    for row in np.flatnonzero(steps > MOST_PERIODS)[:1]:
        raise ValueError(
            f"the gap before t = {t[row]:.15g} is {steps[row]:.6g} periods of {period:g}, past the "
            f"limit of {MOST_PERIODS:,}: check the unit of t, or add rows of NaN"
        )
    elapsed = np.cumsum(steps)
    rounding += tol.FEW_ROUNDINGS(elapsed) * float(np.abs(t).max()) / period
    for row in np.flatnonzero(~is_on_grid(elapsed, rounding))[:1]:
        raise ValueError(
            f"t = {t[row]:.15g} is off the grid of period={period:g}: it lies {elapsed[row]:.6g} "
            f"periods after t = {t[0]:.15g}. Round the times, or use kj.Discrete(f, gap=True)."
        )
