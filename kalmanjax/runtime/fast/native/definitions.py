"""Primitives that have no instruction, defined by others that have one."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from ....linalg.triangle import in_two_attempts
from ...versions import internal
from ..programs import Program, lowered, run_in_turn
from ..substitutes import OPAQUE, ROUTINES, factorisation


def definition(equation: JaxprEqn) -> Program | None:
    """A program that does the work of this equation."""
    name, types = equation.primitive.name, list[Any](atom.aval for atom in equation.invars)
    function = factorisation(name, types, equation.params) or _DEFINITIONS.get(name)
    if name in ROUTINES and types[0].ndim > 2:
        function = functools.partial(_one_by_one, equation.primitive)
    if function is None and name in OPAQUE:
        function = equation.primitive.impl
    if function is None:
        return None
    return lowered(jax.make_jaxpr(functools.partial(function, **equation.params))(*types))


def _one_by_one(primitive: Any, *stacks: Array, **params: Any) -> list[Array]:
    return lax.map(lambda operands: primitive.bind(*operands, **params), stacks)


def _integer_pow(x: Array, *, y: int) -> Array:
    if y <= 1:
        return 1 / _integer_pow(x, y=-y) if y < 0 else x if y else lax.full_like(x, 1)
    root = _integer_pow(x, y=y // 2)
    return root * root * x if y % 2 else root * root


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    total = jnp.broadcast_arrays(x, *coefficients)[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def _sign(x: Array) -> Array:
    one = lax.full_like(x, 1)
    return lax.select(x > 0, one, lax.select(x < 0, -one, x))


def _position_of(extreme: Callable, x: Array, *, axes: tuple[int], index_dtype: Any) -> Array:
    found = (x == extreme(x, axes, keepdims=True)) | (x != x)
    positions = lax.broadcasted_iota(index_dtype, x.shape, axes[0])
    return jnp.min(jnp.where(found, positions, x.shape[axes[0]]), axes)


def _in_total_order(compare: Callable, *operands: Array) -> Array:
    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return compare(*map(rank, operands))


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array] | tuple:
    """Batcher's bitonic network, on the places of the entries. Ties keep their order."""
    size = operands[0].shape[dimension]
    if size < 2:
        return operands
    rows, levels = [jnp.moveaxis(x, dimension, -1) for x in operands], (size - 1).bit_length()
    places = np.arange(2**levels, dtype=np.int32)
    # All zeros are equal, and so are all NaNs, which come last.
    keys = [
        jnp.where(x != x, np.nan, jnp.where(x == 0, 0, x)) if x.dtype.kind == "f" else x
        for x in rows[:num_keys]
    ]

    def exchange(order: Array, stage: Array) -> tuple[Array, None]:
        other = jnp.take(order, places ^ stage[1], -1, mode="clip")
        is_less = order < other
        for key in reversed(keys):
            a, b = (jnp.take_along_axis(key, x, -1, mode="clip") for x in (order, other))
            ahead, behind = _in_total_order(jnp.less, a, b), _in_total_order(jnp.less, b, a)
            is_less = ahead | (is_less & ~behind)
        is_less = jnp.where(jnp.maximum(order, other) < size, is_less, order < other)
        wants_less = ((places & stage[0]) == 0) == ((places & stage[1]) == 0)
        return jnp.where(is_less == jnp.broadcast_to(wants_less, order.shape), order, other), None

    stages = [(2 << k, 1 << j) for k in range(levels) for j in range(k, -1, -1)]
    start = jnp.broadcast_to(places, (*rows[0].shape[:-1], len(places)))
    order = lax.scan(exchange, start, jnp.array(stages, np.int32))[0][..., :size]
    return [
        jnp.moveaxis(jnp.take_along_axis(x, order, -1, mode="clip"), -1, dimension) for x in rows
    ]


def _digamma(x: Array) -> Array:
    """By reflection, ten steps of its recurrence and its asymptotic series."""
    z = jnp.where(x < 0.5, 1 - x, x)
    steps, z = sum(1 / (z + k) for k in range(10)), z + 10
    series = jnp.zeros_like(z)
    for term in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = (series + term) / (z * z)
    value = jnp.log(z) - 0.5 / z - series - steps
    turn = x - jnp.round(x)
    reflected = jnp.where(turn == 0, jnp.nan, value - math.pi / jnp.tan(math.pi * turn))
    if jax.__version_info__ >= (0, 11):
        # The pole at zero has been a number since 0.11, and had the zero's sign since 0.12.
        pole = -1 / (x if jax.__version_info__ >= (0, 12) else jnp.abs(x))
        reflected = jnp.where(x == 0, pole, reflected)
    return jnp.where(x < 0.5, reflected, value)


