"""Functions of `(t, x, u, p)` whose structure is declared."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..linalg import matmul
from ..runtime import is_traced
from .labels import Axes, Names, axes_of, reordered
from .leaves import as_count, as_float, hold, released, with_fields

Params = dict[str, Any]
# Its `x` is a vector, or a dict of blocks.
Function = Callable[[Float[Array, ""], Any, Float[Array, " k"], Params], Any]
# A step's length travels among the parameters, and so through all that wraps a user's function.
GAP = "the time to the next row"


def check_arguments(function: Any, name: str, *arguments: str) -> None:
    """Refuse anything but a function that takes these arguments."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*arguments)
    except TypeError:
        raise TypeError(
            f"{name} must be a function of ({', '.join(arguments)}), but got {function!r}"
        ) from None
    except ValueError:  # A built-in function may have no signature to check.
        pass


def check_function(function: Any, name: str, gap: bool = False) -> None:
    """Refuse a function of a model that has other arguments. With `gap`, `dt` follows `p`."""
    dt = ("dt",) * gap
    if isinstance(function, Linear):
        for label, matrix in (("A", function.A), ("B", function.B)):
            if callable(matrix):
                check_arguments(matrix, f"Linear's {label}", "t", "u", "p", *dt)
    elif isinstance(function, NonAdditive):
        check_arguments(function.g, "NonAdditive's g", "t", "x", "u", "p", *dt, "w")
    else:
        check_arguments(function, name, "t", "x", "u", "p", *dt)


def _check_with_or_without_gap(function: Any, name: str, before: str, after: str = "") -> None:
    """For a function that does not know yet what kind of dynamics it is part of."""
    try:
        check_arguments(function, name, *before, "dt", *after)
    except TypeError:
        check_arguments(function, name, *before, *after)


def held_function(function: Any, name: str, gap: bool = False) -> PyTree:
    """`function` as a model stores it."""
    check_function(function, name, gap)
    return hold(function)


def gap_in(p: Params) -> Array:
    """The length of the step that these parameters are for. Only shapes need it outside a step."""
    return p.get(GAP, jnp.ones(()))


def reading_gap(function: Any) -> Function:
    """A user's function that takes `dt`, as one that finds it among the parameters."""

    def reading(g: Any, at: int) -> Any:
        def read(*given: Any) -> Any:
            own = copy.copy(given[at])
            own.pop(GAP, None)
            return g(*given[:at], own, gap_in(given[at]), *given[at + 1 :])

        return read if callable(g) else g

    if isinstance(function, Linear):
        return Linear(reading(function.A, 2), reading(function.B, 2))
    if isinstance(function, NonAdditive):
        return NonAdditive(reading(function.g, 3), function.size)
    return reading(function, 3)


def _held_matrix(matrix: Any, name: str) -> PyTree:
    if callable(matrix):
        _check_with_or_without_gap(matrix, name, "tup")
        return hold(matrix)
    array = as_float(matrix, name)
    if array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} must be a matrix, but has shape {array.shape}")
    if not is_traced(array) and not np.all(np.isfinite(array)):
        raise ValueError(f"{name} must be finite, but got {array}")
    return array


