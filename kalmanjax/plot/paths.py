"""Estimates over time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..inference.estimate import Estimate
from ..learning.result import Fit
from ..learning.series import checked_series
from ..model import Data, Model, Product
from ..model.definition.signature import state_space
from ..model.leaves import unknown_name
from ..model.system.columns import arranged, in_order
from .canvas import COLOURS, INK, Names, Panels, chosen, label, legend, panels
from .dots import checked_truth, direct_outputs, measured, state_dots
from .grid import grid, shown
from .layers import Layer, draw, level_off, mark_time, one_series, output_layer, settled, time_axis
from .populations import curves
from .rotations import as_angles, shown_names


def _state_layer(estimate: Estimate, t: np.ndarray, level: float, model: Model | None) -> Layer:
    band = estimate.interval(level) if estimate.has_covariance else None
    dots = state_dots(estimate, measured(estimate), model)
    stds = (
        estimate._space.angle_stds(estimate.mean, estimate._cov)
        if estimate._cov is not None
        else ()
    )
    sides = None if estimate._censored is None else state_dots(estimate, estimate._censored, model)
    return Layer("estimate", t, estimate.mean, band, dots, sides=sides, angle_stds=stds)


def _output_layer(estimate: Estimate, t: np.ndarray, level: float) -> Layer:
    layer = output_layer("estimate", estimate, t, level)
    layer = layer._replace(dots=measured(estimate), sides=estimate._censored)
    if estimate._prediction is not None:
        return layer
    centre = layer.centre
    if layer.band and np.isfinite(layer.dots).any():
        # What a vague prior predicts says nothing, and may lie far from the data.
        starts = [settled(widths) for widths in np.asarray(layer.band[1] - layer.band[0]).T]
        centre = np.where(np.arange(len(t))[:, None] < starts, np.nan, centre)
    return layer._replace(title="one-step prediction", centre=centre)


def _space_of(estimate: Any, kind: str) -> Product:
    return one_series(estimate)._space if kind.startswith("state") else estimate._output_space


def _labels(estimates: Sequence[Estimate]) -> list[Any]:
    """Those of the series, where a verb on a list has noted them."""
    return [vars(one_series(each)).get("_label", i) for i, each in enumerate(estimates)]


def _side_by_side(
    plot: Callable[..., Figure], known: str, source: Any, data: Any, ax: Panels, **how: Any
) -> Figure:
    """`plot` of each of a list of estimates, or of each subject under a fit."""
    labels = getattr(data, "labels", None)
    if isinstance(source, Fit):
        data, labels = source._roster.labelled(data, "this plot")
        count = shown(len(data), len(chosen(how["names"], getattr(source.model, known))))
        source = curves(source._roster.cohort(data[:count], labels[:count]))
    elif not source or len(source) != len(source if data is None else checked_series(data)):
        raise ValueError("give at least one estimate, and in data one series for each of them")
    each = len(chosen(how["names"], shown_names(_space_of(source[0], known))))

    def panel(i: int, axes: Any) -> None:
        plot(source[i], data=None if data is None else data[i], ax=axes, **how)

    return grid(labels or _labels(source), each, panel, ax)


def states(
    estimate: Estimate | Sequence[Estimate] | Fit,
    *,
    data: Data | Sequence[Data] | None = None,
    model: Model | None = None,
    names: Names = None,
    truth: Any = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """Each state with its band, and as dots the data of any output that bears its name.

    Args:
        estimate: From `filter`, `smooth` or `forecast`. A list of them gives a grid of small
            panels, and so does a fit, under which each of its series, or of `data`, is smoothed.
        data: The measurements, if they are not those of the estimate's own rows, as after
            `smooth(..., at=)`. Censored ones are always drawn as triangles.
        model: With it, the dots are those of any output that equals the state, whatever its name.
        names: The states to show; by default the first eight.
        truth: The true states of a simulation, `(rows, states)`.
        level: The band's probability.
        ax: Where to draw.
    """
    if isinstance(estimate, list | tuple | Fit):
        if truth is not None:
            raise TypeError("truth is for the estimate of one series")
        how: dict[str, Any] = {"model": model, "names": names, "level": level}
        return _side_by_side(states, "state_names", estimate, data, ax, **how)
    t, time = time_axis(estimate := one_series(estimate))
    truth = checked_truth(truth, len(t), estimate.state_names)
    layer = _state_layer(estimate, t, level, model)._replace(truth=truth)
    if data is not None:
        layer = _with_data(layer, estimate, data, lambda y: state_dots(estimate, y, model))
    layers = as_angles([layer], estimate._space, level)
    return draw(layers, shown_names(estimate._space), names, level, time, ax)


def outputs(
    estimate: Estimate | Sequence[Estimate] | Fit,
    *,
    data: Data | Sequence[Data] | None = None,
    names: Names = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """The data, and each output with a band that includes the measurement noise.

    A filter's outputs are predicted from the rows before, and a smoother's use all the data. The
    arguments are those of `states`.
    """
    if isinstance(estimate, list | tuple | Fit):
        return _side_by_side(outputs, "output_names", estimate, data, ax, names=names, level=level)
    t, time = time_axis(estimate := one_series(estimate))
    layer = _output_layer(estimate, t, level)
    if data is not None:
        layer = _with_data(layer, estimate, data, np.asarray)
    layers = as_angles([layer], estimate._output_space, level)
    return draw(layers, shown_names(estimate._output_space), names, level, time, ax)


def _with_data(layer: Layer, estimate: Estimate, data: Any, pick: Callable[[Any], Any]) -> Layer:
    """`layer` with the dots of `data`. `pick` takes a column for each output to the layer's."""
    data = in_order(data, estimate.output_names) if isinstance(data, Data) else data
    if not isinstance(data, Data) or data.y.shape[1:] != (len(estimate.output_names),):
        raise ValueError(f"data must be a kj.Data with the outputs {estimate.output_names}")
    dated = time_axis(estimate)[0].dtype.kind == "M"
    when = time_axis(data)[0] if dated else np.asarray(data.t)
    if dated and when.dtype.kind != "M":
        raise ValueError("the estimate's rows have dates, but those of data have none")
    sides = None if data.censored is None else pick(np.asarray(data.censored))
    return layer._replace(dots=pick(np.asarray(data.y)), dot_times=when, sides=sides)


