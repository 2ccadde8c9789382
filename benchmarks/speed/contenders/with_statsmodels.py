"""statsmodels, which by default stops updating the covariance once it has settled."""

import contextlib

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents


def maximum(problem, y, with_errors):
    """The greatest log-likelihood, from our start."""
    terms, fixed = {"level": "local level"}, {}
    if len(problem.mean) > 1:
        terms = {"level": "local linear trend", "seasonal": 12, "autoregressive": 2}
        fixed = {"ar.L1": problem.A[13, 13], "ar.L2": problem.A[13, 14]}
    model = UnobservedComponents(y, loglikelihood_burn=0, **terms)
    model.initialize_known(problem.mean, np.diag(problem.variance))
    # With the default tolerances it stops short of the maximum.
    settings = {"disp": False, "pgtol": 1e-7, "factr": 1e4, "return_params": not with_errors}
    with model.fix_params(fixed) if fixed else contextlib.nullcontext():
        found = model.fit([*problem.R, *problem.Q[problem.Q > 0]], maxiter=500, **settings)
    return found.llf if with_errors else model.loglike(found)


def prepare(work, problem, y):
    if work.problem == "nile":
        return lambda: [[maximum(problem, one, work.task == "fit_each") for one in y]]
    if work.problem == "seasonal":
        return lambda: [maximum(problem, y, True)]
    states = len(problem.mean)
    model = KalmanFilter(y.shape[1], states)
    model.bind(y)
    model["transition"], model["design"], model["selection"] = problem.A, problem.H, np.eye(states)
    model["state_cov"], model["obs_cov"] = np.diag(problem.Q), np.diag(problem.R)
    model.initialize_known(problem.mean, np.diag(problem.variance))
    return lambda: [model.loglike()]
