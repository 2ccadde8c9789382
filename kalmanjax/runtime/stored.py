"""Keep a whole compiled function in the persistent cache, so a later process need not trace it.

JAX's own cache knows a program by its lowered text, and so saves only the last step of the wait.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import re
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax

from . import cache
from .capacity import limit
from .fast import native
from .kernel import fast_path_enabled
from .placement import placed
from .tracing import is_traced, noted_warnings, warn
from .versions import internal

# A version, or for this package the source, settles what the code of these does.
_KNOWN = ("builtins", "collections", "copyreg", "diffrax", "equinox", "jax", "jaxlib", "kalmanjax")
_KNOWN += ("lineax", "numpy", "optimistix")
_MOST_LOADED = 64

# From arguments, a text by `id` for each function of the user's in them.
Describe = Callable[..., Mapping[int, str]]

_loaded: dict[Any, Callable[..., Any] | None] = {}


def ready(jitted: Any, describe: Describe, *arguments: Any) -> Callable[[], Any]:
    """The call `jitted(*arguments)`, through the persistent cache if there is one."""
    leaves, structure = jax.tree.flatten(arguments if cache.folder() else None)
    if leaves and _is_plain_call(leaves):
        kinds = tuple(map(jax.typeof, leaves))
        key = jitted, structure, kinds, internal("config").trace_context()
        if key not in _loaded:
            name = _name(jitted, describe, arguments, kinds)
            known = _load(name) or _compile(name, jitted, leaves, structure) if name else None
            _loaded[key] = known
            for old in list(_loaded)[:-_MOST_LOADED]:
                _loaded.pop(old, None)
        if (function := _loaded.get(key)) is not None:
            return functools.partial(function, *leaves)
    return placed(jitted, *arguments)


def _is_plain_call(leaves: list) -> bool:
    """Whether it runs at once, on the fast path of a lone CPU."""
    is_here = jax.default_backend() == "cpu" and jax.device_count() == 1 and fast_path_enabled()
    return is_here and internal("core").trace_state_clean() and not is_traced(leaves)


class _Strict(pickle.Pickler):
    """Refuses any class or function whose code could change without a trace in the text."""

    def __init__(self, file: io.BytesIO, texts: Mapping[int, str]) -> None:
        super().__init__(file)
        self._texts = texts

    def persistent_id(self, obj: Any) -> str | None:
        if id(obj) in self._texts:
            return self._texts[id(obj)]
        owner = obj if isinstance(obj, type | types.FunctionType) else type(obj)
        if owner.__module__.partition(".")[0] not in _KNOWN:
            raise pickle.PicklingError(f"{owner} is the user's own")
        return None


def _pickled(value: Any, texts: Mapping[int, str]) -> bytes:
    _Strict(file := io.BytesIO(), texts).dump(value)
    return file.getvalue()


@functools.cache
def _software() -> tuple[Any, ...]:
    root, source = Path(__file__).parents[1], hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), sys.version, native.processor()


def _name(jitted: Any, describe: Describe, arguments: tuple, kinds: tuple) -> tuple | None:
    """All that the compiled code depends on, or None if that cannot be told."""
    try:
        structure = _pickled(jax.tree.structure(arguments), describe(*arguments))
    except Exception:  # If it is due to the arguments, it comes again from the function itself.
        return None
    versions = [
        getattr(sys.modules.get(name), "__version__", None)
        for name in _KNOWN
        if name != "kalmanjax"
    ]
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    machine = os.environ.get("XLA_FLAGS"), limit(), native.cores()
    return (
        jitted.__module__,
        jitted.__name__,
        structure,
        kinds,
        versions,
        settings,
        machine,
        _software(),
    )


def _compile(name: tuple, jitted: Any, leaves: list, structure: Any) -> Callable[..., Any]:
    from jax.experimental import serialize_executable

    shapes = []

    def flat(*own: Any) -> list[Any]:
        results, shape = jax.tree.flatten(jitted(*structure.unflatten(own)))
        shapes.append(shape)
        return results

    with noted_warnings() as warnings:
        lowered = jax.jit(flat).lower(*leaves)
    compiled, calls = lowered.compile(), set(re.findall(r"custom_call @(\w+)", lowered.as_text()))
    # Other foreign functions, such as LAPACK's, are only set up as a program is lowered.
    if calls <= native.objects.keys():
        # A module's structure does not survive pickling, but a module does.
        example = shapes[0].unflatten(range(shapes[0].num_leaves))
        handlers = {call: native.objects[call] for call in calls}
        with contextlib.suppress(Exception):  # It holds something of this process alone.
            entry = serialize_executable.serialize(compiled), example, handlers, warnings
            cache.write(name, _pickled(entry, {}))
    return lambda *own: shapes[0].unflatten(compiled(*own))


def _load(name: tuple) -> Callable[..., Any] | None:
    from jax.experimental import serialize_executable

    if (entry := cache.read(name)) is None:
        return None
    serialised, example, handlers, warnings = pickle.loads(entry)
    for handler in handlers.items():
        native.load_handler(*handler)
    for message in warnings:
        warn(message)
    compiled = serialize_executable.deserialize_and_load(*serialised)
    shape = jax.tree.structure(example)
    return lambda *own: shape.unflatten(compiled(*own))
