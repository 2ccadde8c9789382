"""Models with their noise rescaled or removed."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import Gaussian, Model
from ..model.functions import Params
from ..model.leaves import hold, with_fields


def _times(noise: Any, factor: Any) -> Any:
    if isinstance(noise, dict):
        return {key: _times(part, factor) for key, part in noise.items()}
    return jnp.asarray(noise, float) * factor


class _Scaled(eqx.Module):
    function: Callable[..., Any]
    factor: Float[Array, ""]

    def __call__(self, *arguments: Any) -> Any:
        return _times(self.function(*arguments), self.factor)


def with_scaled_noise(model: Model, **factors: Any) -> Model:
    """The model with `Q` or `R` times a factor, which may be traced, and no bounds on those.

    The correlation between the two stays as it is.
    """
    factors["cross_cov"] = math.prod(factors.values()) ** 0.5
    fields = {
        f"_{name}": hold(_Scaled(noise, factor) if callable(noise) else _times(noise, factor))
        for name, factor in factors.items()
        if (noise := getattr(model, name)) is not None
    }
    constraints = {name: x for name, x in model.constraints.items() if name not in factors}
    return with_fields(model, constraints=constraints, **fields)


class _Certain(eqx.Module):
    prior: Gaussian | Callable[[Params], Gaussian]

    def __call__(self, p: Params) -> Gaussian:
        return Gaussian((self.prior(p) if callable(self.prior) else self.prior).mean, 0.0)


def without_process_noise(model: Model) -> Model:
    """The model that least squares fits: it starts at the prior's mean, and `Q` is zero."""
    prior = hold(_Certain(model.prior))
    return with_fields(with_scaled_noise(model, Q=0.0), _prior=prior, coloured=())
