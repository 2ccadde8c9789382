"""The reference throughout is the same function run without `single_kernel`."""

import itertools
import os
import subprocess
import sys
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from kalmanjax.runtime.fast import lowering, native
from kalmanjax.runtime.jacobian import differentiable_loops
from kalmanjax.runtime.kernel import fast_path, fast_path_enabled, single_kernel

RATES = np.array([0.3, 0.7, 0.5])
BATCH = RATES * np.array([[1.0], [0.5], [-1.2], [2.0]])
SERIES = np.sin(np.arange(15.0)).reshape(5, 3)


def plain(function):
    return function()


def loop(run, rates, series=SERIES, body=jnp.tanh):
    def step(x, y):
        x = lax.cond(y[0] > 0, lambda: body(x * rates + y), lambda: x[::-1] * rates)
        return x, (x @ x, jnp.argmax(x))

    _, (energy, _) = run(lambda: lax.scan(jax.checkpoint(step), jnp.ones_like(rates), series))
    return energy.sum()


def kernels(lowered):
    return sum(map(lowered.as_text().count, ("xla_cpu_small_call", "custom_call @kalmanjax_")))


def assert_same(actual, expected):
    assert jax.tree.structure(actual) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if jnp.issubdtype(a.dtype, jax.dtypes.prng_key):
            a, b = jax.random.key_data(a), jax.random.key_data(b)
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-13)


def compare(function, *arguments):
    """Checks `function(single_kernel, ...)`, and returns how many kernels it has."""
    lowered = jax.jit(partial(function, single_kernel)).lower(*arguments)
    assert_same(lowered.compile()(*arguments), jax.jit(partial(function, plain))(*arguments))
    return kernels(lowered)


@pytest.fixture(autouse=True)
def _marked_only(monkeypatch):
    """Machine code has tests of its own, and would take most of these programs."""
    monkeypatch.setattr(native, "compiled", lambda *_: None)
    with fast_path(True):
        yield


@pytest.fixture
def no_trial(monkeypatch):
    monkeypatch.setattr(lowering, "_compiles", lambda *_: pytest.fail("compiled twice"))


def summed(function):
    return lambda x: function(x).sum()


def over_two_axes(f):
    inner = jax.vmap(f, in_axes=(1, None))
    return lambda x: jax.vmap(inner, in_axes=(None, 0))(x.T, jnp.stack([SERIES, -SERIES]))


def in_while_loop(f):
    return lambda x: lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, x * f(s[1])), (0, x))


TRANSFORMS = {
    "jit": (lambda f: f, RATES),
    "vmap": (jax.vmap, BATCH),
    "empty vmap": (jax.vmap, BATCH[:0]),
    "nested vmap": (over_two_axes, BATCH),
    "jvp": (lambda f: lambda x: jax.jvp(f, (x,), (x + 1,)), RATES),
    "vmap of grad": (lambda f: jax.vmap(jax.value_and_grad(f)), BATCH),
    "grad of nested vmap": (lambda f: jax.grad(summed(over_two_axes(f))), BATCH),
    "grad of checkpoint": (lambda f: jax.grad(jax.checkpoint(f)), RATES),
    "hessian": (jax.hessian, RATES),
    "grad of lax.map": (lambda f: jax.grad(summed(partial(lax.map, f))), BATCH),
    "grad of cond": (lambda f: jax.grad(lambda x: lax.cond(x[0] > 0, f, jnp.sum, x)), RATES),
    "while_loop": (in_while_loop, RATES),
}
COSTLY_TRANSFORMS = {
    "grad of grad": (lambda f: jax.grad(summed(jax.grad(f))), RATES),
    "grad of jacfwd": (lambda f: jax.grad(summed(jax.jacfwd(f))), RATES),
    "jacfwd of jacfwd": (lambda f: jax.jacfwd(jax.jacfwd(f)), RATES),
    "hessian of vmap": (lambda f: jax.hessian(summed(jax.vmap(f))), BATCH),
    "linearize": (lambda f: lambda x: jax.linearize(f, x)[1](x), RATES),
    "vmap of while_loop": (lambda f: jax.vmap(in_while_loop(f)), BATCH),
}


