"""An SBML file as a model."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
from jaxtyping import Array

from ...model import Gaussian, Model
from ...model.functions import Params
from ...runtime.extras import from_extra
from .files import about, document
from .mathml import MathReader
from .translate import checked, translated


def own_name(name: str) -> str:
    """A parameter's name in a model, where `Q` and `R` mean the noise."""
    return f"{name}." if name in ("Q", "R") else name


def read_sbml(
    path: str | os.PathLike[str],
    *,
    outputs: str | Sequence[str] | Mapping[str, str] | None = None,
    **solver: Any,
) -> Model:
    """The model of an SBML file, with the file's names. It needs the extra `petab`.

    The states are what changes with time: species, as concentrations unless they have only
    substance units, and any other target of a rate rule or an event. `params` has each constant
    that the file gives as a number. The prior is the file's state at time 0, so begin the data
    there. `Q`, `R` and the prior's variance are zero, until `replace` gives others.

    Args:
        path: The file, of level 2 or 3.
        outputs: What is observed: names from the file, or a dict of formulas by name, such as
            `{"total": "A + 2 * B"}`. By default, the states.
        **solver: Arguments of `ODE`, such as `rtol`.

    Raises:
        ValueError: If the file is not valid, is past a limit, or uses what is not supported.
    """
    with about(path):
        network = translated(read := document(path))
        outputs = [outputs] if isinstance(outputs, str) else outputs
        texts = outputs if isinstance(outputs, Mapping) else {x: x for x in outputs or ()}
        observed = {name: _parsed(text, read.getModel()) for name, text in texts.items()}
        network = checked(network, observed.values(), ())
        numbers = {
            name: value
            for name, value in network.initial.items()
            if isinstance(value, float) and math.isfinite(value) and name not in network.rates
        }
        initial = {name: own_name(name) for name in numbers if name != own_name(name)}
        initial |= {name: x for name, x in network.initial.items() if name not in numbers}
        network = dataclasses.replace(network, initial=initial)
        first = jax.jit(lambda p: network.first_state(None, p))

        def observation(t: Array, x: Array, u: Array, p: Params) -> Array:
            return network.at(t, x, u, p).vector(observed.values()) if observed else x

        def initial_state(p: Params) -> Gaussian:
            return Gaussian(first({name: p[name] for name in params}), 0.0)

        params = {own_name(name): value for name, value in numbers.items()}
        ode, names = network.ode({}, **solver), list(network.rates)
        jax.eval_shape(lambda p: ode.f(0.0, first(p), None, p), params)
    return Model(
        ode,
        observation,
        Q=0.0,
        R=0.0,
        prior=initial_state,
        params=params,
        states=names,
        outputs=list(observed) or None,
    )


def _parsed(text: str, model: Any) -> Any:
    libsbml = from_extra("petab", "libsbml")
    if (tree := libsbml.parseL3FormulaWithModel(text, model)) is None:
        raise ValueError(f"outputs has a bad formula. {libsbml.getLastParseL3Error()}")
    return MathReader(model)(tree, {})
