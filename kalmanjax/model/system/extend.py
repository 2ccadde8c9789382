"""Add states to a system: coloured noise, tracked parameters, unknown inputs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import Covariance, block_diagonal, matmul
from ...runtime import depends_on
from ..dynamics.kinds import ODE, with_functions
from ..functions import Function, Linear, NonAdditive, Params, gap_in
from ..leaves import with_fields
from ..spaces.product import Product
from .system import System


class Extension(NamedTuple):
    """States `s` that follow `s' = own * s + noise`, as a next value or as a derivative.

    The system feels them as parameters, or as terms `to_states @ s` and `to_outputs @ s` that are
    added to its dynamics and its outputs.
    """

    space: Product
    # From the parameters, the mean and covariance of `s`.
    prior: Callable[[Params], tuple[Array, Covariance]]
    noise: Callable[[Params], Covariance]  # Likewise, the covariance of its noise.
    # Likewise, its coefficients. By default it is a random walk.
    own: Callable[[Params], Array] | None = None
    params: Callable[[Array], Params] | None = None  # From `s`, the parameters that it stands for.
    to_states: Float[Array, "n k"] | None = None
    to_outputs: Float[Array, "m k"] | None = None


def extend(system: System, added: Extension) -> System:
    """The system whose state is that of `system`, then `added`. Added terms keep it linear."""
    n, k, dynamics = system.space.size, added.space.size, system.dynamics
    is_ode = isinstance(dynamics, ODE)

    def elapsed(p: Params) -> Any:
        """Where a step has a length of its own, the terms that are added to it are rates."""
        return gap_in(p) if dynamics.gap else 1.0

    def reading(g: Callable[..., Any]) -> Callable[..., Any]:
        def read(t: Array, z: Array, u: Array, p: Params, *w: Array) -> Any:
            return g(t, z[:n], u, p if added.params is None else p | added.params(z[n:]), *w)

        return read

    def extended(g: Function, matrix: Any, plus: Callable, own: Callable | None = None) -> Function:
        """`plus(g, matrix @ s)`, followed by `own * s` if that is given."""
        effect = None if matrix is None else lambda p: matrix * elapsed(p) if own else matrix

        def function(t: Array, z: Array, u: Array, p: Params, *w: Array) -> Array:
            # Non-additive dynamics get the noise of `s` at the end of their own.
            w, noise = ((w[0][:-k],), w[0][-k:]) if w and own else (w, 0)
            value = reading(g)(t, z, u, p, *w)
            value = value if effect is None else plus(value, matmul(effect(p), z[n:]))
            return value if own is None else jnp.concatenate([value, own(p) * z[n:] + noise])

        if isinstance(g, NonAdditive):
            return NonAdditive(function, (g.size or system.n_states) + (k if own else 0))
        stays_linear = isinstance(g, Linear) and added.params is None
        return _linear(g, n, k, effect, own) if stays_linear else function

    still = added.own or (lambda p: jnp.full(k, float(not is_ode)))
    f = extended(dynamics.f, added.to_states, jnp.add if is_ode else system.space.plus, still)
    dynamics = with_functions(
        dynamics,
        f,
        lambda g, _: extended(g, None, jnp.add, lambda p: jnp.ones(k)),
        lambda g, _: reading(g),
    )
    if isinstance(dynamics, ODE) and dynamics.atol is not None:
        dynamics = with_fields(dynamics, atol=jnp.pad(jnp.broadcast_to(dynamics.atol, n), (0, k)))
    h = extended(system.observation_function, added.to_outputs, system.output_space.plus)
    return dataclasses.replace(
        system,
        **system.observed_through(reading) | {"observation_function": h},
        dynamics=dynamics,
        Q=lambda t, z, u, p: block_diagonal(reading(system.Q)(t, z, u, p), added.noise(p)),
        prior_function=functools.partial(_prior, system, added),
        space=system.space + added.space,
        dosing=system.dosing and system.dosing.through(reading),
    )


def _linear(g: Any, n: int, k: int, effect: Any, own: Callable | None) -> Linear:
    """The same extension in matrices: `[[A, effect], [0, diag(own)]]` and `[[B], [0]]`."""

    def matrices(t: Array, u: Array, p: Params) -> tuple[Array, Array]:
        A, B = g.matrices(t, u, p, n)
        A = jnp.hstack([A, jnp.zeros((len(A), k)) if effect is None else effect(p)])
        if own is None:
            return A, B
        below = jnp.pad(jnp.diag(own(p)), [(0, 0), (n, 0)])
        return jnp.vstack([A, below]), jnp.pad(B, [(0, k), (0, 0)])

    return Linear(
        lambda *at: matrices(*at)[0], None if g.B is None else lambda *at: matrices(*at)[1]
    )


def _prior(system: System, added: Extension, p: Params) -> tuple[Array, Covariance]:
    (mean, cov), (start, first) = system.prior_function(p), added.prior(p)
    cov, params = block_diagonal(cov, first), added.params

    def centre(s: Array) -> Array:
        return mean if params is None else system.prior_function(p | params(s))[0]

    if depends_on(centre, start)[0]:
        # The states start out correlated with the parameters that their prior reads.
        cov, jacobian = cov.factor(), system.space.projected(mean, jax.jacfwd(centre)(start))
        moved = matmul(jacobian, cov.columns[system.n_states :])
        cov = cov.with_columns(cov.columns + jnp.pad(moved, [(0, len(start)), (0, 0)]))
    return jnp.concatenate([mean, start]), cov