class Linear(eqx.Module):
    """The function `A x + B u`, declared linear, for dynamics, an observation or a jump.

    As dynamics it is discrete, unless it is wrapped in `ODE`.

    Args:
        A: A matrix, or a function of `(t, u, p)` that returns one. A scalar is a multiple of
            the identity, and a vector is one row.
        B: Likewise. With a single input, a vector is one column.
    """

    _A: PyTree
    _B: PyTree
    # The labels of a pandas A and B, until a model has put those in its own order.
    _axes: tuple[Axes | None, Axes | None] | None = eqx.field(static=True, repr=False, default=None)
    A = released("_A")
    B = released("_B")

    def __init__(self, A: Any, B: Any = None) -> None:
        self._A = _held_matrix(A, "Linear's A")
        self._B = None if B is None else _held_matrix(B, "Linear's B")
        self._axes = axes if any(axes := (axes_of(A), axes_of(B))) else None

    def _ordered(self, rows: Names, states: Names, inputs: Names | None) -> "Linear":
        of_A, of_B = self._axes or (None, None)
        A = reordered(self._A, of_A, "Linear's A", rows, states)
        is_column = of_B is not None and len(of_B) == 1 and len(rows) > 1
        B = reordered(self._B, of_B, "Linear's B", *[rows] if is_column else [rows, inputs])
        return with_fields(self, _A=A, _B=B, _axes=None)

    def matrices(
        self, t: Float[Array, ""], u: Float[Array, " k"], p: Params, states: int
    ) -> tuple[Float[Array, "m n"], Float[Array, "m k"]]:
        """`A` and `B` at this time and input."""

        def value(matrix: Any, columns: int) -> Array:
            matrix = jnp.asarray(matrix(t, u, p) if callable(matrix) else matrix, float)
            return matrix * jnp.eye(columns) if matrix.ndim == 0 else matrix

        A = jnp.atleast_2d(value(self.A, states))
        if A.shape[1:] != (states,):
            raise ValueError(
                f"Linear's A has shape {A.shape}, but there are {states} states: "
                f"expected {states} columns"
            )
        if self.B is None:
            return A, jnp.zeros((len(A), len(u)), A.dtype)
        B = value(self.B, len(u))
        if B.ndim == 1:
            B = B[:, None] if len(u) == 1 else B[None]
        if B.shape != (len(A), len(u)):
            raise ValueError(
                f"Linear's B has shape {B.shape}, but A has {len(A)} rows and the data has "
                f"{len(u)} inputs (u=): expected shape ({len(A)}, {len(u)})"
            )
        return A, B

    def __call__(
        self, t: Float[Array, ""], x: Float[Array, " n"], u: Float[Array, " k"], p: Params
    ) -> Float[Array, " m"]:
        A, B = self.matrices(t, u, p, len(x))
        return matmul(A, x) if self.B is None else matmul(A, x) + matmul(B, u)


class NonAdditive(eqx.Module):
    """A discrete map or an observation `g(t, x, u, p, w)`, whose noise `w` enters anywhere.

    The model's `Q` or `R` is then the covariance of `w`.

    Args:
        g: The function.
        size: The length of `w`. By default it is that of a vector or matrix `Q` or `R`, and
            otherwise the number of states (for dynamics) or one (for an observation).
    """

    _g: PyTree
    size: int | None = eqx.field(static=True)
    g = released("_g")

    def __init__(self, g: Callable[..., Any], size: int | None = None) -> None:
        _check_with_or_without_gap(g, "NonAdditive's g", "txup", "w")
        self._g = hold(g)
        self.size = None if size is None else as_count(size, "NonAdditive's size")

    def __call__(
        self,
        t: Float[Array, ""],
        x: Float[Array, " n"],
        u: Float[Array, " k"],
        p: Params,
        w: Float[Array, " size"] | None = None,
    ) -> Any:
        """The function's value, without noise unless `w` is given."""
        w = jnp.zeros(self.size or len(x), x.dtype) if w is None else w
        value = self.g(t, x, u, p, w)
        return value if isinstance(value, dict) else as_vector(value)


def as_vector(value: Any) -> Float[Array, " m"]:
    """What a user's function returned (a scalar, a list, an array), as an array."""
    return jnp.atleast_1d(jnp.asarray(value, float))


def rewired(
    function: Function, wrap: Callable[[Callable[..., Array]], Callable[..., Any]]
) -> Function:
    """`wrap(function)`, still `NonAdditive` if `function` was.

    The function that `wrap` returns must pass any argument after `(t, x, u, p)` on.
    """
    if isinstance(function, NonAdditive):
        return NonAdditive(wrap(function), function.size)
    return wrap(function)
