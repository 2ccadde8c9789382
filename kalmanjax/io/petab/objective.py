"""The likelihood of a problem's measurements, and the objective of its fit."""

import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import tolerances as tol
from ...learning.objective import Objective
from ...learning.optimise.flow import namespace
from ...learning.optimise.search import Outcome, by_information
from ...learning.searching import problem_of
from ...learning.sensitivity import Sensitivities, Terms, innovation_slopes, on_host
from ...linalg import safe_sqrt
from ...model import Status
from ...model.leaves import Static
from ...runtime import flat_where_failed, is_traced
from ...runtime.placement import placed
from .layout import Layout
from .paths import Paths, Predictions
from .priors import Prior

Each = Float[Array | np.ndarray, " measurements"]


def _are_laplace(layout: Layout) -> np.ndarray:
    return np.array([x.is_laplace for x in layout.observables.values()])[layout.places[:, 2]]


def scored(layout: Layout, y: Each, found: Predictions, corner: Any = 0.0) -> tuple[Array, Terms]:
    """The log-likelihood, and its terms. With `g` the observable's scale and `r` the residual

        r = (g(y) - g(mean)) / noise

    a measurement has the density `g'(y) phi(r) / noise`, for the standard normal or Laplace `phi`.
    A `corner` rounds the latter's peak off, with `sqrt(r^2 + corner^2)` for `|r|`.
    """
    each, outputs = layout.observables.values(), layout.places[:, 2]
    unit = np.array([x.unit for x in each])[outputs]
    is_logged = np.array([x.scale != "lin" for x in each])[outputs]
    is_laplace, is_known = _are_laplace(layout), ~jnp.isnan(y)
    y = jnp.where(is_known, y, 1)

    def logged(x: Array) -> Array:
        return jnp.log(jnp.where(is_logged & is_known, x, 1))

    std = jnp.where(is_known, found.noise * unit, 1)
    misfit = jnp.where(is_logged, logged(y) - logged(found.mean), y - found.mean)
    residual = jnp.where(is_known, misfit, 0) / std
    size = safe_sqrt(residual**2 + corner**2) + math.log(2)
    cost = jnp.where(is_laplace, size, (residual**2 + math.log(2 * math.pi)) / 2)
    total = -jnp.sum(jnp.where(is_known, cost + jnp.log(std) + logged(y), 0))
    is_ok = jnp.isfinite(total) & jnp.all(found.status == Status.OK)
    return jnp.where(is_ok, total, -jnp.inf), Terms(residual, jnp.log(std), None)


def log_likelihood(paths: Paths, values: Array, y: Each) -> Float[Array, ""]:
    found = paths.predicted(values)
    return flat_where_failed(jnp.isfinite, lambda: scored(paths.dynamics.layout, y, found)[0])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PathObjective(Objective):
    """That of the problem's model and data, computed from its noise-free `paths`.

    Under Laplace noise the maximum lies on kinks. So the search sees them rounded off, and the
    standard errors come from the Fisher information.
    """

    paths: Any = dataclasses.field(default=None, metadata={"static": True})
    is_searching: bool = dataclasses.field(default=True, metadata={"static": True})
    is_a_batch: ClassVar[bool] = True
    scores_first: ClassVar[bool] = True

    @property
    def _places(self) -> tuple[np.ndarray, ...]:
        return tuple(self.paths.dynamics.layout.places.T)

    @property
    def _y(self) -> Any:
        y = self.data.y if is_traced(self.data.y) else np.asarray(self.data.y)
        return y.reshape(-1, *y.shape[-2:])[self._places]

    def loss(self, x: Float[Array, " all"]) -> Float[Array, ""]:
        return -log_likelihood(self.paths, x, self._y) - self.log_prior(x)

    def for_sampling(self) -> Self:
        """A prior on a parameter's scale gets the Jacobian that PEtab's objective leaves out."""

        def as_density(leaf: Any) -> Any:
            if not (isinstance(leaf, Static) and isinstance(leaf.value, Prior)):
                return leaf
            return Static(dataclasses.replace(leaf.value, has_jacobian=True))

        given = jax.tree.map(as_density, self.given, is_leaf=lambda x: isinstance(x, Static))
        return self.changed(given=given, is_searching=False)

    def _slopes(self, x: Any) -> Any:
        found = placed(_slopes, self.paths, x, self._y, tol.CORNER * self.is_searching)()
        return on_host(found) if namespace(x) is np else found

    def evaluate(self, x: Any, with_root: bool) -> tuple[Any, Any, Any]:
        free, x = np.flatnonzero(self.free), self.whole(x)
        prior, ((total, values), (gradient, slopes)) = self.prior_terms(x), self._slopes(x)
        root = None
        if with_root:
            xp, is_laplace = namespace(x), _are_laplace(self.paths.dynamics.layout)
            # A parabola through `|r|` that lies above it has the curvature `1 / |r|`.
            bend = (values.innovation**2 + tol.CORNER**2) ** -0.25
            weights = xp.where(is_laplace & self.is_searching, bend, 1)[:, None]
            of_noise = np.where(is_laplace, 1, 2**0.5)[:, None] * slopes.log_std
            rows = xp.concatenate([weights * innovation_slopes(values, slopes), of_noise])
            root = self.root(xp.where(xp.isfinite(rows), rows, 0)[None, :, free], prior[2][free])
        return -total - prior[0], -(gradient + prior[1])[free], root

    def reported(self, outcome: Outcome) -> Outcome:
        if outcome.local is None or not _are_laplace(self.paths.dynamics.layout).any():
            return outcome
        with np.errstate(all="ignore"):
            problem = problem_of(self.changed(is_searching=False), outcome.x)
            point = problem.at(outcome.x, root=True)
            return outcome._replace(loss=point.loss, local=by_information(problem, point))

    def sensitivities(self, x: Any) -> Sensitivities:
        (total, values), (_, slopes) = self._slopes(x)
        xp, shape = namespace(x), (self.series_count, *self.data.y.shape[-2:])
        origins = np.full(shape, -1)
        origins[self._places] = np.arange(len(values.innovation))
        used = ~xp.isnan(xp.asarray(self.data.y)).reshape(shape)

        def spread(each: Any) -> Any:
            return xp.concatenate([each, xp.zeros_like(each[:1])])[origins]

        slopes = jax.tree.map(lambda each: each[:, self.seen_places[1]], slopes)
        values, slopes = jax.tree.map(spread, (values, slopes))
        return Sensitivities(values, slopes, used, total[None], None)


@jax.jit(static_argnums=0)
def _slopes(paths: Paths, values: Array, y: Each, corner: float) -> tuple[Any, Any]:
    found, slopes = paths.with_slopes(values)
    scores, along = jax.linearize(
        lambda found: scored(paths.dynamics.layout, y, found, corner), found
    )
    return scores, jax.vmap(along, out_axes=-1)(slopes)
