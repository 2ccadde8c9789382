"""The peers' virtual environments, made when first needed."""

import functools
import os
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from .problems import ROOT

FOLDER = Path(os.environ.get("KALMANJAX_BENCH_ENVS") or ROOT / ".cache/peers").absolute()

_JAX = [f"jax=={version('jax')}", f"jaxlib=={version('jaxlib')}"]
# Each peer's environment and requirements. Those whose pins clash have one of their own.
PEERS = {
    "dynamax": ("common", ["dynamax==1.0.3", "optax==0.2.9", *_JAX]),
    "cuthbert": ("common", ["cuthbert==0.1.1", *_JAX]),
    "statsmodels": ("common", ["statsmodels==0.15.0"]),
    "filterpy": ("common", ["filterpy==2.0.0"]),
    "cd-dynamax": ("cd-dynamax", ["cd-dynamax==0.5.0", *_JAX]),
    "cd-dynamax-adaptive": ("cd-dynamax", ["cd-dynamax==0.5.0", *_JAX]),
    "libroadrunner": ("roadrunner", ["libroadrunner==2.12.0", "antimony==3.3.0"]),
    "amici": ("amici", ["amici==1.0.1", "petab==0.8.2", "scipy==1.17.1"]),
    "dapper": ("dapper", ["dapper==1.7.1"]),
    "dapper-loop": ("dapper", ["dapper==1.7.1"]),
    "particles": ("particles", ["particles==0.4"]),
}
_HAS = """
import sys
from importlib.metadata import version
sys.exit(any(version(pin.split("==")[0]) != pin.split("==")[1] for pin in sys.argv[1:]))
"""


@functools.cache
def python_of(contender):
    """The interpreter that has this contender, or None, with a report, if it does not install."""
    if contender not in PEERS:
        return sys.executable
    name, pins = PEERS[contender]
    python = FOLDER / name / "bin/python"
    try:
        if not python.exists():
            _run(sys.executable, "-m", "venv", FOLDER / name)
        if _run(python, "-c", _HAS, *pins, check=False).returncode:
            print(f"Installing {contender} in {FOLDER / name}", file=sys.stderr)
            _run(python, "-m", "pip", "install", "--quiet", *pins)
    except subprocess.CalledProcessError as error:
        cause = (error.stderr or error.stdout).strip()[-500:]
        print(f"Skipping {contender}, which did not install: {cause}", file=sys.stderr)
        return None
    return str(python)


def variables():
    """A contender's environment variables: float64, the CPU and no stored compilations."""
    return os.environ | {
        "PYTHONPATH": str(ROOT),
        "JAX_ENABLE_X64": "1",
        "JAX_PLATFORMS": "cpu",
        "JAX_ENABLE_COMPILATION_CACHE": "0",
        "MPLBACKEND": "Agg",
    }


def _run(*command, check=True):
    return subprocess.run(command, capture_output=True, text=True, check=check)
