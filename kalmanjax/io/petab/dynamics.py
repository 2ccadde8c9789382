"""A problem's layout as functions of `(t, x, u, p)`, and as an ordinary model."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...linalg.sparse import Elimination
from ...model import ODE, Gaussian, Model, Param, Status
from ...model.distributions.families import Laplace
from ...model.dynamics.rosenbrock import Rosenbrock, SparseRosenbrock
from ...model.functions import Params
from ...model.maps.equilibrium import equilibrium
from ...model.spaces.space import Positive
from ...model.spaces.states import States
from ...model.status import Code
from ..sbml.formulas import COMPARISONS, TIME, as_real
from .layout import CHANGES, EQUILIBRATES, RESTS, START, Layout, just_before

# The name, among a series' own `params`, of the inputs at its start.
START_INPUTS = "start.inputs"
# A longer elimination would take more time to compile than it saves.
_MOST_WRITTEN_OUT = 4000


@dataclasses.dataclass(frozen=True, eq=False)
class Dynamics:
    """`known` has the values of the parameters that `p` may lack."""

    layout: Layout
    known: dict[str, float]
    solver: dict[str, Any]
    for_slopes: bool = True

    @functools.cached_property
    def _stepper(self) -> Rosenbrock:
        network = self.layout.network
        reads = [network.reads([rate]) for rate in network.rates.values()]
        order = Elimination.of(
            np.array([[name in each for name in network.rates] for each in reads])
        )
        return SparseRosenbrock(order) if order.operations <= _MOST_WRITTEN_OUT else Rosenbrock()

    @functools.cached_property
    def ode(self) -> ODE:
        return self.layout.network.ode(self.known, solver=self._stepper, **self.solver)

    @functools.cached_property
    def _ode_before_the_start(self) -> ODE:
        """In a pre-equilibration, the time stands still at the experiment's start."""
        network = self.layout.network
        if TIME not in network.reads(network.motion):
            return self.ode
        return network.ode(self.known, network.start, solver=self._stepper, **self.solver)

    def values(self, t: Any, x: Any, u: Any, p: Params) -> Any:
        return self.layout.network.at(t, x, u, self.known | p)

    def first_state(self, u: Array, p: Params) -> Array:
        return self.layout.network.first_state(u, self.known | p)

    def equilibrated(self, x: Array, u: Array, p: Params) -> tuple[Array, Code]:
        return equilibrium(self._ode_before_the_start, jnp.zeros(()), x, u, p, self.for_slopes)

    def released(self, x: Array, before: Array, u: Array, p: Params) -> Array:
        """The state once a pre-equilibration under the inputs `before` has ended."""
        t = as_real(self.values(0.0, x, u, p)(self.layout.settings[START]))
        return self._changed(
            self.layout.network.are_armed(t, x, before, self.known | p), t, x, u, p
        )

    def _changed(self, armed: list, t: Array, x: Array, u: Array, p: Params) -> Array:
        """A condition sets its targets at once and keeps all concentrations. Events follow it."""
        network, settings = self.layout.network, self.layout.settings
        x = self.values(t, x, u, p).vector(settings.get(("change", k), k) for k in network.rates)
        return network.fired(armed, t, x, u, self.known | p)

    def _if_set(self, flag: Any, compute: Any, x: Array, u: Array, p: Params) -> tuple[Array, Code]:
        formula, unchanged = self.layout.settings[flag], (x, jnp.int32(Status.OK))
        if isinstance(formula, float):
            return compute() if formula else unchanged
        return lax.cond(self.values(0.0, x, u, p)(formula) > 0, compute, lambda: unchanged)

    def jump(self, t: Array, x: Array, u: Array, p: Params) -> tuple[Array, Code]:
        """What follows a row: the start of a period, or the way to an equilibrium."""
        network = self.layout.network

        def change() -> tuple[Array, Code]:
            earlier = self.values(t, x, u, p)(just_before(TIME))
            armed = network.are_armed(earlier, x, u, self.known | p)
            return self._changed(armed, t, x, u, p), jnp.int32(Status.OK)

        def rest() -> tuple[Array, Code]:
            # A model that is at rest may still wait for a stimulus.
            parts = network.reads(network.motion)
            tests = [x for x in parts if isinstance(x, tuple) and x[0] in COMPARISONS]
            waits = [
                ("minus", *x[1:]) for x in sorted(tests, key=repr) if TIME in network.reads([x])
            ]
            wait = 2 * jnp.max(jnp.abs(self.values(t, x, u, p).vector([0.5, *waits])))
            return equilibrium(self.ode, t, x, u, p, self.for_slopes, wait)

        x = self._if_set(CHANGES, change, x, u, p)[0]
        return self._if_set(RESTS, rest, x, u, p)

    def outputs(self, t: Array, x: Array, u: Array, p: Params) -> tuple[Array, Array]:
        """Each observable, and its noise's scale."""
        now, each = self.values(t, x, u, p), self.layout.observables.values()
        return now.vector(x.formula for x in each), now.vector(x.noise for x in each)

    def model(self, params: dict[str, Param]) -> Model:
        layout, observables = self.layout, self.layout.observables
        names, size = list(params), len(layout.network.rates)
        is_logged = {name: each.scale != "lin" for name, each in observables.items()}
        factors = [each.unit for each in observables.values()]
        outputs = jax.jit(self.outputs)

        def own(p: Params) -> Params:
            return {name: p[name] for name in names}

        @jax.jit
        def start(inputs: Array, p: Params) -> Array:
            x = self.first_state(inputs[0], p)

            def after_equilibration() -> tuple[Array, Code]:
                rested, status = self.equilibrated(x, inputs[0], p)
                return self.released(rested, inputs[0], inputs[1], p), status

            return self._if_set(EQUILIBRATES, after_equilibration, x, inputs[0], p)[0]

        def prior(p: Params) -> Gaussian:
            inputs = p[START_INPUTS] if layout.inputs else jnp.zeros((2, 0))
            # Without a series, only the size is asked for.
            return Gaussian(start(inputs, own(p)) if inputs.ndim else jnp.ones(size), 0.0)

        def observation(t: Array, x: Array, u: Array, p: Params) -> Any:
            means = outputs(t, x, u, own(p))[0]
            return dict(zip(observables, means, strict=True)) if any(is_logged.values()) else means

        def R(t: Array, x: Array, u: Array, p: Params) -> Array:
            return (outputs(t, x, u, own(p))[1] * jnp.asarray(factors, float)) ** 2

        has_jumps = layout.settings[CHANGES] or layout.settings[RESTS]
        jump = (lambda t, x, u, p: self.jump(t, x, u, own(p))[0]) if has_jumps else None
        blocks = {name: Positive() if is_log else () for name, is_log in is_logged.items()}
        return Model(
            layout.network.ode(self.known, jump=jump, **self.solver),
            observation,
            Q=0.0,
            R=R,
            prior=prior,
            params=params,
            states=list(layout.network.rates),
            outputs=States(**blocks) if any(is_logged.values()) else list(observables),
            inputs=layout.inputs,
            family={name: Laplace() for name, each in observables.items() if each.is_laplace},
        )
