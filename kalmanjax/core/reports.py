"""What a method says of its state, and of a row."""

from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from ..linalg import Spread
from ..model import Status
from ..model.leaves import with_fields
from ..model.status import Code, first_failure
from .predictive import Predictive


class Moments(eqx.Module):
    """What an estimator's state says about the system's state.

    Attributes:
        mean: The estimate.
        cov: Its covariance: a matrix, a factored form that is expanded only when it is read, or
            None for a method that has none.
        extras: Further results of this row. Each becomes an attribute of the `Estimate`.
    """

    mean: Float[Array, " n"]
    cov: Spread | None
    extras: dict[str, PyTree] = eqx.field(default_factory=dict)

    def adding(self, **extras: PyTree) -> Self:
        return with_fields(self, extras=self.extras | extras)


class Report(eqx.Module):
    """What an update learnt of its row.

    Attributes:
        log_likelihood: The log density of the row's measurements, given the earlier ones.
        output_mean: The outputs as predicted before the update, missing ones too.
        output_cov: Their covariance, measurement noise included, as in `Moments`.
        status: Why the update failed, if it did. NaN in a result is a failure in any case.
        extras: As in `Moments`.
        predictive: The outputs' distribution, where one of the library's methods knows that it is
            not Gaussian.
    """

    log_likelihood: Float[Array, ""]
    output_mean: Float[Array, " m"]
    output_cov: Spread | None
    status: Code | int = int(Status.OK)
    extras: dict[str, PyTree] = eqx.field(default_factory=dict)
    predictive: Predictive | None = None

    def adding(self, **extras: PyTree) -> Self:
        return with_fields(self, extras=self.extras | extras)

    def with_failures(self, *before: Code, then: Code | int = 0) -> Self:
        """With the first failure among `before`, its own and `then`."""
        return with_fields(self, status=first_failure(*before, self.status, then))


# What `predict` and `update` return: the method's state, with a `Status` number or a report.
Predicted = tuple[Any, Code]
Updated = tuple[Any, Report]
# A `PRNGKeyArray`, or None for a method that draws nothing.
Key = Any
