"""The primitive that carries a program through JAX's transformations, down to its lowering.

A transformation derives a new program and binds the primitive again. `vmap` is only recorded,
because the back end decides whether a batch runs side by side or one run after another.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import Zero

from ..versions import internal
from . import programs
from .lowering import lower_for_cpu, lower_for_gpu, lower_ordinarily
from .programs import Mapped, Program, Sizes, evaluate, merge, prune, run_vectorised, trace

kernel_p = Primitive("single_kernel")
kernel_p.multiple_results = True


class Operand(NamedTuple):
    """A value, and which of the enclosing `vmap`s map it."""

    value: Any
    mapped: tuple[bool, ...]


def call(
    program: Program,
    operands: Sequence[Operand],
    sizes: Sizes = (),
    *,
    wanted: Sequence[bool] | None = None,
    linear: bool = False,
) -> list[Any]:
    """Binds the primitive for the wanted outputs of `program`, by default all.

    `linear` promises a program that computes nothing but a linear map of its tangents.
    """
    program, used = prune(program, [True] * len(program.out_avals) if wanted is None else wanted)
    operands = list(compress(operands, used))
    run = run_vectorised if program.effects or not program.out_avals else kernel_p.bind
    return run(
        *(operand.value for operand in operands),
        program=program,
        sizes=sizes,
        mapped=tuple(operand.mapped for operand in operands),
        linear=linear,
        nested=False,
    )


def shared(values: Iterable[Any], sizes: Sizes = ()) -> list[Operand]:
    return [Operand(value, (False,) * len(sizes)) for value in values]


def _per_run(values: Iterable[Any], sizes: Sizes) -> list[Operand]:
    return [Operand(value, (True,) * len(sizes)) for value in values]


def _output_types(*_: Any, program: Program, sizes: Sizes, **__: Any) -> list[Any]:
    types = list(program.out_avals)
    for size in reversed(sizes):
        types = [unmapped_aval(size, 0, each) for each in types]
    return types


def _batch(axis: Any, values: Sequence[Any], dims: Sequence[int | None], **params: Any) -> Any:
    if all(dim is None for dim in dims):
        outputs = kernel_p.bind(*values, **params)
        return outputs, [None] * len(outputs)
    if axis.spmd_name or axis.explicit_mesh_axis:
        # The batch is spread over devices.
        run = partial(run_vectorised, **params)
        outputs = jax.vmap(run, in_axes=tuple(dims), spmd_axis_name=axis.spmd_name)(*values)
        return outputs, [0] * len(outputs)
    return programs.bind_batch(kernel_p, values, dims, **params)


def _expand(*values: Any, program: Program, sizes: Sizes, mapped: Mapped, **_: Any) -> list[Any]:
    if any(each.is_high for each in (*program.in_avals, *program.out_avals)):
        return run_vectorised(*values, program=program, sizes=sizes, mapped=mapped)
    program, captured = programs.opened(programs.lowered(program))
    return call(program, [*shared(captured, sizes), *map(Operand, values, mapped)], sizes)


def _drop_dead_outputs(wanted: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    equation = rest[-1]  # Newer versions of JAX pass another argument before it.
    if not any(wanted):
        return [False] * len(equation.invars), None
    program, used = prune(equation.params["program"], wanted)
    mapped = tuple(compress(equation.params["mapped"], used))
    return used, equation.replace(
        invars=list(compress(equation.invars, used)),
        outvars=list(compress(equation.outvars, wanted)),
        params=equation.params | {"program": program, "mapped": mapped},
    )


def _is_active(tangent: Any) -> bool:
    return type(tangent) is not Zero and tangent.dtype != jax.dtypes.float0


def _zero_tangents(values: Iterable[Any]) -> list[Any]:
    return [Zero(jax.typeof(value).to_tangent_aval()) for value in values]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """Keeps the primal apart, so that partial evaluation needs no rule."""
    outputs = kernel_p.bind(*primals, **params)
    active = [_is_active(tangent) for tangent in tangents]
    program, mapped = params["program"], params["mapped"]
    both, moving = internal("interpreters.ad").jvp_jaxpr(program, active, False)
    program, captured = programs.opened(both)
    operands = [
        *shared(captured, params["sizes"]),
        *map(Operand, primals, mapped),
        *compress(map(Operand, tangents, mapped), active),
    ]
    wanted = [False] * len(outputs) + [True] * sum(moving)
    changes = call(program, operands, params["sizes"], wanted=wanted)
    return outputs, merge(moving, changes, _zero_tangents(outputs))


def _split(program: Program, active: Sequence[bool]) -> tuple[Any, Any]:
    """Traces a forward pass that also returns residuals, and the linear map that reads them."""
    structures = []

    def forward(*operands: Any) -> list[Any]:
        def of_active(*values: Any) -> list[Any]:
            return evaluate(program, *merge(active, values, operands))

        outputs, linear_map = jax.linearize(of_active, *compress(operands, active))
        residuals, structure = jax.tree.flatten(linear_map)
        structures.append(structure)
        return [*outputs, *residuals]

    def linear(residuals: list[Any], tangents: list[Any]) -> list[Any]:
        return jax.tree.unflatten(structures[0], residuals)(*tangents)

    first = trace(forward, program.in_avals)
    residual_types = first[0].out_avals[len(program.out_avals) :]
    tangent_types = [each.to_tangent_aval() for each in compress(program.in_avals, active)]
    return first, trace(linear, [residual_types, tangent_types])


def _linearize(
    _is_vjp: bool,
    nonzero: Sequence[bool],
    *primals: Any,
    program: Program,
    sizes: Sizes,
    mapped: Mapped,
    **_: Any,
) -> Any:
    """Lets reverse mode run one forward pass. Through `_jvp` it would run two."""
    pairs = zip(nonzero, program.in_avals, strict=True)
    active = [flag and jnp.issubdtype(each.dtype, jnp.inexact) for flag, each in pairs]
    (forward, captured), (linear, constants) = _split(program, active)
    count = len(program.out_avals)

    # A residual that is an operand is neither copied nor repeated for every run.
    operands = [*shared(captured, sizes), *map(Operand, primals, mapped)]
    sources = [None] * count + programs.passed_through(forward)[count:]
    computed = [source is None for source in sources]
    results = _per_run(call(forward, operands, sizes, wanted=computed), sizes)
    results = merge(computed, results, (None if i is None else operands[i] for i in sources))
    outputs = [result.value for result in results[:count]]
    residuals = [*shared(constants, sizes), *results[count:]]

    moving = programs.reached_by(linear, [False] * len(residuals) + [True] * sum(active))
    residuals_mapped = [residual.mapped for residual in residuals]
    zeros = _zero_tangents(outputs)

    def apply(values: Sequence[Any], *rest: Any) -> list[Any]:
        tangents = map(ad.instantiate_zeros, rest[-len(mapped) :])
        operands = [
            *map(Operand, values, residuals_mapped),
            *compress(map(Operand, tangents, mapped), active),
        ]
        return merge(moving, call(linear, operands, sizes, wanted=moving, linear=True), zeros)

    # Newer versions of JAX expect "structured residuals" too, and hand them back to `apply`.
    structured = () if jax.__version_info__ < (0, 11, 1) else (None,)
    return outputs, moving, [residual.value for residual in residuals], *structured, apply


def _transpose(
    cotangents: Sequence[Any],
    *values: Any,
    program: Program,
    sizes: Sizes,
    mapped: Mapped,
    linear: bool,
    **_: Any,
) -> list[Any]:
    unknown = [ad.is_undefined_primal(value) for value in values]
    known = [not flag for flag in unknown]
    active = [_is_active(cotangent) for cotangent in cotangents]
    undefined = [ad.UndefinedPrimal(each) for each in compress(program.in_avals, unknown)]
    nonzero: list[bool] = []

    def backward(given: list[Any], seeds: list[Any]) -> list[Any]:
        seeds = merge(active, seeds, (Zero(a.to_ct_aval()) for a in program.out_avals))
        if linear:
            linear_map, inputs = program, merge(known, given, merge(unknown, undefined, values))
        else:
            split = internal("interpreters.partial_eval").partial_eval_jaxpr_nounits
            forward, linear_map, *_ = split(program, unknown, instantiate=True)
            inputs = [*evaluate(forward, *given), *undefined]
        backward_pass = internal("interpreters.ad").backward_pass
        results = backward_pass(linear_map.jaxpr, False, linear_map.consts, inputs, seeds)
        results = list(compress(results, map(ad.is_undefined_primal, inputs)))
        nonzero.extend(type(result) is not Zero for result in results)
        return list(compress(results, nonzero))

    seed_types = [each.to_ct_aval() for each in compress(program.out_avals, active)]
    transposed, captured = trace(backward, [list(compress(program.in_avals, known)), seed_types])
    operands = [
        *shared(captured, sizes),
        *compress(map(Operand, values, mapped), known),
        *_per_run(compress(cotangents, active), sizes),
    ]
    results = merge(nonzero, call(transposed, operands, sizes), [None] * len(nonzero))
    results = merge(unknown, results, [None] * len(values))
    return list(map(programs.sum_over_sharing_runs, results, mapped))


def register_rules() -> None:
    """Teaches JAX the primitive. This relies on internals, so only tested versions call it."""
    kernel_p.def_impl(run_vectorised)
    kernel_p.def_abstract_eval(_output_types)
    kernel_p.to_lojax = _expand  # pyright: ignore[reportAttributeAccessIssue]
    batching.fancy_primitive_batchers[kernel_p] = _batch
    internal("interpreters.partial_eval").dce_rules[kernel_p] = _drop_dead_outputs
    ad.primitive_jvps[kernel_p] = _jvp
    internal("interpreters.ad").primitive_linearizations[kernel_p] = _linearize
    ad.primitive_transposes[kernel_p] = _transpose
    mlir.register_lowering(kernel_p, lower_ordinarily)
    mlir.register_lowering(kernel_p, lower_for_cpu, platform="cpu")
    mlir.register_lowering(kernel_p, lower_for_gpu, platform="cuda")
