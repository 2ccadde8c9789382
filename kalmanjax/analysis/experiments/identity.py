"""What makes an experiment the same one: the user's functions, values and settings."""

from collections.abc import Callable
from importlib import metadata
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ...core import Estimator
from ...core.wrapper import nested
from ...model import Model
from ...model.leaves import Static, release, with_fields
from ...model.spaces.space import Space
from ...model.spaces.states import States
from ...runtime import fast_path
from ...runtime.fingerprint import fingerprint
from .design import Design
from .engine import scored, twin_of

# A fingerprint for each aspect of an experiment.
Identity = dict[str, str]
SOFTWARE = "software"
# Every version writes these alike. The others may change with `SOFTWARE`, as a jaxpr does.
PORTABLE = (
    "precision",
    "key",
    "runs",
    "times, inputs or observed entries",
    "names of the methods",
    "scores",
)


def differences(first: Identity, second: Identity) -> list[str]:
    return [name for name in first | second if first.get(name) != second.get(name)]


def identity_of(design: Design) -> Identity:
    scoring, source = design.scoring, (design.plan, design.key)
    settings = scoring.level, scoring.burn_in, [name for name, _ in scoring.functions]
    names, pairs = zip(*[(str(x.name), x.variants.first) for x in design.entries], strict=True)
    portable = str(scoring.level.dtype), design.key, design.runs, design.plan, names, settings
    parts: dict[str, Any] = dict(zip(PORTABLE, map(jax.tree.leaves, portable), strict=True))
    parts |= {"grid": list(design.grid.items()), "truth": design.truth}
    parts["model or methods"] = pairs, scoring.smooth
    truth, programs = _Watched(), _Watched()
    with fast_path(False):
        twin = truth.traced(lambda model, _: twin_of(model, *source, 0), design.truth, None)
        twin = jax.tree.map(jnp.zeros_like, twin)
        functions = tuple((name, programs.watch(f)) for name, f in scoring.functions)
        scoring = with_fields(scoring, functions=functions)
        for entry in design.entries:
            programs.traced(
                lambda *pair, own=entry: scored((pair, own.matching, scoring, *source), {}, twin),
                *entry.variants.first,
            )
    parts |= {"functions of the truth": truth, "functions of the model or methods": programs}
    versions = [f"{name} {metadata.version(name)}" for name in ("kalmanjax", "diffrax", "equinox")]
    software = ", ".join([*versions, f"jax {jax.__version__}"])
    return {name: fingerprint(part) for name, part in parts.items()} | {SOFTWARE: software}


def _is_foreign(thing: Any) -> bool:
    return not type(thing).__module__.startswith("kalmanjax.")


class _Watched(list):
    """The jaxpr of each of the user's functions, with the values that it closes over."""

    def watch(self, function: Callable) -> Callable:
        """`function`, which notes its jaxpr when it is first called."""
        place = len(self)
        self.append(None)

        def call(*arguments: Any) -> Any:
            if self[place] is None:
                self[place] = eqx.filter_make_jaxpr(function)(*arguments)[0]
            return function(*arguments)

        return call

    def traced(self, run: Callable, model: Model, method: Estimator | None) -> Any:
        """The shapes of `run(model, method)`, whose functions are watched."""

        def is_leaf(node: Any) -> bool:
            return isinstance(node, Static) or (callable(node) and _is_foreign(node))

        def watched(leaf: Any) -> Any:
            return Static(self.watch(release(leaf))) if callable(release(leaf)) else leaf

        # What a function does with a parameter is part of its own jaxpr.
        pair = with_fields(model, _params={}), method
        own, method = jax.tree.map(watched, pair, is_leaf=is_leaf)
        own = with_fields(own, _params=model._params)
        program, shapes = jax.make_jaxpr(lambda: run(own, method), return_shape=True)()
        named = [each for each in (model.states, model.outputs) if isinstance(each, States)]
        classes = [x for each in named for x in each.values() if isinstance(x, Space)]
        classes += [] if method is None else nested(method)
        # The code of the user's own space or estimator shows only in the whole program.
        self.append(program if any(map(_is_foreign, classes)) else None)
        return shapes
