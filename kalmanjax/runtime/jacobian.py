"""Make `while` loops differentiable in every mode and to every order.

JAX differentiates a `while` loop in forward mode only. The result of an ODE solve is small, so
its whole Jacobian can be had in forward mode, and reverse mode is then a product with it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..linalg import matmul
from .fast.programs import (
    Sizes,
    batched,
    bind_batch,
    lowered,
    merge,
    run_vectorised,
    side_by_side,
    sum_over_sharing_runs,
)
from .tracing import evaluate, evaluate_equation, lift

# With more inputs than this, such as a network's weights, replaying the loop is cheaper.
_MAX_JACOBIAN_COLUMNS = 96

# Within this, loops stay plain. It is part of the key of every `jit` cache.
forward_mode_only = jax.make_user_context(False)


def differentiable_loops(function: Callable[[], PyTree], max_steps: int) -> PyTree:
    """Return `function()`, whose `lax.while_loop`s each end within `max_steps` steps."""
    if forward_mode_only.value:
        return function()
    lifted, operands, structure = lift(function)
    program = lowered(jax.make_jaxpr(partial(evaluate, lifted))(*operands))
    mapped = ((),) * len(operands)
    settings = {"sizes": (), "mapped": mapped, "steps": max_steps, "is_derivative": False}
    return jax.tree.unflatten(structure, _loops_p.bind(*operands, program=program, **settings))


def is_solution(primitive: Primitive, *_: Any, **params: Any) -> bool:
    """A policy for `jax.checkpoint`: the results of such loops are small, and dear to repeat."""
    return primitive is _loops_p and not params["is_derivative"]


def _abstract(*_: Any, program: ClosedJaxpr, sizes: Sizes, **__: Any) -> tuple:
    return [out.update(shape=sizes + out.shape) for out in program.out_avals], program.effects


def _replayable(jaxpr: ClosedJaxpr, max_steps: int, *operands: Array) -> list[Array]:
    """Evaluate `jaxpr` with each `while` loop replaced by nested, checkpointed scans."""
    program = jaxpr.jaxpr
    values = dict(zip(program.constvars + program.invars, [*jaxpr.consts, *operands], strict=True))

    def read(atoms: Sequence) -> list:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in program.eqns:
        inputs = read(equation.invars)
        if equation.primitive is lax.while_p:
            results = _replayable_while(inputs, max_steps, **equation.params)
        else:
            results = evaluate_equation(program, equation, inputs)
        values.update(zip(equation.outvars, results, strict=True))
    return read(program.outvars)


def _replayable_while(inputs: list[Array], max_steps: int, **loop: Any) -> list[Array]:
    tests, first = loop["cond_nconsts"], loop["cond_nconsts"] + loop["body_nconsts"]
    return eqxi.while_loop(
        lambda carry: jaxpr_as_fun(loop["cond_jaxpr"])(*inputs[:tests], *carry)[0],
        lambda carry: _replayable(loop["body_jaxpr"], max_steps, *inputs[tests:first], *carry),
        inputs[first:],
        max_steps=max_steps,
        kind="bounded",
    )


def _shapes(program: ClosedJaxpr) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.in_avals]


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    jaxpr, sizes, mapped = params["program"], params["sizes"], params["mapped"]
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    floats = [i for i, out in enumerate(jaxpr.out_avals) if jnp.issubdtype(out.dtype, jnp.floating)]

    def at(function: Callable, fixed: Sequence[Array], moved: Sequence[Array]) -> tuple:
        changed = dict(zip(moving, moved, strict=True))
        results = function(*[changed.get(i, operand) for i, operand in enumerate(fixed)])
        return [results[i] for i in floats], results

    def along(*values: Array) -> list[Array]:
        fixed, directions = values[: len(operands)], values[len(operands) :]
        function, moved = partial(at, jaxpr_as_fun(jaxpr), fixed), [fixed[i] for i in moving]
        return jax.jvp(function, [moved], [list(directions)], has_aux=True)[1]

    directions, columns = [tangents[i] for i in moving], sum(jaxpr.in_avals[i].size for i in moving)
    if 0 < columns <= _MAX_JACOBIAN_COLUMNS:
        # The values are kept apart, so that partial evaluation needs no rule.
        results, shapes = _loops_p.bind(*operands, **params), _shapes(jaxpr)
        program = jax.make_jaxpr(along)(*shapes, *[shapes[i] for i in moving])
        own = {"program": program, "mapped": (*mapped, *[mapped[i] for i in moving])}
        changes = _loops_p.bind(*operands, *directions, **params | own | {"is_derivative": True})
    else:
        replay = batched(partial(_replayable, jaxpr, params["steps"]), sizes, mapped, side_by_side)
        moved = [operands[i] for i in moving]
        replayed = jax.jvp(lambda *x: at(replay, operands, x), moved, directions, has_aux=True)
        _, changes, results = replayed
    by_output = dict(zip(floats, changes, strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [by_output.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *values: Any, **params: Any) -> list[Array | None]:
    """Of a program from `_jvp`, which is linear in its directions."""
    sizes, mapped, shapes = params["sizes"], params["mapped"], _shapes(params["program"])
    unknown = [ad.is_undefined_primal(value) for value in values]
    known, active = [not x for x in unknown], [type(x) is not ad.Zero for x in cotangents]
    zeros = [jnp.zeros(x.shape, x.dtype) for x in compress(shapes, unknown)]
    flat, unravel = ravel_pytree(zeros)

    def column(direction: Array, *given: Array) -> list[Array]:
        operands = merge(unknown, unravel(direction), merge(known, given, values))
        return list(compress(jaxpr_as_fun(params["program"])(*operands), active))

    def contract(jacobians: list[Array], seeds: list[Array]) -> list[Array]:
        pairs = zip(jacobians, seeds, strict=True)
        return unravel(sum((matmul(j.reshape(len(j), -1), x.ravel()) for j, x in pairs), flat))

    # The columns are one more batch, which a back end may run side by side or in turn.
    basis, every = jnp.eye(len(flat), dtype=flat.dtype), (True,) * len(sizes)
    own = {
        "program": jax.make_jaxpr(column)(flat, *compress(shapes, known)),
        "sizes": (*sizes, len(flat)),
        "mapped": ((*[False] * len(sizes), True), *[(*x, False) for x in compress(mapped, known)]),
    }
    jacobians = _loops_p.bind(basis, *compress(values, known), **params | own)
    seeds = list(compress(cotangents, active))
    results = batched(contract, sizes, (every, every), side_by_side)(jacobians, seeds)
    results = map(sum_over_sharing_runs, results, compress(mapped, unknown))
    return merge(unknown, results, [None] * len(values))


_loops_p = Primitive("forward_jacobian")
_loops_p.multiple_results = True
_loops_p.def_impl(run_vectorised)
_loops_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_loops_p, mlir.lower_fun(run_vectorised, multiple_results=True))
ad.primitive_jvps[_loops_p] = _jvp
ad.primitive_transposes[_loops_p] = _transpose
# The batch stays outside the program, or a Jacobian would pair every run with every other.
batching.primitive_batchers[_loops_p] = partial(bind_batch, _loops_p)
