"""What a user runs in a new process. Each script prints its figures, as JSON, on its last line."""

import json
import sys
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np

import kalmanjax as kj

from .contenders.with_kalmanjax import model_of
from .problems import data_of, problem_of
from .works import WORKS


def _case(name):
    work = WORKS[name]
    return model_of(work, problem_of(work)), data_of(work)[1]


def _seconds(call):
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def likelihoods(name):
    model, y = _case(name)
    calls = {"first": y, "another length": y[:-3]}
    return {k: _seconds(lambda y=y: kj.log_likelihood(model, kj.Data(y))) for k, y in calls.items()}


def fits(name):
    (model, y), fitted = _case(name), []
    calls = {
        "first": lambda: fitted.append(kj.fit(model, kj.Data(y))),
        "another length": lambda: kj.fit(model, kj.Data(y[:-3])).converged,
        'free=["Q"]': lambda: kj.fit(model, kj.Data(y), free=["Q"]).converged,
        "diagnose": lambda: kj.diagnose(fitted[0].model, kj.Data(y)).ok,
    }
    return {what: _seconds(call) for what, call in calls.items()}


def analysis(name):
    model, y = _case(name)
    fit = kj.fit(model, kj.Data(y))
    return [fit.log_likelihood, float(np.sum(kj.smooth(fit.model, kj.Data(y)).mean))]


def epidemic(noise):
    """An SIR model of a made-up outbreak."""

    def field(t, x, u, p):
        infections = p["beta"] * x[0] * x[1] / 800
        return jnp.stack([-infections, infections - p["gamma"] * x[1]])

    params = {"beta": kj.Param(1.5, lower=0), "gamma": kj.Param(0.5, lower=0)}
    settings = {"R": 100.0}
    if noise == "counts":
        params["k"], settings = kj.Param(10.0, lower=0), {"family": kj.NegativeBinomial("k")}
    model = kj.Model(
        kj.ODE(field),
        lambda t, x, u, p: x[1:],
        Q=0.01,
        prior=kj.Gaussian([797.0, 3.0], [1e-4, 0.1]),
        params=params,
        states=["S", "I"],
        log_states=["S", "I"],
        **settings,
    )
    ill = [2, 13, 27, 118, 171, 352, 236, 241, 112, 101, 38, 35, 13, 12]
    return kj.fit(model, kj.Data(np.array(ill, float))).converged


def steps():
    model, y = _case("stream")
    stream, other = kj.step(model, kj.start(model), y[0])[0], model.replace(R=2 * model.R)
    calls = {
        "plain": lambda: kj.step(model, stream, y[1]),
        "replaced": lambda: kj.step(other, stream, y[1]),
        "replace": lambda: model.replace(R=y[1] ** 2),
    }
    return {k: min(timeit.repeat(call, number=200, repeat=25)) / 200 for k, call in calls.items()}


def features():
    """For each: the seconds a row, and whether XLA is left with no loop."""
    model, y = _case("l63-ekf")
    gaps = np.where(np.random.default_rng(0).random(y.shape) < 0.3, np.nan, y)
    cases = {
        "Gated": (model, y, kj.Gated(kj.EKF())),
        "Joint": (model, y, kj.Joint(kj.EKF(), {"theta": kj.RandomWalk(0.01, 1e-6)})),
        "missing values": (model, gaps, kj.EKF()),
        "StudentT": (model.replace(family=kj.StudentT(4.0)), y, kj.EKF()),
    }
    figures = {}
    for name, (own, values, method) in cases.items():
        arguments = jax.device_put((own, kj.Data(values), method))
        code = jax.jit(kj.log_likelihood).lower(*arguments).compile()
        best = min(_seconds(lambda c=code, a=arguments: c(*a)) for _ in range(10))
        figures[name] = best / len(y), " while(" not in code.as_text()
    return figures


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
