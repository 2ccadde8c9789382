"""Find a minimum inside JAX: optax's L-BFGS, then Newton steps that also judge the end."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...linalg import all_finite, matmul

Loss = Callable[[Float[Array, " size"]], Float[Array, ""]]

# A Hessian by differences costs two gradients for each entry.
MOST_ENTRIES_FOR_HESSIAN = 1000
_MOST_STEPS, _MOST_NEWTON_STEPS = 1000, 100
_LENGTHS = (1, 0.3, 0.03, 0.001, 4, 30)
# No step changes a value by more than this many times its size, or powers of e.
_LONGEST = 3


def minimise(loss: Loss, start: Array, size: Array) -> tuple[Array, Bool[Array, ""]]:
    """The end of a search from `start`, and whether it converged. `size` is a sensible step."""
    scaled = jax.jit(lambda u: loss(start + size * u))
    u, converged = _lbfgs(scaled, jnp.zeros_like(start))
    if len(start) <= MOST_ENTRIES_FOR_HESSIAN:
        u, converged = _newton(scaled, u)
    return start + size * u, converged


def _lbfgs(loss: Loss, start: Array) -> tuple[Array, Bool[Array, ""]]:
    """Descend until three steps in a row gain nothing that counts."""
    solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(carry: tuple) -> tuple:
        u, state, idle, count = carry
        value, gradient = evaluate(u, state=state)
        change, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        gain = value - optax.tree.get(state, "value")
        idle = jnp.where(gain > tol.CONVERGED() / 100, 0, jnp.where(gain >= 0, idle + 1, 4))
        return jnp.where(gain >= 0, u + change, u), state, idle, count + 1

    first = start, solver.init(start), jnp.int32(0), jnp.int32(0)
    u, _, idle, _ = lax.while_loop(lambda c: (c[2] < 3) & (c[3] < _MOST_STEPS), step, first)
    return u, idle == 3


def _newton(loss: Loss, start: Array) -> tuple[Array, Bool[Array, ""]]:
    """Converged means that no curvature is negative, and that a step neither promises nor gains."""
    axes = jnp.eye(len(start))

    def step(carry: tuple) -> tuple:
        u, scale, _, _, count = carry
        moves = tol.CURVATURE_STEP() * jnp.minimum(scale, 1)
        points = u + jnp.concatenate([0 * axes[:1], axes, -axes]) * moves
        values, gradients = lax.map(jax.value_and_grad(loss), points)
        ahead, behind = jnp.split(gradients[1:], 2)
        hessian = (ahead - behind) / (2 * moves[:, None])
        diagonal = jnp.abs(jnp.diagonal(hessian))
        scale = jnp.where(diagonal > 0, diagonal**-0.5, 1)
        curvatures, directions = jnp.linalg.eigh(hessian * jnp.outer(scale, scale))
        slopes = matmul(scale * gradients[0], directions)
        along = -slopes / jnp.maximum(jnp.abs(curvatures), tol.RIDGE)
        # At a saddle the slope says nothing of the way down.
        is_saddle = curvatures < -tol.CURVATURE_STEP()
        change = scale * matmul(directions, jnp.where(is_saddle & (slopes == 0), 1, along))
        change /= jnp.maximum(jnp.max(jnp.abs(change) / (_LONGEST + jnp.abs(u))), 1)
        trials = u + jnp.array(_LENGTHS)[:, None] * change
        gains = jnp.nan_to_num(values[0] - lax.map(loss, trials), nan=-jnp.inf)
        # Near a bound a slope may be too slight for the loss to show, so a tie goes on.
        moves_on = jnp.max(gains) >= -tol.LOSS_ROUNDING() * jnp.abs(values[0])
        is_flat = jnp.maximum(-matmul(slopes, along) / 2, jnp.max(gains)) < tol.CONVERGED()
        converged = is_flat & ~jnp.any(is_saddle) & all_finite(values)
        u = jnp.where(moves_on, trials[jnp.argmax(gains)], u)
        # The first Hessian only finds the scale for the next.
        return u, scale, converged, (count == 0) | (moves_on & ~converged), count + 1

    first = start, jnp.ones_like(start), jnp.array(False), jnp.array(True), jnp.int32(0)
    u, _, converged, _, _ = lax.while_loop(
        lambda c: c[3] & (c[4] < _MOST_NEWTON_STEPS), step, first
    )
    return u, converged
