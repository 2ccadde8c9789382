"""The two kinds of dynamics: a discrete map and an ODE."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...runtime import is_traced
from .. import leaves
from ..functions import Function, Linear, NonAdditive, held_function
from ..leaves import as_choice, as_count, as_float, as_number, hold, released, with_fields
from .events import Event
from .steppers import error_order


class Discrete(eqx.Module):
    """Dynamics `x[k+1] = f(t[k], x[k], u[k], p) + w`, with `Q` the covariance of `w`.

    By default there is one step per row, whatever the times are, and uneven times get a warning.

    Args:
        f: The map, which may be `Linear` or `NonAdditive`.
        gap: Give `f` the time to the next row, as `f(t, x, u, p, dt)`. An array `Q` is then per
            unit time. A function `Q` takes `dt` too, and returns the covariance of that step.
        period: The time that one step takes. A gap of k periods then takes k steps, with the
            inputs held. Every time must lie on that grid, which starts at the first row.
    """

    _f: PyTree
    gap: bool = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    f, jump, events = released("_f"), None, ()

    def __init__(self, f: Any, *, gap: bool = False, period: float | None = None) -> None:
        if not isinstance(gap, bool):
            raise TypeError(
                f"Discrete's gap must be True or False, but got {gap!r}: a step of one length is "
                "period="
            )
        if gap and period is not None:
            raise ValueError("Discrete takes gap= or period=, not both")
        if period is not None and not (isinstance(period, numbers.Real) or eqx.is_array(period)):
            raise TypeError(f"Discrete's period must be a number in the unit of t, not {period!r}")
        if period is not None and not (np.ndim(period) == 0 and 0 < float(period) < np.inf):
            raise ValueError(f"Discrete's period must be one positive number, but got {period!r}")
        self._f = held_function(f, "Discrete's f", gap)
        self.gap, self.period = gap, None if period is None else float(period)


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
        solver: A diffrax solver. The default is `Tsit5()`, and `Rosenbrock()` wherever an
            adaptive step is stiff.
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
        max_step: The longest adaptive step, for a smooth feature that is narrower than a gap.
        events: Instant changes of the state between rows: a list of `Event`s.
        switches: Stop at each comparison, `sign`, `floor` or `%` in `f` that depends on `t` or `x`.
        controller: A diffrax step size controller, in place of `rtol` and `atol`. With this or
            `adjoint`, each gap is solved by `diffrax.diffeqsolve`, which stops at no switch.
        adjoint: A diffrax adjoint, which then decides the derivatives that can be taken.
    """

    _f: PyTree
    _jump: PyTree
    rtol: Float[Array, ""] | None
    atol: Float[Array, "..."] | None
    max_step: Float[Array, ""] | None
    events: tuple[Event, ...]
    _controller: PyTree
    _adjoint: PyTree
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    steps: int | None = eqx.field(static=True)
    noise: str = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    switches: bool = eqx.field(static=True)
    is_automatic: bool = eqx.field(static=True)
    f, jump, controller, adjoint = map(released, ("_f", "_jump", "_controller", "_adjoint"))
    gap, period = False, None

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
        max_step: Any = None,
        events: Event | Sequence[Event] = (),
        switches: bool = True,
        controller: diffrax.AbstractStepSizeController | None = None,
        adjoint: diffrax.AbstractAdjoint | None = None,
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
        if max_step is not None:
            max_step = as_number(max_step, "ODE's max_step", 0, ends="(]")
        self.max_step, self.events = max_step, _checked_events(events)
        if not isinstance(switches, bool):
            raise TypeError(f"ODE's switches must be True or False, but got {switches!r}")
        self.switches, self.is_automatic = switches, solver is None and steps is None
        self._controller, self._adjoint = map(leaves.hold, (controller, adjoint))
        self._check_combination()

    def _check_combination(self) -> None:
        for name, kind, example in (
            ("controller", diffrax.AbstractStepSizeController, "PIDController(rtol, atol)"),
            ("adjoint", diffrax.AbstractAdjoint, "ForwardMode()"),
        ):
            if not isinstance(value := getattr(self, name), kind | None):
                raise TypeError(f"ODE's {name} must be like diffrax.{example}, but got {value!r}")
        is_adaptive = isinstance(self.controller, diffrax.AbstractAdaptiveStepSizeController)
        if (self.steps is None or is_adaptive) and error_order(self.solver) is None:
            raise ValueError(
                f"{type(self.solver).__name__} estimates no error, so it cannot adapt its steps: "
                "give steps=, or use a solver such as diffrax.Tsit5()"
            )
        if self.steps is not None and self.max_step is not None:
            raise ValueError(
                "ODE's max_step limits adaptive steps, but steps= fixes them: give one"
            )
        if self.is_delegated and self.events:
            raise ValueError("events need kalmanjax's own loop: leave out controller= and adjoint=")
        if self.is_delegated and any(x is not None for x in (self.rtol, self.atol, self.max_step)):
            raise ValueError(
                "diffeqsolve takes no rtol=, atol= or max_step=: give them as "
                "controller=diffrax.PIDController(rtol, atol, dtmax=)"
            )
        if self.is_delegated and self.steps is None and not is_adaptive:
            raise ValueError(
                "diffeqsolve needs to know its steps: give steps=, or "
                "controller=diffrax.PIDController(rtol, atol)"
            )

    @property
    def is_delegated(self) -> bool:
        """Whether `diffeqsolve` solves it."""
        return self._controller is not None or self._adjoint is not None

    @property
    def has_own_loop(self) -> bool:
        """Whether a `while` loop of this library solves it, which stops at switches."""
        return not self.is_delegated and (self.steps is None or bool(self.events))


