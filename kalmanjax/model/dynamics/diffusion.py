"""Single paths of an ODE or an SDE over one gap, at a cost linear in the number of states."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import Covariance, divide, safe_sqrt, variances
from ...runtime.tracing import unsearched
from ..spaces.product import Product
from ..status import Code, Status
from .bundle import Bundle
from .control import Control
from .equation import Equation, Rates, generic_direction
from .integrate import Memory, Solution, integrate
from .kinds import ODE

Drift = Callable[[Float[Array, ""], Float[Array, " n"]], Float[Array, " n"]]
Intensity = Callable[[Float[Array, ""], Float[Array, " n"]], Covariance]

# A piece of noise spans at most this many time constants, which errs by 1e-4 in a variance.
_TIME_CONSTANTS = 0.5
_FEWEST_PIECES = 2
# Noise that depends on the state is frozen over a piece, which is accurate to first order only.
_FEWEST_PIECES_IF_VARYING = 64
_MOST_EVEN_PIECES = 512
_POWER_ITERATIONS = 4


def follow_path(
    ode: ODE,
    equation: Equation,
    x: Float[Array, " n"],
    steps: int | None,
    spread: Array | None = None,
    memory: Memory | None = None,
) -> Solution:
    """The path from `x`, with errors judged against `|x| + spread`."""
    control = Control.of(ode, x, jnp.zeros_like(x) if spread is None else spread, is_probe=True)
    probe = control.first_tangents()
    start = Bundle(x, probe[:, :0] if steps is not None else probe)
    return integrate(ode, equation, start, control, steps, memory)


def _fastest_rate(drift: Drift, s: Array, x: Array, std: Array) -> Float[Array, ""]:
    """About the largest rate at which the drift acts on noise of this size."""
    scale = jnp.abs(x) + std
    _, jacobian_times = jax.linearize(lambda x: drift(s, x), x)

    def iterate(direction: Array, _: None) -> tuple[Array, Array]:
        growth = jnp.max(jnp.abs(divide(direction, scale)))
        return jacobian_times(divide(direction, growth)), growth

    growths = lax.scan(iterate, generic_direction(std), None, length=_POWER_ITERATIONS + 1)[1]
    # Two steps together, since an oscillation trades size between its states.
    return jnp.sqrt(growths[-1] * growths[-2])


class _Path(NamedTuple):
    s: Array
    x: Array
    pieces: Array
    status: Code
    memory: Memory | None


def sample_path(
    ode: ODE,
    space: Product,
    equation: Equation,
    intensity: Intensity,
    depends_on_state: bool,
    x: Float[Array, " n"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, " n"], Code]:
    """A draw of the Ito equation's solution at time 1.

    Over each piece of the gap, white noise is replaced by its first two Legendre terms, and the
    solver follows the ODE that results. A piece's length is chosen before its noise is drawn.
    """

    def advance(path: _Path, h: Array | float, steps: int | None) -> _Path:
        noise = intensity(path.s + h / 2, path.x)
        white = jax.random.normal(jax.random.fold_in(key, path.pieces), (2, len(noise.weights)))
        level, tilt = noise.colour(white[0]) * h**0.5, noise.colour(white[1]) * (3 * h) ** 0.5

        if steps is not None:
            # A low-order solver would miscount the tilt.
            tilt = tilt * ((ode.solver.order(None) or 1) > 2)

        def forced(r: Array, x: Array, rates: Rates) -> Rates:
            push = unsearched(space.velocity)(x, level + (2 * r - 1) * tilt)
            return rates._replace(drift=h * rates.drift + push)

        spread = lax.stop_gradient(safe_sqrt(variances(space.embedded(path.x, noise)) * h))
        piece = equation.piece(path.s, h, forced)
        (end, *_), status, memory = follow_path(ode, piece, path.x, steps, spread, path.memory)
        return _Path(
            jnp.where(h >= 1 - path.s, 1, path.s + h), end, path.pieces + 1, status, memory
        )

    def drift(s: Array, x: Array) -> Array:
        return equation.at(s, x).drift

    zero, adapts = jnp.zeros((), x.dtype), ode.steps is None and not ode.is_delegated
    start = _Path(
        zero, x, jnp.int32(0), jnp.int32(Status.OK), Memory(zero, zero) if adapts else None
    )
    if ode.steps is not None:
        h = 1 / ode.steps
        end, _ = lax.scan(lambda path, _: (advance(path, h, 1), None), start, length=ode.steps)
        return end.x, end.status

    def adapt(path: _Path) -> _Path:
        here, left = lax.stop_gradient(path.x), 1 - path.s
        std = lax.stop_gradient(safe_sqrt(variances(space.embedded(here, intensity(path.s, here)))))
        resolved = _TIME_CONSTANTS / lax.stop_gradient(_fastest_rate(drift, path.s, here, std))
        # A stiff mode remembers only the end of the gap, so only that need be resolved for it.
        h = jnp.fmax(resolved, jnp.minimum(1 / _MOST_EVEN_PIECES, left / 4))
        longest = 1 / (_FEWEST_PIECES_IF_VARYING if depends_on_state else _FEWEST_PIECES)
        h = jnp.clip(h, tol.FEW_ROUNDINGS(x), longest)
        return advance(path, jnp.minimum(h, left), None)

    end = lax.while_loop(lambda path: (path.s < 1) & (path.status == Status.OK), adapt, start)
    return end.x, end.status
