"""The stabilising solution of the discrete algebraic Riccati equation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ... import tolerances as tol
from ...linalg import Factor, condition, dense, exact_matmul, factorise, matmul, safe_sqrt

_MOST_STEPS = 100


class Riccati(NamedTuple):
    """The model `x' = A x + N(0, Q)`, `y = H x + N(0, R)`."""

    A: Float[Array, "n n"]
    Q: Float[Array, "n n"]
    H: Float[Array, "m n"]
    R: Factor

    def gain(self, predicted: Float[Array, "n n"]) -> Float[Array, "n m"]:
        """The Kalman gain for this predicted covariance."""
        cov = factorise(predicted, approximate=True)
        joint = condition(cov, exact_matmul(self.H, cov.columns), self.R)
        return matmul(joint.gain, joint.whiten(jnp.eye(len(self.H), dtype=self.H.dtype)))

    def solve(self, scale: Float[Array, " n"]) -> Float[Array, "n n"]:
        """The steady predicted covariance, or NaN if no stabilising one exists.

        Newton's method (Hewer, 1971) converges from any stabilising gain, and allows a singular
        `Q` or `R`. `scale` holds positive variances, which only serve to find that gain.
        """
        fixed: Riccati = lax.stop_gradient(self)
        first = fixed._settled(fixed._stabilising_gain(lax.stop_gradient(scale)))
        least = tol.HALF_DIGITS(first)

        def is_moving(old: Array, new: Array) -> Bool[Array, ""]:
            std = safe_sqrt(jnp.abs(jnp.diagonal(new)) + least * jnp.abs(jnp.diagonal(first)))
            return jnp.any(jnp.abs(new - old) > least * std[:, None] * std[None])

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, old, _ = carry
            new = fixed._settled(fixed.gain(old))
            return steps + 1, new, is_moving(old, new) | fixed._is_slowing(old, new)

        start = jnp.int32(0), first, jnp.array(True)
        _, near, moving = lax.while_loop(lambda c: c[2] & (c[0] < _MOST_STEPS), improve, start)
        # Each further step doubles the number of digits, and of orders of derivative, that hold.
        near = jnp.where(moving | fixed._rests_on_rounding(near), jnp.nan, near)
        return lax.scan(lambda old, _: (self._settled(self.gain(old)), None), near, length=3)[0]

    def memory(self, predicted: Float[Array, "n n"]) -> Int[Array, ""]:
        """A number of rows after which the steady filter has forgotten its start."""
        fixed, predicted = lax.stop_gradient((self, predicted))
        loop = fixed.A - matmul(fixed.A, matmul(fixed.gain(predicted), fixed.H))
        powers = lax.scan(lambda power, _: (matmul(power, power), power), loop, length=30)[1]
        remembers = jnp.any(jnp.abs(powers) > tol.EPSILON(loop), axis=(1, 2))
        return 2 ** jnp.sum(remembers, dtype=jnp.int32)

    def _is_slowing(self, old: Array, new: Array) -> Bool[Array, ""]:
        """Whether a variance still halves at each step, as it does on the way to a unit root."""
        before, after = jnp.diagonal(old), jnp.diagonal(new)
        return jnp.any((after > 0.4 * before) & (after < 0.6 * before))

    def _rests_on_rounding(self, predicted: Float[Array, "n n"]) -> Bool[Array, ""]:
        """Whether a slow mode gathers so much of Q's rounding error that it may get no noise."""
        noise = jnp.diagonal(self.Q)
        rounding = self._replace(Q=tol.SOLVE_ROUNDING(noise) * jnp.diag(noise), R=self.R.scaled(0))
        gathered = jnp.diagonal(rounding._settled(self.gain(predicted)))
        return jnp.any((noise > 0) & (gathered > tol.HALF_DIGITS(noise) * jnp.diagonal(predicted)))

    def _doublings(self) -> int:
        """Enough for all but the modes that rounding cannot tell from a unit root."""
        return 3 * jnp.finfo(self.A.dtype).nmant // 4

    def _settled(self, gain: Float[Array, "n m"]) -> Float[Array, "n n"]:
        """The predicted covariance that a fixed gain leads to, or NaN if errors do not decay."""

        def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            loop, cov = carry
            return (matmul(loop, loop), cov + matmul(matmul(loop, cov), loop.T)), None

        gain = matmul(self.A, gain)
        start = (self.A - matmul(gain, self.H), self.Q + dense(self.R.map(gain)))
        (loop, cov), _ = lax.scan(double, start, length=self._doublings())
        return jnp.where(jnp.all(jnp.abs(loop) < tol.EPSILON(cov) ** 2), (cov + cov.T) / 2, jnp.nan)

    def _stabilising_gain(self, scale: Float[Array, " n"]) -> Float[Array, "n m"]:
        """The steady gain of a model with noise everywhere, by the doubling algorithm."""
        Q = self.Q + jnp.diag(_positive(jnp.diagonal(self.Q), scale))
        R, seen = dense(self.R), matmul(self.H**2, jnp.diagonal(Q))
        # No sensor is made much better than the noise, which keeps the solves well conditioned.
        R = R + jnp.diag(_positive(jnp.diagonal(R) + seen, jnp.ones_like(seen)))
        identity = jnp.eye(len(Q), dtype=Q.dtype)

        def double(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            A, information, cov = carry
            kept = jnp.linalg.inv(identity + matmul(cov, information))
            passed = matmul(A, kept)
            information = information + matmul(matmul(A.T, information), matmul(kept, A))
            return (matmul(passed, A), information, cov + matmul(matmul(passed, cov), A.T)), None

        # In units of each state's noise, pivoting does not depend on the user's.
        unit = jnp.sqrt(jnp.diagonal(Q))
        H, square = self.H * unit[None], unit[:, None] * unit[None]
        information = matmul(H.T, jnp.linalg.solve(R, H))
        start = self.A * unit[None] / unit[:, None], information, Q / square
        cov = lax.scan(double, start, length=self._doublings())[0][2]
        return self._replace(R=factorise(R, approximate=True)).gain(cov * square)


def _positive(values: Array, otherwise: Array) -> Array:
    return jnp.where(values > 0, values, otherwise)
