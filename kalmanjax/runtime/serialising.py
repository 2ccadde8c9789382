"""Let `jax.export` serialise a function that takes or returns this library's pytrees."""

import contextlib
import functools
import pickle
import sys
from typing import Any

import jax


def register_pytrees() -> None:
    """Register every class that has been loaded so far. The package loads a part at a time."""
    for name in [name for name in list(sys.modules) if name.startswith("kalmanjax.")]:
        for value in list(vars(sys.modules[name]).values()):
            if isinstance(value, type) and value.__module__ == name:
                _register(value)


@functools.cache
def _register(kind: type) -> None:
    # Raised for a class that is no pytree, or that the user has registered.
    with contextlib.suppress(ValueError):
        name = f"{kind.__module__}.{kind.__qualname__}"
        if hasattr(kind, "_fields"):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
        else:
            jax.export.register_pytree_node_serialization(
                kind, serialized_name=name, serialize_auxdata=_dumps, deserialize_auxdata=_loads
            )


def _dumps(static: Any) -> bytes:
    try:
        return pickle.dumps(static)
    except (pickle.PicklingError, AttributeError) as error:
        raise TypeError(
            "an argument or result of the exported function holds a function that has no name to "
            f"import ({error}): close over the model instead of passing it, or use kj.export"
        ) from None


def _loads(data: bytes) -> Any:
    # Equinox marks an absent field by an object that only unflattening gives back.
    return jax.tree.map(lambda leaf: leaf, pickle.loads(data))
