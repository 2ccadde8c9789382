"""The objective of a fit with random effects."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.trees import taken
from ..inference.remembering import remembered
from ..linalg import factorise, matmul, safe_sqrt
from ..linalg.inverse import inverse
from ..model import Model
from ..runtime import flat_where_failed
from ..runtime.waiting import collection_paused
from .objective import Objective
from .optimise.flow import namespace
from .population.cohort import Effects
from .population.effects import Mixed
from .population.local import Local, Subject
from .population.marginal import marginals, with_shortcuts
from .sensitivity import Terms, fisher_rows, innovation_slopes, on_host
from .unknowns import Vector, current_values


class Slopes(NamedTuple):
    """For each subject: its log-likelihood, and by the entries that it sees its slopes and the
    rows of its Fisher information."""

    total: Any
    total_slopes: Any
    rows: Any
    effects: Effects


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MixedObjective(Objective):
    """The method that is `given` is a `Mixed`, and the subjects' effects are integrated out."""

    has_effects: ClassVar[bool] = True
    is_a_batch: ClassVar[bool] = True
    scores_first: ClassVar[bool] = True

    def method(self, z: Float[Array, " size"], series: int = 0) -> Any:
        return self._given_at(z, series)[1].method

    def between(self, z: Float[Array, " size"]) -> Float[Array, "k k"]:
        """The covariance of the random effects, with the values of `z`."""
        return self._given_at(z, 0)[1].between

    def _parts(self, own: Float[Array, "subjects own"]) -> tuple[Model, Mixed, Subject]:
        """What `marginals` takes, from the entries that each subject sees."""
        layout, like = self.unknowns.of_one_series(), current_values(*self.given)
        names = [block.name for block in self.unknowns.blocks if block.copies]

        def values(own: Array) -> dict[str, Any]:
            found = layout.for_series(layout.entries(own), like, 0)
            return {name: found[name] for name in names}

        data = self.data
        if data.y.ndim == 2:
            data = jax.tree.map(lambda x: jnp.asarray(x)[None], data.padded(len(data)))
        return *with_shortcuts(*self.with_own(own[0])), Subject(data, jax.vmap(values)(own))

    def loss(self, x: Float[Array, " all"]) -> Float[Array, ""]:
        def total() -> Array:
            return jnp.sum(marginals(*self._parts(x[self.unknowns.places(self.series_count)]))[0])

        return -flat_where_failed(jnp.isfinite, total) - self.log_prior(x)

    @collection_paused()
    def sensitivities(self, x: Any) -> Any:
        return on_host(remembered(_slopes, self, x)()) if namespace(x) is np else _slopes(self, x)

    def evaluate(self, x: Any, with_root: bool) -> tuple[Any, Any, Any]:
        free, x = np.flatnonzero(self.free), self.whole(x)
        prior, found = self.prior_terms(x), self.sensitivities(x)
        loss = -found.total.sum() - prior[0]
        gradient = -self.spread(found.total_slopes[:, None]).sum(axis=0) - prior[1][free]
        if not with_root:
            return loss, gradient, None
        xp = namespace(x)
        return (
            loss,
            gradient,
            self.root(xp.nan_to_num(found.rows, posinf=0, neginf=0), prior[2][free]),
        )

    def scores(self, x: Vector, loss: float, unknowns: int) -> dict[str, Any]:
        return super().scores(x, loss, unknowns) | {"effects": self.sensitivities(x).effects}

    def explain_failure(self, x: Vector, series: Any, method: Any = None) -> None:
        super().explain_failure(x, series, self.given[1].method)
        if (failed := np.flatnonzero(~np.isfinite(self.sensitivities(x).total))).size:
            label = (self.labels or range(len(series)))[failed[0]]
            raise ValueError(
                f"the effects of series {label!r} have no proper mode at the fit's starting "
                "values: start nearer the data or with smaller variances in random, and look for "
                "a root, power or norm of zero in the model"
            )


@jax.jit
def _slopes(pure: MixedObjective, x: Array) -> Slopes:
    own, moving = x[pure.unknowns.places(pure.series_count)], pure.seen_places[1]
    directions = np.eye(own.shape[1])[moving]
    is_between = pure.unknowns.of_one_series().each(lambda b: b.name in pure.given[1].blocks)[
        moving
    ]

    def at(offsets: Array) -> tuple[tuple, tuple]:
        model, mixed, subjects = pure._parts(
            own + matmul(offsets, jnp.asarray(directions, float))[None]
        )
        totals, found = marginals(model, mixed, subjects)
        moved = totals, found.local.terms, found.local.gradient, mixed.between
        return moved, (totals, found, mixed.between, mixed.typical(model))

    slopes, (totals, found, between, mean) = jax.jacfwd(at, has_aux=True)(jnp.zeros(len(moving)))

    def root_of(matrix: Array) -> Array:
        factor = factorise(matrix, approximate=True)
        return factor.columns * safe_sqrt(jnp.abs(factor.weights))[None]

    def of_between(information: Array) -> Array:
        """The Fisher information of a covariance: `tr(W dOmega W dOmega) / 2`."""
        shrinks = inverse(jnp.eye(len(between)) + matmul(between, information))[0]
        root = root_of(matmul(information, shrinks))
        change = jax.vmap(lambda d: matmul(matmul(root.T, d), root), -1, -1)(slopes[3])
        return change.reshape(-1, len(moving)) / 2**0.5

    def of_the_rest(local: Local, cov: Array, moved: Terms, pull: Array) -> Array:
        """The effects follow the other values, and take their share of what tells the noise."""
        own = innovation_slopes(local.terms, local.slopes)
        leverage = jnp.sum(own[..., None] * own[..., None, :] * cov[None, None], axis=(2, 3))
        kept = jnp.clip(1 - leverage, 0, 1)[..., None]
        rows = fisher_rows(*taken((local.terms, moved, kept), None))[0]
        # A subject's residuals include its standardised effects, `L^-1 eta = L^T g`.
        return jnp.concatenate([rows, matmul(root_of(between).T, pull)])

    effects = Effects.of(found, mean, between)
    rows = jax.vmap(of_the_rest)(found.local, effects.cov, *slopes[1:3])
    rows = jnp.where(is_between[None, None], 0, rows)
    rows = jnp.concatenate([rows, jax.vmap(of_between)(found.local.information)], axis=1)
    return Slopes(totals, slopes[0], rows, effects)
