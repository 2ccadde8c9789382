"""Update each state from the outputs near it alone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...model.leaves import as_float, as_numbers
from ...runtime import is_traced
from .analysis import Analysis, Evidence

# At this half-width, Gaspari and Cohn's taper is near a Gaussian of standard deviation one.
_HALF_WIDTH = 1.82
# States are updated in batches that hold about this many numbers, which stay in the cache.
_BATCH = 2**17


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    """The taper at `r` half-widths: one at zero, and zero from two on."""
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], np.minimum(r, 1))
    far = np.clip(r, 1, 2)
    return np.where(r <= 1, inner, (2 - far) ** 4 * (2 * far**2 + 4 * far - 1) / (24 * far))


def _positions(values: Any, name: str) -> np.ndarray:
    array = np.asarray(as_numbers(values, f"Localisation's {name}"))
    if array.ndim not in (1, 2) or array.size == 0 or not np.all(np.isfinite(array)):
        raise ValueError(
            f"Localisation's {name} must be finite positions, of shape (count,) or "
            f"(count, dimensions), such as np.arange(40), but got {values!r}"
        )
    return array.reshape(len(array), -1)


class Localisation(eqx.Module):
    """Where the states and outputs lie, so that an ensemble filter ignores distant outputs.

    Args:
        radius: The distance at which an output's weight has fallen to 0.63. The taper is Gaspari
            and Cohn's, which reaches zero at 3.64 times the radius.
        states: The position of each state, of shape `(n,)` or `(n, dimensions)`.
        outputs: The position of each output. By default there is one at each state.
        period: The length of a domain that wraps around: one number, or one for each dimension
            with `inf` where it does not wrap.
    """

    neighbours: Int[Array, "n k"]
    tapers: Float[Array, "n k"]
    n_outputs: int = eqx.field(static=True)

    def __init__(
        self, radius: float, states: Any, outputs: Any = None, *, period: Any = None
    ) -> None:
        from scipy.spatial import KDTree

        if is_traced((radius, states, outputs, period)):
            raise TypeError("a Localisation is built from plain numbers: make it outside jax.jit")
        reach = 2 * _HALF_WIDTH * as_numbers(radius, "Localisation's radius")
        if reach.ndim or not reach > 0:
            raise ValueError(f"Localisation's radius must be a positive number, but got {radius}")
        here = _positions(states, "states")
        there = here if outputs is None else _positions(outputs, "outputs")
        if here.shape[1] != there.shape[1]:
            raise ValueError(
                f"Localisation's states have {here.shape[1]} dimensions, but its outputs have "
                f"{there.shape[1]}"
            )
        box = np.asarray(as_numbers(np.inf if period is None else period, "Localisation's period"))
        if box.shape not in ((), here.shape[1:]) or not np.all(box > 0):
            raise ValueError(
                f"Localisation's period must be a positive number, or {here.shape[1]} of them, "
                f"but got {period}"
            )
        wraps = np.broadcast_to(np.isfinite(box), here.shape[1:])
        box = np.where(wraps, box, 1)
        # The first remainder of a tiny negative number rounds to the period itself.
        here, there = (np.where(wraps, x % box % box, x) for x in (here, there))
        tree = KDTree(there, boxsize=np.where(wraps, box, 0))
        most = int(np.max(tree.query_ball_point(here, reach, return_length=True)))
        if most == 0:
            raise ValueError(
                f"no output lies within reach of any state at Localisation's radius {radius}: "
                "give the radius in the units of the positions"
            )
        distances, neighbours = (np.reshape(x, (-1, most)) for x in tree.query(here, k=most))
        self.neighbours = jnp.asarray(neighbours, jnp.int32)
        self.tapers = as_float(gaspari_cohn(distances / (reach / 2)), "the taper")
        self.n_outputs = len(there)

    @property
    def n_states(self) -> int:
        return len(self.neighbours)


def locally(
    localisation: Localisation,
    analyse: Callable[[Array, Evidence], Analysis],
    states: Float[Array, "size n"],
    evidence: Evidence,
) -> Analysis:
    """`analyse` each state with its own neighbours, whose noise grows with their distance.

    States beyond those with a position, which are tracked parameters, see every output.
    """
    placed, size = localisation.n_states, len(states)
    by_output = jax.tree.map(jnp.transpose, evidence)

    def update(column: Array, neighbours: Array, tapers: Array) -> Array:
        near = jax.tree.map(lambda array: array[neighbours].T, by_output)
        root = jnp.sqrt(lax.stop_gradient(tapers))
        near = near._replace(
            deviations=near.deviations * root[None], innovation=near.innovation * root
        )
        return analyse(column[:, None], near).offsets[:, 0]

    batches = -(-localisation.neighbours.size * size // _BATCH)
    length = -(-placed // batches)

    def in_batches(array: Array) -> Array:
        return jnp.pad(array, [(0, -placed % length), (0, 0)]).reshape(-1, length, array.shape[1])

    parts = map(in_batches, (states[:, :placed].T, localisation.neighbours, localisation.tapers))
    local = lax.map(jax.checkpoint(lambda part: jax.vmap(update)(*part)), tuple(parts))
    rest, log_density = analyse(states[:, placed:], evidence)
    return Analysis(jnp.concatenate([local.reshape(-1, size)[:placed].T, rest], 1), log_density)
