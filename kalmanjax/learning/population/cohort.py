"""Several subjects, each with its model, and with what its data says of its own effects."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from ...inference import verbs
from ...inference.arguments import checked_arguments
from ...inference.estimate import Estimate
from ...inference.remembering import remembered
from ...model import Data, EstimationError, Model
from ...model.leaves import with_fields
from ..mixing import principal_axes, widened_by
from ..sensitivity import on_host
from ..series import stacked_on_host
from ..unknowns import current_values
from .effects import Mixed
from .local import Matrix, Subject, Vector
from .marginal import modes_of, spread, stacked_series, with_shortcuts
from .modes import Mode


class Effects(NamedTuple):
    """Each subject's modes `eta`, on the unbounded scale, and their covariance given its data."""

    modes: Float[Any, "subjects k"]
    cov: Float[Any, "subjects k k"]

    @staticmethod
    def of(found: Mode, mean: Vector, between: Matrix) -> "Effects":
        cov = jax.vmap(spread, (None, 0))(between, found.local.curvature)[0]
        return Effects(found.place - mean[None] + 0 * found.distance[:, None], cov)


@jax.jit
def _effects(model: Model, mixed: Mixed, subjects: Subject) -> Effects:
    return Effects.of(modes_of(model, mixed, subjects), mixed.typical(model), mixed.between)


@dataclasses.dataclass(frozen=True)
class Cohort:
    """Series with their models and filters. With random effects, the models are a typical one's.

    Without any, `mixed` is None and `effects` has no columns.
    """

    models: Sequence[Model]
    methods: Sequence[Any]
    series: Sequence[Data]
    labels: Sequence[Any]
    mixed: Mixed | None
    effects: Effects

    @classmethod
    def of(
        cls,
        models: Sequence[Model],
        methods: Sequence[Any],
        series: Sequence[Data],
        own: Sequence[str] = (),
        effects: Effects | None = None,
        labels: Sequence[Any] | None = None,
    ) -> Self:
        """The models differ in the values of `own`. Effects that are not given are found."""
        mixed, count = methods[0], len(series)
        labels = range(count) if labels is None else labels
        if not isinstance(mixed, Mixed):
            none = Effects(np.zeros((count, 0)), np.zeros((count, 0, 0)))
            return cls(models, methods, series, labels, None, none)
        methods = [each.method for each in methods]
        if effects is None:
            mixed.check_series(series)
            for one in series:
                method = checked_arguments(models[0], one, methods[0], None)[1]
                mixed = with_fields(mixed, method=method)
            values = [
                current_values(*pair) if own else {} for pair in zip(models, methods, strict=True)
            ]
            values = stacked_on_host([{name: each[name] for name in own} for each in values])
            subjects = Subject(stacked_series(series, models[0]), values)
            effects = on_host(remembered(_effects, *with_shortcuts(models[0], mixed), subjects)())
        assert effects is not None
        return cls(models, methods, series, labels, mixed, effects)

    def model(self, i: int, offset: Any = 0.0) -> Model:
        """That of subject `i`, with its effects this far from their modes."""
        if self.mixed is None:
            return self.models[i]
        if np.isnan(self.effects.modes[i]).any():
            with self.about(i):
                verbs.filter(self.models[i], self.series[i], self.methods[i])
            raise ValueError(f"the effects of series {self.labels[i]!r} have no proper mode")
        place = self.mixed.typical(self.models[i], np) + self.effects.modes[i] + offset
        return self.mixed.model_at(self.models[i], place)

    @contextlib.contextmanager
    def about(self, i: int) -> Iterator[None]:
        """Names the subject in any error."""
        try:
            yield
        except (EstimationError, ValueError) as error:
            if len(self.series) > 1:
                error.add_note(f"This happens in series {self.labels[i]!r}.")
            raise

    def estimate(self, i: int, verb: Callable[[Model, Any], Estimate]) -> Estimate:
        """`verb(model, method)` at the subject's mode, with the spread of its effects too."""
        model, size = self.model(i), self.effects.modes.shape[1]
        with self.about(i):
            best = verb(model, self.methods[i])
            if not (size and best.has_covariance):
                return best
            # The cubature rule: a pair of points along each axis.
            axes = size**0.5 * principal_axes(self.effects.cov[i])
            runs = [verb(self.model(i, offset), self.methods[i]) for offset in (*axes, *-axes)]
        return widened_by(best, runs)
