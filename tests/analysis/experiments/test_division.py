"""However the work is divided, stopped or resumed, the tables are the same."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import kalmanjax as kj
from kalmanjax.analysis.experiments.checkpoint import Checkpoint
from kalmanjax.analysis.experiments.engine import Engine
from kalmanjax.analysis.experiments.tally import indices

from . import job

ROOT = Path(__file__).parents[3]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return tmp_path_factory.mktemp("finished")


@pytest.fixture(scope="module")
def unbroken(finished):
    experiment = job.run(checkpoint=finished)
    assert 0 < experiment.to_dataframe()["failed"].max() < 0.5
    return job.tables(experiment)


@pytest.fixture
def chunks(monkeypatch):
    """The numbers of the runs in each chunk that is computed."""
    seen, run = [], Engine.run

    def recording(self, runs, workers):
        seen.append(runs)
        return run(self, runs, workers)

    monkeypatch.setattr(Engine, "run", recording)
    return seen


def start(*arguments, launcher=(), **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"} | environment
    command = [*launcher, sys.executable, job.__file__, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)


def finish(*processes):
    try:
        return [process.wait(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()


def stored(folder):
    parts = [indices(dict(np.load(path))) for path in Path(folder).glob("runs-*.npz")]
    return np.sort(np.concatenate(parts))


@pytest.mark.slow
def test_four_devices_give_the_same_tables(unbroken, tmp_path):
    assert finish(start(tmp_path / "out.npz", JAX_NUM_CPU_DEVICES="4")) == [0]
    found = np.load(tmp_path / "out.npz")
    assert found["layout"].tolist() == [0, 1, 4]
    job.assert_same_tables(found, unbroken)


@pytest.mark.slow
def test_a_killed_experiment_resumes_in_one_process_or_two(unbroken, tmp_path, chunks):
    killed = tmp_path / "killed"
    assert finish(start(tmp_path / "out.npz", killed, 2)) == [-signal.SIGKILL]
    saved = stored(killed)
    assert 0 < len(saved) < job.RUNS
    assert list(killed.glob(".*.tmp")), "it was to die in the middle of a write"

    # Only the second machine has the saved runs.
    folders = [tmp_path / "empty", shutil.copytree(killed, tmp_path / "copy")]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
        "no_proxy": "127.0.0.1",
    }
    both = [
        start(tmp_path / f"{i}.npz", folders[i], JAX_PROCESS_ID=str(i), **cluster) for i in (0, 1)
    ]
    assert finish(*both) == [0, 0]
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert found["layout"].tolist() == [rank, 2, 1]
        job.assert_same_tables(found, unbroken)
    made = np.sort(np.concatenate([stored(folder) for folder in folders]))
    np.testing.assert_array_equal(made, np.arange(job.RUNS))

    job.assert_same_tables(job.tables(job.run(checkpoint=killed)), unbroken)
    assert len(np.concatenate(chunks)) == job.RUNS - len(saved)


def terminate_when_stalled(process, folder, count):
    """The number of runs that were made but not saved when SIGTERM came."""
    deadline = time.monotonic() + 600
    while len(signs := [x for x in map(Path.read_text, folder.glob("*.stalled")) if x]) < count:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    before = len(stored(folder / "runs"))
    process.terminate()
    status = finish(process)
    assert len(stored(folder / "runs")) == before + sum(map(int, signs)) > before
    return status


@pytest.mark.slow
def test_sigterm_saves_and_then_ends_the_process(tmp_path):
    process = start(tmp_path / "out.npz", tmp_path / "runs", STALL_AFTER="2")
    assert terminate_when_stalled(process, tmp_path, 1) == [-signal.SIGTERM]


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
def test_a_job_under_mpirun_is_preempted_and_resumes(unbroken, tmp_path):
    launcher = ["mpirun", "--oversubscribe", "-n", "2"]
    launcher += ["--allow-run-as-root"] * (os.geteuid() == 0)
    arguments = tmp_path / "{rank}.npz", tmp_path / "runs"
    options = {"launcher": launcher, "no_proxy": "127.0.0.1"}
    assert terminate_when_stalled(start(*arguments, STALL_AFTER="2", **options), tmp_path, 2) != [0]
    assert len(stored(tmp_path / "runs")) < job.RUNS

    assert finish(start(*arguments, **options)) == [0]
    for rank in (0, 1):
        found = np.load(tmp_path / f"{rank}.npz")
        assert found["layout"].tolist() == [rank, 2, 1]
        job.assert_same_tables(found, unbroken)
    np.testing.assert_array_equal(stored(tmp_path / "runs"), np.arange(job.RUNS))


def test_a_small_budget_means_small_chunks(unbroken, chunks):
    job.assert_same_tables(job.tables(job.run(memory="60 kB")), unbroken)
    assert max(map(len, chunks)) <= 32


def test_ctrl_c_keeps_the_runs_so_far(unbroken, tmp_path, monkeypatch):
    run, released = Engine.run, threading.Event()

    def interrupted(self, runs, workers):
        if runs[0] >= 1024:
            if runs[0] == 1024:
                while not list(tmp_path.glob("runs-*")):
                    released.wait(0.01)
                os.kill(os.getpid(), signal.SIGINT)
            # The call must return while this chunk is still in progress.
            assert released.wait(300)
        return run(self, runs, workers)

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(Engine, "run", interrupted)
        partial = job.run(checkpoint=tmp_path)
    released.set()
    assert partial.interrupted and 0 < partial.runs <= 1024
    assert "interrupted" in partial.summary()
    first = unbroken["by_run"].reshape(2, job.RUNS, -1)[:, : partial.runs]
    np.testing.assert_allclose(job.tables(partial)["by_run"].reshape(first.shape), first)
    job.assert_same_tables(job.tables(job.run(checkpoint=tmp_path)), unbroken)


def _closing_over(value):
    constant = np.array([value])
    return job.MODEL.replace(dynamics=kj.Discrete(lambda t, x, u, p: constant * x))


@pytest.mark.parametrize(
    ("change", "aspect"),
    [
        ({"key": jax.random.key(4)}, "key"),
        ({"runs": 10}, "runs"),
        ({"t": range(1, 7)}, "times"),
        ({"grid": {"Q": [0.1, 0.4]}}, "grid"),
        ({"level": 0.9}, "scores"),
        ({"truth": job.TRUTH.replace(R=0.6)}, "truth"),
        ({"model": job.MODEL.replace(params={"a": 0.6})}, "model or methods"),
        ({"model": job.TRUTH}, "model or methods"),
        ({"methods": {"EKF": kj.CKF()}}, "model or methods"),
    ],
)
def test_another_experiment_is_refused(unbroken, finished, change, aspect):
    with pytest.raises(ValueError, match=f"different experiment.*{aspect}"):
        job.run(checkpoint=finished, **change)


def test_a_function_counts_by_what_it_computes(tmp_path, monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(Engine, "compile", stop)
    for _ in range(2):
        with pytest.raises(InterruptedError):
            job.run(_closing_over(0.5), checkpoint=tmp_path)
    with pytest.raises(ValueError, match="different experiment"):
        job.run(_closing_over(0.5000001), checkpoint=tmp_path)


def test_damaged_and_repeated_files_do_not_change_the_tables(unbroken, finished, tmp_path, chunks):
    folder = shutil.copytree(finished, tmp_path / "copy")
    first, *_, last = sorted(folder.glob("runs-*"))
    lost = indices(dict(np.load(first)))
    first.write_bytes(first.read_bytes()[:500])
    shutil.copy(last, folder / "runs-again.npz")
    with pytest.warns(UserWarning, match="damaged"):
        job.assert_same_tables(job.tables(job.run(checkpoint=folder)), unbroken)
    np.testing.assert_array_equal(np.sort(np.concatenate(chunks)), lost)


def test_version_1_is_read_and_a_later_one_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path / "copy")
    tally, done = Checkpoint(folder, {"key": "sample"}).load()
    assert done.tolist() == [0, 1, 2]
    assert tally.arrays()["each/0/rmse"].tolist() == [[1.0, 4.0, 9.0]]
    assert tally.arrays()["mean/0/time.rmse"].tolist() == [[4.0, 5.0]]
    manifest = folder / "experiment.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 3'))
    with pytest.raises(ValueError, match="upgrade"):
        Checkpoint(folder, {"key": "sample"})
