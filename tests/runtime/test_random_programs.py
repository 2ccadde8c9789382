"""Machine code against ordinary JAX, on seeded random programs."""

import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import kalmanjax as kj
from tests.runtime.test_native import EDGES, RUNS, _no_falling_back, check  # noqa: F401

# From arrays that become scalars to those that stay in loops, of lengths that fill no vector.
SHAPES = [(1, 1), (2, 3), (5, 5), (3, 11), (13, 9), (21, 17)]


def like(x, y):
    """`y` in the shape of `x`."""
    return jnp.resize(y, x.shape)


def places(x, count, size):
    """Indices that depend on `x`, some of which are out of range."""
    flags = jnp.resize(x > 0.3, count).astype(np.int32)
    return (np.arange(count) * 5 + flags * 3) % (size + 2)


def carried(x, y, steps):
    def step(carry, row):
        return jnp.where(carry > row, row, -carry), jnp.max(carry)

    last, peaks = lax.scan(step, x[0], like(x, y), reverse=steps > 2)
    return jnp.maximum(last[None], peaks[:, None])


MOVES = [
    lambda r, x, y: x.T,
    lambda r, x, y: x[::-1, :: r.choice([1, -1, 2])],
    lambda r, x, y: jnp.roll(x, r.randrange(-3, 4), r.randrange(2)),
    lambda r, x, y: x.reshape(x.shape[::-1]),
    lambda r, x, y: jnp.concatenate([x[:12], like(x, y)[:7]]),
    lambda r, x, y: jnp.pad(x[:15, :15], [(1, 0), (0, 2)], constant_values=1.5),
    lambda r, x, y: jnp.broadcast_to(x[:, :1], x.shape),
    lambda r, x, y: x.at[r.randrange(len(x))].set(like(x[0], y)),
    lambda r, x, y: jnp.where(x > like(x, y), x, r.choice([0.0, 2.0, like(x, y)])),
    lambda r, x, y: x.at[places(y, r.choice([2, 40]), len(x))].get(mode="fill", fill_value=0.5),
    lambda r, x, y: x[:, places(y, r.choice([3, 35]), x.shape[1])],
    lambda r, x, y: lax.dynamic_slice_in_dim(x, places(y, 1, 3)[0], len(x) // 2 + 1),
    lambda r, x, y: lax.dynamic_update_slice_in_dim(x, like(x[:1], y), places(y, 1, 3)[0], 0),
    lambda r, x, y: lax.cond(y[0, 0] > 0, jnp.flip, jnp.negative, x),
    lambda r, x, y: carried(x, y, r.randrange(5)),
    lambda r, x, y: x.at[places(y, 34, len(x))].add(jnp.resize(y, (34, x.shape[1])), mode="drop"),
    lambda r, x, y: jnp.cumsum(x, r.randrange(2)),
    lambda r, x, y: x - jnp.sum(x, r.randrange(2), keepdims=True),
    lambda r, x, y: x + like(x, y),
    lambda r, x, y: r.choice([0.0, 1.0, -0.5]) - x,
    lambda r, x, y: r.choice([0.0, 1.0, -2.0]) * x,
]
# On halves and small whole numbers these round nothing, so every comparison must come out alike.
# XLA loses a NaN in the maximum of thousands of entries, so those here are of fewer.
EXACT = [
    lambda r, x, y: jnp.clip(x, -4, 4) * like(x, y),
    lambda r, x, y: x / jnp.abs(jnp.sign(like(x, y))),
    lambda r, x, y: jnp.minimum(x, like(x, y)),
    lambda r, x, y: jnp.floor(x) - jnp.abs(like(x, y)),
    lambda r, x, y: jnp.where(jnp.isfinite(x) | (like(x, y) != x), x, jnp.max(y[:3])),
    lambda r, x, y: jnp.nan_to_num(x, nan=1.0, posinf=2.0, neginf=-3.0),
    lambda r, x, y: lax.sort((x, like(x, y), x + 1), r.randrange(2), num_keys=r.choice([1, 2]))[1],
    lambda r, x, y: lax.cummin(x, r.randrange(2), reverse=True),
    lambda r, x, y: x + jnp.argmax(x, 0)[None] - jnp.any(like(x, y) <= 0, 1, keepdims=True),
    lambda r, x, y: lax.while_loop(lambda x: jnp.abs(x[0, 0]) % 64 > 1, lambda x: x / 2, x),
]
SMOOTH = [
    lambda r, x, y: jnp.tanh(x) * like(x, y),
    lambda r, x, y: jnp.exp(-(x**2)) / (1 + like(x, y) ** 2),
    lambda r, x, y: jnp.log1p(x**2) + jnp.sin(like(x, y)),
    lambda r, x, y: jnp.tanh(x @ jnp.resize(y, (x.shape[1], r.choice([1, 4, 13])))),
    lambda r, x, y: jnp.tril(x) @ like(x, y).T / len(x.T),
    lambda r, x, y: jax.nn.softmax(x, r.randrange(2)),
    lambda r, x, y: jnp.linalg.cholesky(x[:14] @ x[:14].T + jnp.eye(len(x[:14]))),
    lambda r, x, y: jax.scipy.linalg.solve_triangular(
        jnp.tanh(jnp.resize(y, (len(x), len(x)))) / 9 + jnp.eye(len(x)), x, lower=r.random() < 0.5
    ),
]


def program(seed, operations, length, *arguments):
    choices, values = random.Random(seed), list(arguments)
    for _ in range(length):
        operation = choices.choice(choices.choice([MOVES, operations]))
        values.append(operation(choices, choices.choice(values[-3:]), choices.choice(values)))
    return values[len(arguments) :]


def shapes(seed):
    return [(RUNS, *shape) for shape in random.Random(seed).choices(SHAPES, k=2)]


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(i, marks=pytest.mark.slow) for i in range(quick, slow))]


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(6, 60))
def test_exact_programs_on_edge_values(seed):
    values = np.r_[EDGES[EDGES != 1e-3], np.tile(np.arange(-6, 7) / 2, 30 * (seed % 3))]
    arguments = [np.random.default_rng(seed).choice(values, shape) for shape in shapes(seed)]
    compare = partial(jax.tree.map, assert_array_equal)
    check(partial(program, seed, EXACT, 10), *arguments, compare=compare)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", seeds(4, 40))
def test_smooth_programs_and_their_gradients(seed):
    def total(*arguments):
        results = program(seed, SMOOTH, 7, *arguments)
        return sum(jnp.sum(jnp.sin(x)) for x in results), results

    arguments = [np.random.default_rng(seed).normal(size=shape) for shape in shapes(seed)]
    compare = partial(jax.tree.map, partial(assert_allclose, rtol=1e-9, atol=1e-10))
    check(jax.grad(total, (0, 1), has_aux=True), *arguments, compare=compare)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (lambda t: jnp.arctan2(0.0 - t, -1.0), [0, np.pi]),
        (lambda t: (t > 5) * jnp.sqrt(t - 5), [0, 0]),
    ],
)
def test_a_zero_keeps_its_sign_and_a_flag_hides_a_nan(both_paths, term, expected):
    dynamics, prior = kj.Discrete(lambda t, x, u, p: x + term(t)), kj.Gaussian(0.0, 1.0)
    model = kj.Model(dynamics, kj.Linear(1.0), Q=1.0, R=1.0, prior=prior)
    assert_allclose(kj.filter(model, kj.Data([np.nan, np.nan])).mean[:, 0], expected)
