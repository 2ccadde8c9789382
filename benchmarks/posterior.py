"""The pelts' posterior, against Stan's reference and beside NumPyro with diffrax.

    KALMANJAX_DATA=folder python -m benchmarks.posterior

The folder holds `lynx_hare.csv`. Each sampler takes 4 chains of 500 + 1000 transitions in float64,
in a process of its own, on all the cores. It runs once to compile, and then with other keys.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

import kalmanjax as kj

CHAINS, WARMUP, DRAWS, REPEATS = 4, 500, 1000, 3
# posteriordb's hudson_lynx_hare-lotka_volterra, from 10,000 draws: means and standard deviations.
STAN = {
    "alpha": (0.547, 0.063),
    "beta": (0.0277, 0.0042),
    "gamma": (0.800, 0.089),
    "delta": (0.0241, 0.0035),
    "hare": (34.0, 2.9),
    "lynx": (5.94, 0.53),
    "sd_hare": (0.248, np.nan),
    "sd_lynx": (0.251, np.nan),
}
START = dict(zip(STAN, (1.0, 0.05, 1.0, 0.05, 30.0, 4.0, 0.5, 0.5), strict=True))
RATES = {"alpha": (1, 0.5), "beta": (0.05, 0.05), "gamma": (1, 0.5), "delta": (0.05, 0.05)}
LOGGED = {"hare": np.log(10), "lynx": np.log(10), "sd_hare": -1.0, "sd_lynx": -1.0}


def growth(x, p):
    """Of the logarithms of both populations."""
    hare, lynx = jnp.exp(x)
    return jnp.array([p["alpha"] - p["beta"] * lynx, p["delta"] * hare - p["gamma"]])


def log_normal(centre):
    return lambda x: norm.logpdf(jnp.log(x), centre) - jnp.log(x)


def pelts_model():
    priors = {name: kj.Gaussian(mean, std**2) for name, (mean, std) in RATES.items()}
    priors |= {name: log_normal(centre) for name, centre in LOGGED.items()}
    return kj.Model(
        kj.ODE(lambda t, x, u, p: growth(x, p), rtol=1e-6, atol=1e-6),
        lambda t, x, u, p: x,
        Q=0.0,
        R=lambda t, x, u, p: jnp.array([p["sd_hare"], p["sd_lynx"]]) ** 2,
        prior=lambda p: kj.Gaussian(jnp.log(jnp.array([p["hare"], p["lynx"]])), 0.0),
        params={name: kj.Param(START[name], lower=0, prior=priors[name]) for name in STAN},
    )


def pelts(folder):
    table = pd.read_csv(Path(folder) / "lynx_hare.csv")
    return kj.Data(np.log(table[["hare", "lynx"]].to_numpy()), t=table["year"] - 1900.0)


def ours(data):
    model = pelts_model()

    def run(key):
        how = {"draws": DRAWS, "chains": CHAINS, "warmup": WARMUP}
        found = kj.sample_posterior(model, data, free=list(STAN), key=key, **how)
        return found.samples, found._draws.n_steps.mean()

    return run


def peer(data, dense):
    """Started at Stan's means, since from afar a chain may stay in a poor mode."""
    import diffrax
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_value

    def model():
        p = {x: numpyro.sample(x, dist.TruncatedNormal(*RATES[x], low=0)) for x in RATES}
        p |= {x: numpyro.sample(x, dist.LogNormal(LOGGED[x], 1.0)) for x in LOGGED}
        path = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, x, p: growth(x, p)),
            diffrax.Tsit5(),
            *(data.t[0], data.t[-1], None, jnp.log(jnp.array([p["hare"], p["lynx"]])), p),
            saveat=diffrax.SaveAt(ts=jnp.asarray(data.t)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            max_steps=1000,
            throw=False,
        )
        noise = jnp.array([p["sd_hare"], p["sd_lynx"]])
        numpyro.sample("y", dist.Normal(path.ys, noise, validate_args=False), obs=data.y)

    start = init_to_value(values={name: mean for name, (mean, _) in STAN.items()})
    nuts = NUTS(model, dense_mass=dense, init_strategy=start, forward_mode_differentiation=True)

    def chain(key):
        sampler = MCMC(nuts, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, extra_fields=["num_steps"])
        return sampler.get_samples(), sampler.get_extra_fields()["num_steps"]

    compiled = jax.pmap(chain)

    def run(key):
        samples, steps = jax.device_get(compiled(jax.random.split(key, CHAINS)))
        return samples, steps.mean()

    return run


def measure(name):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1 if name == "kalmanjax" else CHAINS)
    import arviz

    data, rows = pelts(os.environ["KALMANJAX_DATA"]), []
    run = ours(data) if name == "kalmanjax" else peer(data, dense="dense" in name)
    for seed in range(1 + REPEATS):
        began = time.perf_counter()
        samples, steps = run(jax.random.key(seed))
        seconds = time.perf_counter() - began
        size = min(float(arviz.ess(np.asarray(samples[x]))) for x in STAN)
        moments = {x: (float(samples[x].mean()), float(samples[x].std())) for x in STAN}
        rows.append({"seconds": seconds, "size": size, "steps": float(steps), "moments": moments})
    print(json.dumps(rows))


def main():
    found, rows = {}, {}
    for name in ("kalmanjax", "NumPyro", "NumPyro, dense mass"):
        command = [sys.executable, "-m", "benchmarks.posterior", name]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
        first, *later = found[name] = json.loads(output.splitlines()[-1])
        mean = pd.DataFrame(later).drop(columns="moments").mean()
        rows[name] = {"first seconds": first["seconds"], **mean}
        rows[name] |= {"per second": mean["size"] / mean["seconds"]}
        rows[name] |= {"first per second": first["size"] / first["seconds"]}
        for x, (centre, _) in STAN.items():
            own, std = np.mean([row["moments"][x] for row in later], axis=0)
            assert abs(own - centre) < 0.15 * std, f"{name} has another posterior of {x}"
    print(pd.DataFrame(rows).T.to_string(float_format="%.4g"))
    moments = pd.DataFrame({"Stan": STAN, "kalmanjax": found["kalmanjax"][0]["moments"]})
    print(moments.map(lambda pair: "{:.4g} +- {:.3g}".format(*pair)).to_string())


if __name__ == "__main__":
    measure(sys.argv[1]) if sys.argv[1:] else main()
