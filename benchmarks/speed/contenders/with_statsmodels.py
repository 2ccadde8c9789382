"""statsmodels, which by default stops updating the covariance once it has settled."""

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents


def fitted(problem, y):
    """The greatest log-likelihood, from our start. It is spared the smoother and the errors."""
    model = UnobservedComponents(y, "local level", loglikelihood_burn=0)
    model.initialize_known(problem.mean, np.diag(problem.variance))
    # With the default tolerance it stops short of the maximum.
    best = model.fit(
        [*problem.R, *problem.Q], disp=False, return_params=True, pgtol=1e-7, factr=1e4
    )
    return model.loglike(best)


def prepare(work, problem, y):
    if work.task == "fits":
        return lambda: [[fitted(problem, one) for one in y]]
    states = len(problem.mean)
    model = KalmanFilter(y.shape[1], states)
    model.bind(y)
    model["transition"], model["design"], model["selection"] = problem.A, problem.H, np.eye(states)
    model["state_cov"], model["obs_cov"] = np.diag(problem.Q), np.diag(problem.R)
    model.initialize_known(problem.mean, np.diag(problem.variance))
    return lambda: [model.loglike()]
