"""From words on the command line to a model and a method."""

import ast
import contextlib
import inspect
import re
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kalmanjax as kj

from ..model.leaves import unknown_name
from .messages import USER_MODULE
from .options import MethodOptions, ModelOptions, Texts

_IN_FILE = re.compile(r"(.+\.py)(?::(.*))?")
_SHORT_NAMES = {"particle": "particlefilter", "pf": "particlefilter"}
_MEMBERS, _PARTICLES = 100, 1000


def listed(texts: Texts) -> list[str]:
    """The words of a flag that may be repeated, or hold several between commas."""
    return [word.strip() for text in texts or () for word in text.split(",") if word.strip()]


def pairs(texts: Texts, flag: str) -> dict[str, str]:
    """Each NAME=VALUE of a flag."""
    found = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ValueError(f"{flag} needs NAME=VALUE, but got {text!r}")
        if name in found:
            raise ValueError(f"{flag} gives {name!r} twice")
        found[name] = value
    return found


def literal(text: str) -> Any:
    """A number, truth value or list as Python spells it, or else the text itself."""
    words = {"true": True, "false": False, "inf": float("inf")}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


class Setup(NamedTuple):
    """The model, and from a saved fit those of the series with estimates of their own."""

    model: kj.Model
    own: dict[str, kj.Model]
    fit: Any = None  # The fit, if it has random effects. Its own models and methods then serve.

    def of(self, label: Any) -> kj.Model:
        if self.own and label is not None and str(label) not in self.own:
            raise ValueError(
                f"the fit has estimates for the series {list(self.own)}, not {label!r}"
            )
        return self.own.get(str(label), self.model)


def chosen_setup(options: ModelOptions, how: MethodOptions | None = None) -> tuple[Setup, Any]:
    """The model and the method. A saved fit may hold variances of both."""
    method = None if how is None else _chosen_method(how)
    model, own = named_model(options.model), {}
    if options.fit is not None:
        fit = kj.load_fit(options.fit, model, method)
        model, method = fit.model, fit.method or method
        if fit.effects is not None:
            if options.set:
                raise ValueError("--set cannot change a fit with random effects: fit it again")
            return Setup(model, {}, fit), method
        if any("@" in name for name in fit.names):
            own = dict(zip(map(str, fit.series), fit.models, strict=True))
    values = {name: literal(value) for name, value in pairs(options.set, "--set").items()}
    own = {label: _changed(each, values) for label, each in own.items()}
    return Setup(_changed(model, values), own), method


def _changed(model: kj.Model, values: Mapping[str, Any]) -> kj.Model:
    noise, params = {}, {}
    for name, value in values.items():
        if name not in (known := [*model.param_names, "Q", "R"]):
            raise unknown_name(name, known, "--set")
        if isinstance(value, str):
            raise ValueError(
                f"--set {name} needs a number, or several as in 1,2, but got {value!r}"
            )
        if name in ("Q", "R"):
            noise[name] = value
        elif np.shape(value) == (shape := getattr(model.params[name], "shape", None)):
            params[name] = np.asarray(value) if shape else value
        else:
            raise ValueError(
                f"--set {name} has shape {np.shape(value)}, but the model's has {shape}"
            )
    return model.replace(params=params, **noise) if values else model


def named_model(text: str) -> kj.Model:
    if found := _IN_FILE.fullmatch(text):
        return _from_file(Path(found[1]), found[2], kj.Model)
    name, settings = _with_settings(text)
    builders = kj.catalog.models()
    if name not in builders:
        raise ValueError(
            f"{unknown_name(name, builders, 'MODEL')} Your own is given as file.py:name."
        )
    return _built(builders[name], name, settings)


def named_method(text: str) -> kj.Estimator:
    if found := _IN_FILE.fullmatch(text):
        return _from_file(Path(found[1]), found[2], kj.Estimator)
    name, settings = _with_settings(text)
    # Only the class that is asked for gets imported.
    classes = {public.lower(): public for public in dir(kj) if public[0].isupper()}
    kind = _estimator(classes.get(_SHORT_NAMES.get(name, name).replace("_", "")))
    if kind is None:
        known = [word for word, public in classes.items() if _estimator(public)]
        raise unknown_name(name, sorted([*known, "particle"]), "--method")
    size = inspect.signature(kind).parameters.get("size")
    if size is not None and size.default is size.empty:
        settings.setdefault("size", _MEMBERS if name.endswith("kf") else _PARTICLES)
    return _built(kind, name, settings)


def _estimator(public: str | None) -> Any:
    kind = None if public in (None, "Estimator") else getattr(kj, public)
    return kind if inspect.isclass(kind) and issubclass(kind, kj.Estimator) else None


def named_methods(texts: list[str]) -> dict[str, kj.Estimator]:
    """A comma starts another method, unless a setting follows it."""
    names = [
        name for text in texts for name in re.split(r",(?=\s*[A-Za-z_.][^=,:]*(?:[:,]|$))", text)
    ]
    return {name.strip(): named_method(name.strip()) for name in names}


def _chosen_method(options: MethodOptions) -> kj.Estimator:
    method, walks = named_method(options.method), {}
    for name, text in pairs(options.track, "--track").items():
        numbers = [literal(word) for word in listed([text])]
        if len(numbers) > 2:
            raise ValueError(f"--track needs NAME=VARIANCE or NAME=VARIANCE,Q, but got {text!r}")
        walks[name] = kj.RandomWalk(*numbers)
    return kj.Joint(method, walks) if walks else method


def _with_settings(text: str) -> tuple[str, dict[str, Any]]:
    name, _, settings = text.partition(":")
    each = re.split(r",(?=\s*\w+\s*=)", settings) if settings else []
    values = {key: literal(value) for key, value in pairs(each, f"a setting of {name}").items()}
    return name.lower().replace("-", "_"), values


def _built(build: Callable[..., Any], name: str, settings: dict[str, Any]) -> Any:
    accepted = inspect.signature(build).parameters
    for key in settings.keys() - accepted.keys():
        raise unknown_name(key, accepted, f"A setting of {name}")
    needed = [k for k, each in accepted.items() if each.default is each.empty and k not in settings]
    if needed:
        raise ValueError(
            f"{name} needs {' and '.join(needed)}. Give numbers as {name}:NAME=VALUE, or "
            "build the method in a file and name it as file.py:name."
        )
    return build(**settings)


def _from_file(path: Path, name: str | None, kind: type) -> Any:
    """The object of this name, or what it returns; or the file's only object of this kind."""
    module = types.ModuleType(f"{USER_MODULE}_{len(sys.modules)}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    code = compile(path.expanduser().read_bytes(), path, "exec")
    sys.path.insert(0, str(path.expanduser().resolve().parent))
    # What the file prints must not end up in a piped table.
    with contextlib.redirect_stdout(sys.stderr):
        exec(code, vars(module))
        known = [key for key, value in vars(module).items() if isinstance(value, kind)]
        name = name or (known[0] if len(known) == 1 else None)
        if name is None or name not in vars(module):
            lacks = f"has no {name!r}" if name else f"needs a name, as in {path}:name"
            raise ValueError(f"{path} {lacks}. Its objects of type kj.{kind.__name__} are {known}.")
        value = vars(module)[name]
        if callable(value) and not isinstance(value, kind) and _takes_nothing(value):
            value = value()
    if not isinstance(value, kind):
        raise TypeError(
            f"{path}:{name} must be a kj.{kind.__name__}, or a function without arguments that "
            f"returns one, but is a {type(value).__name__}. The file's own are {known}."
        )
    return value


def _takes_nothing(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
