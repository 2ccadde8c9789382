"""Make `while` loops differentiable in every mode and to every order.

JAX differentiates a `while` loop in forward mode only. The result of an ODE solve is small, so
its whole Jacobian can be had in forward mode, and reverse mode is then a product with it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal, Primitive, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from ..linalg import matmul
from .fast.programs import Sizes, batched, bind_batch, run_vectorised, side_by_side
from .tracing import evaluate, lift

# With more inputs than this, such as a network's weights, replaying the loop is cheaper.
_MAX_JACOBIAN_COLUMNS = 96


def differentiable_loops(function: Callable[[], PyTree], max_steps: int) -> PyTree:
    """Return `function()`, whose `lax.while_loop`s each end within `max_steps` steps."""
    lifted, operands, structure = lift(function)
    program, mapped = jax.make_jaxpr(partial(evaluate, lifted))(*operands), ((),) * len(operands)
    results = _loops_p.bind(*operands, program=program, sizes=(), mapped=mapped, steps=max_steps)
    return jax.tree.unflatten(structure, results)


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
            alone = program.replace(
                constvars=[],
                invars=list({v: None for v in equation.invars if not isinstance(v, Literal)}),
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=program.debug_info.with_unknown_names(),
            )
            results = jax.core.eval_jaxpr(alone, [], *read(alone.invars))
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


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[list, list]:
    jaxpr, sizes, mapped = params["program"], params["sizes"], params["mapped"]
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    floats = [i for i, out in enumerate(jaxpr.out_avals) if jnp.issubdtype(out.dtype, jnp.floating)]

    def at(function: Callable, fixed: Sequence[Array], moved: Sequence[Array]) -> tuple:
        changed = dict(zip(moving, moved, strict=True))
        results = function(*[changed.get(i, operand) for i, operand in enumerate(fixed)])
        return [results[i] for i in floats], results

    def along(direction: Array, *fixed: Array) -> list[Array]:
        moved = [fixed[i] for i in moving]
        function = partial(at, jaxpr_as_fun(jaxpr), fixed)
        return jax.jvp(function, [moved], [ravel_pytree(moved)[1](direction)], has_aux=True)[1]

    def contract(jacobians: list[Array], *directions: Array) -> list[Array]:
        flat = jnp.concatenate([jnp.ravel(direction) for direction in directions])
        return [matmul(flat, j.reshape(len(flat), -1)).reshape(j.shape[1:]) for j in jacobians]

    directions, columns = [tangents[i] for i in moving], sum(jaxpr.in_avals[i].size for i in moving)
    if 0 < columns <= _MAX_JACOBIAN_COLUMNS:
        results = _loops_p.bind(*operands, **params)
        # The directions are one more batch, which a back end may run side by side or in turn.
        basis = jnp.eye(columns, dtype=jnp.result_type(*(operands[i] for i in moving)))
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
        jacobians = _loops_p.bind(
            basis,
            *operands,
            program=jax.make_jaxpr(along)(basis[0], *shapes),
            sizes=(*sizes, columns),
            mapped=((*[False] * len(sizes), True), *[(*own, False) for own in mapped]),
            steps=params["steps"],
        )
        flags = ((True,) * len(sizes), *[mapped[i] for i in moving])
        changes = batched(contract, sizes, flags, side_by_side)(jacobians, *directions)
    else:
        replay = batched(partial(_replayable, jaxpr, params["steps"]), sizes, mapped, side_by_side)
        moved = [operands[i] for i in moving]
        replayed = jax.jvp(lambda *x: at(replay, operands, x), moved, directions, has_aux=True)
        _, changes, results = replayed
    by_output = dict(zip(floats, changes, strict=True))
    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [by_output.get(i, zero) for i, zero in enumerate(zeros)]


_loops_p = Primitive("forward_jacobian")
_loops_p.multiple_results = True
_loops_p.def_impl(run_vectorised)
_loops_p.def_effectful_abstract_eval(_abstract)
mlir.register_lowering(_loops_p, mlir.lower_fun(run_vectorised, multiple_results=True))
ad.primitive_jvps[_loops_p] = _jvp
# The batch stays outside the program, or a Jacobian would pair every run with every other.
batching.primitive_batchers[_loops_p] = partial(bind_batch, _loops_p)
