import os
import signal

import jax
import pytest

import kalmanjax as kj
from kalmanjax.runtime.launchers import launch_settings
from kalmanjax.runtime.processes import before_termination
from kalmanjax.runtime.versions import internal

NUMBERS = "RANK", "SIZE", "LOCAL_RANK", "LOCAL_SIZE"
ADDRESS = {"JAX_COORDINATOR_ADDRESS": "127.0.0.1:1", "JAX_NUM_PROCESSES": "2"}


def slurm(**more):
    """The second of two tasks on a node."""
    own = {"SLURM_STEP_NODELIST": "node1", "SLURM_STEP_NUM_NODES": "1", "SLURM_JOB_ID": "7"}
    return own | {"SLURM_NTASKS": "2", "SLURM_PROCID": "1", "SLURM_LOCALID": "1"} | more


def open_mpi(rank, count, local_rank, local_count, host="gpu-01", **more):
    """As version 5 sets it."""
    numbers = zip(NUMBERS, (rank, count, local_rank, local_count), strict=True)
    own = {"PMIX_NAMESPACE": "prterun-gpu-01-2628@1", "PMIX_HOSTNAME": host}
    return {f"OMPI_COMM_WORLD_{name}": str(x) for name, x in numbers} | own | more


@pytest.fixture
def joined(monkeypatch):
    """What JAX itself makes of our settings, short of any connection."""
    seen, state = {}, internal("distributed").State()

    class Connects(Exception):
        pass

    def client(address, rank, **_):
        seen.update(address=address, rank=rank, count=state.num_processes)
        raise Connects

    def initialize(**settings):
        with pytest.raises(Connects):
            state.initialize(**settings)

    def join(environment):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment)
            patch.setattr(jax.distributed, "initialize", initialize)
            patch.setattr(type(jax.config), "update", lambda _, name, x: seen.update({name: x}))
            patch.setattr(internal("config"), "update", lambda name, x: seen.update({name: x}))
            runtime = internal("distributed")._jax
            patch.setattr(runtime, "get_distributed_runtime_client", client)
            patch.setattr(runtime, "get_distributed_runtime_service", lambda *_, **__: None)
            assert kj.join_cluster() == 0
        return dict(seen)

    return join


@pytest.mark.parametrize(
    "environment",
    [{}, {"SLURM_NTASKS": "4"}, slurm(SLURM_NTASKS="1"), slurm() | open_mpi(0, 1, 0, 1)],
)
def test_a_lone_process_joins_nothing(joined, environment):
    assert not joined(environment)


OLDER = {"OMPI_MCA_orte_hnp_uri": "1722941440.0;tcp://10.0.0.2:60189"}


@pytest.mark.parametrize(
    ("environment", "host", "count"),
    [
        (slurm(), "node1", 2),
        (open_mpi(1, 2, 1, 2), "127.0.0.1", 2),
        (open_mpi(1, 4, 0, 1, host="gpu-02"), "gpu-01", 4),
        (slurm() | open_mpi(1, 4, 0, 1, **OLDER), "10.0.0.2", 4),
        (open_mpi(1, 4, 0, 1, JAX_COORDINATOR_ADDRESS="chosen:1"), "chosen", 4),
        (ADDRESS | {"JAX_PROCESS_ID": "1"}, "127.0.0.1", 2),
    ],
)
def test_the_coordinator_is_found_and_sigterm_left_alone(joined, environment, host, count):
    seen = joined(environment)
    assert (seen["address"].split(":")[0], seen["rank"], seen["count"]) == (host, 1, count)
    assert seen["jax_enable_preemption_service"] is False


def test_two_jobs_on_a_machine_take_different_ports(joined):
    other = open_mpi(1, 2, 1, 2, PMIX_NAMESPACE="prterun-gpu-01-2629@1")
    assert launch_settings(other)["coordinator_address"] != joined(open_mpi(1, 2, 1, 2))["address"]


def test_a_coordinator_that_nobody_could_find_is_refused(joined):
    with pytest.raises(ValueError, match="-x JAX_COORDINATOR_ADDRESS=gpu-02:"):
        joined(open_mpi(0, 2, 0, 1, host="gpu-02"))


@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        (slurm(CUDA_VISIBLE_DEVICES="0"), "0"),
        (slurm(CUDA_VISIBLE_DEVICES="3", SLURM_GPUS_ON_NODE="4"), "all"),
        (slurm(CUDA_VISIBLE_DEVICES="0,1", SLURM_GPUS_PER_TASK="2"), "all"),
        (slurm(CUDA_VISIBLE_DEVICES="2,3", SLURM_GPUS_ON_NODE="2"), "1"),
        (slurm(CUDA_VISIBLE_DEVICES="0,1", SLURM_STEP_NUM_NODES="2", SLURM_LOCALID="0"), "all"),
        (slurm(JAX_LOCAL_DEVICE_IDS="2,3"), "2,3"),
        (open_mpi(3, 4, 3, 4, CUDA_VISIBLE_DEVICES="0,1"), "1"),
        (open_mpi(1, 2, 1, 2), "1"),
        (open_mpi(1, 2, 0, 1, **OLDER), "all"),
    ],
)
def test_a_process_asks_only_for_devices_that_it_sees(joined, environment, devices):
    assert joined(environment).get("jax_cuda_visible_devices", "all") == devices


def test_a_handler_for_sigterm_is_only_lent():
    with before_termination(lambda: None):
        assert callable(signal.getsignal(signal.SIGTERM))
    assert signal.signal(signal.SIGTERM, print) == signal.SIG_DFL
    with before_termination(lambda: None):
        assert signal.signal(signal.SIGTERM, signal.SIG_DFL) is print


def test_half_a_setting_is_refused(joined):
    with pytest.raises(ValueError, match="JAX_PROCESS_ID"):
        joined(ADDRESS)
