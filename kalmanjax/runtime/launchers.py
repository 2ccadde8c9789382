"""Read from a launcher's environment what `jax.distributed.initialize` must be told."""

import re
import zlib
from collections.abc import Mapping
from typing import Any

Environment = Mapping[str, str]

_ADDRESS = "JAX_COORDINATOR_ADDRESS"
_RANKS = {"num_processes": "JAX_NUM_PROCESSES", "process_id": "JAX_PROCESS_ID"}
# These ports lie above those that Linux hands out by itself.
_PORTS = range(61440, 65536)


def launch_settings(environment: Environment) -> dict[str, Any]:
    """The arguments, or none for a process on its own."""
    if not any(name in environment for name in _RANKS.values()):
        # Within a Slurm job, `mpirun` starts its daemons by `srun`, so both leave their marks.
        if "OMPI_COMM_WORLD_RANK" in environment:
            return _open_mpi(environment)
        if "SLURM_STEP_NODELIST" in environment:
            return _slurm(environment)
    return _by_hand(environment)


def _by_hand(environment: Environment) -> dict[str, Any]:
    names = (_ADDRESS, *_RANKS.values())
    given = {name: environment[name] for name in names if name in environment}
    if not given:
        return {}
    if len(given) < len(names) or not all(given[name].isdigit() for name in _RANKS.values()):
        raise ValueError(
            "to join a cluster, set JAX_COORDINATOR_ADDRESS to host:port, and JAX_NUM_PROCESSES "
            f"and JAX_PROCESS_ID to whole numbers, but the environment has {given}"
        )
    settings = {argument: int(given[name]) for argument, name in _RANKS.items()}
    return settings | {"cluster_detection_method": "deactivate"}


def _slurm(environment: Environment) -> dict[str, Any]:
    if (count := int(environment.get("SLURM_NTASKS", 1))) == 1:
        return {}
    # A task that has GPUs bound to it numbers them from zero, whatever its rank.
    per_task = "SLURM_GPUS_PER_TASK" in environment
    per_task |= "gpu" in environment.get("SLURM_TRES_PER_TASK", "")
    sees_part = 0 < _visible_gpus(environment) < int(environment.get("SLURM_GPUS_ON_NODE", 0))
    is_alone = count == int(environment.get("SLURM_STEP_NUM_NODES", 0))
    rank = None if per_task or sees_part or is_alone else int(environment["SLURM_LOCALID"])
    return {"cluster_detection_method": "slurm"} | _devices(environment, rank)


def _open_mpi(environment: Environment) -> dict[str, Any]:
    rank, count, local_rank, local_count = (
        int(environment[f"OMPI_COMM_WORLD_{name}"])
        for name in ("RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE")
    )
    if count == 1:
        return {}
    settings: dict[str, Any] = {"num_processes": count, "process_id": rank}
    settings |= _devices(environment, local_rank if local_count > 1 else None)
    if _ADDRESS in environment:
        return settings | {"cluster_detection_method": "deactivate"}
    if local_count < count and "OMPI_MCA_orte_hnp_uri" in environment:  # Before Open MPI 5.
        return settings | {"cluster_detection_method": "ompi"}
    job = environment.get("PMIX_NAMESPACE", "")
    port = environment.get("JAX_COORDINATOR_PORT", _PORTS[zlib.crc32(job.encode()) % len(_PORTS)])
    if local_count == count:
        address = settings["coordinator_bind_address"] = f"127.0.0.1:{port}"
    else:
        address = f"{_host_of_mpirun(job, environment.get('PMIX_HOSTNAME', ''), rank)}:{port}"
    return settings | {"coordinator_address": address, "cluster_detection_method": "deactivate"}


def _host_of_mpirun(job: str, own_host: str, rank: int) -> str:
    """The only machine that every process knows by name. A job is `prterun-<host>-<pid>@1`."""
    found = re.fullmatch(r"\w+-(.+)-\d+@\d+", job)
    if found is None or (rank == 0 and found[1].split(".")[0] != own_host.split(".")[0]):
        raise ValueError(
            "the other processes cannot find rank 0, since it does not run on the machine of "
            f"mpirun: pass its name and a free port, as mpirun -x {_ADDRESS}={own_host}:1234"
        )
    return found[1]


def _visible_gpus(environment: Environment) -> int:
    """Zero if the environment does not say."""
    listed = environment.get("CUDA_VISIBLE_DEVICES") or environment.get("ROCR_VISIBLE_DEVICES")
    return len(listed.split(",")) if listed else 0


def _devices(environment: Environment, local_rank: int | None) -> dict[str, Any]:
    """One of the GPUs that a machine's processes share. Without a rank, all that can be seen."""
    if "JAX_LOCAL_DEVICE_IDS" in environment:
        return {}
    if local_rank is None:
        return {"local_device_ids": []}  # JAX would take None for the local rank.
    visible = _visible_gpus(environment)
    return {"local_device_ids": [local_rank % visible if visible else local_rank]}
