"""Fits as JSON files. The manual's page on fitting describes the format."""

import json
import math
import numbers
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .. import tolerances as tol
from ..model import Model
from ..model.definition.signature import output_space, state_space
from ..model.distributions.gaussian import checked_covariance
from ..runtime.atomic import atomic_write
from .diffuse import DiffuseStates
from .estimates import FLAGS, Estimates, Verdict
from .few_rows import Allowance
from .population.cohort import Effects
from .population.effects import Mixed
from .unknowns import (
    Block,
    Unknowns,
    current_values,
    float_leaves,
    float_paths,
    with_float_leaves,
    with_values,
)

FORMAT = "kalmanjax fit"
# A fit without random effects keeps the first version, which every release reads.
VERSION, VERSION_WITH_EFFECTS = 1, 2
MOST_BYTES = 64 * 2**20
# The keys that a file may lack, and what it then means.
_OPTIONAL = {"starts": [], "data": None, "diffuse": [0, 0], "few_rows": None}


class Stored(NamedTuple):
    """What a saved fit keeps of the answers that need the data."""

    allowance: Allowance | None
    diffuse: DiffuseStates


def _plain(array: Any) -> Any:
    """Nested lists, with None where JSON has no number."""
    array = np.asarray(array, np.float64)
    return np.where(np.isfinite(array), array.astype(object), None).tolist()  # pyright: ignore


def _written(values: dict[str, PyTree]) -> dict[str, Any]:
    trees = {
        name: dict(zip(float_paths(value), map(_plain, float_leaves(value)), strict=True))
        for name, value in values.items()
    }
    return {name: tree.get("", tree) for name, tree in trees.items()}


def _label(label: Any) -> int | float | str:
    if isinstance(label, numbers.Integral):
        return int(label)
    return float(label) if isinstance(label, float) and math.isfinite(label) else str(label)


def write_fit(path: str | os.PathLike[str], found: Estimates, verdict: Verdict, more: Any) -> None:
    model, values = found.given[0], found.arranged(found.entries)
    held = {name: x for name, x in current_values(model, None).items() if name not in values}
    document = {
        "format": FORMAT,
        "version": VERSION if found.effects is None else VERSION_WITH_EFFECTS,
        "converged": verdict.converged,
        "notes": verdict.notes,
        "observations": verdict.observations,
        "log_likelihood": _plain(verdict.log_likelihood),
        "log_prior": _plain(verdict.log_prior),
        "sum_of_squares": None
        if verdict.sum_of_squares is None
        else _plain(verdict.sum_of_squares),
        "noise_scale": None if found.noise_scale is None else _plain(found.noise_scale),
        "states": model.states and list(model.states),
        "outputs": model.outputs and list(model.outputs),
        "series": [_label(label) for label in found.series],
        "per_series": [block.name for block in found.unknowns.blocks if block.copies],
        "free": list(values),
        "of_method": found.unknowns.names_of_method(model),
        "values": _written(values),
        "stderr": _written(found.arranged(found.errors)),
        "held": _written(held),
        "flags": found.flags.tolist(),
        "covariance": None if found.cov is None else _plain(found.cov),
        "loss": verdict.loss,
        "starts": _plain(verdict.starts),
        "data": found.fingerprint,
        "diffuse": list(more.diffuse),
        "few_rows": more.allowance and list(map(_plain, more.allowance)),
    }
    if found.effects is not None:
        document |= _written_effects(found.given[1], found.effects)
    lines = [f' "{key}": {json.dumps(x, allow_nan=False)}' for key, x in document.items()]
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MOST_BYTES:
        raise ValueError(
            f"this fit takes more than the {MOST_BYTES // 2**20} MB that a saved fit may have: "
            "save a large network with equinox.tree_serialise_leaves"
        )
    with atomic_write(path) as file:
        file.write(text)


def _written_effects(mixed: Mixed, effects: Effects) -> dict[str, Any]:
    return {
        "random": [[name for name, _ in group] for group in mixed.groups],
        "approximation": mixed.approximation,
        "nodes": mixed.nodes,
        "effects": _plain(effects.modes),
        "effects_covariance": _plain(effects.cov),
    }


