"""The transition of an ODE model over one gap."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...linalg import factorise, matmul, value_and_jacobian
from ...linalg.arithmetic import UNROLLED_ROWS
from ...linalg.exponential import MAX_DOUBLINGS, discretise
from ...linalg.factor import Covariance, Diagonal, Factor, dense, variances
from ...runtime import depends_on, differentiable_loops
from ..data import Step
from ..dynamics.diffusion import follow_path, sample_path
from ..dynamics.integrate import integrate, tolerances_of
from ..dynamics.kinds import ODE
from ..functions import Linear, Params
from ..spaces.product import Product
from ..status import Code, Status, first_failure
from .base import Linearisation, NoiseFunction, NoisyMap, PointValues, noise_status


class _Moments(NamedTuple):
    """What is integrated: the mean, its Jacobian, the noise gathered so far and other points."""

    mean: Float[Array, " n"]
    jacobian: Float[Array, "n n"]
    noise: Float[Array, "n n"] | None
    points: Float[Array, "points n"] | None


@dataclasses.dataclass(frozen=True)
class Flow(NoisyMap):
    """The jump at a row, followed by the ODE up to the next row.

    A noise intensity is gathered along the path of the mean, by `N' = A N + N A^T + Q`. With the
    Jacobian of the flow, that is the solution of the EKF's covariance equation. The solver follows
    the entries of the point, and the results are brought to the tangent at the end.
    """

    ode: ODE
    Q: NoiseFunction
    params: Params
    step: Step
    domain: Product
    space: Product
    # Todling's second-order filter: the drift's curvature over the covariance moves the mean.
    corrects_bias: bool = False

    @property
    def is_linear(self) -> bool:
        return all(isinstance(f, Linear) for f in (self.ode.f, self.ode.jump) if f is not None)

    def evaluate(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Code]:
        x = self._jumped(x)
        if self._is_constant(x, with_noise=False):
            return self._solve_exactly(x, with_noise=False).mean, jnp.int32(Status.OK)
        end, status = self._differentiably(
            lambda: follow_path(self.ode, self.drift, x, self.ode.steps)
        )
        return self.space.retracted(end, x), status

    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " n"], Code]:
        if self.ode.noise == "step":
            (end, status), noise = self.evaluate(x), self.step_noise(x)
            status = first_failure(noise_status(noise), status)
            return self.space.plus(end, noise.sample(key)), status
        if self._is_constant(x, with_noise=True):
            end, noise, status = self._propagate(x, Diagonal(jnp.zeros_like(x)).factor(), None)
            return end.mean + noise.sample(key), status
        x = self._jumped(x)
        varies = depends_on(lambda x: self.intensity(jnp.zeros(()), x), x)[0]
        end, status = self._differentiably(
            lambda: sample_path(self.ode, self.space, self.drift, self.intensity, varies, x, key)
        )
        status = first_failure(noise_status(self.intensity(jnp.zeros(()), x)), status)
        return self.space.retracted(end, x), status

    def tangent(self, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        end, noise, status = self._propagate(mean, cov, None)
        return Linearisation(end.mean, cov.times(end.jacobian), noise, status)

    def at_points(
        self, mean: Float[Array, " n"], cov: Factor, offsets: Float[Array, "points n"]
    ) -> PointValues:
        end, noise, status = self._propagate(mean, cov, self.space.plus(mean[None], offsets))
        assert end.points is not None
        values = self.space.coordinates(end.points, end.mean[None])
        return PointValues(end.mean, values, noise, status)

    def _arguments(self, s: Array, x: Array) -> tuple[Array, Array, Array, Params]:
        start, end = self.step.start, self.step.end
        u = start.u + s * (end.u - start.u) if self.ode.hold == "linear" else start.u
        return start.t + s * end.gap, x, u, self.params

    def drift(self, s: Float[Array, ""], x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The vector field, in a time that runs from 0 to 1 over the gap."""
        return self.step.end.gap * self.space.velocity(x, self.ode.f(*self._arguments(s, x)))

    def intensity(self, s: Float[Array, ""], x: Float[Array, " n"]) -> Covariance:
        """The noise intensity, in the same time."""
        return self.Q(*self._arguments(s, x)).scaled(self.step.end.gap)

    def _jumped(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        jump, row = self.ode.jump, self.step.start
        if jump is None:
            return x
        return jnp.where(row.is_inserted, x, jump(row.t, x, row.u, self.params))

    def step_noise(self, x: Float[Array, " n"]) -> Covariance:
        """What `noise="step"` adds at the end of this step."""
        row, end = self.step.start.anchor or self.step.start, self.step.end
        passed = (((end.gap > 0) | self.step.start.is_inserted) & ~end.is_inserted).astype(x.dtype)
        return self.Q(row.t, x, row.u, self.params).scaled(passed)

    def _differentiably(self, solve: Callable[[], Any]) -> Any:
        return solve() if self.ode.steps else differentiable_loops(solve, self.ode.max_steps)

    def _propagate(
        self, mean: Array, cov: Factor, points: Array | None
    ) -> tuple[_Moments, Covariance, Code]:
        start, of_jump, is_rate = self._jumped(mean), None, self.ode.noise == "rate"
        space, cov = self.space, self.space.embedded(mean, cov)
        if self.ode.jump is not None:
            of_jump = jax.jacfwd(self._jumped)(mean)
            cov = cov.map(of_jump)
            points = None if points is None else jax.vmap(self._jumped)(points)
        if self._is_constant(start, with_noise=is_rate):
            end, status = self._solve_exactly(start, is_rate, points), jnp.int32(Status.OK)
        else:
            end, status = self._integrate_moments(start, cov, points)
        point = space.retracted(end.mean, start)
        jacobian = end.jacobian if of_jump is None else matmul(end.jacobian, of_jump)
        end = end._replace(mean=point, jacobian=space.projected(point, space.along(jacobian, mean)))
        if end.noise is None:
            noise = source = self.step_noise(mean)
        else:
            gathered = space.projected(point, space.projected(point, end.noise).T).T
            noise = factorise(gathered, approximate=True)
            source = self.intensity(jnp.zeros(()), start)
        return end, noise, first_failure(noise_status(source), status)

    def _is_constant(self, x: Array, with_noise: bool) -> bool:
        """Whether the equation is linear, with coefficients that cannot change within a gap."""
        f = self.ode.f
        if not isinstance(f, Linear):
            return False

        def coefficients(s: Array, x: Array) -> Any:
            t, _, u, p = self._arguments(s, x)
            return f.matrices(t, u, p, len(x)), self.intensity(s, x) if with_noise else None

        return not any(depends_on(coefficients, jnp.zeros(()), x))

    def _solve_exactly(self, x: Array, with_noise: bool, points: Array | None = None) -> _Moments:
        f, size, zero, gap = self.ode.f, len(x), jnp.zeros(()), self.step.end.gap
        assert isinstance(f, Linear)

        def solve() -> tuple[Array, Array]:
            t, _, first, p = self._arguments(zero, x)
            A, B = f.matrices(t, first, p, size)
            drift = gap * A
            intensity = dense(self.intensity(zero, x)) if with_noise else jnp.zeros_like(A)
            norm = jnp.max(jnp.sum(jnp.abs(drift), axis=1))
            if f.B is None:
                return discretise(drift, intensity, norm)
            # Two more states, a constant one and the time, carry the inputs.
            change = self._arguments(zero + 1, x)[2] - first
            forcing = gap * matmul(B, jnp.stack([first, change], axis=1))
            clock = jnp.zeros((2, size + 2)).at[1, size].set(1)
            drift = jnp.concatenate([jnp.concatenate([drift, forcing], axis=1), clock])
            return discretise(drift, jnp.pad(intensity, (0, 2)), norm)

        transition, noise = differentiable_loops(solve, MAX_DOUBLINGS)
        jacobian = transition[:size, :size]
        offset = jnp.zeros_like(x) if f.B is None else transition[:size, size]
        points = None if points is None else matmul(points, jacobian.T) + offset[None]
        noise = noise[:size, :size] if with_noise else None
        return _Moments(matmul(jacobian, x) + offset, jacobian, noise, points)

    def _integrate_moments(
        self, mean: Array, cov: Factor, points: Array | None
    ) -> tuple[_Moments, Code]:
        identity = jnp.eye(len(mean), dtype=mean.dtype)
        noise = jnp.zeros_like(identity) if self.ode.noise == "rate" else None
        start = _Moments(mean, identity, noise, points)

        def field(s: Array, now: _Moments) -> _Moments:
            value, jacobian_times = _linearised(lambda x: self.drift(s, x), now.mean)
            noise = points = None
            if self.corrects_bias:
                current = dense(cov.finite().map(now.jacobian))
                current = current if now.noise is None else current + now.noise
                curvature = jax.jacfwd(jax.jacfwd(self.drift, 1), 1)(s, now.mean)
                value = value + jnp.sum(curvature * current[None], axis=(1, 2)) / 2
            if now.noise is not None:
                spread = jacobian_times(now.noise)
                intensity = self.space.embedded(now.mean, self.intensity(s, now.mean))
                noise = spread + spread.T + dense(intensity)
            if now.points is not None:
                points = jax.vmap(self.drift, (None, 0))(s, now.points)
            return _Moments(value, jacobian_times(now.jacobian), noise, points)

        tolerance = _moment_tolerance(self.ode, mean, cov)
        return self._differentiably(
            lambda: integrate(self.ode, field, start, tolerance, self.ode.steps)
        )


def _linearised(
    function: Callable[[Array], Array], x: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Callable[[Float[Array, "n n"]], Float[Array, "n n"]]]:
    """The value at `x`, and the product of the Jacobian there with a matrix."""
    if len(x) <= UNROLLED_ROWS:
        value, jacobian = value_and_jacobian(function, x)
        return value, lambda matrix: matmul(jacobian, matrix)
    # A large model is usually sparse, so a tangent for each column costs less than a product.
    value, along = jax.linearize(function, x)
    return value, jax.vmap(along, 1, 1)


def _moment_tolerance(ode: ODE, mean: Array, cov: Factor) -> Callable[[_Moments], _Moments]:
    """Errors are judged against each state's own size and spread, so units do not matter."""
    rtol, atol = tolerances_of(ode)
    size = jnp.abs(lax.stop_gradient(mean))
    first_std = jnp.sqrt(jnp.abs(variances(lax.stop_gradient(cov.finite()))))
    # The Jacobian must be right along a known state too: derivatives pass through it.
    reach = jnp.where(first_std > 0, first_std, jnp.where(size > 0, size, 1))
    faded = tol.FADED(mean)

    def tolerance(now: _Moments) -> _Moments:
        gathered = 0 if now.noise is None else jnp.abs(jnp.diagonal(now.noise))
        std = jnp.sqrt(matmul(now.jacobian**2, first_std**2) + gathered) + faded * first_std
        rows = jnp.sqrt(matmul(now.jacobian**2, reach**2) + gathered) + faded * reach
        floor = rtol * (std + faded * size) + atol
        return _Moments(
            rtol * jnp.abs(now.mean) + floor,
            (rtol * rows + atol)[:, None] / reach[None],
            None if now.noise is None else (rtol * std + atol)[:, None] * std[None],
            None if now.points is None else rtol * jnp.abs(now.points) + floor[None],
        )

    return tolerance
