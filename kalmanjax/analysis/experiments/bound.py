"""The posterior Cramer-Rao bound of Tichavsky, Muravchik and Nehorai (1998).

Their recursion is a Kalman filter on the mean Jacobians over many true paths, in which the
scatter of each Jacobian about its mean adds information. In that form it needs no inverse of a
covariance that is singular.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ... import tolerances as tol
from ...core.trees import taken
from ...inference.simulation import advance_truth, begin_truth
from ...linalg import Diagonal, Factor, add, condition, dense, factorise, triangularise, variances
from ...linalg.arithmetic import divide, matmul, safe_sqrt, solve_unit_lower
from ...model import Data, Linearisation, Model, NoisyMap, NonAdditive, Row, Step, System, resolve
from ...model.leaves import with_fields
from ...runtime import depends_on, single_kernel

# The paths form this many groups, whose scatter gives the bound's own error.
GROUPS = 8
MOST_PATHS = 256


def why_no_bound(system: System) -> str | None:
    if any(isinstance(f, NonAdditive) for f in (system.dynamics.f, system.observation_function)):
        return "its noise is not additive"
    if not (system.space.is_flat and system.output_space.is_flat):
        return "it lives on a curved space"
    if system.cross_cov is not None:
        return "its process and measurement noise are correlated"
    return "its Q depends on the state" if system.noise_varies(system.Q) else None


class _Averaged(NamedTuple):
    """A map's mean Jacobian and noise over some paths, and the information in its scatter."""

    jacobian: Float[Array, "m n"]
    noise: Factor
    information: Float[Array, "n n"] | None


def _averaged(linear: Linearisation, seen: Bool[Array, " m"], varies: bool) -> _Averaged:
    jacobians = jnp.where(seen[None, :, None], linear.jacobian, 0)
    jacobian, noise = jnp.mean(jacobians, axis=0), jnp.mean(dense(linear.noise), axis=0)
    noise = factorise(jnp.where(seen[:, None] & seen[None], noise, 0), approximate=True)
    if not varies:
        return _Averaged(jacobian, noise, None)
    noise, scatter = triangularise(noise), jacobians - jacobian[None]
    # A solver's error is no scatter.
    real = jnp.abs(scatter) > tol.CANCELLED_ENTRY(jacobian) * jnp.abs(jacobian)[None]
    white = jax.vmap(solve_unit_lower, (None, 0))(noise.columns, jnp.where(real, scatter, 0))
    # Scatter where there is no noise would be infinite information, and the bound says nothing.
    exact = (noise.weights == 0)[None, :, None] & (white != 0)
    white = jnp.where(exact, jnp.nan, divide(white, safe_sqrt(noise.weights)[None, :, None]))
    white = white.reshape(-1, jacobian.shape[1])
    return _Averaged(jacobian, noise, matmul(white.T, white) / len(jacobians))


def _measured(cov: Factor, jacobian: Array, noise: Factor | Diagonal) -> Factor:
    return condition(cov, cov.map(jacobian).columns, noise).rest


def _informed(cov: Factor, information: Array | None) -> Factor:
    if information is None:
        return cov
    root = factorise(information, approximate=True)
    jacobian = (root.columns * safe_sqrt(root.weights)[None]).T
    informed = _measured(cov, jacobian, Diagonal(jnp.ones(cov.size)))
    return informed.scaled(jnp.where(jnp.all(jnp.isfinite(information)), 1, jnp.nan))


@functools.partial(jax.jit, static_argnames="paths")
def bound_variances(
    model: Model, plan: Data, key: PRNGKeyArray, paths: int
) -> Float[Array, "rows estimates n"]:
    """The least mean squared error of each state at each row, in the user's units.

    The first estimate uses all the paths, and any others a group each. `plan.y` is NaN where
    nothing is observed.
    """
    system = resolve(model, plan.u.shape[1])
    n, rows = system.n_states, plan.rows()
    by_score = not system.has_gaussian_outputs or system.noise_varies(system.R)
    is_exact = system.is_linear and not by_score
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(1 if is_exact else paths))

    def over_groups(function: Any, each_path: Any) -> Any:
        whole = jax.tree.map(lambda x: x[None], function(each_path))
        if is_exact:
            return whole
        groups = jax.tree.map(lambda x: x.reshape(GROUPS, -1, *x.shape[1:]), each_path)
        return jax.tree.map(lambda *x: jnp.concatenate(x), whole, jax.vmap(function)(groups))

    def averaged(g: NoisyMap, x: Array, seen: Array) -> _Averaged:
        tangent = jax.jit(lambda x: g.jacobian_at(x))
        varies = not g.is_linear and depends_on(lambda x: tangent(x).jacobian, x[0])[0]
        return over_groups(lambda part: _averaged(part, seen, varies), jax.vmap(tangent)(x))

    def predict(covs: Factor, x: Array, step: Step) -> Factor:
        def one(cov: Factor, f: _Averaged) -> Factor:
            return triangularise(add(_informed(cov, f.information).map(f.jacobian), f.noise))

        return jax.vmap(one)(covs, averaged(system.transition(step), x, jnp.ones(n, bool)))

    def update(covs: Factor, x: Array, y: Array, row: Row) -> Factor:
        def score(x: Array, y: Array) -> Array:
            drawn = with_fields(row, y=jnp.where(row.observed, y, jnp.nan))
            return jax.jacfwd(system.observation(drawn).log_density)(x)

        def one(cov: Factor, h: _Averaged) -> Factor:
            return _informed(_measured(cov, h.jacobian, h.noise), h.information)

        if by_score:
            information = over_groups(lambda g: matmul(g.T, g) / len(g), jax.vmap(score)(x, y))
            return jax.vmap(_informed)(covs, information)
        return jax.vmap(one)(covs, averaged(system.observation(row), x, row.observed))

    def take(carry: tuple[Any, Factor, Row], row: Row) -> tuple[tuple[Any, Factor, Row], Array]:
        truths, covs, before = carry
        covs = lax.cond(
            row.index > 0, predict, lambda covs, *_: covs, covs, truths.x, Step(before, row)
        )
        if not is_exact:
            # The rows stay out of the batch, or every path would solve for their gap by itself.
            truths = jax.vmap(
                lambda truth, key: advance_truth(system, truth._replace(row=before), row, key)
            )(truths, keys)
        covs = update(covs, truths.x, truths.row.y, row)
        least = variances(covs)
        if system.space.is_scaled:
            least *= over_groups(lambda x: jnp.mean(x, 0), system.space.slope(truths.x)) ** 2
        return (truths, covs, row), jnp.where(jnp.any(truths.status != 0), jnp.nan, least)

    def loop() -> Array:
        first = taken(rows, 0)
        truths = jax.vmap(lambda key: begin_truth(system, first, key))(keys)
        prior = triangularise(system.prior()[1].factor())
        covs = jax.tree.map(lambda x: jnp.stack([x] * (1 if is_exact else 1 + GROUPS)), prior)
        return lax.scan(take, (truths, covs, first), rows)[1]

    return single_kernel(loop) if is_exact else loop()


def bound_with_error(squares: Float[np.ndarray, "estimates ..."]) -> tuple[Any, Any]:
    """The bound on an RMSE and its Monte Carlo error, from averages of `bound_variances`."""
    roots = np.sqrt(squares)
    if len(roots) == 1:
        return roots[0], 0 * roots[0]
    return roots[0], np.std(roots[1:], axis=0, ddof=1) / np.sqrt(GROUPS)
