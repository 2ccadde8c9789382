"""An estimate of each series, as a table or a picture."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kalmanjax as kj

from .choices import Setup
from .reading import Series
from .writing import draw_series, panel_count

Estimates = dict[Any, kj.Estimate]


def first(found: dict[Any, Any]) -> Any:
    return next(iter(found.values()))


def with_outputs(estimate: kj.Estimate, data: kj.Data) -> pd.DataFrame:
    """The states, the outputs, and then what was measured."""
    table, names = estimate.to_dataframe(outputs=True), estimate.output_names
    parts = {"measured": data.y} | ({} if data.censored is None else {"censored": data.censored})
    measured = [
        pd.DataFrame(np.asarray(values), table.index, pd.Index([f"{kind}_{x}" for x in names]))
        for kind, values in parts.items()
    ]
    return pd.concat([table, *measured], axis=1)


def draw_outputs(path: Path | None, series: Series, found: Estimates) -> None:
    def draw(label: Any, axes: Any) -> None:
        kj.plot.outputs(found[label], data=series[label], ax=axes)

    draw_series(path, list(found), panel_count(path, first(found)._output_space), draw)


def draw_states(path: Path | None, setup: Setup, series: Series, found: Estimates) -> None:
    """The states, and below them any tracked parameters."""
    if path is None:
        return
    from ..plot.canvas import MOST_PANELS

    tracks = first(found).extras.get("params", {}).values()
    tracked = sum(each.mean[0].size for each in tracks if hasattr(each.mean, "shape"))
    states, tracked = panel_count(path, first(found)._space), min(tracked, MOST_PANELS)

    def draw(label: Any, axes: Any) -> None:
        kj.plot.states(found[label], data=series[label], model=setup.of(label), ax=axes[:states])
        if tracked:
            axes[states - 1].set_xlabel("")
            kj.plot.parameters(found[label], ax=axes[states:])

    draw_series(path, list(found), states + tracked, draw)
