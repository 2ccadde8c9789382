"""Noise with memory, carried as further states so that every estimator can take it."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..dynamics.kinds import ODE, Discrete
from ..functions import Params, gap_in
from .parameters import held_setting, setting_at


class Coloured(eqx.Module):
    """Stationary noise whose correlation fades exponentially, on top of the white `Q` and `R`.

    It becomes a further state, named `<state>_disturbance` or `<output>_error`. To fit one of
    its numbers, give the name of a parameter or a function of `p`.

    Args:
        variance: The noise's variance.
        time: The time over which its correlation falls to 1/e; in rows, for discrete dynamics.
        correlation: In place of `time`, the correlation over one unit of time, or over one row
            of discrete dynamics, where it may be negative.
        state: Add it to this state's next value or, in an ODE, to its derivative.
        output: Or add it to this output.
    """

    variance: PyTree
    time: PyTree
    correlation: PyTree
    state: str | None = eqx.field(static=True)
    output: str | None = eqx.field(static=True)

    def __init__(
        self,
        variance: Any,
        *,
        time: Any = None,
        correlation: Any = None,
        state: str | None = None,
        output: str | None = None,
    ) -> None:
        if (time is None) == (correlation is None):
            raise TypeError("Coloured needs either time= or correlation=")
        if (state is None) == (output is None) or not isinstance(state or output, str):
            raise TypeError("Coloured needs one name, as either state= or output=")
        self.variance = held_setting(variance, "Coloured's variance", ends="[)")
        self.time = None if time is None else held_setting(time, "Coloured's time")
        self.correlation = None
        if correlation is not None:
            self.correlation = held_setting(correlation, "Coloured's correlation", -1, 1)
        self.state, self.output = state, output

    @property
    def name(self) -> str:
        """The name of the state that carries it."""
        return f"{self.output}_error" if self.state is None else f"{self.state}_disturbance"

    def numbers(self, p: Params, dynamics: Discrete | ODE) -> Float[Array, " 3"]:
        """Its variance, and its own coefficient and white noise in these dynamics."""
        variance = setting_at(self.variance, p, "Coloured's variance", ends="[)")
        if isinstance(dynamics, ODE):
            rate = self._rate(p)
            own, share = -rate, 2 * rate
        elif self.time is None and not dynamics.gap:
            own = setting_at(self.correlation, p, "Coloured's correlation", -1, 1)
            share = 1 - own**2
        else:
            fading = self._rate(p) * (gap_in(p) if dynamics.gap else dynamics.period or 1.0)
            own, share = jnp.exp(-fading), -jnp.expm1(-2 * fading)
        return jnp.stack([jnp.where(jnp.isnan(own), jnp.nan, variance), own, variance * share])

    def _rate(self, p: Params) -> Float[Array, ""]:
        """How fast its correlation fades, per unit time."""
        if self.time is None:
            return -jnp.log(setting_at(self.correlation, p, "Coloured's correlation", 0, 1))
        return 1 / setting_at(self.time, p, "Coloured's time")
