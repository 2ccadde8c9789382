"""The result of a verb."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..core import Moments
from ..core.predictive import Predictive
from ..linalg import Spread, dense, safe_sqrt, variances
from ..model import Product, Status
from ..model.definition.describe import as_html, is_plain, listing
from ..model.distributions.families import LogDensity
from ..model.leaves import Static, check_level
from ..model.spaces.product import Block, of_spread
from ..model.spaces.space import Line
from ..runtime.capacity import check_capacity
from .predictions.outputs import interval
from .table import as_dataframe

if TYPE_CHECKING:
    import pandas as pd
_MOST_STATES = 12


class Estimate(eqx.Module):
    """The states at each row. After `jax.vmap`, every array has the batch as its first axis.

    Some methods add attributes of their own, such as `params`; `extras` holds them all.

    Attributes:
        t: The times.
        mean: The estimates, with any blocks side by side. For a positive state, the median.
        innovation: The step from its `prediction` to each measurement; NaN where it is missing.
        output_mean: The outputs. From `smooth`, given all the data; otherwise as predicted from
            the earlier rows.
        row_log_likelihood: The log density of each row, given the earlier ones.
        log_likelihood: Their sum, or `-inf` after a failure.
        status: A `Status` number.
        failed_at: The first bad row, or -1. Results are NaN from there on.
    """

    t: Float[Array, "*rows"]
    mean: Float[Array, "*rows n"]
    innovation: Float[Array, "*rows m"]
    output_mean: Float[Array, "*rows m"]
    row_log_likelihood: Float[Array, "*rows"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    failed_at: Int[Array, ""]
    extras: dict[str, PyTree]
    _cov: Spread | None
    _output_cov: Spread | None
    # Those of the states and of the outputs. The covariances are in their tangents.
    _spaces: Static = eqx.field(static=True)
    # The filter's outputs, once a smoother's have taken their place.
    _prediction: Moments | None = None
    # The distribution of which `output_mean` is the middle, unless it is Gaussian.
    _predictive: Predictive | None = None
    # As in the data: at such an entry, `innovation` leads to the limit.
    _censored: Int[Array, "*rows m"] | None = None

    def __getattr__(self, name: str) -> Any:
        extras = self.__dict__.get("extras", {})
        if name in extras:
            return extras[name]
        raise AttributeError(f"this Estimate has no {name!r}; its method adds {list(extras)}")

    def __repr__(self) -> str:
        return _described(self)

    def _repr_html_(self) -> str:
        return as_html(_described(self))

    @property
    def _space(self) -> Product:
        return self._spaces.value[0]

    @property
    def _output_space(self) -> Product:
        return self._spaces.value[1]

    @property
    def state_names(self) -> tuple[str, ...]:
        """A name for each column of `mean`."""
        return self._space.names

    @property
    def output_names(self) -> tuple[str, ...]:
        """A name for each column of `output_mean`."""
        return self._output_space.names

    @property
    def states(self) -> dict[str, "StateEstimate"]:
        """The estimate of each block of a `States`, or else of each state, by name."""
        if "states" in self.extras:
            return self.extras["states"]
        names = self._space.keys or self._space.names
        return {name: StateEstimate(self, place) for place, name in enumerate(names)}

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the run went through."""
        return self.status == Status.OK

    @property
    def has_covariance(self) -> bool:
        """Whether the method gives `cov`, `std` and intervals. An observer does not."""
        return self._cov is not None

    @property
    def index(self) -> Any:
        """The labels of the data's rows, or None."""
        return self.__dict__.get("_index")

    @property
    def cov(self) -> Float[Array, "*rows n n"]:
        """The covariance of the states: in the tangent, or to first order for `log_states`."""
        cov = _matrices(self._cov, self.mean, "cov", "std")
        if not self._space.is_scaled:
            return cov
        units = self._space.reported(self._space.unconstrain(self.mean), jnp.ones(cov.shape[:-1]))
        return of_spread(lambda cov: cov * units[..., :, None] * units[..., None, :], cov)

    @property
    def std(self) -> Float[Array, "*rows n"]:
        """The root of the diagonal of `cov`."""
        std = safe_sqrt(variances(_required(self._cov)))
        return self._space.reported(self._space.unconstrain(self.mean), std)

    @property
    def _entry_std(self) -> Float[Array, "*rows n"]:
        return self._space.natural_std(self.mean, _required(self._cov))

    @property
    def prediction(self) -> Float[Array, "*rows m"]:
        """The outputs as predicted from the earlier rows, whichever the verb."""
        return self.output_mean if self._prediction is None else self._prediction.mean

    @property
    def innovation_cov(self) -> Float[Array, "*rows m m"]:
        """The covariance of `prediction`, with measurement noise, missing or not."""
        spread = self._innovation_spread
        return _matrices(spread, self.innovation, "innovation_cov", "innovation_std")

    @property
    def innovation_std(self) -> Float[Array, "*rows m"]:
        """The root of the diagonal of `innovation_cov`."""
        return safe_sqrt(variances(_required(self._innovation_spread)))

    @property
    def _innovation_spread(self) -> Spread | None:
        return self._output_cov if self._prediction is None else self._prediction.cov

    @property
    def output_std(self) -> Float[Array, "*rows m"]:
        """The standard deviation of a new measurement about `output_mean`, its noise included."""
        return safe_sqrt(variances(_required(self._output_cov)))

    def interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*rows n"], Float[Array, "*rows n"]]:
        """The lower and upper ends of the central Gaussian interval of each entry of `mean`."""
        return self._space.interval(self.mean, _required(self._cov), level)

    def output_interval(
        self, level: float = 0.95
    ) -> tuple[Float[Array, "*rows m"], Float[Array, "*rows m"]]:
        """The equal-tailed interval for a new measurement of each output, from its distribution.

        The ends for a count are whole numbers. They belong to the interval, which therefore holds
        at least `level`.
        """
        if names := self._outputs_without_quantiles:
            raise TypeError(
                f"the outputs {names} have a LogDensity, whose quantiles are unknown: draw "
                "measurements with kj.simulate, or use kj.Poisson, kj.NegativeBinomial or "
                "kj.StudentT"
            )
        return self._output_band(level)

    @property
    def _outputs_without_quantiles(self) -> list[str]:
        families = () if self._predictive is None else self._predictive.families
        return [x for x, one in zip(self.output_names, families, strict=False) if one is LogDensity]

    def _output_band(self, level: float) -> tuple[Array, Array]:
        """`output_interval`, or that of the moments for an output without quantiles."""
        space, cov, names = self._output_space, self._output_cov, self._outputs_without_quantiles
        if self._predictive is None:
            return space.interval(self.output_mean, _required(cov), level)
        check_level(level)
        own = interval(self._predictive, Static(space), level)
        if not names:
            return own
        ends = space.interval(self.output_mean, _required(cov), level)
        is_rough = np.broadcast_to(np.isin(self.output_names, names), self.output_mean.shape)
        return jnp.where(is_rough, ends[0], own[0]), jnp.where(is_rough, ends[1], own[1])

    @property
    def _distribution(self) -> Predictive:
        """That of the outputs, in the coordinates of their tangent, Gaussian ones too."""
        if self._predictive is not None:
            return self._predictive
        centre = self._output_space.coordinates(self._output_space.unconstrain(self.output_mean))
        return Predictive.gaussian(centre, variances(_required(self._output_cov)))

    def to_dataframe(self, *, outputs: bool | None = None, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time, on the data's own index, with each entry and its own `_std`.

        A rotation also has its `_roll`, `_pitch` and `_yaw`, in radians.

        Args:
            outputs: Add each output as `predicted_<name>`, with its `_std`, and the `_lower` and
                `_upper` ends of `output_interval`. By default, a forecast has them.
            level: The probability of those intervals.
        """
        outputs = self.__dict__.get("_is_forecast", False) if outputs is None else outputs
        return as_dataframe(self, level if outputs else None)


class StateEstimate(eqx.Module):
    """One block of an `Estimate`: `mean` has the block's shape, and `std` its tangent's."""

    _whole: Estimate
    _place: int = eqx.field(static=True)

    def __repr__(self) -> str:
        return f"Estimate of a block: mean of shape {self.mean.shape}, std, cov and interval(level)"

    @property
    def _span(self) -> tuple[Block, slice, slice]:
        space, entry = self._whole._space, slice(self._place, self._place + 1)
        return (
            [*space.spans()][self._place] if space.keys else (Block(Line(), (), ()), entry, entry)
        )

    def _point(self, entries: Array) -> Array:
        block, at, _ = self._span
        return entries[..., at].reshape(entries.shape[:-1] + block.shape)

    @property
    def mean(self) -> Array:
        return self._point(self._whole.mean)

    @property
    def std(self) -> Array:
        (block, _, along), std = self._span, self._whole.std
        return std[..., along].reshape(std.shape[:-1] + block.tangent)

    @property
    def cov(self) -> Array:
        return self._whole.cov[..., self._span[2], self._span[2]]

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._whole.interval(level)
        return self._point(lower), self._point(upper)


def _matrices(spread: Spread | None, mean: Array, name: str, instead: str) -> Array:
    size = mean.size * mean.shape[-1] * mean.dtype.itemsize
    check_capacity(size, name, f"read {instead}, which forms no matrix")
    return dense(_required(spread))


def _required(spread: Spread | None) -> Spread:
    if spread is None:
        raise TypeError("this method gives no covariance: use one that does, such as kj.EKF()")
    return spread


def _described(estimate: Any) -> str:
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