def _read_effects(document: dict[str, Any], model: Model, method: Any) -> tuple[Mixed, Effects]:
    groups, saved = _list(document, "random", list), _field(document, "values", dict)
    if not groups or not all(group and all(type(x) is str for x in group) for group in groups):
        raise ValueError("its 'random' is damaged")
    random = {}
    for group in groups:
        names = [name for kind in ("var", "cov") if (name := f"{kind}({','.join(group)})") in saved]
        if len(names) != 1 or not set(group) <= set(model.param_names):
            raise ValueError(f"it is for another model, or damaged: {group} are not random in it")
        random[tuple(group)] = _array(saved[names[0]], repr(names[0]))
    settings = _field(document, "approximation", str), _field(document, "nodes", int)
    mixed = Mixed.of(model, method, random, False, *settings)
    keys, shape = ("effects", "effects_covariance"), (len(document["series"]), mixed.size)
    effects = Effects(*(_array(_field(document, key, list), repr(key), gaps=True) for key in keys))
    if (effects.modes.shape, effects.cov.shape) != (shape, (*shape, mixed.size)):
        raise ValueError("its 'effects' are damaged")
    return mixed, effects


def read_fit(
    path: str | os.PathLike[str], model: Model, method: Any
) -> tuple[Estimates, Verdict, Stored]:
    with Path(path).expanduser().open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    try:
        return _restored(_parsed(content), model, method)
    except ValueError as error:
        raise ValueError(f"cannot load the fit in {os.fspath(path)}: {error}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return found


def _parsed(content: bytes) -> dict[str, Any]:
    if len(content) > MOST_BYTES:
        raise ValueError(f"it is larger than {MOST_BYTES // 2**20} MB")
    try:
        document = json.loads(content, object_pairs_hook=_unique)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError("it was not written by Fit.save")
    if (version := _field(document, "version", int)) not in (VERSION, VERSION_WITH_EFFECTS):
        raise ValueError(
            f"it has version {version}, but this kalmanjax reads up to version "
            f"{VERSION_WITH_EFFECTS}: upgrade it"
        )
    return document


def _field(document: dict[str, Any], key: str, *kinds: type) -> Any:
    if key not in document or type(document[key]) not in kinds:
        raise ValueError(f"its {key!r} is missing or damaged")
    return document[key]


def _list(document: dict[str, Any], key: str, *kinds: type) -> list[Any]:
    if not all(type(item) in kinds for item in _field(document, key, list)):
        raise ValueError(f"its {key!r} is damaged")
    return document[key]


def _array(nested: Any, what: str, *, gaps: bool = False) -> np.ndarray:
    """Finite numbers, and NaN for None if there may be `gaps`."""
    try:
        cells = np.array(nested, object)
        if all(type(x) in (int, float) or (gaps and x is None) for x in cells.ravel()):
            array = cells.astype(np.float64)
            if not np.any(np.isinf(array) if gaps else ~np.isfinite(array)):
                return array
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"its {what} is not a finite number or an array of them")


def _number(document: dict[str, Any], key: str, *, optional: bool = False) -> Any:
    value = _field(document, key, int, float, *[type(None)] * optional)
    if optional and value is not None and value < 0:
        raise ValueError(f"its {key!r} is negative")
    return None if value is None else float(_array(value, repr(key)))


def _value(name: str, saved: Any, like: PyTree, copies: int | None, held: bool) -> PyTree:
    """A saved value in the structure of `like`, or of a variance in any form if that is None."""
    paths = [""] if like is None else float_paths(like)
    tree = saved if isinstance(saved, dict) else {"": saved}
    if tree.keys() != set(paths):
        raise ValueError(f"its {name!r} has other parts than the model's")
    leaves = [_array(tree[path], repr(name), gaps=held) for path in paths]
    lead = () if copies is None else (copies,)
    if like is None:
        like = np.zeros(leaves[0].shape[len(lead) :])
    for i, model_leaf in enumerate(float_leaves(like)):
        expected = lead + model_leaf.shape
        if leaves[i].size == 0 == model_leaf.size:
            leaves[i] = leaves[i].reshape(expected)
        if leaves[i].shape != expected:
            raise ValueError(f"its {name!r} has shape {leaves[i].shape}, not {expected}")
        # JSON has no infinity, which a value that is held may be.
        leaves[i] = np.where(np.isnan(leaves[i]), model_leaf, leaves[i])
    return with_float_leaves(like, leaves)


