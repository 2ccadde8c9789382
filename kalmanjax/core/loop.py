"""The steps of the one loop, which `Estimator.run` scans and a stream takes one at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..linalg import all_finite
from ..model import Row, Status, Step, System
from ..model.leaves import with_fields
from ..model.status import Code, fails, first_failure
from .reports import Moments, Report
from .trees import blanked, taken

# Each use of randomness in a row has a key of its own.
INIT, PREDICT, UPDATE, SMOOTH = range(4)
# From a row's number and a use, the key, or None for a method that draws nothing.
Keys = Callable[[Any, int], Any]
# An `Estimator`, which is defined above this module.
Method = Any


class Cursor(NamedTuple):
    """All that passes from one row to the next."""

    state: PyTree  # The estimator's own state.
    row: Row  # The row that was taken last.
    log_likelihood: Float[Array, ""]  # The sum so far.
    # What that sum has lost to rounding, which matters over a million float32 rows.
    rounding: Float[Array, ""]
    status: Code  # The first failure.
    failed_at: Int[Array, ""]  # Its row, or -1.

    @property
    def total(self) -> Float[Array, ""]:
        """The log-likelihood, or `-inf` after a failure."""
        return jnp.where(self.status == Status.OK, self.log_likelihood, -jnp.inf)


Record = Callable[[System, Method, Cursor, Report], PyTree]


def no_record(*_: Any) -> None:
    return None


class Task(NamedTuple):
    """What a verb asks of `Estimator.run`.

    Attributes:
        rows: All the rows, stacked. Those from `length` on are padding, and record NaN.
        record: What to keep of each row.
        scan: Takes the loop's step through the rows, as `lax.scan` does.
        wrappers: Those that have passed the task on, outermost first, each with its system.
    """

    rows: Row
    length: Int[Array, ""] | None
    keys: Keys
    record: Record = no_record
    smoothing: bool = False
    scan: Callable[..., tuple[Cursor, Any]] = lax.scan
    wrappers: tuple[tuple[Method, System], ...] = ()

    def outermost(self, system: System, method: Method) -> tuple[System, Method]:
        """`method` inside the wrappers again, and the system that the outermost of them sees."""
        for wrapper, outer in reversed(self.wrappers):
            system, method = outer, wrapper.around(method)
        return system, method


class Result(NamedTuple):
    """The last cursor, and for each row its record and any smoothed moments."""

    last: Cursor
    records: PyTree
    smoothed: PyTree


def keys_from(key: PRNGKeyArray | None) -> Keys:
    """A key depends on nothing but its row and its use, so streaming equals batch."""
    return lambda index, use: subkey(subkey(key, use), index)


def subkey(key: PRNGKeyArray | None, use: Any) -> PRNGKeyArray | None:
    return None if key is None else jax.random.fold_in(key, use)


def begin(system: System, method: Method, keys: Keys, like: Row, smoothing: bool = False) -> Cursor:
    """The cursor before the first row. Rows will have the shapes of `like`."""
    init = method.init_for_smoothing if smoothing else method.init
    zero = jnp.zeros((), like.t.dtype)
    status = fails(~all_finite(system.prior()), Status.INVALID_COVARIANCE)
    failed_at = jnp.where(status == Status.OK, jnp.int32(-1), jnp.int32(0))
    return Cursor(init(system, keys(0, INIT)), like, zero, zero, status, failed_at)


def advance(
    system: System, method: Method, keys: Keys, record: Record, cursor: Cursor, row: Row
) -> tuple[Cursor, PyTree]:
    """Predict up to `row`, update with it, and record the outcome."""
    step = Step(cursor.row, row)
    state, predicted = predict_unless_first(system, method, cursor.state, step, keys)
    state, report = method.update(system, state, row, keys(row.index, UPDATE))
    if system.output_space.is_scaled:
        density = report.log_likelihood - jnp.sum(system.log_slopes(row))
        report = with_fields(report, log_likelihood=density)
    sound = method.is_finite(system, state) & jnp.isfinite(report.log_likelihood)
    status = first_failure(
        cursor.status,
        fails(~row.is_valid, Status.INVALID_DATA),
        predicted,
        report.status,
        fails(~sound, Status.UPDATE_NOT_FINITE),
    )
    is_first = (status != Status.OK) & (cursor.failed_at < 0)
    failed_at = jnp.where(is_first, row.index, cursor.failed_at)
    total = kahan_sum((cursor.log_likelihood, cursor.rounding), report.log_likelihood)
    cursor = Cursor(state, row, *total, status, failed_at)
    return cursor, record(system, method, cursor, report)


def predict_unless_first(
    system: System, method: Method, state: Any, step: Step, keys: Keys
) -> tuple[Any, Code]:
    """The state at `step.end`. The prior is at the first row, so that has no prediction."""

    def predict(state: Any) -> tuple[Any, Code]:
        state, status = method.predict(system, state, step, keys(step.end.index, PREDICT))
        unsound = fails(~method.is_finite(system, state), Status.PREDICTION_NOT_FINITE)
        return state, first_failure(status, unsound)

    return lax.cond(step.end.index > 0, predict, lambda same: (same, jnp.int32(Status.OK)), state)


def kahan_sum(running: tuple[Array, Array], term: Array) -> tuple[Array, Array]:
    """Add to a total and to what rounding has lost of it: in float32 a plain sum drifts."""
    total, lost = running
    following = total + (term - lost)
    return following, lax.stop_gradient((following - total) - (term - lost))


def smooth_back(
    system: System, method: Method, task: Task, last: Cursor, states: PyTree
) -> Moments:
    """Smooth the stacked `states` of a forward run that ended at `last`."""

    def take(carry: tuple[Any, Row], row: Row, state: PyTree) -> tuple[tuple[Any, Row], Moments]:
        step, key = Step(row, carry[1]), task.keys(row.index + 1, SMOOTH)
        message, moments = method.smooth_step(system, state, carry[0], step, key)
        return (message, row), moments

    step = unless_padding(take, task.length)
    start = (method.smooth_start(system, last.state, task.keys(0, SMOOTH)), last.row)
    body = jax.checkpoint(lambda carry, each: step(carry, *each), prevent_cse=False)
    return lax.scan(body, start, (task.rows, states), reverse=True)[1]


def unless_padding(take: Callable[..., tuple[Any, Any]], length: Any) -> Callable[..., Any]:
    """`take(carry, row, ...)`, which from row `length` on leaves the carry and records NaN."""
    if length is None:
        return take

    def skipping(carry: Any, row: Row, *rest: Any) -> tuple[Any, Any]:
        def skip(carry: Any, *_: Any) -> tuple[Any, Any]:
            shapes = jax.eval_shape(take, carry, row, *rest)[1]
            return carry, blanked(jax.tree.map(jnp.zeros_like, shapes), jnp.array(True))

        return lax.cond(row.index < length, take, skip, carry, row, *rest)

    return skipping


def scan_in_blocks(size: int, step: Callable, start: Cursor, rows: Row) -> tuple[Cursor, Any]:
    """A `Task.scan` that records nothing. Reverse mode keeps one state for each `size` rows."""
    length, places = len(rows.t), jnp.arange(len(rows.t) + -len(rows.t) % size).reshape(-1, size)
    blocks = taken(rows, jnp.minimum(places, length - 1))
    blocks = with_fields(blocks, index=places.astype(jnp.int32))
    step = jax.checkpoint(unless_padding(step, length), prevent_cse=False)
    stride = jax.checkpoint(lambda *both: (lax.scan(step, *both)[0], None), prevent_cse=False)
    return lax.scan(stride, start, blocks)[0], (None, None)