@pytest.mark.usefixtures("no_trial")
@pytest.mark.parametrize(
    "name", [*TRANSFORMS, *(pytest.param(n, marks=pytest.mark.slow) for n in COSTLY_TRANSFORMS)]
)
def test_transformations_keep_the_numbers_and_the_kernel(name):
    transform, argument = (TRANSFORMS | COSTLY_TRANSFORMS)[name]
    assert compare(lambda run, x: transform(jax.jit(partial(loop, run)))(x), argument) >= 1


def test_reverse_mode_is_one_forward_and_one_backward_pass():
    lowered = jax.jit(jax.value_and_grad(partial(loop, single_kernel))).lower(RATES)
    assert kernels(lowered) == lowered.as_text().count("stablehlo.while") == 2


@pytest.mark.usefixtures("no_trial")
def test_a_kernel_absorbs_those_inside_it():
    def fit(run, x):
        return run(lambda: jax.vmap(jax.value_and_grad(jax.jit(partial(loop, run))))(x))

    assert compare(fit, BATCH) == 1


def test_inner_kernels_outlive_an_outer_one_that_falls_back():
    assert compare(lambda run, x: run(lambda: REFUSED["top_k"](x * loop(run, x))), RATES) == 1


def test_every_kind_of_operand_and_output():
    def awkward(run, x, key, flag, empty):
        constant, twin, other_twin = jnp.arange(3.0), x * 2, x * 2

        def function():
            return {
                "passed through": (x, key, empty),
                "merged by XLA": twin * other_twin,
                "constant": (1.5, jnp.zeros(2), constant + 1, None),
                "optimised away": (flag & False, lax.cond(True, lambda: 1.0, lambda: x[0])),
                "repeated": [jnp.sin(x)] * 2,
                "empty": (x[:0], empty * 2, empty.sum()),
                "random": (jax.random.split(key), jax.random.normal(key, (2,))),
                "integer": jnp.argmax(x),
            }

        return run(function)

    arguments = (jax.random.key(0), True, np.zeros((0, 2)))
    assert compare(awkward, RATES, *arguments) == 1

    def derivatives(run, x, *rest):
        return jax.vmap(jax.grad(lambda x: awkward(run, x, *rest)["repeated"][1].sum()))(x)

    assert compare(derivatives, BATCH, *arguments) >= 1
    assert compare(lambda run: run(lambda: (jnp.arange(3) * 2, None))) == 0


def test_outputs_that_ignore_the_tangent_have_no_derivative():
    def function(run, x, y):
        moved, still = run(lambda: (x * 2, y * 0))
        return moved + jnp.sqrt(still)  # A tangent of 0.0, times this slope, would be NaN.

    def both_modes(run, x, y):
        f = partial(function, run, y=y)
        return jax.jvp(f, (x,), (x,))[1], jax.linearize(f, x)[1](x)

    compare(both_modes, 1.0, 1.0)


def test_dead_outputs_are_not_computed():
    lowered = jax.jit(lambda x: single_kernel(lambda: (x + 1, jnp.sort(x)))[0]).lower(RATES)
    assert kernels(lowered) == 1
    assert "sort" not in lowered.as_text()


def stacked_product(x):
    cube = jnp.sin(x[:, None, None] * np.arange(21.0).reshape(3, 7))
    return jnp.einsum("aib,cid->abcd", cube, cube + 1)[:, 1, 2, 3]


SUBSTITUTED = {
    "wide product": lambda x: (np.cos(np.arange(81.0)).reshape(9, 9) @ jnp.tile(x, (9, 3)))[1, :3],
    "stacked product": stacked_product,
    "solve": lambda x: jnp.linalg.solve(jnp.eye(3)[::-1] + jnp.outer(x, x) / 9, x),
    "interpolation": lambda x: jnp.interp(x, np.linspace(-2, 2, 7), np.cos(np.arange(7))),
    "gather": lambda x: jnp.sin(x[np.array([2, 0, 2])]),
    "scatter": lambda x: jnp.outer(x, x).at[:, np.array([2, 0])].set(x[:2])[1],
}


@pytest.mark.usefixtures("no_trial")
@pytest.mark.parametrize("name", SUBSTITUTED)
def test_products_and_indexing_stay_in_the_kernel(name):
    def gradient(run, x):
        return jax.value_and_grad(partial(loop, run, body=SUBSTITUTED[name]))(x)

    assert compare(gradient, RATES / 10) == 2