def _values(document: dict[str, Any], model: Model, method: Any) -> tuple[dict, dict, Unknowns]:
    """The estimates, the values that were held, and the layout of the estimates."""
    saved, held = _field(document, "values", dict), _field(document, "held", dict)
    free, own, of_method = (_list(document, k, str) for k in ("free", "per_series", "of_method"))
    if not free or sorted(free) != sorted(saved) or saved.keys() & held.keys():
        raise ValueError("its 'free', 'values' and 'held' disagree")
    if not {*own, *of_method} <= saved.keys():
        raise ValueError("its 'per_series' or 'of_method' names what was not fitted")
    known = current_values(model, None)
    if differing := sorted(known.keys() ^ ({*saved, *held} - set(of_method))):
        owner = "only the model" if differing[0] in known else "only the file"
        raise ValueError(f"it is for another model: {owner} has numbers for {differing[0]!r}")
    is_given = (method.method if isinstance(method, Mixed) else method) is not None
    if is_given and (lacking := set(of_method) - current_values(model, method).keys()):
        raise ValueError(f"it is for another method, one with {sorted(lacking)}")
    # Q and R may be fitted in another form than the model's, such as a matrix for a scalar.
    like = current_values(model, method)
    like |= {name: None for name in "QR" if not isinstance(like.get(name), dict)}
    values, blocks = {}, []
    for name in free:
        copies = len(document["series"]) if name in own else None
        values[name] = _value(name, saved[name], like.get(name), copies, False)
        first = values[name]
        if copies:
            first = with_float_leaves(first, [leaf[0, ...] for leaf in float_leaves(first)])
        blocks.append(Block.of(name, first, name not in model.param_names, copies))
    held = {name: _value(name, x, like[name], None, True) for name, x in held.items()}
    return values, held, Unknowns(tuple(blocks))


def _check_suits(model: Model, name: str, value: PyTree) -> None:
    """Refuse a value outside its bounds, and a variance that is none or has the wrong size."""
    if name not in model.param_names:
        checked_covariance(value, name)
    if name in model.constraints:
        # A float32 fit at a bound may lie a rounding error beyond the same bound in float64.
        bounds = model.constraints[name].bounds
        inside = np.clip(value, np.asarray(bounds.lower), np.asarray(bounds.upper))
        near = np.allclose(inside, value, rtol=tol.FLOAT32_COPY, atol=0)
        model.constraints[name].check(inside if near else value, repr(name))  # pyright: ignore
    if name in ("Q", "R") and np.ndim(value):
        given = np.shape(getattr(model, name))
        space = state_space(model) if name == "Q" else output_space(model, len(model.input_names))
        if len(value) != (given[0] if given else space.dim):
            raise ValueError(f"its {name!r} has shape {np.shape(value)}, unlike the model's")


