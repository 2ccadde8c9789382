"""A stream's arrays as a NumPy archive. The manual's page on streaming describes the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ...core import Estimator
from ...core.wrapper import parts
from ...runtime.atomic import atomic_write
from .packing import is_key

# For each class, a name for each field in order: today's, and that of version 1.
NAMES = {
    "Carry": ("- clock key - history",) * 2,
    "History": ("before rows",) * 2,
    "Position": ("- clock",) * 2,
    "Arrival": ("clock y u censored variance",) * 2,
    "Cursor": (
        "state row log_likelihood log_likelihood_error status failed_at",
        "state row log_likelihood rounding status failed_at",
    ),
    "Row": ("index t gap u y censored anchor rank variance",) * 2,
    "Factor": ("factor variances cross_terms infinite_variances", "columns weights slack diffuse"),
    "GaussianState": ("mean covariance backward solver", "mean cov link solver"),
    "Memory": ("step rate probe",) * 2,
    "BackwardKernel": ("offset gain covariance", "offset gain noise"),
    "EnsembleState": ("members forecast inflation",) * 2,
    "ParticleState": (
        "particles log_weights lineages unmoved gaussians parents",
        "particles log_weights founders still laws parents",
    ),
    "Components": ("gaussians log_weights",) * 2,
    "Window": ("rows path arrivals estimate", "rows path arrivals latest"),
    "GatedState": ("inner rejected",) * 2,
    "LagWindow": ("inner window", "state latest"),
    "AdaptiveState": (
        "inner derivatives log_factors information rows_taken",
        "inner slopes log_factors information taken",
    ),
    "DualState": ("states parameters row derivatives", "states parameters row slopes"),
    "InputState": ("estimate row", "belief row"),
    "InputEnsemble": ("members effects unknown",) * 2,
    "Sliding": ("mean duration",) * 2,
}
FORMAT, VERSION = "kalmanjax stream", 2
_HEADER, _MOST_HEADER_BYTES = "header.json", 2**16
_FIELDS = {"method": str, "precision": str, "inputs": int, "censored": bool, "key": str | None}
_OPTIONAL_FIELDS = {"variance": False, "history": 0}
_FIELDS |= {name: type(default) for name, default in _OPTIONAL_FIELDS.items()}
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, NotImplementedError)


def is_optional(name: str) -> bool:
    """What an ODE solver remembers only saves it steps, and depends on the kind of dynamics."""
    return name.removesuffix(".npy").endswith(("solver.step", "solver.rate"))


def named_leaves(
    tree: PyTree, version: int = VERSION, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Each array with its dotted name. A state of the user's own keeps the names of its fields."""
    if jax.tree_util.all_leaves([tree]):
        yield prefix[:-1], tree
        return
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    names = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    if type(tree).__module__.startswith("kalmanjax.") and type(tree).__name__ in NAMES:
        names = NAMES[type(tree).__name__][version == 1].split()
    for name, (_, child) in zip(names, children, strict=True):
        yield from named_leaves(child, version, prefix + ("" if name == "-" else f"{name}."))


def method_name(method: Estimator) -> str:
    """The kinds of a method and of those that it wraps, such as `Joint(UKF)`."""
    inner = ", ".join(map(method_name, parts(method)))
    return type(method).__name__ + (f"({inner})" if inner else "")


def _named(tree: PyTree, version: int = VERSION) -> dict[str, np.ndarray]:
    return {
        f"{name}.npy": np.asarray(jax.random.key_data(leaf) if is_key(leaf.dtype) else leaf)
        for name, leaf in named_leaves(tree, version)
    }


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: PyTree) -> None:
    with atomic_write(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, json.dumps({"format": FORMAT, "version": VERSION} | header))
        for name, array in _named(arrays).items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(path: str | os.PathLike[str], template: Callable[[dict[str, Any]], PyTree]) -> PyTree:
    """The saved arrays, in the shapes of the tree that `template` makes of the header."""
    path = Path(path).expanduser()

    def unreadable(why: Any) -> ValueError:
        return ValueError(f"{path} is not a saved stream, or is damaged: {why}")

    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open(_HEADER) as member:
                header = json.loads(member.read(_MOST_HEADER_BYTES))
            header = _OPTIONAL_FIELDS | header if isinstance(header, dict) else header
            _check_header(header, path.stat().st_size, unreadable)
            like = template(header)
            expected = _named(like, header["version"])
            held = set(archive.namelist()) - {_HEADER}
            if differing := [name for name in set(expected) ^ held if not is_optional(name)]:
                raise _mismatch(f"only one of them has {min(differing)}")
            arrays = [_read_array(archive, k, x) if k in held else x for k, x in expected.items()]
    except (*_DAMAGE, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise unreadable(error) from None
    arrays = [jnp.asarray(array) for array in arrays]
    leaves, structure = jax.tree.flatten(like)
    return structure.unflatten(
        jax.random.wrap_key_data(array, dtype=leaf.dtype) if is_key(leaf.dtype) else array
        for array, leaf in zip(arrays, leaves, strict=True)
    )


def _check_header(header: Any, size: int, unreadable: Callable[[str], ValueError]) -> None:
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise unreadable("its header names another format")
    if header.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"the stream was saved in version {header.get('version')!r} of the format, and this "
            f"kalmanjax reads up to version {VERSION}: upgrade kalmanjax"
        )
    for name, kind in _FIELDS.items():
        if not isinstance(header[name], kind):
            raise unreadable(f"its header has {name} = {header[name]!r}")
    for name in ("inputs", "history"):
        if not 0 <= header[name] <= size:
            raise unreadable(f"its header has {name} = {header[name]}")


def _mismatch(detail: str) -> ValueError:
    return ValueError(f"the saved stream does not fit this model and method: {detail}")


def _read_array(archive: zipfile.ZipFile, name: str, like: np.ndarray) -> np.ndarray:
    """Read no more than `like` holds, whatever the file claims."""
    with archive.open(name) as member:
        try:
            np.lib.format.read_magic(member)
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(member)
        except ValueError as error:
            raise zipfile.BadZipFile(f"{name}: {error}") from None
        if (shape, dtype) != (like.shape, like.dtype):
            raise _mismatch(f"{name} is {dtype}{list(shape)}, not {like.dtype}{list(like.shape)}")
        content = member.read(like.nbytes + 1)
    if len(content) != like.nbytes:
        raise zipfile.BadZipFile(f"{name} has the wrong length")
    return np.frombuffer(content, dtype).reshape(shape, order="F" if by_columns else "C")
