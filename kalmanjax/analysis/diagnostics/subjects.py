"""Allow for random effects, whose modes leave a subject's residuals too small, and correlated.

With `e` the whitened innovations at the mode `eta`, and `G = -de/deta`, `e + G eta` has the
covariance `G Omega G^T + I`. Its own innovations are independent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core import Estimator
from ...learning.estimates import origin
from ...learning.population.cohort import Cohort
from ...learning.population.predictions import in_turn, innovation_slopes
from ...learning.roster import Roster
from ...learning.series import fingerprint
from ...model.leaves import with_fields
from . import probes
from .probes import Record
from .statistics import Table

_NOTE = "The tests allow for the random effects: each value is given its subject's earlier ones."


class Subjects(NamedTuple):
    """The records at their modes, and each one's `G`."""

    records: list[Record]
    slopes: list[Float[np.ndarray, "rows m k"]]
    modes: Float[np.ndarray, "subjects k"]
    between: Float[np.ndarray, "k k"]
    notes: tuple[str, ...] = (_NOTE,)

    def residuals(self, white: Table) -> tuple[Table, Table]:
        """As `Fitted.residuals`. Here the two are the same."""
        parts = np.split(white.copy(), np.cumsum([record.rows for record in self.records])[:-1])
        for own, slopes, mode in zip(parts, self.slopes, self.modes, strict=True):
            G = np.nan_to_num(slopes[seen := ~np.isnan(own)])
            own[seen] = in_turn(own[seen] + G @ mode, G, self.between, np.ones(len(G)))
        return (joined := np.concatenate(parts)), joined


def with_effects(records: list[Record], method: Estimator) -> Subjects | None:
    """None unless the models come from one fit of random effects to these very series."""
    found, series = origin(records[0].model), [record.data for record in records]
    if found is None or found.effects is None or len(found.series) != len(records):
        return None
    is_one_fit = all(origin(record.model) is found for record in records)
    if not is_one_fit or found.fingerprint != fingerprint(series):
        return None
    models, methods = Roster(found).typical(series, found.series)
    cohort = Cohort(models, [method] * len(series), series, found.series, methods[0], found.effects)
    records, slopes = [r._replace(model=cohort.model(i)) for i, r in enumerate(records)], []
    for i, record in enumerate(records):
        estimate = with_fields(probes.filtered([record], method), _censored=None)
        G = innovation_slopes(cohort, i, record.data, estimate, record.key)
        each = [probes.whitened(with_fields(estimate, innovation=x)) for x in np.moveaxis(G, -1, 0)]
        slopes.append(np.stack(each, axis=-1)[: record.rows])
    return Subjects(records, slopes, np.asarray(found.effects.modes), np.asarray(found.between))
