"""The Gaussian-sum filter."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ... import tolerances as tol
from ...core import Estimator, Key, Moments, Predicted, Report, Updated
from ...core.trees import flattened, stacked
from ...linalg import add, all_finite, block_diagonal, dense, matmul, triangularise
from ...linalg.factor import marginal
from ...model import Gaussian, NonAdditive, Row, Step, System
from ...model.leaves import as_choice, as_count, with_fields
from ..gaussian.extended import checked_gaussian_filter
from ..gaussian.filter import GaussianFilter
from ..gaussian.kalman import GaussianState
from ..sampling.members import from_user_units, refuse_diffuse
from ..sampling.motion import takes_time
from ..tracking.augmented import own_system
from .components import Components, checked_probabilities, component, log_probabilities, weighed
from .resizing import reduced, split

_MOST_PIECES = 15


class Mixture(eqx.Module):
    """A weighted sum of Gaussians, as a prior or a noise of `GaussianSum`.

    Args:
        weights: The probability of each component.
        components: `Gaussian`s of one size.
    """

    weights: Float[Array, " count"]
    components: tuple[Gaussian, ...]

    def __init__(self, weights: Any, components: Sequence[Gaussian]) -> None:
        if not isinstance(components, Sequence) or not all(
            isinstance(each, Gaussian) for each in components
        ):
            raise TypeError(
                f"a Mixture's components must be a list of kj.Gaussian, but got {components!r}"
            )
        if any(isinstance(each.mean, dict) for each in components):
            raise TypeError("a Mixture's components must have flat means, in the states' order")
        sizes = [each.mean.size for each in components]
        if len(set(sizes)) != 1:
            raise ValueError(f"a Mixture needs components of one size, but got sizes {sizes}")
        if any(each.is_diffuse for each in components):
            raise ValueError("a Mixture's components must have finite variances")
        self.weights = checked_probabilities(weights, (len(sizes),), "a Mixture's weights")
        self.components = tuple(components)


def _as_components(mixture: Mixture) -> Components:
    factored = [each.factored() for each in mixture.components]
    gaussians = [GaussianState(mean, triangularise(cov.factor())) for mean, cov in factored]
    return Components(stacked(gaussians), log_probabilities(mixture.weights))


def _every_pair(
    combine: Callable[[GaussianState, GaussianState], Any], first: Components, second: Components
) -> tuple[Any, Float[Array, " pairs"]]:
    """`combine` of each of the first with each of the second, and the pairs' log weights."""
    results = jax.vmap(jax.vmap(combine, (None, 0)), (0, None))(first.gaussians, second.gaussians)
    log_weights = first.log_weights[:, None] + second.log_weights[None]
    return flattened((results, log_weights))


