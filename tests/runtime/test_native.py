"""Machine code against XLA, operation by operation, for one run and along the vector lanes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import kalmanjax as kj
from kalmanjax.linalg.arithmetic import exact_product_p
from kalmanjax.linalg.triangle import orthogonalise_p
from kalmanjax.runtime.fast.native import link, stages
from kalmanjax.runtime.jacobian import differentiable_loops
from kalmanjax.runtime.kernel import fast_path, single_kernel
from tests.runtime.test_kernel import COSTLY_TRANSFORMS, TRANSFORMS, assert_same, loop, plain

RUNS = 11  # A full block of lanes, and part of another.
RNG = np.random.default_rng(0)
EDGES = np.array([0.0, -0.0, 1, -1, 0.5, -2.5, 3.5, 1e-3, 40, np.inf, -np.inf, np.nan])
INTEGERS = np.array([0, 1, -1, 7, -7, 31, 32, 33, 2**31 - 1, -(2**31)], np.int32)
TABLE = RNG.normal(size=(5000, 2))


@pytest.fixture(autouse=True)
def _no_falling_back(monkeypatch):
    def refuse(message, error):
        raise error

    monkeypatch.setattr(stages._log, "debug", refuse)
    with fast_path(True):
        yield


def check(function, *batches, compare=assert_same):
    """Inside a loop, where nothing can be left to XLA."""

    def looped(*arguments):
        return single_kernel(lambda: lax.map(lambda _: function(*arguments), jnp.zeros(1)))

    expected = jax.tree.map(lambda x: x[:, None], jax.jit(jax.vmap(function))(*batches))
    lowered = jax.jit(jax.vmap(looped)).lower(*batches)
    assert "stablehlo.while" not in lowered.as_text()
    compare(lowered.compile()(*batches), expected)
    first = partial(jax.tree.map, lambda x: x[0])
    compare(jax.jit(looped)(*first(batches)), first(expected))


def rolled(values):
    return np.stack([np.roll(values, shift) for shift in range(RUNS)])


@pytest.mark.thorough
def test_functions_of_floats_at_their_edges():
    unary = (
        "abs acos acosh asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 "
        "expm1 floor is_finite lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square "
        "tan tanh"
    ) + " cospi sinpi" * hasattr(lax, "sinpi")
    binary = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"

    def function(x, y):
        return (
            {name: getattr(lax, name)(x) for name in unary.split()},
            {name: getattr(lax, name)(x, y) for name in binary.split()},
            [x**n for n in (-3, 0, 1, 2, 5)],
            [x.astype(kind) for kind in (np.int32, np.uint8, bool, np.float32)],
            [
                jnp.round(x),
                jnp.log2(x),
                lax.clamp(-1.0, x, 2.0),
                jnp.argmax(x),
                jnp.argmin(y),
                x ** jnp.int32(y > 0),
            ],
        )

    check(function, np.tile(EDGES, (RUNS, 1)), rolled(EDGES))


def test_integers_where_the_processor_would_trap():
    names = (
        "add sub mul div rem max min lt ge bitwise_and bitwise_or bitwise_xor shift_left "
        "shift_right_logical shift_right_arithmetic"
    )

    def function(x, y):
        pairs = [(x, y), (x.astype(np.uint32), y.astype(np.uint32))]
        return (
            [{name: getattr(lax, name)(*pair) for name in names.split()} for pair in pairs],
            [abs(x), -x, ~x, jnp.sign(x), ~(x > 0), (x > 0) < (y > 0), jnp.maximum(x > 0, y > 0)],
            [z.astype(kind) for z in (x, pairs[1][0]) for kind in (np.int8, np.int64, float)],
            lax.bitcast_convert_type(x, np.float32) > 0.5,
            lax.select_n(abs(x % 3), x, y, x * 2),
        )

    check(function, np.tile(INTEGERS, (RUNS, 1)), rolled(INTEGERS))


def test_moving_and_reducing():
    def function(a):
        return (
            lax.pad(a, 7.0, [(1, -1, 2), (-1, 2, 0), (0, 0, 1)]),
            [a[::-1, 1:, ::2], a.transpose(2, 0, 1), lax.reshape(a, (4, 6), (2, 1, 0))],
            [*jnp.split(a, [1], 2), *jnp.unstack(a, axis=1), jnp.stack([a, -a], 2), jnp.tile(a, 2)],
            [
                a.sum((0, 2)),
                a.prod(1),
                a.max(0),
                a.min(),
                (a > 0).all(0),
                (a > 1).any(2),
                a[:0].sum(0),
            ],
            [jnp.cumsum(a, 1), lax.cumprod(a, 2, reverse=True), lax.cummax(a, 0), jnp.argmin(a, 1)],
            [jnp.einsum("bij,bkj->bki", a, a), a[0] @ a[1].T, jnp.tril(a[0]), jnp.diagonal(a[1])],
            [jnp.linalg.solve(a[0, :, :3], a[1]), jnp.linalg.cholesky(a[0] @ a[0].T)],
        )

    check(function, RNG.normal(size=(RUNS, 2, 3, 4)))


def test_indices_that_are_computed_and_may_be_out_of_range():
    def function(a, i):
        table, fixed = jnp.asarray(TABLE), np.array([2, 0, 2, 9])
        return (
            [
                a[i],
                a[:, i],
                a[i, i[::-1]],
                a[fixed],
                a.at[i].get(mode="fill"),
                a[i[0]],
                table[i * 900],
            ],
            [a.at[i].add(1.5), a.at[:, i[0]].set(a[:, 0]), a.at[fixed, 1].add(a[0])],
            [a.at[i[1]].add(a[0], mode="clip"), jnp.take_along_axis(a, i[:, None], 1, mode="clip")],
            lax.dynamic_slice(a, (i[0], i[1]), (2, 2)),
            lax.dynamic_update_slice(a, -a[:2, :2], (i[0], i[1])),
            jax.grad(lambda a: jnp.sin(a[i]).sum())(a),
            jnp.interp(a[0], np.linspace(-2, 2, 300), table[:300, 0]),
        )

    check(function, RNG.normal(size=(RUNS, 3, 4)), RNG.integers(-5, 7, (RUNS, 3)))


def test_a_function_applied_at_indices(monkeypatch):
    monkeypatch.setattr(stages._log, "debug", lambda *_: None)

    def function(a, i):
        return a.at[i[0]].apply(jnp.sin), a.at[i, 1].apply(jnp.exp), a.at[1:].apply(jnp.negative)

    def run(kernel, a, i):
        return kernel(lambda: lax.map(lambda a: function(a, i), a))

    arguments = RNG.normal(size=(2, 3, 4)), np.array([2, 0, 2])
    assert_same(*(jax.jit(partial(run, each))(*arguments) for each in (single_kernel, plain)))


def test_sums_of_booleans_do_not_wrap():
    links = RNG.uniform(size=(RUNS, 3, 3)) > 0.3
    check(lambda x: (x @ x, x[:2, :2] @ np.ones((2, 2), bool)), links)


@pytest.mark.parametrize("double", [True, False])
def test_a_table_that_a_function_closes_over_is_written_once(double, monkeypatch):
    sizes, handler = [], link.handler

    def measured(code, *counts):
        sizes.append(len(code.declarations))
        return handler(code, *counts)

    monkeypatch.setattr(link, "handler", measured)
    look_up = jax.jit(lambda i: jnp.asarray(TABLE)[i])
    with jax.enable_x64(double):
        check(look_up, RNG.integers(0, len(TABLE), (RUNS, 6)))
    assert max(sizes) < 4 * TABLE.nbytes


def test_a_mutable_array_keeps_what_is_written_to_it(monkeypatch):
    monkeypatch.setattr(stages._log, "debug", lambda *_: None)

    def doubled(x):
        cell = jax.new_ref(x)
        cell[...] = 2 * x
        return cell[...]

    x = jnp.arange(3.0)
    np.testing.assert_array_equal(jax.jit(lambda x: single_kernel(lambda: doubled(x)))(x), 2 * x)


def test_routines_promote_operands_of_two_precisions():
    a, b = RNG.normal(size=(9, 9)), RNG.uniform(size=(9, 9)).astype(np.float32)
    for pair in ((a, b), (b, a)):
        product = jax.jit(exact_product_p.bind)(*pair)[0]
        np.testing.assert_allclose(product, pair[0] @ pair[1], rtol=1e-11)
    lower, pivots, *_ = jax.jit(orthogonalise_p.bind)(a, jnp.zeros(len(a)), b[0])
    np.testing.assert_allclose(lower * pivots[None] @ lower.T, a * b[0] @ a.T, rtol=1e-9)


@pytest.mark.parametrize("double", [True, False])
def test_random_numbers_are_those_of_jax(double):
    def function(key, number):
        first, second = jax.random.split(jax.random.fold_in(key, number))
        each = jax.vmap(jax.random.uniform)(jax.random.split(second, 3))
        return jax.random.normal(first, (2, 3)), each, jax.random.randint(key, (3,), 0, 9), second

    def compare(actual, expected):
        np.testing.assert_allclose(actual[0], expected[0], rtol=1e-11 if double else 1e-5)
        assert_same(actual[1:], expected[1:])

    with jax.enable_x64(double):
        check(function, jax.random.split(jax.random.key(1), RUNS), np.arange(RUNS), compare=compare)


def test_each_lane_takes_its_own_branch_and_its_own_number_of_steps():
    def halve(x):
        return lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0.0))[1]

    def function(x):
        which = jnp.int32(x[0] > 5) + jnp.int32(x[0] > 50)
        running = lax.scan(lambda c, y: (c / 2 + y, c), 0.0, x, reverse=True)[1]
        branches = [halve, jnp.sqrt, lambda x: halve(x * x)]
        inner = lax.map(lambda y: halve(y) + running[jnp.int32(y > 9)], x)
        return lax.switch(which, branches, x[1]), jax.vmap(halve)(x), inner, special.ndtr(x / 99)

    check(function, np.exp(RNG.uniform(0, 6, (RUNS, 10))))


def test_a_lane_outside_a_branch_does_not_keep_its_loop_going():
    def run(x):
        def count_down(x):
            return lax.while_loop(lambda x: x != 0, lambda x: x - 1, x)

        return single_kernel(lambda: lax.cond(x >= 0, count_down, lambda x: x, x))

    x = np.arange(-4.0, 5)
    np.testing.assert_array_equal(jax.jit(jax.vmap(run))(x), np.minimum(x, 0))


def falling(x):
    return lax.top_k(x.T, len(x))[0].T


def test_what_has_no_instruction_runs_between_the_loops():
    def function(run, x, shared, key):
        def both():
            path = lax.scan(lambda c, y: (c * x + y, c), jnp.ones(2), falling(shared))[1]
            more = lax.scan(lambda c, y: (c + y * x, None), path[-1], falling(path))[0]
            return more, path, shared.sum(), jax.random.split(key, 40), jnp.arange(50)

        return run(both)

    x, key = RNG.uniform(size=(3, 4, 2)), jax.random.key(0)
    results = [
        jax.jit(jax.vmap(jax.vmap(partial(function, run), (0, None, None)), (0, 0, None)))(
            x, TABLE[:300].reshape(3, 100, 2), key
        )
        for run in (single_kernel, plain)
    ]
    assert_same(*results)


def settle(x):
    def newton():
        return lax.while_loop(
            lambda y: jnp.max(abs(y * y / (2 + x * x) - 1)) > 1e-14,
            lambda y: (y + (2 + x * x) / y) / 2,
            jnp.ones(3),
        )

    return differentiable_loops(newton, 64)


@pytest.mark.parametrize(
    "name", [*TRANSFORMS, *(pytest.param(n, marks=pytest.mark.slow) for n in COSTLY_TRANSFORMS)]
)
def test_transformations(name):
    transform, x = (TRANSFORMS | COSTLY_TRANSFORMS)[name]
    actual = jax.jit(transform(jax.jit(partial(loop, single_kernel, body=settle))))(x)
    closed_form = partial(loop, plain, body=lambda x: jnp.sqrt(2 + x * x))
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-8), actual, jax.jit(transform(closed_form))(x)
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    "method", [kj.EKF(), pytest.param(kj.UKF(), marks=pytest.mark.slow)], ids=["EKF", "UKF"]
)
def test_a_smoother_and_its_gradient_equal_the_ordinary_path(method):
    model, pelts = kj.catalog.predator_prey(), kj.catalog.pelts_data()
    data = kj.Data(np.where(np.arange(42).reshape(21, 2) % 5 == 3, np.nan, pelts.y), pelts.t)

    def results():
        smoothed = kj.smooth(model, data, method)
        slopes = jax.grad(lambda Q: kj.log_likelihood(model.replace(Q=Q), data, method))(model.Q)
        return smoothed.mean, smoothed.cov, smoothed.log_likelihood, slopes

    fast = results()
    with fast_path(False):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9), fast, results())
