"""Draw whole paths of the state, given all the data."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..core import Estimator, Key, Moments, Wrapper
from ..core.loop import keys_from, smooth_back
from ..core.trees import blanked
from ..core.wrapper import nested
from ..filters.gaussian.kalman import Posterior
from ..filters.guards.constrained import Constrained
from ..linalg import Factor, all_finite
from ..model import Data, Model, Status, Step, System
from ..model.leaves import as_count
from ..runtime import is_traced
from ..runtime.capacity import check_capacity
from .arguments import checked_arguments, checked_key, prepared, raise_on_failure
from .refinement import refine


class _Drawing(Wrapper):
    """Smooths backward from a draw of each row's state, in place of its distribution."""

    method: Estimator

    def smooth_step(
        self, system: System, state: Any, message: Any, step: Step, key: Key
    ) -> tuple[Any, Moments]:
        if not isinstance(message, Posterior) or message.mean.ndim != 1:
            raise TypeError(
                f"{type(self.method).__name__} cannot draw paths: use a Gaussian filter, such as "
                "kj.EKF() or kj.UKF()"
            )
        cov = message.cov
        drawn = message.mean + cov.sample(key)
        if cov.diffuse is not None:
            drawn = jnp.where(jnp.any(cov.diffuse > 0), jnp.nan, drawn)
        zero = jnp.zeros_like(cov.columns)
        point = Posterior(drawn, Factor(cov.columns, jnp.zeros_like(cov.weights), zero))
        earlier, moments = self.method.smooth_step(system, state, point, step, None)
        return earlier, Moments(moments.mean, None)


def sample_paths(
    model: Model,
    data: Data,
    method: Estimator | None = None,
    *,
    size: int,
    key: PRNGKeyArray | None = None,
    at: Any = None,
    throw: bool = True,
) -> Float[Array, "size rows n"]:
    """Draw paths of the state from the distribution whose means and covariances `smooth` gives.

    Rows are correlated as they should be, so a path's peak or area has its right uncertainty.

    Args:
        model: The system.
        data: One series.
        method: A Gaussian filter, alone or in `IteratedSmoother` or `Joint`; `EKF()` by default.
        size: The number of paths.
        key: The source of randomness.
        at: Report at these times, as in `smooth`.
        throw: Raise on a numerical failure. Otherwise, and under a JAX transform, all is NaN.
    """
    key, size = checked_key(key, "sample_paths"), as_count(size, "size")
    data, method, own_key = checked_arguments(model, data, method, key)
    if any(isinstance(part, Constrained) for part in nested(method)):
        raise TypeError(
            "Constrained has no distribution to draw from: draw without it, and keep the "
            "paths that meet the constraints"
        )
    refined = None if at is None else refine(model, data, at)
    rows = data if refined is None else refined
    paths, status, failed_at, sound = _paths(model, rows, method, own_key, key, size)
    if refined is not None:
        paths, failed_at = paths[:, refined.asked], refined.own_row(failed_at)
    if throw:
        raise_on_failure(paths, status, failed_at, data.t)
        if not is_traced(sound) and not sound:
            raise ValueError(
                "the data does not determine a state whose prior is diffuse, so it cannot be "
                "drawn: give it a finite prior variance"
            )
    return paths


@functools.partial(jax.jit, static_argnums=5)
def _paths(
    model: Model, data: Data, method: Estimator, own_key: Any, key: PRNGKeyArray, size: int
) -> tuple[Array, Array, Array, Array]:
    system, method, task = prepared(model, data, method, own_key)
    keeping = task._replace(record=lambda *at: at[2].state, smoothing=True)
    last, states, _ = method.run(system, keeping)
    needed = size * len(data) * system.n_states * last.log_likelihood.dtype.itemsize
    check_capacity(needed, f"{size:,} paths", "draw fewer at a time, with another key each time")

    def draw(number: Array) -> Array:
        own = task._replace(keys=keys_from(jax.random.fold_in(key, number)))
        return smooth_back(system, _Drawing(method), own, last, states).mean

    paths = system.space.constrain(jax.vmap(draw)(jnp.arange(size)))
    paths = blanked(paths, last.status != Status.OK)
    return paths, last.status, last.failed_at, all_finite(paths[:, 0])