class GaussianSum(Estimator):
    """A weighted sum of Gaussian filters, for posteriors with several modes or heavy tails.

    Where a function bends across a component, the component is split before it goes through.
    The mixture is then reduced to `size` again.

    Args:
        size: The number of components to keep.
        method: The Gaussian filter of each component; `EKF()` by default.
        prior: A `Mixture` to start from, in place of the model's prior.
        extra_process_noise: A `Mixture` that is added to the state after each step, on top of `Q`.
        extra_measurement_noise: A `Mixture` that is added to the outputs, on top of `R`.
        split: The number of pieces in a split: by default `size`, but at most 15. One turns
            splitting off.
        reduction: `"merge"` joins similar components and keeps the mean and covariance.
            `"prune"` drops the lightest.
        keep_members: Give the result the components' means as `members`, of shape
            `(rows, size, n)`, with their `member_covs` and `weights`.
    """

    size: int = eqx.field(static=True)
    method: GaussianFilter
    prior: Mixture | None
    extra_process_noise: Mixture | None
    extra_measurement_noise: Mixture | None
    split: int = eqx.field(static=True)
    reduction: str = eqx.field(static=True)
    keep_members: bool = eqx.field(static=True)

    def __init__(
        self,
        size: int,
        method: GaussianFilter | None = None,
        *,
        prior: Mixture | None = None,
        extra_process_noise: Mixture | None = None,
        extra_measurement_noise: Mixture | None = None,
        split: int | None = None,
        reduction: str = "merge",
        keep_members: bool = False,
    ) -> None:
        self.size = as_count(size, "GaussianSum's size")
        self.method = checked_gaussian_filter(method, "GaussianSum")
        self.prior, self.extra_process_noise = prior, extra_process_noise
        self.extra_measurement_noise = extra_measurement_noise
        for name in ("prior", "extra_process_noise", "extra_measurement_noise"):
            if not isinstance(getattr(self, name), Mixture | None):
                raise TypeError(
                    f"GaussianSum's {name} must be a kj.Mixture(weights, components), "
                    f"but got {getattr(self, name)!r}"
                )
        pieces = min(self.size, _MOST_PIECES) if split is None else split
        self.split = as_count(pieces, "GaussianSum's split")
        self.reduction = as_choice(reduction, "GaussianSum's reduction", ("merge", "prune"))
        self.keep_members = bool(keep_members)

    def check(self, system: System) -> None:
        self.method.check(system)
        states = own_system(system).n_states
        for name, size, of in (
            ("prior", states, "states"),
            ("extra_process_noise", states, "states"),
            ("extra_measurement_noise", system.n_outputs, "outputs"),
        ):
            mixture = getattr(self, name)
            if mixture is not None and mixture.components[0].mean.size != size:
                raise ValueError(
                    f"GaussianSum's {name} has means of length "
                    f"{mixture.components[0].mean.size}, but there are {size} {of}"
                )
        if self.prior is None or states < system.n_states:
            refuse_diffuse(system, "GaussianSum")
        is_additive = not isinstance(system.observation_function, NonAdditive)
        is_plain = is_additive and system.has_gaussian_outputs and system.cross_cov is None
        if self.extra_measurement_noise is not None and not is_plain:
            raise TypeError(
                "extra_measurement_noise needs additive, Gaussian, uncensored measurements, "
                "uncorrelated with the process noise: leave it out, or use kj.ParticleFilter(size)"
            )

    def _reduced(self, system: System, components: Components) -> Components:
        return reduced(components, self.size, self.reduction, system.space)

    def init(self, system: System, key: Key) -> Components:
        if self.prior is None:
            only = Components(stacked([component(self.method, system)]), jnp.zeros(1))
            return self._reduced(system, only)
        gaussians, log_weights = _as_components(self.prior)
        gaussians = gaussians._replace(mean=from_user_units(system, gaussians.mean))
        if gaussians.mean.shape[1] < system.n_states:
            tracked, (mean, cov) = slice(gaussians.mean.shape[1], None), system.prior()

            def completed(own: GaussianState) -> GaussianState:
                both = block_diagonal(own.cov, marginal(cov.factor(), tracked))
                whole = jnp.append(own.mean, mean[tracked])
                return GaussianState(whole, triangularise(both.factor()))

            gaussians = jax.vmap(completed)(gaussians)
        return self._reduced(system, Components(gaussians, log_weights))

    def predict(self, system: System, state: Components, step: Step, key: Key) -> Predicted:
        state = split(system.transition(step), state, self.split, share=1.0)
        predict = jax.vmap(lambda each: self.method.predict(system, each, step, None))
        gaussians, statuses = predict(state.gaussians)
        state = Components(gaussians, state.log_weights)
        if self.extra_process_noise is not None:

            def shaken(each: GaussianState, noise: GaussianState) -> GaussianState:
                place = takes_time(system, step) * jnp.eye(system.n_states, len(noise.mean))
                cov = triangularise(add(each.cov, noise.cov.map(place)))
                return GaussianState(each.mean + matmul(place, noise.mean), cov)

            noise = _as_components(self.extra_process_noise)
            state = Components(*_every_pair(shaken, state, noise))
        return self._reduced(system, state), jnp.max(statuses)

    def update(self, system: System, state: Components, row: Row, key: Key) -> Updated:
        state = split(system.observation(row), state, self.split, share=tol.SPLIT_SHARPEST)

        def update(each: GaussianState, noise: GaussianState) -> tuple[GaussianState, Report]:
            noisier = dataclasses.replace(system, R=lambda *at: add(system.R(*at), noise.cov))
            shifted = with_fields(row, y=row.y - noise.mean)
            each, report = self.method.update(noisier, each, shifted, None)
            law = report.predictive
            law = law and law.centred(law.components.centre + noise.mean[None])
            return each, with_fields(
                report, output_mean=report.output_mean + noise.mean, predictive=law
            )

        if self.extra_measurement_noise is None:
            results = jax.vmap(lambda each: self.method.update(system, each, row, None))
            (gaussians, reports), log_weights = results(state.gaussians), state.log_weights
        else:
            noise = _as_components(self.extra_measurement_noise)
            (gaussians, reports), log_weights = _every_pair(update, state, noise)
        log_weights, report = weighed(system, log_weights, reports)
        return self._reduced(system, Components(gaussians, log_weights)), report

    def is_finite(self, system: System, state: Components) -> Bool[Array, ""]:
        return all_finite((state.gaussians, state.weights))

    def moments(self, system: System, state: Components) -> Moments:
        moments = state.moments(system)
        if not self.keep_members:
            return moments
        members, covs = system.space.constrain(state.gaussians.mean), dense(state.gaussians.cov)
        extras = {"members": members, "member_covs": covs, "weights": state.weights}
        return with_fields(moments, extras=extras)
