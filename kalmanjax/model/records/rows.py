"""The rows and steps that a loop takes from a series."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Row(eqx.Module):
    """One row of a series. `gap` is the time since the row before.

    Where rows have been inserted into the data, `anchor` is the data's own row at or before this.
    In a series with doses, `rank` counts the earlier rows at the same time. It is -1 in the row
    that stands at the first dose, before the data's own. `variance` is as in `Data`.
    """

    index: Int[Array, ""]
    t: Float[Array, ""]
    gap: Float[Array, ""]
    u: Float[Array, " k"]
    y: Float[Array, " m"]
    censored: Int[Array, " m"] | None = None
    anchor: "Row | None" = None
    rank: Int[Array, ""] | None = None
    variance: Float[Array, " m"] | None = None

    @property
    def is_inserted(self) -> Bool[Array, ""]:
        """Whether the row only reports between two of the data's, with no jump or step noise."""
        return jnp.array(False) if self.anchor is None else self.anchor.index != self.index

    @property
    def observed(self) -> Bool[Array, " m"]:
        return ~jnp.isnan(self.y)

    @property
    def is_valid(self) -> Bool[Array, ""]:
        """What `Data` cannot check while its values are traced."""
        finite = jnp.isfinite(self.t) & jnp.all(jnp.isfinite(self.u)) & ~jnp.any(jnp.isinf(self.y))
        return finite & (self.gap >= 0)


class Step(eqx.Module):
    """The way from one row to the next."""

    start: Row
    end: Row
