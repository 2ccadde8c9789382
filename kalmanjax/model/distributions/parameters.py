"""Parameters with their bounds and priors, and settings that may be read from them."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...linalg import log_density
from ...runtime import is_traced
from ..functions import Params, check_arguments
from ..labels import axes_of, in_order_of
from ..leaves import as_float, as_number, as_numbers, hold, is_within, release, released
from ..spaces.space import Bounds
from .gaussian import Gaussian


class Constraint(eqx.Module):
    """What a `Param` says about a value, apart from the value itself."""

    bounds: Bounds
    _prior: PyTree
    prior = released("_prior")

    def log_prior(self, value: Array) -> Float[Array, ""]:
        """The log density of the prior at `value`, or zero without one."""
        prior = self.prior
        if prior is None:
            return jnp.zeros((), float)
        if not isinstance(prior, Gaussian):
            return jnp.sum(prior(value))
        if prior.mean.ndim == 0:
            prior = Gaussian(jnp.full(value.size, prior.mean), jnp.squeeze(prior.cov))
        mean, cov = prior.factored()
        informative = jnp.isfinite(jnp.diagonal(prior.cov) if prior.cov.ndim == 2 else prior.cov)
        return log_density(jnp.ravel(value) - mean, cov, jnp.broadcast_to(informative, mean.shape))

    def check(self, value: Array, name: str) -> None:
        """Refuse a value that does not fit the bounds or the prior."""
        lower, upper = self.bounds.lower, self.bounds.upper
        for side, bound in (("lower", lower), ("upper", upper)):
            if bound.shape not in ((), value.shape):
                raise ValueError(
                    f"the {side} bound of {name} has shape {bound.shape}: "
                    f"expected a scalar or the value's shape, {value.shape}"
                )
        prior = self.prior
        if isinstance(prior, Gaussian) and prior.mean.shape not in ((), (value.size,)):
            raise ValueError(
                f"the prior of {name} has {prior.mean.size} entries, but its value has {value.size}"
            )
        if is_traced((value, lower, upper)):
            return
        known, lower, upper = np.asarray(value), np.asarray(lower), np.asarray(upper)
        if not (lower < upper).all():
            raise ValueError(f"{name} needs lower < upper, but got lower={lower}, upper={upper}")
        if not ((lower <= known) & (known <= upper)).all():
            raise ValueError(f"{name} is {known}, outside its bounds [{lower}, {upper}]")


class Param(eqx.Module):
    """A parameter, `Q` or `R` with bounds or a prior.

    It is estimated on an unbounded scale: the log of its distance from one bound, or the logit of
    its place between two.

    Args:
        value: The known value, or the start of a fit.
        lower: The least value, for all entries or for each.
        upper: The greatest value.
        prior: A `Gaussian`, or a function from the value to its log density, in the user's
            units. `fit` then maximises the posterior.
    """

    value: Float[Array, "..."]
    constraint: Constraint

    def __init__(
        self,
        value: Any,
        lower: Any = None,
        upper: Any = None,
        prior: Gaussian | Callable[[Array], Array] | None = None,
    ) -> None:
        is_gaussian = isinstance(prior, Gaussian) and not isinstance(prior.mean, dict)
        if not (prior is None or is_gaussian or callable(prior)):
            raise TypeError(
                f"a Param's prior must be a kj.Gaussian or a log-density function, got {prior!r}"
            )
        self.value = as_float(value, "a Param's value")
        if axes := axes_of(value):
            lower, upper = (in_order_of(x, "a Param's bound", *axes) for x in (lower, upper))
            object.__setattr__(self, "_axes", axes)
        bounds = Bounds(
            as_float(-np.inf if lower is None else lower, "a Param's lower bound"),
            as_float(np.inf if upper is None else upper, "a Param's upper bound"),
        )
        self.constraint = Constraint(bounds, hold(prior))
        self.constraint.check(self.value, "a Param")


def held_parameter(value: Any, name: str, *, integers: bool = True) -> PyTree:
    """A parameter as a model stores it: an array, or a pytree of arrays and static leaves.

    Whole numbers stay integers, so that they can index, unless `integers` is false.
    """
    if isinstance(value, float) and not math.isnan(value):
        return as_float(value, name)
    leaves = jax.tree.leaves(value, is_leaf=lambda x: not isinstance(x, list | tuple))
    if any(isinstance(x, Param) for x in jax.tree.leaves(value, lambda x: isinstance(x, Param))):
        raise TypeError(f"{name} holds a kj.Param inside it: wrap the whole value in one instead")
    numeric = all(isinstance(x, int | float) or hasattr(x, "__array__") for x in leaves)
    ragged = numeric and len({np.shape(x) for x in leaves}) > 1
    if not numeric or ragged or hasattr(value, "_fields"):
        return hold(value)
    kinds = {np.dtype(x.dtype if hasattr(x, "dtype") else np.asarray(x).dtype).kind for x in leaves}
    if integers and kinds and kinds <= set("biu"):
        array = jnp.asarray(value)
        return array.astype(array.dtype)
    if not is_traced(value) and np.any(np.isnan(as_numbers(value, name))):
        raise ValueError(f"{name} must not be NaN, but got {value}")
    return as_float(value, name)


def held_setting(
    value: Any, name: str, least: float = 0, most: float = np.inf, ends: str = "()"
) -> PyTree:
    """A number in the range, as for `as_number`, the name of a parameter, or a function of `p`."""
    if isinstance(value, Param):
        raise TypeError(f"to fit {name}, put the kj.Param in the model's params and give its name")
    if callable(value):
        check_arguments(value, name, "p")
    is_read = callable(value) or isinstance(value, str)
    return hold(value) if is_read else as_number(value, name, least, most, ends)


def setting_at(
    held: PyTree, p: Params, name: str, least: float = 0, most: float = np.inf, ends: str = "()"
) -> Float[Array, ""]:
    """The value of a `held_setting`, or NaN if it is outside the range."""
    value = release(held)
    try:
        value = p[value] if isinstance(value, str) else value(p) if callable(value) else value
    except KeyError as error:
        raise ValueError(f"{name} reads p[{error}], but params has {list(p)}") from error
    value = jnp.asarray(value, float)
    if value.ndim:
        raise ValueError(f"{name} must be one number, but has shape {value.shape}")
    return jnp.where(is_within(value, least, most, ends), value, jnp.nan)
