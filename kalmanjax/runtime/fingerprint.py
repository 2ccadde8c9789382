"""Tell whether two processes are about to compute the same thing."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal


def fingerprint(value: Any) -> str:
    """A hash of nested arrays, plain values, modules and jaxprs. A bare function adds nothing."""
    return _digest(value, {})


def _digest(value: Any, known: dict[int, str]) -> str:
    if hasattr(value, "eqns"):
        if id(value) not in known:
            known[id(value)] = _digest(_parts(value), known)
        return known[id(value)]
    if dataclasses.is_dataclass(value):
        # A field that a later version adds makes no difference while it is unset.
        fields = (
            (field.name, getattr(value, field.name, None)) for field in dataclasses.fields(value)
        )
        value = [type(value).__name__, {name: x for name, x in fields if x is not None}]
    if isinstance(value, Mapping):
        is_sorted, value = type(value) is dict, list(value.items())
        value = sorted(value, key=lambda item: str(item[0])) if is_sorted else value
    if isinstance(value, list | tuple):
        content = " ".join(_digest(item, known) for item in value).encode()
    elif hasattr(value, "shape") and hasattr(value, "dtype") and hasattr(value, "__array__"):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        numbers = np.asarray(jax.random.key_data(value) if is_key else value)
        content = f"{value.dtype}{value.shape}".encode() + numbers.tobytes()
    elif callable(value):
        content = b""
    else:
        content = re.sub(r"0x[0-9a-f]+", "", repr(value)).encode()
    return hashlib.sha256(content).hexdigest()


def _parts(program: Any) -> list[Any]:
    jaxpr = getattr(program, "jaxpr", program)
    numbers = {variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Any) -> list[Any]:
        return [[atom.val] if isinstance(atom, Literal) else numbers[atom] for atom in atoms]

    parts = [list(getattr(program, "consts", ())), [str(x.aval) for x in numbers]]
    for equation in jaxpr.eqns:
        settings = [item for item in sorted(equation.params.items()) if item[0] != "name"]
        parts.append([equation.primitive.name, read(equation.invars), settings])
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return [*parts, read(jaxpr.outvars)]
