"""The bounds and constraints of a moving-horizon estimate."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ...linalg import Diagonal, value_and_jacobian
from ...model import Row, System
from ...model.functions import as_vector, held_function
from ...model.leaves import release
from ..gaussian.kalman import Measurement
from ..gaussian.rounding import Rounding, value_rounding
from ..guards.ranges import Range
from ..tracking.augmented import as_user_sees, own_system
from .window import Margins


class Limits(eqx.Module):
    """All that restricts a path. The arguments are those of `MHE`."""

    states: Range
    noise: Range
    residuals: Range
    _inequality: PyTree
    _equality: PyTree

    def __init__(
        self, lower: Any, upper: Any, noise: Any, residuals: Any, inequality: Any, equality: Any
    ) -> None:
        self.states = Range(lower, upper, ("MHE's lower", "MHE's upper"))
        self.noise = Range.of_pair(noise, "MHE's noise_bounds")
        self.residuals = Range.of_pair(residuals, "MHE's residual_bounds")
        self._inequality, self._equality = (
            None if g is None else held_function(g, f"MHE's {name}")
            for name, g in (("inequality", inequality), ("equality", equality))
        )

    @property
    def has_functions(self) -> bool:
        return self._inequality is not None or self._equality is not None

    def margins(
        self, system: System, row: Row, x: Array, is_real: Bool[Array, ""], has_noise: Array
    ) -> Margins | None:
        """The inequalities at `row`, to first order in a change of `x`.

        If the noise is bounded, the noise that led to the row follows the change of `x`.
        """
        n = system.n_states

        def margins(change: Array) -> tuple[Array, tuple[Array, Array]]:
            moved, every = x + change[:n], jnp.full(n, is_real)
            parts = self.states.margins(moved, self.states.box(system), every)
            if self.noise.is_set:
                ends = self.noise.vectors(system.space, own_system(system).n_states)
                parts += self.noise.margins(change[n:], ends, every & has_noise)
            if self.residuals.is_set:
                observation = system.observation(row)
                residual = observation.residual(observation(moved))
                ends = self.residuals.vectors(system.output_space, system.n_outputs)
                parts += self.residuals.margins(residual, ends, is_real & row.observed)
            if self._inequality is not None:
                value = -_at_row(self._inequality, "inequality", system, row)(moved)
                parts.append((value, jnp.full(value.shape, is_real)))
            value, apply = (jnp.concatenate(column) for column in zip(*parts, strict=True))
            return value, (value, apply)

        ranges = (self.states, self.noise, self.residuals)
        if self._inequality is None and not any(each.is_set for each in ranges):
            return None
        none = jnp.zeros(n * (1 + self.noise.is_set))
        jacobian, (value, apply) = jax.jacfwd(margins, has_aux=True)(none)
        return Margins(value, jacobian, apply, value_rounding(value, jacobian[:, :n], x))

    def equalities(
        self, system: System, row: Row, x: Array, is_real: Bool[Array, ""]
    ) -> tuple[Measurement, ...]:
        """The equalities at `row`, if any, as an exact measurement of a change of `x`."""
        if self._equality is None:
            return ()
        g = _at_row(self._equality, "equality", system, row)
        value, jacobian = value_and_jacobian(g, x)
        exact, apply = Diagonal(jnp.zeros_like(value)), jnp.full(value.shape, is_real)
        rounding = Rounding.of_value(value_rounding(value, jacobian, x))
        return (Measurement(-value, jacobian, exact, apply, rounding),)


def _at_row(held: PyTree, name: str, system: System, row: Row) -> Callable[[Array], Array]:
    def g(z: Array) -> Array:
        x, p = as_user_sees(system, z)
        value = release(held)(row.t, x, row.u, p)
        if jnp.asarray(value).dtype == bool:
            raise TypeError(
                f"MHE's {name} must return numbers to compare with zero, such as x[0] - 1, "
                "but returned the result of a comparison"
            )
        return jnp.ravel(as_vector(value))

    return g
