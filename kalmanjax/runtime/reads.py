"""Note the values that functions read from outside their arguments.

`jit` knows a function by its identity, and would keep the code that it made for earlier values.
"""

import contextlib
import dis
import functools
import sys
import types
import weakref
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np

from .tracing import warn

_LIBRARIES = {"diffrax", "equinox", "jax", "jaxlib", "kalmanjax", "numpy", "pandas", "scipy"}
_LIBRARIES |= {"flax", "lineax", "optax", "optimistix", *sys.stdlib_module_names}
_PLAIN = (int, float, complex, str, bytes, np.generic, type(None))
# Of a larger array or container, only so many entries are looked at.
_MOST_ENTRIES, _MOST_ITEMS, _DEEPEST = 2**22, 1000, 8

# The code that reads a variable, and the variable's name, followed by any attributes.
_Path = tuple[Any, ...]


class _Number(NamedTuple):
    """Stands for a number or an array, whose change is worth a warning."""

    content: Any


# What functions change themselves as they run, such as a count of their calls.
_written: set[_Path] = set()
# For each function that another one calls, what it read when it was last seen.
_helpers: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__
    if isinstance(thing, types.FunctionType):  # A wrapper takes the module of what it wraps.
        name = thing.__globals__.get("__name__")
    return str(name).partition(".")[0] in _LIBRARIES