def _restored(
    document: dict[str, Any], model: Model, method: Any
) -> tuple[Estimates, Verdict, Stored]:
    for key in ("states", "outputs"):
        saved, names = _field(document, key, list, type(None)), getattr(model, key)
        if saved is not None and names is not None and saved != list(names):
            raise ValueError(f"it is for another model: the {key} are not {names}")
    if not (series := _list(document, "series", int, float, str)):
        raise ValueError("its 'series' is empty")
    effects = None
    if document["version"] == VERSION_WITH_EFFECTS:
        method, effects = _read_effects(document, model, method)
    values, held, unknowns = _values(document, model, method)
    for name, value in (values | held).items():
        for copy in (
            value if name in document["per_series"] and hasattr(value, "shape") else [value]
        ):
            _check_suits(model, name, copy)
    notes, known = list(_list(document, "notes", str)), current_values(model, None)
    for name, value in held.items():
        pairs = zip(float_leaves(value), float_leaves(known[name]), strict=True)
        if not all(a.shape == b.shape and np.allclose(a, b, tol.FLOAT32_COPY, 0) for a, b in pairs):
            notes.append(f"{name} has the value that it was held at in the fit, not the model's.")
    entries = unknowns.entries_of(values)
    flags = _list(document, "flags", str)
    if len(flags) != len(entries) or not set(flags) <= set(FLAGS):
        raise ValueError("its 'flags' are damaged")
    observations = _field(document, "observations", int)
    if not 0 < observations < 2**53:
        raise ValueError("its 'observations' is damaged")
    squares, scale = (
        _number(document, key, optional=True) for key in ("sum_of_squares", "noise_scale")
    )
    scale = np.nan if squares is not None and scale is None else scale
    # The model's own Q and R give way to the form in which they were fitted.
    forms = unknowns.for_series(entries, values, 0)
    given = with_values(model, None, held | {n: forms[n] for n in "QR" if n in forms})[0], method
    cov, converged = _covariance(document, len(entries)), _field(document, "converged", bool)
    scores = _number(document, "log_likelihood"), _number(document, "log_prior")
    document = _OPTIONAL | {"loss": None if squares is None else "linear"} | document
    data, loss = (_field(document, key, str, type(None)) for key in ("data", "loss"))
    starts = _array(_list(document, "starts", int, float, type(None)), "'starts'", gaps=True)
    scores = (*scores, squares, loss, tuple(np.where(np.isnan(starts), -np.inf, starts)))
    flags, notes = np.array(flags, object), tuple(dict.fromkeys(notes))
    found = Estimates(
        given,
        unknowns,
        entries,
        cov,
        flags,
        tuple(series),
        scale,
        data,
        None,
        effects,
        observations,
    )
    return found, Verdict(converged, notes, observations, *scores), _stored(document, entries)


def _stored(document: dict[str, Any], entries: np.ndarray) -> Stored:
    diffuse = _array(_list(document, "diffuse", int, float), "'diffuse'")
    if diffuse.shape != (2,) or not 0 <= diffuse[0] < 2**53:
        raise ValueError("its 'diffuse' is damaged")
    allowance = None
    if (parts := _field(document, "few_rows", list, type(None))) is not None:
        parts = [_array(part, "'few_rows'") for part in parts]
        is_shaped = [part.shape for part in parts] == [entries.shape, entries.shape, ()]
        if (
            not is_shaped
            or np.array_equal(parts[0], entries)
            or parts[2] >= document["observations"]
        ):
            raise ValueError("its 'few_rows' is damaged")
        allowance = Allowance(parts[0], parts[1], float(parts[2]))
    return Stored(allowance, DiffuseStates(int(diffuse[0]), float(diffuse[1])))


def _covariance(document: dict[str, Any], size: int) -> np.ndarray | None:
    if (saved := _field(document, "covariance", list, type(None))) is None:
        return None
    covariance = _array(saved, "'covariance'", gaps=True)
    if covariance.shape != (size, size):
        raise ValueError(f"its 'covariance' has shape {covariance.shape}, not {(size, size)}")
    known = np.flatnonzero(~np.isnan(np.diagonal(covariance)))
    if known.size:
        with np.errstate(all="ignore"):
            _check_covariance(covariance[np.ix_(known, known)])
    return covariance


def _check_covariance(matrix: np.ndarray) -> None:
    std = np.sqrt(np.diagonal(matrix))
    correlation = matrix / np.where(std > 0, std, 1) / np.where(std > 0, std, 1)[:, None]
    bounded = np.all(std >= 0) and np.all(np.abs(correlation) < 1 + tol.STORED_CORRELATION)
    if not (bounded and np.allclose(correlation, correlation.T, 0, tol.STORED_CORRELATION)):
        raise ValueError("its 'covariance' is not a covariance")