@pytest.mark.usefixtures("no_trial")
def test_a_long_series_may_be_reduced_in_the_kernel():
    def reductions(run, series):
        def function():
            path = lax.scan(lambda x, y: (x / 2 + y, x), jnp.zeros(3), series)[1]
            return path.sum(), path.sum(1), path.max(0), path.T @ path, (path > 0).any()

        return run(function)

    assert compare(reductions, np.random.default_rng(0).uniform(size=(20_001, 3))) == 1


@pytest.mark.usefixtures("no_trial")
def test_small_factorisations_agree_with_lapack():
    def factorise(a):
        gram = a[0] @ a[0].T
        options = ("left_side", "lower", "transpose_a", "unit_diagonal")
        solves = [
            lax.linalg.triangular_solve(a[0], a[1], **dict(zip(options, flags, strict=True)))
            for flags in itertools.product([False, True], repeat=4)
        ]
        singular, indefinite = a[0].at[:, 1].set(0), gram.at[2, 2].set(-1)
        return (
            solves,
            jnp.argsort(jnp.round(a[0].ravel()).astype(int)),
            [lax.linalg.lu(each) for each in (a, a[0, :2], a[0, :, :2], singular)],
            jnp.linalg.cholesky(jnp.stack([gram, indefinite])),
            jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(a[0]), a[1, :, :2]),
        )

    matrices = np.random.default_rng(0).normal(size=(2, 4, 4))
    assert compare(lambda run, a: run(lambda: factorise(a)), matrices) == 1


@pytest.mark.usefixtures("no_trial")
def test_special_functions_and_distributions():
    def draw(x, key):
        special = jax.scipy.special
        return (
            special.gammainc(x, x) + special.gammaincc(x, 2.0) + special.betainc(x, x, x),
            special.polygamma(1, x) + special.log_ndtr(x) + jnp.diag(jnp.outer(x, x)),
            jax.random.gamma(key, x),
            jax.random.poisson(key, x),
        )

    assert compare(lambda run, *a: run(lambda: draw(*a)), RATES, jax.random.key(0)) == 1


def test_a_batch_that_is_applied_late_is_judged_at_its_true_size():
    def sums(x):
        return differentiable_loops(lambda: jnp.sin(x * jnp.arange(2000.0)).mean(), max_steps=1)

    assert compare(partial(loop, body=jax.vmap(sums)), RATES) == 1


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, g: (jnp.clip(g, -0.1, 0.1),))


def on_the_host(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def with_an_effect(x):
    jax.debug.callback(lambda _: None, x)
    return x


REFUSED = {
    "LAPACK": lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + jnp.outer(x, x)),
    "top_k": lambda x: lax.top_k(x, len(x))[0],
    "callback": on_the_host,
    "effect": with_an_effect,
    "large array": lambda x: jnp.sin(x[:, None] * jnp.arange(20_000)).mean(1),
}


@pytest.mark.usefixtures("no_trial")
@pytest.mark.parametrize("name", REFUSED)
def test_what_does_not_suit_a_kernel_runs_the_ordinary_way(name):
    assert compare(partial(loop, body=REFUSED[name]), RATES) == 0


@pytest.mark.parametrize(("runs", "expected"), [(2, 1), (5000, 0)])
def test_a_large_batch_of_random_runs_stays_vectorised(runs, expected):
    def noisy(x):
        return x + jax.random.normal(jax.random.key(0), x.shape)

    batched = jax.jit(jax.vmap(partial(loop, single_kernel, body=noisy)))
    assert kernels(batched.lower(np.ones((runs, 3)))) == expected


def test_a_custom_reverse_rule_is_followed():
    compare(lambda run, x: jax.grad(partial(loop, run, body=clipped_gradient))(x), RATES)


# Newer versions of XLA can call the host from a kernel.
CALLBACK_KERNELS = int(jax.__version_info__ >= (0, 12))


@pytest.mark.parametrize(("lowers_to", "expected"), [(jnp.sin, 1), (on_the_host, CALLBACK_KERNELS)])
def test_an_unknown_primitive_is_compiled_on_trial(lowers_to, expected):
    unknown = jax.extend.core.Primitive("unknown")
    unknown.def_abstract_eval(lambda x: x)
    mlir = jax.interpreters.mlir
    mlir.register_lowering(unknown, mlir.lower_fun(lowers_to, False), cacheable=False)
    assert compare(partial(loop, body=unknown.bind), RATES) == expected


