"""All that can be checked of a series against a model, before anything runs."""

import difflib

from ...runtime.tracing import warn
from ..data import Data
from ..definition.model import Model
from .columns import arranged
from .outputs import check_first_limits, check_measurements
from .rounding import check_rounding
from .spacing import check_spacing
from .usage import unread_params


def checked_data(model: Model, data: Data) -> Data:
    """`data`, with its columns in the model's order."""
    data = arranged(model, data)
    check_measurements(model, data)
    check_spacing(model, data)
    check_first_limits(model, data)
    check_params(model, data)
    check_rounding(model, data)
    return data


def check_params(model: Model, data: Data) -> None:
    """Warn of a known value that would be ignored, as a misspelt one is."""
    if not data._params or data._params.keys() <= model._params.keys():
        return
    for name in unread_params(model, data.u.shape[-1], data._params) or ():
        known = {x.casefold(): x for x in model.param_names if x not in data._params}
        near = difflib.get_close_matches(name.casefold(), known, 1)
        warn(
            f"the series has params[{name!r}], which the model neither has nor reads, so it has no "
            f"effect.{f' Did you mean {known[near[0]]!r}?' if near else ''}"
        )
