"""The interacting multiple model filter."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ...core import Estimator, Key, Moments, Predicted, Updated
from ...core.trees import stacked, taken
from ...linalg import Covariance, all_finite, block_diagonal
from ...linalg.factor import marginal
from ...model import Model, Row, Step, System
from ...model.distributions.gaussian import as_covariance, checked_covariance
from ...model.distributions.parameters import held_parameter
from ...model.leaves import release, unknown_name, with_fields
from ...model.maps.base import NoiseFunction
from ..gaussian.extended import checked_gaussian_filter
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..sampling.members import refuse_diffuse
from ..sampling.summaries import normalised
from ..tracking.augmented import own_system, tracked_sizes
from .components import (
    Components,
    checked_probabilities,
    component,
    log_probabilities,
    merged,
    weighed,
)


def _is_noise(name: str) -> bool:
    return name in ("Q", "R") or name.endswith(".Q")


class IMM(Estimator):
    """The interacting multiple model filter, for a system that switches between regimes.

    The result's `regimes[name]` is the probability of that regime at each row. A row's regime
    governs the step that leads to it and its measurements.

    Args:
        regimes: For each regime's name, what differs from the model: values for `"Q"`, `"R"` and
            parameters, as in `{"calm": {}, "rough": {"Q": 10.0, "drag": 0.2}}`. Inside
            `Joint`, a name such as `"drag.Q"` sets the `Q` of that tracked parameter's walk.
        switching: Entry `[i, j]` is the probability that regime `j` follows regime `i` at the
            next row.
        method: The Gaussian filter of each regime; `EKF()` by default.
        probabilities: Those of the regimes at the first row. They are equal by default.
    """

    regimes: dict[str, dict[str, PyTree]]
    names: tuple[str, ...] = eqx.field(static=True, repr=False)
    switching: Float[Array, "count count"]
    method: GaussianFilter
    probabilities: Float[Array, " count"]

    def __init__(
        self,
        regimes: Mapping[str, Mapping[str, Any]],
        switching: Any,
        method: GaussianFilter | None = None,
        *,
        probabilities: Any = None,
    ) -> None:
        if not (isinstance(regimes, Mapping) and regimes) or not all(
            isinstance(name, str) and isinstance(each, Mapping) for name, each in regimes.items()
        ):
            raise TypeError(
                "IMM's regimes must be a dict from names to changes, such as "
                f"{{'calm': {{}}, 'rough': {{'Q': 10.0}}}}, but got {regimes!r}"
            )

        def held(regime: str, name: str, value: Any) -> PyTree:
            label = f"{name} of the regime {regime!r}"
            if _is_noise(name):
                return checked_covariance(value, label)
            return held_parameter(value, label, integers=True)

        self.names, count = tuple(regimes), len(regimes)
        self.regimes = {
            regime: {name: held(regime, name, value) for name, value in changes.items()}
            for regime, changes in regimes.items()
        }
        self.switching = checked_probabilities(switching, (count, count), "IMM's switching")
        self.method = checked_gaussian_filter(method, "IMM")
        first = [1 / count] * count if probabilities is None else probabilities
        self.probabilities = checked_probabilities(first, (count,), "IMM's probabilities")

    def tunables(self) -> dict[str, Array]:
        """The regimes' variances, named like `"rough.Q"`, for `fit`."""
        each = ((x, name) for x in self.names for name in sorted(self.regimes[x]))
        return {f"{x}.{name}": self.regimes[x][name] for x, name in each if _is_noise(name)}

    def with_tunables(self, values: Mapping[str, Any]) -> Self:
        """A copy with other values, traced ones too, for some of `tunables()`."""
        for label in values.keys() - self.tunables():
            raise unknown_name(label, self.tunables(), "with_tunables")
        regimes = {regime: dict(changes) for regime, changes in self.regimes.items()}
        for regime, changes in regimes.items():
            for name in changes:
                if (label := f"{regime}.{name}") in values:
                    changes[name] = checked_covariance(values[label], label)
        return with_fields(self, regimes=regimes)

    def _systems(self, system: System) -> list[System]:
        return [_changed(system, self.regimes[name], name) for name in self.names]

    def _each(self, take: Callable, system: System, gaussians: GaussianState, at: Any) -> Any:
        systems = enumerate(self._systems(system))
        return stacked([take(each, taken(gaussians, i), at, None) for i, each in systems])

    def check_values(self, model: Model) -> None:
        if model.coloured and any("Q" in changes for changes in self.regimes.values()):
            raise TypeError(
                "a regime cannot set Q in a model with coloured noise: make Q a function of a "
                "parameter, and set that"
            )

    def check(self, system: System) -> None:
        if system.cross_cov is not None:
            raise TypeError(
                "IMM needs process noise that is uncorrelated with the measurements': use kj.EKF() "
                "or kj.ParticleFilter(size)"
            )
        for each in self._systems(system):
            self.method.check(each)
            refuse_diffuse(each, "IMM")

    def init(self, system: System, key: Key) -> Components:
        gaussians = stacked([component(self.method, each) for each in self._systems(system)])
        return Components(gaussians, log_probabilities(self.probabilities))

    def predict(self, system: System, state: Components, step: Step, key: Key) -> Predicted:
        def mixed(arrivals: Float[Array, " count"]) -> tuple[GaussianState, Array]:
            shares, total = normalised(state.log_weights + arrivals)
            return merged(state.gaussians, jnp.exp(shares), system.space), total

        starts, log_weights = jax.vmap(mixed, 1)(log_probabilities(self.switching))
        gaussians, statuses = self._each(self.method.predict, system, starts, step)
        return Components(gaussians, log_weights), jnp.max(statuses)

    def update(self, system: System, state: Components, row: Row, key: Key) -> Updated:
        gaussians, reports = self._each(self.method.update, system, state.gaussians, row)
        log_weights, report = weighed(system, state.log_weights, reports)
        return Components(gaussians, log_weights), report

    def is_finite(self, system: System, state: Components) -> Bool[Array, ""]:
        return all_finite((state.gaussians, state.weights))

    def moments(self, system: System, state: Components) -> Moments:
        regimes = dict(zip(self.names, state.weights, strict=True))
        return with_fields(state.moments(system), extras={"regimes": regimes})


