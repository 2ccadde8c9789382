"""The transition of an ODE model over one gap."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ...linalg import factorise, matmul, with_derivative_of
from ...linalg.exponential import MAX_DOUBLINGS, discretise
from ...linalg.factor import Covariance, Factor, add, dense, variances
from ...runtime import depends_on, differentiable_loops
from ...runtime.tracing import unsearched, warn
from ..dynamics.bundle import Bundle
from ..dynamics.control import Control
from ..dynamics.diffusion import follow_path, sample_path
from ..dynamics.equation import Action, Equation, Rates
from ..dynamics.integrate import Memory, Solution, integrate
from ..dynamics.kinds import ODE, is_linear
from ..functions import Linear, Params
from ..records.rows import Step
from ..spaces.product import Product
from ..status import Code, Status, first_failure
from .base import Linearisation, NoiseFunction, NoisyMap, PointValues, noise_status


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
    memory: Memory | None = None
    # Gives what infusions add to the rate of each entry of the state.
    inflow: Callable[[Array], Array] | None = None

    @property
    def is_linear(self) -> bool:
        return is_linear(self.ode)

    def resumed(self, memory: Memory | None) -> Self:
        # A stream's model may have changed since.
        is_adaptive = self.ode.steps is None
        return dataclasses.replace(self, memory=lax.stop_gradient(memory) if is_adaptive else None)

    def evaluate(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Code]:
        return self.resumed(None).follow(x)[:2]

    def follow(self, x: Float[Array, " n"]) -> tuple[Float[Array, " n"], Code, Memory | None]:
        return self._path(self._jumped(x))

    def _path(self, start: Array) -> tuple[Array, Code, Memory | None]:
        if self._is_constant(start, with_noise=False):
            return self._solve_exactly(start, with_noise=False).mean, jnp.int32(Status.OK), None
        equation, memory = self.equation(start, with_noise=False), self.memory
        end, status, memory = self._differentiably(
            lambda: follow_path(self.ode, equation, start, self.ode.steps, memory=self.memory)
        )
        if memory is not None:
            # A new input may stir modes that have come to rest.
            is_same = jnp.all(self.step.start.u == self.step.end.u) & (self.ode.jump is None)
            memory = lax.stop_gradient(memory._replace(probe=jnp.where(is_same, memory.probe, 0)))
        return self.space.retracted(end.mean, start), status, memory

    def sample(self, x: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Float[Array, " n"], Code]:
        end, status = self.resumed(None)._drawn_path(self._jumped(x), key)
        if self.ode.noise == "rate":
            return end, status
        noise = self.step_noise(x)
        return self.space.plus(end, noise.sample(key)), first_failure(noise_status(noise), status)

    def _drawn_path(self, x: Array, key: PRNGKeyArray) -> tuple[Array, Code]:
        if self.ode.noise == "step":
            return self._path(x)[:2]
        if self._is_constant(x, with_noise=True):
            end = self._solve_exactly(x, with_noise=True)
            assert end.noise is not None
            noise = factorise(end.noise, approximate=True)
            return end.mean + noise.sample(key), noise_status(self.intensity(jnp.zeros(()), x))
        varies = depends_on(lambda x: self.intensity(jnp.zeros(()), x), x)[0]
        equation = self.equation(x, with_noise=False)
        end, status = self._differentiably(
            lambda: sample_path(self.ode, self.space, equation, self.intensity, varies, x, key)
        )
        status = first_failure(noise_status(self.intensity(jnp.zeros(()), x)), status)
        return self.space.retracted(end, x), status

    def tangent(self, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        (end, status, memory), noise = self._propagate(mean, cov, None)
        return Linearisation(end.mean, cov.times(end.tangents), noise, status, memory=memory)

    def at_points(
        self, mean: Float[Array, " n"], cov: Factor, offsets: Float[Array, "points n"]
    ) -> PointValues:
        points = self.space.plus(mean[None], offsets)
        (end, status, memory), noise = self._propagate(mean, cov, points)
        assert end.points is not None
        values = self.space.coordinates(end.points, end.mean[None])
        return PointValues(end.mean, values, noise, status, memory)

    def _arguments(self, s: Array, x: Array) -> tuple[Array, Array, Array, Params]:
        start, end = self.step.start, self.step.end
        u = start.u + s * (end.u - start.u) if self.ode.hold == "linear" else start.u
        return self._time(s), x, u, self.params

    def _time(self, s: Array) -> Array:
        """The user's time at `s`, which runs from 0 to 1 over the gap."""
        t = self.step.start.t + s * self.step.end.gap
        # Two gaps must agree on which of them a switch at their common row belongs to.
        exact = jnp.where(s == 1, self.step.end.t, t) if self.ode.has_own_loop else t
        return with_derivative_of(exact, t)

    def equation(self, x: Array, with_noise: bool) -> Equation:
        ode, space, gap = self.ode, self.space, self.step.end.gap

        def motion(s: Array, x: Array) -> tuple[Array, Covariance | None]:
            drift = unsearched(space.velocity)(x, ode.f(*self._arguments(s, x)))
            drift = gap * (drift if self.inflow is None else drift + unsearched(self.inflow)(x))
            return drift, unsearched(space.embedded)(
                x, self.intensity(s, x)
            ) if with_noise else None

        searched = motion if ode.switches else unsearched(motion)

        def rates(s: Array, x: Array) -> Rates:
            counters = [event.counter(*self._arguments(s, x)) for event in ode.events]
            drift, intensity = searched(s, x)
            return Rates(drift, intensity, jnp.stack(counters) if counters else x[:0])

        def action(then: Callable) -> Callable:
            return lambda s, x: then(*self._arguments(s, x))

        actions = tuple(Action(action(event.then), event.fires) for event in ode.events)
        equation = Equation(rates, actions, self._time, gap, x, ode.has_own_loop)
        _warn_of_switches(ode, equation)
        return equation

    def intensity(self, s: Float[Array, ""], x: Float[Array, " n"]) -> Covariance:
        """The noise intensity, in the gap's own time."""
        return self.Q(*self._arguments(s, x)).scaled(self.step.end.gap)

    def _jumped(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        jump, row = self.ode.jump, self.step.start
        if jump is None:
            return x
        is_skipped = row.is_inserted if row.rank is None else row.is_inserted | (row.rank < 0)
        return jnp.where(is_skipped, x, jump(row.t, x, row.u, self.params))

    def step_noise(self, x: Float[Array, " n"]) -> Covariance:
        """What `noise="step"` adds at the end of this step."""
        row, end = self.step.start.anchor or self.step.start, self.step.end
        passed = (((end.gap > 0) | self.step.start.is_inserted) & ~end.is_inserted).astype(x.dtype)
        return self.Q(row.t, x, row.u, self.params).scaled(passed)

    def _differentiably(self, solve: Callable[[], Any]) -> Any:
        return differentiable_loops(solve, self.ode.max_steps) if self.ode.has_own_loop else solve()

    def _propagate(
        self, mean: Array, cov: Factor, points: Array | None
    ) -> tuple[Solution, Covariance]:
        start, of_jump, is_rate = self._jumped(mean), None, self.ode.noise == "rate"
        space, cov = self.space, self.space.embedded(mean, cov)
        if self.ode.jump is not None:
            of_jump = jax.jacfwd(self._jumped)(mean)
            cov = cov.map(of_jump)
            points = None if points is None else jax.vmap(self._jumped)(points)
        end, status, memory = self._solution(start, cov, points)
        point = space.retracted(end.mean, start)
        jacobian = end.tangents if of_jump is None else matmul(end.tangents, of_jump)
        end = end._replace(mean=point, tangents=space.projected(point, space.along(jacobian, mean)))
        noise = source = self.intensity(jnp.zeros(()), start) if is_rate else self.step_noise(mean)
        if end.noise is not None:
            gathered = space.projected(point, space.projected(point, end.noise).T).T
            gathered = factorise(gathered, approximate=True)
            noise = gathered if is_rate else add(gathered, source)
        status = first_failure(noise_status(source), status)
        return Solution(end, status, lax.stop_gradient(memory)), noise

    def _is_constant(self, x: Array, with_noise: bool) -> bool:
        """Whether the equation is linear, with coefficients that cannot change within a gap."""
        f = self.ode.f
        if not isinstance(f, Linear) or self.ode.events:
            return False

        def coefficients(s: Array, x: Array) -> Any:
            t, _, u, p = self._arguments(s, x)
            return f.matrices(t, u, p, len(x)), self.intensity(s, x) if with_noise else None

        return not any(depends_on(coefficients, jnp.zeros(()), x))

    def _solve_exactly(self, x: Array, with_noise: bool, points: Array | None = None) -> Bundle:
        f, size, zero, gap = self.ode.f, len(x), jnp.zeros(()), self.step.end.gap
        assert isinstance(f, Linear)
        is_forced = f.B is not None or self.inflow is not None

        def solve() -> tuple[Array, Array]:
            t, _, first, p = self._arguments(zero, x)
            A, B = f.matrices(t, first, p, size)
            drift = gap * A
            intensity = dense(self.intensity(zero, x)) if with_noise else jnp.zeros_like(A)
            norm = jnp.max(jnp.sum(jnp.abs(drift), axis=1))
            if not is_forced:
                return discretise(drift, intensity, norm)
            # Two more states, a constant one and the time, carry the inputs.
            change = self._arguments(zero + 1, x)[2] - first
            forcing = jnp.zeros((size, 2))
            if f.B is not None:
                forcing = gap * matmul(B, jnp.stack([first, change], axis=1))
            if self.inflow is not None:
                forcing += gap * jnp.pad(self.inflow(x)[:, None], [(0, 0), (0, 1)])
            clock = jnp.zeros((2, size + 2)).at[1, size].set(1)
            drift = jnp.concatenate([jnp.concatenate([drift, forcing], axis=1), clock])
            return discretise(drift, jnp.pad(intensity, (0, 2)), norm)

        transition, noise = differentiable_loops(solve, MAX_DOUBLINGS)
        jacobian = transition[:size, :size]
        offset = transition[:size, size] if is_forced else jnp.zeros_like(x)
        points = None if points is None else matmul(points, jacobian.T) + offset[None]
        noise = noise[:size, :size] if with_noise else None
        return Bundle(matmul(jacobian, x) + offset, jacobian, noise, points)

    def _solution(self, mean: Array, cov: Factor, points: Array | None) -> Solution:
        ode, cov, is_rate = self.ode, cov.finite(), self.ode.noise == "rate"
        if self._is_constant(mean, with_noise=is_rate):
            return Solution(self._solve_exactly(mean, is_rate, points), jnp.int32(Status.OK))
        equation, curved_over = self.equation(mean, is_rate), cov if self.corrects_bias else None

        def solve() -> Solution:
            control = Control.of(ode, mean, std, is_probe=False)
            identity = control.first_tangents()
            start = Bundle(mean, identity, jnp.zeros_like(identity) if is_rate else None, points)
            return integrate(ode, equation, start, control, ode.steps, self.memory, curved_over)

        std = jnp.sqrt(jnp.abs(variances(lax.stop_gradient(cov))))
        return self._differentiably(solve)


def _warn_of_switches(ode: ODE, equation: Equation) -> None:
    found = equation.switched
    missed = found.hidden if ode.has_own_loop else found.jumps + found.hidden
    if missed:
        remedy = "write it with jnp.where, outside any long loop"
        if not ode.has_own_loop:
            remedy = "leave out " + ("controller= and adjoint=" if ode.is_delegated else "steps=")
        warn(
            f"the ODE has a switch on t or x that the solver cannot stop at ({', '.join(missed)}). "
            "If the field jumps there, a short pulse may be missed, and covariances and gradients "
            f"are wrong: {remedy}. If it does not, pass switches=False."
        )
