"""An `Estimate` as a table."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from ..model.spaces.groups import EULER, SO3

if TYPE_CHECKING:
    import pandas as pd
# It is defined above this module.
Estimate = Any


def _outputs(estimate: Estimate, level: float) -> dict[str, Any]:
    """By the ending of their columns' names."""
    columns, cov = {"": estimate.output_mean}, estimate._output_cov
    if cov is not None:
        columns["_std"] = estimate._output_space.natural_std(estimate.output_mean, cov)
        is_unknown = np.isin(estimate.output_names, estimate._outputs_without_quantiles)
        for name, end in zip(("_lower", "_upper"), estimate._output_band(level), strict=True):
            columns[name] = np.where(is_unknown, np.nan, end)
    return columns


def as_dataframe(estimate: Estimate, level: float | None) -> "pd.DataFrame":
    """The states and tracked parameters, and given the `level` of their intervals, the outputs."""
    import pandas as pd

    mean = np.atleast_2d(estimate.mean)
    if mean.ndim != 2:
        raise ValueError(
            f"this Estimate is a batch, with means of shape {mean.shape}: "
            "take one run with jax.tree.map(lambda x: x[i], estimate)"
        )
    std = None if estimate._cov is None else estimate._entry_std
    groups: list[tuple[tuple[str, ...], Any, Any]] = [(estimate.state_names, mean, std)]
    rotations = estimate._space.quaternions()
    stds = estimate._space.angle_stds(estimate.mean, estimate._cov) if rotations else []
    for (key, at, _), std in zip(rotations, stds, strict=True):
        groups.append((tuple(f"{key}_{x}" for x in EULER), SO3.to_euler(mean[:, at]), std))
    for name, track in estimate.extras.get("params", {}).items():
        if eqx.is_array(track.mean):
            shape = track.mean.shape[estimate.mean.ndim - 1 :]
            labels = tuple(f"{name}{list(index) or ''}" for index in np.ndindex(shape))
            spread = None if track._std is None else np.reshape(track.std, (len(mean), -1))
            groups.append((labels, np.reshape(track.mean, (len(mean), -1)), spread))
    names, columns = [], []
    for labels, centre, spread in groups:
        names += labels
        columns += list(np.atleast_2d(centre).T)
        if spread is not None:
            names += [f"{label}_std" for label in labels]
            columns += list(np.atleast_2d(spread).T)
    if level is not None:
        for end, table in _outputs(estimate, level).items():
            names += [f"predicted_{name}{end}" for name in estimate.output_names]
            columns += list(np.atleast_2d(table).T)
    index = (
        pd.Index(np.atleast_1d(estimate.t), name="t") if estimate.index is None else estimate.index
    )
    return pd.DataFrame(np.column_stack(columns), index=index, columns=pd.Index(names))