@pytest.mark.slow
@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno3()], ids=["Tsit5", "Kvaerno3"])
@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()])
def test_adaptive_integration(solver, adjoint):
    def flow(x):
        term = diffrax.ODETerm(lambda t, x, _: -x * x[::-1])
        control = diffrax.PIDController(1e-6, 1e-6)
        options = {"stepsize_controller": control, "adjoint": adjoint, "throw": False}
        return diffrax.diffeqsolve(term, solver, 0.0, 0.1, 0.05, x, **options).ys[0]

    derivative = jax.jacfwd if isinstance(adjoint, diffrax.ForwardMode) else jax.grad
    count = compare(lambda run, x: derivative(partial(loop, run, body=flow))(x), RATES)
    # The others bring a custom reverse rule, or lineax's error callback.
    assert count > 0 or derivative is jax.grad or isinstance(solver, diffrax.Kvaerno3)


def test_other_back_ends_get_a_vectorised_batch_and_no_mark():
    batched = jax.jit(jax.vmap(jax.grad(partial(loop, single_kernel))))
    for text in (
        jax.export.export(batched, platforms=["cuda"])(BATCH).mlir_module(),
        batched.trace(BATCH).lower(lowering_platforms=("cuda",)).as_text(),
    ):
        assert "xla_cpu_small_call" not in text
        assert text.count("stablehlo.while") == 2
    assert batched.lower(BATCH).as_text().count("stablehlo.while") == 4


def test_export_with_a_symbolic_length():
    series = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 3"), SERIES.dtype)
    exported = jax.export.export(jax.jit(partial(loop, single_kernel)))(RATES, series)
    assert_same(exported.call(RATES, SERIES), loop(plain, RATES))


def test_without_jit():
    expected = jax.jit(jax.grad(partial(loop, plain)))(RATES)
    with jax.disable_jit():
        assert_same(jax.grad(partial(loop, single_kernel))(RATES), expected)
        assert single_kernel(lambda: 1 if jnp.ones(()) > 0 else 2) == 1


def test_the_switch_reaches_through_cached_code():
    inner = jax.jit(partial(loop, single_kernel))
    outer = jax.jit(lambda x: (inner(x), fast_path_enabled()))
    for enabled in (True, False, True):
        with fast_path(enabled):
            assert outer(RATES)[1] == enabled
            assert kernels(outer.lower(RATES)) == enabled
    with pytest.raises(TypeError, match="enabled must be True or False"), fast_path("no"):
        pass


@pytest.mark.thorough
def test_several_devices_and_the_environment_switch():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "KALMANJAX_FAST_PATH": "0"}
    subprocess.run([sys.executable, __file__], env=environment, check=True)


def check_on_two_devices():
    mesh = jax.sharding.Mesh(jax.devices(), ("runs",))
    split, whole = jax.P("runs"), jax.P()

    def body(x):
        return SUBSTITUTED["solve"](SUBSTITUTED["gather"](x))

    def sharded(run, batch, series, *, check_vma):
        each = jax.vmap(jax.value_and_grad(partial(loop, run, body=body)), in_axes=(0, None))
        specs = {"in_specs": (split, whole), "out_specs": split}
        return jax.shard_map(each, mesh=mesh, check_vma=check_vma, **specs)(batch, series)

    for check_vma in (True, False):
        assert compare(partial(sharded, check_vma=check_vma), BATCH, SERIES) == 2

    def shared_rates(run, rates):
        def one(rates, x):
            return run(lambda: jnp.sin(x * rates).sum())

        each = jax.vmap(one, in_axes=(None, 0))
        return jax.shard_map(each, mesh=mesh, in_specs=(whole, split), out_specs=split)(
            rates, BATCH
        )

    assert compare(lambda run, x: jax.grad(summed(partial(shared_rates, run)))(x), RATES) >= 1
    explicit = jax.make_mesh((2,), ("runs",), axis_types=(jax.sharding.AxisType.Explicit,))
    for each in (mesh, explicit):
        batch = jax.device_put(BATCH, jax.NamedSharding(each, split))
        with jax.set_mesh(each):
            assert compare(lambda run, x: jax.vmap(partial(loop, run))(x), batch) == 0


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    assert not fast_path_enabled()
    with fast_path(True):
        check_on_two_devices()
