"""The verbs as users call them: on one series or a list, and with a model or a fit.

One series under one model goes straight to `inference`, and imports nothing of fits.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxtyping import Array, Float, PRNGKeyArray

from ..core import Estimator
from ..inference import simulation, verbs
from ..model import Data, Doses, Model

if TYPE_CHECKING:
    from .result import Fit


def _is_fit(model: Any) -> bool:
    # Asking the fit itself would build the model of every subject.
    return hasattr(type(model), "models")


def _is_plain(model: Any, data: Any) -> bool:
    is_several = isinstance(model, list | tuple) or _is_fit(model)
    return not (is_several or (isinstance(data, list | tuple) and _holds_series(data)))


def _holds_series(data: Sequence[Any]) -> bool:
    return not data or isinstance(data[0], Data)


def smooth(
    model: "Model | Sequence[Model] | Fit",
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    at: Any = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Any:
    """Estimate the states and outputs at each row from all the data.

    Innovations and likelihoods are the filter's. After a failure every estimate is NaN.

    Args:
        model: The system, one for each series, or a fit. Under a fit with random effects, each
            series gets the estimate at its own mode, and a spread that includes theirs.
        data: One series, or a list.
        method: The estimator; that of a fit, or `EKF()`, by default.
        at: Report at these times instead, for an ODE model. They lie within the data's span, or
            after its first dose, in any order, and add no jump or step noise. For a list of
            series, it may be a list of such times.
        key: As in `filter`. Series `i` of a list gets `jax.random.fold_in(key, i)`.
        throw: As in `filter`.

    Returns:
        An `Estimate`, or a list with one for each series.
    """
    if _is_plain(model, data):
        return verbs.smooth(model, data, method, at=at, key=key, throw=throw)  # pyright: ignore
    from . import subjects

    return subjects.smooth(model, data, method, at, key, throw)


def forecast(
    model: "Model | Sequence[Model] | Fit",
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    t: Any,
    u: Any = None,
    doses: Doses | Sequence[Doses | None] | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Any:
    """Predict the states and outputs at the times `t`, after the data.

    `u` holds the inputs at those times; the data's last input acts until the first of them.
    Discrete dynamics take one step per time, unless they have `gap=` or `period=`. The data's own
    doses go on as planned, until the first of `doses` takes over. For a list of series, each of
    these three may be a list too.

    The other arguments and the result are as in `smooth`. `output_std` includes the measurement
    noise, and `failed_at` counts from the data's first row.
    """
    if _is_plain(model, data):
        how: dict[str, Any] = {"t": t, "u": u, "doses": doses, "key": key, "throw": throw}
        return verbs.forecast(model, data, method, **how)  # pyright: ignore
    from . import subjects

    return subjects.forecast(model, data, method, t, u, doses, key, throw)


def log_likelihood(
    model: Model,
    data: Data | Sequence[Data],
    method: Estimator | None = None,
    *,
    random: Mapping[Any, Any] | None = None,
    correlated: bool = False,
    approximation: str = "foce",
    nodes: int = 9,
    key: PRNGKeyArray | None = None,
) -> Float[Array, ""]:
    """The log density of the observed entries of one series or a list, without storing the path.

    With `random`, each series' effects are integrated out as in `fit`, at these variances, which
    may be traced. On a numerical failure it is `-inf`, with a zero gradient, so that optimisers
    and samplers back off; `filter` tells the cause.
    """
    if random is None and approximation == "foce" and not correlated and _is_plain(None, data):
        return verbs.log_likelihood(model, data, method, key=key)  # pyright: ignore
    from . import subjects

    return subjects.log_likelihood(
        model, data, method, random, correlated, approximation, nodes, key
    )


def simulate(
    model: "Model | Fit",
    t: Any,
    *,
    key: PRNGKeyArray | None = None,
    u: Any = None,
    params: Mapping[str, Any] | None = None,
    doses: Doses | None = None,
    variance: Any = None,
    random: Mapping[Any, Any] | None = None,
    size: int | None = None,
    throw: bool = True,
) -> tuple[Float[Array, "*size rows n"], Any]:
    """Draw the states at the times `t`, starting from the prior, and measure them.

    Args:
        model: The system, or a fit. Under one with random effects, the series is a new subject.
        t: The time of each row.
        key: The source of randomness.
        u: The inputs at each row.
        params: Known values for this series alone, as in `Data`.
        doses: The doses to give, which the data then holds too.
        variance: What sensors report with each reading, `(rows, outputs)`, likewise.
        random: The variances of random effects, as in `fit`, from which a subject is drawn.
        size: Draw so many series.
        throw: Raise `EstimationError` on a numerical failure. Otherwise, and under a JAX
            transform, states and measurements are NaN from there on.

    Returns:
        The true states, and the data. With `size`, the states are stacked, and the data is a list.
    """
    how: dict[str, Any] = {"u": u, "params": params, "doses": doses, "variance": variance}
    if random is None and size is None and not _is_fit(model):
        return simulation.simulate(model, t, key=key, throw=throw, **how)  # pyright: ignore
    from . import subjects

    return subjects.simulate(model, t, key, random, size, throw, how)
