"""The Kalman filter and the Rauch-Tung-Striebel smoother, in square-root form.

The model, once a rule has linearised it, is

    x' = A x + b + q,   q ~ N(0, Q)            y = H x + d + r,   r ~ N(0, R)

A state is `x = m + L z` with `z ~ N(0, D)` and `D` diagonal, so that `P = L D L^T`. Updates and
smoothing work on `z`, and Jacobians arrive as `A L` and `H L`. Nothing is ever solved with a
covariance, and a mode that has decayed below the rounding error of the mean is still smoothed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ...linalg import condition, matmul, triangularise, whitened_log_density
from ...linalg.conditioning import condition_triangle
from ...linalg.factor import Covariance, Diagonal, Factor, add
from ...model import Linearisation, Product, Status
from ...model.dynamics.integrate import Memory
from ...model.status import Code, fails, first_failure
from .rounding import Rounding

# Independent outputs are taken this many at a time, so that the cost is linear in their number.
_FEWEST_IN_BLOCK = 8


class Posterior(NamedTuple):
    """A Gaussian over the coordinates `z` of a state. Its covariance is in triangular form."""

    mean: Float[Array, " n"]
    cov: Factor

    @staticmethod
    def before_data(cov: Factor) -> "Posterior":
        """`N(0, D)`, for a state with this covariance."""
        return Posterior(jnp.zeros_like(cov.weights), cov.coordinates())


class BackwardKernel(NamedTuple):
    """The previous row's `z` given this row's: `offset + gain @ z + noise`."""

    offset: Float[Array, " n"]
    gain: Float[Array, "n n"]
    noise: Factor


class GaussianState(NamedTuple):
    """The mean `m` and the factors of `P`, with a backward kernel if it will be smoothed."""

    mean: Float[Array, " n"]
    cov: Factor
    kernel: BackwardKernel | None = None
    solver: Memory | None = None  # What an adaptive ODE solver carries from row to row.

    def given(self, posterior: Posterior, space: Product | None = None) -> "GaussianState":
        """The state once `z = z+ + L+ z'`: `m + L z+`, and `L L+` along the new coordinates `z'`.

        The sum is that of the `space`, if the state has one.
        """
        step, cov = matmul(self.cov.columns, posterior.mean), posterior.cov.map(self.cov.columns)
        mean, cov = (self.mean + step, cov) if space is None else space.moved(self.mean, step, cov)
        if self.kernel is None:
            return self._replace(mean=mean, cov=cov)
        offset, gain, noise = self.kernel
        offset, gain = offset + matmul(gain, posterior.mean), posterior.cov.map(gain).columns
        return GaussianState(mean, cov, BackwardKernel(offset, gain, noise), self.solver)


class Measurement(NamedTuple):
    """Says that `innovation = jacobian @ z + noise`, in the `observed` entries."""

    innovation: Float[Array, " m"]
    jacobian: Float[Array, "m n"]
    noise: Covariance
    observed: Bool[Array, " m"]
    rounding: Rounding


def predict(
    state: GaussianState, f: Linearisation, tolerances: Array | None = None, held: bool = False
) -> GaussianState:
    """The prediction, with the smoother's gain `G` if the state keeps a backward kernel:

        m- = A m + b            P- = A P A^T + Q            G = P A^T (P-)^-1

    `tolerances` are the variances that count as zero. They and `held` are as in `triangularise`.
    """
    solver = state.solver and (f.memory or state.solver)
    if state.kernel is None:
        cov = triangularise(add(state.cov.with_columns(f.jacobian), f.noise), tolerances, held=held)
        return GaussianState(f.value, cov, None, solver)
    joint = condition(state.cov.coordinates(), f.jacobian, f.noise, tolerances)
    kernel = BackwardKernel(jnp.zeros_like(state.cov.weights), joint.gain, joint.rest)
    return GaussianState(f.value, joint.output, kernel, solver)


def update(
    prior: Posterior, measurement: Measurement, held: bool = False
) -> tuple[Posterior, Float[Array, ""], Code]:
    """The update, the log-likelihood `log N(v; 0, S)` of the measurement, and a status:

        v = y - (H m- + d)      S = H P- H^T + R            K = P- H^T S^-1
        m = m- + K v            P = P- - K S K^T

    `S`, `K` and `P` are the blocks of one factorisation. With `S = Ls Ds Ls^T` it gives the gain
    as `K Ls`, which takes the whitened innovation `Ls^-1 v`.
    """
    if _has_many_outputs(prior, measurement):
        return _update_in_blocks(prior, measurement, held)
    v, H, R, _, rounding = _without_missing(measurement)
    joint = condition_triangle(prior.cov, prior.cov.map(H).columns, R, rounding.variance, held=held)
    S, gain, P = joint.output, joint.gain, joint.rest
    whitened = joint.whiten(v - matmul(H, prior.mean))
    log_likelihood = whitened_log_density(whitened, S, rounding.whitened(S))
    impossible = fails(jnp.isneginf(log_likelihood), Status.IMPOSSIBLE_OBSERVATION)
    status = first_failure(definiteness(S), impossible)
    return Posterior(prior.mean + matmul(gain, whitened), P), log_likelihood, status


def backward_step(kernel: BackwardKernel, later: Posterior) -> Posterior:
    """The previous row's `z` given all the data, from this row's. In terms of `x`:

        ms = m + G (ms' - m-)           Ps = (P - G P- G^T) + G Ps' G^T

    The bracket is the kernel's noise, so this is a sum of covariances and never a difference.
    """
    cov = triangularise(add(later.cov.map(kernel.gain), kernel.noise))
    return Posterior(kernel.offset + matmul(kernel.gain, later.mean), cov)


def definiteness(cov: Factor) -> Code:
    return fails(jnp.any(cov.weights < 0), Status.NEGATIVE_VARIANCE)


def _without_missing(measurement: Measurement) -> Measurement:
    """A missing entry becomes the constant zero, which is exactly the same as deleting it."""
    v, H, R, seen, rounding = measurement
    v, rounding = jax.tree.map(lambda entries: jnp.where(seen, entries, 0), (v, rounding))
    return Measurement(v, jnp.where(seen[:, None], H, 0), R.only(seen), seen, rounding)


def _has_many_outputs(prior: Posterior, measurement: Measurement) -> bool:
    block = max(_FEWEST_IN_BLOCK, len(prior.mean))
    return isinstance(measurement.noise, Diagonal) and len(measurement.innovation) > 2 * block


def _update_in_blocks(
    prior: Posterior, measurement: Measurement, held: bool
) -> tuple[Posterior, Array, Code]:
    block = max(_FEWEST_IN_BLOCK, len(prior.mean))

    def in_blocks(array: Array) -> Array:
        padded = jnp.pad(array, [(0, -len(array) % block)] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(-1, block, *array.shape[1:])

    def take(prior: Posterior, part: Measurement) -> tuple[Posterior, list]:
        posterior, *outcome = update(prior, part, held)
        return posterior, outcome

    posterior, (terms, statuses) = lax.scan(take, prior, jax.tree.map(in_blocks, measurement))
    return posterior, jnp.sum(terms), jnp.max(statuses)
