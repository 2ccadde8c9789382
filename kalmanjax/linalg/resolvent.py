"""Solve with `I - Z` and with its Lyapunov operator, from one factorisation of side n."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .. import tolerances as tol
from .arithmetic import matmul

_MOST_DOUBLINGS = 64


def mirrored(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A symmetric matrix from its lower half, so that machine code computes only that."""
    return jnp.where(jnp.tri(len(matrix), dtype=bool), matrix, matrix.T)


class Resolvent(NamedTuple):
    """`I - Z = L D U`, where `Z` is a Jacobian times a share of a step.

    Nothing is pivoted, so units do not matter and the zeros of a sparse model stay zeros. A pivot
    nears one as the step shrinks, and a small one shows in the step's error. Derivatives of a
    solution are further solves, and never pass through the factors.
    """

    Z: Float[Array, "n n"]
    triangles: Float[Array, "n n"]  # `L` and `U`, without their diagonals of ones.
    reciprocals: Float[Array, " n"]  # Of `D`.

    @staticmethod
    def of(Z: Float[Array, "n n"]) -> "Resolvent":
        indices = jnp.arange(len(Z))

        def eliminate(a: Array, k: Array) -> tuple[Array, Array]:
            row, column = (lax.dynamic_index_in_dim(a, k, axis) for axis in (0, 1))
            reciprocal = 1 / lax.dynamic_index_in_dim(row[0], k, 0, False)
            is_later, is_pivot = indices > k, indices == k
            left = jnp.where(is_later[:, None], column * reciprocal, 0)
            right = jnp.where(is_later[None], row, 0)
            a = jnp.where(is_later[:, None] & is_pivot[None], left, a - left * right)
            return jnp.where(is_pivot[:, None] & is_later[None], right * reciprocal, a), reciprocal

        start = jnp.eye(len(Z), dtype=Z.dtype) - lax.stop_gradient(Z)
        return Resolvent(Z, *lax.scan(eliminate, start, indices))

    def substitute(self, right: Float[Array, "n k"], transposed: bool = False) -> Array:
        """As `solve`, for a result that needs no derivative by `Z`."""
        a = self.triangles.T if transposed else self.triangles
        half = lax.linalg.triangular_solve(a, right, left_side=True, lower=True, unit_diagonal=True)
        half = half * self.reciprocals[:, None]
        return lax.linalg.triangular_solve(a, half, left_side=True, lower=False, unit_diagonal=True)

    def solve(self, right: Float[Array, "n k"]) -> Float[Array, "n k"]:
        """`X` from `X - Z X = right`."""
        return lax.custom_linear_solve(
            lambda x: x - matmul(self.Z, x),
            right,
            lambda _, b: self.substitute(b),
            lambda _, b: self.substitute(b, transposed=True),
        )

    def lyapunov(self, right: Float[Array, "n n"]) -> Float[Array, "n n"]:
        """The symmetric `X` of `X - Z X - X Z^T = right`, or NaN if a mode grows too fast.

        With `M = (I - Z)^-1` and `C = M - I`, the equation is `X = M right M^T + C X C^T`. A mode
        that decays k times within the step takes `log2(k)` of Smith's doublings of that series.
        """
        identity = jnp.eye(len(right), dtype=right.dtype)
        inverse = self.substitute(identity)

        def series(M: Array, right: Array) -> Array:
            def is_left(now: tuple[Array, Array, Array]) -> Array:
                count, C, _ = now
                # The sum is the same in any units, but misses a chain of integrators.
                is_large = jnp.sum(jnp.abs(C * C.T)) > tol.EPSILON(M)
                return (is_large | (count <= math.log2(len(M)) + 1)) & (count < _MOST_DOUBLINGS)

            def double(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                # The first round makes the first term, so that the products are compiled once.
                is_first, C, X = now[0] == 0, now[1], mirrored(now[2])
                X = jnp.where(is_first, 0, X) + matmul(matmul(C, X), C.T)
                return now[0] + 1, jnp.where(is_first, C - identity, matmul(C, C)), X

            count, _, X = lax.while_loop(is_left, double, (jnp.int32(0), M, (right + right.T) / 2))
            return jnp.where(count < _MOST_DOUBLINGS, mirrored(X), jnp.nan)

        return lax.custom_linear_solve(
            lambda x: x - matmul(self.Z, x) - matmul(x, self.Z.T),
            right,
            lambda _, b: series(inverse, b),
            lambda _, b: series(inverse.T, b),
        )
