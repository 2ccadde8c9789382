"""What a subject's data says of its own effects."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from .marginal import spread
from .modes import Matrix, Mode, Vector


class Effects(NamedTuple):
    """Each subject's modes `eta`, on the unbounded scale, and their covariance given its data."""

    modes: Float[Any, "subjects k"]
    cov: Float[Any, "subjects k k"]

    @staticmethod
    def of(found: Mode, mean: Vector, between: Matrix) -> "Effects":
        cov = jax.vmap(spread, (None, 0))(between, found.local.curvature)[0]
        return Effects(found.place - mean[None] + 0 * found.distance[:, None], cov)
