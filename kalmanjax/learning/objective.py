"""What a fit minimises, as a value: a pure function of one vector."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from ..core import Estimator
from ..core.loop import subkey
from ..core.trees import stacked
from ..inference import verbs
from ..inference.estimate import Estimate
from ..inference.remembering import remembered
from ..inference.shortcuts import is_noiseless, perhaps_known, without_noise
from ..model import Data, Discrete, EstimationError, Model
from ..model.definition.signature import output_space
from ..model.distributions.gaussian import is_zero
from ..model.leaves import Static, as_float, in_current_precision, with_fields
from ..model.spaces.space import Bounds, slope_of
from ..model.spaces.states import States
from ..runtime import is_traced
from .optimise.factors import triangle
from .optimise.flow import namespace
from .optimise.search import MOST_ENTRIES_FOR_HESSIAN, Outcome
from .searching import minimised
from .sensitivity import Sensitivities, Terms, fisher_rows, on_host, sensitivities, series_terms
from .series import checked_series, padded_alike, series_labels, stacked_on_host
from .unknowns import Mask, Unknowns, Vector, current_values, off_bounds
from .widening import Widened

# With more entries in a series, reverse mode gives a gradient sooner than their slopes do.
_MOST_FOR_FORWARD_MODE = 16
# For a large state it does so with fewer, which repays its compiling after this many operations.
_FEW_ENTRIES, _FEW_STATES, _WORTH_A_COMPILE = 6, 6, 10**8
# The most slopes to hold. Past this, the first rows stand for all in the Fisher information.
_MOST_SLOPES, _FEWEST_ROWS = 2**25, 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Objective:
    """`o(z)` is -(log-likelihood + log prior), for a flat vector `z` without bounds.

    An entry of `z` is the log of a variance, the log of a value's distance from its one bound, the
    logit of its place between two, or the value itself. A covariance matrix is held as variances
    and partial correlations. Where the filter fails, `o(z)` is `inf` with a gradient of zero.
    It is a pytree, and it and its methods work under `jit`, `vmap` and `grad`.

    Attributes:
        start: The `z` of the model's own values. One that lies on a bound is moved just inside.
    """

    start: Float[Array, " size"]
    # The searches work on `x`: all the entries, held ones too, within their bounds.
    base: Vector
    bounds: Bounds
    given: tuple[Model, Any]
    # One series, or several that are padded and stacked.
    data: Data
    key: PRNGKeyArray | None
    unknowns: Unknowns = dataclasses.field(metadata={"static": True})
    held: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    # Whether `Q`, and the prior's covariance, are held at zero. Tracing would hide that.
    zeros: tuple[bool, bool] = dataclasses.field(metadata={"static": True})
    # For a model whose derivatives hold in reverse mode alone.
    by_differences: bool = dataclasses.field(default=False, metadata={"static": True})
    is_least_squares: ClassVar[bool] = False
    has_effects: ClassVar[bool] = False
    # Whether one evaluation fills the cores, so that searches gain nothing from running in step.
    is_a_batch: ClassVar[bool] = False
    # Whether the Fisher information is good and costs nothing, so that a search begins with it.
    scores_first: ClassVar[bool] = False
    # What the series are called. Another name must not compile anything again.
    labels: ClassVar[tuple[Any, ...] | None] = None

    @classmethod
    def of(
        cls,
        model: Model,
        method: Any,
        data: Any,
        key: Any,
        unknowns: Unknowns,
        fixed: Collection[str] = (),
        **more: Any,
    ) -> Self:
        """`fixed` names entries that keep their values."""
        series, model = checked_series(data, model), in_current_precision(model)
        base = unknowns.pack(unknowns.entries_of(current_values(model, method)))
        bounds, free = unknowns.box(base, model)
        if fixed:
            free &= ~np.isin(unknowns.labels(model, method, range(len(series))), list(fixed))
        with np.errstate(all="ignore"):
            start = as_float(bounds.unconstrain(off_bounds(bounds, base))[free], "the start")
        padded = series if len(series) == 1 else padded_alike(series, [model] * len(series))
        stack = stacked if is_traced(series) else stacked_on_host
        whole = jax.device_put(series[0] if len(series) == 1 else stack(padded))
        held = tuple(np.flatnonzero(~free).tolist())
        is_fitted = np.any(free & unknowns.each(lambda block: block.name == "Q"))
        is_still = (
            is_noiseless(model, method.method if cls.has_effects else method) and not is_fitted
        )
        zeros = is_still, is_still and not callable(model.prior) and is_zero(model.prior.cov)
        made = cls(start, base, bounds, (model, method), whole, key, unknowns, held, zeros, **more)
        return with_fields(made, labels=series_labels(data))

    def __call__(self, z: Float[Array, " size"]) -> Float[Array, ""]:
        return loss_at(self, self._place(z))

    def __repr__(self) -> str:
        return f"Objective of {', '.join(block.name for block in self.unknowns.blocks)}"

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each entry of `z`, as in `Fit.names`."""
        return tuple(self.all_names[self.free])

    def model(self, z: Float[Array, " size"], series: int = 0) -> Model:
        """The model with the values of `z`: with `per_series`, those of this series by number."""
        return self._given_at(z, series)[0]

    def method(self, z: Float[Array, " size"], series: int = 0) -> Estimator:
        """The filter likewise, if any of its own variances are free."""
        return self._given_at(z, series)[1]

    def log_jacobian(self, z: Float[Array, " size"]) -> Float[Array, ""]:
        """`log |d values / d z|`. The posterior's log density in `z` is this less `o(z)`."""
        x, slopes = self._place(z), slope_of(self.free_bounds.constrain, jnp.asarray(z, float))
        total = jnp.sum(jnp.log(slopes))
        for place, _ in self.unknowns.matrices():
            # A covariance depends only on the partial correlations before it, and on variances.
            own = np.arange(len(x))[place][self.free[place]]
            jacobian = jax.jacfwd(lambda v, i=own: self.unknowns.entries(x.at[i].set(v))[i])(x[own])
            total += jnp.sum(jnp.log(jnp.diagonal(jacobian)))
        return total

    def minimise(self, z: Float[Array, " size"] | None = None) -> tuple[Array, Bool[Array, ""]]:
        """The minimum that a search from `z`, or `start`, reaches, and whether it converged.

        It is the search of `fit` as one compiled loop, which under `vmap` ends when all runs have.
        No derivative passes through it.
        """
        return minimised(self, self._checked(self.start if z is None else z))

    # What follows serves the library's own searches.

    @functools.cached_property
    def free(self) -> Mask:
        free = np.ones(len(self.base), bool)
        free[list(self.held)] = False
        return free

    @property
    def series_count(self) -> int:
        return len(self.data.y) if self.data.y.ndim > 2 else 1

    @functools.cached_property
    def is_weight(self) -> Mask:
        return self.unknowns.each(lambda block: block.is_network)[self.free]

    @property
    def has_hessian(self) -> bool:
        return not self.is_weight.any() and len(self.start) <= MOST_ENTRIES_FOR_HESSIAN

    @functools.cached_property
    def all_names(self) -> np.ndarray:
        labels = self.labels or range(len(self.data.y))
        return np.array(self.unknowns.labels(*self.given, labels), object)

    @functools.cached_property
    def observations(self) -> int:
        model, known = self.given[0], ~np.isnan(np.asarray(self.data.y))
        if isinstance(model.outputs, States):
            known = output_space(model, self.data.u.shape[-1]).whole(known)
        return int(np.sum(known))

    @property
    def free_bounds(self) -> Bounds:
        return jax.tree.map(lambda side: jnp.asarray(side)[self.free], self.bounds)

    def _checked(self, z: Any) -> Float[Array, " size"]:
        if (z := jnp.asarray(z, float)).shape != self.start.shape:
            raise ValueError(f"z has shape {z.shape}, but must be like start: {self.start.shape}")
        return z

    def _place(self, z: Any) -> Float[Array, " all"]:
        return self.whole(self.free_bounds.constrain(self._checked(z)))

    def whole(self, x: Any) -> Any:
        """All the entries, from the free ones."""
        return namespace(x).where(self.free, x[np.cumsum(self.free) - 1], self.base)

    def _given_at(self, z: Any, series: Any) -> tuple[Model, Any]:
        count = self.series_count
        if not is_traced(series) and series not in range(count):
            raise ValueError(f"series must count from 0 among the {count} series, not {series!r}")
        return self.at(self.unknowns.entries(self._place(z)), series)

    def with_data(self, **fields: Any) -> Self:
        """The same objective of other measurements, which compiles nothing again."""
        return self.changed(data=with_fields(self.data, **fields))

    def changed(self, **fields: Any) -> Self:
        return with_fields(dataclasses.replace(self, **fields), labels=self.labels)

    def at(self, entries: Any, series: Any) -> tuple[Model, Any]:
        return self.unknowns.applied(entries, *self.given, series)

    def over_series(self, x: Array, function: Callable[[Array, Data, Any], PyTree]) -> PyTree:
        """Stack `function(own, data, key)` of each series, `own` being the part of `x` it sees."""
        if self.data.y.ndim == 2:
            return jax.tree.map(lambda leaf: leaf[None], function(x, self.data, self.key))
        count = len(self.data.y)
        each = x[self.unknowns.places(count)], self.data, jnp.arange(count)
        return lax.map(lambda one: function(one[0], one[1], subkey(self.key, one[2])), each)

    def with_own(self, own: Array) -> tuple[Model, Any]:
        """The model and the method of a series that sees the entries `own`."""
        layout = self.unknowns.of_one_series()
        model, method = layout.applied(layout.entries(own), *self.given, 0)
        if self.zeros[0]:
            model = with_fields(model, _Q=np.zeros(()))
        if self.zeros[1]:
            model = with_fields(model, _prior=with_fields(model.prior, cov=np.zeros(())))
        return model, method

    def loss(self, x: Float[Array, " all"]) -> Float[Array, ""]:
        def score(own: Array, data: Data, key: Any) -> Array:
            model, method = self.with_own(own)
            return verbs.log_likelihood(model, data, method, key=key)

        return -jnp.sum(self.over_series(x, score)) - self.log_prior(x)

    @functools.cached_property
    def has_prior(self) -> bool:
        """Whether any entry has a prior, or is in a matrix whose bounds act as walls."""
        constraints = ((b, self.given[0].constraints.get(b.name)) for b in self.unknowns.blocks)
        return any(c and (c.prior is not None or next(b.leaves())[2]) for b, c in constraints)

    def log_prior(self, x: Float[Array, " all"]) -> Float[Array, ""]:
        total, entries = jnp.zeros(()), self.unknowns.entries(x)
        for block, span in self.unknowns.spans():
            if (constraint := self.given[0].constraints.get(block.name)) is None:
                continue
            copies = entries[span].reshape(-1, block.width)
            values = jax.vmap(lambda own, b=block: b.value(own, own))(copies)
            total += jnp.sum(jax.vmap(constraint.log_prior)(values))
            if next(block.leaves())[2]:
                inside = (constraint.bounds.lower <= values) & (values <= constraint.bounds.upper)
                total = jnp.where(jnp.all(inside), total, -jnp.inf)
        return total

    def terms(
        self, own: Array, data: Data, key: Any, rows: int | None
    ) -> tuple[tuple[Array, Terms], Array]:
        """The log-likelihood of a series and the terms of its first rows, and which are used."""
        model, method = self.with_own(own)
        method, model = perhaps_known(model, method), without_noise(model, method)
        return series_terms(model, data, method, key, rows)

    @property
    def rows_differentiated(self) -> int:
        rows, outputs = self.data.y.shape[-2:]
        each = self.series_count * len(self.seen_places[1]) * outputs * max(2, outputs // 16)
        return min(rows, max(_MOST_SLOPES // each, _FEWEST_ROWS))

    @property
    def row_limit(self) -> Static:
        rows = self.rows_differentiated
        return Static(rows if rows < self.data.y.shape[-2] else None)

    @functools.cached_property
    def seen_places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each series, where in `x` the entries with slopes are; and where among its own."""
        places = self.unknowns.places(self.series_count)
        moving = np.flatnonzero(self.free[places].any(axis=0))
        return places[:, moving], moving

    def sensitivities(self, x: Any) -> Sensitivities:
        if namespace(x) is np:
            return self.widened(x)
        directions = np.eye(self.unknowns.places(self.series_count).shape[1])[self.seen_places[1]]
        # Unused results must stay, or each use would compile a loop of its own.
        return lax.optimization_barrier(sensitivities(self, x, directions, self.row_limit))

    @functools.cached_property
    def widened(self) -> Widened:
        return Widened(self)

    def spread(self, rows: Any) -> Any:
        """Rows of each series over its own entries, as rows over all that are free."""
        if self.series_count == 1:
            return rows[0]
        is_own = self.seen_places[0][:, :, None] == np.flatnonzero(self.free)[None, None]
        return (rows @ is_own.astype(rows.dtype)).reshape(-1, len(self.start))

    def root(self, rows: Any, diagonal: Any) -> Any:
        """The triangle of the QR factors of each series' rows, and of a diagonal matrix."""
        xp = namespace(rows)
        rows = self.spread(triangle(rows)) if len(rows) > 1 else rows[0]
        return triangle(xp.concatenate([rows, xp.diag(diagonal)]))

    def prior_terms(self, x: Any) -> tuple[Any, Any, Any]:
        if not self.has_prior:
            return 0, 0 * x, 0 * x
        return on_host(_prior_terms(self, x)) if namespace(x) is np else _prior_terms(self, x)

    def evaluate(self, x: Any, with_root: bool) -> tuple[Any, Any, Any]:
        """For the free entries: the loss, its gradient, and the root of its Fisher information."""
        xp, free, x = namespace(x), np.flatnonzero(self.free), self.whole(x)
        fetched, prior = on_host if xp is np else lambda same: same, self.prior_terms(x)
        is_forward = self._suits_forward_mode and (
            self.widened.is_exact if xp is np else self._has_total_slopes
        )
        found = self.sensitivities(x) if with_root or is_forward else None
        if found is not None and is_forward and found.total_slopes is not None:
            loss = -found.total.sum() - prior[0]
            gradient = -self.spread(found.total_slopes[:, None]).sum(axis=0) - prior[1][free]
        else:
            loss, gradient = fetched(remembered(_loss_and_gradient, self, x)())
            gradient = gradient[free]
        if found is None or not with_root:
            return loss, gradient, None
        share = self.rows_differentiated / self.data.y.shape[-2]
        rows = fisher_rows(found.values, found.slopes) / share**0.5
        return loss, gradient, self.root(rows, prior[2][free])

    @functools.cached_property
    def _suits_forward_mode(self) -> bool:
        model, entries = self.given[0], len(self.seen_places[1])
        most, rows = _MOST_FOR_FORWARD_MODE, self.series_count * self.data.y.shape[-2]
        if entries > _FEW_ENTRIES and isinstance(model.dynamics, Discrete):
            states = len(model.state_names)
            is_long = states > _FEW_STATES and entries * rows * states**3 > _WORTH_A_COMPILE
            most = _FEW_ENTRIES if is_long else most
        return self.has_hessian and entries <= most

    @functools.cached_property
    def _has_total_slopes(self) -> bool:
        return jax.eval_shape(self.sensitivities, self.base).total_slopes is not None

    def for_sampling(self) -> Self:
        """This objective, with priors that are densities of the values themselves."""
        return self

    def reported(self, outcome: Outcome) -> Outcome:
        """The end of the best search, as a `Fit` is to report it."""
        return outcome

    def scores(self, x: Vector, loss: float, unknowns: int) -> dict[str, Any]:
        """What a `Fit` reports of the loss at `x`."""
        log_prior = float(self.prior_terms(x)[0])
        return {"log_likelihood": -loss - log_prior, "log_prior": log_prior}

    def filtered(
        self, x: Vector, series: Sequence[Data], i: int, method: Any = None, throw: bool = True
    ) -> Estimate:
        """Series `i` at `x`, by its own filter or by `method`, padded and keyed as in the fit."""
        (model, own), is_one = self.at(self.unknowns.entries(x), i), len(series) == 1
        data = series[i] if is_one else series[i].padded(max(map(len, series)))
        key = self.key if is_one else subkey(self.key, i)
        return verbs.filter(model, data, method or own, key=key, throw=throw)

    def explain_failure(self, x: Vector, series: Sequence[Data], method: Any = None) -> None:
        """Raise the error of the filter, or of `method`, at `x`, if there is one."""
        if method is None and not np.isfinite(self.scores(x, 0, 0)["log_prior"]):
            raise ValueError("the fit cannot start where a parameter's prior has density zero")
        for i in range(len(series)):
            try:
                self.filtered(x, series, i, method)
            except EstimationError as error:
                is_one = len(series) == 1
                where = "" if is_one or self.labels is None else f" on series {self.labels[i]!r}"
                error.add_note(f"This happens{where} at the fit's starting values.")
                raise


@jax.jit
def loss_at(objective: Objective, x: Array) -> Array:
    return objective.loss(x)


@jax.jit
def _loss_and_gradient(objective: Objective, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(objective.loss)(x)


@jax.jit
def _prior_terms(objective: Objective, x: Array) -> tuple[Array, Array, Array]:
    """The log prior, its gradient, and the root of its curvature in each entry."""
    slope, bend = jax.grad(objective.log_prior), jnp.zeros_like(x)
    if objective.has_hessian:
        bend = jnp.nan_to_num(jnp.diagonal(jax.jacrev(slope)(x)), posinf=0, neginf=0)
    return objective.log_prior(x), slope(x), jnp.sqrt(jnp.abs(bend))
