"""The jackknife filter, and its hand-over to an ordinary one."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...core import Estimator, Key, Moments, Predicted, Report, Result, Task, Updated
from ...core.estimator import WholeRecord, cannot_stream
from ...core.wrapper import checked_estimator, key_of
from ...linalg import all_finite, block_diagonal, dense, safe_sqrt, variances
from ...model import Model, Row, Status, Step, System
from ...model.leaves import as_count, as_number, with_fields
from ...model.status import first_failure
from ...runtime import chosen, concrete
from ..tracking.augmented import augment
from ..tracking.joint import Joint
from ..tracking.parameter_vector import as_parameter_names, check_inside_bounds
from ..tracking.random_walk import RandomWalk
from .resampling import Knowledge, Resampling
from .subsets import Curve

_SUBSETS, _START, _FILTER = range(3)


class Watch(NamedTuple):
    """The estimates of `theta` and of `R`'s diagonal, and how many rows they have held for."""

    anchor: Float[Array, " entries"]
    rows: Int[Array, ""]


class JackknifeState(NamedTuple):
    """`later` is the state of the filter that took over at row `since`; -1 until then."""

    known: Knowledge
    watch: Watch
    since: Int[Array, ""]
    later: Any


class Jackknife(WholeRecord):
    """The adaptive jackknife filter of Busch and Moehlis, which needs neither `Q` nor `R`.

    It fits the noise-free model, by least squares, to random subsets of the rows so far. Their
    scatter gives the covariance, and the rows left out give the measurement noise. Of the prior
    it takes only the start, and which states are known exactly; of `R`, only the outputs' relative
    weights. It keeps the whole record, so it cannot stream, and each row costs more than the last.

    The result adds `params`, as `Joint` does, and at each row `R`, the measurements' `bias`, and
    the paper's `Q`. That `Q` is a diagnostic only: real process noise shows up in `R`. These three
    are NaN during the burn-in. A standard deviation is infinite then, and wherever the data cannot
    determine the value.

    Args:
        burn_in: The number of rows with a measurement to wait for. Make it their total for one
            batch jackknife of the whole record.
        subset_size: The rows in a subset; by default 90% of `burn_in`.
        subsets: The number of subsets to fit at each row.
        free: The names of the parameters to fit; by default, all that hold real numbers.
        adaptive: Fit only subsets that hold the new row, and blend them with the earlier ones.
            If false, each row is a batch jackknife of its own.
        iterations: The most steps in a fit. One that needs more is dropped, and the run fails if
            half of them are.
        hand_over: A filter to go on with once the estimates settle. It takes the states and free
            parameters with their covariance, `R`, the bias and the model's `Q`. With a `Joint`,
            its parameters drift by their walks' `Q`. The result adds `handed_over` for each row.
        tolerance: The estimates have settled when the first state, the parameters and `R` stay
            within this many standard errors for `patience` rows.
        patience: See `tolerance`.
    """

    resampling: Resampling
    hand_over: Estimator | None
    tolerance: Float[Array, ""]
    rows: Row | None
    free: tuple[str, ...] | None = eqx.field(static=True)
    patience: int = eqx.field(static=True)
    is_random, has_likelihood = True, False

    def __init__(
        self,
        burn_in: int = 50,
        *,
        subset_size: int | None = None,
        subsets: int = 25,
        free: Sequence[str] | None = None,
        adaptive: bool = True,
        iterations: int = 200,
        hand_over: Estimator | None = None,
        tolerance: Any = 2.0,
        patience: int = 20,
    ) -> None:
        burn_in = as_count(burn_in, "Jackknife's burn_in", 2)
        size = 9 * burn_in // 10 if subset_size is None else subset_size
        self.resampling = Resampling(
            burn_in,
            as_count(size, "Jackknife's subset_size"),
            as_count(subsets, "Jackknife's subsets", 2),
            bool(adaptive),
            as_count(iterations, "Jackknife's iterations"),
        )
        if size >= burn_in:
            raise ValueError(
                f"Jackknife's subset_size must be less than its burn_in, {burn_in}, so that some "
                f"rows are left out, but got {size}"
            )
        self.free = None if free is None else as_parameter_names(free, "Jackknife's free")
        self.hand_over = (
            None if hand_over is None else checked_estimator(hand_over, "Jackknife's hand_over")
        )
        self.tolerance = as_number(tolerance, "Jackknife's tolerance", 0, ends="(]")
        self.patience, self.rows = as_count(patience, "Jackknife's patience"), None

    def check_values(self, model: Model) -> None:
        check_inside_bounds(model, model.param_names if self.free is None else self.free)
        R = None if callable(model.R) else concrete(model.R)
        if R is not None and np.any((np.diagonal(R) if R.ndim == 2 else R) == 0):
            raise ValueError(
                f"Jackknife weighs the outputs by R, so its variances must be positive: got {R}"
            )

    def check(self, system: System) -> None:
        super().check(system)
        curve, size = Curve(system, self.free), self.resampling.subset_size
        if size * system.n_outputs <= len(curve.start):
            raise ValueError(
                f"a subset of {size} rows holds {size * system.n_outputs} measurements, too few "
                f"for {len(curve.start)} states and parameters: raise Jackknife's burn_in and "
                "subset_size, or name fewer parameters in free"
            )
        if self.hand_over is not None:
            if system.cross_cov is not None:
                raise TypeError("Jackknife replaces R, so it cannot hand over a cross_cov: drop it")
            if set(self._successor.tracked) & set(curve.vector.names):
                raise TypeError(
                    "Jackknife hands its parameters over as states: give hand_over a filter such "
                    "as kj.UKF(), or a kj.Joint around one"
                )
            self._successor.check(self._later_system(curve, self.resampling.init(curve)))

    def run(self, system: System, task: Task) -> Result:
        if len(task.rows.t) < self.resampling.burn_in:
            raise ValueError(
                f"the data has {len(task.rows.t)} rows, but Jackknife's burn_in is "
                f"{self.resampling.burn_in}: lower it"
            )
        return Estimator.run(with_fields(self, rows=task.rows), system, task)

    def init(self, system: System, key: Key) -> JackknifeState:
        if self.rows is None:
            raise cannot_stream(self)
        curve = Curve(system, self.free)
        known = self.resampling.init(curve)
        watch = Watch(jnp.zeros(len(curve.start) + system.n_outputs), jnp.int32(0))
        later = None if self.hand_over is None else self._start_later(curve, known, key)
        return JackknifeState(known, watch, jnp.int32(-1), later)

    def predict(self, system: System, state: JackknifeState, step: Step, key: Key) -> Predicted:
        curve, method = Curve(system, self.free), self._successor

        def own() -> Predicted:
            known = self.resampling.predict(curve, state.known, step)
            return state._replace(known=known), jnp.int32(Status.OK)

        def successor() -> Predicted:
            rows = Step(_as_handed(state, step.start), _as_handed(state, step.end))
            joint, own_key = self._later_system(curve, state.known), key_of(method, key, _FILTER)
            later, status = method.predict(joint, state.later, rows, own_key)
            return state._replace(later=later), status

        return own() if self.hand_over is None else lax.cond(state.since < 0, own, successor)

    def update(self, system: System, state: JackknifeState, row: Row, key: Key) -> Updated:
        assert self.rows is not None
        curve = Curve(system, self.free)
        report = self._prediction(curve, state.known, row)
        if self.hand_over is not None:
            state, report = lax.cond(
                state.watch.rows >= self.patience,
                lambda: self._update_later(curve, state, row, key),
                lambda: (state, report),
            )
        key, is_own = jax.random.fold_in(key, _SUBSETS), state.since < 0
        known, status = self.resampling.update(curve, state.known, self.rows, row, key, is_own)
        watch = chosen(known.taken > state.known.taken, self._watched(state, known), state.watch)
        return state._replace(known=known, watch=watch), report.with_failures(then=status)

    def moments(self, system: System, state: JackknifeState) -> Moments:
        curve, known, resampling = Curve(system, self.free), state.known, self.resampling
        unknown = jnp.diag(jnp.where(resampling.is_unknown(known), jnp.inf, 0))
        mean, cov = known.mean, dense(resampling.cov(known)) + unknown
        noise = {"R": dense(resampling.R(known)), "bias": known.statistics.bias}
        noise["Q"] = resampling.Q(known)
        extras = {k: jnp.where(resampling.has_begun(known), v, jnp.nan) for k, v in noise.items()}
        if self.hand_over is not None:
            later = self._successor.moments(self._later_system(curve, known), state.later)
            if later.cov is None:
                raise TypeError(
                    "Jackknife's hand_over needs a covariance: use kj.EKF() or kj.UKF()"
                )
            extras["handed_over"] = state.since >= 0
            mean, cov = chosen(state.since >= 0, (later.mean, dense(later.cov)), (mean, cov))
        return curve.joint.split(Moments(mean, cov, extras))

    def is_finite(self, system: System, state: JackknifeState) -> Bool[Array, ""]:
        finite = all_finite(state.known)
        if self.hand_over is None:
            return finite
        later = self._later_system(Curve(system, self.free), state.known)
        return finite & ((state.since < 0) | self._successor.is_finite(later, state.later))

    def _prediction(self, curve: Curve, known: Knowledge, row: Row) -> Report:
        cov = self.resampling.cov(known)
        linear = curve.joint.observation(row).tangent(known.mean, cov)
        spread = dense((cov.with_columns(linear.jacobian), self.resampling.R(known)))
        unknown = jnp.where(self.resampling.has_begun(known), 0, jnp.inf)
        spread = spread + jnp.diag(jnp.full(len(spread), unknown))
        return Report(jnp.zeros(()), linear.value + known.statistics.bias, spread, jnp.int32(0))

    def _watched(self, state: JackknifeState, known: Knowledge) -> Watch:
        """The watch after a refit. It begins again whenever an estimate strays."""
        R = variances(self.resampling.R(known))
        cov = known.statistics.cov(known.taken, self.resampling.subset_size)
        now = jnp.concatenate([known.statistics.theta, R])
        errors = safe_sqrt(jnp.concatenate([jnp.diagonal(cov), 2 * R**2 / known.taken]))
        near = jnp.abs(now - state.watch.anchor) <= self.tolerance * errors
        holds = jnp.all(near | (errors == 0)) & ~jnp.any(self.resampling.is_unknown(known))
        longer = Watch(state.watch.anchor, state.watch.rows + 1)
        return chosen(holds, longer, Watch(now, jnp.int32(0)))

    @property
    def _successor(self) -> Any:
        return self.hand_over.method if isinstance(self.hand_over, Joint) else self.hand_over

    def _later_system(self, curve: Curve, known: Knowledge) -> System:
        """The system of the filter that takes over. Its prior is the jackknife's estimate."""
        system, vector = curve.joint, curve.vector
        if isinstance(self.hand_over, Joint):
            walks = self.hand_over.track
            if not set(walks) <= set(vector.names):
                raise ValueError(
                    f"hand_over tracks {list(walks)}, but Jackknife fits only {list(vector.names)}"
                )
            still = RandomWalk(0.0)
            each = [walks.get(name, still).covariances(name, n) for name, n in vector.sizes.items()]
            drift = block_diagonal(*[gained for _, gained in each])
            system = augment(curve.system, vector, drift, drift)
        system = system.with_output_noise(self.resampling.R(known))
        prior = known.mean, self.resampling.cov(known)
        return dataclasses.replace(system, prior_function=lambda p: prior)

    def _start_later(self, curve: Curve, known: Knowledge, key: Key) -> Any:
        method = self._successor
        return method.init(self._later_system(curve, known), key_of(method, key, _START))

    def _update_later(self, curve: Curve, state: JackknifeState, row: Row, key: Key) -> Updated:
        method, known = self._successor, state.known
        later = lax.cond(
            state.since < 0, lambda: self._start_later(curve, known, key), lambda: state.later
        )
        state = state._replace(since=jnp.where(state.since < 0, row.index, state.since))
        joint, own_key = self._later_system(curve, known), key_of(method, key, _FILTER)
        later, report = method.update(joint, later, _as_handed(state, row), own_key)
        outputs = report.output_mean + known.statistics.bias, dense(report.output_cov)
        report = Report(jnp.zeros(()), *outputs, first_failure(report.status))
        return state._replace(later=later), report


def _as_handed(state: JackknifeState, row: Row) -> Row:
    """`row` as the later filter sees it: counted from the hand-over, and without the bias."""
    return with_fields(row, index=row.index - state.since, y=row.y - state.known.statistics.bias)
