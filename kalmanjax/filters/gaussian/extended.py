"""The Kalman filter and the extended Kalman filter."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg import Factor, add, matmul, triangularise
from ...model import Linearisation, NoisyMap, System
from ...model.leaves import as_count
from ...model.maps.flow import Flow
from .filter import GaussianFilter, IterableFilter


def second_order_rule(g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
    """The moments of a quadratic expansion; for an ODE, Todling's correction of the mean."""
    if isinstance(g, Flow):
        return dataclasses.replace(g, corrects_bias=True).tangent(mean, cov)
    linear = g.tangent(mean, cov)
    along = jax.jacfwd(jax.jacfwd(lambda z: g(mean + matmul(cov.columns, z))))
    curvature = along(jnp.zeros_like(mean))
    bias = jnp.sum(jax.vmap(cov.weigh)(curvature) * jnp.eye(len(mean))[None], axis=(1, 2)) / 2
    i, j = np.triu_indices(len(mean))
    spread = Factor(curvature[:, i, j], cov.weights[i] * cov.weights[j] / (1 + (i == j)))
    noise = add(triangularise(spread), linear.noise)
    return linear._replace(value=linear.value + bias, noise=noise)


class EKF(IterableFilter):
    """The extended Kalman filter: linearises at the mean, with Jacobians from autodiff.

    Args:
        order: With 2, the curvature of a discrete map or an observation corrects the mean and
            the covariance, and that of an ODE corrects the mean as it moves (Todling's form).
        iterations: Linearise the observation this many times, each at the latest estimate. The
            first-order filter then converges to the posterior's mode. With more than one, the
            result's `converged` tells for each row whether they were enough.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 1, iterations: int = 1) -> None:
        self.order = as_count(order, "EKF's order")
        self.iterations = as_count(iterations, "EKF's iterations")
        if order > 2:
            raise ValueError(f"EKF's order must be 1 or 2, but got {order}: for more, use kj.GHKF")

    @property
    def takes_curved_spaces(self) -> bool:
        return self.order == 1

    @property
    def _is_tangent(self) -> bool:
        return type(self) is EKF and self.order == self.iterations == 1

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        return g.tangent(mean, cov) if self.order == 1 else second_order_rule(g, mean, cov)


class KF(GaussianFilter):
    """The Kalman filter, which is exact. It takes only models built from `Linear`."""

    @property
    def _is_tangent(self) -> bool:
        return type(self) is KF

    def check(self, system: System) -> None:
        super().check(system)
        if not system.is_linear:
            raise TypeError(
                "KF needs a model that is declared linear: dynamics, observation and any jump "
                "must be kj.Linear, with every state on its own scale. For this model use kj.EKF() "
                "or kj.UKF()."
            )

    def rule(self, g: NoisyMap, mean: Float[Array, " n"], cov: Factor) -> Linearisation:
        return g.tangent(mean, cov)


def checked_gaussian_filter(method: Any, name: str) -> GaussianFilter:
    """The filter inside the method of this `name`: `EKF()` by default."""
    if not isinstance(method, GaussianFilter | None):
        raise TypeError(
            f"{name}'s method must be a Gaussian filter such as kj.EKF() or kj.UKF(), but got "
            f"{method!r}. To track parameters, put the {name} inside kj.Joint."
        )
    return EKF() if method is None else method
