"""Size a batch to a memory budget, and spread it over the cores and local devices."""

import math
import os
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Split

from .fast.programs import inner_jaxprs

# The name of the mesh's one axis.
RUNS = "runs"
# The most runs and array entries for one call on one device. On a CPU that is about a tenth of a
# second: long enough to hide the dispatch, and short enough for Ctrl-C.
_CPU_CALL, _ACCELERATOR_CALL = (256, 4e9), (16384, 1e12)
_TURNS_OF_A_WHILE = 8
_SIZE = r"(\d+\.?\d*) *([KMGT]?)(I?)B?"


def as_bytes(memory: Any) -> float:
    """A number of bytes, from a number or from text such as "2 GB"."""
    size = memory
    if isinstance(memory, str) and (match := re.fullmatch(_SIZE, memory.strip().upper())):
        size = float(match[1]) * (1024 if match[3] else 1000) ** " KMGT".index(match[2] or " ")
    if isinstance(size, bool) or not isinstance(size, int | float | np.number) or not size > 0:
        raise ValueError(f"memory must be a number of bytes or like '2 GB', but got {memory!r}")
    return float(size)


def local_mesh(devices: Any = None) -> Mesh:
    """These devices, or all of this process's, along the axis `RUNS`."""
    local = jax.local_devices()
    devices = local if devices is None else devices
    if not (
        isinstance(devices, list | tuple)
        and devices
        and all(isinstance(device, jax.Device) for device in devices)
        and all(device.process_index == local[0].process_index for device in devices)
    ):
        raise ValueError(f"devices must be a list from jax.local_devices(), but got {devices!r}")
    return Mesh(np.array(devices), (RUNS,))


def sharded(function: Callable[..., Any], mesh: Mesh, shared: int, results: Split) -> Any:
    """`function`, with each device taking its part of the one argument after the shared ones."""
    if mesh.size == 1:
        return function
    splits = (*[Split()] * shared, Split(RUNS))
    return jax.shard_map(function, mesh=mesh, in_specs=splits, out_specs=results, check_vma=False)


def is_cpu(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu"


def count_threads(mesh: Mesh) -> int:
    """How many calls at once keep the hardware busy. One kernel uses one core."""
    if not is_cpu(mesh):
        return 2
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return math.ceil(cores / mesh.size)


class Budget:
    """The memory for the calls that `workers` have in progress.

    By default it is half of the accelerators' memory, or 256 MB for each core.
    """

    def __init__(self, mesh: Mesh, workers: Any, memory: float | None) -> None:
        self._devices, self._workers, self._memory = mesh.size, workers, memory
        limits = [(x.memory_stats() or {}).get("bytes_limit", 0) for x in mesh.devices.flat]
        usual = sum(limits) / 2 if all(limits) else 256e6 * count_threads(mesh) * mesh.size
        self.for_a_call = (memory or usual) / (workers.count * mesh.size)

    def make_room(self, needed: int) -> None:
        """For a call that can be no smaller, and needs this on each device: run fewer at once."""
        if self._memory is not None and needed * self._devices > self._memory:
            raise ValueError(
                f"memory is {self._memory:.3g} bytes, but one run on each device needs "
                f"{needed * self._devices:.3g}: allow more, or use fewer rows"
            )
        if needed > self.for_a_call:
            self._workers.count = max(int(self._workers.count * self.for_a_call / needed), 1)


def runs_per_call(program: Any, mesh: Mesh, turns: int = 1) -> int:
    """How many runs one device should take at once, each of so many turns of this jaxpr."""
    most, entries = _CPU_CALL if is_cpu(mesh) else _ACCELERATOR_CALL
    return int(np.clip(entries / max(turns * workload(program.jaxpr)[1], 1), 1, most))


def workload(jaxpr: Any, known: dict[int, np.ndarray] | None = None) -> np.ndarray:
    """Roughly how many operations a jaxpr runs, and how many numbers they compute."""
    known = {} if known is None else known
    if id(jaxpr) not in known:
        total = np.zeros(2)
        for equation in jaxpr.eqns:
            name, inner = equation.primitive.name, list(inner_jaxprs(equation))
            if inner:
                turns = _TURNS_OF_A_WHILE if name == "while" else equation.params.get("length", 1)
                runs = math.prod(equation.params["sizes"]) if name == "single_kernel" else 1
                total += turns * sum(workload(each, known) for each in inner) * np.array([1, runs])
            else:
                total += 1, sum(math.prod(getattr(x.aval, "shape", ())) for x in equation.outvars)
        known[id(jaxpr)] = total
    return known[id(jaxpr)]


def bytes_needed(compiled: Any) -> int:
    """What one call holds on one device, beside its arguments."""
    usage = compiled.memory_analysis()
    return 0 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes


def power_of_two(limit: float) -> int:
    """The largest that is within `limit`, and at least 1. Few sizes mean few compilations."""
    return 1 << max(int(limit).bit_length() - 1, 0)
