"""One experiment, for tests to run in their own process and in others.

As a script: job.py OUTPUT [CHECKPOINT [KILL_AT_WRITE]]. OUTPUT may hold {rank}. With STALL_AFTER in
the environment, it makes so many chunks, saves only the first, says so in a file, and waits.
"""

import itertools
import os
import signal
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj
from kalmanjax.analysis.experiments.checkpoint import Checkpoint

if __name__ == "__main__":
    # Gloo would listen beyond loopback, and no collective is needed.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_x64", True)
    rank = kj.join_cluster()

RUNS = 2101


def _decay(t, x, u, p):
    return p["a"] * x + jnp.sin(x)


def _guarded(t, x, u, p):
    """Fails in some runs."""
    return jnp.where(x > 1.9, jnp.nan, x)


def _same(t, x, u, p):
    return x


TRUTH = kj.Model(kj.Discrete(_decay), _same, 0.3, 0.5, kj.Gaussian(0.0, 1.0), {"a": 0.5})
MODEL = TRUTH.replace(observation=_guarded)


def run(model=MODEL, t=range(6), **changes):
    options = {"runs": RUNS, "key": jax.random.key(3), "truth": TRUTH, "grid": {"Q": [0.1, 0.3]}}
    return kj.monte_carlo(model, np.array(t), **options | {"bound": False} | changes)


def tables(experiment):
    names = ("to_dataframe", "by_state", "over_time", "by_run", "compare")
    return {name: getattr(experiment, name)().to_numpy(float) for name in names}


def assert_same_tables(found, expected):
    for name, table in expected.items():
        np.testing.assert_allclose(found[name], table, rtol=1e-10, atol=1e-13, err_msg=name)


def _die_before_finishing_write(number):
    writes, replace = itertools.count(1), os.replace

    def dying(source, target):
        if str(target).endswith(".npz") and next(writes) == number:
            os.kill(os.getpid(), signal.SIGKILL)
        replace(source, target)

    os.replace = dying


def _stall_after(chunks, sign):
    added, add = itertools.count(1), Checkpoint.add

    def stalling(self, part):
        if (number := next(added)) == 1:
            return add(self, part)
        self._unsaved.add(part)
        if number == chunks:
            Path(sign).write_text(str(len(self._unsaved)))
            time.sleep(600)

    Checkpoint.add = stalling


if __name__ == "__main__":
    output, folder, kill_at = (*sys.argv[1:], None, None)[:3]
    output = output.format(rank=rank)
    if "STALL_AFTER" in os.environ:
        _stall_after(int(os.environ["STALL_AFTER"]), f"{output}.stalled")
    if kill_at:
        _die_before_finishing_write(int(kill_at))
    found = tables(run(checkpoint=folder))
    layout = [rank, jax.process_count(), jax.local_device_count()]
    np.savez(output, layout=layout, **found)
