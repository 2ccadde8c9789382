"""An ODE over one gap, in a time `s` that runs from 0 to 1, and what is carried along it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg import Covariance, Factor, dense, matmul, value_and_jacobian
from ...linalg.arithmetic import UNROLLED_ROWS
from .bundle import Bundle
from .switches import Modes, Switched

State = Float[Array, " n"]


class Rates(NamedTuple):
    """`dx = drift ds + dW`, with the intensity of `W` if it is gathered.

    Attributes:
        counters: One for each event, which fires as that changes.
    """

    drift: State
    intensity: Covariance | None = None
    counters: Float[Array, " events"] | None = None


class Action(NamedTuple):
    """What an event does to `(s, x)`, and whether a change of its counter fires it."""

    then: Callable[[Array, State], State]
    fires: Callable[[Array, Array], Bool[Array, ""]]


@dataclasses.dataclass(frozen=True)
class Equation:
    """The drift and the events of a gap.

    Attributes:
        time: The user's time at `s`, which moves by `span` in all.
        locates: Whether the solver stops at switches. If not, they are evaluated as written.
    """

    rates: Callable[[Array, State], Rates]
    actions: tuple[Action, ...]
    time: Callable[[Array], Array]
    span: Array
    like: State
    locates: bool

    @functools.cached_property
    def switched(self) -> Switched:
        return Switched(self.rates, self.like)

    @property
    def has_stops(self) -> bool:
        return self.locates and len(self.switched.is_sign) > 0

    def at(self, s: Array, x: State, modes: Modes | None = None) -> Rates:
        return self.switched.live(s, x) if modes is None else self.switched.held(s, x, modes)[0]

    def piece(self, start: Array, length: Any, change: Callable[..., Rates]) -> "Equation":
        """A part of the gap as a gap of its own, with the rates `change(s, x, rates)`."""

        def shifted(function: Callable) -> Callable:
            return lambda s, *x: function(start + s * length, *x)

        return dataclasses.replace(
            self,
            rates=lambda s, x: change(s, x, shifted(self.rates)(s, x)),
            actions=tuple(Action(shifted(then), fires) for then, fires in self.actions),
            time=shifted(self.time),
            span=self.span * length,
        )

    def clock(self, s: Array) -> Array:
        """The size of the user's time in spans, which sets how finely it is rounded."""
        return jnp.abs(self.time(s)) / jnp.where(self.span > 0, self.span, jnp.inf)


def generic_direction(scale: State) -> State:
    """A vector of about this size that no symmetry of a model is likely to single out."""
    return scale * (1 + 0.9 * jnp.sin(2.4 * jnp.arange(1, len(scale) + 1, dtype=scale.dtype)))


def bundle_field(
    equation: Equation, curved_over: Factor | None, modes: Array | None, s: Array, now: Bundle
) -> Bundle:
    """With `J` the Jacobian of the drift `f` at the mean:

        m' = f(m)       V' = J V       N' = J N + N J^T + Q       points' = f(points)

    `modes` has a row for each path. With the covariance at the start as `curved_over`, the drift's
    curvature over the present one moves the mean, as in Todling's second-order filter.
    """
    own, others = (None, None) if modes is None else (modes[0], modes[1:])

    def drift(x: State, modes: Modes | None = own) -> State:
        return equation.at(s, x, modes).drift

    value, jacobian_times = _linearised(drift, now.mean, now.tangents.shape[1])
    noise = points = None
    if curved_over is not None:
        cov = dense(curved_over.map(now.tangents))
        cov = cov if now.noise is None else cov + now.noise
        curvature = jax.jacfwd(jax.jacfwd(drift))(now.mean)
        value = value + jnp.sum(curvature * cov[None], axis=(1, 2)) / 2
    if now.noise is not None:
        spread, intensity = jacobian_times(now.noise), equation.at(s, now.mean, own).intensity
        assert intensity is not None
        noise = spread + spread.T + dense(intensity)
    if now.points is not None:
        points = jax.vmap(drift)(now.points, others)
    return Bundle(value, jacobian_times(now.tangents), noise, points)


def _linearised(function: Callable, x: State, columns: int) -> tuple[State, Callable]:
    """The value at `x`, and the product of the Jacobian there with a matrix."""
    if len(x) <= min(UNROLLED_ROWS, columns):
        value, jacobian = value_and_jacobian(function, x)
        return value, lambda matrix: matmul(jacobian, matrix)
    # A large model is usually sparse, so a tangent for each column costs less than a product.
    value, along = jax.linearize(function, x)
    return value, jax.vmap(along, 1, 1)
