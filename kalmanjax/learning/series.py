"""Check one series or many, and give them one shape."""

import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..core.loop import subkey
from ..inference.arguments import check_model, checked_key
from ..model import Data, Model
from ..model.dosing.doses import alike
from ..model.leaves import with_fields
from ..model.system.checks import checked_data
from ..runtime import is_traced


def checked_series(data: Any, model: Any = None) -> list[Data]:
    """One series or a list, as a list. Given a model, or one for each, it has their columns."""
    series = [data] if isinstance(data, Data) else data
    if not isinstance(series, list | tuple) or not all(isinstance(x, Data) for x in series):
        raise TypeError(
            f"data must be a kj.Data(y, t=, u=) or a list of them, but got {type(data).__name__}"
        )
    if not series:
        raise ValueError("data is an empty list: expected at least one series")
    for one in series:
        if one.y.ndim != 2:
            raise ValueError(f"y has shape {one.y.shape}: pass several series as a list of kj.Data")
    if model is not None:
        models = model if isinstance(model, list) else [model] * len(series)
        if len(models) != len(series):
            raise ValueError(f"there are {len(models)} models, but {len(series)} series")
        series = [_for_model(*pair) for pair in zip(models, series, strict=True)]
    for i, one in enumerate(series):
        for name in ("y", "u"):
            columns, expected = getattr(one, name).shape[1], getattr(series[0], name).shape[1]
            if columns != expected:
                raise ValueError(
                    f"{name} has {columns} columns in series {i}, but {expected} in series 0"
                )
    return list(series)


def _for_model(model: Any, data: Data) -> Data:
    check_model(model)
    return checked_data(model, data)


def with_models(model: Any, data: Any) -> tuple[list[Model], list[Data]]:
    """A model for each series, from one or a list."""
    is_each = isinstance(model, list | tuple)
    models = list(model) if is_each else [model] * len(checked_series(data))
    return models, checked_series(data, models)


def refuse_traced(arguments: Any, name: str) -> None:
    if is_traced(arguments):
        raise TypeError(
            f"kj.{name} drives a loop of its own, so it cannot run under jit, vmap or grad: "
            "transform kj.objective or kj.log_likelihood instead"
        )


def series_labels(data: Any) -> tuple[Any, ...]:
    return (0,) if isinstance(data, Data) else tuple(getattr(data, "labels", range(len(data))))


def series_key(key: Any, data: Any, i: int) -> Any:
    """The key of series `i` of a list. A single series has the key itself."""
    return key if key is None or isinstance(data, Data) else subkey(checked_key(key, "it"), i)


def fingerprint(series: Sequence[Data]) -> str:
    """A hash of the measured values in order, the same in either precision and for any padding."""
    values, flags = hashlib.sha256(), hashlib.sha256()
    for one in series:
        seen = ~np.isnan(y := np.asarray(one.y))
        with np.errstate(over="ignore"):
            values.update((y[seen] + 0.0).astype("<f4").tobytes())
        sides = np.zeros(y.shape, np.int8) if one.censored is None else np.asarray(one.censored)
        flags.update(sides[seen].astype(np.int8).tobytes())
    return hashlib.sha256(values.digest() + flags.digest()).hexdigest()[:32]


def padded_alike(series: Sequence[Data], models: Sequence[Model]) -> list[Data]:
    """The series in one shape, so that they share a compilation. Each has its model."""
    rows, flagged = max(map(len, series)), any(x.censored is not None for x in series)
    has_variance = any(one.variance is not None for one in series)
    names = sorted({name for one in series for name in one._params})
    padded, tables = [], [one.doses for one in series]
    if any(table is not None for table in tables):
        tables = alike(tables, [one.t[0] for one in series])
    for i, (one, model) in enumerate(zip(series, models, strict=True)):
        params = model._params | one._params
        for name in names:
            if name not in params:
                raise ValueError(f"series {i} lacks params[{name!r}], which another series has")
        one = with_fields(one.padded(rows), doses=tables[i])
        if names:
            one = with_fields(one, _params={name: params[name] for name in names})
        if flagged and one.censored is None:
            one = with_fields(one, censored=np.zeros(one.y.shape, np.int8))
        if has_variance and one.variance is None:
            one = with_fields(one, variance=np.zeros(one.y.shape, one.y.dtype))
        padded.append(one)
    forms = [jax.tree.map(np.shape, one._params) for one in padded if names]
    for i, form in enumerate(forms):
        if form != forms[0]:
            raise ValueError(f"the params of series {i} have shapes {form}, not {forms[0]}")
    return padded


def stacked_on_host(trees: Sequence[PyTree]) -> PyTree:
    def stack(first: Any, *rest: Any) -> np.ndarray:
        if all(leaf is first for leaf in rest):
            return np.repeat(np.asarray(first)[None], len(trees), axis=0)
        return np.stack([np.asarray(leaf) for leaf in (first, *rest)])

    return jax.tree.map(stack, *trees)
