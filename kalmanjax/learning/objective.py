"""What a fit minimises, as a value: a pure function of one vector."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .. import tolerances as tol
from ..core import Estimator
from ..core.loop import subkey
from ..core.trees import stacked
from ..inference import verbs
from ..inference.arguments import check_model, checked_method
from ..inference.shortcuts import is_noiseless, is_zero
from ..model import Data, EstimationError, Model
from ..model.definition.signature import output_space
from ..model.leaves import as_float, in_current_precision, with_fields
from ..model.spaces.space import Bounds, slope_of
from ..model.spaces.states import States
from ..runtime import is_traced
from .choosing import choose_unknowns
from .optimise.minimise import minimise
from .series import checked_series, padded_alike, series_labels, stacked_on_host
from .unknowns import Mask, Matrix, Unknowns, Vector, current_values, off_bounds


def objective(
    model: Model,
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    free: Sequence[str] | None = None,
    per_series: Sequence[str] | None = None,
    key: PRNGKeyArray | None = None,
) -> "Objective":
    """What `fit` minimises, for an optimiser or a sampler of your own. The arguments are `fit`'s.

    The data may be traced, so that `jax.vmap` fits a batch. The model's values may not.
    """
    check_model(model)
    series, (method, key) = checked_series(data), checked_method(method, key)
    if not method.has_likelihood:
        raise TypeError(
            f"{type(method).__name__} has no likelihood to fit: use kj.EKF() or kj.UKF()"
        )
    if is_traced((model, method)):
        raise TypeError("kj.objective needs plain values to start from: pass others to it as z")
    unknowns = choose_unknowns(model, method, series, free, per_series)
    return Objective.of(model, method, data, key, unknowns)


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
    # The searches on the host work on `x`: all the entries, held ones too, within their bounds.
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
    # What the series are called. Another name must not compile anything again.
    labels: ClassVar[tuple[Any, ...] | None] = None

    @classmethod
    def of(cls, model: Model, method: Any, data: Any, key: Any, unknowns: Unknowns) -> Self:
        series, model = checked_series(data), in_current_precision(model)
        base = unknowns.pack(unknowns.entries_of(current_values(model, method)))
        bounds, free = unknowns.box(base, model)
        with np.errstate(all="ignore"):
            start = as_float(bounds.unconstrain(off_bounds(bounds, base))[free], "the start")
        padded = series if len(series) == 1 else padded_alike(series, [model] * len(series))
        stack = stacked if is_traced(series) else stacked_on_host
        whole = jax.device_put(series[0] if len(series) == 1 else stack(padded))
        held = tuple(np.flatnonzero(~free).tolist())
        is_fitted = any(block.name == "Q" for block in unknowns.blocks)
        is_still = is_noiseless(model, method) and not is_fitted
        zeros = is_still, is_still and not callable(model.prior) and is_zero(model.prior.cov)
        made = cls(start, base, bounds, (model, method), whole, key, unknowns, held, zeros)
        return with_fields(made, labels=series_labels(data))

    def __call__(self, z: Float[Array, " size"]) -> Float[Array, ""]:
        return _loss(self, self._place(z))[0]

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
        x, slopes = self._place(z), slope_of(self._free_bounds.constrain, jnp.asarray(z, float))
        total = jnp.sum(jnp.log(slopes))
        for place, _ in self.unknowns.matrices():
            # A covariance depends only on the partial correlations before it, and on variances.
            own = np.arange(len(x))[place][self.free[place]]
            jacobian = jax.jacfwd(lambda v, i=own: self.unknowns.entries(x.at[i].set(v))[i])(x[own])
            total += jnp.sum(jnp.log(jnp.diagonal(jacobian)))
        return total

    def minimise(self, z: Float[Array, " size"] | None = None) -> tuple[Array, Bool[Array, ""]]:
        """The minimum that a search from `z`, or `start`, reaches, and whether it converged.

        It is one compiled loop. Unlike `fit`, it tries no other start, and takes a loss that only
        levels off far away for a minimum.
        """
        return _minimise(self, self._checked(self.start if z is None else z))

    # What follows serves the library's own searches.

    @property
    def free(self) -> Mask:
        return ~np.isin(np.arange(len(self.unknowns.each(id))), self.held)

    @property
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
    def _free_bounds(self) -> Bounds:
        return jax.tree.map(lambda side: jnp.asarray(side)[self.free], self.bounds)

    def _checked(self, z: Any) -> Float[Array, " size"]:
        if (z := jnp.asarray(z, float)).shape != self.start.shape:
            raise ValueError(f"z has shape {z.shape}, but must be like start: {self.start.shape}")
        return z

    def _place(self, z: Any) -> Float[Array, " all"]:
        values = self._free_bounds.constrain(self._checked(z))
        return jnp.asarray(self.base, float).at[np.flatnonzero(self.free)].set(values)

    def _given_at(self, z: Any, series: Any) -> tuple[Model, Any]:
        count = len(self.data.y) if self.data.y.ndim > 2 else 1
        if not is_traced(series) and series not in range(count):
            raise ValueError(f"series must count from 0 among the {count} series, not {series!r}")
        return self.at(self.unknowns.entries(self._place(z)), series)

    def with_data(self, **fields: Any) -> Self:
        """The same objective of other measurements, which compiles nothing again."""
        return dataclasses.replace(self, data=with_fields(self.data, **jax.device_put(fields)))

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
        return layout.applied(layout.entries(own), *self.given, 0)

    def loss(self, x: Float[Array, " all"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The loss, and the log prior that is part of it."""

        def score(own: Array, data: Data, key: Any) -> Array:
            model, method = self.with_own(own)
            if self.zeros[0]:
                model = with_fields(model, _Q=np.zeros(()))
            if self.zeros[1]:
                model = with_fields(model, _prior=with_fields(model.prior, cov=np.zeros(())))
            return verbs.log_likelihood(model, data, method, key=key)

        log_prior = self._log_prior(self.unknowns.entries(x))
        return -jnp.sum(self.over_series(x, score)) - log_prior, log_prior

    def _log_prior(self, entries: Float[Array, " all"]) -> Float[Array, ""]:
        total = jnp.zeros(())
        for block, span in self.unknowns.spans():
            constraint = self.given[0].constraints.get(block.name)
            is_matrix = next(block.leaves())[2]
            if constraint is None or (constraint.prior is None and not is_matrix):
                continue
            copies = entries[span].reshape(-1, block.width)
            values = jax.vmap(lambda own, b=block: b.value(own, own))(copies)
            total += jnp.sum(jax.vmap(constraint.log_prior)(values))
            if is_matrix:
                inside = (constraint.bounds.lower <= values) & (values <= constraint.bounds.upper)
                total = jnp.where(jnp.all(inside), total, -jnp.inf)
        return total

    def loss_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        (loss, _), gradient = _loss_and_gradient(self, x)
        return float(loss), np.asarray(gradient, np.float64)

    def information(self, x: Vector) -> Matrix | None:
        """The Gauss-Newton Hessian, if the objective has one."""
        return None

    def scores(self, x: Vector, loss: float, unknowns: int) -> dict[str, Any]:
        """What a `Fit` reports of the loss at `x`."""
        log_prior = float(_loss_and_gradient(self, x)[0][1])
        return {"log_likelihood": -loss - log_prior, "log_prior": log_prior}

    def explain_failure(self, x: Vector, series: Sequence[Data], method: Any = None) -> None:
        """Raise the error of the filter, or of `method`, at `x`, if there is one."""
        if method is None and not np.isfinite(self.scores(x, 0, 0)["log_prior"]):
            raise ValueError("the fit cannot start where a parameter's prior has density zero")
        for i, data in enumerate(series):
            (model, own), is_one = self.at(self.unknowns.entries(x), i), len(series) == 1
            data = data if is_one else data.padded(max(map(len, series)))
            try:
                key = self.key if is_one else subkey(self.key, i)
                verbs.filter(model, data, method or own, key=key)
            except EstimationError as error:
                where = "" if is_one or self.labels is None else f" on series {self.labels[i]!r}"
                error.add_note(f"This happens{where} at the fit's starting values.")
                raise


@jax.jit
def _loss(objective: Objective, x: Array) -> tuple[Array, Array]:
    return objective.loss(x)


@jax.jit
def _loss_and_gradient(objective: Objective, x: Array) -> tuple[tuple[Array, Array], Array]:
    return jax.value_and_grad(objective.loss, has_aux=True)(x)


@jax.jit
def _minimise(objective: Objective, z: Array) -> tuple[Array, Bool[Array, ""]]:
    has_bound = jnp.isfinite(objective.bounds.lower) | jnp.isfinite(objective.bounds.upper)
    is_weight = objective.unknowns.each(lambda block: block.is_network)
    plain = (has_bound | is_weight)[objective.free] | (z == 0)
    z, converged = minimise(objective, z, jnp.where(plain, 1, jnp.abs(z)))
    # A loss without a minimum looks flat once a value's distance from its bound underflows.
    is_lost = has_bound[objective.free] & (jnp.abs(z) > -np.log(tol.ROOT_OF_TINY()))
    return z, converged & ~jnp.any(is_lost)
