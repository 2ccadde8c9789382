"""Read several logs, each with some of a model's columns, as one record."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..model import Data, Model
from ..model.leaves import with_fields
from ..model.system.columns import arranged
from . import times

Series = dict[Hashable, Data]
# These may be a list, with a value for each log.
_OF_EACH = "time stamp_unit decimal day_first date_format time_zone sheet encoding"


def read_logs(
    read: Callable[..., Series], sources: Sequence[Any], model: Model, options: dict[str, Any]
) -> Series:
    """The merged series by label. `read` gives those of one log."""
    if not sources:
        raise ValueError("source is an empty list: expected the path of each log.")
    if options["layout"] or options["time"] is False:
        raise ValueError(
            "Several logs are merged by their times: leave out layout= and time=False."
        )
    lists = {x: options[x] for x in _OF_EACH.split() if isinstance(options[x], list | tuple)}
    for name, values in lists.items():
        if len(values) != len(sources):
            raise ValueError(f"{name} lists {len(values)} values for {len(sources)} logs.")
    logs = [
        read(source, model, is_part=True, **options | {x: own[i] for x, own in lists.items()})
        for i, source in enumerate(sources)
    ]
    _check_complete([next(iter(log.values())) for log in logs], model, options)
    logs = _on_one_clock(logs, options)
    labels = dict.fromkeys(label for log in logs for label in log)
    return {x: arranged(model, Data.merge(*(log[x] for log in logs if x in log))) for x in labels}


def _check_complete(logs: list[Data], model: Model, options: dict[str, Any]) -> None:
    held = {x for log in logs for part in (*log._column_names, log.params) for x in part or ()}
    params = [options["params"]] if isinstance(options["params"], str) else options["params"]
    wanted = (*(model.output_names if options["measured"] else ()), *model.input_names, *params)
    if lacking := [name for name in wanted if name not in held]:
        raise ValueError(
            f"None of the logs has a column for {lacking}. Name the right one with "
            f"columns={{{lacking[0]!r}: ...}}."
        )


def _on_one_clock(logs: list[Series], options: dict[str, Any]) -> list[Series]:
    """Each log has counted its dates from its own earliest. They need the same one."""
    indices: list[Any] = [next(iter(log.values())).index for log in logs]
    if len(set(kinds := [_kind(index) for index in indices])) > 1:
        raise ValueError(
            f"The logs' times are {', '.join(kinds)}, which cannot be compared. time_zone= gives "
            "dates a zone, and stamp_unit= gives plain numbers a unit."
        )
    if not isinstance(indices[0], pd.DatetimeIndex):
        return logs
    first, zone = min(one.index[0] for log in logs for one in log.values()), indices[0].tz

    def recounted(data: Data) -> Data:
        index = data.index if zone is None else data.index.tz_convert(zone)
        if options["time_origin"] is not None:
            return with_fields(data, _index=index)
        t = times.since(
            index, first if zone is None else first.tz_convert(zone), options["time_unit"]
        )
        return with_fields(data, t=t, gaps=np.diff(t, prepend=t[0]), _rest=None, _index=index)

    return [{label: recounted(one) for label, one in log.items()} for log in logs]


def _kind(index: Any) -> str:
    if isinstance(index, pd.DatetimeIndex):
        return "dates without a zone" if index.tz is None else "dates with a zone"
    return "durations" if isinstance(index, pd.TimedeltaIndex) else "plain numbers"
