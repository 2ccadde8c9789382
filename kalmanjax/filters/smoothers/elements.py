"""The Kalman filter over a stretch of rows, in a form in which stretches join associatively.

These are the elements of Särkkä and García-Fernández (2021), with covariance and information
both held as factors. An exact measurement is a column of infinite information.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...linalg import (
    Covariance,
    Diagonal,
    Factor,
    add,
    condition,
    divide,
    drop_rounding,
    exact_matmul,
    is_zero,
    matmul,
    triangularise,
)


class Element(NamedTuple):
    """A scan element: what the rows of a stretch say, given the state `x` before it.

    The last state is `jacobian @ x + offset + noise`. Each column `c` of `evidence` says that
    `c[:-1] @ x` was measured as `c[-1]`, with its weight as the precision.
    """

    jacobian: Float[Array, "n n"]
    offset: Float[Array, " n"]
    noise: Factor
    evidence: Factor

    @staticmethod
    def unobserved(jacobian: Array, offset: Array, noise: Factor) -> "Element":
        nothing = jnp.zeros_like(offset)
        columns = jnp.zeros((len(offset) + 1, len(offset)), offset.dtype)
        return Element(jacobian, offset, noise, Factor(columns, nothing, diffuse=nothing))

    def given(
        self,
        H: Float[Array, "m n"],
        value: Float[Array, " m"],
        noise: Covariance,
        seen: Bool[Array, " m"],
    ) -> "Element":
        """The stretch once `H @ last + noise` is measured as `value`, where `seen`."""
        H, noise = jnp.where(seen[:, None], H, 0), noise.factor().only(seen)
        joint = condition(self.noise, exact_matmul(H, self.noise.columns), noise)
        innovation = jnp.where(seen, value, 0) - matmul(H, self.offset)
        whitened = joint.whiten(jnp.column_stack([exact_matmul(H, self.jacobian), innovation]))
        change, output = matmul(joint.gain, whitened), joint.output
        exact = is_zero(output.weights + (0 if output.diffuse is None else output.diffuse))
        precision = divide(jnp.ones_like(innovation), output.weights)
        news = Factor(whitened.T, precision, diffuse=exact.astype(whitened.dtype))
        merged = triangularise(add(self.evidence, news))
        assert merged.diffuse is not None
        return Element(
            drop_rounding(self.jacobian - change[:, :-1], jnp.abs(self.jacobian)),
            self.offset + change[:, -1],
            joint.rest,
            Factor(merged.columns[:, :-1], merged.weights[:-1], diffuse=merged.diffuse[:-1]),
        )

    def then(self, later: "Element") -> "Element":
        """This stretch and the one that follows it, as one."""
        evidence = later.evidence
        assert evidence.diffuse is not None
        noise = Diagonal(divide(jnp.ones_like(evidence.weights), evidence.weights))
        seen = ~is_zero(evidence.weights + evidence.diffuse)
        known = self.given(evidence.columns[:-1].T, evidence.columns[-1], noise, seen)
        return Element(
            exact_matmul(later.jacobian, known.jacobian),
            later.offset + matmul(later.jacobian, known.offset),
            triangularise(add(known.noise.map(later.jacobian), later.noise)),
            known.evidence,
        )
