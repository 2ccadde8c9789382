"""Smooth each row with a fixed number of later ones."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from ...core import Estimator, Key, Moments, Updated, Wrapper
from ...core.trees import blanked, pushed_first, repeated, taken
from ...core.wrapper import checked_estimator, key_of
from ...filters.tracking.augmented import Augmented
from ...linalg import safe_sqrt, variances
from ...model import Row, Step, System
from ...model.leaves import as_count
from ...runtime import chosen


class LagWindow(NamedTuple):
    """The filter's state, and its latest states and rows, newest first. `smooth` needs none."""

    inner: PyTree
    latest: tuple[PyTree, Row] | None


class FixedLag(Wrapper):
    """The fixed-lag smoother: each state given the data up to `lag` rows after it.

    `smooth` returns these estimates. `filter` and `step` return the filter's as usual, and add
    `lagged_mean` and `lagged_std`: the state `lag` rows ago, or NaN until there is such a row.

    Args:
        method: Any estimator that smooths.
        lag: The number of later rows. Each row costs about this many backward steps.
    """

    method: Estimator
    lag: int = eqx.field(static=True)

    has_state = takes_curved_spaces = True

    def __init__(self, method: Estimator, lag: int) -> None:
        self.method = checked_estimator(method, "FixedLag's method")
        self.lag = as_count(lag, "FixedLag's lag", 0)

    def init(self, system: System, key: Key) -> LagWindow:
        state = self.method.init_for_smoothing(system, key)
        return LagWindow(state, repeated((state, system.empty_row()), self.lag + 1))

    def update(self, system: System, state: LagWindow, row: Row, key: Key) -> Updated:
        updated, report = self.method.update(system, state.inner, row, key)
        if state.latest is None:
            return LagWindow(updated, None), report
        newest = (updated, row)
        first = repeated(newest, self.lag + 1)
        latest = chosen(row.index == 0, first, pushed_first(state.latest, newest))
        window = LagWindow(updated, latest)
        lagged = blanked(self._oldest(system, window, row, key), row.index < self.lag)
        return window, report.adding(**lagged)

    def _oldest(self, system: System, window: LagWindow, row: Row, key: Any) -> dict[str, PyTree]:
        """The estimate of the window's first row, in the user's units."""

        def back(carry: tuple[Any, Row], each: Any) -> tuple[tuple[Any, Row], Moments]:
            (message, later), ((state, row), age) = carry, each
            step = Step(row, later)
            own = key_of(self, key, age)
            message, moments = self.method.smooth_step(system, state, message, step, own)
            return (message, row), moments

        start = self.method.smooth_start(system, window.inner, key_of(self, key, self.lag + 1))
        smoothed = lax.scan(back, (start, row), (window.latest, jnp.arange(self.lag + 1)))[1]
        oldest: Moments = taken(smoothed, -1)
        while isinstance(system, Augmented):
            oldest, system = system.split(oldest), system.base
        assert oldest.cov is not None
        std = system.space.reported(oldest.mean, safe_sqrt(variances(oldest.cov)))
        tracked = {"lagged_params": oldest.extras["params"]} if "params" in oldest.extras else {}
        return {"lagged_mean": system.space.constrain(oldest.mean), "lagged_std": std} | tracked

    def init_for_smoothing(self, system: System, key: Key) -> LagWindow:
        return LagWindow(self.method.init_for_smoothing(system, key), None)

    def smooth_start(self, system: System, state: LagWindow, key: Key) -> PyTree:
        """A backward pass begins at every row, so `lag + 1` of them are always under way."""
        return repeated(super().smooth_start(system, state, key), self.lag + 1)

    def smooth_step(
        self, system: System, state: LagWindow, message: PyTree, step: Step, key: Key
    ) -> tuple[PyTree, Moments]:
        newest = super().smooth_start(system, state, key_of(self, key, 0))
        begun = pushed_first(message, newest)
        messages, moments = jax.vmap(
            lambda message: self.method.smooth_step(system, state.inner, message, step, key)
        )(chosen(step.start.is_inserted, message, begun))
        return messages, taken(moments, -1)
