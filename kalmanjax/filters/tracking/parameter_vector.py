"""Chosen parameters as one vector on their unbounded scale, and what is reported of them."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ...core import Moments
from ...linalg import Spread, safe_sqrt, variances
from ...model import Model, Product, System
from ...model.functions import Params
from ...model.leaves import unknown_name
from ...model.spaces.product import Block, gaussian_interval
from ...model.spaces.space import Bounds, Line
from ...runtime import is_traced


class ParameterEstimate(eqx.Module):
    """One parameter at each row, in the user's units and with the parameter's own shape.

    Attributes:
        mean: The estimate. For a bounded parameter this is the median.
    """

    mean: PyTree
    _std: PyTree
    # The mean and standard deviation on the unbounded scale, and the way back from it.
    _free: tuple[Array, Array, Bounds] | None

    @property
    def std(self) -> PyTree:
        """The standard deviation. For a bounded parameter, to first order."""
        if self._std is None:
            raise TypeError("this method gives no covariance: use one that does, such as kj.EKF()")
        return self._std

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of the central interval, which respects the bounds."""
        if self._free is not None:
            centre, std, bounds = self._free
            return gaussian_interval(centre, std, level, bounds.constrain)
        ends = jax.tree.map(
            lambda m, s: gaussian_interval(m, s, level, Line().constrain), self.mean, self.std
        )
        return jax.tree.transpose(jax.tree.structure(self.mean), jax.tree.structure((0, 0)), ends)


def at_estimates(system: System, tracked: dict[str, ParameterEstimate]) -> System:
    """The system with these estimates for its parameters."""
    values = {name: eqx.combine(x.mean, system.params[name]) for name, x in tracked.items()}
    return system.with_params(values)


def as_parameter_names(names: Any, argument: str) -> tuple[str, ...]:
    """One name or several, as a tuple without repeats."""
    is_several = isinstance(names, Iterable) and not isinstance(names, str)
    listed: Any = tuple(names) if is_several else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{argument} must be names from the model's params, but got {names!r}")
    return tuple(dict.fromkeys(listed))


def check_inside_bounds(model: Model, names: Iterable[str]) -> None:
    """Refuse a start on a bound, where the unbounded scale has no value."""
    for name in names:
        if name not in model.constraints or name not in model.params:
            continue
        value, bounds = model.params[name], model.constraints[name].bounds
        if is_traced((value, bounds)):
            continue
        if any(np.any(np.asarray(value) == np.asarray(b)) for b in (bounds.lower, bounds.upper)):
            raise ValueError(
                f"params[{name!r}] starts at {value}, on its bound, but is estimated on an "
                "unbounded scale: start it inside its bounds"
            )


class ParameterVector:
    """The entries of some of a system's parameters, side by side.

    Attributes:
        start: The system's own values, on the unbounded scale.
        slices: Where each parameter lies in the vector.
        space: Leads from the vector to the user's units.
    """

    def __init__(self, system: System, names: Iterable[str], argument: str) -> None:
        self.names = tuple(names)
        self.slices: dict[str, slice] = {}
        self._shaped, self._rest = {}, {}
        self._bounded = [name for name in self.names if name in system.constraints]
        columns, self.size = [jnp.zeros((3, 0))], 0
        for name in self.names:
            if name not in system.params:
                raise unknown_name(name, system.params, argument)
            value = system.params[name]
            value = jnp.asarray(value, float) if eqx.is_array(value) else value
            numbers, self._rest[name] = eqx.partition(value, eqx.is_inexact_array)
            flat, self._shaped[name] = ravel_pytree(numbers)
            if flat.size == 0:
                raise TypeError(f"{argument} names {name!r}, which holds no real numbers: {value}")
            lower, upper = -jnp.inf, jnp.inf
            if name in self._bounded:
                bounds = system.constraints[name].bounds
                lower, upper = jnp.ravel(bounds.lower), jnp.ravel(bounds.upper)
            columns.append(jnp.stack(jnp.broadcast_arrays(flat, lower, upper)))
            self.slices[name] = slice(self.size, self.size + flat.size)
            self.size += flat.size
        values, lower, upper = jnp.concatenate(columns, axis=1)
        self._line = Bounds(lower, upper) if self._bounded else Line()
        self.start = self._line.unconstrain(values)
        each = [(name, size, i) for name, size in self.sizes.items() for i in range(size)]
        labels = tuple(name if size == 1 else f"{name}[{i}]" for name, size, i in each)
        self.space = Product((Block.line(self.size, self._line),), labels, labels)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: part.stop - part.start for name, part in self.slices.items()}

    def shaped(self, name: str, vector: Float[Array, " k"]) -> PyTree:
        """This parameter's part of `vector`, in the parameter's own shape."""
        return self._shaped[name](vector[self.slices[name]])

    def values(self, free: Float[Array, " k"]) -> Params:
        """The parameters as the model's functions take them."""
        natural = self._line.constrain(free)
        return self.completed({name: self.shaped(name, natural) for name in self.names})

    def completed(self, numbers: dict[str, PyTree]) -> Params:
        """The parameters with these numbers, and with their other leaves back in place."""
        return {name: eqx.combine(numbers[name], self._rest[name]) for name in self.names}

    def members(self, members: Float[Array, "size k"]) -> dict[str, PyTree]:
        """Each parameter's part of some vectors in the user's units."""
        return jax.vmap(lambda one: {name: self.shaped(name, one) for name in self.names})(members)

    def reported(self, walk: Moments) -> dict[str, PyTree]:
        """The extras of a method whose whole state is this vector, with those of `walk`."""
        own, estimates = walk.extras, self.estimates(walk.mean, walk.cov)
        extras = {"params": own.get("params", {}) | estimates}
        if "members" in own:
            extras["param_members"] = own.get("param_members", {}) | self.members(own["members"])
        return extras | ({"param_weights": own["weights"]} if "weights" in own else {})

    def estimates(
        self, free: Float[Array, " k"], cov: Spread | None
    ) -> dict[str, ParameterEstimate]:
        """What to report of a posterior with this mean and covariance on the unbounded scale."""
        mean = self._line.constrain(free)
        if cov is None:
            return {n: ParameterEstimate(self.shaped(n, mean), None, None) for n in self.names}
        free_std = safe_sqrt(variances(cov))
        std = self.space.reported(free, free_std)

        def estimate(name: str) -> ParameterEstimate:
            unbounded = (free, free_std, self._line) if name in self._bounded else None
            parts = jax.tree.map(lambda vector: self.shaped(name, vector), (mean, std, unbounded))
            return ParameterEstimate(*parts)

        return {name: estimate(name) for name in self.names}
