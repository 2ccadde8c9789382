"""The error that a step may make. It is relative, so units do not matter.

A state is followed to `rtol` however small it gets, since it may grow again, as an epidemic does
between waves. The only floors are the user's `atol` and what rounding makes unattainable.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import matmul
from ...runtime import only_if
from .bundle import Bundle
from .equation import State, generic_direction
from .kinds import ODE


class Scales(NamedTuple):
    """For each state: its size, its spread, and the size of its row of tangents."""

    size: State
    std: State
    row: State


@dataclasses.dataclass(frozen=True)
class Control:
    """How a bundle's errors are judged.

    Attributes:
        std: The spread of each state at the start.
        is_probe: Whether the one tangent is a probe, and not the columns of a Jacobian. It rides
            along because at an equilibrium the steps would else be too long for derivatives.
    """

    rtol: Any
    atol: Any
    mean: State
    std: State
    is_probe: bool

    @staticmethod
    def of(ode: ODE, mean: State, std: State, *, is_probe: bool) -> "Control":
        given = (
            tol.ODE_RTOL() if ode.rtol is None else ode.rtol,
            0 if ode.atol is None else ode.atol,
        )
        return Control(*lax.stop_gradient((*given, mean, std)), is_probe)

    @property
    def reach(self) -> State:
        """A typical change of each state. A Jacobian must be right along a known one too."""
        size = jnp.abs(self.mean)
        size = size + self.std if self.is_probe else jnp.where(self.std > 0, self.std, size)
        return jnp.where(size > 0, size, 1)

    def first_tangents(self) -> Float[Array, "n k"]:
        if self.is_probe:
            return generic_direction(self.reach)[:, None]
        return jnp.eye(len(self.mean), dtype=self.mean.dtype)

    def scales(self, y: Bundle) -> Scales:
        size, tangents = jnp.abs(y.mean), jnp.abs(y.tangents)
        if self.is_probe:
            return Scales(size, self.std, jnp.sum(tangents, axis=1))
        noise = 0 if y.noise is None else jnp.sqrt(jnp.abs(jnp.diagonal(y.noise)))
        return Scales(
            size, matmul(tangents, self.std) + noise, matmul(tangents, self.reach) + noise
        )

    def allowed(self, y: Bundle, floors: Scales | None = None) -> Bundle:
        """The error of each entry. `floors` are further ones to allow, for each of the scales."""
        (size, std, row), rtol = self.scales(y), self.rtol
        floors = Scales(*(self.atol + x for x in floors or [jnp.zeros_like(size)] * 3))
        if self.is_probe:
            row += tol.LEEWAY * jnp.where(size + std > 0, size + std, self.reach)
        else:
            # A spread far below the state's own error says nothing, and may be let go.
            is_sized = (size > 0) | (self.std > 0)
            row += tol.FADED(size) * jnp.where(is_sized, jnp.minimum(self.reach, size), self.reach)
        spread = std + tol.FADED(size) * jnp.minimum(self.std, size) + tol.ROUNDING(size) * size
        # What a tangent makes of a state that has all but underflowed is itself below the range.
        row, floor = rtol * row + floors.row + tol.UNDERFLOW(size), rtol * std + floors.size
        noise = (tol.LEEWAY * rtol * spread + floors.std)[:, None] * spread[None]
        return Bundle(
            rtol * size + floor,
            row[:, None][:, : y.tangents.shape[1]]
            if self.is_probe
            else row[:, None] / self.reach[None],
            None if y.noise is None else (noise + noise.T) / 2,
            None if y.points is None else rtol * jnp.abs(y.points) + floor[None],
        )

    def rounding(self, drift: Callable, s: Array, clock: Array, y: Bundle) -> Float[Array, "n 3"]:
        """How far the drift is moved by the rounding of the time and of each of the scales."""
        changes = jax.vmap(generic_direction)(jnp.stack(self.scales(y)))
        times = jnp.concatenate([clock[None], jnp.zeros(2, clock.dtype)])
        moved = jax.vmap(lambda *by: jax.jvp(drift, (s, y.mean), by)[1], out_axes=1)(times, changes)
        return tol.FEW_ROUNDINGS(moved) * moved


class Fading(NamedTuple):
    """Cuts short a decay that would end in underflow before the gap does.

    Following one takes thousands of steps, and gives zero. So once a state has decayed to the
    rounding of its peak, at its own rate, it is set to zero. If that rate then does not last, the
    gap is solved again without this.

    Attributes:
        dropped: What each state would be by now, if it has been set to zero.
    """

    peak: State
    dropped: State
    is_allowed: Bool[Array, ""]

    def after_step(
        self, own_rates: Callable[[], State], before: State, after: State, h: Array, left: Array
    ) -> tuple["Fading", Bool[Array, " n"], Array, Bool[Array, ""]]:
        """Also gives the states to drop, the fastest rate among them, and whether one was wrong.

        `before` and `after` are the states' sizes, and `own_rates` is minus the diagonal of `J`.
        """
        dropped = jnp.where(self.dropped > tol.EPSILON(after) * after, self.dropped, 0)
        is_faded = self.is_allowed & (after > 0) & (after < tol.EPSILON(after) * self.peak)

        def decide() -> tuple[State, Bool[Array, " n"], Array, Bool[Array, ""]]:
            rates = lax.stop_gradient(own_rates())

            def underflows(size: State) -> Bool[Array, " n"]:
                return jnp.log(size) - rates * left < jnp.log(jnp.finfo(size.dtype).tiny)

            drops = is_faded & underflows(after) & (jnp.log(before / after) > rates * h / 2)
            still = jnp.where(dropped > 0, dropped * jnp.exp(-rates * h), 0)
            rest = jnp.where(drops, after, still)
            is_wrong = jnp.any((rest > 0) & ~underflows(rest))
            return rest, drops, jnp.max(jnp.where(drops, rates, 0)), is_wrong

        nothing = dropped, jnp.zeros_like(is_faded), jnp.zeros_like(h), jnp.array(False)
        dropped, drops, fastest, is_wrong = only_if(
            jnp.any(is_faded | (dropped > 0)), decide, nothing
        )
        return (
            Fading(jnp.maximum(self.peak, after), dropped, self.is_allowed),
            drops,
            fastest,
            is_wrong,
        )


def without(y: Bundle, drops: Bool[Array, " n"], is_probe: bool) -> Bundle:
    """`y` with these states at zero. Their derivatives stay, and decay by themselves."""

    def cleared(x: Array, where: Array) -> Array:
        return x - lax.stop_gradient(jnp.where(where, x, 0))

    return y._replace(
        mean=cleared(y.mean, drops),
        tangents=y.tangents if is_probe else cleared(y.tangents, drops[:, None]),
        noise=None if y.noise is None else cleared(y.noise, drops[:, None] | drops[None]),
    )
