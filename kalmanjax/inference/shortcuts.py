"""Integrate only what is needed: no noise if `Q` is zero, and no Jacobian if the start is known.

A zero counts only while it is a plain number. One that is traced may be differentiated.
"""

from typing import Any

from ..core import Estimator
from ..filters.deterministic import KnownPath
from ..filters.gaussian.filter import GaussianFilter
from ..model import ODE, Data, Linear, Model
from ..model.definition.signature import prior_at
from ..model.distributions.gaussian import is_zero
from ..model.leaves import in_current_precision, with_fields


def is_noiseless(model: Model, method: Any) -> bool:
    """Whether one of our Gaussian filters would gather a noise of zero along an ODE."""
    ode = model.dynamics
    is_ours = isinstance(method, GaussianFilter) and type(method).__module__.startswith(
        "kalmanjax."
    )
    is_solved = isinstance(ode, ODE) and not isinstance(ode.f, Linear)
    return is_ours and is_solved and not model.coloured and is_zero(model.Q)


def without_noise(model: Model, method: Estimator) -> Model:
    """The same model, in which a noise of zero is added after each gap instead."""
    if not is_noiseless(model, method):
        return model
    return with_fields(model, dynamics=with_fields(model.dynamics, noise="step"))


def perhaps_known(model: Model, method: Any) -> Estimator:
    """The method for a likelihood. If the prior is a function, `confirmed` has the last word."""
    is_known = is_noiseless(model, method) and (callable(model.prior) or is_zero(model.prior.cov))
    return KnownPath(method) if is_known else method


def confirmed(model: Model, data: Data, method: Estimator) -> Estimator:
    if not (isinstance(method, KnownPath) and callable(model.prior)):
        return method
    prior = prior_at(model.prior, in_current_precision(model.params | data.params))
    return method if is_zero(prior.cov) else method.method
