"""Condition a Gaussian on a linear function of it. Updates and smoothers both rest on this."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arithmetic import divide, is_zero, matmul, solve_unit_lower
from .factor import Covariance, Diagonal, Factor, add
from .triangle import triangularise


class Conditional(eqx.Module):
    """The joint law of `y` and `x`, less their means, as `y = L e` and `x = gain @ e + rest`.

    Attributes:
        output: The covariance of `y`. Its columns are the unit triangle `L`, and its weights
            are the variances of the independent entries of `e`.
        gain: The regression of `x` on `e`.
        rest: The covariance of `x` given `y`, in triangular form.
    """

    output: Factor
    gain: Float[Array, "n m"]
    rest: Factor

    def whiten(self, innovation: Float[Array, "m *columns"]) -> Float[Array, "m *columns"]:
        """The `e` that belongs to a value of `y`."""
        return solve_unit_lower(self.output.columns, innovation)


def _diagonal_block(factor: Factor, part: slice) -> Factor:
    slack = None if factor.slack is None else factor.slack[part, part]
    diffuse = None if factor.diffuse is None else factor.diffuse[part]
    return Factor(factor.columns[part, part], factor.weights[part], slack, diffuse)


def condition(
    cov: Factor,
    jacobian: Float[Array, "m k"],
    noise: Covariance,
    tolerances: Float[Array, " m"] | None = None,
) -> Conditional:
    """Condition `x = cov.columns @ z` on `y = jacobian @ z + noise`.

    The triangular factor of the covariance of `(y, x)` holds the whole answer in its blocks.
    `tolerances` are those of `triangularise`, for `y`.
    """
    outputs, noise = len(jacobian), noise.factor()
    unrelated = jnp.zeros((cov.size, len(noise.weights)), jacobian.dtype)
    joint = triangularise(
        add(
            cov.with_columns(jnp.concatenate([jacobian, cov.columns])),
            noise.with_columns(jnp.concatenate([noise.columns, unrelated])),
        ),
        None if tolerances is None else jnp.pad(tolerances, (0, cov.size)),
    )
    return Conditional(
        output=_diagonal_block(joint, slice(outputs)),
        gain=joint.columns[outputs:, :outputs],
        rest=_diagonal_block(joint, slice(outputs, None)),
    )


def whitened_log_density(
    whitened: Float[Array, " m"], cov: Covariance, tolerance: Float[Array, " m"] | float = 0.0
) -> Float[Array, ""]:
    """The log density of independent entries whose variances are the weights of `cov`.

    An entry of variance zero adds nothing if it is within `tolerance` of zero, and is
    impossible otherwise. A diffuse entry adds Durbin and Koopman's term.
    """
    variance, squares = cov.weights, divide(whitened * whitened, cov.weights)
    if cov.diffuse is not None:
        variance = jnp.where(cov.diffuse > 0, cov.diffuse, variance)
        squares = jnp.where(cov.diffuse > 0, 0, squares)
    exact = is_zero(variance)
    terms = squares + jnp.log(jnp.where(exact, 1, variance)) + math.log(2 * math.pi)
    when_exact = jnp.where(jnp.abs(whitened) > tolerance, jnp.inf, 0)
    return -0.5 * jnp.sum(jnp.where(exact, when_exact, terms))


def log_density(
    innovation: Float[Array, " m"],
    cov: Covariance,
    observed: Bool[Array, " m"] | None = None,
    tolerance: Float[Array, " m"] | float = 0.0,
) -> Float[Array, ""]:
    """The log density of the `observed` entries of a Gaussian with mean zero.

    Args:
        tolerance: How far from zero an entry of variance zero may lie.
    """
    observed = jnp.ones(cov.size, bool) if observed is None else observed
    innovation = jnp.where(observed, innovation, 0)
    if isinstance(cov, Diagonal):
        return whitened_log_density(innovation, Diagonal(cov.weights).only(observed), tolerance)
    cov = triangularise(cov.only(observed))
    tolerance = matmul(jnp.abs(cov.columns), jnp.where(observed, tolerance, 0))
    return whitened_log_density(solve_unit_lower(cov.columns, innovation), cov, tolerance)
