"""Simulate every experiment without noise, and differentiate that at the least cost.

The ODE is differentiated only by the parameters that it reads, which are often a few among many
scales and offsets, and a pre-equilibration is shared by all the experiments that have it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...core.trees import taken
from ...linalg import matmul
from ...model import Status
from ...model.functions import Params
from ...model.maps.path import Place, followed
from ...model.status import first_failure
from ...runtime import chosen, forward_mode_only, single_kernel
from ...runtime.kernel import in_one_kernel
from .dynamics import Dynamics
from .layout import CHANGES, EQUILIBRATES, RESTS, Series

Vector = Float[Array, " size"]


class Predictions(NamedTuple):
    """For each measurement, with the status that its experiment had by then."""

    mean: Float[Array, " measurements"]
    noise: Float[Array, " measurements"]
    status: Float[Array, " measurements"]


class _Leg(NamedTuple):
    """The way from one row to the next, unless that is a replicate."""

    t: Any
    end: Any
    gap: Any
    u: Any


def _legs(series: Series, jumps: np.ndarray) -> tuple[_Leg, Int[np.ndarray, " rows"]]:
    """Also gives how many legs precede each row."""
    gaps = np.diff(series.t)
    moves = (gaps > 0) | jumps[:-1]
    legs = taken(_Leg(series.t[:-1], series.t[1:], gaps, series.u[:-1]), moves)
    return legs, np.cumsum(np.pad(moves, (1, 0)))


def _along(function: Callable, point: Any, directions: Any) -> tuple[Any, Any]:
    """The value, and a slope for each of a stack of directions, which run as one batch."""

    def one(direction: Any) -> tuple[Any, Any]:
        return single_kernel(lambda: jax.jvp(function, point, direction))

    values, slopes = jax.vmap(one)(directions)
    return taken(values, 0), slopes


class Paths:
    """The predictions as a function of a vector with the values of `names`."""

    def __init__(self, dynamics: Dynamics, names: tuple[str, ...]) -> None:
        self.dynamics, self.names, layout = dynamics, names, dynamics.layout
        network, series = layout.network, list(layout.series.values())
        formulas = [
            *network.rates,
            *network.rates.values(),
            *(x.condition for x in network.triggers),
        ]
        formulas += [x for key, x in layout.settings.items() if key[0] == "change"]
        formulas += [x for e in network.triggers for a in e.assignments for x in a.values.values()]
        reads = network.reads(formulas, at_start=True)
        self._dynamic = np.flatnonzero([name in reads for name in names])

        def is_set(flag: Any, u: np.ndarray) -> np.ndarray:
            formula = layout.settings[flag]
            return (
                np.broadcast_to(
                    formula if isinstance(formula, float) else u[:, int(formula[1])], len(u)
                )
                > 0
            )

        legs, counts = zip(
            *(_legs(x, is_set(CHANGES, x.u) | is_set(RESTS, x.u)) for x in series), strict=True
        )
        self._lengths = np.array([each[-1] for each in counts])
        most = max(self._lengths.max(), 1)
        self._legs = jax.tree.map(
            lambda *each: np.stack([np.resize(x, (most, *x.shape[1:])) for x in each]), *legs
        )
        self._starts = np.stack([x.start for x in series])
        self._equilibrates = is_set(EQUILIBRATES, self._starts[:, 0])
        columns = {
            x[1]
            for x in reads | network.reads([network.start])
            if isinstance(x, tuple) and x[0] == "input"
        }
        before = self._starts[self._equilibrates, 0] * np.isin(
            range(len(layout.inputs)), list(columns)
        )
        self._before, self._which = np.unique(before, axis=0, return_inverse=True)
        rows, self._rows = np.unique(layout.places[:, :2], axis=0, return_inverse=True)
        self._stops = rows[:, 0], np.array([counts[i][row] for i, row in rows])
        self._t, self._u = (np.array([series[i][k][row] for i, row in rows]) for k in (0, 1))
        self.predicted = jax.custom_jvp(jax.jit(self._predicted))
        self.predicted.defjvp(self._jvp)
        self.with_slopes = jax.jit(self.with_slopes)

    def _states(self, moving: Vector, for_slopes: bool) -> tuple[Array, Array]:
        """The state and the status at each row that has a measurement."""
        dynamics = dataclasses.replace(self.dynamics, for_slopes=for_slopes)
        p: Params = {self.names[place]: moving[i] for i, place in enumerate(self._dynamic)}

        def each(function: Callable, *stacks: Any) -> Any:
            """The directions of a derivative fill the lanes and the cores. Without, these do."""
            stacks = jax.tree.map(jnp.asarray, stacks)
            if for_slopes:
                return lax.map(lambda one: function(*one), stacks)
            return jax.vmap(in_one_kernel(function))(*stacks)

        def equilibrated(u: Array) -> tuple[Array, Array]:
            return dynamics.equilibrated(dynamics.first_state(u, p), u, p)

        def take(now: Place, leg: _Leg) -> Place:
            x, status = dynamics.jump(leg.t, now.x, leg.u, p)
            now = now._replace(x=x, status=first_failure(now.status, status))
            return followed(dynamics.ode(), *leg[:3], now, leg.u, p, for_slopes)

        def experiment(start: Array, which: Array, legs: _Leg, length: Array) -> Any:
            first = Place.first(dynamics.first_state(start[0], p))
            if equilibria is not None:
                rested, status = taken(equilibria, which)
                rested = first._replace(x=dynamics.released(rested, *start, p), status=status)
                first = chosen(which < 0, first, rested)

            def advance(now: Place, step: tuple) -> tuple[Place, tuple]:
                now = lax.cond(step[0] < length, take, lambda now, _: now, now, step[1])
                return now, now[:2]

            later = lax.scan(advance, first, (jnp.arange(len(legs.t)), legs))[1]
            return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first[:2], later)

        which = np.full(len(self._starts), -1, np.int32)
        which[self._equilibrates] = self._which
        with forward_mode_only(True):
            equilibria = each(equilibrated, self._before) if len(self._before) else None
            x, status = each(experiment, self._starts, which, self._legs, self._lengths)
        return x[self._stops], status[self._stops].astype(x.dtype)

    def _observed(self, values: Vector, x: Float[Array, "rows n"]) -> tuple[Array, Array]:
        p = {name: values[i] for i, name in enumerate(self.names)}
        rows = jnp.asarray(self._t), x, jnp.asarray(self._u)
        every = lax.map(lambda row: self.dynamics.outputs(*row, p), rows)
        return jax.tree.map(lambda x: x[self._rows, self.dynamics.layout.places[:, 2]], every)

    def _predicted(self, values: Vector) -> Predictions:
        x, status = self._states(values[self._dynamic], False)
        return Predictions(*single_kernel(lambda: self._observed(values, x)), status[self._rows])

    def with_slopes(self, values: Vector) -> tuple[Predictions, Predictions]:
        """The slopes have a row for each of `names`."""
        every, moving = jnp.eye(len(values)), values[self._dynamic]
        if len(moving):
            (x, status), (slopes, _) = _along(functools.partial(self._states, for_slopes=True), (moving,), (jnp.eye(len(moving)),))
        else:
            (x, status), slopes = self._states(moving, False), 0
        slopes = jnp.zeros((len(values), *x.shape)).at[self._dynamic].set(slopes)
        found, slopes = _along(self._observed, (values, x), (every, slopes))
        return Predictions(*found, status[self._rows]), Predictions(*slopes, 0 * slopes[0])

    def _jvp(self, point: tuple[Vector], direction: tuple[Vector]) -> tuple[Any, Any]:
        found, slopes = self.with_slopes(*point)
        # Where a run has failed, the likelihood is flat.
        is_ok = jnp.all(found.status == Status.OK) & jnp.isfinite(jnp.sum(found.mean + found.noise))
        return found, jax.tree.map(lambda x: matmul(direction[0], jnp.where(is_ok, x, 0)), slopes)