def _special(name: str, *operands: Array) -> Array:
    """JAX's own series and continued fractions."""
    function = getattr(internal("lax.special"), name)
    return function(*jnp.broadcast_arrays(*operands), dtype=operands[0].dtype)


def _erf_inv(x: Array) -> Array:
    return internal("pallas.utils").erf_inv_lowering_helper(x)


def _in_half_turns(is_cosine: bool, x: Array, **_: Any) -> Array:
    """sin(pi x) or cos(pi x), with exact zeros."""
    turns = jnp.round(x)
    rest = 0.5 - jnp.abs(x - turns) if is_cosine else x - turns
    return jnp.where(turns % 2 == 0, 1, -1) * jnp.sin(math.pi * rest)


def _threefry(key0: Array, key1: Array, x0: Array, x1: Array) -> list[Array]:
    """The 20 rounds of Threefry-2x32 (Salmon et al. 2011), behind JAX's random numbers."""
    key0, key1, x0, x1 = jnp.broadcast_arrays(key0, key1, x0, x1)
    keys, word = [key0, key1, key0 ^ key1 ^ np.uint32(0x1BD11BDA)], np.uint32
    x0, x1 = x0 + key0, x1 + key1
    for i in range(5):
        for turn in (17, 29, 16, 24) if i % 2 else (13, 15, 26, 6):
            x0 = lax.add(x0, x1)
            left = lax.shift_left(x1, word(turn))
            right = lax.shift_right_logical(x1, word(32 - turn))
            x1 = lax.bitwise_xor(x0, lax.bitwise_or(left, right))
        x0, x1 = x0 + keys[(i + 1) % 3], x1 + keys[(i + 2) % 3] + word(i + 1)
    return [x0, x1]


def _per_key(function: Callable[..., Array], keys: Array, *others: Array) -> Array:
    """`function` of each key's words, and of the matching entries of `others`."""
    shape = jnp.broadcast_shapes(keys.shape, *(x.shape for x in others))
    for _ in shape:
        function = jax.vmap(function)
    words = jnp.broadcast_to(jax.random.key_data(keys), (*shape, 2))
    return function(words, *(jnp.broadcast_to(x, shape) for x in others))


def _generator(keys: Any) -> Any:
    return keys.dtype._impl


def _fold_in(keys: Array, data: Array, **_: Any) -> Array:
    words = _per_key(_generator(keys).fold_in, keys, data)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _split(keys: Array, *, shape: tuple[int, ...], **_: Any) -> Array:
    words = _per_key(lambda key: _generator(keys).split(key, shape), keys)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _bits(keys: Array, *, bit_width: int, shape: tuple[int, ...], **_: Any) -> Array:
    return _per_key(lambda key: _generator(keys).random_bits(key, bit_width, shape), keys)


def _counters(*, shape: tuple[int, ...], **_: Any) -> list[np.ndarray]:
    return [np.zeros(shape, np.uint32), np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)]


_DEFINITIONS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(_position_of, jnp.max),
    "argmin": functools.partial(_position_of, jnp.min),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "cospi": functools.partial(_in_half_turns, True),
    "digamma": _digamma,
    "empty": lambda *, shape, dtype, **_: jnp.zeros(shape, dtype),
    "empty2": lambda *, dtype, **_: jnp.zeros((), dtype),
    "erf_inv": _erf_inv,
    "fmuladd": lambda x, y, z, **_: x * y + z,
    "forward_jacobian": run_in_turn,
    "igamma": functools.partial(_special, "igamma_impl"),
    "igamma_grad_a": functools.partial(_special, "igamma_grad_a_impl"),
    "igammac": functools.partial(_special, "igammac_impl"),
    "integer_pow": _integer_pow,
    "iota_2x32_shape": _counters,
    "le_to": functools.partial(_in_total_order, jnp.less_equal),
    "logistic": lambda x, **_: 1 / (1 + lax.exp(-x)),
    "lt_to": functools.partial(_in_total_order, jnp.less),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "orthogonalise": in_two_attempts,
    "polynomial": _polynomial,
    "random_bits": _bits,
    "random_fold_in": _fold_in,
    "random_split": _split,
    "regularized_incomplete_beta": functools.partial(_special, "regularized_incomplete_beta_impl"),
    "rsqrt": lambda x, **_: 1 / lax.sqrt(x),
    "select_if_vmap": lambda condition, x, y: x,
    "sign": _sign,
    "single_kernel": run_in_turn,
    "sinpi": functools.partial(_in_half_turns, False),
    "sort": _sort,
    "square": lambda x: x * x,
    "threefry2x32": _threefry,
    "unvmap_all": jnp.all,
    "unvmap_any": jnp.any,
    "unvmap_max": jnp.max,
}
