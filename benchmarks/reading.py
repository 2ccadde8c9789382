"""Times `kj.read_data` beside `pandas.read_csv` on a million rows: python -m benchmarks.reading."""

import tempfile
import timeit
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import kalmanjax as kj

from .studies import report

ROWS = 1_000_000


def files():
    """By name: a table, and the options for its dialect, for writing it, and for our reader."""
    rng, rows, rounded = np.random.default_rng(0), np.arange(ROWS), {"float_format": "%.4f"}
    table = pd.DataFrame({"t": rows / 100, "a": rng.normal(size=ROWS), "b": rng.normal(size=ROWS)})
    dates = pd.date_range("2024", periods=ROWS, freq="s")
    return {
        "Numbers with every digit": (table, {}, {}, {}),
        "Four decimals, with gaps": (table.assign(b=table.b.mask(table.a > 1)), {}, rounded, {}),
        "Semicolons and decimal commas": (table, {"sep": ";", "decimal": ","}, rounded, {}),
        "100 series": (table.assign(id=rows // 10_000), {}, rounded, {"series": "id"}),
        "ISO dates, which pandas leaves as text": (
            table.assign(t=dates),
            {},
            rounded,
            {"time_unit": "s"},
        ),
        "Dates as 31.01.2024 12:00:00, likewise": (
            table.assign(t=dates.shift(20, "D").strftime("%d.%m.%Y %H:%M:%S")),
            {},
            rounded,
            {"time_unit": "s"},
        ),
    }


def main():
    jax.config.update("jax_enable_x64", True)
    both = kj.Linear(np.eye(2))
    model = kj.Model(kj.ODE(both), both, 1.0, 1.0, kj.Gaussian([0, 0], 1.0), outputs=("a", "b"))
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (table, dialect, writing, options) in files().items():
            table.to_csv(path, index=False, **dialect, **writing)
            readers = (
                lambda x=options: kj.read_data(path, model, **x),
                lambda x=dialect: pd.read_csv(path, **x),
            )
            found, expected = (read() for read in readers)
            y = np.vstack([x.y for x in (found if isinstance(found, list) else [found])])
            np.testing.assert_allclose(y, expected[["a", "b"]], rtol=1e-12)
            ours, theirs = (min(timeit.repeat(read, number=1, repeat=5)) for read in readers)
            lines.append((name, f"{ours:.2f}", f"{theirs:.3f}", f"{ours / theirs:.1f}"))
    print(report.table(["A million rows", "Ours, s", "pandas, s", "Ratio"], lines))


if __name__ == "__main__":
    main()
