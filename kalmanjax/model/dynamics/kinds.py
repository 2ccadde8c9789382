"""The two kinds of dynamics: a discrete map and an ODE."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...runtime import is_traced
from ..functions import Function, NonAdditive, held_function
from ..leaves import as_choice, as_count, as_float, hold, released, with_fields
from .runge_kutta import error_order


class Discrete(eqx.Module):
    """Dynamics `x[k+1] = f(t[k], x[k], u[k], p) + w`, with `Q` the covariance of `w`.

    There is one step per row, whatever the times are.
    """

    _f: PyTree
    f, jump = released("_f"), None

    def __init__(self, f: Function) -> None:
        self._f = held_function(f, "Discrete's f")


def _tolerance(value: Any, name: str, most_axes: int) -> Array | None:
    if value is None:
        return None
    array = as_float(value, name)
    if array.ndim > most_axes or not (is_traced(array) or np.all(np.asarray(array) >= 0)):
        raise ValueError(f"ODE's {name} must be a number that is not negative, but got {value!r}")
    return array


class ODE(eqx.Module):
    """Dynamics `dx = f(t, x, u, p) dt + dW` between the rows.

    Args:
        f: The vector field. A `Linear` one is solved exactly where it is constant over a gap.
        solver: A diffrax solver: `Tsit5()` by default, `Kvaerno5()` for a stiff model.
        rtol: Each step's error in a state is kept below `rtol * (|x| + std)`. The default is
            1e-7 in float64 and 1e-5 in float32.
        atol: An absolute error to allow as well, in the states' units. None by default.
        steps: Take this many equal steps between rows, instead of adapting them.
        noise: With `"rate"`, `Q` is an intensity per unit time (Ito). With `"step"`, `Q` is
            added after each positive gap.
        hold: Inputs keep their value until the next row (`"zero"`), or are interpolated
            (`"linear"`).
        jump: A function of `(t, x, u, p)` that returns the state after an impulse at a row,
            such as a dose. It is applied after the row is reported.
        max_steps: The most adaptive steps in one gap.
    """

    _f: PyTree
    _jump: PyTree
    rtol: Float[Array, ""] | None
    atol: Float[Array, "..."] | None
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    f = released("_f")
    jump = released("_jump")

    def __init__(
        self,
        f: Function,
        solver: diffrax.AbstractSolver | None = None,
        *,
        rtol: Any = None,
        atol: Any = None,
        steps: int | None = None,
        noise: str = "rate",
        hold: str = "zero",
        jump: Function | None = None,
        max_steps: int = 16384,
    ) -> None:
        if isinstance(f, NonAdditive) or isinstance(jump, NonAdditive):
            raise TypeError(
                "an ODE cannot be NonAdditive: give Q as a function of (t, x, u, p), "
                "or write the step as kj.Discrete(kj.NonAdditive(g))"
            )
        self._f = held_function(f, "ODE's f")
        self._jump = None if jump is None else held_function(jump, "ODE's jump")
        self.solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(self.solver, diffrax.AbstractSolver):
            raise TypeError(f"ODE's solver must be like diffrax.Tsit5(), but got {solver!r}")
        self.rtol, self.atol = _tolerance(rtol, "rtol", 0), _tolerance(atol, "atol", 1)
        self.steps = None if steps is None else as_count(steps, "ODE's steps")
        self.noise = as_choice(noise, "ODE's noise", ("rate", "step"))
        self.hold = as_choice(hold, "ODE's hold", ("zero", "linear"))
        self.max_steps = as_count(max_steps, "ODE's max_steps")
        if steps is None and error_order(self.solver) is None:
            raise ValueError(
                f"{type(self.solver).__name__} estimates no error, so it cannot adapt its steps: "
                "give steps=, or use a solver such as diffrax.Tsit5()"
            )


def with_functions(dynamics: Discrete | ODE, f: Function, jump: Function | None) -> Discrete | ODE:
    """Dynamics of the same kind and settings, with other functions."""
    if isinstance(dynamics, Discrete):
        return Discrete(f)
    return with_fields(dynamics, _f=hold(f), _jump=hold(jump))


def noise_time(dynamics: Discrete | ODE, gap: Float[Array, ""]) -> Float[Array, ""]:
    """How many times `Q` a gap adds: its length for an intensity, and else one step or none."""
    if not isinstance(dynamics, ODE):
        return jnp.ones_like(gap)
    return gap if dynamics.noise == "rate" else (gap > 0).astype(gap.dtype)
