"""What a model does to a dose, and a series' doses as a system sees them."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...linalg import Covariance
from ..distributions.parameters import held_setting, setting_at
from ..dynamics.kinds import ODE, Discrete
from ..functions import Params
from ..leaves import released, unknown_name
from ..spaces.product import Product
from ..spaces.space import Line
from .doses import Doses

# The ends of each setting's range, which is from 0 to infinity.
_ENDS = {"lag": "[)", "fraction": "[)", "duration": "()", "rate": "()"}


class Route(eqx.Module):
    """What the body does to a dose into one state.

    Each setting is a number, the name of a parameter, or a function of `p`, and so can be fitted.

    Args:
        lag: The time from a dose to its arrival.
        fraction: The share of it that arrives. An infusion with a given rate gets shorter, and one
            with a given duration slower.
        duration: The length of those infusions that have `duration="route"`.
        rate: The rate of those that have `rate="route"`.
    """

    _lag: PyTree
    _fraction: PyTree
    _duration: PyTree
    _rate: PyTree
    lag, fraction, duration, rate = map(released, ("_lag", "_fraction", "_duration", "_rate"))

    def __init__(
        self, *, lag: Any = None, fraction: Any = None, duration: Any = None, rate: Any = None
    ) -> None:
        for name, value in zip(_ENDS, (lag, fraction, duration, rate), strict=True):
            held = (
                value if value is None else held_setting(value, f"Route's {name}", ends=_ENDS[name])
            )
            setattr(self, f"_{name}", held)

    def settings(self, p: Params) -> "Settings":
        """One that is outside its range is NaN."""

        def value(name: str) -> Array:
            if (held := getattr(self, f"_{name}")) is None:
                return jnp.full((), float(name != "lag"))
            return setting_at(held, p, f"a Route's {name}", ends=_ENDS[name])

        return Settings(*map(value, _ENDS))


class Settings(NamedTuple):
    lag: Array
    fraction: Array
    duration: Array
    rate: Array


def checked_routes(routes: Any) -> dict[str, Route] | None:
    if routes is None:
        return None
    if not isinstance(routes, Mapping) or not all(
        isinstance(name, str) and isinstance(route, Route) for name, route in routes.items()
    ):
        raise TypeError(
            f'routes must be a dict by state, such as {{"gut": kj.Route(lag=0.5)}}, got {routes!r}'
        )
    return dict(routes) or None


def entry_of(name: Any, space: Product, where: str) -> int:
    """The place of the state that a dose or a route names."""
    if name is None:
        if space.size > 1:
            raise ValueError(f"Doses needs into=, one of the states {list(space.names)}")
        return 0
    if type(name) is int:
        if name not in range(space.size):
            raise unknown_name(name, space.names, where)
        name = space.names[name]
    entries = np.flatnonzero(space.picked([name], where))
    block = next(block for block, at, _ in space.spans() if entries[0] < at.stop)
    if not isinstance(block.space, Line):
        raise TypeError(f"{where} names {name!r}, which is on a curved space and holds no amount")
    if len(entries) > 1:
        names = [space.names[i] for i in entries]
        raise ValueError(f"{where} names the block {name!r}: name one of its entries, {names}")
    return int(entries[0])


@dataclasses.dataclass(frozen=True)
class Dosing:
    """A table of doses, tied to the states of a system. Its functions take `(t, x, u, p)`.

    Attributes:
        size: How many entries of the state are the model's own. No dose touches the others.
        entries: For each state that the table names, its place.
        settings: Gives those of the routes into these states, stacked.
        prior: Gives the mean and covariance that a reset leads to.
    """

    table: Doses
    size: int
    entries: np.ndarray
    settings: Callable[..., Settings]
    prior: Callable[..., tuple[Float[Array, " size"], Covariance]]

    @staticmethod
    def of(
        table: Doses,
        routes: dict[int, Route],
        dynamics: Discrete | ODE,
        space: Product,
        prior: Callable[[Params], tuple[Array, Covariance]],
    ) -> "Dosing":
        if not isinstance(dynamics, ODE):
            raise TypeError(
                "doses need a kj.ODE model: discrete dynamics have no time between their rows. "
                "Give the amounts as inputs (u=), or write kj.ODE(kj.Linear(A))"
            )
        if dynamics.is_delegated:
            raise ValueError("doses need kalmanjax's own loop: leave out controller= and adjoint=")
        entries = {name: entry_of(name, space, "Doses' into") for name in table._states}
        for name, setting in (need for need in table._needs if isinstance(need, tuple)):
            if getattr(routes.get(entries[name]), setting, None) is None:
                state = space.names[entries[name]]
                raise ValueError(
                    f"a dose into {state!r} takes its {setting} from the route, but the model "
                    f"gives none: pass routes={{{state!r}: kj.Route({setting}=...)}}"
                )
        used = [routes.get(entry, Route()) for entry in entries.values()]

        def settings(t: Array, x: Array, u: Array, p: Params) -> Settings:
            return jax.tree.map(lambda *each: jnp.stack(each), *[x.settings(p) for x in used])

        places = np.array(list(entries.values()), np.int32)
        return Dosing(table, space.size, places, settings, lambda t, x, u, p: prior(p))

    def needs(self, feature: str) -> bool:
        return feature in self.table._needs

    @property
    def restarts(self) -> bool:
        """Whether any entry sets the state, and does not just add to it."""
        return self.needs("steady") or self.needs("resets")

    def through(self, reading: Callable[[Callable], Callable]) -> Self:
        """With `reading` applied to each function."""
        return dataclasses.replace(self, settings=reading(self.settings), prior=reading(self.prior))
