"""Pass a pytree of small arrays in and out of compiled code as one buffer.

For a small model a call's cost is that of its arguments and results, about a microsecond each.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree


class _Slot(NamedTuple):
    place: slice
    shape: tuple[int, ...]
    dtype: Any


def is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def pack(tree: PyTree, floats: np.dtype) -> Int[Array, " size"]:
    """The leaves of `tree` as integers of the width of `floats`, bit for bit."""
    integers = np.dtype(f"i{floats.itemsize}")

    def words(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return lax.bitcast_convert_type(leaf.astype(floats), integers)
        return (jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf).astype(integers)

    return jnp.concatenate([words(leaf).ravel() for leaf in jax.tree.leaves(tree)])


class Layout:
    """Where `pack` puts each leaf of trees like this one."""

    def __init__(self, tree: PyTree, floats: np.dtype, start: int = 0) -> None:
        leaves, self._structure = jax.tree.flatten(tree)
        self._floats, self.slots, self.end = floats, [], start
        for leaf in leaves:
            raw = jax.eval_shape(jax.random.key_data, leaf) if is_key(leaf.dtype) else leaf
            start, self.end = self.end, self.end + math.prod(raw.shape)
            self.slots.append(_Slot(slice(start, self.end), raw.shape, leaf.dtype))
        self._readers = [self._reader(slot) for slot in self.slots]

    def unpack(self, words: Int[Array, " size"]) -> PyTree:
        """The tree, inside compiled code."""

        def leaf(slot: _Slot) -> Array:
            part = words[slot.place].reshape(slot.shape)
            if is_key(slot.dtype):
                return _as_key(part, slot.dtype)
            if jnp.issubdtype(slot.dtype, jnp.floating):
                part = lax.bitcast_convert_type(part, self._floats)
            return part.astype(slot.dtype)

        return self._structure.unflatten(map(leaf, self.slots))

    def view(self, words: np.ndarray) -> PyTree:
        """The tree on the host, as NumPy arrays that share the buffer where they can."""
        numbers = words.view(self._floats)
        return self._structure.unflatten([read(words, numbers) for read in self._readers])

    def _reader(self, slot: _Slot) -> Any:
        place, shape, dtype = slot
        first = place.start
        if is_key(dtype):
            return lambda words, numbers: _as_key(words[place].reshape(shape), dtype)
        if not jnp.issubdtype(dtype, jnp.floating):
            if shape == () and dtype == np.int32:
                # The low half of a word, which is all of it in single precision.
                half = first * self._floats.itemsize // 4
                return lambda words, numbers: words.view(np.int32)[half]
            return lambda words, numbers: words[place].astype(dtype).reshape(shape)
        if len(shape) < 2:
            index = place if shape else first
            return lambda words, numbers: numbers[index]
        return lambda words, numbers: numbers[place].reshape(shape)


class Parts:
    """Where `pack` puts each field of a module, or each entry of a field that is a dict."""

    def __init__(self, module: Any, floats: np.dtype) -> None:
        self._slots: dict[tuple, list[_Slot]] = {}
        paths = (path for path, _ in jax.tree.flatten_with_path(module)[0])
        for (field, *inner), slot in zip(paths, Layout(module, floats).slots, strict=True):
            is_entry = type(getattr(module, field.name)) is dict
            part = field.name, inner[0].key if is_entry else None
            self._slots.setdefault(part, []).append(slot)
        self._floats = floats

    def repacked(self, words: bytes, before: Any, module: Any) -> bytes | None:
        """The words of `module`, from those of `before`. None unless only real values differ.

        Flattening a whole model would take longer than a step. So only what is new is looked at.
        """
        if type(module) is not type(before) or vars(module).keys() != vars(before).keys():
            return None
        numbers = np.frombuffer(bytearray(words), self._floats)
        for part, old, new in _changes(vars(before), vars(module)):
            (olds, expected), (leaves, structure) = jax.tree.flatten(old), jax.tree.flatten(new)
            if structure != expected or len(leaves) != len(slots := self._slots.get(part, ())):
                return None
            for (place, shape, dtype), leaf, own in zip(slots, leaves, olds, strict=True):
                if leaf is own:
                    continue
                if not isinstance(leaf, jax.Array) or isinstance(leaf, jax.core.Tracer):
                    return None
                if not (leaf.dtype == dtype == self._floats and leaf.shape == shape):
                    return None
                numbers[place] = np.asarray(leaf).ravel()
        return numbers.tobytes()


def _changes(before: dict[str, Any], now: dict[str, Any]) -> Iterator[tuple[tuple, Any, Any]]:
    for name, new in now.items():
        if (old := before[name]) is new:
            continue
        if type(old) is type(new) is dict and old.keys() == new.keys():
            yield from (((name, key), old[key], x) for key, x in new.items() if x is not old[key])
        else:
            yield (name, None), old, new


def _as_key(words: Any, dtype: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.wrap_key_data(words.astype(np.uint32), dtype=dtype)
