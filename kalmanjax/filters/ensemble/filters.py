"""The stochastic ensemble Kalman filter and the ensemble transform Kalman filter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Report, Result, Task, Updated
from ...core.predictive import Predictive, of_members
from ...linalg import factorise, matmul, solve_unit_lower, triangularise
from ...linalg.factor import Covariance, Diagonal, Factor, Marginals, Spread, dense, variances
from ...model import NonAdditive, Observation, Row, Status, Step, System
from ...model.leaves import as_choice, as_count, as_number, with_fields
from ...model.maps.base import noise_status
from ...model.status import fails, first_failure
from ...runtime import only_if
from ..sampling import draws
from ..sampling.members import Members, check_start, checked_members, coloured, first_members
from ..sampling.motion import moved
from ..sampling.summaries import centred, predicted_outputs, scatter
from ..tracking.augmented import own_system
from .analysis import Analysis, Evidence, at_once, one_by_one
from .localisation import Localisation, locally
from .smoother import Hindsight, looking_back, passed_back

# A result holds at most this many numbers for its covariances, unless the members are kept.
_MOST_STORED = 2**26


class EnsembleState(NamedTuple):
    """The members. For the smoother, also the forecast that they came from and their inflation."""

    members: Members
    forecast: Members | None = None
    inflation: Float[Array, ""] | None = None


class EnsembleFilter(Estimator):
    """What the two ensemble filters share. They differ in how the update spreads the members."""

    size: int = eqx.field(static=True)
    inflation: Float[Array, ""]
    localisation: Localisation | None
    members: Members | None
    process_noise: bool = eqx.field(static=True)
    keep_members: bool = eqx.field(static=True)
    variances_only: bool = eqx.field(static=True, repr=False)
    is_random = True

    def __init__(
        self,
        size: int,
        inflation: Any,
        localisation: Localisation | None,
        members: Any,
        process_noise: bool,
        keep_members: bool,
    ) -> None:
        name = type(self).__name__
        if not isinstance(localisation, Localisation | None):
            raise TypeError(
                f"{name}'s localisation must be a kj.Localisation(radius, states), "
                f"but got {localisation!r}"
            )
        self.size = as_count(size, f"{name}'s size", 2)
        self.inflation = as_number(inflation, f"{name}'s inflation", 1)
        self.localisation = localisation
        self.members = checked_members(members, self.size, name)
        self.process_noise, self.keep_members = bool(process_noise), bool(keep_members)
        self.variances_only = False

    def check(self, system: System) -> None:
        super().check(system)
        name, local = type(self).__name__, self.localisation
        check_start(system, self.members, name)
        additive = not isinstance(system.observation_function, NonAdditive)
        if not additive:
            self._need_more_than_outputs(system, "non-additive measurement noise")
        if local is None:
            return
        states = own_system(system).n_states
        if local.n_states not in (states, system.n_states) or local.n_outputs != system.n_outputs:
            raise ValueError(
                f"the Localisation places {local.n_states} states and {local.n_outputs} outputs, "
                f"but the model has {states} and {system.n_outputs}"
            )
        noise = system.observation(system.empty_row()).source_noise(system.prior()[0])
        if not (additive and isinstance(noise, Diagonal)):
            raise TypeError(
                "localisation needs independent, additive measurement noise: give R as a scalar "
                f"or a vector, or use kj.{name} without localisation"
            )

    def _need_more_than_outputs(self, system: System, purpose: str) -> None:
        if self.size <= system.n_outputs:
            raise ValueError(
                f"{type(self).__name__} needs more members than outputs for {purpose}, "
                f"but size is {self.size} and there are {system.n_outputs} outputs"
            )

    def run(self, system: System, task: Task) -> Result:
        stored = sum(n * min(n, self.size) for n in (system.n_states, system.n_outputs))
        is_large = max(system.n_states, system.n_outputs) > self.size
        is_large = is_large and len(task.rows.t) * stored > _MOST_STORED
        sized = with_fields(self, variances_only=is_large and not self.keep_members)
        return Estimator.run(sized, system, task)

    def init(self, system: System, key: Key) -> EnsembleState:
        members = first_members(system, self.members, self.size, key, draws.exact_normal)
        return EnsembleState(members)

    def predict(self, system: System, state: EnsembleState, step: Step, key: Key) -> Predicted:
        members, status = moved(system, step, state.members, key if self.process_noise else None)
        forecast = None if state.forecast is None else members
        return state._replace(members=members, forecast=forecast), status

    def perturbation(self, key: PRNGKeyArray, deviations: Members, count: int) -> Array | None:
        """Standard normal numbers with which each member sees the outputs, if any."""
        return None

    def mixed(self, key: PRNGKeyArray, deviations: Members) -> Members:
        """The deviations after an update, in any other arrangement with the same moments."""
        return deviations

    def update(self, system: System, state: EnsembleState, row: Row, key: Key) -> Updated:
        observation = system.observation(row)
        output_mean, output_deviations, noise = predicted_outputs(
            observation, state.members, None, jax.random.fold_in(key, 1)
        )
        if not isinstance(noise, Covariance):
            noise = factorise(noise, approximate=True)
        mean, deviations = centred(state.members)
        white = self.perturbation(key, deviations, system.n_outputs)
        terms = _size_of_terms(observation, state.members)
        evidence = _evidence(observation, output_mean, output_deviations, noise, white, terms)
        offsets, log_density = self._analysis(deviations, evidence)
        shift, deviations = centred(offsets)
        inflation = jnp.where(jnp.any(row.observed), self.inflation, 1)
        members = (mean + shift)[None] + inflation * self.mixed(key, deviations)
        status = first_failure(
            noise_status(observation.source_noise(mean)),
            fails(jnp.isneginf(log_density), Status.IMPOSSIBLE_OBSERVATION),
        )
        law = self._predictive(observation, state.members, output_mean, key)
        kept = () if state.forecast is None else (state.forecast, inflation)
        state = EnsembleState(members, *kept)
        spread = self._spread(output_deviations, noise)
        return state, Report(log_density, output_mean, spread, status, predictive=law)

    def _analysis(self, deviations: Members, evidence: Evidence) -> Analysis:
        def by(analyse: Callable[[Array, Evidence], Analysis], evidence: Evidence) -> Analysis:
            if self.localisation is None:
                return analyse(deviations, evidence)
            return locally(self.localisation, analyse, deviations, evidence)

        # An unused result must still be finite, or its derivative would spoil the other's.
        sharp = evidence.is_sharp
        blunt = evidence._replace(variances=jnp.where(sharp, 0, evidence.variances))
        return only_if(sharp, lambda: by(one_by_one, evidence), by(at_once, blunt))

    def _spread(self, deviations: Members, *noise: Spread) -> Spread:
        """The sample covariance plus any noise, in the smallest form."""
        weights = jnp.full(self.size, 1 / (self.size - 1))
        if deviations.shape[1] <= self.size:
            return dense((scatter(deviations, weights), *noise))
        terms = (Factor(deviations.T, weights), *noise)
        return Marginals(variances(terms)) if self.variances_only else terms

    def _predictive(
        self, observation: Observation, members: Members, mean: Array, key: PRNGKeyArray
    ) -> Predictive | None:
        if self.variances_only:
            return None
        return of_members(observation, members, None, mean, jax.random.fold_in(key, 1))

    def moments(self, system: System, state: EnsembleState) -> Moments:
        mean, deviations = centred(state.members)
        extras = {"members": system.space.constrain(state.members)} if self.keep_members else {}
        return Moments(mean, self._spread(deviations), extras)

    def init_for_smoothing(self, system: System, key: Key) -> EnsembleState:
        if self.localisation is not None:
            raise TypeError(
                f"{type(self).__name__} has no smoother with localisation: use kj.filter, or "
                "smooth without it, with more members"
            )
        members = self.init(system, key).members
        return EnsembleState(members, members, jnp.ones(()))

    def smooth_start(self, system: System, state: EnsembleState, key: Key) -> Hindsight:
        return Hindsight(state.members, jnp.zeros_like(state.members))

    def smooth_step(
        self, system: System, state: EnsembleState, message: Hindsight, step: Step, key: Key
    ) -> tuple[Hindsight, Moments]:
        assert state.forecast is not None and state.inflation is not None
        smoothed = looking_back(state.members, message)
        message = passed_back(smoothed, state.members, state.forecast, state.inflation, key)
        moments = self.moments(system, EnsembleState(smoothed))
        observation = system.observation(step.start)
        mean, deviations, noise = predicted_outputs(
            observation, smoothed, None, jax.random.fold_in(key, 1)
        )
        law = {"predictive": self._predictive(observation, smoothed, mean, key)}
        return message, moments.adding(outputs=Moments(mean, self._spread(deviations, noise), law))


def _size_of_terms(observation: Observation, members: Float[Array, "size n"]) -> Float[Array, " m"]:
    """Roughly how large the terms of each output are, even where they cancel at every member."""
    x, step = members[0], tol.DIFFERENCE(members)
    irregular = jnp.sin(jnp.arange(1, len(x) + 1, dtype=x.dtype) ** 2)
    moved = x + step * irregular * jnp.max(jnp.abs(members), axis=0)
    change = observation.space.minus(observation(moved), observation(x))
    return lax.stop_gradient(jnp.where(jnp.isfinite(change), jnp.abs(change) / step, 0))


def _evidence(
    observation: Observation,
    mean: Float[Array, " m"],
    deviations: Float[Array, "size m"],
    noise: Covariance,
    white: Float[Array, "size m"] | None,
    terms: Float[Array, " m"],
) -> Evidence:
    """The observed outputs, recombined so that their noise is independent."""
    seen, innovation = observation.row.observed, observation.residual(mean)
    deviations = jnp.where(seen[None], deviations, 0)
    magnitude = jnp.where(seen, jnp.abs(lax.stop_gradient(mean)) + terms, 0)
    noise = noise.only(seen)
    if not isinstance(noise, Diagonal):
        noise = triangularise(noise)
        innovation = solve_unit_lower(noise.columns, innovation)
        deviations = solve_unit_lower(noise.columns, deviations.T).T
        magnitude = matmul(jnp.abs(lax.stop_gradient(noise.columns)), magnitude)
    perturbations = None if white is None else coloured(Diagonal(noise.weights), white)
    return Evidence(deviations, innovation, noise.weights, magnitude, perturbations)


class EnKF(EnsembleFilter):
    """The stochastic ensemble Kalman filter: each member sees measurements with noise of its own.

    Args:
        size: The number of members.
        inflation: Multiplies the members' deviations from their mean after each update.
        perturbations: The noise that the members add to the measurements: `"plain"` draws,
            `"centred"` ones of mean zero, or `"exact"` ones whose sample covariance is `R` too.
            Exact ones need more members than outputs.
        localisation: Update each state from the outputs near it alone.
        members: The first members, of shape `(size, n)`, in place of draws from the prior.
        process_noise: Whether each member gets a draw of `Q` at each step.
        keep_members: Give the result `members`, of shape `(rows, size, n)`.
    """

    perturbations: str = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        inflation: Any = 1.0,
        *,
        perturbations: str = "centred",
        localisation: Localisation | None = None,
        members: Any = None,
        process_noise: bool = True,
        keep_members: bool = False,
    ) -> None:
        super().__init__(size, inflation, localisation, members, process_noise, keep_members)
        kinds = ("plain", "centred", "exact")
        self.perturbations = as_choice(perturbations, "EnKF's perturbations", kinds)

    def check(self, system: System) -> None:
        super().check(system)
        if self.perturbations == "exact":
            self._need_more_than_outputs(system, "exact perturbations")

    def perturbation(self, key: PRNGKeyArray, deviations: Members, count: int) -> Array:
        if self.perturbations == "exact":
            return draws.exact_normal(key, self.size, count, unrelated_to=deviations)
        draw = draws.normal if self.perturbations == "plain" else draws.centred_normal
        return draw(key, self.size, count)


class ETKF(EnsembleFilter):
    """The symmetric ensemble transform Kalman filter, whose update draws no noise.

    Args:
        size: The number of members.
        inflation: Multiplies the members' deviations from their mean after each update.
        rotate: Mix the members at random after each row, keeping their mean and covariance. This
            stops one outlier from holding all the spread, at a cost cubic in `size`.
        localisation: As in `EnKF`. It makes this the local ETKF.
        members: As in `EnKF`.
        process_noise: As in `EnKF`.
        keep_members: As in `EnKF`.
    """

    rotate: bool = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        inflation: Any = 1.0,
        *,
        rotate: bool = False,
        localisation: Localisation | None = None,
        members: Any = None,
        process_noise: bool = True,
        keep_members: bool = False,
    ) -> None:
        super().__init__(size, inflation, localisation, members, process_noise, keep_members)
        self.rotate = bool(rotate)

    def mixed(self, key: PRNGKeyArray, deviations: Members) -> Members:
        return draws.rotated(key, deviations) if self.rotate else deviations
