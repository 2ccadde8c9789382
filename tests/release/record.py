"""Store what the installed kalmanjax gives and writes: python -m tests.release.record FOLDER.

Run it on a release. The tests then hold every later version to that folder.
"""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def main(folder):
    from . import cases

    (folder / "streams").mkdir(parents=True)
    results = {}

    def keep(name, tree):
        results.update({f"{name}:{path}": x for path, x in cases.flat(tree).items()})
        print(name, flush=True)
        jax.clear_caches()

    cases.fit().save(folder / "fit.json")
    cases.pooled_fit().save(folder / "pooled_fit.json")
    cases.experiment(checkpoint=folder / "experiment", memory="30 kB")
    for name in cases.STREAMS:
        stream = cases.first_rows(name)
        stream.save(folder / "streams" / f"{name}.npz")
        keep(f"stream/{name}", cases.last_rows(name, stream))
    for name, case in cases.CASES.items():
        try:
            keep(name, case())
        except TypeError as refusal:
            warnings.warn(f"{name} is refused: {refusal}", stacklevel=1)
    np.savez_compressed(folder / "results.npz", **results)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
