"""An estimate in words."""

from typing import Any

import equinox as eqx
import numpy as np

from ..model import Status
from ..model.definition.describe import is_plain, listing

_MOST_STATES = 12


def describe(estimate: Any) -> str:
    """How the run went, and its last row. A traced estimate shows its fields."""
    parts = (estimate.mean, estimate.status, estimate.t)
    if not (is_plain(estimate) and all(map(eqx.is_array, parts))):
        return eqx.tree_pformat(estimate)
    mean, status, t = map(np.asarray, parts)
    names = estimate.state_names
    if status.ndim:
        failed = np.count_nonzero(status != Status.OK)
        return f"Estimates of {listing(names)}, a batch with means {mean.shape}: {failed} failed"
    if mean.shape != (*t.shape, len(names)) or t.ndim > 1 or not t.size or status.dtype.kind != "i":
        return eqx.tree_pformat(estimate)
    t = np.atleast_1d(t)
    span = f"{len(t)} rows, t from {t[0]:.10g} to " if len(t) > 1 else "t = "
    lines = [f"Estimate at {span}{t[-1]:.10g}"]
    if status != Status.OK:
        cause = Status(int(status))
        return f"{lines[0]}\n{cause.name} at row {estimate.failed_at}. {cause.explanation}"
    if not np.isnan(estimate.log_likelihood):
        lines[0] += f"; log-likelihood {float(estimate.log_likelihood):.6f}"
    shown = names[:_MOST_STATES]
    columns = {"mean": mean} | ({"std": estimate._entry_std} if estimate.has_covariance else {})
    width = max(map(len, ("last row", *shown)))
    lines.append(f"{'last row':{width}}" + "".join(f"{title:>14}" for title in columns))
    last = np.column_stack([np.atleast_2d(column)[-1] for column in columns.values()])
    for name, values in zip(shown, last, strict=False):
        lines.append(f"{name:{width}}" + "".join(f"{value:14.6g}" for value in values))
    if len(shown) < len(names):
        lines.append(f"... and {len(names) - len(shown)} more states")
    if unsettled := np.count_nonzero(~np.asarray(estimate.extras.get("converged", True))):
        lines.append(f"The update did not converge at {unsettled} rows: raise iterations")
    if estimate.extras:
        lines.append(f"Also holds: {', '.join(estimate.extras)}")
    return "\n".join(lines)
