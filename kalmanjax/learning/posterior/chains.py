"""Run chains of BlackJAX's NUTS on an objective, and tune them as they warm up."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...inference.remembering import remembered
from ...linalg import matmul, with_derivative_of
from ...runtime.chunks import count_threads, local_mesh
from ...runtime.extras import from_extra
from ...runtime.workers import Workers
from ..objective import Objective
from ..unknowns import Matrix, Vector

MOST_DOUBLINGS = 10
# The draws of one call, between which there is time for the progress bar and for Ctrl-C.
BLOCK = 25
# Where the windows of the warm-up end. The first finds the bulk, and the last tunes the step alone.
_WINDOWS = (0.15, 0.3, 0.5, 0.8, 1.0)
_FIRST_STEP, _TRIES = 0.5, 8


class Draws(NamedTuple):
    """What each transition gave, under the names that ArviZ has for them."""

    z: Any
    lp: Any
    diverging: Any
    energy: Any
    n_steps: Any
    acceptance_rate: Any
    step_size: Any


def log_density(pure: Objective, z: Float[Array, " size"]) -> Float[Array, ""]:
    """`log_jacobian(z) - o(z)`, with the gradient by whichever mode suits the objective."""
    x = pure.free_bounds.constrain(z)
    loss, gradient, _ = pure.evaluate(lax.stop_gradient(x), False)
    is_sound = jnp.isfinite(loss) & jnp.all(jnp.isfinite(gradient))
    change = jnp.sum(jnp.where(is_sound, gradient, 0) * x)
    total = pure.log_jacobian(z) - with_derivative_of(loss, change)
    return jnp.where(is_sound & jnp.isfinite(total), total, -jnp.inf)


def _dual_averaging(target: Any) -> tuple[Callable, ...]:
    return from_extra("bayes", "blackjax.adaptation.step_size").dual_averaging_adaptation(target)


@jax.jit
def _block(
    pure: Objective,
    z: Array,
    tuning: Any,
    root: Array,
    target: Array,
    is_warm: Array,
    key: PRNGKeyArray,
    number: Array,
) -> tuple[Any, Draws]:
    """`BLOCK` transitions from `z`, in coordinates `w` for which `z + root w` is about standard."""
    nuts, tune = from_extra("bayes", "blackjax").nuts, _dual_averaging(target)[1]

    def density(w: Array) -> Array:
        return log_density(pure, z + matmul(root, w))

    def transition(carry: tuple[Any, Any], key: PRNGKeyArray) -> tuple[tuple[Any, Any], Draws]:
        state, tuning = carry
        size = jnp.exp(jnp.where(is_warm, tuning.log_step_size_avg, tuning.log_step_size))
        state, info = nuts.build_kernel()(key, state, density, size, z * 0 + 1, MOST_DOUBLINGS)
        tuned = tune(tuning, jnp.nan_to_num(info.acceptance_rate))
        tuning = jax.tree.map(lambda old, new: jnp.where(is_warm, old, new), tuning, tuned)
        facts = info.is_divergent, info.energy, info.num_integration_steps, info.acceptance_rate
        drawn = Draws(z + matmul(root, state.position), state.logdensity, *facts, size)
        return (state, tuning), drawn

    keys = jax.random.split(jax.random.fold_in(key, number), BLOCK)
    (_, tuned), draws = lax.scan(transition, (nuts.init(0 * z, density), tuning), keys)
    return tuned, draws


def _rescaled(root: Matrix, z: Float[np.ndarray, "chains draws size"]) -> Matrix:
    """The root of the covariance within chains. Few draws mostly keep the old correlations."""
    white = np.linalg.solve(root, (z - z.mean(axis=1, keepdims=True)).reshape(-1, len(root)).T)
    count = white.shape[1]
    cov, trust = white @ white.T / count, count / (count + 4 * len(root))
    return root @ np.linalg.cholesky(trust * cov + np.diag((1 - trust) * np.diag(cov) + 1e-3))


def scattered(
    loss: Callable[[Vector], float], centre: Vector, root: Matrix, key: PRNGKeyArray, chains: int
) -> Float[np.ndarray, "chains size"]:
    """Starts that scatter more than the posterior, so that R-hat can tell if they fail to meet."""
    starts, ceiling = [], loss(centre) + 10 * (len(centre) + 4)
    for white in np.asarray(jax.random.normal(key, (chains, len(centre)))):
        tries = (centre + 2 * 0.5**i * root @ white for i in range(_TRIES))
        starts.append(next((z for z in tries if loss(z) < ceiling), centre))
    return np.array(starts)


def run_chains(
    pure: Objective,
    starts: Float[np.ndarray, "chains size"],
    root: Matrix,
    key: PRNGKeyArray,
    warmup: int,
    draws: int,
    target: float,
    show: Callable[[str, int], None],
) -> Draws:
    """The draws of each chain. After Ctrl-C, those so far, if the warm-up is over."""
    dtype, count, begin = pure.start.dtype, len(starts), _dual_averaging(target)[0]
    keys, numbers, kept = list(jax.random.split(key, count)), itertools.count(), []
    places = list(starts.astype(dtype))

    fresh = jax.tree.map(lambda x: np.asarray(x, jnp.result_type(x)), begin(_FIRST_STEP))

    def block(workers: Workers, is_warm: bool) -> Draws:
        settings = root.astype(dtype), np.asarray(target, dtype), np.bool_(is_warm)
        number = next(numbers)

        def advance(i: int) -> tuple[Any, Draws]:
            arguments = pure, places[i], tunings[i], *settings, keys[i], np.int32(number)
            return jax.device_get(remembered(_block, *arguments)())

        # The first call compiles for all.
        each = list((workers.in_order if number else map)(advance, range(count)))
        tunings[:], places[:] = [one[0] for one in each], [one[1].z[-1] for one in each]
        show("Sampling" if is_warm else "Warming up", (number + 1) * BLOCK)
        return jax.tree.map(lambda *x: np.stack(x), *(one[1] for one in each))

    def joined(blocks: list[Draws]) -> Draws:
        return jax.tree.map(lambda *x: np.concatenate(x, axis=1), *blocks)

    tunings = [fresh] * count
    ends = np.unique(np.ceil(np.array(_WINDOWS) * warmup / BLOCK).astype(int))
    with Workers(min(count, count_threads(local_mesh()))) as workers:
        for i, length in enumerate(np.diff(ends, prepend=0)):
            window = joined([block(workers, False) for _ in range(length)])
            if 0 < i < len(ends) - 1:
                root = _rescaled(root, window.z.astype(np.float64))
                tunings[:] = [fresh] * count
        try:
            while len(kept) * BLOCK < draws:
                kept.append(block(workers, True))
        except KeyboardInterrupt:
            if not kept:
                raise
    return jax.tree.map(lambda x: x[:, :draws], joined(kept))
