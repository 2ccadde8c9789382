"""Find out by tracing which of its arguments a model uses."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from ...runtime import depends_on
from ..definition.model import Model
from ..functions import Params
from ..leaves import Static, with_fields
from .resolve import resolve

_Answer = TypeVar("_Answer")


def _once_for_a_form(
    question: Callable[[Model, int, Params], _Answer],
) -> Callable[[Model, int, Params], _Answer | None]:
    """Asked of a model, its number of inputs and a series' held params. None if they do not fit."""

    @functools.lru_cache(maxsize=64)
    def answer(structure: Any, shapes: tuple, inputs: int) -> _Answer | None:
        answers: list[Any] = [None]

        def ask(model: Model, params: Params) -> None:
            answers.append(question(model, inputs, params))

        with contextlib.suppress(TypeError, ValueError):  # `resolve` explains these.
            jax.eval_shape(ask, *structure.unflatten(shapes))
        return answers[-1]

    def asked(model: Model, inputs: int, params: Params) -> _Answer | None:
        leaves, structure = jax.tree.flatten((model, params))
        return answer(structure, tuple(map(jax.typeof, leaves)), inputs)

    return asked


@_once_for_a_form
def output_names(model: Model, inputs: int, params: Params) -> tuple[str, ...]:
    return model.output_names


@_once_for_a_form
def reads_time(model: Model, inputs: int, params: Params) -> bool:
    system = resolve(model, inputs, None, params)
    dynamics, row, x = system.dynamics, system.empty_row(), system.prior()[0]
    functions = dynamics.f, dynamics.jump, system.observation_function, system.Q, system.R

    def results(t: Any) -> list[Any]:
        return [f(t, x, row.u, system.params) for f in functions if f is not None]

    return bool(dynamics.events) or depends_on(results, row.t)[0]


@_once_for_a_form
def regressors(model: Model, inputs: int, params: Params) -> list[bool]:
    """Whether the slopes of the outputs vary with the time, and with each input."""
    system = resolve(model, inputs, None, params)
    x, h = system.prior()[0], system.observation_function

    def slopes(t: Any, *u: Any) -> Any:
        return jax.jvp(lambda x: h(t, x, jnp.array(u, float), system.params), (x,), (x,))[1]

    return depends_on(slopes, *[jnp.zeros(())] * (1 + inputs))


class _Noting(dict):
    """Parameters that note which of them are asked for."""

    asked: set[str]

    def __getitem__(self, name: str) -> Any:
        self.asked.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.asked.add(name)
        return super().get(name, default)

    def __iter__(self) -> Any:
        self.asked.update(super().keys())
        return super().__iter__()

    def items(self) -> Any:
        return [(name, self[name]) for name in self]

    def values(self) -> Any:
        return [self[name] for name in self]


@_once_for_a_form
def unread_params(model: Model, inputs: int, params: Params) -> list[str]:
    """Those of a series that the model neither has nor reads, as far as can be told."""
    extra, asked, uncalled = params.keys() - model.param_names, set(), set()

    def noting(argument: Any) -> Any:
        if not (isinstance(argument, dict) and extra <= argument.keys()):
            return argument
        (own := _Noting(argument)).asked = asked
        return own

    def watched(function: Callable, *arguments: Any) -> Any:
        uncalled.discard(id(function))
        return function(*map(noting, arguments))

    def watch(leaf: Any) -> Any:
        if isinstance(leaf, Static) and isinstance(leaf.value, str):  # As in `Route(lag="lag")`.
            asked.add(leaf.value)
        elif isinstance(leaf, Static) and callable(leaf.value):
            uncalled.add(id(leaf.value))
            return Static(functools.partial(watched, leaf.value))
        elif is_own_class(leaf):
            uncalled.add(id(leaf))
        return leaf

    def is_own_class(node: Any) -> bool:
        return callable(node) and not type(node).__module__.startswith("kalmanjax.")

    bare = with_fields(model, _params={}, constraints={})
    own = jax.tree.map(watch, bare, is_leaf=lambda x: isinstance(x, Static) or is_own_class(x))
    system = resolve(with_fields(own, _params=model._params), inputs, None, params)
    row, x = system.empty_row(), system.prior()[0]
    if system.families is not None:
        system.families(row.t, x, row.u, system.params)
    return [] if uncalled else sorted(extra - asked)
