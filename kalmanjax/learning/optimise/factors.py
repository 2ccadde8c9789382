"""The factorisations of a search, for NumPy's matrices or JAX's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def _for_both(factorise: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
    """On a CPU a batch is taken in turn: there JAX's batches wait for the pool of threads that
    they run in, so that as many at once as there are cores hang for good."""

    def plain(matrix: Any) -> Any:
        return factorise(jnp.linalg, matrix)

    single = jax.custom_batching.custom_vmap(plain)

    @single.def_vmap
    def _(size: int, is_batched: Any, stack: Any) -> tuple[Any, Any]:
        found = lax.platform_dependent(
            stack, cpu=lambda stack: lax.map(single, stack), default=jax.vmap(plain)
        )
        return found, jax.tree.map(lambda _: True, found)

    def either(matrix: Any) -> Any:
        if not isinstance(matrix, jax.Array):
            return factorise(np.linalg, matrix)
        return single(matrix) if matrix.ndim == 2 else jax.vmap(either)(matrix)

    return either


# The triangle of QR; the singular values and right vectors; the eigenvalues and vectors.
triangle = _for_both(lambda linalg, matrix: linalg.qr(matrix, mode="r"))
singular = _for_both(lambda linalg, matrix: linalg.svd(matrix, full_matrices=False)[1:])
eigen = _for_both(lambda linalg, matrix: tuple(linalg.eigh(matrix)))
