"""The noise-free model as a curve, and its fit to a subset of the rows by Levenberg-Marquardt."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import all_finite, matmul, value_and_jacobian, variances
from ...model import Row, Step, System
from ...runtime import chosen
from ..tracking.augmented import Augmented, augment
from ..tracking.parameter_only import follow_record
from ..tracking.parameter_vector import ParameterVector

# The data may pull a bounded entry's coordinate to infinity, from where no step returns. So it
# moves this far in one step at most, and this far from the model's value: a factor of a million.
_LONGEST_STEP, _FARTHEST = 1.0, 14.0


class Curve:
    """A vector `theta` holds the state at the first row, then the parameters in `vector`.

    Attributes:
        start: The model's own `theta`.
        known: Which states have no prior variance, and so ignore their entry of `theta`.
        joint: The system whose state is laid out like `theta`.
    """

    def __init__(self, system: System, free: tuple[str, ...] | None) -> None:
        if free is None:
            reals = eqx.filter(system.params, eqx.is_inexact_array)
            free = tuple(name for name in system.params if jax.tree.leaves(reals[name]))
        self.system, self.vector = system, ParameterVector(system, free, "Jackknife's free")
        mean, cov = system.prior()
        self.start, self.known = jnp.concatenate([mean, self.vector.start]), variances(cov) == 0
        self.joint: Augmented = augment(system, self.vector)

    @property
    def is_bounded(self) -> Bool[Array, " k"]:
        """Which entries of `theta` have a bound in the user's units."""
        return jnp.isfinite(jnp.stack(self.joint.space.ends())).any(axis=0)

    def _split(self, z: Float[Array, " k"]) -> tuple[System, Float[Array, " n"]]:
        n = self.system.n_states
        return self.system.with_params(self.vector.values(z[n:])), z[:n]

    def advance(self, z: Float[Array, " k"], step: Step) -> Float[Array, " k"]:
        system, x = self._split(z)
        return jnp.concatenate([system.free_transition(step)(x), z[len(x) :]])

    def follow(
        self, theta: Float[Array, " k"], rows: Row, last: Int[Array, ""]
    ) -> tuple[Float[Array, " k"], Float[Array, "rows m"], Float[Array, "rows m"]]:
        """The joint state at row `last`, and each row's residuals and their variances by `R`."""
        system, x = self._split(theta)

        def read(x: Array, row: Row) -> tuple[Array, Array]:
            observation = system.observation(row)
            return observation.residual(observation(x)), variances(observation.noise(x))

        first = jnp.where(self.known, system.prior()[0], x)
        x, seen = follow_record(system, first, rows, last, read)
        return jnp.concatenate([x, theta[len(x) :]]), *seen


def draw_subsets(
    key: PRNGKeyArray, among: Bool[Array, " rows"], always: Bool[Array, " rows"], shape: tuple
) -> Bool[Array, "subsets rows"]:
    """`shape` is the number of subsets and their size. Each holds the rows in `always`."""
    count, size = shape
    # Rows come first, so that adding later rows changes no draw.
    scores = jax.random.uniform(key, (len(among), count)).T
    scores = jnp.where(always[None], -1, jnp.where(among[None], scores, 2))
    picked = jnp.argsort(scores, axis=1)[:, :size]
    return jnp.any(picked[:, :, None] == jnp.arange(len(among))[None, None], axis=1)


class Fitted(NamedTuple):
    """A point, with its weighted sum of squares and half its Gauss-Newton derivatives."""

    theta: Float[Array, " k"]
    cost: Float[Array, ""]
    gradient: Float[Array, " k"]
    normal: Float[Array, "k k"]


def _scaled(normal: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
    """The normal matrix with a unit diagonal, so that units do not matter, and the scale."""
    diagonal = lax.stop_gradient(jnp.diagonal(normal))
    scale = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    return normal / scale[:, None] / scale[None], scale


def _step(at: Fitted, damping: Array, least: Array, most: Array) -> Float[Array, " k"]:
    """The damped step. Entries that would leave their range stop there, and the rest adapt."""
    normal, scale = _scaled(at.normal)
    identity, right = jnp.eye(len(scale)), -at.gradient / scale
    matrix = normal + damping * identity
    step = jnp.linalg.solve(matrix, right) / scale
    held = (step < least) | (step > most)
    right = jnp.where(held, jnp.clip(step, least, most) * scale, right)
    step = jnp.linalg.solve(jnp.where(held[:, None], identity, matrix), right) / scale
    return jnp.clip(step, least, most)


def reach(start: Array, is_bounded: Array) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The range of each entry of `theta`."""
    distance = jnp.where(is_bounded, _FARTHEST, jnp.inf)
    return start - distance, start + distance


def fit_subset(
    residuals: Callable[[Array], Float[Array, "rows m"]],
    weights: Float[Array, "rows m"],
    start: Float[Array, " k"],
    ends: tuple[Array, Array],
    iterations: Int[Array, ""],
) -> tuple[Fitted, Bool[Array, ""]]:
    """Minimise the weighted squares within `ends`, and say whether that converged."""
    longest = jnp.where(jnp.isfinite(ends[0]), _LONGEST_STEP, jnp.inf)
    tolerance, least_damping = tol.HALF_DIGITS(start), tol.SOLVE_ROUNDING(start)

    def evaluate(theta: Array) -> Fitted:
        errors, slopes = value_and_jacobian(lambda x: jnp.ravel(residuals(x)), theta)
        weighted = slopes.T * jnp.ravel(weights)[None]
        cost = matmul(errors * jnp.ravel(weights), errors)
        return Fitted(theta, cost, matmul(weighted, errors), matmul(weighted, slopes))

    def attempt(carry: tuple) -> tuple:
        best, step, damping, _, count = carry
        trial = evaluate(best.theta + step)
        better = all_finite(trial) & (trial.cost <= best.cost)
        best = chosen(better, trial, best)
        # After a refusal the step must shorten at once, however small the damping was.
        raised = jnp.maximum(10 * damping, 1e-6)
        damping = jnp.where(better, jnp.maximum(damping / 5, least_damping), raised)
        least = jnp.maximum(ends[0] - best.theta, -longest)
        step = _step(best, damping, least, jnp.minimum(ends[1] - best.theta, longest))
        change = jnp.abs(matmul(step, matmul(best.normal, step)))
        return best, step, damping, change <= tolerance * best.cost, count + 1

    zero, size = jnp.zeros_like(start), len(start)
    unseen = Fitted(start, jnp.full((), jnp.inf, start.dtype), zero, jnp.zeros((size, size)))
    first = (unseen, zero, jnp.full((), least_damping, start.dtype), jnp.array(False), jnp.int32(0))
    best, step, _, done, _ = lax.while_loop(
        lambda carry: ~carry[3] & (carry[4] < iterations), attempt, first
    )
    done &= jnp.isfinite(best.cost)
    return best._replace(theta=best.theta + jnp.where(done, step, 0)), done


def undetermined(normal: Float[Array, "k k"], slopes: Float[Array, "q k"]) -> Bool[Array, " q"]:
    """Which of the quantities with these slopes can change without changing the fit."""
    (normal, scale), damping = _scaled(normal), tol.SOLVE_ROUNDING(normal)
    slopes = slopes.T / scale[:, None]
    unseen = damping * jnp.linalg.solve(normal + damping * jnp.eye(len(scale)), slopes)
    return jnp.sum(slopes * unseen, axis=0) > 0.05 * jnp.sum(slopes**2, axis=0)