def forecast(
    future: Estimate | Sequence[Estimate],
    past: Estimate | Sequence[Estimate] | None = None,
    *,
    show: str = "outputs",
    model: Model | None = None,
    names: Names = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """A forecast with its band, after the estimate and the data that lead up to it.

    Args:
        future: From `forecast`. A list gives a grid of small panels.
        past: From `filter` or `smooth`, likewise.
        show: `"outputs"`, whose bands include measurement noise, or `"states"`.
        model: As in `states`.
        names: Which of them to show.
        level: The bands' probability.
        ax: Where to draw.
    """
    if show not in ("outputs", "states"):
        raise ValueError(f"show must be 'outputs' or 'states', but got {show!r}")
    if isinstance(future, list | tuple):
        pasts: Any = [None] * len(future) if past is None else past
        if not future or not isinstance(pasts, list | tuple) or len(pasts) != len(future):
            raise ValueError("give at least one forecast, and in past one estimate for each")
        how: dict[str, Any] = {"show": show, "model": model, "names": names, "level": level}
        each = len(chosen(names, shown_names(_space_of(future[0], show))))
        return grid(
            _labels(future), each, lambda i, x: forecast(future[i], pasts[i], ax=x, **how), ax
        )
    parts = [one_series(part) for part in ([future] if past is None else [past, future])]
    future = parts[-1]
    if future.t[0] < parts[0].t[0]:
        raise ValueError("the forecast starts before the past: the order is forecast(future, past)")
    times, titles = zip(*map(time_axis, parts), strict=True)
    if len({t.dtype.kind == "M" for t in times}) > 1:
        times, titles = [np.asarray(part.t) for part in parts], ["time"]
    layers = [
        _state_layer(part, t, level, model) if show == "states" else _output_layer(part, t, level)
        for part, t in zip(parts, times, strict=True)
    ]
    layers = as_angles(layers, _space_of(future, show), level)
    layers[-1] = layers[-1]._replace(title="forecast", is_forecast=True)
    if past is not None and show == "states" and parts[0].t[-1] <= future.t[0]:
        layers[-1] = _joined(*layers)
    return draw(layers, shown_names(_space_of(future, show)), names, level, titles[0], ax)


def _joined(past: Layer, future: Layer) -> Layer:
    """The forecast, starting from the last estimate."""

    def join(before: Any, after: Any) -> np.ndarray:
        return np.concatenate([before[-1:], after])

    band = tuple(map(join, past.band, future.band)) if past.band and future.band else None
    t, centre = join(past.t, future.t), join(past.centre, future.centre)
    return future._replace(t=t, centre=centre, band=band, dots=None, sides=None)


def simulation(
    model: Model, states: Any, data: Data, *, names: Names = None, ax: Panels = None
) -> Figure:
    """What `simulate` returned: each true state, and each output as dots."""
    t, time = time_axis(data := arranged(model, data))
    y, direct = np.asarray(data.y), set(direct_outputs(model).values())
    apart = [i for i in range(y.shape[1]) if i not in direct]
    truth = checked_truth(states, len(t), model.state_names)
    lines = np.hstack([np.asarray(truth), np.full((len(t), len(apart)), np.nan)])
    dots, sides = (
        None if x is None else np.hstack([state_dots(model, x, model), np.asarray(x)[:, apart]])
        for x in (y, data.censored)
    )
    space = state_space(model)
    known = [*shown_names(space), *model.state_names[space.size :]]
    known += [model.output_names[i] for i in apart]
    layers = as_angles([Layer("true state", t, lines, dots=dots, sides=sides)], space, 0)
    return draw(layers, known, names, 0, time, ax)


def parameters(
    estimate: Estimate,
    *,
    names: Names = None,
    truth: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: Panels = None,
) -> Figure:
    """The parameters that a method such as `Joint` has tracked, with their bands.

    `truth` gives true values by name: one, or one for each row.
    """
    t, time = time_axis(one_series(estimate))
    tracks = estimate.extras.get("params", {})
    tracks = {name: track for name, track in tracks.items() if hasattr(track.mean, "shape")}
    if not tracks:
        raise ValueError("this estimate tracks no parameter: filter with kj.Joint or kj.Dual")
    for name in (truth or {}).keys() - tracks.keys():
        raise unknown_name(name, tracks, "truth")
    banded = all(track._std is not None for track in tracks.values())
    known, columns = [], []
    for name, track in tracks.items():
        shape = track.mean.shape
        true = np.broadcast_to(np.asarray((truth or {}).get(name, np.nan), float), shape)
        parts = (track.mean, true, *(track.interval(level) if banded else ()))
        columns.append([np.reshape(part, (len(t), -1)) for part in parts])
        known += [f"{name}{list(index) or ''}" for index in np.ndindex(shape[1:])]
    centre, true, *band = (np.hstack(parts) for parts in zip(*columns, strict=True))
    return draw([Layer("estimate", t, centre, band, truth=true)], known, names, level, time, ax)


def ensemble(
    estimate: Estimate, *, names: Names = None, most: int = 30, ax: Panels = None
) -> Figure:
    """The mean, and up to `most` members or particles, drawn by their weights if they have any."""
    t, time = time_axis(one_series(estimate))
    if "members" not in estimate.extras:
        raise ValueError("this estimate holds no members: give the method keep_members=True")
    members, columns = np.asarray(estimate.members), chosen(names, estimate.state_names)
    count = min(most, members.shape[1])
    weighted = "weights" in estimate.extras
    if weighted:
        totals, marks = np.cumsum(estimate.weights, axis=1), (np.arange(count) + 0.5) / count
        picks = np.array([np.searchsorted(row[:-1], marks) for row in totals])
        members = np.take_along_axis(members, picks[:, :, None], axis=1)
    figure, axes = panels(ax, len(columns))
    entries = {}
    for axis, column in zip(axes, columns, strict=True):
        # Resampling reorders particles, so they are dots and not paths.
        style: dict[str, Any] = {"ls": "", "marker": ".", "ms": 3} if weighted else {"lw": 0.6}
        lines = axis.plot(t, members[:, :count, column], color=COLOURS[0], alpha=0.35, **style)
        entries = {
            "particles" if weighted else "members": lines[0],
            "mean": axis.plot(t, estimate.mean[:, column], color=INK)[0],
        }
        label(axis, y=estimate.state_names[column])
        level_off(axis)
    mark_time(axes[-1], t, time)
    legend(axes[0], entries)
    return figure
