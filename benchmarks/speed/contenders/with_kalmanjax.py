"""kalmanjax, through its public names and with its default settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

# The package loads lazily, and no contender's imports count towards its first call.
from kalmanjax import Data, Gaussian, Model, log_likelihood, smooth

from .transforms import compiled


def model_of(work, problem):
    def field(t, x, u, p):
        return problem.field(x, p["theta"], jnp)

    Q, params = problem.Q, {"theta": problem.theta}
    observation = lambda t, x, u, p: problem.observe(x)  # noqa: E731
    if problem.field is None:
        dynamics, observation, params = kj.Linear(problem.A), kj.Linear(problem.H), {}
    elif work.task == "fit":
        dynamics, params = kj.ODE(field, noise="step"), {"theta": kj.Param(problem.theta, lower=0)}
    elif work.dynamics == "map":
        dynamics = kj.Discrete(lambda t, x, u, p: problem.step(x, p["theta"], jnp))
    else:
        dynamics = kj.ODE(field, steps=1) if work.dynamics == "fixed" else kj.ODE(field)
    prior = Gaussian(problem.mean, problem.variance)
    return Model(dynamics, observation, Q=Q, R=problem.R, prior=prior, params=params)


def prepare_stiff(work, problem, y):
    model = Model(
        kj.ODE(lambda t, x, u, p: problem.field(t, x, p["theta"], jnp)),
        lambda t, x, u, p: problem.observe(x, jnp),
        Q=problem.Q,
        R=problem.R,
        prior=Gaussian(problem.mean, 0.0),
        params={"theta": kj.Param(problem.first_guess, lower=0)},
    )
    data = Data(y, t=problem.times)
    if work.task == "fit":
        return lambda: [kj.least_squares(model, data).values["theta"]]

    def run(theta, Q, R, data):
        return log_likelihood(model.replace(params={"theta": theta}, R=R), data)

    return compiled(work, problem, run, data)


def prepare(work, problem, y):
    if work.dynamics == "stiff":
        return prepare_stiff(work, problem, y)
    model = model_of(work, problem)
    settings = {"size": work.members} if work.members else {}
    settings |= {"inflation": work.inflation} if work.inflation != 1 else {}
    method = getattr(kj, work.method)(**settings)
    is_ode = work.dynamics != "map"

    def run(theta, Q, R, data):
        params = {"theta": theta} if theta.size else {}
        changed = model.replace(params=params, Q=Q / problem.gap if is_ode else Q, R=R)
        data = Data(data) if work.runs > 1 else data
        if work.task == "means":
            return kj.filter(changed, data, method, key=jax.random.key(0)).mean
        if work.task in ("filter", "smooth"):
            estimate = (smooth if work.task == "smooth" else kj.filter)(changed, data, method)
            return estimate.mean, estimate.cov
        return log_likelihood(changed, data, method)

    def stream():
        state, means = start, []
        for values in y:
            state, estimate = kj.step(model, state, values)
            means.append(np.asarray(estimate.mean))
        return [means]

    def fit():
        result = kj.fit(model, Data(y), method)
        return [result.log_likelihood, *([result.values["theta"]] if problem.theta.size else [])]

    def maximum(y):
        objective = kj.objective(model, Data(y), method)
        return [-objective(objective.minimise()[0])]

    if work.task == "minimise":
        return functools.partial(jax.jit(jax.vmap(maximum)), jnp.asarray(y))
    if work.task == "fit_each":
        series = list(map(Data, y))
        return lambda: [[one.log_likelihood for one in kj.fit_each(model, series, method)]]
    if work.task == "stream":
        start = kj.start(model, method)
        return stream
    if work.task in ("fit", "refit"):
        return fit
    t = problem.gap * np.arange(len(y)) if is_ode else None
    return compiled(work, problem, run, y if work.runs > 1 else Data(y, t=t))
