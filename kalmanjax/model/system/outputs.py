"""Match a model's families with its outputs, and with the measurements."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...runtime import concrete, is_traced
from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from ..definition.signature import output_space, prior_at
from ..distributions.families import Counts, Family, StudentT
from ..functions import Function, NonAdditive
from ..leaves import unknown_name
from ..maps.observation import Group
from ..spaces.product import Product
from ..spaces.space import Positive
from ..spaces.states import States, check_unit


def _groups(family: Family | Mapping[str, Family], names: tuple[str, ...]) -> list[Group]:
    if isinstance(family, Family):
        return [Group(family, np.arange(len(names)))]
    # Families without numbers of their own to trace share one group, and so one piece of code.
    alike: dict[Any, tuple[Family, list[int]]] = {}
    for name, each in family.items():
        if name not in names:
            raise unknown_name(name, names, "family")
        leaves, structure = jax.tree.flatten(each)
        alike.setdefault(name if leaves else structure, (each, []))[1].append(names.index(name))
    return [Group(each, np.sort(outputs)) for each, outputs in alike.values()]


def _positive(space: Product) -> list[int]:
    spans = (at for block, at, _ in space.spans() if isinstance(block.space, Positive))
    return [i for at in spans for i in range(at.start, at.stop)]


def families_of(model: Model, space: Product) -> Function | None:
    """The function of `(t, x, u, p)` that gives the groups of outputs with a family."""
    names = space.names
    groups = [] if model.family is None else _groups(model.family, names)
    linked = {i for family, outputs in groups if family.link != "identity" for i in outputs}
    if linked.intersection(_positive(space)):
        raise TypeError("a family with a link of its own cannot describe a kj.Positive() output")
    if model.R is None:
        free = {names[i] for f, outputs in groups if not isinstance(f, StudentT) for i in outputs}
        if needy := [name for name in names if name not in free]:
            raise TypeError(f"the model needs R, the measurement noise of the outputs {needy}")
    if not groups:
        return None
    if isinstance(model.observation, NonAdditive):
        raise TypeError(
            "an observation with a family cannot be NonAdditive: let it return the mean, and "
            "carry any other noise as a state"
        )
    return lambda t, x, u, p: tuple(Group(f.at(t, u, p), outputs) for f, outputs in groups)


def check_first_limits(model: Model, data: Data) -> None:
    """Warn of censored values that come before anything has confined a diffuse state."""
    if data.censored is None or data.y.ndim != 2:
        return
    if is_traced((data.y, data.censored, data.params, model.params)):
        return
    is_measured, is_limit = ~np.isnan(data.y), np.not_equal(data.censored, 0)
    first = np.argmax(is_measured.any(axis=1))
    starts_censored = np.any((is_measured & is_limit)[first])
    if starts_censored and prior_at(model.prior, model.params | data.params).is_diffuse:
        warn(
            "the data starts with a censored value, which cannot confine a diffuse state and then "
            "counts as probability one half: give that state a finite prior, so that it is used"
        )


def check_measurements(model: Model, data: Data) -> None:
    """Refuse concrete values that the model's families, or its outputs' space, cannot have."""
    if (model.family is None and not isinstance(model.outputs, States)) or data.y.ndim != 2:
        return
    y, flags = concrete(data.y), 0 if data.censored is None else concrete(data.censored)
    names, positive = model.outputs or tuple(f"y{i}" for i in range(data.y.shape[1])), []
    rotations = []
    if isinstance(names, States) or (model.outputs is None and isinstance(model.family, dict)):
        space = output_space(model, data.u.shape[1], model.params | data.params)
        names, positive, rotations = space.names, _positive(space), space.quaternions()
    if len(names) != data.y.shape[1]:
        return  # `resolve` explains this.
    for name, at, _ in rotations if y is not None else ():
        check_unit(y[:, at], f"y, for the output {name!r},")  # pyright: ignore[reportOptionalSubscript]
    if y is not None and np.any(y[:, positive] <= 0):
        row, column = np.argwhere(y[:, positive] <= 0)[0]
        raise ValueError(
            f"the output {names[positive[column]]!r} is kj.Positive(), but y is "
            f"{y[row, positive[column]]} at row {row}: mark it NaN, or censored below a limit"
        )
    reported = None if data.variance is None else concrete(data.variance)
    R = concrete(model.R) if eqx.is_array(model.R) else None
    for family, outputs in _groups(model.family or {}, names):
        if isinstance(family, Counts) and y is not None and flags is not None:
            wrong = ((y < 0) | ((y > np.floor(y)) & (flags == 0)))[:, outputs]
            if wrong.any():
                row, column = np.argwhere(wrong)[0]
                raise ValueError(
                    f"the output {names[outputs[column]]!r} is a count, so y must be a whole "
                    f"number that is not negative, but is {y[row, outputs[column]]} at row {row}"
                )
        if reported is not None and not isinstance(family, StudentT) and reported[:, outputs].any():
            raise ValueError(
                f"variance= adds to R, which {type(family).__name__} does not read: give the "
                f"outputs {[names[i] for i in outputs]} a variance of zero"
            )
        if isinstance(family, StudentT) and R is not None and set(R.shape) <= {len(names)}:
            matrix = R if R.ndim == 2 else R * np.eye(len(names))
            own = np.diagonal(matrix)[outputs]
            if (np.any(own == 0) and data.variance is None) or np.any(
                np.count_nonzero(matrix[outputs], axis=1) > 1
            ):
                raise ValueError(
                    f"a StudentT output needs a positive entry of R, and no correlation with "
                    f"another output, but R is\n{R}"
                )
