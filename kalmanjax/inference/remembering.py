"""Know a model in another process by what its functions compute, to find its compiled code."""

import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from ..model import Data, Model, resolve
from ..model.leaves import Static, with_fields
from ..runtime.fast.programs import equations
from ..runtime.fingerprint import fingerprint
from ..runtime.stored import ready


def remembered(jitted: Any, *arguments: Any) -> Callable[[], Any]:
    """The call `jitted(*arguments)`, among which may be a model with its data, at any depth."""
    return ready(jitted, _described, *arguments)


def _described(*arguments: Any) -> dict[int, str]:
    """The jaxpr of each of the model's functions, with the values that it closes over."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Model | Data))
    if not any(isinstance(x, Model) for x in parts):
        return {}
    model = next(x for x in parts if isinstance(x, Model))
    data = next(x for x in parts if isinstance(x, Data))
    texts: dict[int, str] = {}

    def watched(function: Callable, *given: Any) -> Any:
        program = eqx.filter_make_jaxpr(function)(*given)[0]
        if any(_hides_code(equation) for equation, _ in equations(program)):
            raise NotImplementedError("a jaxpr does not tell all that this function does")
        texts[id(function)] = fingerprint([texts.get(id(function)), program])
        return function(*given)

    def watch(leaf: Any) -> Any:
        is_function = isinstance(leaf, Static) and callable(leaf.value)
        return Static(functools.partial(watched, leaf.value)) if is_function else leaf

    own = jax.tree.map(
        watch, with_fields(model, _params={}), is_leaf=lambda x: isinstance(x, Static)
    )
    own, inputs = with_fields(own, _params=model._params), data.u.shape[-1]

    def use(model: Model, data: Data) -> Any:
        data = data if data.y.ndim == 2 else jax.tree.map(lambda each: each[0], data)
        return resolve(model, inputs, None, data.params, censored=data.censored is not None).prior()

    jax.eval_shape(use, own, data)
    return texts


def _hides_code(equation: Any) -> bool:
    """Whether it holds Python code, other than JAX's own rules for derivatives."""
    if equation.primitive.name == "custom_jvp_call":
        source = equation.params["call_jaxpr"].jaxpr.debug_info.func_filename or ""
        return not source.startswith(os.path.dirname(jax.__file__) + os.sep)
    return equation.primitive.name.startswith("custom_v")