def _changed(system: System, changes: dict[str, PyTree], regime: str) -> System:
    """`system` in one regime."""
    own, row, params = own_system(system), system.empty_row(), {}
    walks = {f"{name}.Q": size for name, size in tracked_sizes(system).items()}
    for name, value in changes.items():
        if name in ("Q", "R", *walks):
            continue
        if name not in system.params:
            raise unknown_name(name, [*system.params, "Q", "R", *walks], f"the regime {regime!r}")
        if f"{name}.Q" in walks:
            raise ValueError(f"the regime {regime!r} sets {name!r}, which is a tracked parameter")
        params[name], old = release(value), system.params[name]
        if eqx.is_inexact_array(old):
            params[name] = jnp.asarray(params[name], float)
            if params[name].shape != old.shape:
                raise ValueError(
                    f"{name} of the regime {regime!r} has shape {params[name].shape}, "
                    f"but the model's has shape {old.shape}"
                )

    def noise(name: str, of: str, further: dict[str, int]) -> NoiseFunction:
        """The system's noise, with the regime's in place of each block that it sets."""
        size = getattr(own, name)(row.t, own.prior()[0], row.u, own.params).size
        sizes, space = {name: size} | further, own.space if name == "Q" else own.output_space
        if changes.keys().isdisjoint(sizes):
            return getattr(system, name)

        def function(*arguments: Any) -> Covariance:
            whole, blocks, end = getattr(system, name)(*arguments), [], 0
            for label, size in sizes.items():
                end += size
                if label not in changes:
                    blocks.append(marginal(whole, slice(end - size, end)))
                    continue
                value, called = changes[label], f"{label} of the regime {regime!r}"
                by_block = isinstance(value, dict)
                blocks.append(as_covariance(value, space if by_block else size, called, of))
            return block_diagonal(*blocks) if further else blocks[0]

        return function

    noises = {"Q": noise("Q", "states", walks), "R": noise("R", "outputs", {})}
    return dataclasses.replace(system.with_params(params), **noises)
