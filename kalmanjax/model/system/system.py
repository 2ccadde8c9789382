"""A model as estimators see it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import Covariance, Diagonal, add, dense
from ...runtime import depends_on
from ..distributions.gaussian import as_covariance
from ..distributions.parameters import Constraint
from ..dosing.routes import Dosing
from ..dynamics.integrate import Memory
from ..dynamics.kinds import ODE, Discrete, is_linear
from ..functions import GAP, Function, Linear, NonAdditive, Params, rewired
from ..leaves import with_fields
from ..maps.base import DiscreteTransition, NoiseFunction, NoisyMap
from ..maps.correlated import CorrelatedTransition
from ..maps.dosed import DosedFlow
from ..maps.flow import Flow
from ..maps.observation import GeneralObservation, Observation
from ..maps.periods import Periods
from ..records.rows import Row, Step
from ..spaces.product import Product


@dataclasses.dataclass(frozen=True)
class System:
    """A checked model, in the coordinates of its spaces, with its noise in factored form.

    It lives inside one trace, so a wrapper may build another from closures with
    `dataclasses.replace`. Estimators need only `prior_moments`, `transition` and `observation`.

    Attributes:
        space: That of the states.
        censored: Whether the rows carry censoring flags.
        variances: Whether the rows carry the variances that their sensors report.
        families: Gives the groups of outputs that are not Gaussian, if there are any.
        cross_cov: Gives the covariance of the first states' noise with the measurements'.
        dosing: The doses of the series, if it has any.
    """

    dynamics: Discrete | ODE
    observation_function: Function
    Q: NoiseFunction
    R: NoiseFunction
    prior_function: Callable[[Params], tuple[Float[Array, " n"], Covariance]]
    params: Params
    constraints: dict[str, Constraint]
    space: Product
    output_space: Product
    n_inputs: int
    censored: bool = False
    families: Function | None = None
    cross_cov: Function | None = None
    dosing: Dosing | None = None
    variances: bool = False

    @property
    def n_states(self) -> int:
        """The side of the states' covariance."""
        return self.space.dim

    @property
    def n_outputs(self) -> int:
        return self.output_space.dim

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.space.names

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.output_space.names

    @property
    def is_linear(self) -> bool:
        """Whether every function is declared linear."""
        return is_linear(self.dynamics) and isinstance(self.observation_function, Linear)

    @property
    def has_gaussian_outputs(self) -> bool:
        """Whether each measurement is its mean plus Gaussian noise, uncensored."""
        return not self.censored and self.families is None

    def with_params(self, changes: Params) -> Self:
        return dataclasses.replace(self, params=self.params | changes)

    def with_output_noise(self, noise: Covariance) -> Self:
        """With this additive noise on the outputs, in place of its own."""
        h = self.observation_function
        additive = (lambda t, x, u, p: h(t, x, u, p)) if isinstance(h, NonAdditive) else h
        return dataclasses.replace(self, observation_function=additive, R=lambda *_: noise)

    def observed_through(self, reading: Callable[[Callable], Callable]) -> dict[str, Any]:
        """The fields that describe the outputs, with `reading` applied to each function."""
        return {
            "observation_function": rewired(self.observation_function, reading),
            "R": reading(self.R),
            "families": None if self.families is None else reading(self.families),
            "cross_cov": None if self.cross_cov is None else reading(self.cross_cov),
        }

    def empty_row(self) -> Row:
        """A row of zeros in this system's shape, to fill a state before the first."""
        zero, y = jnp.zeros(()), jnp.zeros(self.output_space.size)
        flags = y.astype(jnp.int8) if self.censored else None
        rank = None if self.dosing is None else jnp.int32(0)
        further = {"rank": rank, "variance": y if self.variances else None}
        return Row(jnp.int32(0), zero, zero, jnp.zeros(self.n_inputs), y, flags, **further)

    def in_coordinates(self, rows: Row) -> Row:
        """Rows of data as estimators take them. A value off the outputs' space is invalid."""
        if not self.output_space.is_scaled:
            return rows
        y = self.output_space.unconstrain(rows.y)
        return with_fields(rows, y=jnp.where(rows.observed & jnp.isnan(y), jnp.inf, y))

    def log_slopes(self, row: Row) -> Float[Array, " m"]:
        """What each log density of a coordinate exceeds that of the measurement itself by."""
        exact = row.observed if row.censored is None else row.observed & (row.censored == 0)
        return jnp.log(self.output_space.slope(jnp.where(exact, row.y, 0)))

    def prior(self) -> tuple[Float[Array, " n"], Covariance]:
        """The mean and covariance of the state at the first row."""
        return self.prior_function(self.params)

    def prior_moments(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """As `prior`, with the covariance as a matrix."""
        mean, cov = self.prior()
        return mean, dense(cov)

    def noise_varies(self, noise: NoiseFunction) -> bool:
        """Whether `Q` or `R` depends on the state."""
        row, x = self.empty_row(), jnp.zeros(self.space.size)
        return depends_on(lambda x: noise(row.t, x, row.u, self.params), x)[0]

    def first_memory(self, probe: Float[Array, " n"] | None = None) -> Memory | None:
        """What a solver knows before the first gap, if it adapts its steps."""
        ode = self.dynamics
        if not isinstance(ode, ODE) or ode.steps is not None or ode.is_delegated:
            return None
        if isinstance(ode.f, Linear) and not ode.events:
            return None
        return Memory(jnp.zeros(()), jnp.zeros(()), probe)

    def transition(self, step: Step) -> NoisyMap:
        """The map from the state at `step.start` to that at `step.end`."""
        if isinstance(self.dynamics, ODE):
            parts = self.dynamics, self.Q, self.params, step, self.space, self.space
            return Flow(*parts) if self.dosing is None else DosedFlow(*parts, dosing=self.dosing)
        if self.dynamics.period is not None:
            return Periods(self._one_step, self.dynamics.period, step, self.space, self.space)
        return self._one_step(step.start, {GAP: step.end.gap} if self.dynamics.gap else {})

    def _one_step(self, row: Row, timing: Params | None = None) -> DiscreteTransition:
        parts = self.dynamics.f, self.Q, self.params | (timing or {}), row, self.space, self.space
        if self.cross_cov is None:
            return DiscreteTransition(*parts)
        return CorrelatedTransition(*parts, self.observation(row), self.cross_cov)

    def free_transition(self, step: Step) -> NoisyMap:
        """As `transition`, without what measurements reveal of correlated process noise."""
        return dataclasses.replace(self, cross_cov=None).transition(step)

    def observation(self, row: Row) -> Observation:
        """The map from the state to the outputs at `row`."""
        R = self.R if row.variance is None else functools.partial(self._with_reported, row.variance)
        parts = self.observation_function, R, self.params, row, self.space, self.output_space
        if self.has_gaussian_outputs:
            return Observation(*parts)
        return GeneralObservation(*parts, self.families)

    def _with_reported(self, variance: Float[Array, " m"], *at: Any) -> Covariance:
        space = self.output_space
        own = variance if space.is_flat else variance[space.tangent_entries()]
        R, reported = self.R(*at), as_covariance(own, space.dim, "variance")
        return Diagonal(R.weights + reported.weights) if type(R) is Diagonal else add(R, reported)
