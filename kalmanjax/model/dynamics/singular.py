"""Roots and powers whose derivatives at zero do no harm.

A path is at zero for an instant, or rests there, so an infinite derivative at that one point adds
nothing to an integral. Autodiff would multiply it by zero, and spread the NaN. Each function takes
the operation itself, and whether to extend it to negative numbers, which a trial step past a switch
may reach.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def _root(plain: Callable, extends: bool, x: Array) -> Array:
    is_zero = x <= 0 if extends else x == 0
    return jnp.where(is_zero, 0, plain(jnp.where(is_zero, 1, x))[0])


def _power(plain: Callable, extends: bool, x: Array, n: Any) -> Array:
    is_zero = (x == 0) | (extends & (x < 0) & (n != jnp.round(n)))
    whole = [(n == k, x**k) for k in range(4)]
    at_zero = jnp.where(n < 0, jnp.inf, sum(jnp.where(*each, 0) for each in whole))
    return jnp.where(is_zero, at_zero, plain(jnp.where(is_zero, 1, x), n)[0])


def _logarithm(plain: Callable, extends: bool, x: Array) -> Array:
    return plain(jnp.where(x <= 0, jnp.finfo(x.dtype).tiny, x) if extends else x)[0]


SINGULAR: dict[str, Callable[..., Array]] = {
    "cbrt": lambda plain, _, x: _root(plain, False, x),
    "log": _logarithm,
    "pow": _power,
    "sqrt": _root,
}
