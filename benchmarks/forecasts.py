"""How often forecasts of an epidemic's counts cover them: python -m benchmarks.forecasts [RUNS].

The epidemics are simulated here in NumPy, apart from the model that forecasts them.
"""

import sys
import time

import jax
import numpy as np
import pandas as pd

import kalmanjax as kj
from kalmanjax.inference.predictions.marginal import Marginal
from kalmanjax.inference.predictions.outputs import for_each

WEEKS, FITTED, STEPS, LEVELS = 80, 50, 4, (0.5, 0.95)
PEOPLE, IMPORTED, REPORTED, DRIFT, DISPERSION = 5e7, 20.0, 0.3, 0.003, 20.0
# Of the logs of S, E, I and R at the first week.
MEDIANS, VARIANCES = np.array([PEOPLE, 200, 200, 1.1]), np.array([0, 0.25, 0.25, 0.01])


def rates(S, E, I, R):  # noqa: E741
    """Per week. People are exposed for half a week, and infectious for five days."""
    infections = 1.4 * R * I * S / PEOPLE
    return -infections, infections + IMPORTED - 2 * E, 2 * E - 1.4 * I, 0 * R


def seir_model():
    names = ("S", "E", "I", "R")
    return kj.Model(
        kj.ODE(lambda t, x, u, p: jax.numpy.array(rates(*x))),
        lambda t, x, u, p: REPORTED * 2 * x[1],
        Q=[0.0, 0.0, 0.0, DRIFT],
        prior=kj.Gaussian(MEDIANS, VARIANCES),
        params={"k": kj.Param(DISPERSION, lower=0, upper=1000)},
        family=kj.NegativeBinomial("k"),
        states=names,
        log_states=names,
        outputs=("cases",),
    )


def epidemics(runs, seed=0, substeps=200):
    """Weekly counts, `(runs, WEEKS)`, with a reproduction number that wanders."""
    rng, counts = np.random.default_rng(seed), []
    x = (MEDIANS * np.exp(np.sqrt(VARIANCES) * rng.normal(size=(runs, 4)))).T
    for _ in range(WEEKS):
        mean = REPORTED * 2 * x[1]
        counts.append(rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean)))
        for _ in range(substeps):
            x = x + np.array(rates(*(x + np.array(rates(*x)) / (2 * substeps)))) / substeps
            x[3] *= np.exp(np.sqrt(DRIFT / substeps) * rng.normal(size=runs))
    return np.array(counts, float).T


def coverage(results):
    """By level and step: the share that is covered, and the share that the intervals claim.

    Whole numbers as ends make the second more than the level.
    """
    found = {}
    for level in LEVELS:
        covered = [x.to_dataframe(level)["coverage"].to_numpy() for x in results]
        claimed = [np.nanmean(_claimed(x._ahead, level), axis=0)[:, 0] for x in results]
        found[level] = np.mean(covered, axis=0), np.mean(claimed, axis=0)
        found[level] += (np.std(covered, axis=0) / np.sqrt(len(results)),)
    return found


@jax.jit(static_argnums=1)
def _claimed(ahead, level):
    (lower, upper), place = ahead.output_interval(level), (ahead._predictive, ahead._output_space)
    below = jax.numpy.where(lower > 0, for_each(Marginal.cdf, *place, lower - 1), 0)
    return for_each(Marginal.cdf, *place, upper) - below


def _seconds(call):
    times = []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return min(times)


def main(runs):
    truth, series = seir_model(), [kj.Data(y) for y in epidemics(runs)]
    start = truth.replace(Q=[0.0, 0.0, 0.0, 3 * DRIFT], params={"k": 10.0})
    fits = [kj.fit(start, one[:FITTED], progress=False) for one in series]
    print(f"{sum(fit.converged for fit in fits)} of {runs} fits converged")
    rows = {}
    for title, models in (("true", [truth] * runs), ("fitted", [fit.model for fit in fits])):
        results = kj.backtest(models, series, steps=STEPS, start=FITTED)
        for level, each in coverage(results).items():
            for name, shares in zip(("covered", "claimed", "error"), each, strict=True):
                rows[title, level, name] = 100 * shares
    print(pd.DataFrame(rows, index=range(1, STEPS + 1)).T.to_string(float_format="%.1f"))
    long = kj.Data(np.tile(series[0].y[:20], (50, 1)))
    one_pass = _seconds(lambda: kj.filter(truth, long))
    for steps in (1, 4, 12):
        passes = _seconds(lambda steps=steps: kj.backtest(truth, long, steps=steps)) / one_pass
        print(f"steps={steps}: {passes:.1f} passes of the filter")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
