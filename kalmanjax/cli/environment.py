"""What a bug report needs to say of the software and the machine."""

import os
import platform
import re
from importlib import metadata

import jax
import jax.numpy as jnp

from ..runtime.fast.native import cores
from ..runtime.kernel import fast_path_summary

# What our dependencies bring that matters too, and the plug-ins for accelerators.
_OTHERS = re.compile(r"jaxlib|jax[-_](cuda|rocm).*|libtpu|optimistix", re.IGNORECASE)
_SETTINGS = re.compile(r"(KALMANJAX|JAX|XLA)_.*|CUDA_VISIBLE_DEVICES")


def report() -> str:
    lines = {
        "kalmanjax": metadata.version("kalmanjax"),
        "Python": f"{platform.python_version()} on {platform.platform()}",
        "devices": _devices(),
        "precision": f"{jnp.result_type(float)} in a script, float64 on the command line",
        "fast path": fast_path_summary(),
        **_versions(),
        **{name: value for name, value in sorted(os.environ.items()) if _SETTINGS.fullmatch(name)},
    }
    return "\n".join(f"{name + ':':15} {value}" for name, value in lines.items())


def _devices() -> str:
    try:
        kinds = [device.device_kind for device in jax.local_devices()]
    except Exception as error:  # A broken driver is just what the report is for.
        return f"none, since JAX cannot start: {error!r}"
    return ", ".join(f"{kinds.count(x)} x {x}" for x in dict.fromkeys(kinds)) + f"; {cores()} cores"


def _versions() -> dict[str, str]:
    """Of all that is installed for this package, apart from the tools to work on it."""
    required = [
        x for x in metadata.requires("kalmanjax") or () if not re.search(r"'(test|dev)'", x)
    ]
    names = {re.split(r"[^\w-]", x)[0].replace("_", "-") for x in required}
    found = {
        x.name.lower().replace("_", "-"): x.version for x in metadata.distributions() if x.name
    }
    return {x: found[x] for x in sorted(found) if x in names or _OTHERS.fullmatch(x)}
