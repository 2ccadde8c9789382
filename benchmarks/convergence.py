"""Whether `converged` can be trusted: python -m benchmarks.convergence [RUNS].

Simulated data sets are fitted from random starts. SciPy then tries to improve on each end.
"""

import sys

import jax
import jax.flatten_util
import numpy as np
from scipy import optimize

import kalmanjax as kj

GAIN = 1e-3


def studies():
    """The true model and the times of each study."""
    prey = kj.catalog.predator_prey().replace(
        params={"a": 0.53, "b": 0.026, "g": 0.78, "d": 0.024}, Q=[0.017, 0.035], R=[0.007, 0.004]
    )
    return {
        "local_level": (kj.catalog.local_level().replace(Q=1469.0, R=15099.0), np.arange(100.0)),
        "predator_prey": (prey, np.arange(21.0)),
        "van_der_pol": (kj.catalog.van_der_pol(), 0.05 * np.arange(200)),
    }


def scattered(truth, generator):
    """Parameters that are off by about a half, and variances by about a factor of seven."""

    def moved(value, spread):
        return value * np.exp(spread * generator.standard_normal(np.shape(value)))

    params = {name: moved(value, 0.5) for name, value in truth.params.items()}
    return truth.replace(params=params, Q=moved(truth.Q, 2), R=moved(truth.R, 2))


@jax.jit
@jax.value_and_grad
def _loss(values, model, data):
    params = {name: values[name] for name in model.params}
    return -kj.log_likelihood(model.replace(params=params, Q=values["Q"], R=values["R"]), data)


def gain(fit, truth, data):
    """The most that a local search adds in the user's units, where no logarithm hides a slope."""
    true = {name: (truth.params | {"Q": truth.Q, "R": truth.R})[name] for name in fit.values}
    start, unravel = jax.flatten_util.ravel_pytree(fit.values)
    unit = np.asarray(jax.flatten_util.ravel_pytree(true)[0])
    scale, unravel = np.maximum(np.abs(start), np.abs(unit)) / 100, jax.jit(unravel)

    def loss(x):
        value, slope = _loss(unravel(x * scale), truth, data)
        slope = np.hstack([np.ravel(each) for each in jax.tree.leaves(slope)])
        return min(float(value), 1e10), slope * scale

    x, bounds = start / scale, [(0, None) if each > 0 else (None, None) for each in start]
    options = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 400}
    smooth = optimize.minimize(loss, x, jac=True, bounds=bounds, options=options)
    options = {"initial_simplex": np.vstack([x, x + 0.1 * np.eye(len(x))]), "maxfev": 300}
    simplex = optimize.minimize(
        lambda x: loss(x)[0], x, method="Nelder-Mead", bounds=bounds, options=options
    )
    return -min(smooth.fun, simplex.fun) - fit.log_likelihood


def gains(truth, t, runs):
    """For each fit that says it has converged."""
    generator, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), runs)
    series = [kj.simulate(truth, t, key=key)[1] for key in keys]
    fits = kj.fit_each([scattered(truth, generator) for _ in keys], series, progress=False)
    return np.array([gain(x, truth, y) for x, y in zip(fits, series, strict=True) if x.converged])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for title, study in studies().items():
        found = gains(*study, runs)
        print(
            f"{title}: {len(found)} of {runs} converged, {np.sum(found > GAIN)} of them can gain "
            f"{GAIN:g}, and the most is {found.max():.1g}",
            flush=True,
        )
