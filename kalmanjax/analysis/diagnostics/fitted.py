"""Allow for a fit of many unknowns to the very rows that are tested.

Such a fit leaves residuals that are too small, and correlated, even under the right model.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Float

from ... import tolerances as tol
from ...core import Estimator
from ...learning.estimates import Estimates, origin
from ...learning.few_rows import Linearised, are_many, can_allow, restricted
from ...learning.objective import Objective
from ...learning.optimise.problem import column_norms
from ...learning.sensitivity import MOST_JOINT_OUTPUTS
from ...learning.series import fingerprint
from .probes import Record
from .statistics import Table


class Fitted(NamedTuple):
    """The records with unbiased noise, and how each unknown moves each whitened innovation."""

    records: list[Record]
    slopes: Float[np.ndarray, "rows m size"] | None = None
    notes: tuple[str, ...] = ()

    def residuals(self, white: Table) -> tuple[Table, Table]:
        """The innovations, each over what the fit leaves of its spread; and made independent.

        The second are Theil's residuals: one is given up, as NaN, for each unknown.
        """
        if self.slopes is None:
            return white, white
        rows = self.slopes[seen := ~np.isnan(white)]
        rows = rows[:, rows.any(axis=0)]
        basis = scipy.linalg.orth(rows / column_norms(rows), tol.HALF_DIGITS())
        base = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[-1][: basis.shape[1]]
        # A prior, or a noise that depends on the unknowns, leaves a part along the basis.
        left_over, kept = white[seen] - basis @ (basis.T @ white[seen]), 1 - np.sum(basis**2, 1)
        left, values, right = np.linalg.svd(basis[base])
        theil = left_over - basis @ (right.T @ (left.T @ left_over[base] / (1 + values)))
        theil[base] = np.nan
        studentised, independent = white.copy(), white.copy()
        studentised[seen] = left_over / np.sqrt(np.where(kept > tol.HIDDEN, kept, np.nan))
        independent[seen] = theil
        return studentised, independent


def _own_fit(records: list[Record]) -> Estimates | None:
    """The fit that gave these models from these series, if its unknowns may be many."""
    found, series = origin(records[0].model), [record.data for record in records]
    if found is None or len(found.series) != len(records):
        return None
    count = sum(int(np.sum(~np.isnan(np.asarray(one.y)))) for one in series)
    if not are_many(found.moving.sum(), count) or found.fingerprint != fingerprint(series):
        return None
    pairs = ((found.at(found.entries, i)[0], r.model) for i, r in enumerate(records))
    return found if all(eqx.tree_equal(*jax.device_get(pair)) for pair in pairs) else None


def whitened_by_the_fit(records: list[Record], method: Estimator) -> Table | None:
    """As `probes.whitened`, if the code of the fit that gave this model can tell it."""
    (model, data, key, _), *others = records
    found = origin(model)
    if found is None or others or len(found.series) > 1 or not method.has_likelihood:
        return None
    if data.censored is not None or data.length is not None or data.y.shape[1] > MOST_JOINT_OUTPUTS:
        return None
    if found.unknowns.names_of_method(model):
        return None
    pure = Objective.of(model, method, data, key, found.unknowns)
    if not pure.free.any() or pure.row_limit.value is not None or not pure.widened.is_compiled:
        return None
    terms = pure.sensitivities(np.asarray(pure.base))
    white = np.where(terms.used[0], terms.values.innovation[0], np.nan)
    return white if np.isfinite(terms.total[0]) else None


def allowed_for(records: list[Record], method: Estimator) -> Fitted:
    if (found := _own_fit(records)) is None or not method.has_likelihood:
        return Fitted(records)
    model, own = found.at(found.entries, 0)
    method = own if own is not None and found.unknowns.names_of_method(model) else method
    pure = Objective.of(model, method, [r.data for r in records], records[0].key, found.unknowns)
    x, moving = found.unknowns.pack(found.entries), found.moving & pure.free
    if not can_allow(pure, moving) or (better := restricted(pure, x, moving)) is None:
        return Fitted(records)
    # Least squares has allowed for its unknowns already.
    x = better.x if found.noise_scale is None else x
    local, entries = Linearised.at(pure, x, moving), found.unknowns.entries(x)
    # Those that mostly set the size of the noise leave its pattern alone.
    is_mean = column_norms(local.mean) > column_norms(local.spread)
    is_mean &= ~pure.unknowns.is_variance()[moving]
    if not is_mean.any():
        return Fitted(records)
    slopes = np.zeros((*local.used.shape, is_mean.sum()))
    slopes[local.used] = local.mean[:, is_mean]
    note = (
        f"The fit has used up {better.fitted:.0f} of these {pure.observations} values. The tests "
        "allow for that, in the size of the noise and in the pattern that fitting leaves."
    )
    return Fitted(
        [r._replace(model=found.at(entries, i)[0]) for i, r in enumerate(records)],
        np.concatenate([slopes[i, : r.rows] for i, r in enumerate(records)]),
        (note,),
    )
