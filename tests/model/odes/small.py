"""Short ways to write an ODE and to follow it without measurements."""

import jax
import numpy as np

import kalmanjax as kj

KEY = jax.random.key(0)


def model_of(f, x0, variance=0.0, Q=0.0, R=1.0, params=None, **settings):
    prior = kj.Gaussian(x0, variance)
    return kj.Model(kj.ODE(f, **settings), lambda t, x, u, p: x, Q, R, prior, params)


def empty(model, t, u=None):
    return kj.Data(np.full((len(t), model.prior.mean.size), np.nan), np.array(t, float), u)


def path(model, t, method=None, **settings):
    return kj.filter(model, empty(model, t), method, key=KEY, **settings)


def at_end(model, t, method=None):
    """The last estimate, as a function of the parameters."""
    data = empty(model, t)
    return lambda params: jax.tree.map(
        lambda x: x[-1], moments(kj.filter(model.replace(params=params), data, method))
    )


def moments(estimate):
    return estimate.mean, estimate.cov
