"""Compile for an H100 on a machine that has none. It needs `jax[cuda13]`."""

import functools
import re

import jax
from jax.experimental import topologies

from . import agreement, timing

# The card's limits, as XLA's `GpuTargetConfigProto`.
_CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_350_000_000_000,
    "device_memory_size": 80 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
_LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")


@functools.cache
def _sharding():
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    text = f'gpu_device_info {{ {card} }} platform_name: "CUDA"'
    topology = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=text)
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled(jitted, *arguments):
    def on_the_card(leaf):
        kind = jax.typeof(leaf) if not isinstance(leaf, jax.ShapeDtypeStruct) else leaf
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=_sharding())

    return jitted.lower(*jax.tree.map(on_the_card, arguments)).compile()


def kernels(executable):
    """How many kernels a GPU program launches outside its loops, and in one turn of each loop."""
    parts = re.findall(r"^(ENTRY )?%?(\S+) \(.*\{\n((?:.+\n)*?)\}", executable.as_text(), re.M)
    bodies = {name: body for _, name, body in parts}

    def count(name):
        outside, inside = len(_LAUNCH.findall(bodies[name])), 0
        for line in bodies[name].splitlines():
            if re.search(r" (while|conditional|call)\(", line):
                others = [x for x in re.findall(r"%([\w.\-]+)", line) if x in bodies]
                for own, looped in map(count, others):
                    outside += 0 if " while(" in line else own
                    inside += looped + (own if " while(" in line else 0)
        return outside, inside

    return count(next(name for is_entry, name, _ in parts if is_entry))


def _figures(executable):
    usage = executable.memory_analysis()
    size = usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes
    return *kernels(executable), size


def of_case(name):
    """The kernels and bytes of a case of `agreement`, in float32."""
    with jax.enable_x64(False):
        return _figures(compiled(agreement.batch(name), agreement.SCALES))


def of_job(job):
    """The same for the largest batch of a job of `timing`."""
    function, values, y = timing.program(job)
    return _figures(compiled(function, *values, timing.shaped(y, job.sizes[-1])))
