"""Find the states that no output tells of, from the outputs' slopes by the first state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...core.trees import repeated, taken
from ...inference.estimate import Estimate
from ...inference.remembering import remembered
from ...linalg import divide, matmul
from ...model import Data, Model, Row, Step, System, resolve
from ...runtime import depends_on, single_kernel

# A larger state is not examined.
MOST_STATES = 200
_MOST_ROWS = 2000

Slopes = Float[Array, "rows m n"]


def _slopes(system: System, rows: Row, means: Array, scale: Array) -> Slopes:
    """How each row's outputs move with the first state, up to a factor for each row."""
    count = min(len(means), _MOST_ROWS)
    later = taken(rows, np.minimum(np.arange(count) + 1, count - 1))

    def follow(reach: Array, each: tuple[Step, Array]) -> tuple[Array, Array]:
        step, mean = each
        observation = system.observation(step.start)
        seen = matmul(observation.jacobian_at(mean, 0.0).jacobian, reach)
        if count > 1:
            reach = matmul(system.free_transition(step).jacobian_at(mean, 0.0).jacobian, reach)
            reach = divide(reach, jnp.max(jnp.abs(reach / scale[:, None])))
        return reach, jnp.where(observation.observed[:, None], seen, 0)

    steps = Step(taken(rows, slice(count)), later), means[:count]
    return single_kernel(lambda: lax.scan(follow, jnp.diag(scale), steps)[1])


@jax.jit
def _slopes_on_any_path(model: Model, data: Data) -> Slopes | None:
    """Those that do not depend on the state: of a linear model, or of the first row."""
    system = resolve(model, data.u.shape[1], data.y.shape[1], data.params, doses=data.doses)
    mean, first = system.prior()[0], system.observation(taken(data.rows(), 0))
    count = len(data) if system.is_linear else 1
    varies = depends_on(lambda x: first.jacobian_at(x, 0.0).jacobian, mean)[0]
    if varies or count * system.n_outputs < system.n_states:
        return None
    return _slopes(system, data.rows(), repeated(mean, count), jnp.ones(system.n_states))


@jax.jit
def _slopes_on_path(model: Model, data: Data, means: Array, scale: Array) -> Slopes:
    system = resolve(model, data.u.shape[1], data.y.shape[1], data.params, doses=data.doses)
    # A state on a scale of its own is judged by a step of one there.
    is_plain = system.space.coordinates(jnp.isinf(system.space.ends()[0]) * 1.0) > 0
    means, scale = system.space.unconstrain(means), jnp.where(is_plain, scale, 1)
    return _slopes(system, data.rows(), means, scale)


@jax.jit
def _path(estimate: Estimate) -> tuple[Array, Array]:
    return estimate._space.coordinates(estimate.mean), estimate.std


def hidden_states(model: Model, data: Data, filtered: Callable[[], Estimate]) -> list[str]:
    """The uncertain states with a share in a direction that no output sees, along the path."""
    # This mostly spares compiling the dynamics.
    slopes = remembered(_slopes_on_any_path, model, data)()
    if slopes is not None and not _unseen_shares(np.asarray(slopes)).any():
        return []
    mean, std = map(np.asarray, remembered(_path, estimate := filtered())())
    scale = np.median(np.abs(mean) + np.where(np.isfinite(std), std, 0), axis=0)
    slopes = remembered(_slopes_on_path, model, data, estimate.mean, np.where(scale > 0, scale, 1))
    is_hidden = (_unseen_shares(np.asarray(slopes())) > tol.HIDDEN) & np.any(std != 0, axis=0)
    return [estimate._space.tangent_names[i] for i in np.flatnonzero(is_hidden)]


def _unseen_shares(matrix: Float[np.ndarray, "rows m n"]) -> Float[np.ndarray, " n"]:
    accuracy, size = tol.HALF_DIGITS(matrix), matrix.shape[-1]
    matrix = matrix.reshape(-1, size).astype(np.float64)
    matrix = matrix[np.all(np.isfinite(matrix), axis=1) & np.any(matrix != 0, axis=1)]
    matrix = matrix / np.max(np.abs(matrix), axis=1, keepdims=True, initial=0)
    lengths = np.linalg.norm(matrix, axis=0)
    matrix = np.vstack([matrix / np.where(lengths > 0, lengths, 1), np.zeros((size, size))])
    _, singular, directions = np.linalg.svd(matrix, full_matrices=False)
    return np.sum(directions[singular <= accuracy * singular[0]] ** 2, axis=0)