@functools.lru_cache(maxsize=4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that code loads, and every word that may name an attribute."""
    loaded = [x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL"]
    words = {*code.co_names, *(x for x in code.co_consts if isinstance(x, str))}
    for inner in (_names(x) for x in code.co_consts if isinstance(x, types.CodeType)):
        loaded, words = [*loaded, *inner[0]], words | inner[1]
    return tuple(dict.fromkeys(loaded)), frozenset(words)


def _variables(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    code, known = function.__code__, function.__globals__
    yield from ((name, known[name]) for name in _names(code)[0] if name in known)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            yield name, cell.cell_contents
    yield "a default argument", (function.__defaults__, function.__kwdefaults__)


class _Survey:
    """A stand-in for each value, which can be compared later. Of an object, the `words` count."""

    def __init__(self, functions: tuple[Any, ...], words: frozenset[str]) -> None:
        self.words, self.found = words, []
        self.by_function: dict[Any, list[tuple[_Path, Any]]] = {}
        self._entries, self._open = self.found, set()
        for function in functions:
            self._token(function, (getattr(function, "__code__", type(function)), "its function"))
        self.found += [entry for own in self.by_function.values() for entry in own]

    def _note(self, value: Any, path: _Path) -> None:
        self._entries.append((path, self._token(value, path)))

    def _token(self, value: Any, path: _Path) -> Any:
        if isinstance(value, _PLAIN):
            return _Number(repr(value))
        if isinstance(value, jax.core.Tracer):
            return id(value)
        if isinstance(value, jax.Array):
            return _Number((id(value), value))
        if isinstance(value, np.ndarray) or hasattr(type(value), "iloc"):
            array = np.asarray(value)
            part = array.ravel()[:: 1 + array.size // _MOST_ENTRIES]
            content = repr(part.tolist()).encode() if part.dtype == object else part.tobytes()
            return _Number((array.shape, str(array.dtype), zlib.crc32(content)))
        if id(value) in self._open or len(path) > _DEEPEST:
            return None
        self._open.add(id(value))
        token = self._of_parts(value, path)
        self._open.remove(id(value))
        return token

    def _of_parts(self, value: Any, path: _Path) -> Any:
        if isinstance(value, dict | list | tuple | set | frozenset):
            items = list(value.items() if isinstance(value, dict) else value)
            return len(items), [
                self._token(x, path) for x in items[:: 1 + len(items) // _MOST_ITEMS]
            ]
        if isinstance(value, functools.partial):
            self._note((value.args, value.keywords), (*path, "arguments"))
            return self._token(value.func, path)
        if isinstance(value, types.MethodType):
            return self._token([value.__func__, value.__self__], path)
        if isinstance(value, property):
            return self._token(value.fget, path)
        if isinstance(value, types.FunctionType) and not is_library(value):
            return self._of_function(value)
        if isinstance(value, type | types.ModuleType):
            owners = [x for x in getattr(value, "__mro__", [value]) if not is_library(x)]
        else:
            owners = [value, *(x for x in type(value).__mro__ if not is_library(x))]
        # `jit`, `vmap` and `custom_jvp` keep the function that they wrap under this name.
        for own in (getattr(owner, "__dict__", {}) for owner in owners):
            for name in sorted((self.words | {"__wrapped__", "__call__"}).intersection(own)):
                self._note(own[name], (*path, name))
        return id(value), value

    def _of_function(self, function: types.FunctionType) -> Any:
        if function not in self.by_function:
            outer, self._entries = self._entries, self.by_function.setdefault(function, [])
            for name, value in _variables(function):
                self._note(value, (function.__code__, name))
            self._entries = outer
        return function.__code__


def _surveyed(functions: tuple[Any, ...]) -> _Survey:
    """One function may read an attribute of what another passes it, so the words of all count."""
    survey = _Survey(functions, frozenset())
    while True:
        words = frozenset().union(*(_names(x.__code__)[1] for x in survey.by_function))
        if words <= survey.words:
            return survey
        survey = _Survey(functions, words)


def _changed(before: list[tuple[_Path, Any]], after: list[tuple[_Path, Any]]) -> set[_Path]:
    def grouped(entries: list[tuple[_Path, Any]]) -> dict[_Path, list[Any]]:
        tokens: dict[_Path, list[Any]] = {}
        for path, token in entries:
            if path not in _written:
                tokens.setdefault(path, []).append(token)
        return tokens

    old, new = grouped(before), grouped(after)
    return {path for path in old | new if old.get(path) != new.get(path)}


class Reads:
    """What `functions` read now. Two are equal if code that was traced for one serves the other."""

    def __init__(self, functions: tuple[Callable[..., Any], ...]) -> None:
        survey = _surveyed(functions)
        self._functions, self._found, self._is_stale = functions, survey.found, False
        # JAX may have traced these by themselves, as in a `jit` or a `cond`.
        helpers = {f: own for f, own in survey.by_function.items() if f not in functions}
        if any(_changed(_helpers.get(f, own), own) for f, own in helpers.items()):
            jax.clear_caches()
        _helpers.update(helpers)

    def renewed(self, functions: tuple[Callable[..., Any], ...] | None = None) -> "Reads":
        """This very one if nothing has changed, which a stream can tell at a glance."""
        new = Reads(functions := self._functions if functions is None else functions)
        is_same = list(map(id, functions)) == list(map(id, self._functions)) and new == self
        return self if is_same else new

    def __eq__(self, other: object) -> bool:
        if other is self or not isinstance(other, Reads):
            return other is self
        return not (self._is_stale or other._is_stale or _changed(self._found, other._found))

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Reads()"

    def __reduce__(self) -> tuple[Any, ...]:
        return Reads, (self._functions,)

    @contextlib.contextmanager
    def tracing(self) -> Iterator[None]:
        """Around calls of the functions, which see the present values and not those noted."""
        before = _surveyed(self._functions).found
        yield
        _written.update(_changed(before, _surveyed(self._functions).found))
        if not (changed := _changed(self._found, before)):
            return
        self._is_stale = True
        numbers = [path for path, x in self._found if path in changed and type(x) is _Number]
        if names := sorted({".".join(path[1:]) for path in numbers}):
            warn(
                f"{', '.join(names)} has changed since the model was built, and its functions read "
                "it. This call takes the new value, and others may keep the old: build the model "
                "again, or put the value in params."
            )