def _checked_events(events: Any) -> tuple[Event, ...]:
    listed = tuple(events) if isinstance(events, list | tuple) else (events,)
    if not all(isinstance(event, Event) for event in listed):
        raise TypeError(f"ODE's events must be a list of kj.Event, but got {events!r}")
    return listed


def with_functions(
    dynamics: Discrete | ODE,
    f: Function,
    jumping: Callable[[Function, str], Function],
    reading: Callable[[Callable, str], Callable],
) -> Discrete | ODE:
    """Dynamics of the same kind and settings, with another `f`.

    `jumping` gives the stand-in for each function that returns a state, and `reading` that for
    each trigger. Both take the function and its name.
    """
    if isinstance(dynamics, Discrete):
        return with_fields(dynamics, _f=hold(f))
    jump = None if dynamics.jump is None else jumping(dynamics.jump, "jump")
    events = [
        x.with_functions(jumping(x.then, "an event's then"), reading) for x in dynamics.events
    ]
    return with_fields(dynamics, _f=hold(f), _jump=hold(jump), events=tuple(events))


def is_linear(dynamics: Discrete | ODE) -> bool:
    """Whether every function is declared linear, and no event waits for the state."""
    functions = dynamics.f, dynamics.jump, *(event.then for event in dynamics.events)
    is_planned = all(event.when is None for event in dynamics.events)
    return is_planned and all(isinstance(f, Linear) for f in functions if f is not None)


def is_timed(dynamics: Discrete | ODE) -> bool:
    """Whether a step depends on the time between its rows."""
    return isinstance(dynamics, ODE) or dynamics.gap or dynamics.period is not None


def duration(dynamics: Discrete | ODE, gap: Float[Array, ""]) -> Float[Array, ""]:
    """A gap in the dynamics' own measure: its length, or its number of steps."""
    if dynamics.period is not None:
        return jnp.round(gap / dynamics.period)
    return gap if is_timed(dynamics) else jnp.ones_like(gap)


def noise_time(dynamics: Discrete | ODE, gap: Float[Array, ""]) -> Float[Array, ""]:
    """How many times `Q` a gap adds."""
    is_per_gap = isinstance(dynamics, ODE) and dynamics.noise == "step"
    return (gap > 0).astype(gap.dtype) if is_per_gap else duration(dynamics, gap)
