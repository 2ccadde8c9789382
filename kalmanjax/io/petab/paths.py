"""Simulate every experiment without noise, and differentiate that in forward mode.

The ODE is differentiated only by the parameters that it reads, which are often a few among many
scales and offsets. The runs, times the directions of the derivative, are one batch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.trees import taken
from ...linalg import matmul
from ...model import Status
from ...model.functions import Params
from ...model.maps.path import Place, followed
from ...model.status import first_failure
from ...runtime import chosen, forward_mode_only
from ...runtime.fast.native.lanes import LANES
from ...runtime.kernel import in_one_kernel
from ...runtime.waiting import collection_paused
from .dynamics import Dynamics
from .runs import Legs, Runs, planned, read_by_the_dynamics

Vector = Float[Array, " size"]


class Predictions(NamedTuple):
    """For each measurement, with the status that its experiment had by then."""

    mean: Float[Array, " measurements"]
    noise: Float[Array, " measurements"]
    status: Float[Array, " measurements"]


def _each(function: Callable, values: tuple, slopes: tuple | None, fixed: Any) -> tuple[Any, Any]:
    """`function(shared, own, fixed)` for each of a stack of `own` and `fixed`, and its slopes.

    `values` is `(shared, own)`. Slopes have an axis of directions, after that of the stack.
    """
    fixed = jax.tree.map(jnp.asarray, fixed)
    if slopes is None:
        return jax.vmap(in_one_kernel(function), (None, 0, 0))(*values, fixed), None

    @in_one_kernel
    def along(values: tuple, slopes: tuple, fixed: Any) -> tuple[Any, Any]:
        return jax.jvp(lambda *both: function(*both, fixed), values, slopes)

    each = jax.vmap(jax.vmap(along, (None, 0, None)), ((None, 0), (None, 0), 0))
    found, slopes = each(values, slopes, fixed)
    return jax.tree.map(lambda x: x[:, 0], found), slopes


class Paths:
    """The predictions as a function of a vector with the values of `names`."""

    def __init__(self, dynamics: Dynamics, names: tuple[str, ...]) -> None:
        self.dynamics, self.names, layout = dynamics, names, dynamics.layout
        reads, series = read_by_the_dynamics(layout), list(layout.series.values())
        self._dynamic, self._plan = np.flatnonzero([x in reads for x in names]), planned(layout)
        rows, self._rows = np.unique(layout.places[:, :2], return_inverse=True, axis=0)
        self._stops = tuple(np.array([self._plan.stops[i][row] for i, row in rows]).T)
        self._t_and_u = [np.array([series[i][k][row] for i, row in rows]) for k in (0, 1)]
        self.without_slopes = jax.jit(lambda values: self._computed(values, False)[0])
        self.predicted = jax.custom_jvp(self.without_slopes)
        self.predicted.defjvp(self._jvp)
        self.with_slopes = jax.jit(lambda values: self._computed(values, True))

    def _states(self, moving: Vector, directions: Array | None) -> tuple[Any, Any]:
        """The state and the status at each stop of each run, and any slopes."""
        plan, for_slopes = self._plan, directions is not None
        dynamics = dataclasses.replace(self.dynamics, for_slopes=for_slopes)

        def named(moving: Vector) -> Params:
            return {self.names[place]: moving[i] for i, place in enumerate(self._dynamic)}

        def first_state(moving: Vector, u: Array) -> Array:
            # A state that begins without a tangent would have each nested loop traced twice.
            return dynamics.first_state(u, named(moving)) + 0 * jnp.sum(moving)

        def equilibrated(moving: Vector, _: None, u: Array) -> tuple[Array, Array]:
            p = named(moving)
            x, status = dynamics.equilibrated(first_state(moving, u), u, p)
            return x, status.astype(x.dtype)

        def solved(moving: Vector, rested: Any, run: Runs) -> Any:
            p = named(moving)
            first = Place.first(first_state(moving, run.start[0]))
            if rested is not None:
                x = dynamics.released(rested[0], run.start[0], run.start[1], p)
                status = jnp.int32(rested[1])
                first = chosen(run.equilibrium < 0, first, first._replace(x=x, status=status))

            def take(now: Place, leg: Legs) -> Place:
                x, status = dynamics.jump(leg.t, now.x, leg.u, p)
                now = now._replace(x=x, status=first_failure(now.status, status))
                return followed(dynamics.ode, *leg[:3], now, leg.u, p, for_slopes)

            def kept(now: Place) -> tuple[Array, Array]:
                return now.x, now.status.astype(now.x.dtype)

            def advance(now: Place, each: tuple) -> tuple[Place, tuple]:
                now = lax.cond(each[0] < run.length, take, lambda now, _: now, now, each[1])
                return now, kept(now)

            return kept(first), lax.scan(advance, first, (jnp.arange(len(run.legs.t)), run.legs))[1]

        def batch(function: Callable, own: Any, own_slopes: Any, fixed: Any) -> tuple[Any, Any]:
            with forward_mode_only(True):
                slopes = (directions, own_slopes) if for_slopes else None
                return _each(function, (moving, own), slopes, fixed)

        rested = None, None
        if len(plan.equilibria):
            rested = taken(batch(equilibrated, None, None, plan.equilibria), plan.runs.equilibrium)

        def joined(found: Any, axis: int) -> Any:
            return jax.tree.map(
                lambda a, b: jnp.concatenate([jnp.expand_dims(a, axis), b], axis), *found
            )

        found, slopes = batch(solved, rested[0], rested[1], plan.runs)
        return joined(found, 1), slopes and joined(slopes, 2)

    @collection_paused()
    def _computed(self, values: Vector, with_slopes: bool) -> tuple[Predictions, Any]:
        """Slopes have a row for each of `names`."""
        moving, (runs, stops), slopes = values[self._dynamic], self._stops, None
        # Whole groups of lanes then take the same steps.
        width = len(moving) + -len(moving) % LANES if len(moving) > LANES // 2 else len(moving)
        directions = jnp.eye(width, len(moving)) if with_slopes and width else None
        (x, status), by_moving = self._states(moving, directions)
        if with_slopes:
            of_x = jnp.zeros((len(runs), len(values), x.shape[-1]))
            if by_moving is not None:
                of_x = of_x.at[:, self._dynamic].set(by_moving[0][runs, : len(moving), stops])
            slopes = jnp.eye(len(values)), of_x

        def observed(values: Vector, x: Array, row: list[Array]) -> tuple[Array, Array]:
            p = {name: values[i] for i, name in enumerate(self.names)}
            return self.dynamics.outputs(row[0], x, row[1], p)

        found, slopes = _each(observed, (values, x[runs, stops]), slopes, self._t_and_u)
        rows, outputs = self._rows, self.dynamics.layout.places[:, 2]
        found = Predictions(
            found[0][rows, outputs], found[1][rows, outputs], status[runs, stops][rows]
        )
        if slopes is None:
            return found, None
        mean, noise = (x[rows, :, outputs].T for x in slopes)
        return found, Predictions(mean, noise, jnp.zeros_like(mean))

    def _jvp(self, point: tuple[Vector], direction: tuple[Vector]) -> tuple[Any, Any]:
        found, slopes = self.with_slopes(*point)
        # Where a run has failed, the likelihood is flat.
        is_ok = jnp.all(found.status == Status.OK) & jnp.isfinite(jnp.sum(found.mean + found.noise))
        return found, jax.tree.map(lambda x: matmul(direction[0], jnp.where(is_ok, x, 0)), slopes)
